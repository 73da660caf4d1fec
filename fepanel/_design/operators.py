"""Arithmetic, comparison and logic on evaluated values. A missing operand gives a missing result."""

import operator
from typing import Any

import numpy as np
import pandas as pd

from fepanel._data import as_numbers
from fepanel._design.values import Basis, Dummies, Logical, is_by_row, missing_rows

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
_COMPARISONS = {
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
    what = f"{value.name!r}, which holds {value.dtype} values" if isinstance(value, pd.Series) else type(value).__name__
    raise TypeError(f"a number is needed, not {what}")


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
    if isinstance(left, Basis | Dummies) or isinstance(right, Basis | Dummies):
        raise TypeError(f"{symbol} cannot be applied to something that gives several columns")
    if symbol in _COMPARISONS:
        return logical(_COMPARISONS[symbol](*_comparable(left, right)), left, right)
    if symbol in ("&", "|"):
        return _connect(symbol, numeric(left), numeric(right))
    if symbol == "%in%":
        return logical(
            pd.Series(_plain(left)).isin(right if isinstance(right, list | tuple | range) else [right]), left
        )
    if symbol == ":":
        return _range(left, right)
    if symbol not in _ARITHMETIC:
        raise TypeError(f"{symbol} has no meaning here")
    return _arithmetic(symbol, numeric(left), numeric(right))


def _plain(value: Any) -> Any:
    return value.values if isinstance(value, Logical) else value


def _comparable(left: Any, right: Any) -> tuple[Any, Any]:
    """Refuse to compare numbers with text, which would be false in every row."""
    left, right = _plain(left), _plain(right)
    for one, other in ((left, right), (right, left)):
        is_text = isinstance(other, str) or (isinstance(other, pd.Series) and pd.api.types.is_string_dtype(other))
        if is_text and isinstance(one, np.ndarray | int | float):
            raise TypeError("numbers cannot be compared with text")
    return left, right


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
