"""The estimation sample: which rows are used, why the others are not, and any column on those rows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fepanel._data import Calendar, Clock, Factor, Frame, PanelIndex, TimeStep, by_level, combine, required_index
from fepanel._data.panel import check_order
from fepanel._data.periods import Periods, local_dates, names_periods
from fepanel._data.spacing import uneven_note
from fepanel._data.spellings import note_of_twins
from fepanel._data.timeline import Timeline, replayed, timeline
from fepanel._rows import Groups, all_distinct, cells
from fepanel._support import Array, counted
from fepanel.errors import DataError, OptionError

Grouping = str | tuple[str, ...]
"""A column, or several whose combinations form the groups."""


class Sample:
    """Rows of a frame, by position; `rows` is None when all are used. Samples are never changed.

    New data is given the calendars that its model was `fitted` on, and the periods that were `inferred` there, so that
    a period keeps its length.
    """

    def __init__(
        self,
        frame: Frame,
        index: PanelIndex | None,
        time_step: TimeStep,
        fitted: Mapping[str, Calendar] | None = None,
        inferred: Mapping[str, Periods] | None = None,
    ) -> None:
        self.frame, self.index, self.time_step = frame, index, time_step
        self.rows: Array | None = None
        self.dropped: Mapping[str, int] = {}
        self.lost: tuple[tuple[str, Array], ...] = ()
        """The frame's rows that were dropped in a step of their own, as singletons are, each set with its reason."""
        self._factors: dict[tuple[str, ...], Factor] = {}
        self._intersections: dict[tuple[Grouping, ...], Groups | None] = {}
        self._clocks: dict[PanelIndex | None, Clock] = {}
        self.calendars: dict[str, Calendar] = {}
        self._fitted = fitted or {}
        self.inferred = dict(inferred or {})
        """The periods in which the clock alone counts a column of dates, as the units' spacing showed them."""
        self.timelines: dict[str, Timeline] = {}
        self._carried: set[str] = set()
        self.likely_unit = index.unit if index else None
        """The column within which the spacing of time is judged: with no index, the first effect."""

    @property
    def n_rows(self) -> int:
        """The number of rows used."""
        return self.frame.n_rows if self.rows is None else self.rows.size

    def without(self, removed: Array, reasons: str | Mapping[str, int]) -> "Sample":
        """Drop the rows that a mask over this sample marks, for one reason or several with their counts."""
        smaller = self.only(np.flatnonzero(~removed), reasons)
        if smaller is not self and isinstance(reasons, str):
            smaller.lost += ((reasons, np.flatnonzero(removed) if self.rows is None else self.rows[removed]),)
        return smaller

    def only(self, kept: Array, reasons: str | Mapping[str, int]) -> "Sample":
        """Keep the rows at these rising positions in this sample."""
        if kept.size == self.n_rows:
            return self
        smaller = Sample(self.frame, self.index, self.time_step, self._fitted)
        smaller.rows = kept if self.rows is None else self.rows[kept]
        smaller.calendars, smaller.inferred, smaller.timelines = self.calendars, self.inferred, self.timelines
        smaller.lost, smaller.likely_unit, smaller._carried = self.lost, self.likely_unit, self._carried
        counts = {reasons: self.n_rows - kept.size} if isinstance(reasons, str) else reasons
        smaller.dropped = {**self.dropped, **{r: self.dropped.get(r, 0) + n for r, n in counts.items() if n}}
        return smaller

    def take(self, values: Array) -> Array:
        """Keep the sample's rows of an array over the whole frame, with rows on the last axis."""
        return values if self.rows is None else values.take(self.rows, axis=-1)

    def spread(self, values: Array, name: str | None = None) -> pd.Series:
        """Put values for the sample's rows on the data's own index, with NaN for the rows not used."""
        full = np.full(self.frame.n_rows, np.nan)
        full[slice(None) if self.rows is None else self.rows] = values
        return pd.Series(full, self.frame.index.copy(), name=name, copy=False)

    def factor(self, grouping: Grouping) -> Factor:
        """Code a column, or a combination of columns, that must have no missing value in the sample."""
        names = (grouping,) if isinstance(grouping, str) else grouping
        if names not in self._factors:
            if len(names) > 1:
                factor = combine([self.factor(name) for name in names])
            else:
                factor = self.frame.factor(names[0]).take(self.rows)
                _check_complete(names[0], int((factor.codes < 0).sum()) if factor.has_missing else 0)
                if names[0] not in self.frame.known_twins:  # A column that the fit did not use, as a new cluster.
                    twins_note(self.frame, names[0])
            self._factors[names] = factor
        return self._factors[names]

    def intersection(self, groupings: Sequence[Grouping]) -> Groups | None:
        """Code the groups that several groupings form together; None if each row is alone in its own."""
        key = tuple(groupings)
        if key not in self._intersections:
            groups: Groups | None = self.factor(key[0])
            for other in map(self.factor, key[1:]):
                groups = None if groups is None or all_distinct(groups, other) else cells(groups, other).groups
            self._intersections[key] = groups
        return self._intersections[key]

    def numbers(self, name: str, role: str) -> Array:
        """Give a numeric column that must be finite in the sample."""
        values = self.take(self.frame.numbers(name, role))
        _check_complete(name, int((~np.isfinite(values)).sum()))
        return values

    def clock(self, purpose: str, index: PanelIndex | None = None) -> Clock:
        """Place the sample's rows in time, on the calendar of the whole frame. `purpose` says what needs it."""
        index = required_index(index or self.index, purpose)
        if index not in self._clocks:
            unit = None if index.unit is None else self.factor(index.unit)
            time, ticks = self.periods(index.time, index.unit)
            self._clocks[index] = self._judged(Clock(unit, time, ticks, index.columns))
        return self._clocks[index]

    def frame_clock(self, purpose: str) -> Clock:
        """Place every row of the frame in time, for lags; a row with no unit or time has no neighbours."""
        if None not in self._clocks:
            index = required_index(self.index, purpose)
            unit = None if index.unit is None else self.frame.factor(index.unit)
            line = self._timeline(index.time)
            self._clocks[None] = self._judged(Clock(unit, line.time, line.ticks, index.columns))
        return self._clocks[None]

    def check_order(self) -> None:
        """Raise, or warn, if the index looks like (time, unit), where steps in time would run across units."""
        if self.index and self.index.unit:
            check_order(self.frame, self.index.unit, self.index.time)

    def ticks(self, time: str) -> Array:
        """Give the place on the calendar of each level of `factor(time)`. Dates in one inferred period share it."""
        periods, ticks = self.periods(time)
        return ticks[by_level(self.factor(time), periods.codes)] if time in self.inferred else ticks

    def periods(self, time: str, unit: str | None = None) -> tuple[Factor, Array]:
        """Code the rows by the clock's periods, and give the place of each on the calendar."""
        own, line = self.factor(time), self._timeline(time, unit)
        periods = own if line.inferred is None else line.time.take(self.rows)
        return periods, line.ticks[line.time.labels.get_indexer(periods.labels)]

    def design_notes(self) -> list[str]:
        """Give what the clock has said so far, for a design to carry."""
        notes = [note for line in self.timelines.values() for note in line.notes]
        self._carried.update(notes)
        return notes

    def later_notes(self) -> tuple[str, ...]:
        """Give what it said only after that, as when a covariance is the first to need it."""
        return tuple(note for line in self.timelines.values() for note in line.notes if note not in self._carried)

    def _timeline(self, time: str, unit: str | None = None) -> Timeline:
        if time not in self.timelines:
            index, step = self.index, self.time_step
            is_own = index is not None and time == index.time
            if is_own and not self._fitted:
                self.check_order()
            if names_periods(step) and not is_own and local_dates(self.frame.factor(time).labels) is None:
                step = None if self.frame.periods else step  # The step is about another column.
            if time in self._fitted:
                line = replayed(self.frame, time, step, self._fitted[time], self.inferred.get(time))
            else:
                line = timeline(self.frame, unit or self.likely_unit, time, step)
            self.timelines[time], self.calendars[time] = line, Calendar(line.time.labels, line.ticks)
            if line.inferred is not None:
                self.inferred[time] = line.inferred
        return self.timelines[time]

    def _judged(self, clock: Clock) -> Clock:
        """Keep the first clock's doubt about uneven periods: a later one, on fewer rows, would repeat it."""
        time = clock.names[-1]
        line = self.timelines[time]
        if not line.is_judged and self.frame.redrawn is None:
            self.timelines[time] = line._replace(notes=(*line.notes, *uneven_note(clock)), is_judged=True)
        return clock


