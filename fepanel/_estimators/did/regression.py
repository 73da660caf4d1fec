"""The methods that are one regression on dummies: two-way effects, and Sun and Abraham's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fepanel._absorb import singleton_rows
from fepanel._algebra.partial import partial_out
from fepanel._data import by_level, from_codes
from fepanel._design.columns import MAX_COLUMNS, materialise, plan
from fepanel._design.restrict import without_rows
from fepanel._design.values import Dummies
from fepanel._estimators.did.cells import Cells, cell_names, labels_of
from fepanel._estimators.did.method import ByRegression
from fepanel._estimators.did.sample import Staggered, Window, cohort_facts, uncompared_facts
from fepanel._fitting.identified import unidentified
from fepanel._fitting.linear import Linear, fit_ols
from fepanel._fitting.options import Settings
from fepanel._formula import column_expr
from fepanel._results import LinearResult, Result, core_of, with_core
from fepanel._rows import group_sums
from fepanel._rows.deferred import sources_of
from fepanel._support import Array, caveat, counted, listing
from fepanel.errors import EstimationError
from fepanel.vcov import Fit


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EventRegression(LinearResult):
    """A regression with dummies that its formula does not list."""

    _study: Staggered
    _by_cell: Array
    """What the dummies add in each of the study's cells."""

    @property
    def nobs(self) -> int:
        """The rows of the regression, which its fit statistics count."""
        return self._study.design.nobs

    def _linear_prediction(self, newdata: Any) -> pd.Series:
        core, study, table = self._core, self._study, self._study.table
        own = [j for j, name in enumerate(core.names) if name in study.design.x.names]
        net = replace(study.design, y=study.design.y - self._by_cell[table.groups.codes])
        lost = tuple(name for name in core.collinear if name in net.x.names)
        names = tuple(core.names[j] for j in own)
        untreated = Result(replace(core, design=net, names=names, coef=core.coef[own], collinear=lost)).predict(newdata)
        effects = np.full((study.starts.size + 1, study.time.n_levels + 1), np.nan)
        effects[table.cohort, table.period] = self._by_cell
        unit, time = map(study.design.recipe.new_sample(newdata).frame.factor, study.index)
        cohort = np.append(study.cohort, -1)[unit.positions_in(study.unit.labels)]
        return untreated + effects[cohort, time.positions_in(study.time.labels)]


def two_way(study: Staggered) -> tuple[ByRegression, ByRegression]:
    """Regress on a dummy for each relative period but -1, and again on the treated dummy alone."""
    rows = _without_singletons(study)
    relative, column = relative_columns(rows.table.relative)
    names = [f"{study.index[1]}::{e}" for e in relative]
    cells = Cells.pooled(relative, np.zeros(relative.size))
    dynamic = _estimates(study, rows, column, names, cells, study.window.holds(relative))
    treated = np.where(rows.table.relative >= 0, 0, -1)
    static = _estimates(study, rows, treated, ["ATT"], Cells.pooled([0], [0]), np.ones(1, bool))
    if study.window != Window():
        whole = core_of(static.model).noting("This ATT is from all the treated rows, whatever the window.")
        static = static._replace(model=with_core(static.model, whole))
    return dynamic, static


def sun_abraham(study: Staggered) -> ByRegression:
    """Regress on a dummy for each treated cohort in each relative period but -1."""
    rows = _without_singletons(study)
    table, labels, weights = rows.table, labels_of(rows), rows.design.weights
    # As in sunab, a cohort that is not seen from its treatment on is a control.
    is_seen = np.isin(table.cohort, table.cohort[table.relative >= 0])
    own = np.flatnonzero(is_seen & (table.relative != -1))
    own = own[np.argsort(table.relative[own], kind="stable")]
    column = np.full(table.relative.size, -1)
    column[own] = np.arange(own.size)
    size = table.groups.counts.astype(float) if weights is None else group_sums(table.groups, [weights])[0]
    cells = Cells(table.relative[own].astype(int), table.cohort[own], table.period[own], size[own], np.zeros(own.size))
    names = cell_names(labels, cells.relative, cells.cohort)
    shown = study.window.holds(cells.relative)
    # Singletons may have taken a whole cohort or period with them.
    cohorts, periods = np.searchsorted(study.starts, rows.starts), np.searchsorted(study.ticks, rows.ticks)
    cells = cells._replace(cohort=cohorts[cells.cohort], period=periods[cells.period])
    return _estimates(study, rows, column, names, cells, shown)


