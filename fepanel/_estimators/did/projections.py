"""Local projections with clean controls, after Dube, Girardi, Jordà and Taylor."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fepanel._absorb import Effect
from fepanel._algebra.least_squares import least_squares
from fepanel._algebra.partial import partial_out
from fepanel._design.restrict import without_rows
from fepanel._estimators.did.cells import Cells, Influence, InfluenceSums
from fepanel._estimators.did.method import ByInfluence
from fepanel._estimators.did.regression import cluster_influence
from fepanel._estimators.did.sample import Staggered
from fepanel._fitting import assemble
from fepanel._rows.deferred import sources_of
from fepanel._support import Array, listing
from fepanel.errors import EstimationError

_SWITCH = "(newly treated)"


class Projection(NamedTuple):
    """One regression's effect."""

    estimate: float
    influence: Array
    cohorts: Array
    collinear: tuple[str, ...]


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
        compared = switch & (np.bincount(period[~switch], minlength=study.ticks.size) > 0)[period]
        if not compared.any():
            return None
        return self._regress(rows, change[kept], switch, np.unique(table.cohort[cell[compared]]))

    def _outcome(self, unit: Array, period: Array, step: int) -> Array:
        return np.asarray(self._y[self._rows[self._study.clock.period_at(self._study.ticks + step)[period], unit]])

    def _regress(self, rows: Array, change: Array, switch: Array, cohorts: Array) -> Projection | None:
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
        return Projection(float(solution.coef[0]), influence, cohorts, solution.collinear)


def local_projections(study: Staggered) -> tuple[ByInfluence, ByInfluence]:
    """Run one regression for each horizon, and one for the mean effect up to the last."""
    projector, relative = Projector(study), study.table.relative
    horizons = np.unique(relative[study.window.holds(relative) & (relative != -1)]).astype(int).tolist()
    sums = InfluenceSums(len(horizons), study.cluster.n_levels, with_sizes=False)
    estimates, collinear = {}, dict[str, None]()
    for horizon in horizons:
        if (found := projector.project(horizon)) is not None:
            estimates[horizon] = found.estimate
            sums.add(found.influence)
            collinear |= dict.fromkeys(found.collinear)
    if not estimates:
        raise EstimationError(
            "No horizon inside the window has newly treated units and clean controls in one period. Widen window=."
        )
    cells, last = Cells.pooled(list(estimates), list(estimates.values())), max(estimates)
    by_period = ByInfluence(study, cells, sums.finish(), collinear=list(collinear))
    att = replace(by_period, cells=Cells.pooled([], []))
    if last >= 0 and (found := projector.project(last, pooled=True)) is not None:
        note = (
            f"The ATT is the mean effect from 0 to {last} periods after treatment. Only the cohorts that are seen "
            f"for that long enter it: {listing(study.cohort_names(found.cohorts))}."
        )
        cells, influence = Cells.pooled([0], [found.estimate]), Influence(found.influence[None])
        att = replace(by_period, study=study.noting(note), cells=cells, influence=influence)
    return by_period, att
