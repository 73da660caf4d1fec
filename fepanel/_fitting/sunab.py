"""Find a fitted model's sunab term, and weigh its cells."""

from typing import cast

import numpy as np

from fepanel._algebra.least_squares import find_basis, floors_of
from fepanel._algebra.partial import partial_out
from fepanel._design import Design
from fepanel._design.cohorts import SUNAB_CALLS, Cohorts
from fepanel._formula import Expr, Formula, fail
from fepanel._results import Result, core_of, with_core
from fepanel._results.sunab import CohortCell, SunabResult, aggregated
from fepanel._rows.deferred import sources_of
from fepanel._rows.indicators import Indicator
from fepanel._support import caveat, listing
from fepanel.errors import EstimationError


def sunab_term(formula: Formula) -> Expr | None:
    """Give the formula's sunab call, which must be its only one and an exogenous term of its own."""
    exprs = [x for x in formula.variables if "sunab" in x.code]
    calls = [node for x in exprs for node in x.walk() if node.kind == "call" and node.value in SUNAB_CALLS]
    if calls and (len(calls) > 1 or (calls[0],) not in formula.terms):
        fail(calls[-1], "A model takes one sunab(), as a regressor of its own: not in an interaction or another call.")
    return calls[0] if calls else None


def with_aggregation(model: Result, call: Expr) -> SunabResult:
    """Average the cells of a model that was fitted with this sunab term."""
    core = core_of(model)
    design = core.kept_design("sunab")
    plan: Cohorts = design.recipe.scope.learned[call]
    cells = _cells(design, call)
    estimated = set(core.names)
    lost = [cell.name for cell in cells if cell.name not in estimated]
    if len(lost) == len(cells):
        raise EstimationError(
            "No cohort's effect is identified beside the other regressors and effects. Treated units need controls "
            "in the same periods: check that the effects do not absorb cohort by period."
        )
    notes = plan.notes
    if not lost and (tangled := _spanned_cells(design, cells) if core.collinear else []):
        note = (
            f"Some cohort-by-period effects are not identified beside the other regressors ({listing(tangled, 3)}), "
            f"so the estimates depend on which of those were removed ({listing(core.collinear, 3)}). Each period needs "
            "a control cohort: see ref.c."
        )
        notes += (caveat(note),)
    if lost:
        note = (
            f"Some cohort-by-period effects are not identified ({listing(lost, 3)}), so the averages leave them out "
            "and may depend on which were removed. Each cohort needs its reference period, and each period a control "
            "cohort: see ref.p and ref.c."
        )
        notes += (caveat(note),)
    model = with_core(model, core.noting(*notes))
    kept = tuple(cell for cell in cells if cell.name in estimated)
    return aggregated(model, kept, plan.period, tuple(plan.references), plan.aggregation)


def _spanned_cells(design: Design, cells: list[CohortCell]) -> list[str]:
    """Name the cells that would have been removed as collinear, had the other regressors come first."""
    own = {cell.name for cell in cells}
    order = sorted(range(len(design.x.names)), key=lambda j: design.x.names[j] in own)
    sources = sources_of(design.x.columns)
    block, products, floors, _ = partial_out(design, [sources[j] for j in order], coded=True)
    floors = floors_of(block, design.weights) if floors is None else floors
    kept = {design.x.names[order[j]] for j in find_basis(block, design.weights, floors, products).kept}
    return [cell.name for cell in cells if cell.name not in kept]


def _cells(design: Design, call: Expr) -> list[CohortCell]:
    (coding,) = design.recipe.layout[design.formula.terms.index((call,))]
    assert coding is not None
    columns = cast("dict[str, Indicator]", design.x.by_name())
    groups = columns[coding.names[0]].term.groups if coding.names else None
    sizes = np.zeros(0) if groups is None else np.bincount(groups.codes, design.weights, groups.n_levels)
    return [
        CohortCell(name, period, cohort, float(sizes[columns[name].level]))
        for name, (period, cohort) in zip(coding.names, coding.labels[coding.levels], strict=True)
    ]
