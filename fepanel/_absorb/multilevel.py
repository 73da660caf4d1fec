"""A preconditioner for thin graphs: a banded factorisation, after as much coarsening as makes it cheap.

The width of the band is known before anything is factored, so fill-in can never run away.
"""

from collections.abc import Callable

import numpy as np

from fepanel._rows.products import CrossTable, times, transposed_times
from fepanel._support import Array
from fepanel._support.scipy import csgraph, linalg, sparse

Solver = Callable[[Array], Array]

# A band may hold this many entries for each stored entry of the finest matrix.
_BAND_FILL = 12
_RIDGE = 1e-10
# Piecewise-constant interpolation undershoots; any factor below 2 keeps the cycle positive definite.
_OVERCORRECTION = 1.5


def multilevel_solver(matrix: CrossTable, mass: Array, effect: Array | None = None) -> Solver:
    """Approximate the inverse of a sparse positive semi-definite matrix whose diagonal has the scale `mass`.

    `effect` says which effect each level belongs to, where each has a free constant of its own.
    """
    matrix = sparse.csr_array(matrix)
    links = (matrix < 0).tocoo()
    if effect is not None:
        links.data &= effect[links.row] == effect[links.col]
        links.eliminate_zeros()
    _, component = csgraph.connected_components(links, directed=False)
    # Tying down one level in each connected set removes its free constant.
    anchors = np.unique(component, return_index=True)[1]
    extra = np.where(mass > 0, _RIDGE * mass, 1.0)
    extra[anchors] += mass[anchors]
    return _cycle(sparse.csr_array(matrix + sparse.diags_array(extra)), _BAND_FILL * matrix.nnz + 250_000)


def pair_solver(table: CrossTable, first_mass: Array, second_mass: Array) -> Solver:
    """Approximate the inverse of two effects' own normal equations, which a change of sign makes a graph's."""
    links, mass = -sparse.csr_array(table, dtype=float), np.append(first_mass, second_mass)
    solve = multilevel_solver(sparse.block_array([[None, links], [links.T, None]]) + sparse.diags_array(mass), mass)
    sign = np.repeat([1.0, -1.0], table.shape)
    return lambda vectors: solve(vectors * sign) * sign


def _cycle(matrix: CrossTable, budget: int) -> Solver:
    if exact := _banded_solver(matrix, budget):
        return exact
    # These row sums bound the spectrum, so the smoother converges on any such matrix.
    damping = 1.4 / abs(matrix).sum(axis=1)
    spread = _aggregates(matrix)
    if spread.shape[1] > 0.9 * spread.shape[0]:
        return lambda vectors: vectors * damping
    coarse = _cycle(sparse.csr_array(spread.T @ matrix @ spread), budget)

    def solve(vectors: Array) -> Array:
        out = vectors * damping
        out += _OVERCORRECTION * times(spread, coarse(transposed_times(spread, vectors - times(matrix, out))))
        return out + (vectors - times(matrix, out)) * damping

    return solve


def _banded_solver(matrix: CrossTable, budget: int) -> Solver | None:
    order = csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
    place = np.argsort(order)
    entries = matrix.tocoo()
    column, depth = place[entries.col], place[entries.row] - place[entries.col]
    if (int(depth.max()) + 1) * order.size > budget:
        return None
    band, lower = np.zeros((depth.max() + 1, order.size), order="F"), depth >= 0
    band[depth[lower], column[lower]] = entries.data[lower]
    factor = linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
    return lambda vectors: linalg.cho_solve_banded((factor, True), vectors[:, order].T, check_finite=False).T[:, place]


def _aggregates(matrix: CrossTable) -> CrossTable:
    """Join each level to its strongest neighbour: a (levels, aggregates) indicator matrix."""
    size = matrix.shape[0]
    rows = np.repeat(np.arange(size), np.diff(matrix.indptr))
    # Equal links would chain into long aggregates, so ties are broken by a fixed symmetric jitter.
    jitter = np.random.default_rng(0).random(size)
    strength = -matrix.data * (1 + 0.01 * ((jitter[rows] + jitter[matrix.indices]) % 1))
    best = (strength == np.maximum.reduceat(strength, matrix.indptr[:-1])[rows]) & (strength > 0)
    links = sparse.csr_array((np.ones(best.sum()), (rows[best], matrix.indices[best])), shape=matrix.shape)
    _, label = csgraph.connected_components(links, directed=False)
    # Levels with no neighbour need no coarse correction; they share one aggregate.
    label[np.bincount(label)[label] == 1] = -1
    label = np.unique(label, return_inverse=True)[1]
    return sparse.csr_array((np.ones(size), label, np.arange(size + 1)))
