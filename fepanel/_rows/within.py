"""Coded terms less their fit on the effects, held as tables: nothing here has a value for each row and column.

Z holds the terms' indicators and then those of every effect but the lead, D the lead's, and N = D'WD is diagonal.
The columns are (Z - D N^-1 C) B. C = D'WZ has no more entries than Z, and B = [I; -A] has the terms' fit on the
other effects. So a product with the columns is a few sums over the rows, and then algebra on the levels.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from fepanel._rows.backend import floats, row_ranges
from fepanel._rows.crossings import Patterns, as_dense, crossed, stacked
from fepanel._rows.groups import Groups, is_nested
from fepanel._rows.indicators import Coded
from fepanel._rows.passes import Columns, centred_sums, gram, group_sums
from fepanel._rows.products import CrossTable, scale_rows, times, transposed_times, weighted_product
from fepanel._rows.streamed import subtract_effects
from fepanel._rows.threads import map_rows
from fepanel._support import Array
from fepanel._support.scipy import sparse

# With more levels than this in the other effects, their cross-products are kept sparse,
_TABULATED_LEVELS = 1500
# and are formed only if that takes no more multiply-adds to a row than there are columns, nor than this.
_MOST_PAIRS = 32
# With no more levels than this in all the effects, the terms' fit on the lead is stored too.
_SMALL_LEVELS = 100
# Sums whose squares are below this share of their terms' are rounding error.
_ROUNDING = 1e-25


@dataclass(frozen=True, eq=False)
class WithinIndicators:
    """A column for each level of each of `terms`, free of the effects `lead` and `rest` under `weights`."""

    terms: Sequence[Coded]
    weights: Array | None
    lead: Sequence[Coded] = ()
    inverse_mass: Array = field(default_factory=lambda: np.zeros(0))
    """The diagonal of N^-1."""
    tables: Sequence[CrossTable] = ()
    """C, for each of `parts`."""
    rest: Sequence[Coded] = ()
    fitted: Sequence[Array] = ()
    """A, as (columns, levels) for each of `rest`."""
    patterns: Patterns = field(default_factory=dict)

    @property
    def parts(self) -> list[Coded]:
        """Z."""
        return [*self.terms, *self.rest]

    @property
    def width(self) -> int:
        """The number of columns."""
        return sum(term.groups.n_levels for term in self.terms)

    @property
    def is_tabulated(self) -> bool:
        """Whether the parts have few enough levels for their cross-products to be dense."""
        return sum(part.groups.n_levels for part in self.rest) <= _TABULATED_LEVELS

    @property
    def _has_few_pairs(self) -> bool:
        """Whether the lead links so few levels of the other effects that sparse cross-products pay."""
        tables = self.tables[len(self.terms) :]
        if any(isinstance(table, np.ndarray) for table in tables):
            return False
        pairs = np.square(sum(np.diff(table.indptr) for table in tables), dtype=float).sum()
        return bool(pairs <= min(self.width, _MOST_PAIRS) * self.terms[0].groups.codes.size)

    def simplified(self) -> "WithinIndicators":
        """Treat a small lead as the other effects are, which spares every later product its elimination."""
        if not self.lead or sum(part.groups.n_levels for part in (*self.rest, *self.lead)) > _SMALL_LEVELS:
            return self
        fitted = self.folded([floats(as_dense(table)) for table in self.tables]).T * self.inverse_mass
        rest, fitted_all = [*self.rest, *self.lead], [*self.fitted, *np.hsplit(fitted, len(self.lead))]
        return WithinIndicators(self.terms, self.weights, rest=rest, fitted=fitted_all, patterns=self.patterns)

    def subtract(self, coef: Array, out: Array) -> None:
        """Take from `out` the sum of the columns, each times its coefficient."""
        pairs = list(zip([*self.parts, *self.lead], (own[0] for own in self.level_values(coef[None])), strict=True))
        plain = [(part.groups, values) for part, values in pairs if part.loading is None]

        def fill(bounds: tuple[int, int]) -> None:
            rows = slice(*bounds)
            subtract_effects(out[rows], 0.0, plain, out[rows], rows)
            for part, values in pairs:
                if part.loading is not None:
                    out[rows] -= part.loading[rows] * values.take(part.groups.codes[rows])

        map_rows(fill, row_ranges(out.size), out.size)

    def level_values(self, mixing: Array) -> list[Array]:
        """Write j combinations of the columns as (j, levels) values for each of `parts`, and then of `lead`."""
        values = self._spread(mixing)
        if not self.lead:
            return values
        return values + np.hsplit(sum(map(times, self.tables, values)) * -self.inverse_mass, len(self.lead))

    def mixed_rows(self, mixing: Array) -> Callable[[slice | Array], Array]:
        """Give a function from some rows to the (rows, j) values of the j combinations in `mixing`."""
        values = [np.ascontiguousarray(own.T) for own in self._spread(mixing)]

        def on_rows(rows: slice | Array) -> Array:
            out = _looked_up(self.terms[0], values[0], rows)
            for part, own in zip(self.parts[1:], values[1:], strict=True):
                out += _looked_up(part, own, rows)
            for j, part in enumerate(self.lead):
                levels, places = np.unique(part.groups.codes[rows], return_inverse=True)
                levels = levels + j * part.groups.n_levels
                means = sum(table[levels] @ own for table, own in zip(self.tables, values, strict=True))
                out -= _looked_up(part, means * self.inverse_mass[levels, None], rows, places)
            return out

        return on_rows

    def inner(self, columns: Columns, weights: Array | None) -> Array:
        """(j, width): the weighted cross-products of j other columns with these."""
        sums = _level_sums([*self.parts, *self.lead], columns, weights)
        if self.lead:
            means = np.hstack(sums[len(self.tables) :]) * self.inverse_mass
            sums = [own - transposed_times(table, means) for own, table in zip(sums, self.tables, strict=False)]
        return self.folded(sums)

    def gram(self, weights: Array | None) -> Array:
        """(width, width): the cross-products under any weights."""
        if self.is_tabulated or self._has_few_pairs:
            return self.folded_products(self.blocks(weights))
        products = np.empty((self.width, self.width))
        for j, row in enumerate(products):
            column = np.zeros(self.terms[0].groups.codes.size)
            self.subtract(-np.eye(1, self.width, j)[0], column)
            row[:] = self.inner([column], weights)[0]
        return (products + products.T) / 2

    def blocks(self, weights: Array | None) -> Callable[[int, int], CrossTable]:
        """Give a function from two positions in `parts` to their cross-products, free of the lead alone."""
        parts, tables, inverse = self.parts, self.tables, self.inverse_mass
        halves = self._halves(weights) if self.lead and weights is not self.weights else None

        def block(a: int, b: int) -> CrossTable:
            raw, product = crossed(parts[a], parts[b], weights, self.patterns), weighted_product
            if self.is_tabulated or min(a, b) < len(self.terms):
                raw = floats(as_dense(raw))
            else:
                product = _sparse_product
            if halves is None:
                return raw - product(tables[a], inverse, tables[b]) if self.lead else raw
            shared = product(halves[a], inverse, tables[b])
            return raw - shared - (shared if a == b else product(halves[b], inverse, tables[a])).T

        return block

    def scores(self, groups: Groups, factor: Array) -> "GroupScores":
        """Sum the columns times `factor` by group."""
        by = Coded(groups)
        own = map_rows(lambda part: crossed(by, part, factor, self.patterns), self.parts, factor.size)
        if not self.lead or self._cancels(groups, factor):
            return GroupScores(self, own)
        shared, inverse = self._lead_table(by, factor), self.inverse_mass
        if isinstance(shared, np.ndarray):
            pairs = zip(own, self.tables, strict=True)
            return GroupScores(self, [raw - weighted_product(shared, inverse, table) for raw, table in pairs])
        tables = [table.astype(float) if table.dtype != float else table for table in self.tables]
        return GroupScores(self, own, scale_rows(shared, inverse).T.tocsr(), tables)

    def _cancels(self, groups: Groups, factor: Array) -> bool:
        """Tell whether the lead adds nothing to the sums, as for residuals where it lies within the groups."""
        if not is_nested(self.lead[0].groups, groups):
            return False
        terms = [factor if part.loading is None else factor * part.loading for part in self.lead]
        pairs = zip(terms, _level_sums(self.lead, [factor], None), strict=True)
        return all(np.square(sums).sum() <= _ROUNDING * gram(own[None])[0, 0] for own, sums in pairs)

    def _lead_table(self, part: Coded, weights: Array | None) -> CrossTable:
        return stacked([crossed(own, part, weights, self.patterns) for own in self.lead])

    def _halves(self, weights: Array | None) -> list[CrossTable]:
        """Give H, such that Z'VZ - H'N^-1 C - C'N^-1 H is the cross-product under the weights V."""
        own = sparse.hstack([self._lead_table(part, weights) for part in self.lead], format="csr")
        half = own @ sparse.diags_array(self.inverse_mass / 2, format="csr")
        return [self._lead_table(part, weights) - half @ C for part, C in zip(self.parts, self.tables, strict=True)]

    def _spread(self, mixing: Array) -> list[Array]:
        """Multiply by B: from combinations of the columns to values on the levels of each part."""
        edges = np.cumsum([term.groups.n_levels for term in self.terms])
        return [*np.hsplit(mixing, edges[:-1]), *(-mixing @ values for values in self.fitted)]

    def folded(self, sums: Sequence[CrossTable]) -> Array:
        """Multiply by B': from sums on the levels of each part to sums of the columns."""
        out = np.hstack([as_dense(own) for own in sums[: len(self.terms)]])
        for own, values in zip(sums[len(self.terms) :], self.fitted, strict=True):
            out -= own @ values.T
        return out

    def folded_products(self, block: Callable[[int, int], CrossTable]) -> Array:
        """Multiply by B on both sides, given the cross-products of each pair of parts."""
        places = range(len(self.parts))
        upper = {pair: block(*pair) for pair in combinations_with_replacement(places, 2)}
        rows = [self.folded([upper[a, b] if a <= b else upper[b, a].T for b in places]).T for a in places]
        return self.folded(rows)


