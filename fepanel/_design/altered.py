"""A model's regressors as they would be if some columns of the data held other values."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np
import pandas as pd

from fepanel._data import Factor, Frame, encode
from fepanel._design.build import Design
from fepanel._design.columns import materialise
from fepanel._design.evaluate import Evaluator
from fepanel._design.scope import caller_variables
from fepanel._design.values import Dummies, Variable
from fepanel._formula import LAG_OPERATORS, Expr
from fepanel._support import Array

Changes = Mapping[str, Array | pd.Series]
"""New values for every row of the frame, by column: floats, or a Series of any other type."""


def columns_in(exprs: Iterable[Expr], frame: Frame) -> list[str]:
    """Name the data's columns that some expressions read, in the order in which they appear."""
    names = (node.value for expr in exprs for node in expr.walk() if node.kind == "name")
    found = (name if name in frame or not name.startswith("i.") else name[2:] for name in names)  # As in i(g, i.h).
    return list(dict.fromkeys(name for name in found if name in frame))


def lagged_columns(exprs: Iterable[Expr], frame: Frame) -> list[str]:
    """Name the columns that some expressions read from other periods."""
    calls = (node for expr in exprs for node in expr.walk() if node.kind == "call" and node.value in LAG_OPERATORS)
    return columns_in(calls, frame)


class _AlteredFrame(Frame):
    """A frame with some columns replaced. The others, and their codes, are the original's."""

    def __init__(self, original: Frame, changes: Changes) -> None:
        vars(self).update(vars(original))
        self.original, self.changes = original, changes

    def column(self, name: str) -> pd.Series:
        if name not in self.changes:
            return self.original.column(name)
        values = self.changes[name]
        return pd.Series(values.array if isinstance(values, pd.Series) else values, self.index, name=name, copy=False)

    def plain_numbers(self, name: str) -> Array | None:
        if name not in self.changes:
            return self.original.plain_numbers(name)
        values = self.changes[name]
        return values if isinstance(values, np.ndarray) and values.dtype.kind in "fi" else None

    def factor(self, name: str) -> Factor:
        return encode(self.column(name), name) if name in self.changes else self.original.factor(name)


class Rebuilder:
    """Makes again the regressors that read the columns `moved`, with the fit's levels and learned transforms."""

    def __init__(self, design: Design, moved: Collection[str]) -> None:
        self._sample, recipe = design.sample, design.recipe
        self._scope, self._caller = recipe.scope, caller_variables() if recipe.scope.lost else {}
        frame, moved = design.sample.frame, set(moved)
        pairs = zip(recipe.formula.terms + recipe.formula.endogenous, recipe.layout, strict=True)
        chosen = [(term, codings) for term, codings in pairs if moved.intersection(columns_in(term, frame))]
        self.terms, self._layout = [term for term, _ in chosen], [codings for _, codings in chosen]
        self._is_factor = {e: c is not None for term, codings in chosen for e, c in zip(term, codings, strict=True)}
        self._moving = [expr for expr in self._is_factor if moved.intersection(columns_in([expr], frame))]
        self._still = self._variables(frame, [expr for expr in self._is_factor if expr not in self._moving])

    def __call__(self, changes: Changes) -> dict[str, Array]:
        """Give those regressors by name, on the model's rows."""
        variables = self._still | self._variables(_AlteredFrame(self._sample.frame, changes), self._moving)
        with np.errstate(all="ignore"):
            names, columns = materialise(self.terms, variables, self._layout)
        return {name: self._sample.take(column) for name, column in zip(names, columns, strict=True)}

    def _variables(self, frame: Frame, exprs: Iterable[Expr]) -> dict[Expr, Variable]:
        evaluator = Evaluator(frame, self._sample.frame_clock, self._scope, self._caller)
        return {
            expr: Dummies((expr.name,), evaluator.factor(expr))
            if expr.kind == "name" and self._is_factor[expr]
            else evaluator.variable(expr)
            for expr in exprs
        }
