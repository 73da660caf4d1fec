"""A model's regressors as they would be if some columns of the data held other values."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fepanel._data import Factor, Frame, encode
from fepanel._design.build import Design
from fepanel._design.cohorts import SUNAB_CALLS
from fepanel._design.columns import Matrix, materialise
from fepanel._design.evaluate import Evaluator
from fepanel._design.values import Dummies, Variable
from fepanel._formula import LAG_OPERATORS, Expr
from fepanel._rows import Groups
from fepanel._rows.deferred import Source, passing
from fepanel._rows.indicators import Indicator
from fepanel._support import Array, caller_variables


class Recoded(NamedTuple):
    """A column as codes of its own levels, which need not be read again as text would."""

    codes: Array


Changes = Mapping[str, Array | Recoded]
"""New values for every row of the frame, by column: floats, or codes."""


def columns_in(exprs: Iterable[Expr], frame: Frame) -> list[str]:
    """Name the data's columns that some expressions read, in the order in which they appear."""
    names = (name for expr in exprs for name in _names(expr))
    found = (name if name in frame or not name.startswith("i.") else name[2:] for name in names)  # As in i(g, i.h).
    return list(dict.fromkeys(name for name in found if name in frame))


def _names(expr: Expr, in_bins: bool = False) -> Iterator[str]:
    """Give the names in an expression. In a bin's condition, x is the level and no column."""
    if expr.kind == "name" and not (in_bins and expr.value == "x"):
        yield expr.value
    takes_bins = expr.kind == "call" and expr.value in ("i", "bin", *SUNAB_CALLS)
    for arg in expr.args:
        yield from _names(arg, in_bins or (takes_bins and arg is not expr.args[0] and "~" in arg.code))


def lagged_columns(exprs: Iterable[Expr], frame: Frame) -> list[str]:
    """Name the columns that some expressions read from other periods."""
    calls = (node for expr in exprs for node in expr.walk() if node.kind == "call" and node.value in LAG_OPERATORS)
    return columns_in(calls, frame)


def constant_column(frame: Frame, name: str, level: Any) -> Recoded:
    """Give a column that has one of its own levels in every row."""
    return Recoded(np.full(frame.n_rows, frame.factor(name).labels.get_loc(level)))


def is_empty(column: Source) -> bool:
    """Tell whether a column is the indicator of a level that no row has."""
    return isinstance(column, Indicator) and not column.term.groups.counts[column.level]


class _AlteredFrame(Frame):
    """A frame with some columns replaced. The others, and their codes, are the original's."""

    def __init__(self, original: Frame, changes: Changes) -> None:
        vars(self).update(vars(original))
        self.original, self.changes = original, changes

    def column(self, name: str) -> pd.Series:
        if name not in self.changes:
            return self.original.column(name)
        values = self.changes[name]
        if isinstance(values, Recoded):
            example = np.zeros(self.original.factor(name).n_levels + 1, np.intp)
            example[self.original.factor(name).codes] = np.arange(self.n_rows)
            return self.original.column(name).take(example[values.codes]).set_axis(self.index)
        return pd.Series(values, self.index, name=name, copy=False)

    def plain_numbers(self, name: str) -> Array | None:
        if name not in self.changes:
            return self.original.plain_numbers(name)
        values = self.changes[name]
        return None if isinstance(values, Recoded) else values

    def factor(self, name: str) -> Factor:
        if name not in self.changes:
            return self.original.factor(name)
        values = self.changes[name]
        if not isinstance(values, Recoded):
            return encode(values, name)
        own = self.original.factor(name)  # Every level stays, since a term may name one as its reference.
        return Factor(Groups(values.codes, own.n_levels), own.labels, own.has_missing)


class Rebuilder:
    """Makes again the regressors that read the columns `moved`, with the fit's levels and learned transforms.

    The columns `also` may change too, but do not choose the regressors. With `relearn`, what transforms learned from
    the `moved` columns, such as a mean, is learned again from their new values, as it would be in a refit.
    """

    def __init__(
        self, design: Design, moved: Collection[str], also: Collection[str] = (), relearn: bool = False
    ) -> None:
        self.sample, self.frame, recipe = design.sample, design.sample.frame, design.recipe
        self._scope, self._caller = recipe.scope, caller_variables() if recipe.scope.lost else {}
        pairs = zip(recipe.formula.terms + recipe.formula.endogenous, recipe.layout, strict=True)
        chosen = [(term, codings) for term, codings in pairs if self._reads(term, moved)]
        self.terms, self._layout = [term for term, _ in chosen], [codings for _, codings in chosen]
        self._is_factor = {e: c is not None for term, codings in chosen for e, c in zip(term, codings, strict=True)}
        self.moving = [expr for expr in self._is_factor if self._reads([expr], [*moved, *also])]
        self._design, learned = design, recipe.scope.learned if relearn else {}
        self._forgotten = {call for call in learned if call.kind == "call" and self._reads([call], moved)}

    def __call__(self, changes: Changes) -> dict[str, Array]:
        """Give those regressors by name, on the model's rows."""
        names, columns = self._matrix(changes)
        return {name: self.sample.take(column) for name, column in zip(names, columns, strict=True)}

    def nonzero(self, changes: Changes) -> dict[str, Array]:
        """Give the same without the indicators that mark no row, as most do once a factor is set to one level."""
        columns = self._matrix(changes).by_name()
        return {name: self.sample.take(passing(column)) for name, column in columns.items() if not is_empty(column)}

    def _matrix(self, changes: Changes) -> Matrix:
        variables = self._still | self._variables(_AlteredFrame(self.frame, changes), self.moving)
        with np.errstate(all="ignore"):
            return materialise(self.terms, variables, self._layout)

    def observed(self) -> dict[Expr, Variable]:
        """Give the variables that move, as they are in the data, on every row of the frame."""
        return self._variables(self.frame, self.moving)

    def mixes_rows(self, name: str) -> bool:
        """Tell whether a user's function, such as a rank, makes a row's regressors depend on a column's other rows."""
        called = {node.value for expr in self.moving for node in expr.walk() if node.kind == "call"}
        functions = map(self._scope.captured.get, called)
        if not (called & self._scope.lost or any(callable(f) and not isinstance(f, np.ufunc) for f in functions)):
            return False
        codes, is_moved = self.frame.factor(name).codes, np.arange(self.frame.n_rows) % 2 == 0
        before, after = self({}), self({name: Recoded(np.where(is_moved, self.sample.take(codes).max(), codes))})
        stays = ~self.sample.take(is_moved)
        return not all(np.allclose(before[term][stays], after[term][stays], 1e-12, 0) for term in before)

    def _reads(self, exprs: Iterable[Expr], names: Collection[str]) -> bool:
        return any(name in names for name in columns_in(exprs, self.frame))

    @cached_property
    def _still(self) -> dict[Expr, Variable]:
        return self._variables(self.frame, [expr for expr in self._is_factor if expr not in self.moving])

    def _variables(self, frame: Frame, exprs: Iterable[Expr]) -> dict[Expr, Variable]:
        scope, design = self._scope, self._design
        if self._forgotten:
            scope = scope.without(self._forgotten)
        evaluator = Evaluator(frame, self.sample.frame_clock, scope, self._caller, design.frame_subset)
        evaluator.index, evaluator.frequencies = design.recipe.index, design.frame_weights if design.frequency else None
        return {
            expr: Dummies((expr.name,), evaluator.factor(expr))
            if expr.kind == "name" and self._is_factor[expr]
            else evaluator.variable(expr)
            for expr in exprs
        }
