"""Minimise a smooth function from several starts."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fepanel._support import Array

Objective = Callable[[Array], tuple[float, Array]]
"""From a point to the value and the gradient."""

_DIFFERENCE, _NEWTON_STEPS = 1e-5, 20
# The objectives are logarithms, so a step that promises less than this is a negligible share of a standard error.
_NO_GAIN = 1e-14


class Minimum(NamedTuple):
    """Where one search ended."""

    point: Array
    value: float


def descend(objective: Objective, start: Array, bounds: Sequence[tuple[float, float]] | None = None) -> Minimum:
    """Run a quasi-Newton search until it gains no more."""
    from scipy.optimize import minimize

    options = {"ftol": 1e-13, "gtol": 1e-9, "maxiter": 300, "maxcor": 20}
    found = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return Minimum(found.x, float(found.fun))


def hessian(objective: Objective, point: Array) -> Array:
    """Differentiate the gradient by central differences."""
    shifts = _DIFFERENCE * np.eye(point.size)
    rows = np.array([objective(point + shift)[1] - objective(point - shift)[1] for shift in shifts])
    return (rows + rows.T) / (4 * _DIFFERENCE)


def polish(objective: Objective, point: Array) -> Array | None:
    """Finish a search by Newton's steps, which see further than the function's own rounding.

    Give None unless they settle at a point where the function curves upwards.
    """
    curvature = hessian(objective, point)
    if not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature)[0] <= 0:
        return None
    for _ in range(_NEWTON_STEPS):
        gradient = objective(point)[1]
        step = np.linalg.solve(curvature, gradient)
        if not np.abs(step).max() < 1:
            return None
        point = point - step
        if step @ gradient <= _NO_GAIN:
            return point
    return None
