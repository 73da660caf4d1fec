"""The errors fepanel raises and the warnings it gives."""

__all__ = [
    "CollinearityWarning",
    "ConvergenceError",
    "CovarianceWarning",
    "DataError",
    "DataWarning",
    "EstimationError",
    "FepanelError",
    "FepanelWarning",
    "FormulaError",
    "InferenceWarning",
    "MissingDependencyError",
    "OptionError",
]


class FepanelError(ValueError):
    """The root of every error fepanel raises."""


class FormulaError(FepanelError):
    """A formula cannot be read or evaluated."""


class DataError(FepanelError):
    """The data cannot serve the model."""


class OptionError(FepanelError):
    """An argument is invalid, or cannot be honoured here."""


class EstimationError(FepanelError):
    """The model or statistic is not identified on this sample."""


class ConvergenceError(EstimationError):
    """An iteration stopped before it reached its tolerance."""


class MissingDependencyError(FepanelError, ImportError):
    """An optional package is needed and is not installed."""


class FepanelWarning(UserWarning):
    """The root of every warning fepanel gives."""


class DataWarning(FepanelWarning):
    """Something in the data was dropped or had to be interpreted."""


class CollinearityWarning(FepanelWarning):
    """Regressors were removed as absorbed or collinear."""


class CovarianceWarning(FepanelWarning):
    """A covariance matrix was repaired."""


class InferenceWarning(FepanelWarning):
    """An estimate or test should not be trusted on this sample."""
