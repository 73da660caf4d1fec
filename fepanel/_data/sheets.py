"""Find which way a spreadsheet lies, and put its times down the rows."""

import re

import pandas as pd

from fepanel._data.dates import is_date_text
from fepanel._data.factor import level_text
from fepanel._data.numbers import as_numbers
from fepanel._data.panel import is_time_name
from fepanel._support import listing, warn
from fepanel.errors import DataError, DataWarning, OptionError

_YEAR = r"(1[7-9]|2[01])\d\d"
_TIME_LABEL = re.compile(rf"[A-Za-z_ ]*{_YEAR}([-_ ]?[QqMm]?\d\d?| \[\w+\])?")
_MONTH = re.compile(r"(?i)jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec")


def times_down(sheet: pd.DataFrame, unit: str, time: str | None) -> pd.DataFrame:
    """Turn a sheet that has a row for each unit. Its names decide or, failing those, the look of its labels."""
    rows_are = {sheet.index.name, *sheet.columns}
    if sheet.empty or sheet.columns.name == unit or (time is not None and time in rows_are):
        return sheet
    if unit in rows_are or (time is not None and sheet.columns.name == time):
        return _turned(_by_unit(sheet, unit))
    labelled = _by_first_column(sheet)
    rows, columns = labelled.index, labelled.columns
    if not len(columns) or not all(map(_is_time, columns[-2:])) or is_time_name(rows.name) or _is_time(rows[0]):
        return sheet
    if is_time_name(columns.name):
        return _turned(labelled)
    seen = f"The sheet's columns ({listing(map(level_text, columns[-3:]))}) look like times, and its rows do not"
    advice = "To say which they are, name the rows' labels in unit= or in time=."
    are_names = rows.inferred_type == "string" and not all(
        re.search(r"\d", x) or _MONTH.match(x) for x in rows.dropna()
    )
    taken = "so the rows are taken as units" if are_names else "but the rows are still taken as times"
    warn(f"{seen}, {taken}. {advice}", DataWarning)
    return _turned(labelled) if are_names else sheet


def _only_counts(index: pd.Index) -> bool:
    return index.name is None and index.dtype.kind == "i" and index.min() <= 1


def _by_first_column(sheet: pd.DataFrame) -> pd.DataFrame:
    has_labels = _only_counts(sheet.index) and as_numbers(sheet.iloc[:, 0]) is None
    return sheet.set_index(sheet.columns[0]) if has_labels else sheet


def _by_unit(sheet: pd.DataFrame, unit: str) -> pd.DataFrame:
    return sheet.set_index(unit) if unit in sheet.columns else _by_first_column(sheet)


def _turned(sheet: pd.DataFrame) -> pd.DataFrame:
    are_times = [_is_time(label) for label in sheet.columns]
    if any(are_times) and not all(are_times):
        others = listing(repr(label) for label, is_time in zip(sheet.columns, are_times, strict=True) if not is_time)
        raise OptionError(f"The sheet has a column for each time, but also {others}. Drop those, or name one as unit=.")
    sheet = sheet[sheet.index.notna() | sheet.notna().any(axis=1).to_numpy()]  # Spreadsheets end in blank rows.
    if sheet.index.hasnans:
        raise DataError("A sheet needs a unit in every row that has values.")
    times = pd.Index(sheet.columns.tolist(), name=sheet.columns.name)
    if all(re.fullmatch(_YEAR, level_text(label)) for label in times) and not isinstance(times, pd.PeriodIndex):
        times = times.astype(int)  # A file's header is text.
    return sheet.set_axis(times, axis=1).T.rename_axis(times.name or "time")


def _is_time(label: object) -> bool:
    if isinstance(label, str) and is_date_text(label):
        return True
    return hasattr(label, "year") or bool(_TIME_LABEL.fullmatch(level_text(label)))
