"""Remove effects by generalised least squares, with no dummies and no rows-by-rows matrix.

The fit f = Da minimises (z - f)' A (z - f), for a precision A that is only ever applied to columns. With P the
ordinary projection on the effects, conjugate gradients solve PAP f = PA z. The preconditioner P A^-1 P is exact
when A maps the effects into themselves, and close to it otherwise, so a few steps suffice.
"""

from collections.abc import Callable

import numpy as np

from fepanel._absorb import Absorber
from fepanel._absorb.effects import reciprocal
from fepanel._support import Array
from fepanel.errors import ConvergenceError

Operator = Callable[[Array], Array]

_TOLERANCE, _PROJECTION_TOLERANCE, _MAX_STEPS = 1e-10, 1e-12, 2_000


def gls_demean(absorber: Absorber, block: Array, precision: Operator, covariance: Operator) -> Array:
    """Give each column less its GLS fit on the effects. `covariance` need only be near the precision's inverse."""

    def project(columns: Array) -> Array:
        return columns - absorber.demean(columns, tol=_PROJECTION_TOLERANCE).values

    left, weighted = block.copy(), precision(block)
    goal = _TOLERANCE**2 * _dots(block, weighted)
    gradient, direction, before = project(weighted), np.zeros(block.shape), np.zeros(len(block))
    for _ in range(_MAX_STEPS):
        descent = project(covariance(gradient))
        size = _dots(gradient, descent)
        active = (size > goal) & (goal > 0)
        if not active.any():
            return left
        direction = descent + (size * reciprocal(before))[:, None] * direction
        curved = precision(direction)
        step = (active * size * reciprocal(_dots(direction, curved)))[:, None]
        left -= step * direction
        gradient -= step * project(curved)
        before = size
    raise ConvergenceError(
        f"Removing the fixed effects under the error model did not converge in {_MAX_STEPS:,} steps: its covariance "
        "is close to singular. Use a simpler error model, or write the effects as factor() regressors."
    )


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)
