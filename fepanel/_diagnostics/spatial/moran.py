"""Moran's I of a model's residuals, for the whole panel or for each unit, with exact moments.

Each statistic is a ratio e'Se / e'e with S symmetric and e = M times normal errors, so its first two moments
follow from tr(MS) and tr(MSMS). M is C - QQ', where C centres over time and over units as the effects require, which
has closed forms, and the orthonormal Q spans what else the model fits.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from fepanel._algebra.dummies import dummy_block
from fepanel._algebra.least_squares import find_basis, floors_of
from fepanel._boundary import check_flag, public
from fepanel._diagnostics.spatial.layout import SpatialResiduals
from fepanel._fitting.grid import lies_within, spans
from fepanel._results import HypothesisTest
from fepanel._support import Array
from fepanel.errors import EstimationError

# A variance below this share of the second moment is rounding error.
_CONSTANT = 1e-10
_CHUNK_CELLS = 1 << 22


@public
def moran_test(m: Any, W: Any, *, local: bool = False) -> Any:
    """Test a pooled or within fit for spatial correlation in its residuals, by Moran's I.

    I = c e'Be / e'e, where B multiplies each period by W and c = N / sum(W). The p-value is two-sided normal, from
    the exact mean c tr(MB)/f and second moment c^2 (tr(MBMB') + tr(MBMB) + tr(MB)^2) / (f (f + 2)). M projects off
    the regressors and the effects, and f is its rank.

    Args:
        m: A fit from feols with an index, or from plm, on a balanced panel.
        W: The spatial weights, used as given: a DataFrame labelled by unit, libpysal weights, or an array or
            SciPy sparse matrix in sorted-unit order.
        local: Give each unit's own statistic, N sum_t e_it (We_t)_i / e'e. Their sum is I times sum(W).

    Returns:
        A `HypothesisTest`. With `local=True`, a frame by unit of `statistic`, its exact mean `expected` and standard
        deviation `std_dev`, `z` and `p_value`. These p-values are not adjusted for being many.

    Example:
        >>> m = fp.feols("invest ~ value | firm", fp.datasets.grunfeld(), index=("firm", "year"))
        >>> ring = np.roll(np.eye(11), 1, axis=1)
        >>> fp.moran_test(m, (ring + ring.T) / 2).distribution
        'I'
        >>> fp.moran_test(m, (ring + ring.T) / 2, local=True).shape
        (11, 5)
    """
    layout = SpatialResiduals(m, W, "moran_test")
    return _local(layout) if check_flag("local", local) else _global(layout)


class _Projection(NamedTuple):
    """M, as the two centrings and the (k, N, T) tables of Q."""

    over_time: bool
    over_units: bool
    q: Array

    @property
    def free_periods(self) -> int:
        return self.q.shape[2] - self.over_time

    @property
    def rank(self) -> int:
        return (self.q.shape[1] - self.over_units) * self.free_periods - len(self.q)

    def centre(self, tables: Array) -> Array:
        tables = tables - tables.mean(axis=-1, keepdims=True) if self.over_time else tables
        return tables - tables.mean(axis=-2, keepdims=True) if self.over_units else tables

    def moments(self, first: Any, second: Any) -> tuple[Any, Any]:
        """Give the ratio's mean and standard deviation from tr(MS) and tr(MSMS); NaN if it cannot vary."""
        mean, square = first / self.rank, (2 * second + first**2) / (self.rank * (self.rank + 2))
        variance = square - mean**2
        return mean, np.sqrt(np.where(variance > _CONSTANT * np.abs(square), variance, np.nan))


def _projection(layout: SpatialResiduals) -> _Projection:
    grid, lm = layout.grid, layout.lm
    effects, n = lm.design.effects, layout.resid.size
    centred = [any(spans(e, g) and g.n_levels > 1 for e in effects) for g in (grid.unit, grid.time)]
    covered = [groups for groups, on in zip((grid.unit, grid.time), centred, strict=True) if on]
    others = [effect for effect in effects if not any(lies_within(effect, groups) for groups in covered)]
    projection = _Projection(centred[0], centred[1], np.empty((0, *grid.shape)))
    dummies = grid.tables(dummy_block(others, n, "moran_test"))
    floors = floors_of(dummies.reshape(len(dummies), n))
    spanned = find_basis(projection.centre(dummies).reshape(len(dummies), n), None, floors).values if others else None
    block = grid.tables(lm.basis).reshape(-1, n)
    block = block if spanned is None else np.vstack([spanned, block])
    q = np.linalg.inv(np.linalg.cholesky(block @ block.T)) @ block
    return projection._replace(q=q.reshape(-1, *grid.shape))


def _global(layout: SpatialResiduals) -> HypothesisTest:
    weights, projection = layout.weights, _projection(layout)
    size, q, symmetric = weights.size, projection.q, (weights.sparse + weights.sparse.T) / 2
    sums = symmetric.sum(axis=1)
    total = sums.sum()
    lagged = projection.centre(weights.lag(q) + weights.lag(q, transposed=True)) / 2
    inner = np.tensordot(q, lagged, axes=([1, 2], [1, 2]))
    first = -projection.free_periods * projection.over_units * total / size - inner.trace()
    within = (symmetric.data**2).sum() + projection.over_units * ((total / size) ** 2 - 2 * sums @ sums / size)
    second = projection.free_periods * within - 2 * np.vdot(lagged, lagged) + np.vdot(inner, inner)
    mean, deviation = projection.moments(first, second)
    if np.isnan(deviation) or abs(total) <= _CONSTANT * np.abs(weights.sparse.data).sum():
        raise EstimationError(
            "Moran's I is not defined for this W and model: the weights sum to zero, or the effects fix its value, "
            "as time effects do when all units are equal neighbours. Use another W, or fewer effects."
        )
    ratio, scale = np.vdot(layout.resid, layout.lagged_resid) / layout.ssr, size / total
    z = float((ratio - mean) / deviation * np.sign(scale))
    return HypothesisTest(
        "Moran's I test of the residuals",
        "no spatial correlation in the errors",
        float(scale * ratio),
        float(2 * special.ndtr(-abs(z))),
        (),
        "I",
        (f"Under the null, I has mean {scale * mean:.4g} and standard deviation {abs(scale) * deviation:.4g}.",),
    )


def _local(layout: SpatialResiduals) -> pd.DataFrame:
    """Use S = (u w' + w u')/2 in each period, where u picks out the unit and w is its row of W."""
    weights, projection = layout.weights, _projection(layout)
    size, q, share = weights.size, projection.q, projection.over_units / weights.size
    uu, uw = 1 - share, -share * weights.row_sums
    ww = weights.sparse.power(2).sum(axis=1) - share * weights.row_sums**2
    lagged = weights.lag(q)
    qq, ql, ll = (np.einsum("kit,kit->i", a, b) for a, b in ((q, q), (q, lagged), (lagged, lagged)))
    first = projection.free_periods * uw - ql
    second = projection.free_periods * (uw**2 + uu * ww) / 2 - (uu * ll + ww * qq + 2 * uw * ql) / 2
    mean, deviation = projection.moments(first, second + _inner_squares(q, lagged))
    ratio = np.einsum("it,it->i", layout.resid, layout.lagged_resid) / layout.ssr
    z = (ratio - mean) / deviation
    columns = {"statistic": size * ratio, "expected": size * mean, "std_dev": size * deviation, "z": z}
    units = layout.grid.unit.labels.set_names(layout.grid.names[0])
    return pd.DataFrame(columns | {"p_value": 2 * special.ndtr(-np.abs(z))}, units)


def _inner_squares(q: Array, lagged: Array) -> Array:
    """Give each unit's |Q'SQ|^2, a few units at a time."""
    k, size, _ = q.shape
    out, step = np.empty(size), max(_CHUNK_CELLS // max(k * k, 1), 1)
    for start in range(0, size, step):
        at = slice(start, start + step)
        half = q[:, at].transpose(1, 0, 2) @ lagged[:, at].transpose(1, 2, 0)
        out[at] = ((half + half.transpose(0, 2, 1)) ** 2).sum(axis=(1, 2)) / 4
    return out
