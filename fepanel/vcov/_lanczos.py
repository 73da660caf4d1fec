"""Apply a power of I - H_gg in every cluster at once, without forming any H_gg.

Lanczos's method needs only products with the blocks. Their eigenvalues are mostly near zero, so a few steps
reach rounding error, and it is exact once the steps reach a cluster's size or its block's rank.
"""

import numpy as np

from fepanel._absorb.effects import reciprocal
from fepanel._support import Array
from fepanel.errors import ConvergenceError
from fepanel.vcov._hat import NULL, ClusterHat

_TOLERANCE = 1e-11
_CHECKED_STEPS = (3, 5, 8, 12, 16, 22, 30, 40, 55, 75, 100, 140, 200, 300)


def inverse_power(hat: ClusterHat, column: Array, power: float) -> tuple[Array, float]:
    """Multiply each cluster's part by (I - H_gg)^-power, a pseudo-inverse.

    Also give the share of the column's sum of squares that lay in the null spaces, and so was lost.
    """
    codes, squares = hat.clusters.codes, hat.sums(column, column)
    vectors = [column * reciprocal(np.sqrt(squares))[codes]]
    diagonal, below = list[Array](), list[Array]()
    out, lost, pending = np.zeros(column.size), 0.0, np.flatnonzero(squares)
    for steps in _CHECKED_STEPS:
        while len(diagonal) < steps:
            _extend(hat, vectors, diagonal, below)
        weights, null, done = _solve(np.array(diagonal).T[pending], np.array(below).T[pending], power)
        finished, pending = pending[done], pending[~done]
        if finished.size:
            scaled = np.zeros((steps, squares.size))
            scaled[:, finished] = weights[done].T * np.sqrt(squares[finished])
            for weight, vector in zip(scaled, vectors, strict=False):
                out += weight[codes] * vector
            lost += null[done] @ squares[finished]
        if not pending.size:
            return out, lost / (squares.sum() or 1.0)
    raise ConvergenceError(
        f"The leverage correction did not converge in {pending.size:,} clusters, where the model is close to a "
        "perfect fit in many directions. Check for extreme weights, or use plain clustering."
    )


def _extend(hat: ClusterHat, vectors: list[Array], diagonal: list[Array], below: list[Array]) -> None:
    """Add one orthonormal vector in each cluster, and one row of the tridiagonal form of its H_gg."""
    codes, new = hat.clusters.codes, hat.own_blocks(vectors[-1])
    diagonal.append(hat.sums(vectors[-1], new))
    new -= diagonal[-1][codes] * vectors[-1]
    if below:
        new -= below[-1][codes] * vectors[-2]
    for vector in vectors:  # Rounding brings the earlier directions back.
        new -= hat.sums(vector, new)[codes] * vector
    length = np.sqrt(hat.sums(new, new))
    below.append(length * (length > _TOLERANCE))
    vectors.append(new * reciprocal(below[-1])[codes])


def _solve(diagonal: Array, below: Array, power: float) -> tuple[Array, Array, Array]:
    """Give each cluster's weights on its vectors, its share in the null space, and whether it has converged."""
    steps = np.arange(diagonal.shape[1])
    matrices = np.zeros((*diagonal.shape, steps.size))
    matrices[:, steps, steps], matrices[:, steps[1:], steps[:-1]] = 1 - diagonal, -below[:, :-1]
    values, directions = np.linalg.eigh(matrices)
    kept, start = values > NULL, directions[:, 0]
    weights = np.einsum("gij,gj->gi", directions, start * reciprocal(values * kept) ** power)
    error = below[:, -1] * np.abs(weights[:, -1])
    done = error <= _TOLERANCE * np.maximum(np.linalg.norm(weights, axis=1), 1.0)
    return weights, (start**2 * ~kept).sum(axis=1), done
