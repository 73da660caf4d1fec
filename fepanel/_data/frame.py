"""One read-only view of a pandas frame, a polars frame or an Arrow table."""

import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fepanel._data.columnar import Columnar
from fepanel._data.factor import Factor, encode
from fepanel._data.numbers import as_numbers
from fepanel._data.paths import check_not_another_format
from fepanel._data.periods import InPeriods, Periods, periods_like
from fepanel._data.spellings import twin_labels
from fepanel._support import Array, listing, suggestion
from fepanel.errors import DataError

_ALWAYS_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


def is_partitioned(data: Any) -> bool:
    """Tell Parquet paths and Dask frames from data that is in memory."""
    paths = data if isinstance(data, list | tuple) and data else [data]
    return all(isinstance(path, str | os.PathLike) for path in paths) or type(data).__module__.startswith("dask")


class Redrawn(NamedTuple):
    """The rows of another frame that a frame is made of."""

    source: "Frame"
    rows: Array
    identifiers: Mapping[str, Array]
    """New labels for the units or periods, under which one that is drawn twice is two."""
    breaks_time: bool
    """Whether a unit's periods no longer follow one another."""
    dealt: Mapping[str, Array]
    """The columns that come from other rows than the rest."""
    fitted_value: Callable[[Any], Any]
    """Gives what an expression was on the source's rows, at the fit."""

    def rows_of(self, name: str) -> Array:
        """Give the rows that a column comes from."""
        return self.dealt.get(name, self.rows)


