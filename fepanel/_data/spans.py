"""Constants such as 2004, "2004Q1" and 200403, which name a span of time, beside a column of dates or Periods."""

import numbers
import operator
from collections.abc import Callable
from typing import Any

import pandas as pd

from fepanel._data.dates import has_year_last, read_dates, usual_spelling
from fepanel._support import caveat
from fepanel.errors import DataWarning

Relation = Callable[[Any, Any], Any]
_DIGITS_OF_DATES = (4, 8, 12, 14)


def as_written(value: Any, name: Any) -> Any:
    """Read 2001, 200101 and 20010131 as dates, and not as counts of nanoseconds. Other numbers raise ValueError."""
    if not isinstance(value, numbers.Real | str):
        return value
    text = usual_spelling(str(int(value) if isinstance(value, float) and value.is_integer() else value))
    if (text.isdecimal() and len(text) not in _DIGITS_OF_DATES) or (isinstance(value, float) and value % 1):
        raise ValueError
    return read_dates(pd.Index([text]), name)[0] if has_year_last(text) else text


def periods_named(value: Any, column: pd.Series) -> tuple[pd.Period, pd.Period]:
    """Give the first and last of a column's Periods that a constant names: twelve months for a year."""
    written, frequency = as_written(value, column.name), column.dt.freq
    if not isinstance(written, str | pd.Period):
        return (pd.Period(written, frequency),) * 2
    span = pd.Period(written)
    if isinstance(written, str) and span.freqstr.startswith("Y") and isinstance(frequency, pd.offsets.QuarterEnd):
        return pd.Period(f"{span.year}Q1", frequency), pd.Period(f"{span.year}Q4", frequency)  # Perhaps a fiscal year.
    first, last = span.asfreq(frequency, "start"), (span + 1).asfreq(frequency, "start") - 1
    return (first, last) if first < last else (pd.Period(written, frequency),) * 2


def relate_periods(relation: Relation, column: pd.Series, span: tuple[pd.Period, pd.Period]) -> pd.Series:
    """Compare Periods with the whole of a span."""
    first, last = span
    if relation is operator.eq:
        return (column >= first) & (column <= last)
    return relation(column, last if relation in (operator.le, operator.gt) else first)


def check_relation(relation: Relation, column: pd.Series, constant: Any) -> None:
    """Beside dates, a span is its first moment. Refuse or warn where the whole of it would mark other rows."""
    if relation is operator.eq:
        check_moments(column, [constant])
    elif relation in (operator.le, operator.gt) and (found := _inside(column, [constant])):
        span, example = found
        sign, other, verb = ("<=", "<", "leaves out") if relation is operator.le else (">", ">=", "takes in")
        note = f"'{span}' is the moment {span.start_time}, so {sign} {verb} {example} in {_named(column)}."
        caveat(note, DataWarning, f"For its end, write {other} '{span + 1}'; for that moment, write its time too.")


def check_moments(column: pd.Series, constants: list[Any]) -> None:
    """Refuse a year, a month or a day that stands for its first moment alone, when the column has others within it."""
    if found := _inside(column, constants):
        span, example = found
        raise TypeError(
            f"'{span}' is the moment {span.start_time}, and does not match {example} in {_named(column)}. "
            f"For all of it, compare with a range, as in >= '{span}' and < '{span + 1}'"
        )


def _inside(column: pd.Series, constants: list[Any]) -> tuple[pd.Period, pd.Timestamp] | None:
    """Find a span that a constant names, and a date in it that is not its first moment."""
    spans: dict[Any, list[pd.Period]] = {}
    for text in constants:
        if isinstance(text, str | numbers.Real) and ":" not in str(text):
            span = pd.Period(as_written(text, column.name), "D" if has_year_last(str(text)) else None)
            spans.setdefault(span.freq, []).append(span)
    moments = pd.DatetimeIndex(column.unique() if spans else []).tz_localize(None)
    for length, named in spans.items():
        own = moments.to_period(length)
        if len(inside := moments[own.isin(named) & (moments != own.start_time)]):
            return inside[0].to_period(length), inside[0]
    return None


def _named(column: pd.Series) -> str:
    return "the dates" if column.name is None else repr(column.name)
