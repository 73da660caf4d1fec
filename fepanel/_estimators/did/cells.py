"""What a method estimates, as plain arrays, and the averages of it."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fepanel._data import level_text
from fepanel._design import FactorTerm
from fepanel._estimators.did.sample import Staggered
from fepanel._estimators.did.timing import NEVER
from fepanel._support import Array, require_memory

NO_CELL = -1
"""The cohort and period of an estimate that pools the cohorts."""


class Cells(NamedTuple):
    """A method's estimates, each of one cohort in one period or of a whole relative period."""

    relative: Array
    cohort: Array
    period: Array
    """Positions in `Labels`, or `NO_CELL`."""
    size: Array
    estimate: Array

    @classmethod
    def pooled(cls, relative: Any, estimate: Any) -> "Cells":
        """Describe one estimate for each relative period."""
        nowhere = np.full(len(relative), NO_CELL)
        return cls(np.array(relative, int), nowhere, nowhere, np.ones(nowhere.size), np.array(estimate, float))

    def joined(self, other: "Cells") -> "Cells":
        """Give these estimates followed by the other's."""
        return Cells(*map(np.concatenate, zip(self, other, strict=True)))


class Labels(NamedTuple):
    """The words for the coefficients' names."""

    time: str
    cohorts: tuple[Any, ...]
    periods: tuple[Any, ...]
    period_length: str | None = None


def labels_of(study: Staggered) -> Labels:
    """Give the data's own words for a study's cohorts and periods."""
    cohorts = [study.timing.labels[at] for at in study.starts if at != NEVER]
    return Labels(study.index[1], tuple(cohorts), tuple(study.time.labels), study.period_length)


class CellAverages(NamedTuple):
    """Named averages, each with its weights on the cells."""

    names: tuple[str, ...]
    shares: Any
    """(averages, cells), sparse."""
    relative: Array | None
    """Each one's relative period, if it has one."""
    factors: tuple[FactorTerm, ...]


def averages(cells: Cells, labels: Labels, by: str) -> CellAverages:
    """Weigh the cells by their sizes, within each relative period, cohort or calendar period, or over all."""
    chosen = np.flatnonzero(
        {"period": np.ones(cells.size.size, bool), "none": cells.cohort != NO_CELL}.get(by, cells.relative >= 0)
    )
    width = len(labels.cohorts)
    keys = {
        "period": cells.relative,
        "att": np.zeros_like(cells.relative),
        "cohort": cells.cohort,
        "calendar": cells.period,
        "none": cells.relative * width + cells.cohort,
    }[by]
    levels, group = np.unique(keys[chosen], return_inverse=True)
    parts = cells.size[chosen] / np.bincount(group, cells.size[chosen])[group]
    shares = sparse.csr_array((parts, (group, chosen)), shape=(levels.size, keys.size))
    if by == "att":
        return CellAverages(("ATT",) * levels.size, shares, None, ())
    if by == "none":
        relative, cohort = np.divmod(levels, width)
        return CellAverages(tuple(cell_names(labels, relative, cohort)), shares, relative, ())
    variable = labels.time if by == "period" else by
    own = labels.cohorts if by == "cohort" else labels.periods
    shown = levels.tolist() if by == "period" else [own[j] for j in levels]
    names = tuple(f"{variable}::{level_text(level)}" for level in shown)
    points: dict[Any, str | None] = dict(zip(shown, names, strict=True))
    if by == "period":
        points = dict(sorted(({-1: None} | points).items()))
    factor = FactorTerm(variable, tuple(points), tuple(points.values()), True)
    return CellAverages(names, shares, levels if by == "period" else None, (factor,))


def cell_names(labels: Labels, relative: Iterable[int], cohort: Iterable[int]) -> list[str]:
    """Name cells as `sunab` does."""
    pairs = zip(relative, cohort, strict=True)
    cohorts = {g: f":cohort::{level_text(label)}" for g, label in enumerate(labels.cohorts)} | {NO_CELL: ""}
    return [f"{labels.time}::{int(e)}{cohorts[g]}" for e, g in pairs]


def names_in_table(study: Staggered, chosen: Array) -> list[str]:
    """Name some cells of the study's table."""
    return cell_names(labels_of(study), study.table.relative[chosen], study.table.cohort[chosen])


class Influence(NamedTuple):
    """The sampling error of the cells' estimates, and of their sizes where those count as estimates too."""

    sums: Array
    """A column for each cluster: a row for each cell's estimate, then one for each distinct size."""
    size_row: Array | None = None
    """Each cell's size, as a row of `sums`."""


def gradients(cells: Cells, shares: Any, size_row: Array | None) -> Any:
    """Give the derivatives of some averages of the cells in the rows of an `Influence`, as a sparse table."""
    if size_row is None:
        return shares
    entries = shares.tocoo()
    average, cell = entries.row, entries.col
    # A larger cell pulls its average towards its own estimate.
    pulls = entries.data / cells.size[cell] * (cells.estimate[cell] - (shares @ cells.estimate)[average])
    places = np.tile(average, 2), np.append(cell, size_row[cell])
    return sparse.csr_array((np.append(entries.data, pulls), places), shape=(shares.shape[0], size_row.max() + 1))


class InfluenceSums:
    """The rows of an `Influence`, filled in cell by cell."""

    def __init__(self, n_cells: int, n_clusters: int, with_sizes: bool) -> None:
        what = f"The influence of {n_cells:,} cohort-by-period effects in {n_clusters:,} clusters"
        require_memory(1.5 * n_cells * n_clusters, what, "Narrow window=, or use coarser periods or clusters.")
        self._sums = np.empty((n_cells * (1 + with_sizes), n_clusters))  # Rows that are not written cost nothing.
        self._n_cells, self._n_sizes, self._first_size = 0, 0, n_cells
        self._size_row: list[int] = []

    def add(self, influence: Array, size: Array | None = None) -> None:
        """Add a cell. In a balanced panel a cohort's cells have one size, which is kept once."""
        self._sums[self._n_cells] = influence
        self._n_cells += 1
        if size is not None:
            at = self._first_size + self._n_sizes
            if not self._n_sizes or not np.array_equal(self._sums[at - 1], size):
                self._sums[at] = size
                self._n_sizes += 1
            self._size_row.append(self._n_sizes - 1)

    def finish(self) -> Influence:
        """Close up the rows that were not needed."""
        k = self._n_cells
        self._sums[k : k + self._n_sizes] = self._sums[self._first_size : self._first_size + self._n_sizes]
        return Influence(self._sums[: k + self._n_sizes], k + np.array(self._size_row) if self._size_row else None)
