"""Judge the length of a period by each unit's own spacing. The rules are fepanel's own.

The dates of all units together may mislead: firms that report once a year, in four different months, look quarterly,
and one stray date among month-ends looks like a period of its own.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fepanel._data.clock import Clock
from fepanel._data.factor import Factor, level_text
from fepanel._data.periods import MONTHS, InPeriods, Periods, local_dates, ordinals, periods_for, rows_by_level
from fepanel._support import Array, caveat, counted
from fepanel.errors import DataWarning

_DAYS = {"year": 365, "quarter": 91, "month": 30, "week": 7, "day": 1}
# Enough rows to see how far apart a unit's rows usually lie.
_SAMPLED_ROWS = 50_000


class Moves(NamedTuple):
    """The levels of time of each row that has a later one in its unit, and of that next row."""

    start: Array
    end: Array

    def steps(self, places: Array) -> Array:
        """Give each move's length, from a place for each level."""
        return places[self.end] - places[self.start]


def unit_moves(unit: Factor, time: Factor, stride: int = 1) -> Moves | None:
    """Follow every `stride`-th unit through time. None if most units have every time, which leaves no doubt."""
    if time.n_levels < 3 or 2 * rows_by_level(time).min() > unit.n_levels:
        return None
    used = (unit.codes >= 0) & (time.codes >= 0)
    if stride > 1:
        used &= unit.codes % stride == 0
    units, levels = np.divmod(
        np.sort(unit.codes[used].astype(np.int64) * time.n_levels + time.codes[used]), time.n_levels
    )
    follows = (units[1:] == units[:-1]) & (levels[1:] != levels[:-1])
    return Moves(levels[:-1][follows], levels[1:][follows]) if follows.any() else None


def sampled_moves(unit: Factor, time: Factor) -> Moves | None:
    """Follow enough units to judge by."""
    return unit_moves(unit, time, min(1 + time.codes.size // _SAMPLED_ROWS, 1 + unit.n_levels // 100))


def own_periods(moves: Moves, time: Factor, ticks: Array, name: str) -> Periods | None:
    """Give the calendar period that makes more of a unit's rows adjacent than `ticks` do, and seldom holds two."""
    dates = local_dates(time.labels)
    if dates is None or not dates.is_monotonic_increasing or isinstance(time.labels, pd.PeriodIndex):
        return None  # Periods state their own length.
    typical = np.median(moves.steps(dates.to_numpy()) / np.timedelta64(1, "D"))
    length = next((length for length, days in _DAYS.items() if typical >= 0.75 * days), None)
    if length is None:
        return None
    rule = periods_for(time, name, length)
    places = rule.places(dates)
    if length == "day":  # Markets skip days.
        places = np.unique(places, return_inverse=True)[1]
    steps = moves.steps(places) // max(int(np.gcd.reduce(np.diff(places))), 1)
    adjacent = np.count_nonzero(steps == 1)
    # Ticks that pass over a period which nobody has get no credit for it.
    is_better = adjacent > np.count_nonzero((moves.steps(ticks) == 1) & (steps <= 1)) and 4 * adjacent >= steps.size
    return rule if is_better and 20 * np.count_nonzero(steps == 0) <= steps.size else None


def own_periods_note(rule: Periods, name: str, groups_too: bool) -> str:
    """Say that the step was not read from the dates as they stand."""
    note = (
        f"Units' rows go by the {rule.length}, on dates that differ, so the clock counts {name} in "
        f"{rule.length}s (fepanel's own rule)."
    )
    if not groups_too:
        note += " Effects, clusters and other groups still go by the date itself."
    purpose = "confirm that" if groups_too else "group by period too"
    advice = f'Pass time_step="{rule.length}" to {purpose}, or a shorter step if lags should count that.'
    if rule.length == "day":
        advice = "Remove the time of day from the dates, with .dt.normalize()."
    return caveat(note, DataWarning, advice)


def spacing_notes(moves: Moves, time: Factor, ticks: Array, name: str, may_stray: bool) -> tuple[str, ...]:
    """Warn of a clock that runs faster than the units do: throughout or, if dates `may_stray`, at one of them."""
    steps = moves.steps(ticks)
    advice = 'Pass the time_step that a period has, such as "year" for dates, or use a column that counts periods.'
    if steps.size >= 10 and 10 * np.count_nonzero(steps == 1) < steps.size:
        note = (
            f"A unit's rows are typically {np.median(steps):,.0f} periods of {name} apart, and seldom adjacent, so "
            "short lags and autocorrelation weights find almost no pairs."
        )
        return (caveat(note, DataWarning, advice),)
    if not may_stray:
        return ()
    edges = np.bincount(moves.start + 1, minlength=ticks.size) - np.bincount(moves.end, minlength=ticks.size)
    return stray_note(np.cumsum(edges), time, name)


def stray_note(skipping: Array, time: Factor, name: str) -> tuple[str, ...]:
    """Warn of dates that nine in ten of the units skip, given the number that skip each."""
    strays = np.flatnonzero(skipping >= 9 * rows_by_level(time))
    if not strays.size:
        return ()
    note = (
        f"Nine units in ten skip {counted(strays.size, 'value')} of {name}, such as {time.text(strays[0])}. "
        "Each still counts as a period, and lengthens the lags that cross it."
    )
    return (caveat(note, DataWarning, 'Correct or drop those rows, or pass a time_step such as "month".'),)


def uneven_note(clock: Clock) -> list[str]:
    """Warn of adjacent years or quarters that are not 12 or 3 months apart, as after a change of year-end."""
    time = clock.time
    if not isinstance(time, InPeriods) or (wanted := MONTHS.get(time.rule.length, 1)) == 1:
        return []
    dates, order = time.dates, clock.order
    local = local_dates(dates.labels)
    assert local is not None
    months = time.rule._replace(length="month").places(local)[dates.codes[order]]
    periods = ordinals(time.labels)[time.codes[order]]
    adjacent = (np.diff(clock.unit.codes[order]) == 0) & (np.diff(periods) == 1)
    uneven = np.flatnonzero(adjacent & (np.abs(np.diff(months) - wanted) > 1))
    if not uneven.size:
        return []
    rows = order[uneven[0] : uneven[0] + 2]
    first, second = (level_text(dates.labels[code]) for code in dates.codes[rows])
    whose = f" for {clock.names[0]} {clock.unit.text(clock.unit.codes[rows[0]])}" if len(clock.names) > 1 else ""
    note = (
        f"In {counted(uneven.size, 'pair')} of adjacent {time.rule.length}s, the dates are not {wanted} months apart, "
        f"give or take one: such as {first} and {second}{whose}. They still count as adjacent."
    )
    return [caveat(note, DataWarning, "If a period of another length should have no lag, drop its row.")]
