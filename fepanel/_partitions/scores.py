"""The last pass: each equation's scores, summed in the ways that covariances ask for."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fepanel._data import Frame, encode
from fepanel._partitions.coded import CodedRows
from fepanel._partitions.crossings import Crossing
from fepanel._partitions.regression import Builder, checked_scan
from fepanel._partitions.rows import Key
from fepanel._partitions.sample import PartitionedSample
from fepanel._partitions.scan import Scanner, Sums
from fepanel._partitions.tally import Tally
from fepanel._rows import gram, group_sums
from fepanel._support import Array

# Sums for more levels would take much memory, to count clusters that are hardly ever few.
_MOST_COUNTED = 100_000


class Combination(NamedTuple):
    """An equation's residual, then its basis, as `mixing @ block + constants`."""

    mixing: Array
    constants: Array
    loading: Array
    """Takes the basis to each coefficient's weights on the errors."""


class Scores(NamedTuple):
    """Sums of one equation's scores, in the terms of its basis."""

    hetero: Array
    """The sum of the outer products of the observations' scores."""
    by_level: Mapping[Key, Array]
    by_cell: Mapping[frozenset[Key], Array]
    """The sum of the outer products of the cells' scores."""
    variance_parts: Mapping[Key, Array]
    """Each level's part in each coefficient's classical variance, for the groupings that are not too fine."""
    squared_parts: Array
    """For each coefficient, the sum of the squares of the observations' parts."""


def sum_scores(
    scanner: Scanner,
    builder: Builder,
    sample: PartitionedSample,
    equations: Sequence[Combination],
    crossings: Sequence[Crossing],
) -> list[Scores]:
    """Make the pass."""
    crossings = [crossing for crossing in crossings if crossing.shared is not None]
    counted = [key for key in builder.model.groupings if len(sample.labels[key]) <= _MOST_COUNTED]
    task = partial(_scores, builder, equations, crossings, counted)
    sums = checked_scan(scanner, "scores", task, len(builder.shifts), sample)

    def by_cell(j: int, keys: tuple[Key, ...]) -> Array:
        shared = sums.pop((j, "shared", keys), None)
        return sums[j, "rows"] if shared is None else sums[j, "alone", keys] + gram(shared.dense())

    return [
        Scores(
            sums[j, "hetero"],
            {key: sums.pop((j, "level", key)).dense() for key in builder.model.groupings},
            {frozenset(crossing.keys): by_cell(j, crossing.keys) for crossing in crossings},
            {key: sums.pop((j, "parts", key)).dense() for key in counted},
            sums[j, "squared parts"],
        )
        for j in range(len(equations))
    ]


def _scores(
    builder: Builder,
    equations: Sequence[Combination],
    crossings: Sequence[Crossing],
    counted: Sequence[Key],
    frame: Frame,
) -> Sums:
    rows, block = builder.build(frame)
    if not rows.n:
        return Sums()
    sums = Sums(rows=rows.n)
    sharing = {
        c.keys: (c.shared.size, _among(rows, c.keys, c.shared))
        for c in crossings
        if c.shared is not None and c.shared.size
    }
    for j, equation in enumerate(equations):
        values = equation.mixing @ block
        if equation.constants.any():
            values += equation.constants[:, None]
        basis, resid = values[1:], values[0] if rows.weights is None else values[0] * rows.weights
        squares = resid**2
        sums[j, "rows"] = gram(basis, squares)
        sums[j, "hetero"] = sums[j, "rows"] if rows.frequencies is None else gram(basis, squares / rows.frequencies)
        sums.update({(j, "level", key): rows.level_sums(key, basis, resid) for key in builder.model.groupings})
        parts = equation.loading @ basis
        np.square(parts, out=parts)
        sums.update({(j, "parts", key): rows.level_sums(key, parts, rows.weights) for key in counted})
        if rows.weights is not None:
            parts *= rows.weights if rows.frequencies is None else rows.weights / np.sqrt(rows.frequencies)
        sums[j, "squared parts"] = np.einsum("ki,ki->k", parts, parts)
        # A row alone in its cell is its own cluster, so only the shared cells need sums of their own.
        for keys, (size, places) in sharing.items():
            shared = np.flatnonzero(places >= 0)
            sums[j, "alone", keys] = gram(basis, squares * (places < 0))
            if shared.size:
                cells = encode(places[shared])
                totals = group_sums(cells, basis.take(shared, axis=1), resid[shared])
                sums[j, "shared", keys] = Tally.of(size, cells.labels.to_numpy(), totals)
    return sums


def _among(rows: CodedRows, keys: Sequence[Key], shared: Array) -> Array:
    """Give the position of each row's cell among the shared cells, or -1."""
    cells = rows.cells(keys)
    places = np.minimum(np.searchsorted(shared, cells), shared.size - 1)
    return np.where(shared[places] == cells, places, -1)
