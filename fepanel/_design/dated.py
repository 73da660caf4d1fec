"""Settle which of a call's columns of dates mean their periods, before any of them is coded as groups."""

from fepanel._data import PanelIndex, required_index
from fepanel._data.periods import InPeriods, local_dates, moved_note, names_periods, periods_for, premature_note
from fepanel._data.spacing import own_periods_note
from fepanel._data.timeline import inferred_periods
from fepanel._design.cohorts import SUNAB_CALLS
from fepanel._design.sample import Sample
from fepanel._formula import Expr, Formula


def prepare(rows: Sample, formula: Formula) -> list[str]:
    """Read what a formula says of units and periods. A `sunab` term makes a model that goes by period."""
    if rows.index is None and formula.effects and (first := formula.effects[0].factors[0]).kind == "name":
        rows.likely_unit = first.value
    found = []
    for call in (expr for term in formula.terms for expr in term if expr.kind == "call" and expr.value in SUNAB_CALLS):
        cohort, time = _sunab_columns(call)
        if time in rows.frame and time is not None:
            count_in_periods(rows, time)
            found += infer_periods(rows, PanelIndex(rows.likely_unit, time))
            rows.frame.count_like(cohort or time, time)
            if cohort and cohort in rows.frame.periods and rows.frame.redrawn is None:
                found += premature_note(rows.frame.factor(time), rows.frame.factor(cohort), cohort)
    check_has_time(rows)
    return found


def count_in_periods(rows: Sample, name: str) -> None:
    """Let a column of times that the index does not name mean its period, if `time_step` names one."""
    frame, step = rows.frame, rows.time_step
    if not names_periods(step) or name in frame.periods or frame.redrawn is not None:
        return
    if not frame.periods or local_dates(frame.factor(name).labels) is not None:
        frame.periods = {**frame.periods, name: periods_for(frame.factor(name), name, str(step))}


def infer_periods(rows: Sample, index: PanelIndex) -> list[str]:
    """With no `time_step`, let the time column mean the period that the units' spacing shows, and say so."""
    frame = rows.frame
    if rows.time_step is not None or index.time in frame.periods or not (rule := inferred_periods(frame, index)):
        return []
    frame.periods = {**frame.periods, index.time: rule}
    return [own_periods_note(rule, index.time, groups_too=True)]


def check_has_time(rows: Sample) -> None:
    """Raise for a step that names a period, when no column is known to be the time."""
    if names_periods(rows.time_step) and not rows.frame.periods:
        required_index(rows.index, f'time_step="{rows.time_step}"')


def notes(rows: Sample) -> list[str]:
    """Say how the dates were read."""
    times = {name: rows.frame.factor(name) for name in rows.frame.periods}
    moved = [note for name, time in times.items() if isinstance(time, InPeriods) for note in moved_note(time, name)]
    return moved + rows.design_notes()


def _sunab_columns(call: Expr) -> list[str | None]:
    """Name the cohort and the period, where each is a plain column."""
    named = {arg.value: arg.args[0] for arg in call.args if arg.kind == "keyword"}
    unnamed = iter(arg for arg in call.args if arg.kind != "keyword")
    given = [named.get(role) or next(unnamed, None) for role in ("cohort", "period")]
    return [expr.value if expr and expr.kind == "name" else None for expr in given]
