"""Minimise a smooth function from several starts."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fepanel._support import Array

Objective = Callable[[Array], tuple[float, Array]]
"""From a point to the value and the gradient."""

_DIFFERENCE, _NEWTON_STEPS, _FLATTEST, _FURTHEST = 1e-5, 20, 1e-7, 0.01
# The objectives are logarithms, so a step that promises less than this is a negligible share of a standard error.
_NO_GAIN = 1e-14


class Minimum(NamedTuple):
    """Where one search ended."""

    point: Array
    value: float


def descend(
    objective: Objective,
    start: Array,
    bounds: Sequence[tuple[float, float]] | None = None,
    until: Callable[[Array, float], bool] | None = None,
) -> Minimum:
    """Run a quasi-Newton search until it gains no more, or `until` accepts a point and its value."""
    from scipy.optimize import OptimizeResult, minimize

    def check(intermediate_result: OptimizeResult) -> None:  # SciPy goes by the argument's name.
        if until and until(intermediate_result.x, intermediate_result.fun):
            raise StopIteration

    options = {"ftol": 1e-13, "gtol": 1e-9, "maxiter": 300, "maxcor": 20}
    found = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, callback=check, options=options)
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
    # A first look finds the steep and the flat directions, so that the second can step along each on its own scale.
    values, vectors = np.linalg.eigh(hessian(objective, point))
    axes = vectors / np.sqrt(np.maximum(np.abs(values), _FLATTEST))

    def rescaled(shift: Array) -> tuple[float, Array]:
        value, gradient = objective(point + axes @ shift)
        return value, gradient @ axes

    shift = np.zeros(point.size)
    curvature = hessian(rescaled, shift)
    if np.linalg.eigvalsh(curvature)[0] <= 0:
        return None
    for _ in range(_NEWTON_STEPS):
        gradient = rescaled(shift)[1]
        step = np.linalg.solve(curvature, gradient)
        shift -= step
        if np.abs(shift).max() > _FURTHEST:
            break
        if step @ gradient <= _NO_GAIN:
            return point + axes @ shift
    return None
