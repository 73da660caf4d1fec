"""Turn terms into named columns on the sample: dummies, interactions and R's rule for full rank."""

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import product
from math import prod
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from fepanel._data import level_text
from fepanel._design.values import Basis, Dummies, Variable
from fepanel._formula import Expr, Term, term_name
from fepanel._memory import require_memory
from fepanel._rows.deferred import ColumnList, Source, sources_of
from fepanel._support import Array, listing
from fepanel.errors import DataError, FormulaError

MAX_COLUMNS = 5_000
MAX_DUMMY_CELLS = 1_500_000_000


class Matrix(NamedTuple):
    """Named columns, each a 1-D array that may be the user's own memory: never write to one."""

    names: list[str]
    columns: Sequence[Array]

    def joined(self, other: "Matrix") -> "Matrix":
        """Give these columns followed by the other's."""
        return Matrix(self.names + other.names, ColumnList(sources_of(self.columns) + sources_of(other.columns)))

    def block(self, n_rows: int) -> Array:
        """Copy the columns into a (k, n) array."""
        return np.array(self.columns, float).reshape(len(self.names), n_rows)


class FactorTerm(NamedTuple):
    """The coefficients that one factor gave, by level, as an event-study plot needs them."""

    variable: str
    levels: tuple[Any, ...]
    coefficients: tuple[str | None, ...]
    """The coefficient's name at each level; None at a reference level."""
    explicit: bool
    """Whether `i()` or `sunab()` made it."""


class Coding(NamedTuple):
    """How one factor becomes columns within one term."""

    labels: pd.Index
    names: list[str]
    levels: Array
    """The level that each column marks."""
    contrast: Array | None = None


Layout = list[list[Coding | None]]
"""For each term and each of its variables, the coding of a factor, or None."""


def plan(
    parts: Sequence[Sequence[Term]], variables: Mapping[Expr, Variable], has_constant: bool, n_rows: int
) -> Layout:
    """Choose the columns for the terms of one or more parts of a formula.

    A factor loses a level if the rest of its term is a term too or, as in R, lies within an earlier one of its part.
    """
    spanned = {frozenset(term) for part in parts for term in part}
    layout, width, made = [], 0, 0
    for term, earlier in ((term, part[:j]) for part in parts for j, term in enumerate(part)):
        codings: list[Coding | None] = []
        for expr in term:
            variable = variables[expr]
            if not isinstance(variable, Dummies):
                codings.append(None)
            elif rest := frozenset(term) - {expr}:
                codings.append(_coding(variable, rest in spanned or any(map(rest.issubset, earlier))))
            else:
                codings.append(coding := _coding(variable, has_constant))
                has_constant |= len(coding.names) == variable.factor.n_levels and not variable.slope
        size = _size(term, variables, codings)
        width += size
        _check_width(term, size, width, n_rows)
        if any(codings):
            made += size
            _check_memory(term, size, made, n_rows)
        layout.append(codings)
    return layout


def _size(term: Term, variables: Mapping[Expr, Variable], codings: Sequence[Coding | None]) -> int:
    pairs = zip(term, codings, strict=True)
    return prod(len(coding.names if coding else getattr(variables[expr], "names", "x")) for expr, coding in pairs)


def origins(
    names: Sequence[str], terms: Sequence[Term], variables: Mapping[Expr, Variable], layout: Layout
) -> dict[str, Term]:
    """Give the term that each of the planned columns comes from."""
    pairs = zip(terms, layout, strict=True)
    return dict(zip(names, (term for term, row in pairs for _ in range(_size(term, variables, row))), strict=True))


def _check_width(term: Term, size: int, width: int, n_rows: int) -> None:
    if width > MAX_COLUMNS or (size > 20 and size * n_rows > MAX_DUMMY_CELLS):
        raise FormulaError(
            f"{term_name(term)} would add {size:,} columns of {n_rows:,} rows, past the limit of {MAX_COLUMNS:,} "
            f"columns in all or {MAX_DUMMY_CELLS:,} values in a term. Absorb it as a fixed effect after '|' instead."
        )


def _check_memory(term: Term, size: int, made: int, n_rows: int) -> None:
    """Ask for the dummies, the copies that least squares makes of them, and their cross-products."""
    advice = "Absorb it after '|', as a fixed effect or a varying slope, or merge some of its levels."
    if any(expr.kind == "call" and expr.value.startswith("sunab") for expr in term):
        advice = "Use coarser cohorts and periods, such as quarters or years, or a shorter window around treatment."
    what = f"{term_name(term)}, with {size:,} columns of {n_rows:,} rows,"
    require_memory(made * (2.5 * n_rows + 4 * made), what, advice)


