"""Local projections with clean controls, after Dube, Girardi, Jordà and Taylor."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fepanel._absorb import Effect
from fepanel._algebra.least_squares import least_squares
from fepanel._algebra.partial import partial_out
from fepanel._design.restrict import without_rows
from fepanel._estimators.did.cells import Cells, Influence, InfluenceSums, names_in_table
from fepanel._estimators.did.lone import is_lone
from fepanel._estimators.did.method import ByInfluence
from fepanel._estimators.did.regression import cluster_influence
from fepanel._estimators.did.sample import Staggered, uncompared_facts
from fepanel._fitting import assemble
from fepanel._rows.deferred import sources_of
from fepanel._support import Array, caveat, listing
from fepanel.errors import EstimationError

_SWITCH = "(newly treated)"
_NO_COMPARISON = "no unit of the cohort, or no clean control, is seen in the period, at the start and just before it"


class Projection(NamedTuple):
    """One regression's effect."""

    estimate: float
    influence: Array
    cohorts: Array
    n_treated: int
    collinear: tuple[str, ...]
    is_lone: bool
    """Whether the treated or their controls are in effect one cluster, though their whole cohort is not."""


class Projector:
    """The rows that may enter a regression, at their start or before it, with the outcome of the period before."""

    def __init__(self, study: Staggered) -> None:
        self._study, self._not_yet, self._rows = study, study.choices["control"] == "not_yet", study.clock.row_table()
        self._y = np.append(study.design.y, np.nan)
        self._design = replace(study.design, effects=(Effect(study.time),))

    def project(self, horizon: int, pooled: bool = False) -> Projection | None:
        """Regress the change up to a horizon, or the mean change from 0 to it. None if nothing is compared."""
        study, table = self._study, self._study.table
        is_clean = table.relative < -max(horizon, 0) if self._not_yet else np.isinf(table.relative)
        reached = (study.clock.period_at(study.ticks + horizon) >= 0) & (study.clock.period_at(study.ticks - 1) >= 0)
        rows = np.flatnonzero(((is_clean | (table.relative == 0)) & reached[table.period])[table.groups.codes])
        steps = range(horizon + 1) if pooled else [horizon]
        unit, period = study.unit.codes[rows], study.time.codes[rows]
        change = sum(self._outcome(unit, period, step) for step in steps) / len(steps) - self._outcome(unit, period, -1)
        kept = ~np.isnan(change)
        kept &= (np.bincount(period[kept], minlength=study.ticks.size) > 1)[period]  # As feols drops singletons.
        rows, period = rows[kept], period[kept]
        cell = table.groups.codes[rows]
        switch = table.relative[cell] == 0
        n_controls = np.bincount(period[~switch], minlength=study.ticks.size)
        compared = switch & (n_controls > 0)[period]
        if not compared.any():
            return None
        if (fitted := self._regress(rows, change[kept], switch)) is None:
            return None
        estimate, influence, collinear = fitted
        n_treated = np.bincount(cell[compared])
        cells = np.flatnonzero(n_treated)
        cohorts, fewest = table.cohort[cells], min(n_treated[cells].min(), n_controls[table.period[cells]].min())
        # Three equal clusters on each side of every comparison are enough, which saves passes over the rows.
        is_even = study.cluster is study.unit and study.design.weights is None
        lone = not (is_even and fewest >= 3) and self._has_lone_side(rows, switch, cohorts)
        return Projection(estimate, influence, cohorts, int(n_treated.sum()), collinear, lone)

    def _has_lone_side(self, rows: Array, switch: Array, cohorts: Array) -> bool:
        """Judge by each row's weight in the estimate, were there no covariates."""
        study, alone = self._study, self._study.in_one_cluster
        period, cluster = study.time.codes[rows], study.cluster.codes[rows]
        w = np.ones(rows.size) if study.design.weights is None else study.design.weights[rows]
        pull = w * (switch - np.bincount(period, w * switch)[period] / np.bincount(period, w)[period])
        treated, controls = (is_lone(np.bincount(cluster, np.maximum(side, 0))) for side in (pull, -pull))
        return (treated and not alone[cohorts].all()) or (controls and not alone[-1])

    def _outcome(self, unit: Array, period: Array, step: int) -> Array:
        return np.asarray(self._y[self._rows[self._study.clock.period_at(self._study.ticks + step)[period], unit]])

    def _regress(self, rows: Array, change: Array, switch: Array) -> tuple[float, Array, tuple[str, ...]] | None:
        removed = np.ones(self._design.y.size, bool)
        removed[rows] = False
        design = without_rows(self._design, removed, "not compared")
        columns = partial_out(design, [change, switch.astype(float), *sources_of(design.x.columns)], coded=True)
        assert columns.floors is not None
        names = [_SWITCH, *design.x.names]
        solution = least_squares(columns.block, names, design.weights, columns.floors[1:], columns.products)
        fit = assemble.fit_of(design, solution, self._study.settings.rules, assemble.OLS)
        if _SWITCH in solution.collinear or fit.nobs <= fit.count_parameters(rule="full"):
            return None
        influence = cluster_influence(fit, self._study, rows)[0]
        return float(solution.coef[0]), influence, solution.collinear


