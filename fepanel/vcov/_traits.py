"""What a model declares itself to be. Methods ask this record, and what it leaves unstated is not so."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Traits:
    """One model's declaration. `Traits()` gets the sandwiches of its scores, and nothing else."""

    family: str = "other"
    """The word that plug-ins read as `fit.family`. Nothing in the package does."""

    # Its scores
    additive_errors: bool = False
    """A score is an error in the outcome's units times regressors: "iid", PCSE and plm's types need that."""
    projection: bool = False
    """The residuals are those of least squares on the basis: leverage, CR2, CR3 and the wild bootstrap need that."""
    reweighted: bool = False
    """The basis and weights are those of a GLM's last step, which has a leverage too."""
    instrumented: bool = False
    whitened: bool = False
    """GLS has transformed the rows, so that the effects are no longer dummies."""
    likelihood: bool = False
    """The bread is the inverse information of all the parameters, and so is the covariance under "iid"."""

    # Its equation
    plain: bool = False
    """It is the formula's own regression on the data's rows, by least squares or 2SLS, as `feols` fits it."""
    ordinary: bool = False
    """The slopes are those of least squares, after a transform that does not depend on the regressors."""
    linear_in_lags: bool = False
    """The outcome follows a linear equation in its lags and the regressors', with these coefficients."""
    serial_errors: bool = False
    """It also models how an error carries on in time."""
    unit_regressions: bool = False
    """The residuals are those of a regression in each unit, whose slopes it averages or pools."""
    removes_period_means: bool = False
    separate_slopes: bool = False
    """Each group has its own least squares, and nothing is shared."""

    # Its sample
    resamples: bool = False
    """Its call can be made again on clusters of its rows, drawn at random."""
    correlated_units: bool = False
    """It takes the units of a period to be correlated, which a draw of units ignores."""
    independent_periods: bool = False
    """It takes the periods to be independent, so those are drawn by default."""
    spatial: bool = False
    """Each unit has its own place among the others, so no unit can be drawn twice."""


LINEAR = Traits(additive_errors=True, linear_in_lags=True, resamples=True)
"""What the linear models have in common."""
