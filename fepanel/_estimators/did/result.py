"""The result of `did`: one method's estimates, averaged one way."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self, get_args

import numpy as np
import pandas as pd

from fepanel._boundary import check_choice
from fepanel._design import Design
from fepanel._estimators.did.cells import Cells, Influence, Labels, averages
from fepanel._estimators.did.sample import Staggered, few_clusters_note
from fepanel._estimators.did.timing import NEVER
from fepanel._fitting import assemble
from fepanel._results import Core, HypothesisTest, Result, core_of
from fepanel._results.averaged import Averages, averaged_core
from fepanel._results.fitted import OneOrSeveral
from fepanel._results.prediction.members import ResidualType
from fepanel._results.result import marked, saved_parts_of
from fepanel._results.saving import SavedParts
from fepanel._results.summary import Facts
from fepanel._support import Array, caveat, listing
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov import Estimate, SmallSample
from fepanel.vcov._resolve import ClusterSpec, VcovSpec

By = Literal["att", "period", "cohort", "calendar", "none"]
_SHOWN = {
    "period": "by periods since treatment",
    "att": "averaged from treatment on",
    "cohort": "by cohort, from treatment on",
    "calendar": "by calendar period, from treatment on",
    "none": "by cohort and period",
}


class AveragesCore(Core):
    """The core of a method that is no one regression. Its design only describes the sample."""

    def kept_structure(self, member: str) -> Design:
        """Refuse the `member` that needs a regression."""
        self.refuse(member, 'it is not one regression. Use method="twfe" or "sunab", or refit with another cluster=')


class FromInfluence(NamedTuple):
    """Estimates whose covariance comes from their influence."""

    core: Core
    """All but the coefficients."""
    cells: Cells
    influence: Influence
    noise: float
    """A standard error up to this is rounding error."""

    def averaged(self, names: tuple[str, ...], shares: Array) -> Core:
        """Give the core of some averages."""
        matrix, notes = self.influence.covariance(self.cells, shares), self.core.estimate.notes
        if exact := [name for name, v in zip(names, matrix.diagonal(), strict=True) if v <= self.noise**2]:
            note = f"The rows behind {listing(exact, 3)} are fitted perfectly, so those standard errors mean nothing."
            notes += (caveat(note, advice="Check that the outcome varies, and that the cohorts have several units."),)
        estimate = replace(self.core.estimate, matrix=matrix, notes=notes)
        return replace(self.core, names=names, coef=shares @ self.cells.estimate, estimate=estimate)


class FromRegression(NamedTuple):
    """Estimates that are some of a regression's coefficients."""

    model: Result
    cells: Cells
    columns: Array
    """Each cell's position among the coefficients."""

    def averaged(self, names: tuple[str, ...], shares: Array) -> Core:
        """Give the core of some averages."""
        full = core_of(self.model)
        sizes = [{full.names[self.columns[j]]: row[j] for j in np.flatnonzero(row)} for row in shares]
        return averaged_core(full, Averages(dict(zip(names, sizes, strict=True)), frozenset(full.names), (), ("", "")))


Estimates = FromInfluence | FromRegression