class GroupScores(NamedTuple):
    """Sums of the columns by group: for each part, `tables` less `shares` times `lead_tables`."""

    within: WithinIndicators
    tables: Sequence[CrossTable]
    shares: CrossTable | None = None
    lead_tables: Sequence[CrossTable] = ()

    def on(self, levels: slice) -> Array:
        """(groups, width): the sums of a range of the groups."""
        sums = [table[levels] for table in self.tables]
        if self.shares is not None:
            shares = self.shares[levels]
            sums = [own - shares @ table for own, table in zip(sums, self.lead_tables, strict=True)]
        return self.within.folded(sums)

    @property
    def is_sparse(self) -> bool:
        """Whether `gram` and `inner` serve, and gain: each group has few of the columns."""
        has_sparse = not all(isinstance(table, np.ndarray) for table in self.tables)
        return has_sparse and self.shares is None and self.within.is_tabulated

    def gram(self) -> Array:
        """(width, width): the cross-products of the sums."""
        ones = np.ones(self.tables[0].shape[0])
        return self.within.folded_products(lambda a, b: weighted_product(self.tables[a], ones, self.tables[b]))

    def inner(self, others: Array) -> Array:
        """(j, width): their cross-products with (j, groups) other sums."""
        return self.within.folded([transposed_times(table, others) for table in self.tables])


def _sparse_product(left: CrossTable, factors: Array, right: CrossTable) -> CrossTable:
    return scale_rows(left, factors).T.tocsr() @ right


def _level_sums(parts: Sequence[Coded], columns: Columns, weights: Array | None) -> list[Array]:
    plain = [part.groups for part in parts if part.loading is None]
    sums = centred_sums(plain, columns, [0.0] * len(columns), weights)[0] if plain else []
    return [
        sums.pop(0) if part.loading is None else group_sums(part.groups, columns, part.weighted(weights))
        for part in parts
    ]


def _looked_up(part: Coded, values: Array, rows: slice | Array, places: Array | None = None) -> Array:
    out = values.take(part.groups.codes[rows] if places is None else places, axis=0)
    return out if part.loading is None else np.multiply(out, part.loading[rows, None], out=out)
