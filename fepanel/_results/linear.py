"""The fit statistics of a least-squares model."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fepanel._results.hypothesis import HypothesisTest, f_test
from fepanel._results.result import Result
from fepanel._support import Array


class Squares(NamedTuple):
    """The weighted sums of squares of a least-squares fit."""

    ssr: float
    total_ss: float
    """About the outcome's mean, after any offset."""
    within_ss: float | None
    """The SSR of the effects alone; None if there are none."""
    n_parameters: int
    """K, with every effect counted."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LinearResult(Result):
    """A model fitted by least squares. All sums of squares are weighted."""

    _squares: Squares = field(kw_only=False)

    def _unit_squares(self, type: str) -> Array:
        static = self._core.static
        if static and static.model not in ("pooling", "within"):  # Its weights are those of transformed rows.
            return super()._unit_squares(type)
        return np.square(self._core.kept_resid("resid"))

    def _error_variance(self) -> float:
        if not self._is_projection:
            return super()._error_variance()
        return self._squares.ssr / (self.nobs - self._squares.n_parameters)

    def _stat_ssr(self) -> float:
        return self._squares.ssr

    def _stat_rmse(self) -> float:
        weights = self._core.kept_design("rmse").weights
        return float(np.sqrt(self._squares.ssr / (self.nobs if weights is None else weights.sum())))

    def _stat_r2(self) -> float:
        return _explained(self._squares.ssr, self._squares.total_ss)

    def _stat_ar2(self) -> float:
        return self._adjusted(self._stat_r2(), self.nobs - 1)

    def _stat_wr2(self) -> float:
        if self._squares.within_ss is None:
            self._core.refuse("The within R-squared", "it absorbs no effects")
        return _explained(self._squares.ssr, self._squares.within_ss)

    def _stat_war2(self) -> float:
        return self._adjusted(self._stat_wr2(), self.nobs - self._squares.n_parameters + len(self._core.names))

    def _stat_ll(self) -> float:
        return self._log_likelihood(self._squares.ssr)

    def _stat_pr2(self) -> float:
        return 1 - self._stat_ll() / self._log_likelihood(self._squares.total_ss)

    def _stat_apr2(self) -> float:
        return 1 - (self.fitstat("ll") - self._squares.n_parameters + 1) / self._log_likelihood(self._squares.total_ss)

    def _stat_wpr2(self) -> float:
        if self._squares.within_ss is None:
            self._core.refuse("The within pseudo R-squared", "it absorbs no effects")
        return 1 - self.fitstat("ll") / self._log_likelihood(self._squares.within_ss)

    def _stat_cor2(self) -> float:
        design = self._core.kept_structure("cor2")
        is_plain = self._core.info.weights != "analytic" and design.recipe.offsets == () and design.formula.has_constant
        # Then it is the R-squared, which needs no rows.
        return self._stat_r2() if is_plain and self._is_projection else super()._stat_cor2()

    def _stat_f(self) -> HypothesisTest:
        if not self._core.kept_structure("f").formula.has_constant:
            self._core.refuse("The F test against a constant", 'it has no constant. Use "wald"')
        null = "a constant alone explains the outcome"
        return self._f_test("F test", null, self._squares.total_ss, self._squares.n_parameters - 1)

    def _stat_wf(self) -> HypothesisTest:
        if self._squares.within_ss is None:
            self._core.refuse("The within F test", 'it absorbs no effects. Use "f" or "wald"')
        null = "the effects alone explain the outcome"
        return self._f_test("Within F test", null, self._squares.within_ss, len(self._core.names))

    @property
    def _is_projection(self) -> bool:
        """Whether the outcome itself was projected on the regressors and the effects."""
        fit, static = self._core.fit, self._core.static
        return fit is not None and fit.traits.projection and (static is None or static.model in ("pooling", "within"))

    def _f_test(self, name: str, null: str, null_ssr: float, df1: int) -> HypothesisTest:
        if not self._is_projection:
            self._core.refuse(f"The classical {name}", 'it is not least squares on the outcome itself. Use "wald"')
        ssr, df2 = self._squares.ssr, self.nobs - self._squares.n_parameters
        if not df1:
            self._core.refuse(f"The {name}", "it has no coefficient to test")
        return f_test(name, null, max(null_ssr - ssr, 0.0) / df1 / (ssr / df2) if ssr else np.inf, df1, df2)

    def _stat_aic(self) -> float:
        return -2 * self._stat_ll() + 2 * self._squares.n_parameters

    def _stat_bic(self) -> float:
        return -2 * self._stat_ll() + float(np.log(self.nobs)) * self._squares.n_parameters

    def _adjusted(self, r2: float, df_null: int) -> float:
        df = self.nobs - self._squares.n_parameters
        return 1 - (1 - r2) * df_null / df if df > 0 else np.nan

    def _log_likelihood(self, ssr: float) -> float:
        design = self._core.kept_structure("ll")
        # An analytic weight divides its row's variance, which enters the density.
        scale = 0.0 if design.weights is None or design.frequency else np.log(design.weights).sum()
        with np.errstate(divide="ignore"):
            return float(scale - self.nobs * (np.log(2 * np.pi * ssr / self.nobs) + 1)) / 2


def _explained(ssr: float, total: float) -> float:
    return 1 - ssr / total if total > 0 else np.nan