def local_projections(study: Staggered) -> tuple[ByInfluence, ByInfluence]:
    """Run one regression for each horizon, and one for the mean effect up to the last."""
    projector, table = Projector(study), study.table
    uncompared = study.window.holds(table.relative) & (table.relative != -1)
    horizons = np.unique(table.relative[uncompared]).astype(int).tolist()
    sums = InfluenceSums(len(horizons), study.cluster.n_levels, with_sizes=False)
    estimates, collinear, lone, n_compared = {}, dict[str, None](), [], 0
    for horizon in horizons:
        if (found := projector.project(horizon)) is not None:
            estimates[horizon] = found.estimate
            sums.add(found.influence)
            collinear |= dict.fromkeys(found.collinear)
            uncompared &= ~((table.relative == horizon) & np.isin(table.cohort, found.cohorts))
            n_compared += found.n_treated if horizon >= 0 else 0
            if found.is_lone:
                lone.append(f"{study.index[1]}::{horizon}")
    if not estimates:
        raise EstimationError(
            "No horizon inside the window has newly treated units and clean controls that are seen in it, at the "
            'start and just before. Check window=, or use method="imputation".'
        )
    unknown = {_NO_COMPARISON: names_in_table(study, uncompared)} if uncompared.any() else {}
    cells, facts = Cells.pooled(list(estimates), list(estimates.values())), list(uncompared_facts(study, n_compared))
    by_period = ByInfluence(study, cells, sums.finish(), unknown, facts, list(collinear), lone)
    return by_period, _mean_effect(projector, by_period)


def _mean_effect(projector: Projector, by_period: ByInfluence) -> ByInfluence:
    """Pool the horizons from 0 to the last that some units are seen up to without a gap."""
    study, horizons = by_period.study, by_period.cells.relative
    for last in horizons[horizons >= 0][::-1].tolist():
        if (found := projector.project(last, pooled=True)) is not None:
            note = (
                f"The ATT is the mean effect from 0 to {last} periods after treatment. Only the cohorts that are seen "
                f"for that long enter it: {listing(study.cohort_names(found.cohorts))}."
            )
            if last < horizons.max():
                note = caveat(f"{note} Later horizons have no comparison that is seen in every period up to them.")
            cells, influence = Cells.pooled([0], [found.estimate]), Influence(found.influence[None])
            lone = ["ATT"] if found.is_lone else []
            return ByInfluence(study.noting(note), cells, influence, collinear=by_period.collinear, lone=lone)
    return replace(by_period, cells=Cells.pooled([], []))
