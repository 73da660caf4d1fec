"""The ways in which a treatment could have been assigned: to rows or clusters, within strata."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np
from scipy import special

from fepanel._data import Factor
from fepanel._design import Sample
from fepanel._design.altered import Recoded
from fepanel._rows import take
from fepanel._rows.draws import shuffled
from fepanel._support import Array, require_memory
from fepanel.errors import DataError

Names = tuple[str, ...]


@dataclass(frozen=True)
class Assignments:
    """Units, each with a number for its treatment. A draw shuffles the numbers within each stratum."""

    codes: Array
    strata: Array

    @cached_property
    def _members(self) -> list[Array]:
        """List the units of the strata in which treatment varies, as a (strata, size) array for each size."""
        order, sizes = np.lexsort((self.codes, self.strata)), np.bincount(self.strata)
        starts = np.cumsum(sizes) - sizes
        varies = self.codes[order[starts]] != self.codes[order[starts + sizes - 1]]
        return [order[starts[varies & (sizes == size), None] + np.arange(size)] for size in np.unique(sizes[varies])]

    def count(self) -> float:
        """Count the distinct assignments; infinite if they are very many."""
        values, codes = np.unique(self.codes, return_inverse=True)
        cells = np.unique(self.strata.astype(np.int64) * values.size + codes, return_counts=True)
        log = special.gammaln(np.bincount(self.strata) + 1).sum() - special.gammaln(cells[1] + 1).sum()
        return round(float(np.exp(log))) if log < 25 else np.inf

    def every(self) -> Iterator[Array]:
        """Give each distinct assignment once."""
        strata = [units for block in self._members for units in block]
        for choice in product(*(_orderings(self.codes[units]) for units in strata)):
            codes = self.codes.copy()
            for units, ordering in zip(strata, choice, strict=True):
                codes[units] = ordering
            yield codes

    def drawn(self, rng: np.random.Generator) -> Array:
        """Give one assignment at random, each with equal chance."""
        if self._is_in_order:
            return shuffled(self.codes.reshape(self._members[0].shape), rng).ravel()
        codes = self.codes.copy()
        for units, own in zip(self._members, self._member_codes, strict=True):
            codes[units] = shuffled(own, rng)
        return codes

    @cached_property
    def _member_codes(self) -> list[Array]:
        return [self.codes[units] for units in self._members]

    @cached_property
    def _is_in_order(self) -> bool:
        """Whether the strata are equal runs of the units, as a single one is, so that nothing need be gathered."""
        first = self._members[0]
        return first.size == self.codes.size and bool((self.strata[1:] >= self.strata[:-1]).all())


def _orderings(codes: Array) -> list[Array]:
    """List the distinct orderings, by placing each value but the commonest in turn."""
    values, counts = np.unique(codes, return_counts=True)
    filler = values[counts.argmax()]
    found = [np.full(codes.size, filler)]
    for value, count in zip(values[values != filler], counts[values != filler], strict=True):
        partial, found = found, []
        for ordering in partial:
            for places in combinations(np.flatnonzero(ordering == filler), count):
                found.append(ordering.copy())
                found[-1][list(places)] = value
    return found


class Treatment:
    """A column of the data, and the column that it would be under another assignment."""

    def __init__(
        self, sample: Sample, name: str, cluster: Names, strata: Names, time: str | None, is_lagged: bool
    ) -> None:
        frame = sample.frame
        sample.factor(name)  # It must be complete.
        moved = _with_neighbours(sample, name, cluster, time) if is_lagged and cluster else sample
        levels = frame.factor(name)
        own, self._rows = moved.take(levels.codes), moved.rows
        self._units = moved.factor(cluster).codes if cluster else None
        self._periods = None if time is None else moved.factor(time).codes
        self.filled = 0
        """The periods of paths that were not observed."""
        if not cluster:
            codes, paths = own, np.arange(levels.n_levels)[:, None]
        elif time is None:
            advice = ' Permute the column that marks the treated, or swap whole paths with time="year".'
            codes = _by_cluster(own, moved.factor(cluster), name, cluster, advice)
            paths = np.arange(levels.n_levels)[:, None]
        else:
            table = _paths(own, moved.factor(cluster), moved.factor(time), name, time)
            self.filled = int((table < 0).sum())
            paths, codes = np.unique(_without_gaps(table), axis=0, return_inverse=True)
        groups = sample.factor(strata).codes if strata else np.zeros(sample.n_rows, int)
        if cluster:
            groups = _by_cluster(groups, sample.factor(cluster), "^".join(strata), cluster, " Use coarser strata.")
        # Numbers are moved as they are, and anything else as codes.
        self._is_plain = frame.plain_numbers(name) is not None
        self._original = frame.numbers(name, "a treatment") if self._is_plain else levels.codes
        self._paths = levels.labels.to_numpy(float)[paths] if self._is_plain else paths.astype(float)
        numbers = codes.ravel() if time is not None else self._paths[codes, 0]
        self.assignments = Assignments(numbers.astype(float), groups)

    def under(self, numbers: Array) -> Array | Recoded:
        """Give the column, on every row of the frame, if the units had these numbers: values, or those of paths."""
        values = numbers if self._periods is None else self._paths.take(numbers.astype(np.intp), axis=0).ravel()
        if self._units is not None:
            values = take([values], self._cells)[0]
        if self._rows is not None:
            values, moved = self._original.astype(float), values
            values[self._rows] = moved
        return values if self._is_plain else Recoded(values.astype(np.intp))

    @cached_property
    def _cells(self) -> Array:
        units = np.asarray(self._units, np.intp)
        return units if self._periods is None else units * self._paths.shape[1] + self._periods


def _with_neighbours(sample: Sample, name: str, cluster: Names, time: str | None) -> Sample:
    """Add the clusters' rows outside the sample, which a lag reads."""
    frame = sample.frame
    everything = Sample(frame, sample.index, sample.time_step)
    gaps = [frame.factor(column).codes < 0 for column in (name, *cluster, *filter(None, [time]))]
    complete = everything.without(np.any(gaps, axis=0), "missing")
    return complete.without(complete.factor(cluster).positions_in(sample.factor(cluster).labels) < 0, "outside")


def _by_cluster(codes: Array, clusters: Factor, name: str, by: Names, advice: str) -> Array:
    found = np.zeros(clusters.n_levels, np.intp)
    found[clusters.codes] = codes
    if (found[clusters.codes] != codes).any():
        raise DataError(f"{name!r} must be constant within each cluster of {'^'.join(by)}, and it varies.{advice}")
    return found


def _paths(codes: Array, clusters: Factor, periods: Factor, name: str, time: str) -> Array:
    """Give the treatment by cluster and period, with -1 where there is no row."""
    require_memory(
        4.0 * clusters.n_levels * periods.n_levels, f"A path over {time} for each cluster", "Use coarser periods."
    )
    table = np.full((clusters.n_levels, periods.n_levels), -1)
    table[clusters.codes, periods.codes] = codes
    if (table[clusters.codes, periods.codes] != codes).any():
        raise DataError(f"{name!r} varies within a cluster in one period of {time}. Name finer clusters.")
    return table


def _without_gaps(table: Array) -> Array:
    """Carry each row's last value forward, and its first value back."""
    seen = table >= 0
    latest = np.maximum.accumulate(np.where(seen, np.arange(table.shape[1]), -1), axis=1)
    return np.take_along_axis(table, np.where(latest < 0, seen.argmax(axis=1)[:, None], latest), axis=1)
