"""The result of a generalised linear model."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from fepanel._absorb import Stopping
from fepanel._algebra.least_squares import least_squares
from fepanel._algebra.partial import partial_out
from fepanel._caveats import warn
from fepanel._design import Design, Matrix
from fepanel._estimators.glm.families import Family, NegativeBinomial
from fepanel._estimators.glm.maximise import Limits, maximise
from fepanel._estimators.glm.newton import Problem
from fepanel._results import LinearResult, Result
from fepanel._results.effects import recover
from fepanel._support import Array, check_choice, counted
from fepanel.errors import DataWarning

_SCALES = ("response", "link")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GLMResult(Result):
    """A count or binary model. Its residuals are the outcome less the fitted mean."""

    _likelihood: Family
    _eta: Array | None
    _n_parameters: int
    """K, with every effect counted."""

    def fitted(self) -> pd.Series:
        """Give the fitted means on the data's own index, with NaN in the rows not used."""
        sample = self._core.kept_design("fitted").sample
        return sample.spread(self._likelihood.mean(self._linear_predictor()), "fitted")

    def predict(self, newdata: Any = None, *, type: str = "response") -> pd.Series:
        """Give the mean, or with type="link" Xb + effects + offset, for new data or the rows used.

        A level that the fit did not see or dropped gives NaN and a warning, as does a separated row.
        """
        check_choice("type", type, _SCALES)
        sample = self._core.kept_design("predict").sample
        eta = sample.spread(self._linear_predictor(), "fitted") if newdata is None else self._linear_prediction(newdata)
        if newdata is not None and self._core.collinear and "separated" in self._core.dropped:
            eta = eta.mask(self._separated_rows(newdata, eta.notna().to_numpy()))
        with np.errstate(over="ignore"):
            return eta if type == "link" else pd.Series(self._likelihood.mean(eta.to_numpy()), eta.index, name=eta.name)

    def _linear_predictor(self) -> Array:
        if self._eta is None:
            self._core.refuse("The linear predictor", "it was fitted with lean=True. Refit without it")
        return self._eta

    def _separated_rows(self, newdata: Any, predicted: Array) -> Array:
        """Mark the rows where the removed regressors are not what they were on the rows that the fit kept."""
        design = self._core.kept_design("predict")
        own = dict(zip(design.x.names, design.x.columns, strict=True))
        # One random mixture stands for all of them.
        draws = np.random.default_rng(0).uniform(1, 2, len(self._core.collinear))
        shares = {
            name: u / (np.abs(own[name]).max() or 1.0) for name, u in zip(self._core.collinear, draws, strict=True)
        }
        columns = partial_out(design, [_combination(design.x, shares), *(own[name] for name in self._core.names)])
        fit = least_squares(columns.block, self._core.names, design.weights)
        shares |= dict(zip(fit.names, -fit.coef, strict=True))
        new = design.recipe.replay(newdata)
        gap = _combination(new.x, shares)
        if design.effects:
            gap -= recover(design, _combination(design.x, shares), Stopping()).on_rows(new)
        separated = predicted & (np.abs(gap) > 1e-6)
        if separated.any():
            warn(
                f"The prediction is NaN in {counted(int(separated.sum()), 'row')}, where it depends on a regressor "
                "that has no finite coefficient.",
                DataWarning,
            )
        return separated

    def _stat_ll(self) -> float:
        return _log_likelihood(self._core.kept_design("ll"), self._likelihood, self._linear_predictor())

    def _stat_deviance(self) -> float:
        design, family = self._core.kept_design("deviance"), self._likelihood
        return 2 * _total(design, family.saturated(design.y) - family.kernel(design.y, self._linear_predictor()))

    def _stat_pr2(self) -> float:
        return 1 - self._stat_ll() / self._null_ll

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
    def _null_ll(self) -> float:
        """The log-likelihood of a constant, beside any offset, on the same rows."""
        design = self._core.kept_design("pr2")
        problem = Problem(design.y, [np.ones(design.y.size)], (), design.weights, design.offset, Stopping())
        null = maximise(problem, self._likelihood, Limits(1e-6, 200))
        return _log_likelihood(design, null.family, null.eta)

    def _lean(self) -> Self:
        return dataclasses.replace(super()._lean(), _eta=None)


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

    def predict(self, newdata: Any = None, *, type: str = "response") -> pd.Series:
        """Give Xb + effects + offset, which is the prediction on both scales."""
        check_choice("type", type, _SCALES)
        return super().predict(newdata)

    def _stat_deviance(self) -> float:
        return self._squares.ssr


def _combination(x: Matrix, shares: dict[str, float]) -> Array:
    return np.sum([shares[name] * column for name, column in zip(*x, strict=True) if name in shares], axis=0)


def _total(design: Design, values: Array) -> float:
    return float(values.sum() if design.weights is None else values @ design.weights)


def _log_likelihood(design: Design, family: Family, eta: Array) -> float:
    return _total(design, family.kernel(design.y, eta) + family.constant(design.y))
