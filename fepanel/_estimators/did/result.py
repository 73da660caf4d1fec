"""The result of `did`: one method's estimates, averaged one way."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, get_args

import numpy as np
import pandas as pd

from fepanel._boundary import check_choice
from fepanel._design import Design
from fepanel._estimators.did.cells import averages
from fepanel._estimators.did.findings import Findings
from fepanel._estimators.did.method import ByRegression
from fepanel._results import HypothesisTest, Result
from fepanel._results.fitted import OneOrSeveral
from fepanel._results.prediction.members import ResidualType
from fepanel._results.refit.call import Call
from fepanel._results.result import marked, saved_parts_of
from fepanel._results.saving import SavedParts, saved
from fepanel._support import listing
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov import SmallSample
from fepanel.vcov._draws import Draws
from fepanel.vcov._resolve import ClusterSpec, VcovSpec, defaults_of, is_function, resolve

By = Literal["att", "period", "cohort", "calendar", "none"]
_SHOWN = {
    "period": "by periods since treatment",
    "att": "averaged from treatment on",
    "cohort": "by cohort, from treatment on",
    "calendar": "by calendar period, from treatment on",
    "none": "by cohort and period",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DidResult(OneOrSeveral):
    """The effects of a staggered treatment. `aggregate` averages them another way, and `pretrends` tests the leads."""

    _findings: Findings
    _by: str

    def aggregate(self, by: By = "att") -> "DidResult":  # type: ignore[override]
        """Average the cohort-by-period effects inside the window, each weighted by its cohort's size.

        `by` is "att" (one average from treatment on), "cohort" or "calendar" (the same for each cohort or period),
        "period" (by periods since treatment) or "none". "twfe" and "lp" have only "period" and their own "att".

        Example:
            >>> df = fp.datasets.investment()
            >>> df["start"] = (df["firm"].rank(method="dense") % 3).map({0: 2005, 1: 2010, 2: 0})
            >>> m = fp.did("I ~ 1", df, index=("firm", "year"), cohort="start", method="cs")
            >>> list(m.aggregate("cohort").coef().index)
            ['cohort::2005', 'cohort::2010']
        """
        chosen = by.lower() if isinstance(by, str) else by
        check_choice("by", chosen, get_args(By))
        if self._findings.att is not None and chosen not in ("period", "att"):
            raise OptionError(
                f'This method pools the cohorts, so it has no effects by="{chosen}", only "period" and "att". Use '
                'method="sunab", "imputation", "did2s" or "cs".'
            )
        return self._showing(self._findings, chosen, self._call and self._call.averaged(chosen))

    @saved
    def pretrends(self) -> HypothesisTest:
        """Test that the effects before treatment are all zero, by F = b'V^-1 b / q on q and the t tests' df.

        It tests the leads that are shown: every cell's after `aggregate("none")`, and otherwise each period's.
        Passing it does not show that trends are parallel.
        """
        relative = averages(self._findings.source(self._by).cells, self._findings.labels, self._by).relative
        if relative is None or not (relative < 0).any():
            if self._by != "period":
                return shown(self._findings, "period").pretrends()
            raise EstimationError(
                "No effect is estimated before treatment, so there is no pre-trend to test. That takes units seen "
                "for two periods before they start, and a window that reaches back to -2."
            )
        core, is_lead = self._core, relative < 0
        # A lead that is zero by construction, as when a control fixes it, is no evidence.
        fixed = is_lead & np.isnan(self._se) & (core.coef == 0)
        leads = np.flatnonzero(is_lead & ~fixed)
        if not leads.size:
            raise EstimationError("Every effect before treatment is exactly zero, so there is no pre-trend to test.")
        null = f"there is no effect before treatment ({listing((core.names[j] for j in leads), 3)})"
        test = self._all_zero(leads, null)
        left_out = listing((core.names[j] for j in np.flatnonzero(fixed)), 3)
        notes = (f"Left out as zero by construction: {left_out}.",) if fixed.any() else ()
        return replace(test, name="Wald test of pre-trends", notes=(*test.notes, *notes))

    def _showing(self, findings: Findings, by: str, call: Call | None = None) -> "DidResult":
        return replace(shown(findings, by, self._core.design), _call=call)

    def _with_vcov(self, spec: VcovSpec, ssc: SmallSample | str | None, cluster: ClusterSpec) -> Any:
        findings, design = self._findings._replace(draws=None), self._core.design
        if isinstance(findings.estimates, ByRegression):
            under = findings.each(lambda own: own._replace(model=own.model.with_vcov(spec, ssc, cluster=cluster)))
            return self._showing(under, self._by)
        if ssc is not None or is_function(spec):
            self._core.kept_structure("ssc= or a function")
        if spec is None and cluster is None:
            return self
        assert design is not None and self._call is not None
        covariance = resolve(spec, cluster, defaults_of(design.formula, design.sample.index), design.sample.frame)
        for column in covariance.columns:  # The rows stay, so it must be complete on them.
            design.sample.factor(column)
        # Influence is summed by cluster as it is found, so other clusters take another pass.
        return self._call.changed(vcov=covariance).refit(None, self._call.kept_rows(design))

    def _recorded(self) -> dict[str, float]:
        return self._findings.recorded()

    def _bootstrapped(self, draws: Draws) -> Any:
        return self._showing(self._findings._replace(draws=draws), self._by)

    def resid(self, type: ResidualType = "response") -> pd.Series:
        """Give the residuals of "twfe" or "sunab" on the data's own index, with NaN in the rows not used."""
        return self._regression("resid").resid(type)

    def fitted(self) -> pd.Series:
        """Give the fitted values of "twfe" or "sunab" on the data's own index, with NaN in the rows not used."""
        return self._regression("fitted").fitted()

    def predict(self, newdata: Any = None, **options: Any) -> Any:
        """Predict from "twfe" or "sunab". Units keep their cohorts, and a cell that the fit did not see gives NaN."""
        return self._regression("predict").predict(newdata, **options)

    def fixef(self) -> dict[str, pd.Series]:
        """Give the estimated effects of "twfe" or "sunab", by level."""
        return self._regression("fixef").fixef()

    def _statistic(self, name: str) -> Any:
        """Give a fit statistic of the regression of "twfe" or "sunab"; "wald" tests the coefficients shown."""
        source = self._findings.source(self._by)
        if isinstance(source, ByRegression) and not (isinstance(name, str) and name == "wald"):
            return source.model.fitstat(name)
        return super()._statistic(name)

    def _saved_parts(self) -> SavedParts:
        parts, source = super()._saved_parts()._replace(aggregations=get_args(By)), self._findings.source(self._by)
        return (
            parts._replace(statistics=saved_parts_of(source.model).statistics)
            if isinstance(source, ByRegression)
            else parts
        )

    def _marked(self, sample: str | None, notes: Sequence[str]) -> Self:
        def mark(source: Any) -> Any:
            if isinstance(source, ByRegression):
                return source._replace(model=marked(source.model, sample, notes))
            return source._replace(core=source.core.marked(sample, notes))

        return replace(super()._marked(sample, notes), _findings=self._findings.each(mark))

    def _regression(self, member: str) -> Result:
        self._core.kept_structure(member)
        source = self._findings.source(self._by)
        assert isinstance(source, ByRegression)
        return source.model


def shown(findings: Findings, by: str, design: Design | None = None) -> DidResult:
    """Give the result that shows one kind of average."""
    source = findings.source(by)
    names, shares, _, factors = averages(source.cells, findings.labels, by)
    if not names:
        raise EstimationError(
            f"No effect is estimated {'' if by == 'period' else 'from treatment on '}inside the window. Check "
            "window=, and that treated units are seen in the period before their start and have controls."
        )
    core = findings.averaged(by, names, shares)
    what = _SHOWN[by]
    if findings.att is None and by in ("att", "cohort", "calendar"):
        used = source.cells.relative[shares.indices]
        what += f" (relative periods {used.min()} to {used.max()})"
    info = replace(core.info, factors=factors, period_length=findings.labels.period_length)
    core = replace(core, info=info, facts=(*core.facts, ("Effects shown", what)))
    return DidResult(replace(core, design=core.design or design), _findings=findings, _by=by)
