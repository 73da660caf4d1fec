"""A model as the workers receive it, and its variables on the rows of one partition."""

import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from fepanel._data import Factor, Frame, combine, from_codes
from fepanel._design.evaluate import Evaluator
from fepanel._design.scope import Scope
from fepanel._design.subset import read_subset
from fepanel._design.values import Dummies, Variable, numeric_parts
from fepanel._formula import Expr, Formula, column_expr
from fepanel._support import Array
from fepanel.errors import DataError

Key = tuple[Expr, ...]
"""A grouping, as the expressions whose combinations form its levels. With none, all rows are one level."""

# pandas builds an index's hash table on first use, and not safely under threads.
_LOOKUP = threading.Lock()


def key_of(names: str | Sequence[str]) -> Key:
    """Give the grouping by one or more columns."""
    return tuple(map(column_expr, [names] if isinstance(names, str) else names))


def positions(wanted: pd.Index, labels: pd.Index) -> Array:
    """Give the position of each wanted label among `labels`, or -1."""
    with _LOOKUP:
        return labels.get_indexer(wanted)


@dataclass(frozen=True)
class Model:
    """All that decides which rows are used and what their values are."""

    formula: Formula
    weights: Expr | None
    frequency: bool
    offsets: tuple[Expr, ...]
    subset: str | None
    clusters: tuple[Key, ...]
    """The groupings that the covariance sums over."""
    reads: Mapping[Expr, list[str]]
    """The columns that each expression reads."""
    captured: Mapping[str, Any]
    """The caller's constants and functions that the formula uses."""
    subset_variables: Mapping[str, Any]
    singletons: Mapping[Key, pd.Index] = field(default_factory=dict)
    """The levels of each effect that the removal of singletons leaves empty."""

    @property
    def effects(self) -> list[Key]:
        """The absorbed groupings."""
        return [effect.factors for effect in self.formula.effects]

    @property
    def groupings(self) -> list[Key]:
        """The effects and the clusters, each once."""
        return list(dict.fromkeys([*self.effects, *self.clusters]))

    def columns_of(self, exprs: Iterable[Expr]) -> list[str]:
        """List the columns that some expressions read."""
        return list(dict.fromkeys(name for expr in exprs for name in self.reads[expr]))


def evaluator_on(frame: Frame, captured: Mapping[str, Any]) -> Evaluator:
    """Give an evaluator of row-wise expressions, which may use the caller's `captured` names."""
    scope = Scope()
    scope.captured.update(captured)
    return Evaluator(frame, _no_clock, scope, {})


def _no_clock(purpose: str) -> NoReturn:
    raise DataError(f"{purpose} needs other rows of the panel, so it is not supported on partitioned data.")


def factor_of(evaluator: Evaluator, what: Key | Expr, rows: Array | None = None) -> Factor:
    """Code a grouping, or a regressor that is a factor, on some rows."""
    if isinstance(what, Expr):
        return evaluator.variable(what).factor.take(rows)  # type: ignore[union-attr]
    if not what:
        return from_codes(np.zeros(evaluator.frame.n_rows if rows is None else rows.size, np.int32), pd.Index([0]))
    return combine([evaluator.factor(expr).take(rows) for expr in what])


class Rows:
    """The rows of one partition that the model uses; `kept` is None when it uses all."""

    def __init__(self, model: Model, frame: Frame) -> None:
        self.model, self.frame, self.evaluator = model, frame, evaluator_on(frame, model.captured)
        formula, evaluator = model.formula, self.evaluator
        numeric = [formula.outcome, *model.offsets, *([model.weights] if model.weights else [])]
        self.variables: dict[Expr, Variable] = {expr: evaluator.numbers(expr) for expr in numeric}
        for term in formula.terms + formula.endogenous + formula.instruments:
            self.variables |= {expr: evaluator.variable(expr) for expr in term}
        self.faults: dict[tuple[str, str], Array] = {}
        """For "missing" or "infinite" and a variable's name, the rows where it is so."""
        self.subset = None if model.subset is None else read_subset(frame, model.subset, model.subset_variables)
        self.dropped: dict[str, int] = {}
        self.removed = np.zeros(frame.n_rows, bool)
        for reason, mark in self._marks():
            self.dropped[reason] = self.dropped.get(reason, 0) + int(np.count_nonzero(mark & ~self.removed))
            self.removed |= mark
        self.kept = np.flatnonzero(~self.removed) if any(self.dropped.values()) else None
        self.n = frame.n_rows if self.kept is None else self.kept.size
        self.weights = None if model.weights is None else self.take(evaluator.numbers(model.weights))
        self.frequencies = self.weights if model.frequency else None
        self._factors: dict[Key | Expr, Factor] = {}

    def take(self, values: Array) -> Array:
        """Keep the used rows of a column."""
        return values if self.kept is None else values.take(self.kept)

    def factor(self, what: Key | Expr) -> Factor:
        """Code a grouping on the used rows, by the levels that this partition has."""
        if what not in self._factors:
            self._factors[what] = factor_of(self.evaluator, what, self.kept)
        return self._factors[what]

    def _marks(self) -> list[tuple[str, Array]]:
        """Mark the rows to drop, in the order in which reasons are counted in memory."""
        model, evaluator = self.model, self.evaluator
        self._find_faults()
        marks = [] if self.subset is None else [("subset", ~self.subset.mask)]
        for reason in ("missing", "infinite"):
            marks += [(reason, mark) for (kind, _), mark in self.faults.items() if kind == reason]
        if model.weights is not None:
            marks.append(("zero weight", evaluator.numbers(model.weights) == 0))
        for key, emptied in model.singletons.items():
            factor = factor_of(evaluator, key)
            marks.append(("singleton", np.append(positions(factor.labels, emptied) >= 0, False)[factor.codes]))
        return marks

    def _find_faults(self) -> None:
        factors = {expr: value.factor for expr, value in self.variables.items() if isinstance(value, Dummies)}
        factors |= {expr: self.evaluator.factor(expr) for key in self.model.groupings for expr in key}
        found = [("missing", expr, factor.codes < 0) for expr, factor in factors.items() if factor.has_missing]
        for expr, value in self.variables.items():
            for x in numeric_parts(value):
                if not np.isfinite(x).all():
                    found += [("missing", expr, np.isnan(x)), ("infinite", expr, np.isinf(x))]
        for kind, expr, mark in found:
            name = "weights" if expr is self.model.weights else expr.name
            self.faults[kind, name] = self.faults.get((kind, name), False) | mark
