"""The estimated effects of a fit on partitions, worked out from its tables before they are let go."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from fepanel._absorb import Effect, Stopping
from fepanel._absorb.structure import normalise
from fepanel._formula import EffectTerm
from fepanel._partitions.regression import Within
from fepanel._partitions.rows import Key
from fepanel._results.prediction.effects import FixedEffects
from fepanel._rows import Groups
from fepanel._rows.products import CrossTable, times, transposed_times
from fepanel._support import Array

Pairs = Mapping[tuple[Key, ...], CrossTable]

_CHUNK_CELLS = 1 << 20


class EffectFinder:
    """Gives the effects of any combination of the columns."""

    def __init__(self, terms: tuple[EffectTerm, ...], within: Within, tables: Pairs) -> None:
        self._terms, self._builder = terms, within.builder
        self._keys = keys = [term.factors for term in terms]
        self._links = [_links(tables, keys[0], key) for key in keys[1:]]
        free = _free_direction(within, tables)
        self._free = [free[key].T for key in keys]

    def of(self, combination: Array) -> FixedEffects:
        """Give the effects of the columns combined with these factors, normalised as they are in memory."""
        values = [(combination @ self._builder.effects[key])[:, None] for key in self._keys]
        values[0] += combination @ self._builder.shifts
        for links, own in zip(self._links, values[1:], strict=True):
            normalise(links, [values[0], own])
        labels: list[pd.Index] = [self._builder.labels[key] for key in self._keys]
        return FixedEffects(self._terms, labels, values, self._free.copy)


def _links(tables: Pairs, first: Key, second: Key) -> Sequence[Effect]:
    """Make up a row for each level of two effects, such that these rows have the data's connected sets."""
    flipped = (first, second) not in tables
    table = tables[second, first] if flipped else tables[first, second]
    anchors, sets = _anchors(table), _column_sets(table)
    row_of_set = np.empty(sets.max() + 1, np.intp)
    row_of_set[sets[anchors]] = np.arange(anchors.size)
    rows = Groups(np.append(np.arange(anchors.size), row_of_set[sets]), anchors.size)
    columns = Groups(np.append(anchors, np.arange(sets.size)), sets.size)
    return [Effect(columns), Effect(rows)] if flipped else [Effect(rows), Effect(columns)]


def _anchors(table: CrossTable) -> Array:
    """Give an occupied column for each row."""
    return table.argmax(axis=1) if isinstance(table, np.ndarray) else table.indices[table.indptr[:-1]]


def _column_sets(table: CrossTable) -> Array:
    """Label the columns that rows connect, a chunk of rows at a time until all are one set."""
    n_rows, width = table.shape
    step = max(_CHUNK_CELLS // width, 1) if isinstance(table, np.ndarray) else n_rows
    sets, n_sets = np.arange(width), width
    for start in range(0, n_rows, step):
        chunk = table if sparse.issparse(table) else sparse.csr_array(table[start : start + step])
        ends = np.repeat(sets[_anchors(chunk)], np.diff(chunk.indptr)), sets[chunk.indices]
        graph = sparse.csr_matrix((np.ones(chunk.nnz, bool), ends), shape=(n_sets, n_sets))
        n_sets, joined = csgraph.connected_components(graph, directed=False)
        sets = joined[sets]
        if n_sets == 1:
            break
    return sets


def _free_direction(within: Within, tables: Pairs) -> dict[Key, Array]:
    """Draw a change of the effects that alters no fitted value: random effects, less their own fit."""
    rng, system = np.random.default_rng(0), within.system
    masses = dict(zip(within.builder.effects, [system.tables.lead_mass, *system.tables.mass], strict=True))
    drawn = {key: rng.normal(size=(1, mass.size)) for key, mass in masses.items()}
    sums = {key: drawn[key] * mass for key, mass in masses.items()}
    for (first, second), table in tables.items():
        sums[first] += times(table, drawn[second])
        sums[second] += transposed_times(table, drawn[first])
    # The fit is perfect, so the tolerance is set against the whole sum of squares and not against what is left.
    squares = 2 * np.array([sum(np.vdot(drawn[key], sums[key]) for key in sums)])
    lead_sums, *rest_sums = sums.values()
    lead, rest = system.solve(lead_sums, rest_sums, squares, Stopping(tol=1e-11))
    return {key: drawn[key] - refitted for key, refitted in zip(sums, [lead, *rest], strict=True)}
