"""The panel clock: which row lies a given number of periods before another."""

from functools import cached_property

import numpy as np
import pandas as pd

from fepanel._data.factor import Factor, level_text
from fepanel._data.periods import InPeriods
from fepanel._rows import Groups, all_distinct
from fepanel._support import Array, counted, listing, require_memory
from fepanel.errors import DataError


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
    def shape(self) -> tuple[int, int]:
        """The numbers of units and of periods."""
        return self.unit.n_levels, self.time.n_levels

    @property
    def is_balanced(self) -> bool:
        """Whether every unit is seen at every observed time."""
        return self.unit.n_levels * self.time.n_levels == self.time.codes.size

    @property
    def order(self) -> Array:
        """The rows sorted by unit, then time."""
        return self._sorted[0]

    @cached_property
    def place(self) -> Array:
        """Each row's position in time among its unit's rows, from 0."""
        counts, place = self.unit.counts, np.empty(self.order.size, np.intp)
        place[self.order] = np.arange(place.size) - np.repeat(np.cumsum(counts) - counts, counts)
        return place

    @cached_property
    def cell(self) -> Array:
        """Each row's position in the flattened table of units by periods."""
        return self.unit.codes.astype(np.int64) * self.time.n_levels + self.time.codes

    def tables(self, block: Array) -> Array:
        """Turn (..., n) columns of a balanced panel into (..., units, periods) tables."""
        out = np.empty(block.shape)
        out[..., self.cell] = block
        return out.reshape(*block.shape[:-1], self.unit.n_levels, self.time.n_levels)

    def rows(self, tables: Array) -> Array:
        """Turn those tables back into columns."""
        return tables.reshape(*tables.shape[:-2], self.cell.size).take(self.cell, axis=-1)

    def row_table(self, places: Array | None = None, columns: int = 0) -> Array:
        """Give each unit's row in each period, or -1, as (periods + 1, units). The last period is any that no row has.

        `places` puts the units in another order. The memory of as many more such tables as `columns` is asked for too.
        """
        unit, time = self.unit, self.time
        what = f"A grid of {unit.n_levels:,} units by {time.n_levels:,} periods"
        require_memory((1 + columns) * unit.n_levels * time.n_levels, what, "Use coarser periods.")
        rows = np.full((time.n_levels + 1, unit.n_levels), -1, np.intp)
        rows[time.codes, unit.codes if places is None else places[unit.codes]] = np.arange(unit.codes.size)
        return rows

    def period_at(self, ticks: Array | float) -> Array:
        """Give the position of the period at each tick, or -1."""
        at = np.minimum(np.searchsorted(self.ticks, ticks), self.ticks.size - 1)
        return np.where(self.ticks[at] == ticks, at, -1)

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
        if repeated.size and isinstance(self.time, InPeriods):
            raise self._two_dates_error(self.time, order[repeated[0] : repeated[0] + 2], repeated.size)
        if repeated.size:
            rows = order[repeated[np.unique(keys[repeated], return_index=True)[1][:4]]]
            factors = (self.unit, self.time)[-len(self.names) :]
            shown = [f"({', '.join(level_text(f.labels[f.codes[row]]) for f in factors)})" for row in rows]
            single = ' For a panel, give index=("unit", "time").' if len(self.names) == 1 else ""
            raise DataError(
                f"The data has duplicate ({', '.join(self.names)}) values in {repeated.size:,} rows, such as "
                f"{listing(shown)}, so its rows cannot be placed in time. Drop or aggregate the duplicates.{single}"
            )

    def _two_dates_error(self, time: InPeriods, rows: Array, count: int) -> DataError:
        dates, length = time.dates, time.rule.length
        first, second = map(dates.text, np.sort(dates.codes[rows]))
        who = f"{self.names[0]} {self.unit.text(self.unit.codes[rows[0]])}" if len(self.names) > 1 else "the series"
        return DataError(
            f"The clock counts {self.names[-1]} in {length}s, and {who} has duplicate rows in "
            f"{time.text(time.codes[rows[0]])}, dated {first} and {second} ({counted(count, 'such row')} in all). Keep "
            "the later row of each, or pass a shorter time_step."
        )
