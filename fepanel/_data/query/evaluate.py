"""Evaluate a condition on a frame, and keep track of the rows in which a missing value decides it."""

import ast
import datetime
import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fepanel._data.compare import is_in, kind_of, plain, relate
from fepanel._data.frame import Frame
from fepanel._data.query.syntax import ADVICE, Query, parse_query
from fepanel._support import Array, out_of_reach, suggestion
from fepanel.errors import OptionError

_Operator = Callable[..., Any]
_OPERATORS: dict[type, _Operator] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.And: operator.and_,
    ast.Or: operator.or_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_COMPARING_METHODS = {
    "eq": ast.Eq,
    "ne": ast.NotEq,
    "lt": ast.Lt,
    "le": ast.LtE,
    "gt": ast.Gt,
    "ge": ast.GtE,
    "isin": ast.In,
}
_SEE_MISSING = ("isna", "isnull", "notna", "notnull", "fillna", "duplicated")
_BUILTINS = {
    "Timestamp": pd.Timestamp,
    "datetime": datetime.datetime,
    "list": list,
    "tuple": tuple,
    "inf": np.inf,
    "Inf": np.inf,
    "np": np,
    "pd": pd,
}


class Verdict(NamedTuple):
    """A condition's value in each row."""

    values: Any
    doubtful: Mapping[str, Array]
    """For each column, the rows in which it is missing and a known value might have changed the verdict."""
    matched: tuple[str, ...]
    """The text columns whose values are compared as they are spelt."""


class _Value(NamedTuple):
    data: Any
    unknown: Any = np.False_
    """The rows in which R would have NA."""


def run_query(frame: Frame, text: str, variables: Mapping[str, Any]) -> Verdict:
    """Evaluate a condition; `@name` reads `variables`."""
    query = parse_query(text)
    walker = _Walker(frame, query, variables)
    try:
        with np.errstate(all="ignore"):
            found = walker.value(query.tree)
    except MemoryError:
        raise
    except Exception as error:  # The text calls methods and the caller's functions, which may raise anything.
        raise OptionError(f"subset={text!r} cannot be evaluated: {str(error).rstrip('.')}. {ADVICE}") from None
    if np.ndim(found.data) != 1 or (isinstance(found.data, list) and not len(found.data)):
        raise OptionError(f'subset={text!r} is not a condition on each row, such as "year == 2000".')
    columns = walker.columns if np.any(found.unknown) else {}
    doubtful = {name: column.isna().to_numpy() & found.unknown for name, column in columns.items()}
    return Verdict(
        found.data, doubtful, tuple(name for name in sorted(walker.compared) if kind_of(walker.columns[name]) == "text")
    )


