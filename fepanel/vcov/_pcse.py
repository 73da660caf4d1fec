"""Beck and Katz's panel-corrected standard errors."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import numpy as np

from fepanel._algebra.by_group import group_means
from fepanel._boundary import check_flag
from fepanel._data import Clock
from fepanel._rows import gram
from fepanel._support import Array, require_memory
from fepanel._support.scipy import sparse
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov._base import Covariance, Defaults, check_column_names
from fepanel.vcov._estimate import Estimate
from fepanel.vcov._fit import Fit
from fepanel.vcov._repair import repaired
from fepanel.vcov._serial import bound_index

_TILE_UNITS = 512


@dataclass(frozen=True)
class PCSE(Covariance):
    """Panel-corrected errors: each pair of units has its own covariance within a period, and none across periods.

    The meat is the sum over periods of X_t' S X_t, where S_ij is the mean of e_it e_jt over the periods that
    i and j share; with `pairwise=False`, over the periods that all units share. There is no small-sample
    factor, and t tests have N-K df. `unit` and `time` default to the model's index. `diagonal=True` keeps
    only each unit's own S_ii, for errors that differ in size by unit and are otherwise independent.

    Example:
        >>> m = fp.feols("invest ~ value", fp.datasets.grunfeld(), vcov=fp.vcov.PCSE(), index=("firm", "year"))
    """

    pairwise: bool = True
    _: KW_ONLY
    unit: str | None = None
    time: str | None = None
    diagonal: bool = False

    def __post_init__(self) -> None:
        check_flag("pairwise", self.pairwise)
        check_flag("diagonal", self.diagonal)
        check_column_names(unit=self.unit, time=self.time)

    @property
    def columns(self) -> Sequence[str]:
        """The unit and time columns."""
        return [name for name in (self.unit, self.time) if name is not None]

    def with_defaults(self, defaults: Defaults) -> "PCSE":
        """Fill in the columns that were left to the model."""
        index = bound_index(self.unit, self.time, defaults.index, "PCSE")
        if index.unit is None:
            raise OptionError('vcov="PCSE" needs a panel, not a single series. Pass index=("unit", "time").')
        return replace(self, unit=index.unit, time=index.time)

    def estimate(self, fit: Fit) -> Estimate:
        """Estimate the units' covariances from the residuals, and wrap each period's regressors around them."""
        if not fit.traits.additive_errors:
            raise OptionError('PCSE is defined for linear models only. Use vcov="DK", or cluster by period.')
        index = bound_index(self.unit, self.time, fit.sample.index, "PCSE")
        if index == fit.sample.index:
            fit.sample.check_order()
        clock = fit.clock(index, "PCSE", spaced=False)
        if clock.time.n_levels < 2:
            raise EstimationError('PCSE needs several periods, and the sample has one. Use vcov="hetero".')
        resid, x = fit.whitened(fit.resid), fit.whitened(fit.loading @ fit.basis)
        if self.diagonal:
            matrix = _own_variances(clock, resid, x, self.pairwise)
        else:
            matrix = (_pairwise if self.pairwise and not clock.is_balanced else _casewise)(clock, resid, x)
        # Covariances taken over different periods need not fit together.
        matrix, notes = repaired(matrix, "panel-corrected") if (matrix.diagonal() < 0).any() else (matrix, ())
        kinds = ", ".join(["diagonal"] * self.diagonal + ["casewise"] * (not self.pairwise))
        label = f"Panel-corrected ({kinds})" if kinds else "Panel-corrected"
        return Estimate(matrix, fit.t_df(fit.count_parameters()), label, notes=notes)


def _complete_periods(clock: Clock) -> Array:
    complete = np.flatnonzero(clock.time.counts == clock.unit.n_levels)
    if complete.size < 2:
        raise EstimationError(
            f"PCSE(pairwise=False) needs several periods in which every unit is observed; there are {complete.size}. "
            "Use pairwise=True."
        )
    return complete


def _require_room(clock: Clock, n_floats: float) -> None:
    what = f"PCSE, with {clock.unit.n_levels:,} units over {clock.time.n_levels:,} periods,"
    require_memory(n_floats, what, 'Cluster by period, or use vcov="DK".')


def _own_variances(clock: Clock, resid: Array, x: Array, pairwise: bool) -> Array:
    used = None if pairwise else np.isin(clock.time.codes, _complete_periods(clock)).astype(float)
    return gram(x, group_means(clock.unit, [resid**2], used)[0][clock.unit.codes])


def _casewise(clock: Clock, resid: Array, x: Array) -> Array:
    """With E the residuals of the complete periods, S = EE'/T; so the meat is a sum of squares of X'E."""
    unit, time, complete = clock.unit, clock.time, _complete_periods(clock)

    def table(values: Array) -> sparse.csr_array:
        return sparse.csr_array((values, (time.codes, unit.codes)), shape=(time.n_levels, unit.n_levels))

    _require_room(clock, (len(x) + 1) * time.n_levels * min(complete.size, unit.n_levels))
    root = table(resid)[complete].toarray()
    if complete.size > unit.n_levels:
        root = np.linalg.qr(root, mode="r")
    products = np.empty((len(x), time.n_levels * len(root)))
    for product, column in zip(products, x, strict=True):
        product[:] = ((table(column).toarray() if clock.is_balanced else table(column)) @ root.T).ravel()
    return gram(products) / complete.size


class _Units(NamedTuple):
    """Rows in order of unit and time."""

    sizes: Array
    """The number of rows of each unit."""
    times: Array
    values: Array
    """(rows, 1 + k): the residual, then the regressors."""


def _pairwise(clock: Clock, resid: Array, x: Array) -> Array:
    """Go through S a tile at a time, on only the periods that the tile's two sets of units share."""
    _require_room(clock, 3 * clock.unit.n_levels * clock.time.n_levels / 64)  # Copies of a bit for each cell.
    tiles, k = _tiles(_condensed(clock, resid, x)), len(x)
    periods = [np.unique(tile.times) for tile in tiles]
    _require_room(clock, (4 * k + 5) * max(t.sizes.size * own.size for t, own in zip(tiles, periods, strict=True)))
    meat = np.zeros((k, k))
    for i, tile in enumerate(tiles):
        for j in range(i + 1):
            shared = np.intersect1d(periods[i], periods[j], assume_unique=True)
            if shared.size and k:
                (seen_i, resid_i, x_i), (seen_j, resid_j, x_j) = _tables(tile, shared), _tables(tiles[j], shared)
                covariances = resid_i @ resid_j.T
                covariances /= np.maximum(seen_i @ seen_j.T, 1)
                part = x_i.reshape(-1, k).T @ (covariances @ x_j.reshape(len(x_j), -1)).reshape(-1, k)
                meat += part if i == j else part + part.T
    return meat


