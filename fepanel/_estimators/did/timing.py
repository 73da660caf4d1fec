"""When each unit is first treated, read from all the rows and counted in steps of the clock."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fepanel._data import Calendar, Factor, level_text
from fepanel._data.dates import iso_dates, read_dates
from fepanel._data.periods import premature_note
from fepanel._design import Designer
from fepanel._design.event_time import like_periods, steps_on
from fepanel._support import Array, caveat, counted, listing
from fepanel.errors import DataError, DataWarning, OptionError

NEVER = np.inf


class Timing(NamedTuple):
    """The treatment of each of the data's units."""

    column: str
    """The column that it was read from. A row that lacks it is dropped."""
    unit: Factor
    time: Factor
    """Both on all the rows."""
    ticks: Array
    """Each period's place on the clock."""
    start: Array
    """Each unit's first treated tick: `NEVER`, or NaN if it is unknown."""
    labels: dict[float, Any]
    """The data's own value for each tick at which a cohort starts."""
    switches: Array | None = None
    """Each row's 0 or 1, if the treatment may end."""
    undated: Array | None = None
    """The tick of a unit's last 0, if periods pass before its first 1, so that `start` may be too late; else NEVER."""

    def treated(self, rows: Array | None) -> Array:
        """Mark the treated among some complete rows."""
        at = slice(None) if rows is None else rows
        if self.switches is not None:
            return np.asarray(self.switches[at] == 1)
        return np.asarray(self.ticks[self.time.codes[at]] >= self.start[self.unit.codes[at]])


def read_timing(function: str, designer: Designer, cohort: Any, treat: Any, may_end: bool = False) -> Timing:
    """Read `cohort=` or `treat=`, before any row is dropped."""
    if (cohort is None) == (treat is None):
        raise OptionError(
            f"{function} needs just one of cohort=, the column of each unit's first treated period, and treat=, a "
            "column of 0 and 1."
        )
    argument, column = ("treat", treat) if cohort is None else ("cohort", cohort)
    if not isinstance(column, str):
        raise OptionError(f"{argument} must be a column's name, not a {type(column).__name__}. Put it in the data.")
    designer.frame.column(column)
    clock = designer.all_rows.frame_clock(function)
    unknown = np.full(clock.unit.n_levels, np.nan)
    labels = dict(zip(clock.ticks.tolist(), clock.time.labels, strict=True))
    timing = Timing(column, clock.unit, clock.time, clock.ticks, unknown, labels)
    if cohort is None:
        return _from_dummy(timing, designer, clock.names, may_end)
    return _from_cohorts(timing, designer, clock.names)


def _from_dummy(timing: Timing, designer: Designer, index: tuple[str, ...], may_end: bool) -> Timing:
    name, unit, time = timing.column, timing.unit, timing.time
    values = designer.frame.numbers(name, "treat=")
    on, off = values == 1, values == 0
    if (odd := ~(on | off | np.isnan(values))).any():
        raise DataError(
            f"treat= must be 0 or 1, and {name!r} holds {listing(map(level_text, np.unique(values[odd])), 4)}. "
            "For a column of first treated periods, use cohort=."
        )
    placed = (unit.codes >= 0) & (time.codes >= 0)
    on, off = on & placed, off & placed
    first = np.full(unit.n_levels + 1, time.n_levels, time.codes.dtype)
    np.minimum.at(first, unit.codes[on], time.codes[on])
    ended = off & (time.codes > first[unit.codes])
    if ended.any() and not may_end:
        row = int(ended.argmax())
        raise DataError(
            f"The treatment must stay on once it starts, but {name!r} returns to 0 in "
            f"{counted(np.unique(unit.codes[ended]).size, 'unit')}, such as {index[0]} "
            f"{level_text(unit.labels[unit.codes[row]])} in {level_text(time.labels[time.codes[row]])}. Drop the rows "
            "from then on, or give the first treated period as cohort=, for the effect of ever having been treated."
        )
    start = np.append(timing.ticks, NEVER)[first[:-1]]
    before = np.where(off & (time.codes < first[unit.codes]), time.codes, -1)
    last_off = np.full(unit.n_levels + 1, -1, time.codes.dtype)
    np.maximum.at(last_off, unit.codes, before)
    seen = timing.ticks[last_off[:-1]]
    undated = np.where(np.isfinite(start) & (last_off[:-1] >= 0) & (start - seen > 1), seen, NEVER)
    return timing._replace(start=start, switches=values if ended.any() else None, undated=undated)


