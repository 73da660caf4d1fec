"""Make a model's call again on other arrangements of its clusters: bootstraps, jackknives and permutations.

Every such method has the same rules. Draws come from one seed, progress is shown, and a refit that fails or lacks an
estimate is counted with its cause. A draw takes all the rows of its units, so lags still reach outside the sample.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from fepanel._data import Frame, combine, example_rows
from fepanel._data.frame import Redrawn
from fepanel._design.sample import row_array
from fepanel._results.core import Core
from fepanel._results.refit.call import Call
from fepanel._rows import Groups, is_nested
from fepanel._support import Array, withheld
from fepanel._support.progress import counting
from fepanel.errors import DataError, EstimationError, FormulaError, OptionError

Statistics = Callable[[Any], Mapping[str, float]]
"""The numbers to record of a result, by name."""

# If this many refits fail before any succeeds, the rest would too.
_HOPELESS = 50


class Refitted(NamedTuple):
    """What the refits gave."""

    values: Array
    """(refits that succeeded, statistics)."""
    failures: Counter[str]
    """The number of the others, by cause."""


class Resampler:
    """The rows of one model in clusters of the columns `by`; with none, each row is a cluster."""

    def __init__(self, core: Core, call: Call, by: tuple[str, ...], function: str) -> None:
        assert core.design is not None
        self._design, self._call, self._function = core.design, call.with_own_covariance(), function
        sample = core.design.sample
        self.frame, index = sample.frame, sample.index
        self.clusters = sample.factor(by) if by else Groups(np.arange(sample.n_rows), sample.n_rows)
        unit, time = index or (None, None)
        self.holds_units, self.holds_periods = self._holds(unit), self._holds(time)
        whole = unit if self.holds_units else time if self.holds_periods else None
        group = core.static.group if core.static else None
        self._renamed = [name for name in (whole, group) if name and self._holds(name)]
        self._codes = self._frame_clusters(whole, by)
        self._order = np.argsort(self._codes, kind="stable")
        self._edges = np.searchsorted(self._codes[self._order], np.arange(self.clusters.n_levels + 1))
        self._by_row = self._row_keywords()
        self._fitted_value = cache(core.design.recipe.evaluator_on(self.frame).value)

    def _holds(self, name: str | None) -> bool:
        """Tell whether each group of a column lies in one cluster."""
        groups = self.frame.factor(name).take(self._design.sample.rows) if name else None
        return groups is not None and not groups.has_missing and is_nested(groups, self.clusters)

    def _frame_clusters(self, whole: str | None, by: tuple[str, ...]) -> Array:
        """Give every row of the frame its cluster, or -1 if the sample does not have that."""
        sample = self._design.sample
        if whole or by:
            groups = combine([self.frame.factor(name) for name in ([whole] if whole else by)])
            codes, n_levels = groups.codes, groups.n_levels
        else:
            codes, n_levels = np.arange(self.frame.n_rows), self.frame.n_rows
        clusters = np.full(n_levels + 1, -1)
        clusters[sample.take(codes)] = self.clusters.codes
        return clusters[codes]

    def _row_keywords(self) -> dict[str, Array]:
        """Give the keywords that have a value for each row, as the fit read them."""
        design, frame, offset = self._design, self.frame, self._call.keywords.get("offset")
        found = {
            **self._call.kept_rows(design),
            "weights": design.frame_weights,
            "offset": None if isinstance(offset, str | None) else row_array(frame, offset, "offset").to_numpy(),
        }
        return {name: values for name, values in found.items() if values is not None}

    def of(self, chosen: Array, dealt: Mapping[str, Array] | None = None) -> Redrawn:
        """Give the rows of some clusters. A unit whose cluster is chosen again gets a new label."""
        chosen = np.sort(chosen)
        sizes = np.diff(self._edges)[chosen]
        rows = self._order[np.arange(sizes.sum()) + np.repeat(self._edges[chosen] - sizes.cumsum() + sizes, sizes)]
        copy = np.repeat(np.arange(chosen.size) - np.searchsorted(chosen, chosen), sizes)
        factors = {name: self.frame.factor(name) for name in self._renamed if copy.any()}
        labels = {name: own.codes[rows] + copy * own.n_levels for name, own in factors.items()}
        is_all = chosen.size == self.clusters.n_levels and not copy.any() and dealt is not None
        return Redrawn(self.frame, rows, labels, not (self.holds_units or is_all), dealt or {}, self._fitted_value)

    def drawn(self, reps: int, seed: int | None) -> Iterator[Redrawn]:
        """Draw as many clusters as there are, with replacement."""
        rng, size = np.random.default_rng(seed), self.clusters.n_levels
        return (self.of(rng.integers(size, size=size)) for _ in range(reps))

    def left_out(self) -> Iterator[Redrawn]:
        """Leave out each cluster in turn."""
        every = np.arange(self.clusters.n_levels)
        return (self.of(np.delete(every, cluster)) for cluster in every)

    def dealt(self, column: str, permutations: Iterable[Array]) -> Iterator[Redrawn]:
        """Give each cluster another's value of a column, which must be constant within them."""
        sample, every = self._design.sample, np.arange(self.clusters.n_levels)
        if not is_nested(self.clusters, sample.factor(column)):
            raise DataError(f"{column!r} varies within a cluster, so clusters cannot swap it. Choose finer ones.")
        donors = sample.take(np.arange(self.frame.n_rows))[example_rows(self.clusters)]
        own = self._codes[self.of(every).rows]
        return (self.of(every, {column: donors[permutation][own]}) for permutation in permutations)

    def run(self, draws: Iterable[Redrawn], total: int, statistics: Statistics, own: Mapping[str, float]) -> Refitted:
        """Refit on each draw, and record the `statistics` that the model itself has as its `own`."""
        found, failures = [], Counter[str]()
        with withheld(), counting(self._function, total) as progress:
            self._check_repeats(statistics, own)
            for redrawn in draws:
                try:
                    values = statistics(self._refit(redrawn))
                    if values.keys() != own.keys():
                        raise EstimationError(_mismatch(own, values))
                    found.append([values[name] for name in own])
                except (DataError, EstimationError, FormulaError) as error:
                    failures[str(error)] += 1
                    if not found and failures.total() >= _HOPELESS:
                        break
                progress.advance()
        return Refitted(np.array(found).reshape(-1, len(own)), failures)

    def _refit(self, redrawn: Redrawn) -> Any:
        changes: dict[str, Any] = {name: values[redrawn.rows] for name, values in self._by_row.items()}
        if index := self._design.sample.index:
            changes["index"] = index.time if index.unit is None else (index.unit, index.time or None)
        return self._call.refit(None, changes | {"data": Frame.of_rows(redrawn)})

    def _check_repeats(self, statistics: Statistics, own: Mapping[str, float]) -> None:
        """Raise unless the call gives its own estimates again, which a function with a state of its own may not."""
        again = statistics(self._call.refit(None, self._call.kept_rows(self._design)))
        ours, theirs = (np.array([values.get(name, np.nan) for name in own]) for values in (own, again))
        if not np.allclose(theirs, ours, rtol=1e-4, atol=1e-8 * np.abs(ours).max(initial=0.0)):
            raise OptionError(
                f"{self._function} makes the model's call again, and that no longer gives its estimates. If a function "
                "in the formula is random or has changed, make its values a column of the data, and refit."
            )


def _mismatch(own: Mapping[str, float], other: Mapping[str, float]) -> str:
    if lacking := [name for name in own if name not in other]:
        return f"It has no estimate of {lacking[0]}."
    return f"It estimates {next(name for name in other if name not in own)}, which the model does not."
