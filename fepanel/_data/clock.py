"""The panel clock: which row lies a given number of periods before another."""

from functools import cached_property

import numpy as np
import pandas as pd

from fepanel._data.factor import Factor, level_text
from fepanel._rows import Groups, all_distinct
from fepanel._support import Array, listing, warn
from fepanel.errors import DataError, DataWarning, OptionError

TimeStep = float | str | None


class Clock:
    """Rows placed by unit and period. A row with a missing unit or time has no neighbours.

    `ticks` gives each level of `time` its place on the calendar, counted in periods from the first.
    """

    def __init__(self, unit: Factor | None, time: Factor, ticks: Array, names: tuple[str, ...]) -> None:
        self.unit = Factor(Groups(np.zeros(time.codes.size, int), 1), pd.Index([0])) if unit is None else unit
        self.time, self.ticks, self.names = time, ticks, names
        self._check_unique()

    @property
    def period(self) -> Array:
        """Each row's tick."""
        return self.ticks[self.time.codes]

    @property
    def is_balanced(self) -> bool:
        """Whether every unit is seen at every observed time."""
        return self.unit.n_levels * self.time.n_levels == self.time.codes.size

    @property
    def order(self) -> Array:
        """The rows sorted by unit, then time."""
        return self._sorted[0]

    def take(self, rows: Array | None) -> "Clock":
        """Keep the given rows on the same calendar."""
        if rows is None:
            return self
        time = self.time.take(rows)
        return Clock(self.unit.take(rows), time, self.ticks[self.time.labels.get_indexer(time.labels)], self.names)

    def source(self, lag: int) -> Array:
        """Give the row of the same unit `lag` periods earlier (later if negative), or -1 if there is none."""
        out = np.full(self.time.codes.size, -1)
        order, keys = self._sorted
        if not order.size or abs(lag) > self.ticks[-1] - self.ticks[0]:
            return out
        level = np.minimum(np.searchsorted(self.ticks, self.ticks - lag), self.ticks.size - 1)
        own = self.time.codes[order]
        wanted = keys + (level[own] - own)
        at = np.minimum(np.searchsorted(keys, wanted), keys.size - 1)
        found = (keys[at] == wanted) & (self.ticks[level] == self.ticks - lag)[own]
        out[order[found]] = order[at[found]]
        return out

    def lag(self, values: Array, lag: int) -> Array:
        """Shift values, with rows on the last axis, by `lag` periods; NaN where that period is absent."""
        source = self.source(lag)
        return np.where(source >= 0, values[..., source], np.nan)

    @cached_property
    def _sorted(self) -> tuple[Array, Array]:
        rows = np.flatnonzero((self.unit.codes >= 0) & (self.time.codes >= 0))
        keys = self.unit.codes[rows].astype(np.int64) * self.time.n_levels + self.time.codes[rows]
        order = np.argsort(keys, kind="stable")
        return rows[order], keys[order]

    def _check_unique(self) -> None:
        if not (self.unit.has_missing or self.time.has_missing) and all_distinct(self.unit, self.time):
            return
        order, keys = self._sorted
        repeated = np.flatnonzero(keys[1:] == keys[:-1])
        if repeated.size:
            rows = order[repeated[np.unique(keys[repeated], return_index=True)[1][:4]]]
            factors = (self.unit, self.time)[-len(self.names) :]
            shown = [f"({', '.join(level_text(f.labels[f.codes[row]]) for f in factors)})" for row in rows]
            single = ' For a panel, give index=("unit", "time").' if len(self.names) == 1 else ""
            raise DataError(
                f"The data has duplicate ({', '.join(self.names)}) values in {repeated.size:,} rows, such as "
                f"{listing(shown)}, so its rows cannot be placed in time. Drop or aggregate the duplicates.{single}"
            )


def check_time_step(step: object) -> None:
    """Raise unless `step` is None, a positive number or "consecutive"."""
    is_number = isinstance(step, int | float | np.number) and not isinstance(step, bool)
    if not (step is None or (is_number and 0 < step < np.inf) or (isinstance(step, str) and step == "consecutive")):  # type: ignore[operator]
        raise OptionError(f'time_step must be None, a positive number or "consecutive", not {step!r}.')


def calendar(labels: pd.Index, name: str, step: TimeStep, ordered: bool) -> Array:
    """Place sorted time labels on a calendar. `ordered` says that the user fixed their order."""
    if step == "consecutive" or len(labels) < 2:
        return np.arange(len(labels))
    if labels.dtype.kind in "iuf" and labels.is_monotonic_increasing:
        return _numeric_ticks(labels.to_numpy(), name, None if step is None else float(step))
    if step is not None:
        raise OptionError(f'A numeric time_step needs numeric time, and {name!r} is not. Use None or "consecutive".')
    if isinstance(labels, pd.PeriodIndex | pd.DatetimeIndex) and labels.is_monotonic_increasing:
        return _date_ticks(labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels)
    if not ordered:
        raise DataError(
            f"The time column {name!r} holds labels ({listing(map(repr, labels), 3)}) whose order in time is not "
            'known. Convert it to numbers, dates or an ordered Categorical, or pass time_step="consecutive" if the '
            "labels sort in time order."
        )
    return np.arange(len(labels))


def _date_ticks(dates: pd.DatetimeIndex) -> Array:
    months = np.asarray(dates.year, np.int64) * 12 + np.asarray(dates.month)
    gaps = np.diff(months)
    if not gaps.all():
        return np.arange(len(dates))
    return (months - months[0]) // np.gcd.reduce(gaps)


def _numeric_ticks(times: Array, name: str, step: float | None) -> Array:
    if not np.isfinite(times).all():
        raise DataError(f"The time column {name!r} has infinite values. Drop those rows.")
    elapsed = times - times[0] if times.dtype.kind != "f" else times.astype(float) - float(times[0])
    whole = bool((elapsed % 1 == 0).all())
    # Fractional times, such as 2001 + 1/12, carry rounding; their smallest gap stands in for the divisor.
    size = step or (np.gcd.reduce(elapsed.astype(np.int64)) if whole else _fractional_step(elapsed))
    ticks = np.rint(elapsed / size).astype(np.int64)
    if np.abs(elapsed / size - ticks).max() > (1e-9 if whole else 0.02) or not np.diff(ticks).all():
        raise DataError(
            f"The values of {name!r} are not whole steps of {size:g} apart. Give the right time_step, "
            'or time_step="consecutive" to count the observed times as adjacent.'
        )
    if step is None and ticks[-1] >= ticks.size:
        gap = int(np.argmax(np.diff(ticks) > 1))
        warn(
            f"No unit is observed between {name} {level_text(times[gap])} and {level_text(times[gap + 1])}, so they "
            'count as more than one period apart. If they are adjacent, pass time_step="consecutive".',
            DataWarning,
        )
    return ticks


def _fractional_step(elapsed: Array) -> float:
    gaps = np.diff(elapsed)
    return float(elapsed[-1] / np.rint(gaps / gaps.min()).sum())
