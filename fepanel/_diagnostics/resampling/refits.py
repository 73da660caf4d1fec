"""Least squares under many assignments of a treatment, with the effects and the other regressors removed once.

The outcome under the null that the coefficient is b - t se is e + t se x, where x is the observed regressor and
e = y - b x. So a refit's coefficient is linear in t and its variance quadratic, and five numbers serve every null.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.linalg import blas

from fepanel._absorb import Absorber
from fepanel._absorb.effects import reciprocal
from fepanel._algebra.least_squares import find_basis, least_squares, noise_floors, sum_of_squares
from fepanel._fitting import assemble
from fepanel._fitting.linear import net_outcome
from fepanel._results import Core
from fepanel._rows.draws import score_products
from fepanel._support import Array
from fepanel.vcov import HC, IID, Cluster

# With no effects, less than this share of a column's sum of squares is rounding error.
_ROUNDING = 1e-20
# The variance of any other covariance is found at the null and at two of these values of t.
_NODES = np.array([-3.0, 0.0, 3.0])
# In this many draws, a fourth value shows whether it is quadratic.
_CHECKED = 20
# BLAS multiplies thin matrices several times faster in pieces of this many rows, which it need not copy.
_PIECE = 8192


class Refitter:
    """Refits a model for the coefficient `name`, when the regressors `moving` are replaced."""

    def __init__(self, core: Core, name: str, moving: Sequence[str], unit: float, studentised: bool) -> None:
        design = self._design = core.kept_design("ritest")
        self._core, self._name, self._weights, self._studentised = core, name, design.weights, studentised
        self._absorber = Absorber(design.effects, design.weights, core.stopping) if design.effects else None
        columns = dict(zip(design.x.names, design.x.columns, strict=True))
        estimate = core.coef[core.names.index(name)]
        self._null, self._is_approximate, self._n_checked = estimate / unit, False, 0
        self._moving = [other for other in moving if other != name] + [name]
        self._still = [other for other in columns if other not in moving]
        outcomes = [net_outcome(design) - estimate * columns[name], unit * columns[name]]
        block, floors = self._demeaned([*outcomes, *(columns[other] for other in self._still)])
        self._fixed, self._floors = block[2:], floors[2:]
        basis = find_basis(self._fixed, self._weights, self._floors)
        self._basis = np.ascontiguousarray(np.linalg.cholesky(basis.bread).T @ np.asarray(basis.values))
        self._raw_outcomes = block[:2]
        self._outcomes = block[:2] - block[:2] @ self._weighted(self._basis).T @ self._basis
        self._weighted_fixed = self._weighted(np.vstack([self._outcomes, self._basis]))
        self._outcome_products = self._weighted_fixed[:2] @ self._outcomes.T
        self._squared_weights = None if self._weights is None else self._weights**2

    def __call__(self, draws: Sequence[Mapping[str, Array]]) -> Array:
        """Give (5, draws): the coefficient's two numbers and its variance's three; NaN where it is not identified."""
        block, floors = self._demeaned([draw[name] for name in self._moving for draw in draws])
        block, floors = block.reshape(len(self._moving), len(draws), -1), floors.reshape(-1, len(draws))
        with np.errstate(divide="ignore", invalid="ignore"):
            if not self._studentised or self._sums_scores:
                return self._together(block, floors)
            return np.array([self._alone(block[:, j], floors[:, j]) for j in range(len(draws))]).T

    def notes(self) -> tuple[str, ...]:
        """Say so if the five numbers hold only at the null of zero."""
        note = "This covariance is not quadratic in the residuals, so the interval is approximate. The p-value is not."
        return (note,) if self._is_approximate else ()

    @property
    def is_shareable(self) -> bool:
        """Whether threads may call it at once. An iterative solver adapts, and a covariance may do anything."""
        return (self._absorber is None or self._absorber.system.is_exact) and (
            self._sums_scores or not self._studentised
        )

    @property
    def _sums_scores(self) -> bool:
        """Whether the variance is a plain sum of squares, but for a factor that all draws share."""
        own = self._core.covariance
        return own in (IID(), HC(0), HC(1)) or (type(own) is Cluster and len(own.groupings) == 1)

    def _weighted(self, values: Array) -> Array:
        return values if self._weights is None else values * self._weights

    def _dots(self, left: Array, right: Array) -> Array:
        return (self._weighted(left)[:, None] @ right[:, :, None])[:, 0, 0]

    def _demeaned(self, columns: Sequence[Array]) -> tuple[Array, Array]:
        if self._absorber is None:
            block = np.array(columns, float)
            return block, _ROUNDING * self._dots(block, block)
        values, solution = self._absorber.demean(columns)
        return np.asarray(values), noise_floors(solution.centred_ss, solution.raw_ss)

    def _remove_fixed(self, block: Array) -> Array:
        """Take the fixed regressors out of a contiguous block, in place, and give its products with the outcomes."""
        assert block.flags.c_contiguous
        pieces = [slice(start, start + _PIECE) for start in range(0, block.shape[1], _PIECE)]
        products = np.sum([self._weighted_fixed[:, rows] @ block[:, rows].T for rows in pieces], axis=0)
        if len(self._basis):
            blas.dgemm(-1.0, self._basis.T, products[2:], 1.0, block.T, overwrite_c=True)
        return products[:2].T

    def _together(self, block: Array, floors: Array) -> Array:
        """Orthogonalise the moving regressors of all draws at once, the tested one last."""
        # A refit's two residuals are these combinations of the outcomes and the moving regressors.
        scales, resid = np.zeros(floors.shape), np.zeros((block.shape[1], 2, 2 + len(block)))
        resid[:, :, :2] = np.eye(2)
        for j, x in enumerate(block):
            products = self._remove_fixed(x)
            for i, earlier in enumerate(block[:j]):
                overlap = self._dots(x, earlier)[:, None]
                x -= overlap * scales[i, :, None] * earlier
                products += overlap * resid[:, :, 2 + i]
            squares = self._dots(x, x)
            scales[j] = np.where(squares > floors[j], 1 / squares, 0.0)
            resid[:, :, 2 + j] = -products * scales[j, :, None]
        found = np.zeros((5, block.shape[1]))
        found[:2], found[2] = -resid[:, :, -1].T, 1.0
        if self._studentised:
            variances = self._variances(block, resid, scales)
            found[2:] = variances[:, 0, 0], 2 * variances[:, 0, 1], variances[:, 1, 1]
        return np.where(scales[-1] > 0, found, np.nan)

    def _variances(self, block: Array, resid: Array, scales: Array) -> Array:
        """Give (draws, 2, 2): the tested coefficient's variance, as a quadratic form in the two outcomes."""
        covariance, scale = self._core.covariance, scales[-1, :, None, None]
        if isinstance(covariance, IID):
            explained = resid[:, :, 2:] * np.sqrt(reciprocal(scales)).T[:, None]
            return (self._outcome_products - explained @ explained.swapaxes(1, 2)) * scale
        groups = self._design.sample.factor(covariance.groupings[0]) if isinstance(covariance, Cluster) else None
        weights = self._weights if groups or self._design.frequency else self._squared_weights
        meats = [score_products(draw[-1], self._outcomes, draw[:-1], weights, groups) for draw in block.swapaxes(0, 1)]
        return resid @ np.array(meats) @ resid.swapaxes(1, 2) * scale**2

    def _alone(self, moving: Array, floors: Array) -> Array:
        """Refit one draw in full, for a covariance that needs all of the fit."""
        core, names = self._core, self._still + self._moving
        assert core.fit is not None
        assert core.covariance is not None
        regressors, floors = np.vstack([self._fixed, moving]), np.append(self._floors, floors)
        first, second = (
            least_squares(np.vstack([y, regressors]), names, self._weights, floors) for y in self._raw_outcomes
        )
        if self._name not in first.names:
            return np.full(5, np.nan)
        nodes, variances = np.append(self._null, np.delete(_NODES, np.abs(_NODES - self._null).argmin())), []
        if self._n_checked < _CHECKED:
            nodes, self._n_checked = np.append(nodes, 1.5), self._n_checked + 1
        for t in nodes:
            resid = first.resid + t * second.resid
            solution = first._replace(resid=resid, ssr=sum_of_squares(resid, self._weights))
            variances.append(
                core.covariance.estimate(assemble.fit_of(self._design, solution, core.fit.ssc, core.traits)).matrix
            )
        powers, own = np.vander(nodes, 3, increasing=True), np.array(variances)[:, -1, -1]
        polynomial = np.linalg.solve(powers[:3], own[:3])
        self._is_approximate |= bool(abs(powers[-1] @ polynomial - own[-1]) > 1e-6 * own.max())
        return np.array([first.coef[-1], second.coef[-1], *polynomial])