class Findings(NamedTuple):
    """All that a method found."""

    labels: Labels
    estimates: Estimates
    has_cells: bool = True
    att: Estimates | None = None
    """The overall effect of a method that has no cells to average."""

    def source(self, by: str) -> Estimates:
        """Give the estimates that an average is made of."""
        return self.att if by == "att" and self.att is not None else self.estimates

    def without_sample(self) -> "Findings":
        """Let go of the design where no average needs it."""

        def bare(source: Any) -> Any:
            is_own = isinstance(source, FromInfluence)
            return source._replace(core=replace(source.core, design=None)) if is_own else source

        return self._replace(estimates=bare(self.estimates), att=bare(self.att))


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
        if not self._findings.has_cells and chosen not in ("period", "att"):
            raise OptionError(
                f'This method pools the cohorts, so it has no effects by="{chosen}", only "period" and "att". Use '
                'method="sunab", "imputation", "did2s" or "cs".'
            )
        other = shown(self._findings, chosen)
        core = replace(core_of(other), design=core_of(other).design or self._core.design)
        return replace(other, _core=core, _call=self._call and self._call.averaged(chosen))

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
        leads = np.flatnonzero(relative < 0)
        null = f"there is no effect before treatment ({listing((self._core.names[j] for j in leads), 3)})"
        test = self._wald(np.eye(relative.size)[leads], np.zeros(leads.size), null)
        return replace(test, name="Wald test of pre-trends")

    def with_vcov(
        self, spec: VcovSpec = None, ssc: SmallSample | str | None = None, *, cluster: ClusterSpec = None
    ) -> "DidResult":
        """Give a "twfe" or "sunab" fit under another covariance or other small-sample rules, with no refit."""
        self._core.kept_structure("with_vcov")

        def under(source: Any) -> Any:
            return source and source._replace(model=source.model.with_vcov(spec, ssc, cluster=cluster))

        found = self._findings
        changed = shown(found._replace(estimates=under(found.estimates), att=under(found.att)), self._by)
        return replace(changed, _call=self._call and self._call.under(spec, ssc, cluster))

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
        if isinstance(source, FromRegression) and not (isinstance(name, str) and name == "wald"):
            return source.model.fitstat(name)
        return super()._statistic(name)

    def _saved_parts(self) -> SavedParts:
        parts, source = super()._saved_parts()._replace(aggregations=get_args(By)), self._findings.source(self._by)
        return (
            parts._replace(statistics=saved_parts_of(source.model).statistics)
            if isinstance(source, FromRegression)
            else parts
        )

    def _marked(self, sample: str | None, notes: Sequence[str]) -> Self:
        def mark(source: Any) -> Any:
            if isinstance(source, FromRegression):
                return source._replace(model=marked(source.model, sample, notes))
            return source and source._replace(core=source.core.marked(sample, notes))

        found = self._findings._replace(estimates=mark(self._findings.estimates), att=mark(self._findings.att))
        return replace(super()._marked(sample, notes), _findings=found)

    def _regression(self, member: str) -> Result:
        self._core.kept_structure(member)
        source = self._findings.source(self._by)
        assert isinstance(source, FromRegression)
        return source.model


def shown(findings: Findings, by: str) -> DidResult:
    """Give the result that shows one kind of average."""
    source = findings.source(by)
    names, shares, _, factors = averages(source.cells, findings.labels, by)
    if not names:
        raise EstimationError(
            f"No effect is estimated {'' if by == 'period' else 'from treatment on '}inside the window. Widen "
            "window=, and check that treated units have controls in the same periods."
        )
    core = source.averaged(names, shares)
    what = _SHOWN[by]
    if findings.has_cells and by in ("att", "cohort", "calendar"):
        used = source.cells.relative[shares.any(axis=0)]
        what += f" (relative periods {used.min()} to {used.max()})"
    core = replace(core, info=replace(core.info, factors=factors), facts=(*core.facts, ("Effects shown", what)))
    return DidResult(core, _findings=findings.without_sample(), _by=by)


def labels_of(study: Staggered) -> Labels:
    """Give the data's own words for a study's cohorts and periods."""
    cohorts = [study.timing.labels[at] for at in study.starts if at != NEVER]
    return Labels(study.index[1], tuple(cohorts), tuple(study.time.labels))


def cohort_facts(study: Staggered) -> tuple[tuple[str, str], ...]:
    """Describe the cohorts, for the summary."""
    sizes = np.bincount(study.cohort)
    names = study.cohort_names(np.arange(sizes.size))
    *treated, never = (f"{name} ({size:,})" for name, size in zip(names, sizes, strict=True))
    return (("Cohorts (units)", f"{listing(treated)}; {never}"),)


def from_influence(
    study: Staggered, estimator: str, cells: Cells, influence: Influence, facts: Facts, collinear: Sequence[str] = ()
) -> FromInfluence:
    """Describe estimates that are still to be averaged."""
    assemble.warn_collinear(collinear)
    design, n_clusters = study.design, study.cluster.n_levels
    clusters = {"^".join(study.grouping): n_clusters}
    core = AveragesCore(
        info=assemble.describe(design, estimator, ()),
        nobs=design.nobs,
        names=(),
        coef=np.zeros(0),
        estimate=Estimate(np.zeros((0, 0)), np.inf, "Clustered", clusters, few_clusters_note(n_clusters)),
        dropped=design.sample.dropped,
        collinear=tuple(collinear),
        facts=(*cohort_facts(study), *facts),
        stats={"my": float(design.y.mean())},
        design=design,
    )
    low, high = design.y.min(), design.y.max()
    return FromInfluence(core, cells, influence, float(1e-12 * (high - low) + 1e-15 * abs(high)))


def controls_fact(not_yet: bool) -> tuple[str, str]:
    """Say whom the treated are compared with."""
    return "Control units", "not yet treated" if not_yet else "never treated"
