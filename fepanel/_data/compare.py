"""Compare columns and constants by what they hold, however they are stored. A missing value equals nothing."""

import numbers
import operator
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from fepanel._data.dates import has_year_last, read_dates, with_dash
from fepanel._data.numbers import as_numbers
from fepanel._support import Array

_EXACT_IN_FLOATS = 2**53
_MIRRORED: dict[Any, Any] = {
    operator.lt: operator.gt,
    operator.gt: operator.lt,
    operator.le: operator.ge,
    operator.ge: operator.le,
}
_KINDS = {
    **dict.fromkeys(("integer", "floating", "mixed-integer-float", "integer-na", "decimal", "boolean"), "numbers"),
    **dict.fromkeys(("date", "datetime", "datetime64"), "dates"),
    **dict.fromkeys(("timedelta", "timedelta64"), "durations"),
    "period": "periods",
    "string": "text",
}


def kind_of(value: Any) -> str | None:
    """Say whether a column or a constant holds numbers, text, dates, periods or durations."""
    if not isinstance(value, pd.Series):
        return _KINDS.get(pd.api.types.infer_dtype([value]))
    if isinstance(value.dtype, pd.CategoricalDtype):
        return _KINDS.get(pd.api.types.infer_dtype(value.dtype.categories))
    held = pd.api.types.infer_dtype(value)
    return _KINDS.get(pd.api.types.infer_dtype(value.dropna()) if held.startswith("mixed") else held)