def _patterns(clock: Clock) -> Array:
    """Number the units by the set of periods they are seen in, such that close numbers have similar spells."""
    unit, time = clock.unit.codes, clock.time.codes
    bits = np.zeros((clock.unit.n_levels, (clock.time.n_levels + 7) // 8), np.uint8)
    np.bitwise_or.at(bits, (unit, time // 8), (128 >> time % 8).astype(np.uint8))
    return np.unique(bits.view(f"V{bits.shape[1]}").ravel(), return_inverse=True)[1]


def _condensed(clock: Clock, resid: Array, x: Array) -> _Units:
    """Replace the units that are seen in the same T periods by at most T combinations of them.

    Such units enter the meat only through E'X, which a rotation onto the column space of E leaves as it is.
    """
    patterns = _patterns(clock)
    order = clock.order[np.argsort(patterns[clock.unit.codes[clock.order]], kind="stable")]
    values = np.column_stack([resid[order], *x[:, order]])
    members, lengths = np.bincount(patterns), np.empty(patterns.max() + 1, int)
    lengths[patterns] = clock.unit.counts
    ends, kept = np.cumsum(members * lengths), np.ones(order.size, bool)
    for crowded in np.flatnonzero(members > lengths):
        count, length, end = members[crowded], lengths[crowded], ends[crowded]
        block = values[end - count * length : end].reshape(count, -1)
        block[:length] = np.linalg.qr(block[:, :: 1 + len(x)])[0].T @ block
        kept[end - (count - length) * length : end] = False
    return _Units(np.repeat(lengths, np.minimum(members, lengths)), clock.time.codes[order[kept]], values[kept])


def _tiles(units: _Units) -> list[_Units]:
    cuts = np.arange(_TILE_UNITS, units.sizes.size, _TILE_UNITS)
    rows = np.cumsum(units.sizes)[cuts - 1]
    parts = zip(np.split(units.sizes, cuts), np.split(units.times, rows), np.split(units.values, rows), strict=True)
    return [_Units(*part) for part in parts]


def _tables(units: _Units, periods: Array) -> tuple[Array, Array, Array]:
    """Lay out presence, residuals and regressors by unit and period, with zeros where there is no row."""
    place = np.full(max(periods[-1], units.times.max()) + 1, periods.size)  # Other periods go to a spare column.
    place[periods] = np.arange(periods.size)
    source = np.full((units.sizes.size, periods.size + 1), -1)
    source[np.repeat(np.arange(units.sizes.size), units.sizes), place[units.times]] = np.arange(units.times.size)
    seen = source[:, :-1] >= 0
    table = units.values.take(source[:, :-1], axis=0)
    table[~seen] = 0.0
    return seen.astype(np.float32), table[..., 0].copy(), table[..., 1:].copy()
