"""A least-squares regression in every group at once.

Modified Gram-Schmidt runs on all the groups together, so the loops are over columns alone, the rows need no
sorting, and the accuracy is that of a QR factorisation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fepanel._absorb.effects import product, reciprocal
from fepanel._algebra.least_squares import noise_floors
from fepanel._rows import Groups, group_sums
from fepanel._support import Array
from fepanel.errors import DataError


class GroupFits(NamedTuple):
    """The regressions of G groups on the same k columns."""

    coef: Array
    """(G, k); zero where a column is not kept."""
    kept: Array
    """(G, k): False where, in that group, a column is a combination of earlier ones."""
    bread: Array
    """(G, k, k): the inverse of X'WX over the kept columns, and zero elsewhere."""
    resid: Array
    """(n,), in the order of the rows."""
    ssr: Array
    """(G,), weighted."""

    @property
    def rank(self) -> Array:
        """The number of coefficients estimated in each group."""
        return self.kept.sum(axis=1)


def regress_by_group(groups: Groups, y: Array, x: Array | Sequence[Array], weights: Array | None = None) -> GroupFits:
    """Regress `y` on the columns `x`, a (k, n) block or a list, separately in each group. No intercept is added."""
    k, block = len(x), np.array([*x, y], float)
    floors = _floors(groups, block, weights)
    # Unit upper-triangular loadings of each column on the earlier, orthogonalised ones.
    loadings, inverse_ss = np.zeros((groups.n_levels, k, k + 1)), np.zeros((groups.n_levels, k))
    for j in range(k):
        products = group_sums(groups, block[j:], product(block[j], weights))
        inverse_ss[:, j] = reciprocal(products[0]) * (products[0] > floors[j])
        loadings[:, j, j] = 1.0
        for later in range(j + 1, k + 1):
            loadings[:, j, later] = share = products[later - j] * inverse_ss[:, j]
            block[later] -= share.take(groups.codes) * block[j]
    undo = _unit_triangular_inverse(loadings[:, :, :k])
    coef = np.einsum("gij,gj->gi", undo, loadings[:, :, k])
    bread = (undo * inverse_ss[:, None, :]) @ undo.transpose(0, 2, 1)
    resid = block[k].copy()
    return GroupFits(coef, inverse_ss > 0, bread, resid, group_sums(groups, [resid], product(resid, weights))[0])


def group_masses(groups: Groups, weights: Array | None) -> Array:
    """Give each group's number of rows, or its sum of weights."""
    return groups.counts.astype(float) if weights is None else group_sums(groups, [weights])[0]


def group_means(groups: Groups, columns: Array | Sequence[Array], weights: Array | None = None) -> Array:
    """Give the weighted mean of each column in each group, as (k, G)."""
    return group_sums(groups, columns, weights) / group_masses(groups, weights)


def _floors(groups: Groups, block: Array, weights: Array | None) -> Array:
    with np.errstate(over="ignore"):
        raw = np.array([group_sums(groups, [column], product(column, weights))[0] for column in block])
    if not np.isfinite(raw).all():
        raise DataError("A variable is too large to be squared in floating point. Rescale it.")
    return noise_floors(raw - group_masses(groups, weights) * group_means(groups, block, weights) ** 2, raw)


def _unit_triangular_inverse(upper: Array) -> Array:
    inverse = np.zeros(upper.shape)
    for j in range(upper.shape[1]):
        inverse[:, j, j] = 1.0
        inverse[:, :j, j] = -np.einsum("gab,gb->ga", inverse[:, :j, :j], upper[:, :j, j])
    return inverse