def _coding(dummies: Dummies, reduced: bool) -> Coding:
    labels = dummies.factor.labels
    if len(labels) > MAX_COLUMNS + 1 and dummies.kept is None:
        return Coding(labels, [""] * len(labels), np.arange(0))  # Only its size is needed, to refuse it.
    if dummies.contrast and reduced and len(labels) > 1:
        names = [f"{dummies.names[0]}::contrast{j}" for j in range(1, len(labels))]
        return Coding(labels, names, np.arange(0), dummies.contrast(list(labels)))
    levels = np.flatnonzero(_used_levels(dummies, reduced))
    slope = f":{dummies.slope[0]}" if dummies.slope else ""
    parts = [label if len(dummies.names) > 1 else (label,) for label in labels[levels]]
    names = [
        ":".join(f"{n}::{level_text(p)}" for n, p in zip(dummies.names, part, strict=True)) + slope for part in parts
    ]
    return Coding(labels, names, levels)


def _used_levels(dummies: Dummies, reduced: bool) -> Array:
    labels = dummies.factor.labels
    used = np.ones(len(labels), bool) if dummies.kept is None else _matching(dummies, 0, dummies.kept)
    for position, levels in enumerate(dummies.excluded):
        used &= ~_matching(dummies, position, levels)
    if dummies.drops_first:
        used[0] = False
    reference = 0 if dummies.reference is None else _matching(dummies, 0, [dummies.reference]).argmax()
    # A factor with one level keeps its column, which is then reported as collinear rather than lost unseen.
    if reduced and used.all() and not dummies.slope and len(labels) > 1:
        used[reference] = False
    return used


def _matching(dummies: Dummies, position: int, wanted: list[Any]) -> Array:
    """Mark the wanted levels. Some may be absent from the sample, but not all."""
    labels = dummies.factor.labels
    own = labels.get_level_values(position) if len(dummies.names) > 1 else labels
    texts = [level_text(label) for label in own]
    first = labels.remove_unused_levels().levels[position][0] if isinstance(labels, pd.MultiIndex) else labels[0]
    wanted_texts = {_wanted_text(level, first) for level in wanted}
    if wanted_texts and wanted_texts.isdisjoint(texts):
        raise DataError(
            f"{dummies.names[position]} has no level {listing(sorted(wanted_texts))} in the estimation sample. "
            f"Choose from {listing(dict.fromkeys(texts), 12)}."
        )
    return np.array([text in wanted_texts for text in texts], bool)


def _wanted_text(level: Any, first: Any) -> str:
    """As in fixest, 0 and 1 name the levels of a boolean. Of any other factor, True is the first level."""
    if isinstance(first, bool | np.bool_):
        return level_text(bool(level) if level in (0, 1) else level)
    return level_text(first if level is True else level)


def materialise(terms: Sequence[Term], variables: Mapping[Expr, Variable], layout: Layout) -> Matrix:
    """Make the planned columns. A level that the plan does not know gives NaN."""
    all_names, sources = [], []
    for term, codings in zip(terms, layout, strict=True):
        pieces = [_columns(expr, variables[expr], coding) for expr, coding in zip(term, codings, strict=True)]
        # As in R, the first variable's columns vary fastest.
        for backwards in product(*pieces[::-1]):
            names, columns = zip(*backwards[::-1], strict=True)
            all_names.append(":".join(names))
            sources.append(reduce(np.multiply, columns))
    return Matrix(all_names, ColumnList(sources))


def _columns(expr: Expr, variable: Variable, coding: Coding | None) -> list[tuple[str, Source]]:
    if isinstance(variable, Dummies) != (coding is not None):
        raise DataError(
            f"{expr.name!r} is numeric in one data set and categorical in the other. Give it the same type."
        )
    if isinstance(variable, Basis):
        return list(zip(variable.names, variable.values, strict=True))
    if not isinstance(variable, Dummies) or coding is None:
        return [(expr.name, cast("Source", variable))]
    codes = variable.factor.positions_in(coding.labels)
    scale = np.where(codes < 0, np.nan, variable.slope[1] if variable.slope else 1.0)
    if coding.contrast is not None:
        return [(name, column[codes] * scale) for name, column in zip(coding.names, coding.contrast.T, strict=True)]
    return [(name, (codes == level) * scale) for name, level in zip(coding.names, coding.levels, strict=True)]


def factor_terms(terms: Sequence[Term], variables: Mapping[Expr, Variable], layout: Layout) -> tuple[FactorTerm, ...]:
    """Describe each term that is one factor, alone or with a slope."""
    found = []
    for term, (coding, *others) in zip(terms, layout, strict=True):
        variable = variables[term[0]]
        if (
            coding
            and not others
            and isinstance(variable, Dummies)
            and len(variable.names) == 1
            and coding.contrast is None
        ):
            names = dict(zip(coding.levels.tolist(), coding.names, strict=True))
            coefficients = tuple(names.get(level) for level in range(len(coding.labels)))
            found.append(FactorTerm(variable.names[0], tuple(coding.labels), coefficients, variable.explicit))
    return tuple(found)
