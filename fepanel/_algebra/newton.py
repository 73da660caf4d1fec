"""Newton's method for a log-likelihood: theta moves by I^-1 g, with g the gradient and I the information."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fepanel._support import Array

# Values of Newton's decrement, the squared length of the step in standard errors. Below the last, full steps are safe.
CONVERGED, _STALLED, _NEAR = 1e-14, 1e-5, 1e-2
_MAX_STEPS, _MAX_HALVINGS = 100, 30
# An eigenvalue below minus this share of the largest is more than rounding error.
_CURVED = 1e-9


class Point:
    """A log-likelihood's (p,) gradient and (p, p) information at `theta`."""

    def __init__(self, theta: Array, gradient: Array, information: Array) -> None:
        self.theta, self.gradient, self.information = theta, gradient, information

    @cached_property
    def step(self) -> Array:
        """Newton's step, turned uphill where the function is not concave."""
        values, vectors = np.linalg.eigh(self.information)
        return vectors @ (self.gradient @ vectors / np.maximum(np.abs(values), 1e-12 * values[-1] + 1e-300))

    @property
    def decrement(self) -> float:
        """Twice the gain that the step promises."""
        return float(self.step @ self.gradient)


def climb(
    point: Point, at: Callable[[Array], Point], value: Callable[[Array], float], converged: float = CONVERGED
) -> Point:
    """Take steps for as long as they help. The `value` is minus infinity where the parameters are not allowed."""
    point = _ascend(point, at, value, converged)
    if point.decrement < _NEAR and (beside := _off_saddle(point, value)) is not None:
        return _ascend(at(beside), at, value, converged)
    return point


def _off_saddle(point: Point, value: Callable[[Array], float]) -> Array | None:
    """Find higher ground where the function curves up, as it may at a zero standard deviation, which has no slope."""
    values, vectors = np.linalg.eigh(point.information)
    if values[0] >= -_CURVED * values[-1]:
        return None
    beside = point.theta + vectors[:, 0] * np.copysign(0.5, vectors[:, 0] @ point.gradient) / np.sqrt(-values[0])
    return beside if value(beside) > value(point.theta) else None


def _ascend(point: Point, at: Callable[[Array], Point], value: Callable[[Array], float], converged: float) -> Point:
    height = None
    for _ in range(_MAX_STEPS):
        if point.decrement < converged:
            break
        theta = point.theta + point.step
        if point.decrement >= _NEAR:
            before = value(point.theta) if height is None else height
            for _ in range(_MAX_HALVINGS):
                if (height := value(theta)) > before:
                    break
                theta = (theta + point.theta) / 2
            else:
                break
        last, point = point, at(theta)
        if last.decrement < _NEAR:
            height = None
        if point.decrement > last.decrement / 2 and last.decrement < _STALLED:
            break
    return point
