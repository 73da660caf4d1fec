"""Reshape data into a panel, and balance one."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from fepanel._boundary import check_choice, check_flag, public
from fepanel._data.factor import Factor, level_text
from fepanel._data.frame import Frame
from fepanel._data.index import IndexSpec, PanelIndex, panel_index
from fepanel._data.numbers import as_numbers
from fepanel._data.panel import panel_columns, placed_rows
from fepanel._data.sheets import times_down
from fepanel._data.timeline import inferred_periods
from fepanel._support import Array, counted, listing, require_memory, warn
from fepanel.errors import DataError, DataWarning, OptionError

MAX_FILLED_ROWS = 200_000_000
# An unnamed index of whole numbers from here up is taken for years; below, it only counts the rows.
_YEARS = 1000


@public
def to_long(
    wide: Any, *, unit: str = "unit", time: str | None = None, value: str = "value", dropna: bool = True
) -> pd.DataFrame:
    """Turn a sheet with a row for each date and a column for each unit into a panel.

    It may also have a row for each unit and a column for each date: `unit` then names its column or index of units.

    Args:
        wide: A pandas frame, a polars frame or an Arrow table. For several variables, a dict of sheets by the
            variable's name, or a frame whose columns have the two levels (variable, unit). Sheets need not share
            their dates or units.
        unit: The name of the new column of units.
        time: The sheet's column of dates; or, if they are its index, their name in the result. By default they are
            the index, or if that only counts the rows, a first column of dates or text.
        value: The name of the new column of values, for a single sheet.
        dropna: Leave out the (unit, time) pairs that have no value at all.

    Returns:
        A pandas frame of the unit, the time and the variables, with each unit's rows together.

    Example:
        >>> sheet = pd.DataFrame({"year": [2020, 2021], "A": [0.1, 0.2], "B": [np.nan, 0.4]})
        >>> fp.to_long(sheet, unit="ticker", time="year", value="ret")
          ticker  year  ret
        0      A  2020  0.1
        1      A  2021  0.2
        2      B  2021  0.4
    """
    if not (isinstance(unit, str) and isinstance(value, str) and isinstance(time, Hashable)):
        raise OptionError("unit=, time= and value= each take one column's name, in text.")
    sheets = _sheets(wide, value, unit, time)
    first, *others = sheets.values()
    times, units = first.index, first.columns
    for sheet in others:
        times, units = _all_times(times, sheet.index), units.union(sheet.columns, sort=False)
    names = [unit, time or first.index.name or "time", *sheets]
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise OptionError(f"The result's columns need distinct names in text, not {names}. Set unit=, time= or value=.")
    cells = [sheet.reindex(index=times, columns=units).to_numpy().ravel("F") for sheet in sheets.values()]
    wanted = ~np.all([pd.isna(x) for x in cells], axis=0) | (not check_flag("dropna", dropna))
    columns, rows = np.divmod(np.flatnonzero(wanted), len(times))
    return pd.DataFrame(dict(zip(names, [units[columns], times[rows], *(x[wanted] for x in cells)], strict=True)))


def _sheets(wide: Any, value: str, unit: str, time: str | None) -> dict[str, pd.DataFrame]:
    if isinstance(wide, pd.DataFrame) and wide.columns.nlevels == 2:
        wide = {str(name): wide.xs(name, axis=1) for name in wide.columns.unique(0)}
    named = wide if isinstance(wide, Mapping) else {value: wide}
    if not named:
        raise DataError("to_long was given no sheet. Pass a frame with a row for each date and a column for each unit.")
    return {name: _sheet(data, unit, time) for name, data in named.items()}


def _sheet(data: Any, unit: str, time: str | None) -> pd.DataFrame:
    """Give a sheet with its dates as the index, and numbers as floats."""
    sheet = _as_pandas(data)
    if sheet.columns.nlevels > 1 or sheet.index.nlevels > 1:
        raise DataError("A sheet needs one level of dates down its rows, and one of units across. Flatten the others.")
    if sheet.columns.has_duplicates and unit in (sheet.index.name, *sheet.columns):
        _check_distinct(sheet.columns, "column")
    sheet = sheet if sheet.columns.has_duplicates else times_down(sheet, unit, time)
    _check_distinct(sheet.columns, "unit")
    if time is not None and time in sheet.columns:
        sheet = sheet.set_index(time)
    elif sheet.index.name is None and sheet.index.dtype.kind == "i" and not sheet.empty and sheet.index.min() < _YEARS:
        sheet = _dated_by_first_column(sheet, time)
    sheet = sheet[sheet.index.notna() | sheet.notna().any(axis=1).to_numpy()]  # Spreadsheets end in blank rows.
    if sheet.index.hasnans or sheet.empty:
        raise DataError("A sheet needs at least one unit and one date, and a date in every row that has values.")
    _check_distinct(sheet.index, "date")
    if all(pd.api.types.is_float_dtype(dtype) and isinstance(dtype, np.dtype) for dtype in sheet.dtypes):
        return sheet
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iufb" for dtype in sheet.dtypes):
        return sheet.astype(float)
    numbers = {name: as_numbers(column) for name, column in sheet.items()}
    columns = {name: sheet[name].to_numpy(object) if x is None else x for name, x in numbers.items()}
    return pd.DataFrame(columns, sheet.index)


def _dated_by_first_column(sheet: pd.DataFrame, time: str | None) -> pd.DataFrame:
    if time is None and as_numbers(sheet.iloc[:, 0]) is None:
        return sheet.set_index(sheet.columns[0])
    cause = "" if time is None else f": it has no column {time!r}"
    raise OptionError(
        f"It is not clear where the sheet's dates are{cause}. Pass time= with the name of their column, or if they "
        'are the index, name it, as in sheet.rename_axis("date").'
    )


def _all_times(times: pd.Index, more: pd.Index) -> pd.Index:
    if pd.api.types.is_numeric_dtype(times) != pd.api.types.is_numeric_dtype(more) or (
        isinstance(times, pd.DatetimeIndex) != isinstance(more, pd.DatetimeIndex)
    ):
        raise DataError(f"The sheets' dates have different types, {times.dtype} and {more.dtype}. Convert one.")
    return times.union(more)


def _check_distinct(labels: pd.Index, kind: str) -> None:
    if labels.has_duplicates:
        repeated = listing(map(level_text, labels[labels.duplicated()].unique()))
        raise DataError(f"The sheet has a duplicate {kind}: {repeated}. Drop or combine the duplicates.")


def _as_pandas(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    frame = Frame(data)
    return pd.DataFrame({name: frame.column(name) for name in frame.names})


@public
def make_balanced(
    data: Any,
    index: IndexSpec = None,
    how: Literal["fill", "drop", "shared_individuals", "shared_times"] = "fill",
    *,
    panel_id: IndexSpec = None,
) -> pd.DataFrame:
    """Give every unit the same periods, by adding rows or by dropping some.

    Args:
        data: A pandas frame, whose index levels count as columns, a polars frame or an Arrow table.
        index: `(unit, time)`. By default, a named two-level MultiIndex.
        how: "fill" adds a row of missing values wherever a unit lacks one of the observed periods. "drop", or
            "shared_individuals", keeps the units that have every period; "shared_times" keeps the periods that
            have every unit. A row counts whether or not its other values are missing.
        panel_id: Another name for `index`.

    Returns:
        A pandas frame, sorted by unit and time. An unnamed index is renumbered after "fill".

    Example:
        >>> df = fp.datasets.grunfeld().drop(3)
        >>> [len(fp.make_balanced(df, ("firm", "year"), how)) for how in ("fill", "drop", "shared_times")]
        [220, 200, 209]
    """
    check_choice("how", how, ("fill", "drop", "shared_individuals", "shared_times"))
    frame = Frame(data)
    names = panel_columns("make_balanced", frame, panel_index(frame, index, panel_id))
    if rule := inferred_periods(frame, PanelIndex(*names)):
        frame = frame.by_periods({names[1]: rule})
        note = f"Units' rows go by the {rule.length}, on dates that differ, so {rule.length}s are balanced"
        added = " An added row has another unit's date." if how == "fill" else ""
        warn(f"{note} (fepanel's own rule).{added}", DataWarning)
    rows, unit, time = placed_rows(frame, names)
    if rows.size < frame.n_rows:
        warn(f"Dropped {counted(frame.n_rows - rows.size, 'row')} with no unit or time.", DataWarning)
    if how == "fill":
        return _filled(_as_pandas(data), frame, names, rows, (unit, time))
    own, other = (time, unit) if how == "shared_times" else (unit, time)
    kept = np.flatnonzero((own.counts == other.n_levels)[own.codes])
    if not kept.size:
        first, second = names[::-1] if how == "shared_times" else names
        raise DataError(f'No {first} is seen with every {second}, so nothing would be left. Use how="fill".')
    return _as_pandas(data).take(rows[kept[np.lexsort((time.codes[kept], unit.codes[kept]))]])


def _filled(
    data: pd.DataFrame, frame: Frame, names: tuple[str, str], rows: Array, factors: tuple[Factor, Factor]
) -> pd.DataFrame:
    unit, time = factors
    size = unit.n_levels * time.n_levels
    if size > MAX_FILLED_ROWS:
        raise DataError(f"Filling would give {size:,} rows, past the limit of {MAX_FILLED_ROWS:,}. Check index=.")
    what = f"Filling {size:,} rows of {data.shape[1]:,} columns"
    require_memory(size * (2 * data.shape[1] + 4), what, "Keep fewer columns; most estimators need no balance.")
    source = np.full(size, -1)
    source[unit.codes.astype(np.int64) * time.n_levels + time.codes] = rows
    filled = data.reset_index(drop=True).reindex(source).reset_index(drop=True)
    keys = {}
    for name, factor, codes in zip(names, factors, np.divmod(np.arange(size), time.n_levels), strict=True):
        example = np.empty(factor.n_levels, np.intp)  # Copying from a row keeps the column's own type.
        example[factor.codes] = rows
        keys[name] = frame.column(name).array.take(np.where(source < 0, example[codes], source))
    for position, column in enumerate(data.columns):
        if str(column) in keys:
            filled.isetitem(position, keys[str(column)])
    levels = [
        pd.Index(keys[name] if name in keys else pd.Series(data.index.get_level_values(j)).reindex(source), name=name)
        for j, name in enumerate(frame.index_names)
        if name is not None
    ]
    return filled.set_index(levels) if levels else filled
