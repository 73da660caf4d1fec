"""The functions that every formula knows, and calls to the caller's own."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from fepanel._data import encode, level_text
from fepanel._design.operators import as_levels, from_series, logical, numeric, plain
from fepanel._design.values import Dummies, Expansion, Logical, is_by_row, missing_rows
from fepanel._support import Array


def _elementwise(function: Callable[..., Any], *values: Any) -> Any:
    if len(values) != 1:
        raise TypeError("it takes one argument")
    return function(numeric(values[0]) if is_by_row(values[0]) else numeric(values[0]) * 1.0)


def _log(x: Any, base: float | None = None) -> Any:
    return _elementwise(np.log, x) if base is None else _elementwise(np.log, x) / np.log(numeric(base))


def _if_else(condition: Any, yes: Any, no: Any) -> Any:
    test, yes, no = numeric(condition), plain(yes), plain(no)
    if any(isinstance(branch, str | pd.Series) for branch in (yes, no)):
        chosen = np.where(test != 0, np.asarray(yes, object), np.asarray(no, object))
        return pd.Series(np.where(np.isnan(test), np.array(None), chosen))
    return np.where(np.isnan(test), np.nan, np.where(test != 0, numeric(yes), numeric(no)))


def _as_numeric(x: Any) -> Any:
    x = plain(x)
    if not isinstance(x, pd.Series):
        return numeric(x)
    if x.dtype.kind == "M":
        return from_series((x.dt.tz_localize(None) - pd.Timestamp(0)) / pd.Timedelta(days=1))
    return from_series(pd.to_numeric(x.astype(object)))


def _as_character(x: Any) -> Any:
    if not is_by_row(x):
        return level_text(x)
    if isinstance(x, Expansion) or (isinstance(x, Dummies) and x.slope):
        raise TypeError("it takes one column")
    factor = x.factor if isinstance(x, Dummies) else encode(x.values if isinstance(x, Logical) else x)
    texts = [str(bool(label)).upper() if isinstance(x, Logical) else level_text(label) for label in factor.labels]
    return pd.Series(np.array([*texts, None], object)[factor.codes])


def _extreme(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    return reduce(function, map(numeric, others), numeric(first) * 1.0)


def _concatenate(*items: Any) -> list[Any]:
    if any(map(is_by_row, items)):
        raise TypeError("c() joins constants; several outcomes are written c(y1, y2) ~ x")
    return [part for item in items for part in as_levels(item)]


_NUMPY_NAMES = "sqrt exp expm1 abs log1p log2 log10 sign floor sin cos tan tanh"
_R_NAMES = {"asinh": np.arcsinh, "atan": np.arctan, "ceiling": np.ceil}
_UFUNCS = {name: getattr(np, name) for name in _NUMPY_NAMES.split()} | _R_NAMES

ROW_WISE: dict[str, Callable[..., Any]] = {
    **{name: partial(_elementwise, function) for name, function in _UFUNCS.items()},
    "I": lambda x: x,
    "c": _concatenate,
    "log": _log,
    "pmin": partial(_extreme, np.minimum),
    "pmax": partial(_extreme, np.maximum),
    "exp10": lambda x: 10.0 ** numeric(x),
    "round": lambda x, digits=0: np.round(numeric(x), digits),
    "ifelse": _if_else,
    "np.where": _if_else,
    "as.numeric": _as_numeric,
    "as.character": _as_character,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    **dict.fromkeys(("is.na", "np.isnan", "pd.isna"), lambda x: logical(missing_rows(x))),
    "np.nan_to_num": lambda x, **options: np.nan_to_num(numeric(x), **options),
}
"""Functions whose value in a row depends on that row alone."""

INSTEAD = {
    **dict.fromkeys(("sw", "sw0", "csw", "csw0", "mvsw"), "It must be a term of the regressors or of the effects."),
    **dict.fromkeys(("interaction", "paste", "paste0"), "Write a^b among the effects, or i(a, i.b)."),
    **dict.fromkeys(("as.ordered", "ordered"), "Write factor(x)."),
    **dict.fromkeys(("regex", ".."), 'It takes one pattern in quotes, as in regex("^z"), in a model\'s formula.'),
    **dict.fromkeys(("list", "."), "It belongs in bin=. For several values, write c(1, 2)."),
    "cut": 'Write bin(x, "cut::29]49]"), or call pandas.cut under the name that you imported: pd.cut(x, 3).',
    "quantile": "Write np.nanquantile(x, 0.5).",
    "ln": "The natural logarithm is log(x).",
    "as.Date": "Compare dates with text, as in I(date >= '2010-01-31').",
}
"""What to write for functions that an R user may reach for."""

SUMMARIES: dict[str, Callable[[Array], Any]] = {
    **{name: getattr(np, name) for name in ("mean", "median", "min", "max", "sum")},
    **{f"np.{name}": getattr(np, name) for name in ("mean", "median", "min", "max", "sum", "std", "var")},
    "sd": partial(np.std, ddof=1),
    "var": partial(np.var, ddof=1),
}
"""Functions of a whole column. Their value at the fit is reused by `predict`."""


def call_foreign(function: Callable[..., Any], args: list[Any], keywords: dict[str, Any], index: pd.Index) -> Any:
    """Call the user's function on copies of the columns. A row missing in an argument is missing in the result."""
    given = [value for value in [*args, *keywords.values()] if is_by_row(value)]
    result = function(*(_outgoing(a, index) for a in args), **{k: _outgoing(v, index) for k, v in keywords.items()})
    if np.ndim(result) == 0 or not given:
        return result.tolist() if isinstance(result, np.ndarray) else result
    if len(result) != len(index):
        raise TypeError(f"it returned {len(result):,} values for {len(index):,} rows")
    if isinstance(result, pd.Series | pd.DataFrame) and not _in_row_order(result.index, index):
        result = result.reindex(index)
    missing = np.any([missing_rows(value) for value in given], axis=0)
    if np.ndim(result) == 2:
        names = [str(name) for name in getattr(result, "columns", range(1, np.shape(result)[1] + 1))]
        return Expansion(names, np.where(missing, np.nan, np.asarray(result, float).T))
    series = pd.Series(result.array if isinstance(result, pd.Series) else result)
    value = from_series(series)
    if isinstance(value, Logical):
        return logical(series, *given)
    return value.mask(missing) if isinstance(value, pd.Series) else np.where(missing, np.nan, value)


def _in_row_order(returned: pd.Index, index: pd.Index) -> bool:
    """Tell a result on our index, or on a fresh one, from a reordered one."""
    return returned.equals(index) or (
        isinstance(returned, pd.RangeIndex) and returned.equals(pd.RangeIndex(len(index)))
    )


def _outgoing(value: Any, index: pd.Index) -> Any:
    if isinstance(value, Dummies):
        raise TypeError("a factor cannot be passed to a function; pass the column itself")
    if isinstance(value, Expansion):
        return value.values.T.copy()
    if isinstance(value, Logical):
        return pd.Series(value.values == 1, index)
    if isinstance(value, pd.Series):
        return pd.Series(value.array, index, name=value.name, copy=True)
    return pd.Series(value, index, copy=True) if isinstance(value, np.ndarray) else value