def twins_note(frame: Frame, name: str, rows: Array | None = None) -> list[str]:
    """Warn of values of a column that differ only by spaces or case, if one of them is in the `rows`."""
    twins, factor = frame.twins(name), frame.factor(name)
    if twins and rows is not None:
        used = np.bincount(factor.codes[rows] + 1, minlength=factor.n_levels + 1)[1:] > 0
        twins = [levels for levels in twins if used[levels].any()]
    return note_of_twins(name, factor.labels, twins) if twins else []


def _check_complete(name: str, n_missing: int) -> None:
    if n_missing:
        raise DataError(
            f"{name!r} is missing in {counted(n_missing, 'row')} of the estimation sample. Fill it in, or refit "
            "with it named in the call (in vcov= or index=), so that those rows are dropped."
        )


def row_array(frame: Frame, given: Any, argument: str) -> pd.Series:
    """Read an argument that has a value for each row. A Series must be on the data's index."""
    nested = isinstance(given, list | tuple) and any(map(pd.api.types.is_list_like, given[:1]))
    if nested or np.ndim(given) != 1 or len(given) != frame.n_rows:
        raise OptionError(f"{argument} must name a column, or have one value for each of the {frame.n_rows:,} rows.")
    if not isinstance(given, pd.Series):
        return pd.Series(given if np.ma.isMaskedArray(given) else np.array(given), copy=True)
    if given.index.equals(frame.index):
        return given.copy()
    if given.index.is_unique and frame.index.isin(given.index).all():
        return given.reindex(frame.index)
    raise OptionError(f"{argument} is a Series on another index than the data's. Align it, or pass its .to_numpy().")


def no_rows_error(n_rows: int, dropped: Mapping[str, int], culprits: Sequence[tuple[str, int]] = ()) -> DataError:
    """Say why no rows are left, naming the variables that are missing most."""
    if not n_rows:
        return DataError("The data has no rows.")
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in dropped.items() if count)
    worst = sorted(culprits, key=lambda item: -item[1])[:3]
    causes = "".join(f" {name} is missing or infinite in {counted(count, 'row')}." for name, count in worst)
    advice = ' Pass fixef_rm="none" to keep singletons.' if dropped.get("singleton") else ""
    return DataError(
        f"No rows are left of {n_rows:,} (dropped: {reasons}).{causes}{advice or ' Check the data and the subset.'}"
    )
