"""The likelihood of a long run that all units share, from each unit's own regression.

Let b be a unit's own coefficients on y(t-1) and x(t), and A those columns' products once the short run is taken out.
With c = (1, -theta), its SSR is its own plus (b - phi c)' A (b - phi c). So the search never reads the rows.
"""

from typing import NamedTuple

import numpy as np

from fepanel._algebra.by_group import GroupFits
from fepanel._support import Array
from fepanel.errors import ConvergenceError

# Starts times units that one turn may take, and the fewest of the units' own starts that are tried.
_MOST_WORK, _FEWEST_STARTS = 50_000, 10
_TURNS, _LAST_TURNS = 1_000, 50_000
# In standard errors: a step that ends a search, and a distance at which two searches have met.
_SETTLED, _MET = 1e-9, 1e-2
_SAME_MAXIMUM = 1e-4
# Where a unit's SSR is below this share of what it explains, a difference of sums of squares loses it in rounding.
_TIGHT = 1e-6


class Maximum(NamedTuple):
    """The best long run found."""

    theta: Array
    covariance: Array
    ll: float
    others: list[float]
    """The log-likelihoods of the lower maxima that some starts reached."""


class _Turn(NamedTuple):
    theta: Array
    """(starts, k), after the turn."""
    ll: Array
    """Before it."""
    information: Array


class LongRunLikelihood:
    """`columns` picks y(t-1) and then x(t) from the units' fits. Inside, each column is scaled."""

    def __init__(self, fits: GroupFits, columns: slice, rows: Array) -> None:
        bread = fits.bread[:, columns, columns]
        scale = np.sqrt(np.median(np.einsum("gjj->gj", bread), axis=0))
        self._products, self._own = np.linalg.inv(bread / scale / scale[:, None]), fits.coef[:, columns] / scale
        self._pull = np.einsum("gij,gj->gi", self._products, self._own)
        self._explained = (self._pull * self._own).sum(axis=1)
        self._ssr, self._rows, self._unscale = fits.ssr, rows, scale[1:] / scale[0]

    def maximise(self, pooled: Array) -> Maximum:
        """Search from the within estimate `pooled`, the mean group's, and the units' own."""
        own = -self._own[:, 1:] / self._own[:, :1]
        count = min(len(own), max(_FEWEST_STARTS, _MOST_WORK // len(own)))
        spaced = own[np.argsort(own[:, 0])[np.linspace(0, len(own) - 1, count).astype(int)]]
        ends, ll, settled = self._climb(np.vstack([pooled / self._unscale, own.mean(axis=0), spaced]), _TURNS)
        theta, (best,), (done,) = self._climb(ends[[ll.argmax()]], _LAST_TURNS)
        if not done:
            raise ConvergenceError(
                "The pooled mean group's likelihood reached no maximum, as when the outcome does not return to a "
                'long run. Test for one with pcointtest, or use model="mg".'
            )
        lower = np.sort(ll[settled & (ll < best - _SAME_MAXIMUM)])[::-1]
        others = lower[np.diff(lower, prepend=np.inf) < -_SAME_MAXIMUM].tolist()
        covariance = self._covariance(theta) * self._unscale * self._unscale[:, None]
        return Maximum(theta[0] * self._unscale, covariance, float(best), others)

    def _given(self, theta: Array) -> tuple[Array, Array, Array]:
        """Give phi, the error variance and the bracket's sum of squares, each as (starts, units)."""
        c = np.hstack([np.ones((len(theta), 1)), -theta])
        squares = (c[:, :, None] * c[:, None, :]).reshape(len(c), -1) @ self._products.reshape(len(self._own), -1).T
        cross = c @ self._pull.T
        phi = cross / squares
        added = np.maximum(self._explained - phi * cross, 0.0)
        if (tight := np.flatnonzero(self._ssr < _TIGHT * self._explained)).size:
            gaps = self._own[tight] - phi[:, tight, None] * c[:, None]
            added[:, tight] = np.einsum("sgi,gij,sgj->sg", gaps, self._products[tight], gaps)
        return phi, (self._ssr + added) / self._rows, squares

    def _turn(self, theta: Array) -> _Turn:
        phi, variance, _ = self._given(theta)
        weights, k = phi / variance, theta.shape[1]
        totals = ((weights * phi) @ self._products.reshape(len(self._own), -1)).reshape(-1, k + 1, k + 1)
        information, target = totals[:, 1:, 1:], totals[:, 1:, 0] - weights @ self._pull[:, 1:]
        ll = -(np.log(2 * np.pi * variance) + 1) @ self._rows / 2
        return _Turn(np.linalg.solve(information, target[..., None])[..., 0], ll, information)

    def _climb(self, theta: Array, turns: int) -> tuple[Array, Array, Array]:
        """Take turns from all the starts at once. Give their ends, log-likelihoods, and whether each settled."""
        ends, lls = [], []
        for _ in range(turns):
            turn = self._turn(theta)
            sizes = np.sqrt(np.einsum("sjj->sj", turn.information))
            moving = (np.abs(turn.theta - theta) > _SETTLED / sizes + 1e-12 * np.abs(theta)).any(axis=1)
            ends.append(turn.theta[~moving])
            lls.append(turn.ll[~moving])
            theta, ll = turn.theta[moving], turn.ll[moving]
            if not len(theta):
                break
            if len(theta) > 1:
                apart = np.unique(np.round(theta * sizes[turn.ll.argmax()] / _MET), axis=0, return_index=True)[1]
                theta, ll = theta[apart], ll[apart]
        all_ll = np.concatenate([*lls, ll])
        return np.vstack([*ends, theta]), all_ll, np.arange(all_ll.size) < all_ll.size - ll.size

    def _covariance(self, theta: Array) -> Array:
        phi, variance, squares = (values[0] for values in self._given(theta))
        shared = (self._products @ np.append(1.0, -theta))[:, 1:]
        left = self._products[:, 1:, 1:] - shared[:, :, None] * shared[:, None, :] / squares[:, None, None]
        return np.linalg.inv(np.einsum("g,gij->ij", phi**2 / variance, left))
