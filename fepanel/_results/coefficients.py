"""The members of a result that need only its coefficients and their covariance."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np
import pandas as pd

from fepanel._boundary import Public, check_choice, check_flag
from fepanel._results.bands import banded_names, simultaneous_band
from fepanel._results.core import Core
from fepanel._results.hypothesis import HypothesisTest, check_level
from fepanel._results.wald import Patterns, as_chi2, check_testable, matching, restrictions, wald_test
from fepanel._support import Array, caveat, listing
from fepanel._support.scipy import special
from fepanel.errors import OptionError


class Coefficients(Public):
    """A part of `Result`."""

    _core: Core

    def coef(self) -> pd.Series:
        """Give the coefficients."""
        return self._series(self._core.coef, "estimate")

    def se(self) -> pd.Series:
        """Give the standard errors."""
        return self._series(self._se, "std_error")

    def tstat(self) -> pd.Series:
        """Give each coefficient over its standard error."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._series(self._core.coef / self._se, "statistic")

    def pvalue(self) -> pd.Series:
        """Give two-sided p-values, from t with the covariance's df, or from the normal for z tests."""
        df, tail = self._core.estimate.df, -np.abs(self.tstat().to_numpy())
        return self._series(2 * np.where(np.isinf(df), special.ndtr(tail), special.stdtr(df, tail)), "p_value")

    def confint(
        self, level: float = 0.95, *, simultaneous: bool = False, keep: Patterns = None, seed: int | None = 0
    ) -> pd.DataFrame:
        """Give confidence intervals, as the columns `conf_low` and `conf_high`, for all or those that `keep` matches.

        `simultaneous=True` gives a band that covers them all at once, from the largest |t| under their joint
        covariance, by draws that `seed` fixes. By default it is for the event study alone, if the model has one.
        """
        if check_flag("simultaneous", simultaneous):
            return simultaneous_band(self._core, banded_names(self._core, keep), level, seed)
        if keep is not None:
            return self.confint(level).loc[banded_names(self._core, keep)]
        df, tail = self._core.estimate.df, (1 - check_level(level)) / 2
        margin = -self._se * np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(df, tail))
        return pd.DataFrame(
            {"conf_low": self._core.coef - margin, "conf_high": self._core.coef + margin}, self._index.copy()
        )

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Give the coefficient table: estimate, std_error, statistic, p_value, conf_low and conf_high."""
        return pd.concat([self.coef(), self.se(), self.tstat(), self.pvalue(), self.confint(level)], axis=1)

    def vcov(self) -> pd.DataFrame:
        """Give the covariance matrix of the coefficients."""
        return pd.DataFrame(self._core.estimate.matrix, self._index.copy(), self._index.copy(), copy=True)

    def wald(
        self,
        hypothesis: str | Sequence[str] | None = None,
        *,
        keep: Patterns = None,
        drop: Patterns = None,
        test: Literal["F", "chi2"] = "F",
    ) -> HypothesisTest:
        """Test linear restrictions R b = r by F = (Rb - r)' (R V R')^-1 (Rb - r) / q, on q and the t tests' df.

        Write them as "x1 = 0, x2 = 2*x3", or test that the coefficients chosen by the regular expressions
        `keep` and `drop` are all zero. With neither, all but the intercept are tested. `test="chi2"` gives q F, on
        chi-squared with q df.
        """
        check_choice("test", test, ("F", "chi2"))
        if test == "chi2":
            return as_chi2(self.wald(hypothesis, keep=keep, drop=drop))
        names = self._core.names
        if hypothesis is not None:
            if keep is not None or drop is not None:
                raise OptionError("Give either the restrictions, or keep= and drop=, not both.")
            weights, targets = restrictions(hypothesis, names)
            null = hypothesis if isinstance(hypothesis, str) else ", ".join(hypothesis)
            return self._wald(weights, targets, null)
        kept = {name for name in names if name != "Intercept"} if keep is None else set(matching(names, keep, "keep"))
        kept.difference_update(matching(names, drop, "drop"))
        chosen = [j for j, name in enumerate(names) if name in kept]
        if not chosen:
            raise OptionError(f"No coefficient is left to test. The model has: {listing(names, 12) or 'none'}.")
        null = f"{listing(names[j] for j in chosen)} {'is' if len(chosen) == 1 else 'are all'} zero"
        return self._all_zero(np.array(chosen), null)

    @cached_property
    def _index(self) -> pd.Index:
        return _index_of(tuple(self._core.names)).copy(deep=True)

    @property
    def _se(self) -> Array:
        return np.sqrt(self._core.estimate.variances)

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values.copy(), self._index.view(), name=name, copy=False)

    def _all_zero(self, chosen: Array, null: str) -> HypothesisTest:
        check_testable(self._core.estimate, chosen)
        return self._wald(np.eye(len(self._core.names))[chosen], np.zeros(chosen.size), null)

    def _wald(self, weights: Array, targets: Array, null: str) -> HypothesisTest:
        test = wald_test(self._core.coef, self._core.estimate, weights, targets, null)
        check = self._core.estimate.check
        if check is None or not check.combined(weights).faint.any():
            return test
        return dataclasses.replace(test, notes=(caveat(f"This test rejects far too often: {check.cause}."),))


@lru_cache(maxsize=16)  # Making an index of text takes pandas a tenth of a small fit.
def _index_of(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(np.array(names, object), dtype=object, copy=False)
