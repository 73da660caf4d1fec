"""A few made-up rows with the data's own cross-products, on which the estimators run as they do in memory."""

from collections.abc import Sequence

import numpy as np

from fepanel._algebra.least_squares import noise_floors
from fepanel._algebra.partial import Partialled
from fepanel._partitions.regression import Within
from fepanel._partitions.scores import Combination
from fepanel._support import Array

# Directions that the columns span more weakly than this are rounding error.
_SPANNED = 1e-14
COLLINEAR = 1e-5
"""What may be left of a collinear column, as a share of its root mean square."""


class CompressedRows:
    """The rows of the triangular factor. Without effects, one more row puts the means back.

    `intercept` is the position at which a column of ones is to be inserted, if there is one.
    """

    def __init__(self, within: Within, has_effects: bool, intercept: int | None) -> None:
        self._within, self._has_effects, self._intercept = within, has_effects, intercept
        block, floors, centred_ss = within.factor.T, within.floors, within.centred_ss
        if not has_effects:
            block = np.column_stack([np.sqrt(within.mass) * within.means, block])
        if intercept is not None:
            block = np.insert(block, intercept, np.sqrt(within.mass) * np.eye(1, block.shape[1]), axis=0)
            floors = np.insert(floors, intercept, noise_floors(np.zeros(1), np.array([within.mass])))
            centred_ss = np.insert(centred_ss, intercept, 0.0)
        self.columns = Partialled(np.ascontiguousarray(block), block @ block.T, floors, centred_ss)

    def relation(self, kept: Sequence[str], removed: Sequence[str]) -> dict[str, float]:
        """Give one random mixture of the removed columns, each in its own units, less its fit on the kept ones."""
        within, names = self._within, [None, *self._within.builder.names]
        sizes = dict(zip(names, np.sqrt(within.centred_ss / within.mass + within.means**2), strict=True))
        if self._intercept is not None:
            names.insert(self._intercept, "Intercept")
        own = dict(zip(names, np.asarray(self.columns.block), strict=True))
        removed = [name for name in removed if name in sizes]
        if not (kept and removed):
            return {}
        scales = np.array([sizes[name] or 1.0 for name in removed])
        x, lost = np.array([own[name] for name in kept]).T, np.array([own[name] for name in removed]).T / scales
        norms = np.linalg.norm(x, axis=0)
        slopes = np.linalg.lstsq(x / norms, lost, rcond=_SPANNED)[0] / norms[:, None]
        holds = np.linalg.norm(lost - x @ slopes, axis=0) < COLLINEAR * np.sqrt(within.mass)
        mixture = np.random.default_rng(0).uniform(1, 2, len(removed)) * holds
        return dict(zip([*removed, *kept], [*mixture / scales, *-slopes @ mixture], strict=True))

    def combination(self, resid: Array, basis: Array, loading: Array) -> Combination:
        """Express a residual and a basis on the made-up rows as combinations of the columns of the real ones."""
        values, constants = np.vstack([resid, basis]), np.zeros(1 + len(basis))
        if not self._has_effects:
            constants, values = values[:, 0] / np.sqrt(self._within.mass), values[:, 1:]
        if self._intercept is not None:
            constants[0] = 0.0  # Residuals then have no mean, but for the rounding of large means.
        sizes = np.linalg.norm(self._within.factor, axis=0)
        sizes[sizes == 0] = 1.0
        scaled = np.linalg.lstsq(self._within.factor / sizes, values.T, rcond=_SPANNED)[0]
        return Combination(np.ascontiguousarray(scaled.T / sizes), constants, loading)
