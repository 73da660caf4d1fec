"""Covariances for errors that are independent from row to row."""

from dataclasses import dataclass

from fepanel._support import check_choice
from fepanel.vcov._base import Covariance, Estimate
from fepanel.vcov._fit import Fit


@dataclass(frozen=True)
class IID(Covariance):
    """The classical covariance, SSR/(N-K) (X'WX)^-1, with t tests on N-K df.

    Example:
        >>> m = fp.feols("invest ~ value | firm", fp.datasets.grunfeld(), vcov=fp.vcov.IID())
    """

    def estimate(self, fit: Fit) -> Estimate:
        """Scale the bread by the error variance."""
        if fit._model_based is not None:
            return fit._model_based
        k = fit._count_parameters()
        factor = fit._k_factor(k, fit.nobs - 1)
        if fit.ssc._preset:  # Presets change the factor on a sandwich, not the error variance.
            factor = (fit.nobs - 1) / (fit.nobs - k) if fit._family != "glm" else 1.0
        return Estimate(fit.bread * (fit._dispersion * factor), fit._t_df(k), "IID")


@dataclass(frozen=True)
class HC(Covariance):
    """White's heteroskedasticity-robust sandwich, with t tests on N-K df. HC1 multiplies it by N/(N-K).

    Example:
        >>> m = fp.feols("invest ~ value | firm", fp.datasets.grunfeld(), vcov=fp.vcov.HC(1))
    """

    kind: int = 1

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, (0, 1))

    def estimate(self, fit: Fit) -> Estimate:
        """Sum the squared scores of the rows."""
        k = fit._count_parameters()
        factor = fit._k_factor(k, fit.nobs) ** self.kind
        return Estimate(fit._hetero_sandwich() * factor, fit._t_df(k), f"HC{self.kind}")
