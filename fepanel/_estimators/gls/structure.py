"""The errors of `fgls`: an AR(1) within each unit, and a covariance across units. Rows are sorted by unit and time."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from fepanel._absorb.effects import reciprocal
from fepanel._data import level_text
from fepanel._rows import Groups, group_sums
from fepanel._support import Array, listing
from fepanel.errors import EstimationError

# A unit's residuals are rounding error below this share of the average variance.
_NO_VARIANCE = 1e-20
# Sigma is singular when its correlation matrix has an eigenvalue below this.
_SINGULAR = 1e-10
# The inverse filter only preconditions, so it may stop short of a unit root.
_INVERTIBLE_RHO = 0.999

USE_PCSE = 'Use panels="iid" with vcov="PCSE", which allows the same correlation and need not invert it.'


class Succession(NamedTuple):
    """Each row's unit, whether it follows the row before it in time, and whether it is used once filtered."""

    unit: Groups
    labels: pd.Index
    follows: Array
    used: Array

    def sums(self, values: Array, rows: Array) -> Array:
        """Sum the marked rows by unit."""
        return group_sums(self.unit, [values * rows])[0]

    def autocorrelations(self, resid: Array) -> Array:
        """Regress each unit's residuals on their own lag; 0 for a unit with nothing to regress on."""
        lagged = np.roll(resid, 1)
        squares = self.sums(lagged**2, self.follows)
        return self.sums(resid * lagged, self.follows) * reciprocal(squares * (squares > _NO_VARIANCE * squares.mean()))


class PraisWinsten:
    """Prais and Winsten's z_t - rho z_(t-1), with a rho for each unit. Rows that are not used become zero."""

    def __init__(self, runs: Succession, rho: Array) -> None:
        self._runs, self._rho = runs, rho
        self.own = np.where(runs.follows, 1.0, np.sqrt(1 - rho**2)[runs.unit.codes] * runs.used)
        self.previous = (rho[runs.unit.codes] * runs.follows)[1:]

    def apply(self, block: Array) -> Array:
        """Filter the columns."""
        out = block * self.own
        out[..., 1:] -= self.previous * block[..., :-1]
        return out

    def transposed(self, block: Array) -> Array:
        """Apply the filter's transpose."""
        out = block * self.own
        out[..., :-1] -= self.previous * block[..., 1:]
        return out

    @cached_property
    def bands(self) -> Array:
        """An invertible filter near this one, in LAPACK's storage of a lower band."""
        whole = self._runs._replace(used=np.ones_like(self._runs.used))
        near = PraisWinsten(whole, np.clip(self._rho, -_INVERTIBLE_RHO, _INVERTIBLE_RHO))
        return np.asfortranarray([near.own, np.append(-near.previous, 0.0)])


class Spread:
    """The covariance across units of the filtered errors `u`: "iid", "hetero" or "correlated"."""

    def __init__(self, panels: str, runs: Succession, u: Array) -> None:
        self._runs, self._full = runs, panels == "correlated"
        counts = runs.sums(np.ones(u.size), runs.used)
        pooled = float(u @ u) / counts.sum()
        own = np.where(counts > 0, runs.sums(u**2, runs.used) * reciprocal(counts), pooled)
        self.variances = np.full(counts.size, pooled) if panels == "iid" else own
        if (flat := self.variances <= _NO_VARIANCE * pooled).any():
            raise EstimationError(
                f"The model fits the units {listing(map(level_text, runs.labels[flat]))} exactly, so their error "
                'variance is zero and GLS cannot weigh them. Drop those units, or use panels="iid".'
            )
        deviations = np.sqrt(self.variances)
        self._scale = 1 / deviations[runs.unit.codes]
        if self._full:
            table = u.reshape(counts.size, -1)
            sigma = table @ table.T / counts[0]
            self._values, self._vectors = np.linalg.eigh(sigma / np.outer(deviations, deviations))
            if self._values[0] < _SINGULAR:
                raise EstimationError(
                    "The covariance of the errors across units is singular, as it is with time effects, with too few "
                    f"periods, or when iteration fits a combination of the units exactly. {USE_PCSE}"
                )

    def whiten(self, block: Array) -> Array:
        """Multiply by a square root of the inverse."""
        return self._mixed(block * self._scale, -0.5)

    def solve(self, block: Array) -> Array:
        """Multiply by the inverse."""
        return self._mixed(block * self._scale, -1.0) * self._scale

    def multiply(self, block: Array) -> Array:
        """Multiply by the covariance."""
        return self._mixed(block / self._scale, 1.0) / self._scale

    def _mixed(self, block: Array, power: float) -> Array:
        """Apply a power of the correlation matrix to each period."""
        if not self._full:
            return block
        matrix = self._vectors * self._values**power @ self._vectors.T
        return (matrix @ block.reshape(len(block), len(matrix), -1)).reshape(block.shape)


class ErrorStructure(NamedTuple):
    """The whole error model; with no `spread`, the filtered errors have unit variance."""

    filter: PraisWinsten
    spread: Spread | None = None

    def whiten(self, block: Array) -> Array:
        """Give columns whose errors are uncorrelated, with equal variances."""
        filtered = self.filter.apply(block)
        return filtered if self.spread is None else self.spread.whiten(filtered)

    def precision(self, block: Array) -> Array:
        """Multiply by the inverse of the errors' covariance."""
        filtered = self.filter.apply(block)
        return self.filter.transposed(filtered if self.spread is None else self.spread.solve(filtered))

    def covariance(self, block: Array) -> Array:
        """Multiply by the errors' covariance, or by one near it if the filter is singular."""
        bands = self.filter.bands
        inner = lapack.dtbtrs(bands, block.T, uplo="L", trans="T")[0].T
        return lapack.dtbtrs(bands, (inner if self.spread is None else self.spread.multiply(inner)).T, uplo="L")[0].T
