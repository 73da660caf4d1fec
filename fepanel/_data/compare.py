"""Compare columns and constants by what they hold, however they are stored. A missing value equals nothing."""

import numbers
import operator
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from fepanel._data.dates import has_year_last, is_date_text, moment_of, read_dates
from fepanel._data.numbers import as_numbers
from fepanel._data.spans import as_written, check_moments, check_relation, periods_named, relate_periods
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
            found[rows] = np.asarray(
                relation(*_alike(plain(column[rows]), plain(other[rows]), relation is operator.eq)), bool
            )
        else:
            found[rows] = np.asarray(_with_constant(relation, plain(column[rows]), other), bool)
    return found


def is_in(column: pd.Series, values: list[Any]) -> Array:
    """Mark the rows whose value is listed. A missing value in the list asks for the missing rows."""
    if _is_object_text(column):
        return _by_value(column, lambda distinct: is_in(distinct, values))
    known, present = [value for value in values if pd.isna(value) is not True], column.notna().to_numpy()
    found = ~present & (len(known) < len(values))
    if known and present.any():
        found[present] = _is_listed(plain(column[present]), known)
    return found


def _with_constant(relation: Callable[[Any, Any], Any], column: pd.Series, constant: Any) -> Any:
    column, (constant,) = _dated(column, [constant], relation is operator.eq)
    left, (right,) = _with_constants(column, [constant])
    if isinstance(left.dtype, pd.PeriodDtype):
        return relate_periods(relation, left, right)
    if left.dtype.kind == "M":
        check_relation(relation, left, constant)
    return relation(left, right)


def _is_listed(column: pd.Series, constants: list[Any]) -> Array:
    column, constants = _dated(column, constants, for_equality=True)
    left, read = _with_constants(column, constants)
    if isinstance(left.dtype, pd.PeriodDtype):
        return _by_period(left, read)
    if left.dtype.kind == "M":
        check_moments(left, constants)
    return left.isin(read).to_numpy(bool)


def _by_period(column: pd.Series, spans: list[tuple[pd.Period, pd.Period]]) -> Array:
    codes, periods = pd.factorize(column)
    return np.any([(periods >= first) & (periods <= last) for first, last in spans], axis=0)[codes]


def _dated(column: pd.Series, constants: list[Any], for_equality: bool) -> tuple[pd.Series, list[Any]]:
    """Read a column of dates in text as dates. Equal texts are equal dates, so that is needed only for other forms."""
    if not _has_date_texts(column) or not all(map(_may_be_time, constants)):
        return column, constants
    codes, labels = pd.factorize(column.astype(object))
    if for_equality and {_form(str(value)) for value in constants} <= set(map(_form, labels)):
        return column, constants
    own = [value for value in constants if isinstance(value, str) and has_year_last(value)]
    dates = _dates_in(labels.append(pd.Index(own, dtype=object)), column)  # The column's order of day and month holds.
    if dates is None:
        return column, constants
    read = dict(zip(own, dates[len(labels) :], strict=True))
    return pd.Series(dates[codes], column.index, name=column.name), [read.get(value, value) for value in constants]


def _both_dated(left: pd.Series, right: pd.Series, for_equality: bool) -> tuple[pd.Series, pd.Series]:
    """Read two columns of dates in text, with one order of day and month."""
    if not (_has_date_texts(left) and _has_date_texts(right)):
        return left, right
    codes, labels = pd.factorize(pd.concat([left.astype(object), right.astype(object)]))
    if (for_equality and len(set(map(_form, labels))) == 1) or (dates := _dates_in(labels, left, right)) is None:
        return left, right
    return pd.Series(dates[codes[: len(left)]], left.index), pd.Series(dates[codes[len(left) :]], right.index)


def _dates_in(labels: pd.Index, *columns: pd.Series) -> pd.DatetimeIndex | None:
    """Give None for text that is no dates but starts with its year, as 2019-20 does, and so sorts as it stands."""
    names = " and ".join(str(column.name) for column in columns)
    with suppress(ValueError, TypeError):
        if not (dates := read_dates(labels, names)).hasnans:
            return dates
    if all(str(column.iloc[0])[:4].isdecimal() for column in columns):
        return None
    raise TypeError(f"not all the text in {names} reads as dates. Convert it with pandas.to_datetime and its format=")


def _has_date_texts(column: pd.Series) -> bool:
    is_ordered = getattr(column.dtype, "ordered", False)
    return (
        not is_ordered
        and isinstance(first := column.iloc[0], str)
        and is_date_text(first)
        and not first.isdecimal()
        and kind_of(column) == "text"
    )


def _may_be_time(value: Any) -> bool:
    text = str(value) if isinstance(value, str | numbers.Integral) else ""
    if re.fullmatch(r"\d{4}-\d\d-\d\d", text):  # 2005-02-31 is no date, but ISO text sorts beside it.
        return pd.notna(pd.to_datetime(text, errors="coerce"))
    return is_date_text(text) or (text.isdecimal() and len(text) in (4, 8))


def _form(text: str) -> str:
    return re.sub(r"[A-Za-z]+", "a", re.sub(r"\d", "0", text))


def _is_object_text(column: pd.Series) -> bool:
    return column.dtype == object and kind_of(column) == "text"


def _by_value(column: pd.Series, judge: Callable[[pd.Series], Array]) -> Array:
    """Judge each distinct text once, and then a missing one: every pass over Python objects is slow."""
    codes, labels = pd.factorize(column.to_numpy())
    return judge(pd.Series(np.append(labels, [np.nan]), dtype=pd.StringDtype("python"), name=column.name))[codes]


def _alike(left: pd.Series, right: pd.Series, for_equality: bool) -> tuple[pd.Series, pd.Series]:
    left, right = _both_dated(left, right, for_equality)
    kinds = kind_of(left), kind_of(right)
    if kinds == ("periods", "periods") and left.dtype != right.dtype:
        raise TypeError(f"{_named(left)} and {_named(right)} hold Periods of two lengths. Convert one with .dt.asfreq")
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
            moment, zone = moment_of(as_written(value, column.name)), getattr(column.dtype, "tz", None)
            return moment.tz_convert(zone) if moment.tz and zone else moment.tz_localize(zone) if zone else moment
        if kind == "periods":
            return periods_named(value, column)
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


def _named(column: pd.Series) -> str:
    return "one side" if column.name is None else repr(column.name)
