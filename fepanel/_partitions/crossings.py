"""Cross-tabulations: the tables that the solver needs, and what clustering needs to know of pairs of groupings."""

from collections.abc import Iterable
from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fepanel._partitions.rows import Key, Model
from fepanel._partitions.sample import PartitionedSample
from fepanel._partitions.tally import Tally
from fepanel._rows.products import CrossTable
from fepanel._support import Array
from fepanel.errors import OptionError


class Request(NamedTuple):
    """A table to be summed: of the weights if its type is float, else of the rows."""

    keys: tuple[Key, ...]
    dtype: np.dtype

    @property
    def is_weighted(self) -> bool:
        """Whether the cells hold weights."""
        return self.dtype.kind == "f"


class Crossing(NamedTuple):
    """The cells that several groupings form together."""

    keys: tuple[Key, ...]
    n_cells: int
    shared: Array | None
    """The positions, in order, of the cells with more than one row; None if they were not looked for."""


class Crossings:
    """The tables that one model asks for."""

    def __init__(self, model: Model, sample: PartitionedSample, weighted: bool) -> None:
        self._sample = sample
        self._sizes = sizes = {key: len(sample.labels[key]) for key in model.groupings}
        self._order = sorted(sizes, key=lambda key: -sizes[key])
        self.effects = [key for key in self._order if key in model.effects]
        """Those with most levels first, as the solver takes them."""
        self._for_solver = {pair: self._request(pair, weighted) for pair in combinations(self.effects, 2)}
        ways = range(2, len(model.clusters) + 1)
        self._for_clusters = [self._request(keys) for n in ways for keys in combinations(model.clusters, n)]
        may_nest = [
            (e, c) for e in model.effects for c in model.clusters if c not in model.effects and sizes[e] >= sizes[c]
        ]
        self.requests = list(
            dict.fromkeys([*self._for_solver.values(), *self._for_clusters, *map(self._request, may_nest)])
        )
        self.tables: dict[tuple[Key, ...], CrossTable] = {}
        self.found: dict[frozenset[Key], Crossing] = {}

    def receive(self, request: Request, tally: Tally) -> None:
        """Keep what is needed of a finished table."""
        cells, (totals,) = tally.sparse() if tally.is_sparse else (None, tally.dense())
        n_cells, shared = int(np.count_nonzero(totals)), None
        if n_cells == self._sample.n_rows:
            shared = np.arange(0)
        elif request in self._for_clusters:
            shared = np.flatnonzero(totals > 1) if cells is None else cells[totals > 1].astype(np.int64)
        if shared is not None or frozenset(request.keys) not in self.found:
            self.found[frozenset(request.keys)] = Crossing(request.keys, n_cells, shared)
        if request in self._for_solver.values():
            self.tables[request.keys] = _as_table(cells, totals, *(self._sizes[key] for key in request.keys))

    def _request(self, keys: Iterable[Key], weighted: bool = False) -> Request:
        ordered = tuple(sorted(keys, key=self._order.index))
        if prod(self._sizes[key] for key in ordered) >= 2**63:
            raise OptionError("These clusters have too many combinations for partitioned data. Cluster in fewer ways.")
        # No cell has more rows than its levels do, so most panels are counted in one byte a cell.
        most = min(int(self._sample.counts[key].max()) for key in ordered)
        return Request(ordered, np.dtype(float) if weighted else np.min_scalar_type(most))


def _as_table(cells: Array | None, totals: Array, *shape: int) -> CrossTable:
    if cells is None:
        return totals.reshape(shape)
    index = np.int32 if max(cells.size, *shape) < 2**31 else np.int64
    starts = np.searchsorted(cells, (np.arange(shape[0] + 1) * shape[1]).astype(cells.dtype))
    return sparse.csr_array((totals.astype(float), (cells % shape[1]).astype(index), starts.astype(index)), shape=shape)
