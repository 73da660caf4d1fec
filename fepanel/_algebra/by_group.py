"""A least-squares regression in every group at once.

Modified Gram-Schmidt runs on all the groups together, so the loops are over columns alone, the rows need no
sorting, and the accuracy is that of a QR factorisation. That takes k^2 passes over the rows, so large groups with
many columns go to the usual routine instead, one at a time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fepanel._absorb.effects import product, reciprocal
from fepanel._algebra.least_squares import least_squares, noise_floors
from fepanel._rows import Groups, group_sums
from fepanel._support import Array, require_memory
from fepanel.errors import DataError

# With this many columns, and this many rows times squared columns in a group, a call for each group is faster.
_MANY_COLUMNS, _MUCH_WORK = 12, 300_000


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
    k, n_groups = len(x), groups.n_levels
    what = f"A regression on {k:,} columns in each of {n_groups:,} groups"
    require_memory(k * (y.size + 4 * k * n_groups), what, "Use fewer regressors, or pool the groups.")
    if k >= _MANY_COLUMNS and y.size * k**2 >= _MUCH_WORK * n_groups:
        return _one_at_a_time(groups, [y, *x], weights)
    block = np.array([*x, y], float)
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


def _one_at_a_time(groups: Groups, columns: list[Array], weights: Array | None) -> GroupFits:
    order, edges = np.argsort(groups.codes, kind="stable"), np.append(0, np.cumsum(groups.counts))
    block, shape = np.empty((len(columns), order.size)), (groups.n_levels, len(columns) - 1)
    for row, column in zip(block, columns, strict=True):
        row[:] = column[order]
    bread, names = np.zeros((*shape, shape[1])), [""] * shape[1]
    fits = GroupFits(np.zeros(shape), np.zeros(shape, bool), bread, np.empty(order.size), np.zeros(shape[0]))
    for g in np.flatnonzero(groups.counts):
        rows, own = order[edges[g] : edges[g + 1]], np.ascontiguousarray(block[:, edges[g] : edges[g + 1]])
        w = None if weights is None else weights[rows]
        fit = least_squares(own, names, w, _floors_of_one(own[1:], np.ones(rows.size) if w is None else w))
        kept, _, to_coef, inverse = fit.basis
        fits.coef[g, kept], fits.kept[g, kept], fits.resid[rows], fits.ssr[g] = fit.coef, True, fit.resid, fit.ssr
        bread[g][np.ix_(kept, kept)] = to_coef @ inverse @ to_coef.T
    return fits


def _floors_of_one(x: Array, weights: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):  # Least squares names the cause.
        raw = x**2 @ weights
        return noise_floors(raw - (x @ weights) ** 2 / weights.sum(), raw)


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


def backward_gains(fits: GroupFits, count: int) -> Array:
    """Give, as (G, count), what each of the last `count` columns takes from the SSR of the columns before it."""
    coef, bread = fits.coef[:, -count:].copy(), fits.bread[:, -count:, -count:].copy()
    gains = np.zeros((len(coef), count))
    for j in reversed(range(count)):
        column, weight = bread[:, :, j].copy(), reciprocal(bread[:, j, j])
        gains[:, j] = coef[:, j] ** 2 * weight
        coef -= column * (coef[:, j] * weight)[:, None]
        bread -= column[:, :, None] * (column * weight[:, None])[:, None, :]
    return gains
