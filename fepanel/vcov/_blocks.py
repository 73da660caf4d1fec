"""Apply a power of I - H_gg to many columns at once, by decomposing each cluster's block.

H_gg = U U', with U the cluster's rows of an orthonormal basis of the model. So the smaller of U U' and U'U holds
all its eigenvalues. Lanczos's method takes over where both are large and the columns few.
"""

from collections.abc import Iterator

import numpy as np

from fepanel._absorb.effects import reciprocal
from fepanel._rows import Groups, group_sums
from fepanel._support import Array
from fepanel.vcov._hat import NULL, ClusterHat
from fepanel.vcov._lanczos import inverse_power

# Clusters whose sizes are within this ratio are padded to one size, and decomposed together.
_SIZE_RATIO = 1.3
_SMALL_LEVERAGE, _ROUNDING = 0.02, 1e-13
_BATCH_ENTRIES, _MAX_ENTRIES = 1 << 20, 5e7


def corrected_responses(hat: ClusterHat, contrasts: Array, power: float) -> tuple[Array, Array]:
    """Multiply each contrast's response by the pseudo-inverse (I - H_gg)^-power: a (contrasts, n) block.

    Also give the share of each response's sum of squares that lay in the null spaces, and so was lost.
    """
    return _corrected(hat, hat.response(contrasts), power)


def jackknife_changes(hat: ClusterHat) -> tuple[Array, Array]:
    """Give b - b_g, as (k, G), and mark the coefficients that cannot be estimated without one of the clusters."""
    responses = hat.response(np.eye(hat.n_coef))
    if hat.n_coef > 2:
        # The correction can go on the residuals alone. One random mixture shows whether any response is lost.
        lengths = np.sqrt(np.einsum("ij,ij->i", responses, responses))
        mixture = (np.random.default_rng(0).uniform(1, 2, hat.n_coef) * reciprocal(lengths)) @ responses
        (resid, _), (_, lost) = _corrected(hat, np.array([hat.resid, mixture]), 1.0)
        if lost <= NULL**2:
            return group_sums(hat.clusters, responses, resid), np.zeros(hat.n_coef, bool)
    corrected, shares = _corrected(hat, responses, 1.0)
    return group_sums(hat.clusters, corrected, hat.resid), shares > NULL


def _corrected(hat: ClusterHat, columns: Array, power: float) -> tuple[Array, Array]:
    """Correct a block in place."""
    lost = np.zeros(len(columns))
    if not _blocks_are_cheaper(hat, len(columns)):
        for j, column in enumerate(columns):
            columns[j], lost[j] = inverse_power(hat, column, power)
        return columns, lost
    squares = np.einsum("ij,ij->i", columns, columns)
    for rows, real in _batches(hat.clusters, hat.width + len(columns)):
        parts = columns.T[rows] * real[..., None]
        parts, null = _inverse_power(hat.coordinates(rows) * real[..., None], parts, power)
        columns[:, rows[real]] = parts[real].T
        lost += null
    return columns, lost * reciprocal(squares)


def _blocks_are_cheaper(hat: ClusterHat, n_columns: int) -> bool:
    """Compare rough counts of nanoseconds. The two ways agree to rounding, so only speed depends on this."""
    sizes, n = hat.clusters.counts.astype(float), hat.resid.size
    order = np.minimum(sizes, hat.width)
    blocks = (100 * order**2 + 0.1 * order**3 + sizes * hat.width * (15 + 0.1 * order)).sum()
    step = n * (50 + 3 * hat.n_regressors) + sizes.size * (1500 + 0.1 * hat.n_levels**2) + 3e5
    return sizes.max() * hat.width <= _MAX_ENTRIES and blocks < 6 * step * n_columns


def _batches(clusters: Groups, width: int) -> Iterator[tuple[Array, Array]]:
    """Give the rows of like-sized clusters as a table, padded with each one's last row, and a mask of the real ones."""
    sizes, order = clusters.counts, np.argsort(clusters.codes, kind="stable")
    starts, classes = np.cumsum(sizes) - sizes, np.ceil(np.log(sizes) / np.log(_SIZE_RATIO))
    for size_class in np.unique(classes):
        members = np.flatnonzero(classes == size_class)
        places = np.arange(sizes[members].max())
        step = max(_BATCH_ENTRIES // (places.size * width), 1)
        for at in range(0, members.size, step):
            chosen = members[at : at + step, None]
            yield order[starts[chosen] + np.minimum(places, sizes[chosen] - 1)], places < sizes[chosen]


def _inverse_power(basis: Array, parts: Array, power: float) -> tuple[Array, Array]:
    """Correct a stack of clusters' columns, and give the sum of squares that each column loses."""
    bound = np.einsum("gij,gij->g", basis, basis).max()  # No eigenvalue is above the trace.
    if bound < _SMALL_LEVERAGE:
        return _by_series(basis, parts, power, bound), np.zeros(parts.shape[2])
    if basis.shape[1] <= basis.shape[2]:
        values, vectors = np.linalg.eigh(basis @ basis.swapaxes(1, 2))
    else:
        values, vectors = np.linalg.eigh(basis.swapaxes(1, 2) @ basis)
        vectors = basis @ (vectors * np.sqrt(reciprocal(np.maximum(values, 0.0)))[:, None])
    kept, along = 1 - values > NULL, vectors.swapaxes(1, 2) @ parts
    change = reciprocal((1 - values) * kept) ** power - 1
    return parts + vectors @ (change[..., None] * along), np.square(along[~kept]).sum(axis=0)


def _by_series(basis: Array, parts: Array, power: float, bound: float) -> Array:
    """Sum the binomial series, of which a few terms reach rounding error when clusters are many."""
    total, term, order = parts.copy(), parts, 1
    while bound**order > _ROUNDING:
        term = basis @ (basis.swapaxes(1, 2) @ term) * ((power + order - 1) / order)
        total += term
        order += 1
    return total