def _from_cohorts(timing: Timing, designer: Designer, index: tuple[str, ...]) -> Timing:
    name, unit = timing.column, timing.unit
    cohort = like_periods(designer.frame.factor(name), timing.time, name)
    designer.notes += premature_note(timing.time, cohort, name)
    units, codes = unit.codes, cohort.codes
    if unit.has_missing or cohort.has_missing:
        known = (units >= 0) & (codes >= 0)
        units, codes = units[known], codes[known]
    own = np.full(unit.n_levels, -1, codes.dtype)
    own[units] = codes
    if (varies := own[units] != codes).any():
        which = units[varies.argmax()]
        values = listing(map(level_text, cohort.labels[np.unique(codes[units == which])]), 4)
        raise DataError(
            f"The cohort {name!r} varies within a unit: {index[0]} {level_text(unit.labels[which])} has {values}. Give "
            "all of a unit's rows its first treated period, or pass a column of 0 and 1 as treat=."
        )
    if cohort.has_missing:
        note = f"{name} is missing in {counted(int((cohort.codes < 0).sum()), 'row')}, which are dropped."
        advice = "If they are never treated, give them a value after the last period."
        designer.notes.append(caveat(note, DataWarning, advice))
    ticks = _on_clock(cohort.labels, timing, designer, index[1])
    labels = dict(zip(ticks.tolist(), cohort.labels, strict=True)) | timing.labels
    return timing._replace(start=np.append(ticks, np.nan)[own], labels=labels)


def _on_clock(cohorts: pd.Index, timing: Timing, designer: Designer, time: str) -> Array:
    """Give each cohort's tick. Any before the first period is at -1."""
    calendar = Calendar(timing.time.labels, timing.ticks)
    order = getattr(designer.frame.column(time).dtype, "categories", None)
    try:
        times, periods = _comparable(cohorts, calendar.labels, order, timing.column)
        found, after = _ranks(times, periods)
    except (TypeError, ValueError):
        raise DataError(
            f"The cohorts in {timing.column!r} ({listing(map(level_text, cohorts), 4)}) cannot be compared with the "
            f"periods in {time!r} ({listing(map(level_text, calendar.labels), 2)}). Give both columns one type, and "
            "the never treated a value after the last period."
        ) from None
    ticks = np.where(found >= 0, calendar.ticks[found], np.where(after == len(calendar.labels), NEVER, -1.0))
    inside = (found < 0) & (after > 0) & (after < len(calendar.labels))
    if designer.all_rows.time_step == "consecutive":
        ticks[inside] = np.nan
    elif inside.any() or cohorts.dtype.kind == "f":
        steps = steps_on(Calendar(periods, calendar.ticks), times)
        near = np.isin(steps, calendar.ticks) & (cohorts.dtype.kind == "f")
        ticks = np.where(inside | near, steps, ticks)
    if np.isnan(ticks).any():
        raise DataError(
            f"{timing.column!r} has cohorts that fall between two steps of {time!r}: "
            f"{listing(map(level_text, cohorts[np.isnan(ticks)]), 4)}. Give each unit the first {time} in which it "
            "is treated."
        )
    is_zero = np.array([isinstance(label, Real) and label == 0 for label in cohorts], bool)
    return np.where(is_zero & (ticks < 0), NEVER, ticks)


def _comparable(cohorts: pd.Index, periods: pd.Index, order: pd.Index | None, name: str) -> tuple[pd.Index, pd.Index]:
    """Give the cohorts and the periods in one type, with text read as dates wherever the periods are dates."""
    if order is not None and periods.dtype.kind not in "iufM" and cohorts.isin(order).all():
        return pd.Index(order.get_indexer(cohorts)), pd.Index(order.get_indexer(periods))
    if periods.inferred_type == "string" and (dates := iso_dates(periods)) is not None:
        periods = dates
    periods, cohorts = (pd.DatetimeIndex(x) if x.inferred_type == "date" else x for x in (periods, cohorts))
    if isinstance(periods, pd.DatetimeIndex) and cohorts.inferred_type == "string":
        cohorts = read_dates(cohorts, name, periods)
    return cohorts, periods


def _ranks(cohorts: pd.Index, periods: pd.Index) -> tuple[Array, Array]:
    """Give each cohort's position among the periods, or -1, and the number of periods before it."""
    found = periods.get_indexer(cohorts)
    if (found >= 0).all():
        return found, found
    if not periods.is_monotonic_increasing:
        raise TypeError
    return found, np.array([(periods < label).sum() for label in cohorts])
