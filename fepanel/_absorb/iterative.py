"""Conjugate gradients on the levels: alternating projections in their accelerated form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fepanel._absorb.effects import reciprocal
from fepanel._support import Array

Operator = Callable[[Array], Array]

# The rate of progress is judged over this many steps, and not over the first as many, which are always good.
_WINDOW = 4


class Goal(NamedTuple):
    """When each column is solved: its residual is small beside what is left of the column."""

    tol: float
    left: Array
    """Each column's sum of squares before this system is solved."""
    total: Array
    """Each column's sum of squares before any effect was removed."""
    noise: float = 1e-24
    """The share of `total` that rounding leaves, however long we iterate."""

    def threshold(self, rhs: Array, solution: Array, residual: Array) -> Array:
        """Give the squared preconditioned residual that counts as converged."""
        return np.maximum(self.tol**2 * (self.left - _dots(solution, rhs + residual)), self.noise * self.total)


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)


def conjugate_gradients(
    multiply: Operator, precondition: Operator, rhs: Array, solution: Array, goal: Goal, steps: int, patience: float
) -> tuple[int, float]:
    """Improve each row of `solution` in place. Give the steps taken and how many times too large the worst residual is.

    The residual is computed afresh on entry, so a call that takes no step has verified convergence.
    It gives up early when the recent rate of progress needs more than `patience` further steps.
    """
    residual = rhs - multiply(solution) if solution.any() else rhs.copy()
    direction = precondition(residual)
    energy = _dots(residual, direction)
    worst: list[float] = []
    for step in range(steps + 1):
        excess = energy * reciprocal(goal.threshold(rhs, solution, residual))
        active = excess > 1
        worst.append(float(np.sqrt(np.abs(excess).max(initial=0.0))))
        if step == steps or not active.any() or _steps_needed(worst) > patience:
            break
        image = np.zeros(rhs.shape)
        image[active] = multiply(direction[active])
        length = (energy * reciprocal(_dots(direction, image)))[:, None]
        solution += length * direction
        residual -= length * image
        smoothed = precondition(residual)
        previous, energy = energy, _dots(residual, smoothed)
        direction = smoothed + (active * energy * reciprocal(previous))[:, None] * direction
    return step, worst[-1]


def _steps_needed(worst: list[float]) -> float:
    if len(worst) <= 2 * _WINDOW:
        return 0.0
    rate = np.log(worst[-1 - _WINDOW] / worst[-1]) / _WINDOW
    return float(np.log(worst[-1]) / max(rate, 1e-9))
