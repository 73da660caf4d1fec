"""Find the comparisons in which the treated or their controls are, in effect, one cluster.

A mean with shares a_c of independent clusters has the variance sum(a^2). Its residuals show, on average, the part
1 - 2 sum(a^3) / sum(a^2) + sum(a^2) of that: nothing for one cluster, and a half for two equal ones.
"""

from typing import Any

import numpy as np
from scipy import sparse

from fepanel._estimators.did.sample import Staggered
from fepanel._rows import Groups, group_sums
from fepanel._support import Array
from fepanel.vcov._design_check import FAINT

_POWERS = (1, 2, 3)


def is_lone(weights: Array) -> bool:
    """Tell whether a mean with these weights by cluster hides most of its variance."""
    shares = weights / weights.sum()
    squares = shares * shares
    return bool(_hide_most(1.0, squares.sum(), squares @ shares))


class Sides:
    """The weight of each cluster in each of a study's cells."""

    def __init__(self, study: Staggered) -> None:
        cells, cluster, weights = study.table.groups, study.cluster, study.design.weights
        self._by_cluster = None
        if cluster is not study.unit:
            values = np.ones(cells.codes.size) if weights is None else weights / weights.max()
            self._by_cluster = sparse.csr_array((values, (cells.codes, cluster.codes)))
        elif weights is None:
            self._sums = [cells.counts.astype(float)] * len(_POWERS)
        else:
            self._sums = [group_sums(cells, [(weights / weights.max()) ** power])[0] for power in _POWERS]

    def lone(self, side: Array) -> Array:
        """Mark the sides that hide most of their variance. `side` gives each cell's, or -1; none has a unit twice."""
        used = np.flatnonzero(side >= 0)
        shape = (side.max(initial=-1) + 1, side.size)
        pooling = sparse.csr_array((np.ones(used.size), (side[used], used)), shape=shape)
        if self._by_cluster is None:
            return _hide_most(*(pooling @ sums for sums in self._sums))
        return _lone_rows(pooling @ self._by_cluster)


def lone_in_levels(study: Staggered, levels: Groups) -> Array:
    """Mark the cells whose controls, the untreated rows in the same levels of an effect, are in effect one cluster."""
    cells, cluster = study.table.groups, study.cluster
    weights = np.ones(cells.codes.size) if study.design.weights is None else study.design.weights
    untreated = np.where(study.treated, 0.0, weights)
    shares = untreated / group_sums(levels, [untreated])[0][levels.codes]
    by_level = sparse.csr_array((weights / weights.max(), (cells.codes, levels.codes)))
    return _lone_rows(by_level @ sparse.csr_array((shares, (levels.codes, cluster.codes))))


def _lone_rows(by_cluster: Any) -> Array:
    return _hide_most(*(by_cluster.power(power).sum(axis=1) for power in _POWERS))


def _hide_most(total: Array | float, squares: Array | float, cubes: Array | float) -> Array:
    with np.errstate(invalid="ignore", divide="ignore"):  # A side with no row is not lone.
        return np.asarray(1 - 2 * cubes / (squares * total) + squares / total**2 < FAINT)
