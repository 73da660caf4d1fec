"""Find a fitted model's sunab term, and weigh its cells."""

from dataclasses import replace
from typing import cast

import numpy as np

from fepanel._data import level_text
from fepanel._design import Design
from fepanel._design.cohorts import SUNAB_CALLS, Cohorts, place_of
from fepanel._design.columns import Matrix
from fepanel._design.event_time import length_notes
from fepanel._fitting.identified import unidentified
from fepanel._formula import Expr, Formula, fail
from fepanel._results import Result, core_of, with_core
from fepanel._results.sunab import CohortCell, Study, SunabResult, aggregated
from fepanel._rows.deferred import ColumnList
from fepanel._rows.indicators import Indicator
from fepanel._support import caveat, counted, listing
from fepanel.errors import DataWarning, EstimationError


def sunab_term(formula: Formula) -> Expr | None:
    """Give the formula's sunab call, which must be its only one and an exogenous term of its own."""
    exprs = [x for x in formula.variables if "sunab" in x.code]
    calls = [node for x in exprs for node in x.walk() if node.kind == "call" and node.value in SUNAB_CALLS]
    if calls and (len(calls) > 1 or (calls[0],) not in formula.terms):
        fail(calls[-1], "A model takes one sunab(), as a regressor of its own: not in an interaction or another call.")
    return calls[0] if calls else None


def with_a_control(design: Design) -> Design:
    """Make the last cohort the control until it starts, if none is never treated and so no cell is identified."""
    call = sunab_term(design.formula)
    plan: Cohorts | None = None if call is None else design.recipe.scope.learned[call]
    if call is None or plan is None or len(plan.controls) or plan.calendar is None:
        return design
    cells = _cells(design, call)
    cohorts = plan.treated[plan.treated.isin([cell.cohort for cell in cells])]
    if len(cohorts) < 2 or len(unidentified(design, {cell.name for cell in cells})) < len(cells):
        return design
    leads = {cell.name for cell in cells if cell.cohort == cohorts[-1] and place_of(cell.period) < 0}
    columns = {name: column for name, column in design.x.by_name().items() if name not in leads}
    note = f"No cohort is never treated, so cohort {level_text(cohorts[-1])} is the control until it starts."
    x = Matrix(list(columns), ColumnList(list(columns.values())))
    return replace(design, x=x, notes=(*design.notes, caveat(note, DataWarning)))


def with_aggregation(model: Result, call: Expr) -> SunabResult:
    """Average the cells of a model that was fitted with this sunab term."""
    core = core_of(model)
    design = core.kept_design("sunab")
    plan: Cohorts = design.recipe.scope.learned[call]
    cells = _cells(design, call)
    lost = unidentified(design, {cell.name for cell in cells}, core.collinear)
    if len(lost) == len(cells):
        raise EstimationError(
            "No cohort's effect is identified beside the other regressors and effects. Treated units need their "
            "reference period, and controls in the same periods: check that nothing absorbs cohort by period."
        )
    notes = plan.notes
    if lost:
        names = [cell.name for cell in cells if cell.name in lost]
        note = (
            f"Some effects are not identified, and are left out: {counted(len(lost), 'cell')} ({listing(names, 6)}). "
            "Each cohort needs its reference period, and each period a control cohort: see ref.p and ref.c."
        )
        notes += (caveat(note),)
    core = replace(core, info=replace(core.info, period_length=plan.period_length))
    model = with_core(model, core.noting(*notes, *length_notes(plan.period_length, plan.period)))
    kept = tuple(cell for cell in cells if cell.name not in lost)
    hidden = frozenset(lost.intersection(core.names))
    return aggregated(model, Study(kept, hidden, plan.period, tuple(plan.references)), plan.aggregation)


def _cells(design: Design, call: Expr) -> list[CohortCell]:
    (coding,) = design.recipe.layout[design.formula.terms.index((call,))]
    assert coding is not None
    columns = cast("dict[str, Indicator]", design.x.by_name())
    labels = {
        name: pair for name, pair in zip(coding.names, coding.labels[coding.levels], strict=True) if name in columns
    }
    if not labels:
        return []
    groups = columns[next(iter(labels))].term.groups
    sizes = np.bincount(groups.codes, design.weights, groups.n_levels)
    return [CohortCell(name, e, g, float(sizes[columns[name].level])) for name, (e, g) in labels.items()]
