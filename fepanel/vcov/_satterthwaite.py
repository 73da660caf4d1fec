"""The degrees of freedom of CR2, from the first two moments that it has under independent normal errors.

For contrasts s and t with corrected weights u and v, the estimate is the sum over clusters of (u_g'e_g)(v_g'e_g).
The covariances of those terms form the G by G matrix P_st, with entries u_g' (I - H)_gh v_h.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from fepanel._rows.products import CrossTable
from fepanel._support import Array
from fepanel.vcov._hat import ClusterHat, Shares


class VarianceMoments(NamedTuple):
    """The mean of one contrast's estimated variance, for errors of variance one, and its Satterthwaite df."""

    mean: float
    df: float


def moments(hat: ClusterHat, corrected: Array) -> VarianceMoments:
    """Give tr(P), and tr(P)^2 / tr(P P)."""
    length = np.linalg.norm(corrected)  # Taken out, to keep fourth powers in range.
    column = corrected / length
    shares = hat.shares(column)
    mean, variance = 1 - shares.within(shares).sum(), _variance(hat, column[None], [shares])
    return VarianceMoments(mean * length**2, 2 * mean**2 / variance)


def wishart_df(hat: ClusterHat, columns: Array) -> float:
    """Give the df of the Wishart with the estimate's mean and total variance; for one contrast, Satterthwaite's."""
    q = len(columns)
    # Rescaled so that the estimate's expectation is the identity; then q (q + 1) / df is its total variance.
    expected = columns @ np.array([column - hat.own_blocks(column) for column in columns]).T
    scale = np.sqrt(expected.diagonal())
    values, vectors = np.linalg.eigh(expected / scale / scale[:, None])
    columns = (vectors / np.sqrt(values) / scale[:, None]).T @ columns
    return q * (q + 1) / _variance(hat, columns, [hat.shares(column) for column in columns])


def _variance(hat: ClusterHat, columns: Array, shares: Sequence[Shares]) -> float:
    return (_by_clusters if shares[0].few_clusters else _by_coordinates)(hat, columns, shares)


def _by_clusters(hat: ClusterHat, columns: Array, shares: Sequence[Shares]) -> float:
    """Sum tr(P_st P_st) + tr(P_ss P_tt) over all s and t."""
    variance, own = 0.0, np.zeros((hat.clusters.n_levels,) * 2)
    for s in range(len(columns)):
        for t in range(s + 1):
            matrix = np.diag(hat.sums(columns[s], columns[t])) - shares[s].between(shares[t])
            variance += (1 if s == t else 2) * np.einsum("gh,hg", matrix, matrix)
        own += matrix
    return float(variance + np.square(own).sum())


def _by_coordinates(hat: ClusterHat, columns: Array, shares: Sequence[Shares]) -> float:
    """Find the same with no G by G matrix: take the products of the H parts, then put the diagonals right."""
    variance, (own_plain, own_hat) = 0.0, np.zeros((2, hat.clusters.n_levels))
    for s in range(len(columns)):
        for t in range(s + 1):
            plain, within = hat.sums(columns[s], columns[t]), shares[s].within(shares[t])
            variance += (1 if s == t else 2) * (_traces(shares[s], shares[t]) + plain @ (plain - 2 * within))
        own_plain, own_hat = own_plain + plain, own_hat + within
    return float(variance + own_plain @ (own_plain - 2 * own_hat))


def _traces(first: Shares, second: Shares) -> float:
    """Give tr(AB' AB') + tr(AA' BB') from the blocks of A'B."""
    blocks = range(len(first.blocks))
    cross = {(i, j): first.blocks[i].T @ second.blocks[j] for i, j in product(blocks, blocks)}
    return sum(_inner(block, cross[j, i].T) + _inner(block, block) for (i, j), block in cross.items())


def _inner(first: CrossTable, second: CrossTable) -> float:
    return float((first * second).sum())
