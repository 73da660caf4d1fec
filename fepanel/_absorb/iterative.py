"""Conjugate gradients on the levels: alternating projections in their accelerated form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fepanel._absorb.effects import reciprocal
from fepanel._support import Array

Operator = Callable[[Array], Array]

# Rounding leaves about this share of a column's sum of squares, however long we iterate.
_NOISE = 1e-24


class Goal(NamedTuple):
    """When each column is solved: its residual is small beside what is left of the column."""

    tol: float
    left: Array
    """Each column's sum of squares before this system is solved."""
    total: Array
    """Each column's sum of squares before any effect was removed."""

    def threshold(self, rhs: Array, solution: Array, residual: Array) -> Array:
        """Give the squared preconditioned residual that counts as converged."""
        return np.maximum(self.tol**2 * (self.left - _dots(solution, rhs + residual)), _NOISE * self.total)


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)


def conjugate_gradients(
    multiply: Operator, precondition: Operator, rhs: Array, solution: Array, goal: Goal, steps: int
) -> tuple[int, float]:
    """Improve each row of `solution` in place. Give the steps taken and how many times too large the worst residual is.

    The residual is computed afresh on entry, so a call that takes no step has verified convergence.
    """
    residual = rhs - multiply(solution) if solution.any() else rhs.copy()
    direction = precondition(residual)
    energy = _dots(residual, direction)
    for step in range(steps + 1):
        excess = energy * reciprocal(goal.threshold(rhs, solution, residual))
        active = excess > 1
        if step == steps or not active.any():
            break
        image = np.zeros(rhs.shape)
        image[active] = multiply(direction[active])
        length = (energy * reciprocal(_dots(direction, image)))[:, None]
        solution += length * direction
        residual -= length * image
        smoothed = precondition(residual)
        previous, energy = energy, _dots(residual, smoothed)
        direction = smoothed + (active * energy * reciprocal(previous))[:, None] * direction
    return step, float(np.sqrt(np.abs(excess).max(initial=0.0)))
