"""The result of dynamic panel GMM, and its two specification tests."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from fepanel._estimators.gmm.regressors import Regressors
from fepanel._estimators.gmm.system import Equations
from fepanel._fitting.panel import panel_of
from fepanel._public import public
from fepanel._results import Core, HypothesisTest, Result, chi2_test, core_of, normal_test, with_core
from fepanel._results.summary import Facts
from fepanel._rows import group_sums
from fepanel._support import Array, check_integer, listing
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov import IID, Cluster, Covariance, Estimate, SmallSample
from fepanel.vcov._resolve import ClusterSpec, VcovSpec, defaults_of, resolve


class Differences(NamedTuple):
    """What the tests of serial correlation need."""

    regressors: Regressors
    resid: Array
    """Of the differenced equations."""
    influence: Array
    """(units, k)."""
    robust: Array


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GmmResult(Result):
    """A model from `pgmm`. Its residuals and fitted values are differences, or levels for system GMM."""

    _equations: Equations
    _outcome: Array
    """What the residuals are those of."""
    _differences: Differences
    _covariances: Mapping[str, Estimate]
    """The "robust" one, and "iid" where it exists."""
    _hansen: float | None
    _caveats: tuple[str, ...]
    """What weakens the test of the instruments."""

    def fitted(self) -> pd.Series:
        """Give the fitted changes, or for system GMM the fitted levels, on the data's own index."""
        return self._core.kept_design("fitted").sample.spread(self._outcome - self._core.kept_resid("fitted"), "fitted")

    def with_vcov(
        self, spec: VcovSpec = None, ssc: SmallSample | str | None = None, *, cluster: ClusterSpec = None
    ) -> Self:
        """Give the same fit with robust errors ("cluster"), or uncorrected ones ("iid")."""
        if ssc is not None:
            self._core.refuse("ssc=", "its covariance has no small-sample factor")
        design = self._core.kept_design("with_vcov")
        defaults = defaults_of(design.formula, design.sample.index)
        if spec is None and cluster is None:
            return self
        changed = self._with(resolve(spec, cluster, defaults, design.sample.frame))
        return dataclasses.replace(changed, _call=self._call and self._call.under(spec, ssc, cluster))

    def _with(self, covariance: Covariance) -> Self:
        unit = panel_of(self._core.kept_design("with_vcov").sample).names[0]
        is_robust = isinstance(covariance, Cluster) and list(covariance.columns) == [unit]
        kind = "robust" if is_robust else "iid" if isinstance(covariance, IID) else "other"
        if kind not in self._covariances:
            other = ', or "iid" for uncorrected ones' * ("iid" in self._covariances)
            self._core.refuse("This covariance", f'use vcov="cluster" for errors that are robust by {unit}{other}')
        return with_core(self, dataclasses.replace(self._core, estimate=self._covariances[kind]))

    def _linear_prediction(self, newdata: Any) -> pd.Series:
        self._core.refuse("predict with new data", "it does not estimate the unit effects")

    def _facts(self) -> Facts:
        facts, equations = super()._facts(), self._equations
        levels = f", {equations.levels.size:,} in levels" if equations.levels.size else ""
        facts[1:1] = [
            ("Panel", panel_of(self._core.kept_design("summary").sample).shape()),
            ("Equations", f"{equations.later.size:,} in differences{levels}"),
        ]
        ordinary = self._core.kept_design("summary").instruments.names
        return facts + ([("Ordinary instruments", listing(ordinary, 12))] if ordinary else [])

    def _stat_sargan(self) -> HypothesisTest:
        df = self._core.stats["n_instruments"] - len(self._core.names)
        if not df:
            raise EstimationError("The model is exactly identified, so it has no restriction to test. Add instruments.")
        if self._hansen is None:
            raise EstimationError("The units are too few for the two-step estimate that this test needs.")
        return chi2_test("Sargan-Hansen test", "the instruments are valid", self._hansen, df, self._caveats)

    def _stat_ar1_test(self) -> HypothesisTest:
        return _serial_test(self._core, self._differences, 1)

    def _stat_ar2_test(self) -> HypothesisTest:
        return _serial_test(self._core, self._differences, 2)


def _serial_test(core: Core, differences: Differences, order: int) -> HypothesisTest:
    x, changes, influence, robust = differences
    later, in_levels = x.equations.later, np.zeros(x.equations.levels.size)
    clock = core.kept_design("mtest").sample.clock("mtest")
    resid = np.zeros(clock.unit.codes.size)
    resid[later] = changes
    lagged = np.nan_to_num(clock.lag(resid, order))
    if not lagged[later].any():
        raise EstimationError(
            f"No unit has two differenced residuals {order} periods apart, so that order cannot be tested. "
            "Use a lower order, or a longer panel."
        )
    products, slope = group_sums(clock.unit, [lagged], resid)[0], x.products(np.append(lagged[later], in_levels))
    variance = products @ products - 2 * slope @ (products @ influence)
    variance += slope @ robust @ slope
    if not variance > 0:
        raise EstimationError("The variance of this test is not positive, as with few units. Use fewer instruments.")
    null = f"the differenced errors have no autocorrelation of order {order}"
    notes = ("Differencing makes errors correlated at order 1, so a rejection is expected.",) * (order == 1)
    return normal_test(f"Arellano-Bond AR({order}) test", null, products.sum() / np.sqrt(variance), notes=notes)


@public
def sargan(m: Result) -> HypothesisTest:
    """Test the overidentifying restrictions of a `pgmm` model by Hansen's J.

    J = g' S^-1 g, with g = Z'e at the two-step estimate, also for a one-step fit, and S the sum of the units'
    one-step Z_i'e_i e_i'Z_i. It is chi-squared on the independent instruments less the coefficients.

    Example:
        >>> df = fp.datasets.investment(years=6)
        >>> fp.sargan(fp.pgmm("I ~ l(I) + CF | l(I, 2:99)", df, index=("firm", "year"))).df
        (9,)
    """
    return _gmm_model(m, "sargan", ' For feols with instruments, use .fitstat("sargan").').fitstat("sargan")


@public
def mtest(m: Result, order: int = 1) -> HypothesisTest:
    """Test the differenced residuals of a `pgmm` model for autocorrelation (Arellano and Bond 1991).

    z is the sum of the residuals times their lag, over its standard error, which allows for the estimated
    coefficients by their robust covariance. The test is two-sided. A rejection at order 2 rules out lag 2 as an
    instrument.

    Example:
        >>> df = fp.datasets.investment(years=6)
        >>> fp.mtest(fp.pgmm("I ~ l(I) + CF | l(I, 2:99)", df, index=("firm", "year")), order=2).distribution
        'z'
    """
    model = _gmm_model(m, "mtest", " For a static model, use pwartest.")
    return _serial_test(core_of(model), model._differences, check_integer("order", order, 1))  # noqa: SLF001


def _gmm_model(model: object, function: str, advice: str) -> GmmResult:
    if not isinstance(model, GmmResult):
        kind = f"this {model.info.estimator} model" if isinstance(model, Result) else type(model).__name__
        raise OptionError(f"{function} takes a model fitted by pgmm, not {kind}.{advice}")
    return model