class _Walker:
    def __init__(self, frame: Frame, query: Query, variables: Mapping[str, Any]) -> None:
        self._frame, self._query, self._variables = frame, query, variables
        self.columns: dict[str, pd.Series] = {}
        self.compared: set[str] = set()

    def value(self, node: ast.expr) -> _Value:
        match node:
            case ast.Constant(constant):
                return _Value(constant)
            case ast.Name(name):
                named = _Value(self._name(name))
                return _Value(named.data, _unknown(named)) if name not in self._query.variables else named
            case ast.List(items) | ast.Tuple(items):
                return _Value([self._data(item) for item in items])
            case ast.Compare(first, relations, others):
                sides = [self.value(side) for side in (first, *others)]
                links = map(self._compared, map(type, relations), sides, sides[1:])
                return reduce(lambda a, b: self._joined(ast.And, a, b), links)
            case ast.BoolOp(word, operands):
                return reduce(lambda a, b: self._joined(type(word), a, b), map(self.value, operands))
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return _negated(self.value(operand))
            case ast.UnaryOp(sign, operand):
                return _Value(_OPERATORS[type(sign)](self._data(operand)))
            case ast.BinOp(left, symbol, right) if type(symbol) in _OPERATORS:
                a, b = self.value(left), self.value(right)
                return _Value(_OPERATORS[type(symbol)](a.data, b.data), a.unknown | b.unknown)
            case ast.Attribute(owner, name):
                return _Value(self._attribute(owner, name))
            case ast.Subscript(owner, key):
                return _Value(self._data(owner)[self._data(key)])
            case ast.Slice(lower, upper, step):
                return _Value(slice(*(part and self._data(part) for part in (lower, upper, step))))
            case ast.Call():
                return self._call(node)
        raise SyntaxError("write a power as **" if isinstance(node, ast.BinOp) else "its syntax is not supported")

    def _data(self, node: ast.expr) -> Any:
        return self.value(node).data

    def _name(self, token: str) -> Any:
        frame, name = self._frame, self._query.columns.get(token, token)
        if token in self._query.variables:
            name = self._query.variables[token]
            if name in self._variables:
                return self._variables[name]
        elif name in frame:
            if name not in self.columns:
                self.columns[name] = plain(frame.column(name)).rename(name)
            return self.columns[name]
        elif name == "index":
            return frame.index.to_series()
        elif name.startswith("ilevel_") and name[7:].isdecimal():
            return pd.Series(frame.index.get_level_values(int(name[7:])), frame.index)
        if name in _BUILTINS:
            return _BUILTINS[name]
        raise NameError(f"name {name!r} is not defined.{out_of_reach(name) or suggestion(name, frame.names)}")

    def _attribute(self, owner: ast.expr, name: str) -> Any:
        found = self._data(owner)
        if isinstance(found, pd.Series):
            if isinstance(owner, ast.Name) and owner.id == "index" and not hasattr(found, name):
                return getattr(self._frame.index, name)
            if name == "cat" and isinstance(owner, ast.Name) and found.name in self.columns:
                return self._frame.column(str(found.name)).cat
            if name == "str" and kind_of(found) == "dates":
                return found.astype(str).where(found.notna()).str
            if name == "str" and found.isna().all():  # A partition may have no value, and so no type.
                return found.astype(object).astype("string").str
        return getattr(found, name)

    def _call(self, call: ast.Call) -> _Value:
        given = [self.value(argument) for argument in call.args]
        args, keywords = [arg.data for arg in given], {str(k.arg): self._data(k.value) for k in call.keywords}
        if not isinstance(call.func, ast.Attribute):
            name = getattr(call.func, "id", "")
            function = getattr(np, name, None)
            return _Value((function if isinstance(function, np.ufunc) else self._data(call.func))(*args, **keywords))
        method, owner = call.func.attr, call.func.value
        on_text = isinstance(owner, ast.Attribute) and owner.attr == "str"
        subject = self.value(owner.value if isinstance(owner, ast.Attribute) and on_text else owner)
        if not isinstance(subject.data, pd.Series):
            return _Value(self._data(call.func)(*args, **keywords))
        if method in _COMPARING_METHODS and len(args) == 1 and not keywords:
            by_row = method != "isin" and isinstance(args[0], list)
            return self._compared(
                _COMPARING_METHODS[method], subject, _Value(np.array(args[0])) if by_row else given[0]
            )
        if method == "between" and len(args) >= 2:
            return self._between(subject, given[0], given[1], *args[2:], **keywords)
        is_own = not on_text and hasattr(subject.data, method)
        found = (getattr(subject.data, method) if is_own else self._data(call.func))(*args, **keywords)
        if method in _SEE_MISSING or "na" in keywords or not self._is_truth_by_row(found):
            return _Value(found)
        # Text methods give False, NaN or NA for a missing value, by the type and the version of pandas.
        return _Value(plain(found).fillna(False) if on_text else found, _unknown(subject))

    def _is_truth_by_row(self, found: Any) -> bool:
        is_column = isinstance(found, pd.Series) and len(found) == self._frame.n_rows
        return is_column and pd.api.types.infer_dtype(found.dropna()) == "boolean"

    def _between(self, subject: _Value, low: _Value, high: _Value, inclusive: str = "both") -> _Value:
        if inclusive not in ("both", "left", "right", "neither"):
            raise ValueError("inclusive must be 'both', 'left', 'right' or 'neither'")
        above = self._compared(ast.GtE if inclusive in ("both", "left") else ast.Gt, subject, low)
        below = self._compared(ast.LtE if inclusive in ("both", "right") else ast.Lt, subject, high)
        return self._joined(ast.And, above, below)

    def _by_row(self, value: _Value) -> _Value:
        """Put the caller's arrays and Series on the frame's index."""
        data, index = value.data, self._frame.index
        if isinstance(data, pd.Series):
            if data.index.equals(index):
                return value
            if not (data.index.is_unique and index.isin(data.index).all()):
                raise ValueError("a Series in it is on another index than the data's")
            return _Value(data.reindex(index))
        return value._replace(data=pd.Series(data, index)) if np.ndim(data) == 1 else value

    def _compared(self, relation: type, left: _Value, right: _Value) -> _Value:
        sides = (left.data, right.data)
        self.compared |= {name for name, column in self.columns.items() if any(column is side for side in sides)}
        is_list = isinstance(left.data, list) or isinstance(right.data, list)
        if relation is ast.NotIn or (relation is ast.NotEq and is_list):
            return _negated(self._member(left, right))
        if relation is ast.In or (relation is ast.Eq and is_list):
            return self._member(left, right)
        if relation not in _OPERATORS:
            raise SyntaxError("for missing values write x.isna(), and otherwise == in place of 'is'")
        left, right = self._by_row(left), self._by_row(right)
        found = relate(_OPERATORS[relation], left.data, right.data)
        if not np.ndim(found):
            return _Value(found)
        return _Value(pd.Series(found, self._frame.index), _unknown(left) | _unknown(right))

    def _member(self, left: _Value, right: _Value) -> _Value:
        if isinstance(left.data, np.ndarray | pd.Index):
            left = self._by_row(left)
        if not isinstance(left.data, pd.Series):
            if not isinstance(right.data, pd.Series):
                return _Value(left.data in right.data)
            left, right = right, left
        left, values = self._by_row(left), list(right.data) if pd.api.types.is_list_like(right.data) else [right.data]
        if any(isinstance(value, pd.Series) for value in values):
            matches = (self._compared(ast.Eq, left, _Value(value)) for value in values)
            return reduce(lambda a, b: self._joined(ast.Or, a, b), matches)
        found = is_in(left.data, values)
        return _Value(pd.Series(found, self._frame.index), _unknown(left) & ~found)

    def _joined(self, word: type, left: _Value, right: _Value) -> _Value:
        left, right = self._by_row(left), self._by_row(right)
        if all(_is_whole(side.data) for side in (left, right)):  # Flags, as in (code & 4) == 4.
            return _Value(_OPERATORS[word](left.data, right.data))
        a, b = _truth(left.data), _truth(right.data)
        unknown = _unknown(left) | _unknown(right)
        for truth, side in ((a, left), (b, right)) if np.any(unknown) else ():
            known = truth.to_numpy(bool, na_value=False) if isinstance(truth, pd.Series) else truth
            unknown = unknown & ~((known == (word is ast.Or)) & ~_unknown(side))
        return _Value(_OPERATORS[word](a, b), unknown)


def _unknown(value: _Value) -> Any:
    is_unseen = isinstance(value.data, pd.Series) and not np.ndim(value.unknown)
    return value.data.isna().to_numpy() if is_unseen else value.unknown


def _is_whole(data: Any) -> bool:
    return type(data) is int or (isinstance(data, pd.Series) and data.dtype.kind in "iu")


def _negated(value: _Value) -> _Value:
    truth = _truth(value.data)
    return _Value(not truth if isinstance(truth, bool) else ~truth, value.unknown)


def _truth(data: Any) -> Any:
    """Give truth values, or zeros and ones as such. A missing one stays missing."""
    if not np.ndim(data):
        return bool(data)
    column = plain(data if isinstance(data, pd.Series) else pd.Series(data))
    if column.dtype.kind != "b":
        if not column.dropna().isin([0, 1]).all():
            raise TypeError("'and', 'or', 'not' and ~ need True or False in each row, so compare the column first")
        column = column.astype("boolean")
    return column if isinstance(data, pd.Series) else column.array if column.hasnans else column.to_numpy(bool)
