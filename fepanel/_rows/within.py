"""Coded terms less their fit on the effects, held as tables: nothing here has a value for each row and column.

Z holds the terms' indicators and then those of every effect but the lead, D the lead's, and N = D'WD is diagonal.
The columns are (Z - D N^-1 C) B. C = D'WZ has no more entries than Z, and B = [I; -A] has the terms' fit on the
other effects. So a product with the columns is a few sums over the rows, and then algebra on the levels.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from fepanel._rows.crossings import Patterns, as_dense, crossed, stacked
from fepanel._rows.groups import Groups
from fepanel._rows.indicators import Coded
from fepanel._rows.passes import Columns, group_sums
from fepanel._rows.products import Table, times, transposed_times, weighted_product
from fepanel._support import Array

# With more levels than this in the other effects, their cross-products are not formed.
_TABULATED_LEVELS = 1500


@dataclass(frozen=True, eq=False)
class Within:
    """A column for each level of each of `terms`, free of the effects `lead` and `rest` under `weights`."""

    terms: Sequence[Coded]
    weights: Array | None
    lead: Sequence[Coded] = ()
    inverse_mass: Array = field(default_factory=lambda: np.zeros(0))
    """The diagonal of N^-1."""
    tables: Sequence[Table] = ()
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

    def combination(self, coef: Array) -> Array:
        """(n,): the sum of the columns, each times its coefficient."""
        values = self._spread(coef[None])
        pairs = list(zip(self.parts, values, strict=True))
        if self.lead:
            means = sum(map(times, self.tables, values)) * -self.inverse_mass
            pairs += zip(self.lead, np.hsplit(means, len(self.lead)), strict=True)
        out = pairs[0][0].times(pairs[0][1][0])
        for part, own in pairs[1:]:
            out += part.times(own[0])
        return out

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
        sums = [group_sums(part.groups, columns, part.weighted(weights)) for part in self.parts]
        if self.lead:
            means = np.hstack([group_sums(part.groups, columns, part.weighted(weights)) for part in self.lead])
            means *= self.inverse_mass
            sums = [own - transposed_times(table, means) for own, table in zip(sums, self.tables, strict=True)]
        return self._folded(sums)

    def gram(self, weights: Array | None) -> Array:
        """(width, width): the cross-products under any weights."""
        if sum(part.groups.n_levels for part in self.rest) > _TABULATED_LEVELS:
            units = (np.eye(1, self.width, j)[0] for j in range(self.width))
            products = np.vstack([self.inner([self.combination(unit)], weights) for unit in units])
            return (products + products.T) / 2
        block, places = self.blocks(weights), range(len(self.parts))
        upper = {pair: block(*pair) for pair in combinations_with_replacement(places, 2)}
        rows = [self._folded([upper[a, b] if a <= b else upper[b, a].T for b in places]).T for a in places]
        return self._folded(rows)

    def blocks(self, weights: Array | None) -> Callable[[int, int], Array]:
        """Give a function from two positions in `parts` to their cross-products, free of the lead alone."""
        parts, tables, inverse = self.parts, self.tables, self.inverse_mass
        halves = self._halves(weights) if self.lead and weights is not self.weights else None

        def block(a: int, b: int) -> Array:
            raw = as_dense(crossed(parts[a], parts[b], weights, self.patterns))
            if halves is None:
                return raw - weighted_product(tables[a], inverse, tables[b]) if self.lead else raw
            shared = weighted_product(halves[a], inverse, tables[b])
            return raw - shared - (shared if a == b else weighted_product(halves[b], inverse, tables[a])).T

        return block

    def sums_by(self, groups: Groups, factor: Array) -> Callable[[slice], Array]:
        """Give a function from a range of the groups to their (groups, width) sums of the columns times `factor`."""
        by = Coded(groups)
        own = [crossed(by, part, factor, self.patterns) for part in self.parts]
        if not self.lead:
            return lambda levels: self._folded([table[levels] for table in own])
        shares = self._lead_table(by, factor).T
        shares = shares * self.inverse_mass if isinstance(shares, np.ndarray) else shares @ _diagonal(self.inverse_mass)
        shares = shares if isinstance(shares, np.ndarray) else shares.tocsr()
        pairs = list(zip(own, self.tables, strict=True))
        return lambda levels: self._folded([raw[levels] - shares[levels] @ table for raw, table in pairs])

    def _lead_table(self, part: Coded, weights: Array | None) -> Table:
        return stacked([crossed(own, part, weights, self.patterns) for own in self.lead])

    def _halves(self, weights: Array | None) -> list[Table]:
        """Give H, such that Z'VZ - H'N^-1 C - C'N^-1 H is the cross-product under the weights V."""
        own = sparse.hstack([self._lead_table(part, weights) for part in self.lead], format="csr")
        half = own @ _diagonal(self.inverse_mass / 2)
        return [self._lead_table(part, weights) - half @ C for part, C in zip(self.parts, self.tables, strict=True)]

    def _spread(self, mixing: Array) -> list[Array]:
        """Multiply by B: from combinations of the columns to values on the levels of each part."""
        edges = np.cumsum([term.groups.n_levels for term in self.terms])
        return [*np.hsplit(mixing, edges[:-1]), *(-mixing @ values for values in self.fitted)]

    def _folded(self, sums: Sequence[Table]) -> Array:
        """Multiply by B': from sums on the levels of each part to sums of the columns."""
        out = np.hstack([as_dense(own) for own in sums[: len(self.terms)]])
        for own, values in zip(sums[len(self.terms) :], self.fitted, strict=True):
            out -= own @ values.T
        return out


def _diagonal(values: Array) -> Table:
    return sparse.diags_array(values, format="csr")


def _looked_up(part: Coded, values: Array, rows: slice | Array, places: Array | None = None) -> Array:
    out = values.take(part.groups.codes[rows] if places is None else places, axis=0)
    return out if part.loading is None else np.multiply(out, part.loading[rows, None], out=out)
