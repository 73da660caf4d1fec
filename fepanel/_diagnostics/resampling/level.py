"""Find the level at which a treatment was assigned, among the groups that the model names.

Shuffling rows tests a treatment only if it was drawn row by row. The rule here is fepanel's own: a treatment belongs to
some groups if it follows them in a way that shuffles of the rows almost never do.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from fepanel._design.altered import columns_in
from fepanel._diagnostics.resampling.assignments import Assignments, Names
from fepanel._diagnostics.resampling.inversion import TIE
from fepanel._results import Core
from fepanel._rows import is_nested
from fepanel._support import Array
from fepanel.errors import DataError

# A pattern is no accident if at most one shuffle in a hundred shows it, and in doubt up to one in ten.
_SHUFFLES, _ACCIDENTS, _DOUBTFUL = 200, 2, 20
# A measure stands out this many standard deviations above the shuffles. Past the second, a tenth of them is enough.
_FAR, _PLAIN = 5, 30

Pattern = Callable[[Array], bool]
Measure = Callable[[Array], float]


class Level(NamedTuple):
    """The clusters that were assigned, and the periods of their paths if the treatment changes within them."""

    cluster: Names
    time: str | None = None


class LevelFinder:
    """Compares a treatment, one number for each of a model's rows, with its own shuffles."""

    def __init__(self, core: Core, column: str, rows: Assignments) -> None:
        self._sample, self._rows = core.kept_design("ritest").sample, rows
        self._values = rows.codes
        self._groupings, self._times = _named_groupings(core, column)

    def assigned(self) -> Level | None:
        """Give the level whose groups each have one value or one path: the model's first such, or a wider one."""
        found = None
        for level in self._levels():
            if found is not None and not self._is_wider(level, found):
                continue
            if self._follows(level, _ACCIDENTS):
                found = level
        return found

    def bunched(self) -> Names | None:
        """Give groups within which rows, or neighbouring periods, are more alike than under shuffles."""
        for level in self._levels():
            measure = self._between(level) if level.time is None else self._persistence(level)
            if self._follows(level, _DOUBTFUL) or self._stands_out(measure):
                return level.cluster
        return None

    def _levels(self) -> Iterator[Level]:
        yield from map(Level, self._groupings)
        for cluster in self._groupings:
            if cluster != (getattr(self._sample.index, "time", None),):
                yield from (Level(cluster, time) for time in self._times if time not in cluster)

    def _is_wider(self, level: Level, found: Level) -> bool:
        """Tell whether clusters hold those found, as states do firms, and are more than the arms of the treatment."""
        outer, inner = self._sample.factor(level.cluster), self._sample.factor(found.cluster)
        if level.time != found.time or outer.n_levels >= inner.n_levels or not is_nested(inner, outer):
            return False
        return outer.n_levels > np.unique(self._values).size

    def _in_order(self, level: Level) -> tuple[Array, Array, Array]:
        """Sort the rows by cluster and period. Mark those followed by their own cell, and by their next period."""
        clusters = self._sample.factor(level.cluster).codes
        periods = np.zeros_like(clusters) if level.time is None else self._sample.factor(level.time).codes
        order = np.lexsort((periods, clusters))
        same_cluster, same_period = np.diff(clusters[order]) == 0, np.diff(periods[order]) == 0
        return order, same_cluster & same_period, same_cluster & ~same_period

    def _pattern(self, level: Level) -> Pattern:
        """Make the test that each cluster has one value, or one path."""
        (order, in_cell, onward), clusters = self._in_order(level), self._sample.factor(level.cluster)
        # Where few rows share a cell, any values are a path. Adoption is one that changes once at most, and one way.
        needs_adoption = 3 * in_cell.sum() < onward.sum()
        owners = clusters.codes[order[1:]]

        def holds(values: Array) -> bool:
            steps = np.diff(values[order])
            changes = steps != 0
            if (changes & in_cell).any():
                return False
            if not needs_adoption:
                return True
            changes &= onward
            if np.count_nonzero(changes) > clusters.n_levels:
                return False
            return bool(np.diff(owners[changes]).all() and np.unique(np.sign(steps[changes])).size <= 1)

        return holds

    def _shuffles(self) -> Iterator[Array]:
        """Draw from a generator of its own, so that the answer does not depend on the test's seed."""
        rng = np.random.default_rng(0)
        return (self._rows.drawn(rng) for _ in range(_SHUFFLES))

    def _follows(self, level: Level, most: int) -> bool:
        """Tell whether the treatment has a level's pattern, and at `most` so many of the shuffles do."""
        pattern = self._pattern(level)
        return pattern(self._values) and len(list(islice(filter(pattern, self._shuffles()), most + 1))) <= most

    def _between(self, level: Level) -> Measure:
        """Make the sum of squares between the clusters."""
        groups, centre = self._sample.factor(level.cluster), self._values.mean()
        return lambda values: float((np.bincount(groups.codes, values - centre) ** 2 / groups.counts).sum())

    def _persistence(self, level: Level) -> Measure:
        """Make the sum of the products of neighbouring periods within the clusters."""
        (order, _, onward), centre = self._in_order(level), self._values.mean()
        earlier, later = order[:-1][onward], order[1:][onward]
        return lambda values: float((values[earlier] - centre) @ (values[later] - centre))

    def _stands_out(self, measure: Measure) -> bool:
        observed, drawn = measure(self._values), list[float]()
        # A few shuffles of a rare treatment are mostly alike, and say little of the tail.
        is_rare = np.count_nonzero(self._values != np.median(self._values)) < np.sqrt(_PLAIN * self._values.size)
        early = 0 if is_rare else _SHUFFLES // 10
        for values in self._shuffles():
            drawn.append(measure(values))
            if drawn[-1] >= observed - TIE * abs(observed):
                return False
            if len(drawn) == early and observed > np.mean(drawn) + _PLAIN * np.std(drawn):
                return True
        return bool(observed > np.mean(drawn) + _FAR * np.std(drawn))


def _named_groupings(core: Core, column: str) -> tuple[list[Names], list[str]]:
    """List the model's clusters, its unit and its effects, in that order; and the columns that may be its periods."""
    design = core.kept_design("ritest")
    sample, index = design.sample, design.sample.index
    effects = [tuple(columns_in(effect.factors, sample.frame)) for effect in design.formula.effects]
    effects += [(name,) for names in effects for name in names]
    effects += [(term.variable,) for term in design.factors if term.variable in sample.frame]
    own = [*getattr(core.covariance, "groupings", ()), *([(index.unit,)] if index and index.unit else [])]
    time = [(index.time,)] if index and index.has_time else []
    sizes: dict[Names, int] = {}
    for names in (*own, *effects, *time):
        if names and column not in names:
            with suppress(DataError):  # A column with gaps places no row in a group.
                sizes[tuple(names)] = sample.factor(names).n_levels
    usable = [names for names, size in sizes.items() if 1 < size < sample.n_rows]
    finest_first = sorted(usable, key=lambda names: -sizes[names])
    groupings = [names for names in usable if names in own] + [names for names in finest_first if names not in own]
    return groupings, [names[0] for names in finest_first if len(names) == 1 and (names in time or not time)]
