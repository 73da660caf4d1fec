"""Admit only what gives each row a value from that row alone, and find the columns that it reads.

Anything else would be worked out partition by partition, and be wrong without a sign.
"""

import ast
import re
from collections.abc import Iterable, Mapping
from typing import Any, NoReturn

import numpy as np

from fepanel._data import Frame
from fepanel._data.query import parse_query
from fepanel._design.cohorts import SUNAB_CALLS
from fepanel._design.evaluate import LITERALS
from fepanel._design.factors import FACTOR_CALLS
from fepanel._design.functions import ROW_WISE, SUMMARIES
from fepanel._design.means import MEAN_CALLS
from fepanel._design.scope import ABSENT, Scope
from fepanel._design.stateful import CONTRASTS, STATEFUL
from fepanel._formula import LAG_OPERATORS, Expr, fail
from fepanel.errors import OptionError

_ELEMENTWISE = (np.clip, np.round)
_QUERY_MEMBERS = re.compile(
    "isin|isna|notna|isnull|notnull|between|abs|str|startswith|endswith|contains|match|len|lower|upper|"
    "dt|year|quarter|month|day|dayofweek|hour|minute|log|log10|log1p|exp|sqrt|floor|ceil"
)
_QUERY_NODES = (ast.Expression, ast.BoolOp, ast.BinOp, ast.UnaryOp, ast.Constant, ast.keyword)


def formula_columns(expr: Expr, header: Frame, scope: Scope, variables: Mapping[str, Any]) -> list[str]:
    """List the columns that an expression reads, and put the caller's names that it uses in `scope`."""
    if expr.kind == "name":
        header.column(expr.value)
        return [expr.value]
    return list(dict.fromkeys(_columns_inside(expr, header, scope, variables)))


def _columns_inside(expr: Expr, header: Frame, scope: Scope, variables: Mapping[str, Any]) -> list[str]:
    if expr.kind == "name":
        name = expr.value
        is_constant = name in LITERALS or name in CONTRASTS
        if name not in header and (is_constant or scope.find(name, variables, function=False) is not ABSENT):
            return []
        name = name if name in header else name.removeprefix("i.")
        header.column(name)
        return [name]
    if expr.kind == "keyword" and expr.value in ("bin", "bin2"):
        _refuse(expr, "Bins are named from the whole column")
    found = [_columns_inside(arg, header, scope, variables) for arg in expr.args]
    if expr.kind == "call":
        _check_call(expr, any(found), scope, variables)
    if expr.kind == "chain" and any(
        symbol == "%in%" and right for symbol, right in zip(expr.value, found[1:], strict=True)
    ):
        _refuse(expr, "%in% looks through a whole column")
    return [name for names in found for name in names]


def _check_call(call: Expr, reads_columns: bool, scope: Scope, variables: Mapping[str, Any]) -> None:
    name = call.value
    if scope.is_overridden(name, variables):
        _check_own_function(call, reads_columns, scope.find(name, variables, function=True))
        return
    if name in LAG_OPERATORS:
        _refuse(call, "A lag, lead or difference needs other rows of the panel")
    if name in STATEFUL or name in SUMMARIES:
        _refuse(call, f"{name} learns from the whole column")
    if name in ROW_WISE or name in CONTRASTS or name in ("factor", "as.factor", "C", "relevel", "i"):
        return
    if name in FACTOR_CALLS or name in SUNAB_CALLS or name in MEAN_CALLS:
        _refuse(call, f"{name} needs the whole panel")


def _check_own_function(call: Expr, reads_columns: bool, function: Any) -> None:
    is_elementwise = (isinstance(function, np.ufunc) and function.signature is None) or function in _ELEMENTWISE
    if reads_columns and not is_elementwise:
        _refuse(call, f"{call.value} is not known to work on each row alone, as a NumPy ufunc does")


def _refuse(expr: Expr, reason: str) -> NoReturn:
    fail(expr, f"{reason}, so it is not supported on partitioned data. Add it to the data as a column first.")


def subset_inputs(subset: str, header: Frame, variables: Mapping[str, Any]) -> tuple[list[str], dict[str, Any]]:
    """Give the columns and the caller's `@` variables that a query reads."""
    if subset in header:
        return [subset], {}
    query = _Query(subset, header, variables)
    query.visit(query.tree)
    return query.columns, query.used


class _Query:
    """Walks a `DataFrame.query` string."""

    def __init__(self, text: str, header: Frame, variables: Mapping[str, Any]) -> None:
        self._text, self._header, self._variables = text, header, variables
        self.tree, self._quoted, self._local = parse_query(text)
        self.columns: list[str] = []
        self.used: dict[str, Any] = {}

    def visit(self, node: ast.AST) -> None:
        """Check a node that gives one value, or a value for each row."""
        if isinstance(node, ast.Name):
            self._name(node.id)
        elif isinstance(node, ast.Compare):
            self.visit(node.left)
            for operator, right in zip(node.ops, node.comparators, strict=True):
                is_list = isinstance(operator, ast.Eq | ast.NotEq) and isinstance(right, ast.List)
                (self._collection if is_list or isinstance(operator, ast.In | ast.NotIn) else self.visit)(right)
        elif isinstance(node, ast.Attribute) and _QUERY_MEMBERS.fullmatch(node.attr):
            self.visit(node.value)
        elif isinstance(node, ast.Call):
            self._call(node)
        elif isinstance(node, _QUERY_NODES) and not isinstance(getattr(node, "op", None), ast.MatMult):
            self._each(child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr))
        else:
            self._refuse()

    def _each(self, nodes: Iterable[ast.AST]) -> None:
        for node in nodes:
            self.visit(node)

    def _call(self, node: ast.Call) -> None:
        if not isinstance(node.func, ast.Name):
            self.visit(node.func)
        elif not _QUERY_MEMBERS.fullmatch(node.func.id):
            self._refuse()
        check = self._collection if getattr(node.func, "attr", "") == "isin" else self.visit
        for argument in [*node.args, *(keyword.value for keyword in node.keywords)]:
            check(argument)

    def _collection(self, node: ast.AST) -> None:
        """Check a set of values to look in, which may not come from the data."""
        if isinstance(node, ast.Name) and node.id in self._local:
            self._variable(node.id)
            return
        before = len(self.columns)
        self._each(node.elts if isinstance(node, ast.List | ast.Tuple) else [node])
        if len(self.columns) > before:
            self._refuse()

    def _name(self, name: str) -> None:
        if name in self._local:
            value = self._variable(name)
            if hasattr(value, "__len__") and not isinstance(value, str):
                self._refuse()
        elif name != "inf" or name in self._header:
            self.columns.append(self._quoted.get(name, name))
            self._header.column(self.columns[-1])

    def _variable(self, token: str) -> Any:
        name = self._local[token]
        if name not in self._variables:
            raise OptionError(f"subset={self._text!r} cannot be evaluated: there is no variable {name!r}.")
        return self.used.setdefault(name, self._variables[name])

    def _refuse(self) -> NoReturn:
        raise OptionError(
            f"subset={self._text!r} is not known to judge each row alone, so it is not supported on partitioned data. "
            "Compare columns with constants or with each other, or filter a Dask frame first."
        )