def plain(column: pd.Series) -> pd.Series:
    """Give numbers, truth values and times in one type each, so that arithmetic and methods act alike on all."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and (dtype.kind in "fbmM" or dtype == np.int64):
        return column
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind in "mM":
        values = column.array.__arrow_array__().to_pandas(date_as_object=False)  # type: ignore[attr-defined]
        return values.set_axis(column.index).rename(column.name)
    kind = kind_of(column)
    if isinstance(dtype, pd.CategoricalDtype):
        if kind in ("text", None) or (dtype.ordered and not dtype.categories.is_monotonic_increasing):
            return column
        return plain(column.astype(object if column.hasnans else dtype.categories.dtype))
    if kind == "numbers":
        return _plain_numbers(column)
    if kind == "dates" and not isinstance(dtype, pd.DatetimeTZDtype):
        return pd.to_datetime(column.astype(object))
    if kind == "periods" and not isinstance(dtype, pd.PeriodDtype):
        return column.infer_objects()
    return pd.to_timedelta(column.astype(object)) if kind == "durations" else column


def is_single(column: pd.Series) -> bool:
    """Tell whether a column is stored in single precision."""
    return bool(getattr(column.dtype, "numpy_dtype", column.dtype) == np.float32)


def _plain_numbers(column: pd.Series) -> pd.Series:
    held = pd.api.types.infer_dtype(column.dropna() if column.dtype == object else column)
    if held == "boolean":
        return column.astype("boolean" if column.hasnans else bool)
    floats = as_numbers(column)
    if floats is None:
        return column
    if held == "integer" and (np.abs(floats) >= _EXACT_IN_FLOATS).any():
        return column  # As floats, such identifiers would merge.
    dtype = np.int64 if held == "integer" and not column.hasnans else np.float32 if is_single(column) else np.float64
    return pd.Series(floats.astype(dtype, copy=False), column.index, name=column.name)


def relate(relation: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    """Compare two sides, of which either may be a column or a constant. Formulas and `subset=` both do so here."""
    if isinstance(left, pd.Series):
        return compare(relation, left, right)
    return (
        compare(_MIRRORED.get(relation, relation), right, left)
        if isinstance(right, pd.Series)
        else relation(left, right)
    )


def compare(relation: Callable[[Any, Any], Any], column: pd.Series, other: Any) -> Array:
    """Mark the rows in which a column stands in a relation to a constant or to another column."""
    if relation is operator.ne:
        return ~compare(operator.eq, column, other)
    by_row = isinstance(other, pd.Series)
    if column.dtype == np.float64 and (other.dtype == np.float64 if by_row else type(other) in (int, float)):
        return np.asarray(relation(column.to_numpy(), other.to_numpy() if by_row else other))
    if not by_row and _is_object_text(column):
        return _by_value(column, lambda values: compare(relation, values, other))
    present = column.notna().to_numpy() & (other.notna().to_numpy() if by_row else pd.notna(other))
    found = np.zeros(len(column), bool)
    if present.any():
        rows = slice(None) if present.all() else present
        if by_row:
            left, right = _alike(plain(column[rows]), plain(other[rows]), relation is operator.eq)
        else:
            left, (right,) = _with_constants(plain(column[rows]), [other])
            if relation is operator.eq:
                _check_moments(left, [other])
        found[rows] = np.asarray(relation(left, right), bool)
    return found


def is_in(column: pd.Series, values: list[Any]) -> Array:
    """Mark the rows whose value is listed. A missing value in the list asks for the missing rows."""
    if _is_object_text(column):
        return _by_value(column, lambda distinct: is_in(distinct, values))
    known, present = [value for value in values if pd.isna(value) is not True], column.notna().to_numpy()
    found = ~present & (len(known) < len(values))
    if known and present.any():
        left, read = _with_constants(plain(column[present]), known)
        _check_moments(left, known)
        found[present] = left.isin(read).to_numpy(bool)
    return found


def _check_moments(column: pd.Series, constants: list[Any]) -> None:
    """Refuse a year, a month or a day that stands for its first moment alone, when the column has others within it."""
    if column.dtype.kind != "M":
        return
    spans: dict[Any, list[pd.Period]] = {}
    for text in constants:
        if isinstance(text, str | numbers.Integral) and ":" not in str(text):
            span = pd.Period(_as_written(text, column), "D" if has_year_last(str(text)) else None)
            spans.setdefault(span.freq, []).append(span)
    moments = pd.DatetimeIndex(column.unique() if spans else []).tz_localize(None)
    for length, named in spans.items():
        own = moments.to_period(length)
        if len(inside := moments[own.isin(named) & (moments != own.start_time)]):
            span = inside[0].to_period(length)
            raise TypeError(
                f"'{span}' is the moment {span.start_time}, and does not match {inside[0]} in {_named(column)}. "
                f"For all of it, compare with a range, as in >= '{span}' and < '{span + 1}'"
            )


def _is_object_text(column: pd.Series) -> bool:
    return column.dtype == object and kind_of(column) == "text"


def _by_value(column: pd.Series, judge: Callable[[pd.Series], Array]) -> Array:
    """Judge each distinct text once, and then a missing one: every pass over Python objects is slow."""
    codes, labels = pd.factorize(column.to_numpy())
    return judge(pd.Series(np.append(labels, [np.nan]), dtype=pd.StringDtype("python"), name=column.name))[codes]


def _alike(left: pd.Series, right: pd.Series, for_equality: bool) -> tuple[pd.Series, pd.Series]:
    kinds = kind_of(left), kind_of(right)
    if None in kinds or kinds[0] == kinds[1]:
        has_categories = any(isinstance(side.dtype, pd.CategoricalDtype) for side in (left, right))
        return (left.astype(object), right.astype(object)) if for_equality and has_categories else (left, right)
    if "text" not in kinds:
        raise TypeError(f"{_named(left)} holds {kinds[0]}, and {_named(right)} {kinds[1]}")
    return (_text_as(left, kinds[1]), right) if kinds[0] == "text" else (left, _text_as(right, kinds[0]))


def _with_constants(column: pd.Series, constants: list[Any]) -> tuple[pd.Series, list[Any]]:
    """Bring both to one kind, since values of two kinds would be unequal in every row."""
    kind = kind_of(column)
    if kind == "text":
        wanted = {kind_of(example) for example in {type(value): value for value in constants}.values()}
        if "text" in wanted or None in wanted:
            return column, [str(value) if isinstance(value, numbers.Integral) else value for value in constants]
        kind = wanted.pop()
        column = _text_as(column, kind)
    return column, [_constant_as(value, kind, column) for value in constants]


def _text_as(column: pd.Series, kind: str | None) -> pd.Series:
    codes, labels = pd.factorize(column.astype(object))
    read: Any = None
    if kind == "dates":
        with suppress(ValueError):
            read = read_dates(labels, column.name)
    elif kind == "numbers":
        read = pd.to_numeric(labels, errors="coerce")
    if read is None or read.hasnans:
        example = labels[0 if read is None else read.isna().argmax()]
        raise TypeError(f"{_named(column)} holds text, such as {example!r}, which cannot be compared with {kind}")
    return pd.Series(read[codes], column.index, name=column.name)


def _constant_as(value: Any, kind: str | None, column: pd.Series) -> Any:
    try:
        if kind == "numbers":
            number = _number(value)
            return np.float32(number) if column.dtype == np.float32 else number
        if kind == "dates":
            moment, zone = pd.Timestamp(_as_written(value, column)), getattr(column.dtype, "tz", None)
            return moment.tz_convert(zone) if moment.tz and zone else moment.tz_localize(zone) if zone else moment
        if kind == "periods":
            return value if isinstance(value, pd.Period) else pd.Period(_as_written(value, column), column.dt.freq)
        if kind == "durations" and not (isinstance(value, int | float) and value):
            return pd.Timedelta(value)
        if kind is None:
            return value
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{_named(column)} holds {kind}, which cannot be compared with {value!r}")


def _number(value: Any) -> Any:
    if isinstance(value, str):
        truth = {"true": True, "false": False}.get(value.lower())
        return truth if truth is not None else int(value) if value.isdecimal() else float(value)
    return value if isinstance(value, numbers.Integral | np.bool_) else float(value)


def _as_written(value: Any, column: pd.Series) -> Any:
    """Read 2001 and 20010131 as dates, and not as counts of nanoseconds."""
    if not isinstance(value, numbers.Real | str):
        return value
    text = with_dash(str(value))
    return read_dates(pd.Index([text]), column.name)[0] if has_year_last(text) else text


def _named(column: pd.Series) -> str:
    return "one side" if column.name is None else repr(column.name)