def relative_columns(relative: Array) -> tuple[Array, Array]:
    """List the relative periods that get a dummy, and give each cell its position among them, or -1."""
    own = np.isfinite(relative) & (relative != -1)
    levels = np.unique(relative[own])
    return levels.astype(int), np.where(own, np.searchsorted(levels, relative), -1)


def on_dummies(study: Staggered, column: Array, names: Sequence[str], settings: Settings) -> Linear:
    """Regress on dummies and then the controls. `column` gives each cell's dummy, or -1."""
    if len(names) > MAX_COLUMNS:
        raise EstimationError(
            f"This regression would have {len(names):,} dummies, past the limit of {MAX_COLUMNS:,}. Use coarser "
            'periods, such as quarters or years, or method="cs".'
        )
    design, term = study.design, (column_expr("the event study"),)
    factor = from_codes((column + 1).astype(np.int32)[study.table.groups.codes], pd.RangeIndex(-1, len(names)))
    variables = {term[0]: Dummies(("event",), factor, excluded=([-1],), explicit=True)}
    dummies = materialise([term], variables, plan([[term]], variables, True, design.y.size))
    design = replace(design, x=dummies._replace(names=list(names)).joined(design.x))
    columns = partial_out(design, [design.y, *sources_of(design.x.columns)], stream=True, coded=True)
    return fit_ols(design, columns, settings, study.label)


def cluster_influence(fit: Fit, study: Staggered, rows: Array) -> Array:
    """(k, clusters): the influence of a regression on some of a study's rows, with its small-sample factor."""
    own = fit.sample.factor(study.grouping)
    if own.n_levels < 2:
        raise EstimationError("The rows of a regression lie in one cluster. Cluster by a finer variable.")
    factor = fit.g_factor(own.n_levels) * fit.k_factor(fit.count_parameters([study.grouping]), fit.nobs - 1)
    sums = fit.influence_sums(*study.grouping).T * np.sqrt(factor)
    if own.n_levels == study.cluster.n_levels:
        return sums
    influence = np.zeros((fit.n_coef, study.cluster.n_levels))
    influence[:, by_level(own, study.cluster.codes[rows])] = sums
    return influence


def unidentified_note(lost: Sequence[str]) -> list[str]:
    """Warn of the dummies whose coefficients the data do not determine."""
    note = (
        f"Some effects are not identified, and are left out: {len(lost):,} in all ({listing(lost, 6)}). Each cohort "
        "needs the period before its start, and each period controls."
    )
    return [caveat(note)] if lost else []


def _without_singletons(study: Staggered) -> Staggered:
    """Leave out of the regression the rows that an effect fits perfectly, as `feols` does."""
    alone = singleton_rows([effect.groups for effect in study.design.effects if effect.intercept])
    rows = study if alone is None else study.on(without_rows(study.design, alone, "singleton"))
    if not (rows.table.relative >= 0).any():
        raise EstimationError("Every treated row is alone in a level of the effects. Use fewer effects.")
    return rows


def _estimates(
    study: Staggered, rows: Staggered, column: Array, names: list[str], cells: Cells, shown: Array
) -> ByRegression:
    core, squares = on_dummies(rows, column, names, study.settings)
    position = {name: j for j, name in enumerate(core.names)}
    at = np.array([position.get(name, -1) for name in names])
    lost = unidentified(core.kept_design("did"), names, core.collinear)
    if len(lost) == len(names):
        raise EstimationError(
            "No effect is identified beside the fixed effects and controls. Treated units need the period before "
            "their start, and controls in the same periods: check that nothing absorbs cohort by period."
        )
    kept = shown & np.array([name not in lost for name in names])
    core = core.noting(*unidentified_note([names[j] for j in np.flatnonzero(shown & ~kept)]))
    is_compared = np.append(kept, False)[column] & (rows.table.relative >= 0) & study.window.holds(rows.table.relative)
    facts = cohort_facts(study) + uncompared_facts(study, int(rows.table.groups.counts[is_compared].sum()))
    alone = study.design.nobs - core.nobs
    if alone:
        facts += (("Singletons", f"{counted(alone, 'row')}, which the regression and its small-sample factor omit"),)
    core = replace(core, nobs=study.design.nobs, dropped=study.design.sample.dropped, facts=facts)
    slopes = np.append(core.coef, 0.0)[at]
    model = EventRegression(core, squares, _study=rows, _by_cell=np.append(slopes, 0.0)[column])
    return ByRegression(model, Cells(*(part[kept] for part in cells._replace(estimate=slopes))), at[kept])
