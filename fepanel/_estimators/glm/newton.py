"""Maximise a likelihood by Newton's method, each step a weighted regression with the effects absorbed.

A step is solved for the change in eta, from the regressors as the step before left them. Whatever error the
engine leaves is then a combination of the effects: it can slow the iteration, but never moves its limit. So the
early steps are solved loosely, and only the last to full tolerance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fepanel._absorb import Absorber, Effect, Stopping
from fepanel._algebra.least_squares import Basis, find_basis, noise_floors, safe_inverse
from fepanel._algebra.partial import coded_columns, worth_coding
from fepanel._estimators.glm.families import MAX_LOG, Family, Poisson
from fepanel._rows import Block, Groups, each_range, gram, group_sums, residuals, subtract_effects
from fepanel._rows.deferred import Source
from fepanel._rows.memory import allocate
from fepanel._rows.threads import spare_blas_threads
from fepanel._support import Array
from fepanel.errors import ConvergenceError

_FIRST_TOL, _LOOSEST = 1e-1, 1e-2
# After a change in eta between these, the weights are all but settled and yet the next step will not be the last.
_SETTLED, _NEARLY_DONE = 0.1, 1e-4
# Below this change in every eta the quadratic model holds, and the likelihood need not be checked.
_SAFE_CHANGE = 0.3
_MAX_HALVINGS = 60
# A row that is fitted very badly would swamp the engine's relative tolerance, so its weight is raised to hold this.
_MAX_WORKING = 1e6


class Problem(NamedTuple):
    """The arrays of one likelihood."""

    y: Array
    x: Sequence[Source]
    effects: Sequence[Effect]
    weights: Array | None
    offset: Array | None
    stopping: Stopping


class WorkingRegression(NamedTuple):
    """One weighted regression of the working residual."""

    weights: Array
    working: Array
    block: Block
    """The working residual, then the regressors, free of the effects."""
    products: Array
    basis: Basis


class Newton:
    """The state of the iteration: eta = coef'x + effects + offset after any step."""

    def __init__(self, problem: Problem, family: Family) -> None:
        self.problem, self.family = problem, family
        spare_blas_threads(problem.y.size, len(problem.x), [effect.groups.n_levels for effect in problem.effects])
        self.eta, self.coef = family.start(problem.y, problem.weights), np.zeros(len(problem.x))
        self.change, self.coef_change = self.eta, self.coef
        self.size = self.largest = np.inf
        """The last change in eta: its weighted root mean square, and its largest absolute value."""
        self.n_steps, self.tol = 0, _LOOSEST
        self.coded = worth_coding(problem.x)
        """The terms that stay codes. If there are none, every regressor is an array."""
        self._absorber: Absorber | None = None
        self._floors: Array | None = None
        self._totals: list[Array] = []
        self._is_damped = False
        self._is_guess = True
        """Whether eta is not yet a value that the model can take."""
        self._is_stale = False
        """Whether the last step used the regressors as the weights of the step before left them."""

    @property
    def is_exact(self) -> bool:
        """Whether the last step was solved to the full tolerance."""
        if self._absorber is None:
            return True
        return not self._is_stale and (self._absorber.system.is_exact or self.tol <= self.problem.stopping.tol)

    @property
    def is_near_collinear(self) -> bool:
        """Whether the last regression lost a regressor, or came close to it."""
        floors = np.zeros(self.coef.size) if self._floors is None else self._floors
        return safe_inverse(self.regression.products[1:, 1:], floors) is None

    def step(self) -> None:
        """Take one step, shortened if the likelihood would fall."""
        working, curvature, is_large = self._linearised()
        self._is_damped = is_large and not self.family.needs_positive_eta
        if self._is_damped:
            score = self.family.derivatives(self.problem.y, self.eta)[0]
            curvature = np.maximum(curvature, np.abs(score) / _MAX_WORKING)
            working = score / curvature
        is_first = self._is_guess
        if is_first:
            # From a guess, the step is for eta itself.
            working += self.eta if self.problem.offset is None else self.eta - self.problem.offset
        # This step will be about the square of the last, and its error should be below its own square.
        loose = (0.0 if self.n_steps else _FIRST_TOL) if is_first else min(self.size**4, _LOOSEST)
        self.tol = max(loose, self.problem.stopping.tol)
        self._is_stale = not (self._is_stale or self.coded) and self.largest < _SETTLED and self.size > _NEARLY_DONE
        self.regression = found = self._regress(working, curvature)
        basis = found.basis
        slopes = basis.bread @ (basis.to_coef.T @ found.products[0, 1:][basis.kept])
        if self.coded:
            change = basis.values.residual(found.block[:1], slopes)
        else:
            change = residuals(found.block[0], basis.values, slopes)
        each_range(lambda rows: np.subtract(working[rows], change[rows], out=change[rows]), change.size)
        self.change = change
        self.coef_change = np.zeros(self.coef.size)
        self.coef_change[basis.kept] = basis.to_coef @ slopes
        self.n_steps += 1
        if is_first:
            self._begin()
        else:
            self._advance()
        if self.largest > _SAFE_CHANGE and isinstance(self.family, Poisson) and self.family.is_canonical:
            self._match_totals()

    def at_maximum(self) -> WorkingRegression:
        """Give the regression whose weights are the expected information, as the covariances need it."""
        if self.family.is_canonical and not self._is_damped:
            return self.regression
        information = self.family.information(self.eta)
        score = self.family.derivatives(self.problem.y, self.eta)[0]
        return self._regress(np.zeros(score.size), information)._replace(working=score / information)

    def _linearised(self) -> tuple[Array, Array, bool]:
        """Give the working residual, the curvature, and whether some residual is too large."""
        y = self.problem.y
        working, curvature = allocate(y.shape), allocate(y.shape)

        def fill(rows: slice) -> bool:
            score, curvature[rows] = self.family.derivatives(y[rows], self.eta[rows])
            own = np.divide(score, curvature[rows], out=working[rows])
            return bool(max(own.max(), -own.min()) > _MAX_WORKING)

        return working, curvature, any(each_range(fill, y.size))

    def _regress(self, working: Array, curvature: Array) -> WorkingRegression:
        problem = self.problem
        weights = curvature if problem.weights is None else curvature * problem.weights
        if problem.effects:
            known = self._absorber
            self._absorber = (
                known.reweighted(weights) if known else Absorber(problem.effects, weights, problem.stopping)
            )
        if self.coded:
            return self._regress_coded(working, weights)
        block = self._absorb(self._absorber, working) if self._absorber else np.array([working, *problem.x])
        products = gram(block, weights)
        return WorkingRegression(
            weights, working, block, products, find_basis(block[1:], weights, self._floors, products[1:, 1:])
        )

    def _regress_coded(self, working: Array, weights: Array) -> WorkingRegression:
        columns = [working, *self.problem.x]
        block, products, floors, _ = coded_columns(columns, self.coded, weights, self._absorber, self.tol)
        assert floors is not None
        if self._floors is None or self._absorber is None:
            self._floors = floors[1:]
        basis = find_basis(block[1:], weights, self._floors, products[1:, 1:])
        return WorkingRegression(weights, working, block, products, basis)

    def _absorb(self, absorber: Absorber, working: Array) -> Array:
        if self._floors is None:
            block, solution = absorber.demean([working, *map(np.asarray, self.problem.x)], tol=self.tol)
            self._floors = noise_floors(solution.centred_ss, solution.raw_ss)[1:]
            return block
        block = self.regression.block
        each_range(lambda rows: np.copyto(block[0, rows], working[rows]), working.size)
        absorber.demean(block[:1] if self._is_stale else block, tol=self.tol, overwrite=True)
        return block

    def _begin(self) -> None:
        offset = self.problem.offset
        eta = self.change if offset is None else self.change + offset
        if self.family.needs_positive_eta and eta.min() <= 0:
            # Go most of the way to where a mean would be infinite, and take that as a better guess.
            self.eta = self.eta + 0.7 * (eta - self.eta) / (1 - eta / self.eta).max()
            return
        self.eta, self.coef, self._is_guess = eta, self.coef_change, False
        if isinstance(self.family, Poisson) and self.eta.max() > MAX_LOG:
            raise ConvergenceError(
                "The fitted means overflow. An offset must be in logs, as in offset(log(population)); "
                "rescale an outcome that is extremely large."
            )

    def _advance(self) -> None:
        weights = self.regression.weights
        change = self.change / self.eta if self.family.needs_positive_eta else self.change

        def measure(rows: slice) -> tuple[Array, ...]:
            own = change[rows]
            return (own * weights[rows]) @ own, weights[rows].sum(), np.abs(own).max()

        squares, mass, largest = np.array(each_range(measure, change.size)).T
        self.size, self.largest = float(np.sqrt(squares.sum() / mass.sum())), float(largest.max())
        length = 1.0
        if self.largest > _SAFE_CHANGE:
            before = self._objective(0.0)
            for _ in range(_MAX_HALVINGS):
                if self._objective(length) >= before - 1e-13 * abs(before):
                    break
                length /= 2
        each_range(lambda rows: np.add(self.eta[rows], length * self.change[rows], out=self.eta[rows]), change.size)
        self.coef = self.coef + length * self.coef_change

    def _objective(self, length: float) -> float:
        """Give the part of the log-likelihood that depends on eta, after this share of the step."""
        y, weights = self.problem.y, self.problem.weights

        def total(rows: slice) -> float:
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                own = self.family.kernel(y[rows], self.eta[rows] + length * self.change[rows])
                return float(own.sum() if weights is None else own @ weights[rows])

        return sum(each_range(total, y.size))

    def _match_totals(self) -> None:
        """Give each Poisson effect in turn its exact best value, which Newton's method nears only one unit a step."""
        y, weights = self.problem.y, self.problem.weights
        groupings = [effect.groups for effect in self.problem.effects if effect.intercept]
        if not groupings:
            return
        self._totals = self._totals or [group_sums(groups, [y], weights)[0] for groups in groupings]
        mean = allocate(y.shape)
        for groups, total in zip(groupings, self._totals, strict=True):
            each_range(lambda rows: np.exp(self.eta[rows], out=mean[rows]), y.size)
            fitted = np.maximum(group_sums(groups, [mean], weights)[0], np.exp(-MAX_LOG))
            self._add_to_eta(groups, np.log(total / fitted))

    def _add_to_eta(self, groups: Groups, values: Array) -> None:
        eta, less = self.eta, [(groups, -values)]
        each_range(lambda rows: subtract_effects(eta[rows], 0.0, less, eta[rows], rows), eta.size)
