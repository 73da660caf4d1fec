"""The result of a generalised linear model."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from fepanel._absorb import Effect, Stopping
from fepanel._design import Design
from fepanel._estimators.glm.bias import corrected
from fepanel._estimators.glm.families import Family, Logit, NegativeBinomial
from fepanel._estimators.glm.maximise import Limits, Separated, maximise
from fepanel._estimators.glm.newton import Problem
from fepanel._results import LinearResult, Mean, Result
from fepanel._support import Array

# Enough for a model of which only the likelihood is wanted: at the maximum, its error is the square of this.
_LOOSE = 1e-5


class InverseLink(Mean):
    """A GLM's mean."""

    def __init__(self, family: Family) -> None:
        self._family = family
        self.certain = ("perfect fit", "separated", *["singleton"] * isinstance(family, Logit))

    def value(self, eta: Array) -> Array:
        return self._family.mean(eta)

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        return self._family.mean_derivatives(eta)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GLMResult(Result):
    """A generalised linear model. Its residuals are the outcome less the fitted mean."""

    _likelihood: Family
    _eta: Array | None
    _n_parameters: int
    """K, with every effect counted."""
    _NOT_KEPT = ("wpr2",)  # It fits the effects alone, which would double the time.

    def fitted(self) -> pd.Series:
        """Give the fitted means on the data's own index, with NaN in the rows not used."""
        sample = self._core.kept_design("fitted").sample
        return sample.spread(self._likelihood.mean(self._linear_predictor()), "fitted")

    def bias_corrected(self, lag: int = 0) -> "GLMResult":
        """Correct the incidental parameter bias of logit or probit slopes, as Fernández-Val and Weidner do.

        The slopes move by B times the sum over levels of (sum of x z) / (2 sum of w), with w the working weights, x
        free of the effects and z = w mu'' / mu'. The effects are then fitted again, and the covariance is taken
        there; tests are by z. Pass `lag` of 1 or more if a regressor is predetermined, as a lagged outcome is.

        Example:
            >>> m = fp.feglm("I(I > 0.2) ~ Q | firm", fp.datasets.investment(), family="logit")
            >>> bool(m.bias_corrected().coef()["Q"] < m.coef()["Q"])
            True
        """
        core, eta = corrected(self._core, self._likelihood, self._linear_predictor(), lag)
        return CorrectedResult(core, _likelihood=self._likelihood, _eta=eta, _n_parameters=self._n_parameters)

    def _predicted(self, newdata: Any) -> pd.Series:
        sample = self._core.kept_design("predict").sample
        return (
            sample.spread(self._linear_predictor(), "fitted") if newdata is None else self._linear_prediction(newdata)
        )

    def _unit_squares(self, type: str) -> Array:
        squares = self._likelihood.pearson_squares if type == "pearson" else self._likelihood.deviances
        return squares(self._core.kept_design("resid").y, self._linear_predictor())

    def _linear_predictor(self) -> Array:
        if self._eta is None:
            self._core.refuse("The linear predictor", "it was fitted with lean=True. Refit without it")
        return self._eta

    def _stat_ll(self) -> float:
        if not self._likelihood.has_likelihood:
            self._core.refuse("The likelihood", 'only a mean and a variance are modelled. Use "deviance" or "cor2"')
        return self._ll

    def _stat_dispersion(self) -> float:
        if not self._likelihood.has_dispersion:
            self._core.refuse("The dispersion", "its family fixes the variance. A quasi family estimates it")
        design = self._core.kept_design("dispersion")
        return pearson(design, self._likelihood, self._linear_predictor()) / (self.nobs - self._n_parameters)

    def _stat_deviance(self) -> float:
        design, family = self._core.kept_design("deviance"), self._likelihood
        return _total(design, family.deviances(design.y, self._linear_predictor()))

    def _stat_pr2(self) -> float:
        return 1 - self._stat_ll() / self._null_ll

    def _stat_apr2(self) -> float:
        return 1 - (self._stat_ll() - self._n_parameters + 1) / self._null_ll

    def _stat_wpr2(self) -> float:
        design = self._core.kept_design("wpr2")
        if not design.effects:
            self._core.refuse("The within pseudo R-squared", "it absorbs no effects")
        return 1 - self._stat_ll() / self._ll_of([], design.effects)

    def _stat_aic(self) -> float:
        return -2 * self._stat_ll() + 2 * self._n_parameters

    def _stat_bic(self) -> float:
        return -2 * self._stat_ll() + float(np.log(self.nobs)) * self._n_parameters

    def _stat_ssr(self) -> float:
        return _total(self._core.kept_design("ssr"), self._core.kept_resid("ssr") ** 2)

    def _stat_rmse(self) -> float:
        return float(
            np.sqrt(np.average(self._core.kept_resid("rmse") ** 2, weights=self._core.kept_design("rmse").weights))
        )

    @cached_property
    def _ll(self) -> float:
        return _log_likelihood(self._core.kept_design("ll"), self._likelihood, self._linear_predictor())

    @cached_property
    def _null_ll(self) -> float:
        """The log-likelihood of a constant, beside any offset, on the same rows."""
        return self._ll_of([np.ones(self._linear_predictor().size)], ())

    def _ll_of(self, x: list[Array], effects: tuple[Effect, ...]) -> float:
        design = self._core.kept_design("pr2")
        problem = Problem(design.y, x, effects, design.weights, design.offset, Stopping(tol=_LOOSE))
        try:
            null = maximise(problem, self._likelihood, Limits(_LOOSE, 200))
        except Separated:
            self._core.refuse("A pseudo R-squared", "the model that it is compared with has no maximum")
        return _log_likelihood(design, null.family, null.eta)

    def _lean(self) -> Self:
        return dataclasses.replace(super()._lean(), _eta=None)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CorrectedResult(GLMResult):
    """A logit or probit model at its bias-corrected slopes."""

    def bias_corrected(self, lag: int = 0) -> GLMResult:
        """Refuse: the slopes are corrected already."""
        self._core.refuse("bias_corrected", "it is corrected already. Ask the model that it came from")

    def _margins(self, variables: Any, at: Any, type: str) -> Result:
        self._core.refuse("margins", "the average would need a correction of its own. Ask the uncorrected model")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NegativeBinomialResult(GLMResult):
    """A negative binomial model."""

    _likelihood: NegativeBinomial

    @property
    def theta(self) -> float:
        """The dispersion: the outcome's variance is mu + mu^2 / theta."""
        return self._likelihood.theta

    def _stat_theta(self) -> float:
        return self.theta


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GaussianResult(LinearResult):
    """Least squares, with the members that the other families have."""

    def _stat_deviance(self) -> float:
        return self._squares.ssr

    def _stat_dispersion(self) -> float:
        return self._squares.ssr / (self.nobs - self._squares.n_parameters)


def _total(design: Design, values: Array) -> float:
    return float(values.sum() if design.weights is None else values @ design.weights)


def _log_likelihood(design: Design, family: Family, eta: Array) -> float:
    return family.log_likelihood(design.y, eta, design.weights, design.frequency)


def pearson(design: Design, family: Family, eta: Array) -> float:
    """Give Pearson's chi-squared, the weighted sum of (y - mu)^2 / V(mu)."""
    return _total(design, family.pearson_squares(design.y, eta))
