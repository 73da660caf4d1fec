"""Turn terms into named columns on the sample: dummies, interactions and R's rule for full rank."""

from collections.abc import Mapping, Sequence
from functools import partial, reduce
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fepanel._data import level_text
from fepanel._design.values import Dummies, Expansion, Variable
from fepanel._formula import Expr, Term, term_name
from fepanel._rows import Groups
from fepanel._rows.deferred import ColumnList, Source, combination, sources_of
from fepanel._rows.indicators import Coded, Indicator
from fepanel._support import Array, listing, require_memory
from fepanel.errors import DataError, FormulaError

MAX_COLUMNS = 5_000
MAX_DUMMY_CELLS = 1_500_000_000
# A fit and its covariance hold about this many matrices of cross-products.
_SQUARE_MATRICES = 12


class Matrix(NamedTuple):
    """Named columns, each a 1-D array that may be the user's own memory: never write to one."""

    names: list[str]
    columns: Sequence[Array]

    def joined(self, other: "Matrix") -> "Matrix":
        """Give these columns followed by the other's."""
        return Matrix(self.names + other.names, ColumnList(sources_of(self.columns) + sources_of(other.columns)))

    def without_intercept(self) -> "Matrix":
        """Leave out the intercept, which is first if there is one."""
        first = int(self.names[:1] == ["Intercept"])
        return Matrix(self.names[first:], self.columns[first:])

    def by_name(self) -> dict[str, Source]:
        """Give the columns without writing out any."""
        return dict(zip(self.names, sources_of(self.columns), strict=True))

    def times(self, coef: Mapping[str, float], n_rows: int) -> Array:
        """Give the sum of the named columns, each times its coefficient."""
        columns = self.by_name()
        return combination([columns[name] for name in coef], coef.values(), n_rows)

    def complete_rows(self, n_rows: int) -> Array:
        """Mark the rows in which every column is finite."""
        with np.errstate(invalid="ignore"):
            return np.isfinite(combination(sources_of(self.columns), np.zeros(len(self.names)), n_rows))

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
    layout, width = [], 0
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
        _check_width(term, size, width)
        if any(codings):
            require_memory(_SQUARE_MATRICES * width**2, f"{term_name(term)}, with {size:,} columns,", _advice(term))
            if not any(map(_is_indicator, codings)):
                _check_memory(term, size, n_rows)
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


def _check_width(term: Term, size: int, width: int) -> None:
    if width > MAX_COLUMNS:
        raise FormulaError(
            f"{term_name(term)} would add {size:,} columns, past the limit of {MAX_COLUMNS:,} columns in all. "
            "Absorb it as a fixed effect after '|' instead."
        )


def _check_memory(term: Term, size: int, n_rows: int) -> None:
    """Ask for a term's columns as arrays, the copies that least squares makes of them, and their cross-products."""
    what = f"{term_name(term)}, with {size:,} columns of {n_rows:,} rows,"
    if size > 20 and size * n_rows > MAX_DUMMY_CELLS:
        raise FormulaError(f"{what} is past the limit of {MAX_DUMMY_CELLS:,} values in a term. {_advice(term)}")
    require_memory(size * (2.5 * n_rows + 4 * size), what, _advice(term))


def _advice(term: Term) -> str:
    if any(expr.kind == "call" and expr.value.startswith("sunab") for expr in term):
        return "Use coarser cohorts and periods, such as quarters or years, or a shorter window around treatment."
    return "Absorb it after '|', as a fixed effect or a varying slope, or merge some of its levels."


def _is_indicator(coding: Coding | None) -> bool:
    return coding is not None and coding.contrast is None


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
    if dummies.kept_second is not None:
        used &= _matching(dummies, 1, dummies.kept_second)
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
    """Make the planned columns, with indicators as codes. A level that the plan does not know gives NaN."""
    all_names, sources = [], []
    for term, codings in zip(terms, layout, strict=True):
        pieces = [_piece(expr, variables[expr], coding) for expr, coding in zip(term, codings, strict=True)]
        groups = _joint_groups([piece.groups for piece in pieces if piece.groups])
        guard, coded = partial(_check_memory, term, prod(len(piece.names) for piece in pieces)), {}
        # As in R, the first variable's columns vary fastest.
        for backwards in product(*(range(len(piece.names)) for piece in pieces[::-1])):
            chosen = list(zip(pieces, backwards[::-1], strict=True))
            all_names.append(":".join(piece.names[j] for piece, j in chosen))
            numbers = [piece.values[j] for piece, j in chosen if piece.values]
            if groups is None:
                sources.append(reduce(np.multiply, numbers))
                continue
            key, level = tuple(j for piece, j in chosen if not piece.groups), 0
            if key not in coded:
                coded[key] = Coded(groups, np.asarray(reduce(np.multiply, numbers), float) if numbers else None, guard)
            for piece, j in chosen:
                level = level * piece.groups.n_levels + piece.levels[j] if piece.groups else level
            sources.append(Indicator(coded[key], level))
    return Matrix(all_names, ColumnList(sources))


class _Piece(NamedTuple):
    """One variable's columns: its values, the indicators of some levels, or their products."""

    names: list[str]
    values: Sequence[Any] = ()
    groups: Groups | None = None
    levels: Sequence[int] = ()


def _piece(expr: Expr, variable: Variable, coding: Coding | None) -> _Piece:
    if isinstance(variable, Dummies) != (coding is not None):
        raise DataError(
            f"{expr.name!r} is numeric in one data set and categorical in the other. Give it the same type."
        )
    if isinstance(variable, Expansion):
        return _Piece(variable.names, list(variable.values))
    if not isinstance(variable, Dummies) or coding is None:
        return _Piece([expr.name], [variable])
    factor, size, scale = variable.factor, len(coding.names), variable.slope[1] if variable.slope else None
    is_own = factor.labels is coding.labels and not factor.has_missing
    codes = factor.codes if is_own else factor.positions_in(coding.labels)
    if not is_own and (codes < 0).any():
        scale = np.where(codes < 0, np.nan, 1.0 if scale is None else scale)
    if coding.contrast is not None:
        return _Piece(coding.names, [column[codes] * (1.0 if scale is None else scale) for column in coding.contrast.T])
    values = [] if scale is None else [scale] * size
    if is_own and factor.n_levels <= size + 1:
        return _Piece(coding.names, values, factor, coding.levels.tolist())
    places = np.full(len(coding.labels) + 1, size, np.int32)  # The levels with no column share one code.
    places[coding.levels] = np.arange(size)
    return _Piece(coding.names, values, Groups(places[codes], size + 1), range(size))


def _joint_groups(factors: list[Groups]) -> Groups | None:
    """Code every combination of levels, observed or not."""
    if not factors:
        return None
    return reduce(lambda a, b: Groups(a.codes * b.n_levels + b.codes, a.n_levels * b.n_levels), factors)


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
