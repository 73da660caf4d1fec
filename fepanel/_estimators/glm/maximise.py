"""Run Newton's method to the maximum, or say why there is none."""

from typing import NamedTuple

import numpy as np

from fepanel._estimators.glm.families import Family, NegativeBinomial, Poisson
from fepanel._estimators.glm.newton import Newton, Problem
from fepanel._estimators.glm.separation import Separation, find_separation
from fepanel._estimators.glm.theta import ThetaSolver
from fepanel.errors import ConvergenceError

# A regular problem is nearly done by this step; one that is not is searched for separation, every few steps.
_FIRST_SEARCH, _SEARCH_EVERY = 8, 3
_RUNNING = 0.01


class Limits(NamedTuple):
    """The tolerance on the change in eta, and the most steps."""

    tol: float
    max_iter: int


class Separated(Exception):
    """The likelihood has no maximum on these rows."""

    def __init__(self, separation: Separation) -> None:
        self.separation = separation


class MaybeCollinear(Exception):
    """The regressors need an exact check, which loosely solved steps cannot give."""


def maximise(problem: Problem, family: Family, limits: Limits, independent: bool = True) -> Newton:
    """Give the converged iteration. `independent` says that the regressors are known to have full rank."""
    has_theta = isinstance(family, NegativeBinomial)
    newton = Newton(problem, Poisson() if has_theta else family)
    while not _has_converged(newton, limits):
        try:
            newton.step()
        except ConvergenceError:  # Weights that vanish can defeat the engine.
            _raise_if_separated(newton)
            raise
        if not independent and newton.is_near_collinear:
            raise MaybeCollinear
        _check_progress(newton, limits)
    if has_theta:
        _add_theta(newton, limits)
    return newton


def _has_converged(newton: Newton, limits: Limits) -> bool:
    # Rows that run away have no weight, so the weighted size alone would miss them.
    return newton.is_exact and newton.size < limits.tol and newton.largest < min(np.sqrt(limits.tol), _RUNNING)


def _check_progress(newton: Newton, limits: Limits) -> None:
    if _has_converged(newton, limits) and len(newton.regression.basis.kept) == newton.coef.size:
        return
    is_stuck = newton.n_steps >= limits.max_iter or len(newton.regression.basis.kept) < newton.coef.size
    is_due = newton.n_steps >= _FIRST_SEARCH and (newton.n_steps - _FIRST_SEARCH) % _SEARCH_EVERY == 0
    if is_due or is_stuck:
        _raise_if_separated(newton)
    if is_stuck:
        raise _no_convergence(newton, limits)


def _raise_if_separated(newton: Newton) -> None:
    if _RUNNING < newton.largest < np.inf and (separation := find_separation(newton)):
        raise Separated(separation)


def _add_theta(newton: Newton, limits: Limits) -> None:
    """Go on from the Poisson fit, which has a maximum on exactly the same rows. Theta is all but orthogonal to eta."""
    solver = ThetaSolver(newton.problem.y, newton.problem.weights)
    theta = solver.first_guess(np.exp(newton.eta))
    newton.size = np.inf
    for _ in range(limits.max_iter):
        theta = solver.maximise(np.exp(newton.eta), theta)
        newton.family = NegativeBinomial(theta)
        newton.step()
        if _has_converged(newton, limits):
            return
    raise _no_convergence(newton, limits)


def _no_convergence(newton: Newton, limits: Limits) -> ConvergenceError:
    advice = f"Raise glm_iter ({limits.max_iter:,}), or look" if newton.n_steps >= limits.max_iter else "Look"
    return ConvergenceError(
        f"The {newton.family.label} fit did not converge in {newton.n_steps:,} steps. {advice} for regressors that "
        "have extreme values, are nearly collinear or all but predict the outcome, and for an offset not in logs."
    )
