"""The result of dynamic panel GMM, and its specification tests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fepanel._boundary import check_flag, check_integer, public
from fepanel._estimators.gmm.evidence import TOO_FEW, Evidence, overidentification_test, serial_test
from fepanel._estimators.gmm.instruments import LEVELS, spaceless
from fepanel._estimators.gmm.system import Equations
from fepanel._fitting.panel import panel_of
from fepanel._results import HypothesisTest, Result, chi2_test, core_of
from fepanel._results.fitted import OneOrSeveral
from fepanel._results.loaded import NO_ROWS, LoadedResult
from fepanel._results.summary import Facts
from fepanel._support import Array, listing
from fepanel.errors import EstimationError, OptionError


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DynamicGMMResult(OneOrSeveral):
    """A model from `pgmm`. Its residuals and fitted values are differences, or levels for system GMM."""

    _equations: Equations
    _outcome: Array
    """What the residuals are those of."""
    _evidence: Evidence

    def fitted(self) -> pd.Series:
        """Give the fitted changes, or for system GMM the fitted levels, on the data's own index."""
        return self._core.kept_design("fitted").sample.spread(self._outcome - self._core.kept_resid("fitted"), "fitted")

    def _linear_prediction(self, newdata: Any) -> pd.Series:
        self._core.refuse("predict with new data", "it does not estimate the unit effects")

    def _facts(self) -> Facts:
        facts, equations = super()._facts(), self._equations
        levels = f", {equations.levels.size:,} in levels" if equations.levels.size else ""
        kind = "differences" if equations.forward is None else "forward orthogonal deviations"
        facts[1:1] = [
            ("Panel", panel_of(self._core.kept_design("summary").sample).shape()),
            ("Equations", f"{equations.later.size:,} in {kind}{levels}"),
        ]
        ordinary = self._core.kept_design("summary").instruments.names
        return facts + ([("Ordinary instruments", listing(ordinary, 12))] if ordinary else [])

    def _stat_sargan(self) -> HypothesisTest:
        return overidentification_test(self._core, self._evidence.validity)

    def _stat_ar1_test(self) -> HypothesisTest:
        return serial_test(self._core, self._evidence, 1)

    def _stat_ar2_test(self) -> HypothesisTest:
        return serial_test(self._core, self._evidence, 2)


@public
def sargan(m: Result, robust: bool = True) -> HypothesisTest:
    """Test the overidentifying restrictions of a `pgmm` model by Hansen's J.

    J = g' S^-1 g, with g = Z'e at the two-step estimate, also for a one-step fit, and S the sum of the units'
    one-step Z_i'e_i e_i'Z_i. It is chi-squared on the independent instruments less the coefficients.
    `robust=False` is Sargan's own g' A g / s^2 of a one-step fit, with the first step's weight A and the variance s^2
    of the errors in levels. It needs iid errors, so a system has none.

    Example:
        >>> df = fp.datasets.investment(years=6)
        >>> fp.sargan(fp.pgmm("I ~ l(I) + CF | l(I, 2:99)", df, index=("firm", "year"))).df
        (9,)
    """
    evidence = _evidence_of(m, "sargan", ' For feols with instruments, use .fitstat("sargan").')
    return overidentification_test(core_of(m), evidence.validity, check_flag("robust", robust))


@public
def diff_hansen(m: Result, instruments: str | Sequence[str]) -> HypothesisTest:
    """Test some of a `pgmm` model's instruments, given that the others are valid (difference-in-Hansen).

    It is Hansen's J less the J of the other instruments, refitted with the inverse of their block of the same S, and
    so never negative. It is chi-squared on the rank that S loses.

    Args:
        m: A result of `pgmm`.
        instruments: A variable, for every instrument that is made of it, or a list of them. In a system, "levels"
            means the GMM instruments of the level equations.

    Example:
        >>> df = fp.datasets.investment(years=6)
        >>> m = fp.pgmm("I ~ l(I) + CF | l(I, 2:99)", df, index=("firm", "year"), transformation="ld")
        >>> fp.diff_hansen(m, "levels").df
        (4,)
    """
    validity = _evidence_of(m, "diff_hansen", "").validity
    names = list(instruments) if isinstance(instruments, list | tuple) and instruments else [instruments]
    tested = [column for name in names for column in _columns_of(name, validity.sources)]
    every = np.arange(validity.moments.zy.size)
    whole, rest = validity.moments.hansen(every), validity.moments.hansen(np.setdiff1d(every, tested))
    if whole is None:
        raise EstimationError(TOO_FEW)
    if rest is None:
        raise EstimationError(f"The other instruments do not identify the model without {listing(names)}. Test fewer.")
    if whole[1] <= rest[1]:
        cause = "outnumber the units. Pass collapse=True, or use fewer lags" if validity.caveats else "span them"
        raise EstimationError(f"The instruments of {listing(names)} add nothing to test: the others {cause}.")
    null = f"the instruments of {listing(names)} are valid, if the others are"
    statistic = max(whole[0] - rest[0], 0.0)
    return chi2_test("Difference-in-Hansen test", null, statistic, whole[1] - rest[1], validity.caveats)


def _columns_of(name: object, sources: Mapping[str, list[int]]) -> list[int]:
    key = spaceless(name) if isinstance(name, str) else ""
    key = LEVELS if key == "levels" and LEVELS in sources else key
    if not sources.get(key):
        known = sorted(source.strip() for source, columns in sources.items() if columns)
        raise OptionError(f"No instrument is made of {name!r:.60}. Choose from {listing(known, 12)}.")
    return sources[key]


@public
def mtest(m: Result, order: int = 1, robust: bool = True) -> HypothesisTest:
    """Test the differenced residuals of a `pgmm` model for autocorrelation (Arellano and Bond 1991).

    z is the sum of the residuals times their lag, over its standard error, which allows for the estimated
    coefficients by their robust covariance. The test is two-sided. A rejection at order 2 rules out lag 2 as an
    instrument. After two steps, `robust=False` takes the uncorrected covariance, as R's plm does by default.

    Example:
        >>> df = fp.datasets.investment(years=6)
        >>> fp.mtest(fp.pgmm("I ~ l(I) + CF | l(I, 2:99)", df, index=("firm", "year")), order=2).distribution
        'z'
    """
    evidence = _evidence_of(m, "mtest", " For a static model, use pwartest.")
    return serial_test(core_of(m), evidence, check_integer("order", order, 1), check_flag("robust", robust))


def _evidence_of(model: object, function: str, advice: str) -> Evidence:
    if isinstance(model, LoadedResult):
        core_of(model).refuse(function, f'{NO_ROWS}. A saved pgmm has fitstat("sargan"), "ar1_test" and "ar2_test"')
    if not isinstance(model, DynamicGMMResult):
        kind = f"this {model.info.estimator} model" if isinstance(model, Result) else type(model).__name__
        raise OptionError(f"{function} takes a model fitted by pgmm, not {kind}.{advice}")
    return model._evidence  # noqa: SLF001
