"""The inverse and the determinant of the covariance V of ARMA errors, in time linear in the periods.

Applying the autoregression F, from each unit's period p on, leaves a banded covariance W (Ansley 1979). A period
that is absent becomes an unknown, which borders W with its column of F. Placed beside its own period it keeps the
system banded, and the system's determinant is that of V on the observed rows.
"""

import numpy as np
from scipy.linalg import lapack

from fepanel._data import Clock
from fepanel._support import Array, require_memory


def wold_weights(ar: Array, ma: Array) -> Array:
    """Give psi(0) to psi(q)."""
    psi = np.append(1.0, ma)
    for j in range(1, psi.size):
        psi[j] += ar[:j] @ psi[j - 1 :: -1][: ar.size]
    return psi


def _moments(ar: Array, ma: Array, width: int) -> Array:
    """Give, by lag, the covariances of u with u, of u with a later filtered u, and of two filtered ones."""
    p, theta = ar.size, np.append(1.0, ma)
    moments = np.zeros((3, width + 1))
    for row, weights in ((1, wold_weights(ar, ma)), (2, theta)):
        moments[row, : theta.size] = np.correlate(theta, weights, "full")[ma.size :]
    equations, lags = np.eye(p + 1), np.arange(p + 1)
    for j in range(1, p + 1):
        equations[lags, np.abs(lags - j)] -= ar[j - 1]
    moments[0, : p + 1] = np.linalg.solve(equations, moments[1, : p + 1])
    return moments


class BandedSystem:
    """The units' periods end to end, gaps included, and where each entry of the banded system comes from."""

    def __init__(self, clock: Clock, p: int, q: int) -> None:
        period, counts = clock.period[clock.order], clock.unit.counts
        first = period[np.cumsum(counts) - counts]
        self.spans = period[np.cumsum(counts) - 1] - first + 1
        self.width, self.size = max(p, q), int(self.spans.sum())
        require_memory(
            40 * (self.width + 1) * self.size,
            f"ARMA errors over {self.size:,} periods, gaps included,",
            "Check time_step=, or lower order=.",
        )
        self.starts = np.cumsum(self.spans) - self.spans
        self.places = (self.starts - first)[clock.unit.codes] + clock.period
        """Of the sample's rows."""
        self.step = np.arange(self.size) - np.repeat(self.starts, self.spans)
        absent = np.ones(self.size, bool)
        absent[self.places] = False
        self.at = np.arange(self.size) + np.cumsum(absent) - absent
        """Each period's equation. An absent period's unknown follows it."""
        self.filtered = self.step >= p
        self.band, self.picks = self._bands(absent, p)

    def _bands(self, absent: Array, p: int) -> tuple[int, Array]:
        """Point each entry, in LAPACK's storage, into the three rows of moments, then F's, then a zero."""
        entries, lags = [], self.width + 1
        for h in range(lags):
            late = np.flatnonzero(self.step >= h)
            kind = self.filtered[late].astype(int) + self.filtered[late - h]
            entries.append((self.at[late], self.at[late - h], kind * lags + h))
            late = late[absent[late - h] & (h <= p) & (self.filtered[late] | (h == 0))]
            entries.append((self.at[late], self.at[late - h] + 1, np.full(late.size, 3 * lags + h)))
        rows, columns, sources = map(np.concatenate, zip(*entries, strict=True))
        band = int(np.abs(rows - columns).max())
        picks = np.full((self.size + absent.sum(), 3 * band + 1), -1)
        picks[columns, 2 * band + rows - columns] = picks[rows, 2 * band + columns - rows] = sources
        return band, picks

    def filled(self, block: Array) -> Array:
        """Put a block of the sample's rows on the periods, with zeros in the gaps."""
        out = np.zeros((len(block), self.size))
        out[:, self.places] = block
        return out


class Precision:
    """The inverse of V for given parameters, with the shocks' variance at one."""

    def __init__(self, layout: BandedSystem, ar: Array, ma: Array) -> None:
        self._layout, self._ar = layout, ar
        values = np.concatenate([_moments(ar, ma, layout.width).ravel(), [1.0], -ar, [0.0]])
        band = layout.band
        self._factor, self._pivots, failed = lapack.dgbtrf(values.take(layout.picks).T, band, band, overwrite_ab=True)
        if failed:
            raise np.linalg.LinAlgError
        self.log_det = float(np.log(np.abs(self._factor[2 * band])).sum())

    def pair(self, block: Array) -> tuple[Array, Array]:
        """Give two blocks on the periods, whose products within a unit are those of `block` under the inverse."""
        layout, filtered = self._layout, block.copy()
        for j, phi in enumerate(self._ar, 1):
            filtered[:, j:] -= block[:, :-j] * (phi * layout.filtered[j:])
        has_gaps, right = len(layout.picks) > layout.size, filtered
        if has_gaps:
            right = np.zeros((len(block), len(layout.picks)))
            right[:, layout.at] = filtered
        solved = lapack.dgbtrs(self._factor, layout.band, layout.band, right.T, self._pivots)[0].T
        return filtered, solved[:, layout.at] if has_gaps else solved
