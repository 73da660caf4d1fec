"""A panel's time column as the clock counts it: from the `time_step`, or else from the units' own spacing."""

from typing import NamedTuple

import numpy as np

from fepanel._data.calendar import Calendar, TimeStep, time_ticks
from fepanel._data.factor import Factor
from fepanel._data.frame import Frame
from fepanel._data.index import PanelIndex
from fepanel._data.periods import Periods, local_dates, names_periods, periods_for, rows_by_level
from fepanel._data.spacing import own_periods, own_periods_note, sampled_moves, spacing_notes, stray_note, unit_moves
from fepanel._support import Array, caveat, withheld


class Timeline(NamedTuple):
    """The periods of all a frame's rows."""

    time: Factor
    ticks: Array
    """The place of each level of `time`."""
    inferred: Periods | None = None
    """The rule that `time` was coded by, if the units' spacing chose it. The frame's own groups are then finer."""
    notes: tuple[str, ...] = ()
    is_judged: bool = False
    """Whether the notes cover the distances between a unit's dates, which takes a clock."""


def counted_in(frame: Frame, time: str | None, step: TimeStep) -> Frame:
    """Give the frame in which the column `time` means its period if the step names one, and else its own values."""
    if frame.redrawn is not None:  # Its source has chosen.
        return frame
    frame = frame.by_periods({}) if frame.periods else frame
    if time and names_periods(step):
        return frame.by_periods({time: periods_for(frame.factor(time), time, str(step))})
    return frame


def inferred_periods(frame: Frame, index: PanelIndex) -> Periods | None:
    """Give the periods that the units' spacing shows in a column of dates, if no unit has two rows in one."""
    unit, name = index
    if unit is None or not index.has_time or frame.redrawn is not None:
        return None
    time = frame.factor(name)
    dates = None if time.has_integer_labels else local_dates(time.labels)
    if dates is None or not dates.is_monotonic_increasing or not dates.is_unique:
        return None
    if (moves := unit_moves(frame.factor(unit), time)) is None:
        return None
    with withheld():
        rule = own_periods(moves, time, time_ticks(frame, name, None), name)
    return rule if rule and moves.steps(rule.places(dates)).all() else None


def date_groups_note(frame: Frame, index: PanelIndex | None, step: TimeStep) -> list[str]:
    """Warn that groups of the time column are dates, where units date one period differently."""
    if index is None or index.unit is None or not index.has_time or step is not None or index.time in frame.periods:
        return []
    time = frame.factor(index.time)
    if frame.redrawn is not None or time.has_integer_labels or local_dates(time.labels) is None:
        return []
    if (moves := sampled_moves(frame.factor(index.unit), time)) is None:
        return []
    rule = own_periods(moves, time, np.arange(time.n_levels), index.time)
    return [] if rule is None else [own_periods_note(rule, index.time, groups_too=False)]


def timeline(frame: Frame, unit: str | None, time: str, step: TimeStep) -> Timeline:
    """Place the times of the data that a model is fitted on."""
    if step is not None or time in frame.periods:
        return replayed(frame, time, step, None, None)
    with withheld() as doubts:  # Those of the dates as they stand do not apply to their periods.
        found = _judged(frame if frame.redrawn is None else frame.redrawn.source, unit, time)
    if frame.redrawn is not None:
        return replayed(frame, time, None, None, found.inferred)
    if found.inferred is not None:
        note = own_periods_note(found.inferred, time, groups_too=False)
        return replayed(frame, time, None, None, found.inferred)._replace(notes=(note,))
    for doubt in doubts:
        caveat(doubt, doubt.category, doubt.advice)
    return found


def replayed(frame: Frame, time: str, step: TimeStep, fitted: Calendar | None, inferred: Periods | None) -> Timeline:
    """Place times by what has been decided already."""
    if inferred is not None:
        frame = frame.by_periods({**frame.periods, time: inferred})
    return Timeline(frame.factor(time), time_ticks(frame, time, step, fitted), inferred)


def _judged(frame: Frame, unit: str | None, name: str) -> Timeline:
    time = frame.factor(name)
    found = Timeline(time, time_ticks(frame, name, None))
    are_dates = not time.has_integer_labels and local_dates(time.labels) is not None
    if unit is None:
        if not are_dates or time.n_levels < 3:
            return found
        counts = rows_by_level(time)  # The rows at the dates on either side stand in for the units.
        skipping = np.pad(np.minimum(counts[:-2], counts[2:]), 1) - counts
        return found._replace(notes=stray_note(skipping, time, name))
    moves = (unit_moves if are_dates else sampled_moves)(frame.factor(unit), time)
    if moves is None:
        return found
    if are_dates and (rule := own_periods(moves, time, found.ticks, name)):
        return found._replace(inferred=rule)
    return found._replace(notes=spacing_notes(moves, time, found.ticks, name, may_stray=are_dates))
