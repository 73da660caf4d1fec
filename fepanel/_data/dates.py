"""The one reader of dates in text. A column has one order of day and month, never one for each value."""

import re
from typing import Any

import pandas as pd

from fepanel._support import caveat
from fepanel.errors import DataWarning

_ISO_DAY = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:?\d\d)?)?)?")
_ISO_QUARTER = re.compile(r"\d{4}-?[Qq][1-4]")
_YEAR_LAST = re.compile(r"\s*(\d\d?)[-/. ](\d\d?)[-/. ](\d\d|\d{4})([T ].*)?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
# Apr-20 and 04/20, which pandas reads as a day of the year 1.
_NO_YEAR = re.compile(rf"(?i){_MONTH}[-/ ]?\d\d?|\d\d?[-/ ]?{_MONTH}|\d\d?/\d\d?")
_SPELLINGS = [
    (re.compile(r"((?:1[6-9]|2[01])\d\d)(0[1-9]|1[0-2])"), r"\1-\2"),  # pandas would read 200501 as 20 May 2001.
    (re.compile(r"(\d{4})[Mm](\d\d)"), r"\1-\2"),
    (re.compile(r"(\d{4})[Mm](\d)"), r"\1-0\2"),
    (re.compile(r"[Qq]([1-4])[-/ ]?(\d{4})"), r"\2Q\1"),
    (re.compile(rf"(?i)(\d{{4}})[- ]({_MONTH})"), r"\2 \1"),
]
_CLEAR_DATE = re.compile(
    rf"(?i)(\d\d?[-/.]\d\d?[-/.]\d{{4}}|\d\d?/\d\d?/\d\d|\d{{4}}[-/]\d\d?([-/]\d\d?)?|\d\d?/\d{{4}}|\d{{4}}-?q[1-4]"
    rf"|(\d\d?[- ]?)?{_MONTH}[- ]?(\d\d?,? )?\d{{4}}|\d\d?-{_MONTH}-\d\d)([T ]\d\d?:\d\d[:.\d]*( ?[ap]m)?)?"
)


def iso_dates(labels: pd.Index) -> pd.DatetimeIndex | None:
    """Read labels such as 2021-02-01, 2021-02 or 2021Q1 as dates; None unless all are such."""

    def all_match(pattern: re.Pattern[str]) -> bool:
        return len(labels) > 0 and all(isinstance(label, str) and pattern.fullmatch(label) for label in labels)

    try:
        if all_match(_ISO_QUARTER):
            return pd.DatetimeIndex([_quarter_start(label) for label in labels])
        if all_match(_ISO_DAY):
            has_zone = any(re.search(r":\d\d.*[-+Z]", label) for label in labels)
            return pd.DatetimeIndex(pd.to_datetime(labels.astype(object), format="ISO8601", utc=has_zone))
    except ValueError:  # Such as the school year 2019-20.
        pass
    return None


def read_dates(labels: pd.Index, name: Any, among: pd.Index | None = None) -> pd.DatetimeIndex:
    """Read the text of the column `name`, or raise ValueError. Dates that it should be `among` may settle its order."""
    if (dates := iso_dates(labels)) is not None:
        return dates
    fields = [_YEAR_LAST.fullmatch(label) for label in labels]
    if not any(fields):
        return pd.DatetimeIndex([moment_of(label) for label in labels])
    readings = [_in_order(labels, fields, day) for day in (2, 1) if all(int(f[3 - day]) <= 12 for f in fields if f)]
    if not readings:
        raise ValueError("its dates have the day first in some values, and the month in others")
    fitting = [] if among is None else [dates for dates in readings if _lie_among(dates, among)]
    first, *others = sorted(fitting, key=lambda dates: -dates.isin(among).sum()) or readings
    if others and not first.equals(others[0]):
        j = int((first != others[0]).argmax())
        note = f"For {name!r}, {labels[j]!r} was read as {first[j]:%d %B %Y}, but may be {others[0][j]:%d %B %Y}."
        caveat(note, DataWarning, "Write the year first, as in 2020-03-05, or use pandas.to_datetime with its format=.")
    return first


def is_date_text(text: str) -> bool:
    """Tell text that is surely a date: not a code such as 1.2.10, nor a time with its zone."""
    return bool(_CLEAR_DATE.fullmatch(_respelt(text)) or (_NO_YEAR.fullmatch(text) and not text[0].isdecimal()))


def has_year_last(text: str) -> bool:
    """Tell dates such as 05/03/2020."""
    return bool(_YEAR_LAST.fullmatch(text))


def usual_spelling(text: str) -> str:
    """Write 200501, Stata's 2005m1 or Q1 2005 as pandas reads them rightly. Raise ValueError for Jan-05."""
    if _NO_YEAR.fullmatch(text):
        raise ValueError(f"{text!r} needs a year of four digits")
    return _respelt(text)


def moment_of(value: Any) -> pd.Timestamp:
    """Read one date whose order of day and month is plain."""
    if isinstance(value, str) and _ISO_QUARTER.fullmatch(value := usual_spelling(value)):
        return pd.Timestamp(_quarter_start(value))
    return pd.Timestamp(value)


def _quarter_start(text: str) -> str:
    return f"{text[:4]}-{3 * int(text[-1]) - 2:02}-01"


def _respelt(text: str) -> str:
    return next((found.expand(usual) for form, usual in _SPELLINGS if (found := form.fullmatch(text))), text)


def _in_order(labels: pd.Index, fields: list[re.Match[str] | None], day: int) -> pd.DatetimeIndex:
    """Read the labels with the day as their first or their second number."""
    pairs = zip(labels, fields, strict=True)
    return pd.DatetimeIndex([pd.Timestamp(f"{f[3 - day]}/{f[day]}/{f[3]}{f[4] or ''}" if f else x) for x, f in pairs])


def _lie_among(dates: pd.DatetimeIndex, known: pd.Index) -> bool:
    inside = dates[(dates >= known.min()) & (dates <= known.max())]
    return bool(len(inside) and inside.isin(known).all())
