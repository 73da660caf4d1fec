"""Sums over all pairs of units of their correlations on shared periods, in bounded memory.

Units that are seen in the same periods share a pattern. The sum of the correlations between two patterns is the
product of two sums of standardised series, so its cost goes with units times patterns, not with pairs of units.
Units are sorted by their first period, and two blocks of them meet only on the periods that both span.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fepanel._algebra.by_group import group_means
from fepanel._data import Clock
from fepanel._support import Array

_BLOCK_CELLS = 1 << 22
_MAX_BLOCK = 512
# A series is constant on some periods when its spread there is below this share of its sum of squares.
_FLAT = 1e-13
# Patterns pay once they hold this many units each.
_PATTERN_COST = 4


class PairSums(NamedTuple):
    """A sum over the pairs that have a correlation."""

    total: float
    pairs: int
    longest: int = 0
    """The most periods that a pair shares."""
    excess: float = 0.0
    """What the sum of T r^2 exceeds the pairs by, on average, under independence."""


class UnitSeries:
    """The residuals as a sparse table of units by periods. With `linked`, only its pairs that are not zero count."""

    def __init__(self, clock: Clock, resid: Array, linked: sparse.csr_array | None = None) -> None:
        unit, self.shape = clock.unit, (clock.unit.n_levels, clock.time.n_levels)
        centred = resid - group_means(unit, [resid])[0][unit.codes]
        starts, periods = np.append(0, np.cumsum(unit.counts)), clock.time.codes[clock.order]
        by_entry = np.argsort(periods[starts[:-1]], kind="stable")
        self._first, self._last = periods[starts[:-1]][by_entry], periods[starts[1:] - 1][by_entry]
        self._values = sparse.csr_array((centred[clock.order] / resid.std(), periods, starts), self.shape)[by_entry]
        self._seen = sparse.csr_array((np.ones(resid.size), periods, starts), self.shape)[by_entry]
        self._linked = None if linked is None else sparse.triu((abs(linked) + abs(linked.T))[by_entry][:, by_entry], 1)

    @property
    def cd_cost(self) -> float:
        """The most work that `correlation_sums` can take, in cells of products."""
        n_units, n_periods = self.shape
        return n_units * min(n_units, _PATTERN_COST * len(self._patterns)) * (n_periods + 100.0)

    def correlation_sums(self) -> PairSums:
        """Sum sqrt(T_ij) r_ij."""
        if self._linked is None and _PATTERN_COST * len(self._patterns) < self.shape[0]:
            return self._by_pattern()
        total, pairs = 0.0, 0
        for shared, r in self._by_pair():
            total, pairs = total + np.sqrt(shared) @ r, pairs + r.size
        return PairSums(total, pairs)

    def plain_sums(self, absolute: bool) -> PairSums:
        """Sum r_ij, or its absolute value."""
        total, pairs = 0.0, 0
        for _, r in self._by_pair():
            total, pairs = total + (np.abs(r) if absolute else r).sum(), pairs + r.size
        return PairSums(total, pairs)

    def square_sums(self) -> PairSums:
        """Sum T_ij r_ij^2."""
        if self._linked is None and len(self._patterns) == 1:
            return self._balanced_squares()
        total, pairs, longest, excess = 0.0, 0, 0, 0.0
        for shared, r in self._by_pair():
            total, pairs = total + shared @ r**2, pairs + r.size
            longest, excess = max(longest, int(shared.max(initial=0))), excess + (1 / (shared - 1)).sum()
        return PairSums(total, pairs, longest, excess)

    @cached_property
    def _patterns(self) -> list[Array]:
        """Group the units by the periods that they are seen in."""
        periods = np.split(self._seen.indices, self._seen.indptr[1:-1])
        units: dict[bytes, list[int]] = {}
        for unit, own in enumerate(periods):
            units.setdefault(own.tobytes(), []).append(unit)
        return [np.array(members) for members in units.values()]

    def _balanced_squares(self) -> PairSums:
        values, n_periods = self._values.toarray(), self.shape[1]
        squares = (values**2).sum(axis=1)
        z = values * _inverse_spread(0.0, squares, n_periods)[:, None]
        # Z Z' and Z'Z have the same sum of squares; one of them is no larger than the data.
        products = z.T @ z if len(z) > n_periods else z @ z.T
        varying = int(z.any(axis=1).sum())
        pairs = varying * (varying - 1) // 2
        return PairSums(n_periods * ((products**2).sum() - varying) / 2, pairs, n_periods, pairs / (n_periods - 1))

    def _by_pair(self) -> Iterator[tuple[Array, Array]]:
        """Yield T_ij and r_ij for the pairs that have a correlation, a block of units against a block at a time."""
        if self._linked is not None:
            yield from self._by_link(self._linked.row, self._linked.col)
            return
        step = int(np.clip(_BLOCK_CELLS // self.shape[1], 1, _MAX_BLOCK))
        for first, second, span in self._meetings(np.arange(self.shape[0]), step):
            a, in_a, b, in_b = (
                t[units, span].toarray() for units in (first, second) for t in (self._values, self._seen)
            )
            shared, sums_a, sums_b = in_a @ in_b.T, a @ in_b.T, in_a @ b.T
            scale = _inverse_spread(sums_a, a**2 @ in_b.T, shared) * _inverse_spread(sums_b, in_a @ b.T**2, shared)
            used = np.triu(scale > 0, 1) if first == second else scale > 0
            r = (a @ b.T - sums_a * sums_b / np.maximum(shared, 1)) * scale
            yield shared[used], r[used]

    def _by_link(self, first: Array, second: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the same for listed pairs."""
        step = max(_BLOCK_CELLS // (4 * self.shape[1]), 1)
        for start in range(0, first.size, step):
            ends = first[start : start + step], second[start : start + step]
            both = self._seen[ends[0]].toarray() * self._seen[ends[1]].toarray()
            a, b = (self._values[units].toarray() * both for units in ends)
            shared, sums_a, sums_b = both.sum(axis=1), a.sum(axis=1), b.sum(axis=1)
            scale = _inverse_spread(sums_a, (a**2).sum(axis=1), shared)
            scale *= _inverse_spread(sums_b, (b**2).sum(axis=1), shared)
            r = ((a * b).sum(axis=1) - sums_a * sums_b / np.maximum(shared, 1)) * scale
            yield shared[scale > 0], r[scale > 0]

    def _meetings(self, units: Array, step: int) -> Iterator[tuple[slice, slice, slice]]:
        """Cut ascending `units` into blocks. Yield each two that overlap in time, and the periods that both span."""
        blocks = [slice(start, min(start + step, units.size)) for start in range(0, units.size, step)]
        spans = [(self._first[units[block.start]], self._last[units[block]].max() + 1) for block in blocks]
        for position, (first, (_, end)) in enumerate(zip(blocks, spans, strict=True)):
            for second, (start, stop) in zip(blocks[position:], spans[position:], strict=True):
                if start >= end:
                    break
                yield first, second, slice(start, min(end, stop))

    def _by_pattern(self) -> PairSums:
        step = int(np.clip(np.sqrt(_BLOCK_CELLS / self.shape[1]), 1, _MAX_BLOCK))
        total = pairs = 0.0
        for first, second, span in self._meetings(np.array([units[0] for units in self._patterns]), step):
            own, others = self._patterns[first], self._patterns[second]
            z, varying, shared = self._standardised_sums(own, others, span)
            other_z, other_varying = (z, varying) if first == second else self._standardised_sums(others, own, span)[:2]
            products, counts = np.einsum("pqt,qpt->pq", z, other_z), varying * other_varying.T
            if first == second:  # Each pair is in there twice, and each unit with itself.
                itself = np.diag(varying.diagonal())
                products, counts = (products - itself) / 2, (counts - itself) / 2
            total, pairs = total + (np.sqrt(shared) * products).sum(), pairs + counts.sum()
        return PairSums(total, round(pairs))

    def _standardised_sums(self, patterns: list[Array], others: list[Array], span: slice) -> tuple[Array, Array, Array]:
        """For each pattern and each other one, standardise the first's units on the shared periods, and sum them.

        Also give the number of those units that vary there, and the number of shared periods.
        """
        own, theirs = (self._seen[[units[0] for units in group]][:, span].toarray() for group in (patterns, others))
        shared = own @ theirs.T
        z, varying = np.zeros((*shared.shape, own.shape[1])), np.zeros(shared.shape)
        step = _BLOCK_CELLS // max(theirs.shape) + 1
        for p in np.flatnonzero((shared > 1).any(axis=1)):
            for start in range(0, patterns[p].size, step):
                values = self._rows_of_pattern(patterns[p][start : start + step], span)
                sums = values @ theirs.T
                scale = _inverse_spread(sums, values**2 @ theirs.T, shared[p])
                means = (scale * sums).sum(axis=0) / np.maximum(shared[p], 1)
                z[p] += (scale.T @ values - means[:, None]) * theirs * own[p]
                varying[p] += np.count_nonzero(scale, axis=0)
        return z, varying, shared

    def _rows_of_pattern(self, units: Array, span: slice) -> Array:
        """Give the series of units that share a pattern, on a span of periods."""
        starts = self._values.indptr
        periods = self._values.indices[starts[units[0]] : starts[units[0] + 1]]
        inside = np.flatnonzero((periods >= span.start) & (periods < span.stop))
        out = np.zeros((units.size, span.stop - span.start))
        out[:, periods[inside] - span.start] = self._values.data[starts[units, None] + inside]
        return out


def _inverse_spread(sums: Array | float, squares: Array, count: Array | int) -> Array:
    """Give one over the root of a centred sum of squares, or zero where the series does not vary."""
    spread = squares - sums**2 / np.maximum(count, 1)
    varies = spread > _FLAT * (squares + _FLAT)
    return varies / np.sqrt(np.where(varies, spread, 1.0))
