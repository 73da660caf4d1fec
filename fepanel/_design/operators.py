"""Arithmetic, comparison and logic on evaluated values. A missing operand gives a missing result."""

import operator
from typing import Any

import numpy as np
import pandas as pd

from fepanel._data import as_numbers, compare
from fepanel._design.values import Dummies, Expansion, Logical, is_by_row, missing_rows

_MAX_RANGE = 1_000_000
_ARITHMETIC = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "%": operator.mod,
    "//": operator.floordiv,
}
COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


def numeric(value: Any) -> Any:
    """Give a value as a float array or a number, or raise TypeError."""
    if isinstance(value, Logical):
        return value.values
    if isinstance(value, np.ndarray | int | float | np.number | np.bool_):
        return value
    if isinstance(value, pd.Series):
        raise TypeError(f"a number is needed, not {value.name!r}, which holds {value.dtype} values")
    what = {Dummies: "a factor", Expansion: "several columns", str: "text", list: "a list (put a column in the data)"}
    raise TypeError(f"a number is needed, not {what.get(type(value), type(value).__name__)}")


def from_series(series: pd.Series) -> Any:
    """Give a column as floats or a Logical where it is one, else as it is."""
    values = as_numbers(series)
    if values is None:
        return series
    return Logical(values) if series.dtype.kind == "b" else values


def logical(truth: Any, *sources: Any) -> Any:
    """Make a Logical that is missing wherever one of its sources is."""
    if not is_by_row(truth):
        return bool(truth)
    values = truth.to_numpy(float, na_value=np.nan, copy=True) if isinstance(truth, pd.Series) else truth.astype(float)
    for source in filter(is_by_row, sources):
        values[missing_rows(source)] = np.nan
    return Logical(values)


def binary(symbol: str, left: Any, right: Any) -> Any:
    """Apply an infix operator."""
    if isinstance(left, Expansion | Dummies) or isinstance(right, Expansion | Dummies):
        raise TypeError(f"{symbol} cannot be applied to something that gives several columns")
    if symbol in COMPARISONS:
        if any(isinstance(side, list | tuple | range) for side in (left, right)):
            raise TypeError("a list cannot be compared; write x %in% c(1, 2)")
        return logical(compare.relate(COMPARISONS[symbol], _as_column(left), _as_column(right)), left, right)
    if symbol in ("&", "|"):
        return _connect(symbol, numeric(left), numeric(right))
    if symbol == "%in%":
        if is_by_row(right) or not is_by_row(left):
            raise TypeError("%in% takes a column and then constants, as in g %in% c('a', 'b')")
        return logical(compare.is_in(_as_column(left), [x for x in as_levels(right) if not pd.isna(x)]), left)
    if symbol == ":":
        return _range(left, right)
    if symbol not in _ARITHMETIC:
        raise TypeError(f"{symbol} has no meaning here")
    if list in (type(left), type(right)) and not (is_by_row(left) or is_by_row(right)):
        pairs = np.broadcast(np.array(left, object), np.array(right, object))  # As in 2000 + 0:2.
        return [_arithmetic(symbol, numeric(a), numeric(b)) for a, b in pairs]
    return _arithmetic(symbol, numeric(left), numeric(right))


def as_levels(value: Any) -> list[Any]:
    """Read one level or several."""
    return list(value) if isinstance(value, list | tuple | range) else [value]


def plain(value: Any) -> Any:
    """Give truth values as numbers, and categories or objects that are numbers or dates in their own type."""
    if not isinstance(value, pd.Series):
        return value.values if isinstance(value, Logical) else value
    kind = compare.kind_of(value)
    if kind == "dates":
        is_native = isinstance(value.array, pd.arrays.DatetimeArray)
        return value if is_native else pd.to_datetime(value.astype(object))
    return as_numbers(value.astype(object)) if kind == "numbers" else value


def _as_column(value: Any) -> Any:
    if isinstance(value, pd.Series):
        return value.reset_index(drop=True)
    return pd.Series(plain(value), copy=False) if is_by_row(value) else value


def _arithmetic(symbol: str, left: Any, right: Any) -> Any:
    if not is_by_row(left) and not is_by_row(right):
        # As floats, so that 9^9^9 overflows at once instead of filling memory.
        result = float(_ARITHMETIC[symbol](np.float64(left), np.float64(right)))
        return int(result) if result.is_integer() and abs(result) < 2**53 else result
    result = _ARITHMETIC[symbol](left, right)
    return np.where(np.isnan(left) | np.isnan(right), np.nan, result) if symbol == "^" else result


def _connect(symbol: str, left: Any, right: Any) -> Any:
    """Apply R's three-valued logic: false & missing is false, and true | missing is true."""
    a, b = np.abs(np.sign(left * 1.0)), np.abs(np.sign(right * 1.0))
    decisive = 0.0 if symbol == "&" else 1.0
    values = np.where((a == decisive) | (b == decisive), decisive, np.maximum(a, b))
    return Logical(values) if values.ndim else bool(values)


def _range(first: Any, last: Any) -> list[int]:
    if not (isinstance(first, int) and isinstance(last, int)) or abs(last - first) > _MAX_RANGE:
        raise TypeError(f"inside a call, a:b is a range of at most {_MAX_RANGE:,} whole numbers; multiply with *")
    return list(range(first, last + 1) if first <= last else range(first, last - 1, -1))
