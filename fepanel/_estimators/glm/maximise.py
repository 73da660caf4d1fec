"""Run Newton's method to the maximum, or say why there is none."""

from typing import NamedTuple

import numpy as np

from fepanel._estimators.glm.families import Family, NegativeBinomial, Poisson
from fepanel._estimators.glm.newton import Newton, Problem
from fepanel._estimators.glm.separation import Separation, find_separation
from fepanel._estimators.glm.theta import ThetaSolver
from fepanel._rows.deferred import span
from fepanel.errors import ConvergenceError

# A regular problem is nearly done by this step; one that is not is searched for separation, every few steps.
_FIRST_SEARCH, _SEARCH_EVERY = 8, 3
_RUNNING = 0.01
_CERTAIN = 1e-12
_OVERFLOW = np.log(np.finfo(float).max)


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
    while True:
        try:
            newton.step()
        except ConvergenceError:  # Weights that vanish can defeat the engine.
            _raise_if_separated(newton)
            raise
        if not independent and newton.is_near_collinear:
            raise MaybeCollinear
        has_full_rank = len(newton.regression.basis.kept) == newton.coef.size
        is_done = has_full_rank and _has_converged(newton, limits)
        is_last = is_done or not has_full_rank or newton.n_steps >= limits.max_iter
        if is_last or newton.n_steps in range(_FIRST_SEARCH, limits.max_iter, _SEARCH_EVERY):
            _raise_if_separated(newton)
        if is_done:
            return _with_theta(newton, limits) if has_theta else newton
        if is_last:
            raise _no_convergence(newton, limits)


def _has_converged(newton: Newton, limits: Limits) -> bool:
    if not (newton.is_exact and newton.size < limits.tol):
        return False
    # Rows that run away have no weight, so the weighted size alone would miss them.
    allowed = min(np.sqrt(limits.tol), _RUNNING)
    return newton.largest < allowed or _only_certain_rows_move(newton, allowed)


def _only_certain_rows_move(newton: Newton, allowed: float) -> bool:
    """Tell whether all that is left is an effect that rows already fitted to rounding error decide among them."""
    problem, family, moving = newton.problem, newton.family, np.abs(newton.change) >= allowed
    y = problem.y[moving]
    return bool(
        all(abs(change) * span(x) < allowed for change, x in zip(newton.coef_change, problem.x, strict=True))
        and family.bounds(y).all()
        and (np.abs(y - family.mean(newton.eta[moving])) < _CERTAIN).all()
    )


def _raise_if_separated(newton: Newton) -> None:
    if _RUNNING < newton.largest < np.inf and (separation := find_separation(newton)):
        raise Separated(separation)


def _with_theta(newton: Newton, limits: Limits) -> Newton:
    """Go on from the Poisson fit, which has a maximum on exactly the same rows. Theta is all but orthogonal to eta."""
    solver = ThetaSolver(newton.problem.y, newton.problem.weights)
    theta = solver.first_guess(np.exp(newton.eta))
    newton.size = np.inf
    for _ in range(limits.max_iter):
        theta = solver.maximise(newton.eta, theta)
        newton.family = NegativeBinomial(theta)
        newton.step()
        if _has_converged(newton, limits):
            if newton.eta.max() > _OVERFLOW:
                break
            return newton
    raise _no_convergence(newton, limits)


def _no_convergence(newton: Newton, limits: Limits) -> ConvergenceError:
    advice = f"Raise glm_iter ({limits.max_iter:,}), or look" if newton.n_steps >= limits.max_iter else "Look"
    links = ' The inverse link needs a positive Xb in every row; link="log" does not.'
    return ConvergenceError(
        f"The {newton.family.label} fit did not converge in {newton.n_steps:,} steps. {advice} for regressors that "
        "have extreme values, are nearly collinear or all but predict the outcome, and for an offset not in logs."
        + links
        * newton.family.needs_positive_eta
    )