class Frame:
    """A snapshot of the user's data: later edits to the original do not reach it.

    Arrays that come out of it may share memory with the original, and must never be written to. Data that
    fepanel has read itself is not `borrowed`, and needs no copy.
    """

    redrawn: Redrawn | None = None
    periods: Mapping[str, Periods] = {}
    """The columns of dates that mean their periods wherever they name groups."""

    def __init__(self, data: Any, borrowed: bool = True) -> None:
        self._data: Any
        if isinstance(data, Frame):  # A refit opens the snapshot that the first fit took.
            vars(self).update(vars(data))
            return
        self._library = type(data).__module__.partition(".")[0]
        if isinstance(data, pd.DataFrame):
            self._library = "pandas"
            shares_safely = _ALWAYS_COPY_ON_WRITE or pd.options.mode.copy_on_write is True
            self._data = data.copy(deep=not shares_safely)
            self._columns = data.columns.to_numpy(object).tolist()
        elif self._library == "polars" and hasattr(data, "get_column"):
            self._data, self._columns = Columnar(data, borrowed), data.columns
        elif self._library == "pyarrow" and hasattr(data, "column_names"):
            self._data, self._columns = Columnar(data, borrowed), data.column_names
        elif is_partitioned(data):
            check_not_another_format(data)
            raise DataError(
                "Only feols fits Parquet paths and Dask frames, and nothing is collected unasked. "
                "Load the data first, with pandas.read_parquet or .compute()."
            )
        else:
            advice = " Call .collect() on it first." if hasattr(data, "collect") else ""
            raise DataError(
                f"data must be a pandas DataFrame, a polars DataFrame or an Arrow table, "
                f"not {type(data).__name__}.{advice}"
            )
        self.n_rows = len(data)
        self.index: pd.Index = self._data.index if self._library == "pandas" else pd.RangeIndex(self.n_rows)
        self._column_names = [_label_text(column) for column in self._columns]
        self.index_names = [None if name is None else str(name) for name in self.index.names]
        self.names = self._column_names + [n for n in self.index_names if n is not None and n not in self._column_names]
        self._attached: dict[str, pd.Series] = {}
        self._series: dict[str, pd.Series] = {}
        self._factors: dict[str | tuple[str, Periods], Factor] = {}
        self.known_twins: dict[str, list[list[int]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_series": {}, "_factors": {}}

    def __contains__(self, name: object) -> bool:
        return name in self.names or name in self._attached

    @classmethod
    def of_rows(cls, redrawn: Redrawn) -> "Frame":
        """Make a frame of another's rows. A column is copied when it is first read."""
        frame, names = cls(pd.DataFrame(index=pd.RangeIndex(redrawn.rows.size))), redrawn.source.names
        frame.names, frame.redrawn, frame.known_twins = names, redrawn, {name: [] for name in names}
        frame.periods = redrawn.source.periods
        return frame

    def by_periods(self, periods: Mapping[str, Periods]) -> "Frame":
        """Give the same data, in which just these columns of dates mean their periods."""
        frame = object.__new__(type(self))
        vars(frame).update(vars(self), periods=periods)
        if self.redrawn is not None:
            frame.redrawn, frame._factors = self.redrawn._replace(source=self.redrawn.source.by_periods(periods)), {}
        return frame

    def count_like(self, name: str, time: str) -> None:
        """Let a column of dates, such as cohorts, mean its period if the column `time` does."""
        if time in self.periods and name in self and name not in self.periods and self.redrawn is None:
            periods = self.factor(time)
            if isinstance(periods, InPeriods) and (rule := periods_like(periods, self.factor(name))):
                self.periods = {**self.periods, name: rule}

    def attach(self, name: str, values: pd.Series) -> str:
        """Hold a value for each row beside the columns, and give its name: this one, unless other values have it."""
        values, own, copies = values.set_axis(self.index), name, 0
        while own in self:
            if self.column(own).set_axis(self.index).equals(values):
                return own
            copies += 1
            own = f"{name} (as given{f', {copies}' * (copies > 1)})"
        self._attached[own] = values.rename(own)
        return own

    def column(self, name: str) -> pd.Series:
        """Give a column, or an index level, by name."""
        if name not in self._series:
            self._series[name] = self._read(name)
        return self._series[name]

    def plain_numbers(self, name: str) -> Array | None:
        """Give a pandas column of NumPy floats or integers without making a Series of it; else None."""
        # Making the Series takes a tenth of a small fit. The method is private to pandas, so it may be absent.
        read = getattr(type(self._data), "_get_column_array", None) if self._library == "pandas" else None
        if read is None or self._column_names.count(name) != 1:
            return None
        values = read(self._data, self._column_names.index(name))
        if type(values) is not np.ndarray or values.dtype.kind not in "fi":
            return None
        values = values.view()
        values.flags.writeable = False
        return values

    def numbers(self, name: str, role: str) -> Array:
        """Give a column as floats, or raise that it cannot serve as `role`."""
        values = as_numbers(self.column(name))
        if values is None:
            raise DataError(
                f"{name!r} must be numeric to serve as {role}, but holds {self.column(name).dtype} values. "
                "Convert it with pandas.to_numeric."
            )
        return values

    def factor(self, name: str) -> Factor:
        """Give a column coded as integers. Each column is coded once."""
        if name not in self.periods or self.redrawn is not None:
            return self._coded(name)
        key = name, self.periods[name]
        if key not in self._factors:
            self._factors[key] = InPeriods.of(self._coded(name), self.periods[name], name)
        return self._factors[key]

    def _coded(self, name: str) -> Factor:
        if name not in self._factors:
            if self.redrawn is None:
                plain = self.plain_numbers(name)
                self._factors[name] = encode(self.column(name) if plain is None else plain, name)
            else:
                own = self.redrawn.identifiers.get(name)
                self._factors[name] = self.values(name) if own is None else encode(own, name)
        return self._factors[name]

    def values(self, name: str) -> Factor:
        """Code a column as a formula sees it, which is by its own labels even in redrawn rows."""
        redrawn = self.redrawn
        return self.factor(name) if redrawn is None else redrawn.source.factor(name).take(redrawn.rows_of(name))

    def is_coded(self, name: str) -> bool:
        """Tell whether a column has served as groups."""
        return name in self._factors

    def twins(self, name: str) -> list[list[int]]:
        """List the sets of a column's levels that differ only by spaces or case."""
        if name not in self.known_twins:
            factor = self.factor(name)
            self.known_twins[name] = [] if factor.has_integer_labels else twin_labels(factor.labels)
        return self.known_twins[name]

    def texts_in_row(self, row: int) -> dict[str, str]:
        """Give the text that one row holds, by column, without converting any column."""
        positions = range(len(self._columns))
        if self._library != "pandas":
            values = [self._data.value(position, row) for position in positions]
        else:
            read = getattr(self._data, "_get_column_array", lambda position: self._data.iloc[:, position].array)
            values = [array[row] if array.dtype.kind in "OU" else None for array in map(read, positions)]
        found = dict(zip(self._column_names, values, strict=True))
        for level, name in enumerate(self.index_names):
            if name is not None:
                found.setdefault(name, self.index[row][level] if self.index.nlevels > 1 else self.index[row])
        return {name: value for name, value in found.items() if isinstance(value, str)}

    def _read(self, name: str) -> pd.Series:
        if name in self._attached:
            return self._attached[name]
        if self.redrawn is not None:
            return self.redrawn.source.column(name).take(self.redrawn.rows_of(name)).set_axis(self.index)
        if name not in self.names:
            hint = suggestion(name, self.names) or f" Its columns are {listing(self.names, 12)}."
            if name[:2].lower() in ("i.", "l.", "f.", "d.") and name[2:] in self.names:  # Stata's operators.
                hint = f" In a formula, write {name[0].lower()}({name[2:]})."
            raise DataError(f"The data has no column {name!r}.{hint}")
        if (self._column_names.count(name) or self.index_names.count(name)) > 1:
            raise DataError(f"The data has more than one column named {name!r}. Rename or drop the others.")
        if name not in self._column_names:
            return pd.Series(self.index.get_level_values(self.index_names.index(name)), self.index, name=name)
        position = self._column_names.index(name)
        if self._library == "pandas":
            return (
                self._data.iloc[:, position] if self._data.columns.nlevels > 1 else self._data[self._columns[position]]
            )
        return self._data.series(position)


def _label_text(label: Any) -> str:
    """Name a column. As in pandas, ("firm", "") under a MultiIndex is "firm"."""
    is_padded = isinstance(label, tuple) and label and all(part == "" for part in label[1:])
    return str(label[0] if is_padded else label)
