"""The passes of feasible GLS: residuals give an error model, and the error model gives new residuals."""

from typing import NamedTuple

import numpy as np

from fepanel._absorb import Absorber, Effect
from fepanel._algebra.least_squares import LinearFit, least_squares
from fepanel._algebra.projection import gls_demean
from fepanel._data import Clock, level_text
from fepanel._design import Design
from fepanel._estimators.gls.structure import ErrorStructure, PraisWinsten, Spread, Succession
from fepanel._fitting.start import Start
from fepanel._rows import Groups
from fepanel._support import Array, listing
from fepanel.errors import ConvergenceError, EstimationError

_ROUNDING = 1e-9
MAX_PASSES = 10_000
_TOLERANCE = 1e-9
# A variance that iteration has cut to this share of its two-step value is on its way to zero.
_COLLAPSED = 1e-6


class Pass(NamedTuple):
    """One GLS fit, on rows sorted by unit and time."""

    solution: LinearFit
    """Least squares on the whitened columns."""
    coef: Array
    """One for each column of the start, with 0 where the filter left nothing of it."""
    resid: Array
    """Before whitening."""
    variances: Array
    """By unit, of the filtered errors."""


class Passes:
    """The sorted columns of one model, with its weights multiplied in."""

    def __init__(
        self, design: Design, start: Start, clock: Clock, panels: str, ar: str | None, keep_first: bool
    ) -> None:
        self._start, self._panels, self._ar = start, panels, ar
        self.order = order = clock.order
        unit = Groups(clock.unit.codes[order], clock.unit.n_levels)
        follows = np.append(False, (np.diff(unit.codes) == 0) & (np.diff(clock.period[order]) == 1))
        self.runs = Succession(unit, clock.unit.labels, follows, follows | keep_first)
        self.root = np.ones(order.size) if design.weights is None else np.sqrt(design.weights[order])
        self._block = start.block.take(order, axis=1) * self.root
        effects = [_effect_on(effect, order) for effect in design.effects]
        if design.weights is not None:
            effects = [self._weighted(effect) for effect in effects]
        self._absorber = Absorber(effects) if effects else None
        self.rho, self.clipped, self.count = np.zeros(unit.n_levels), np.zeros(unit.n_levels, bool), 0

    def run(self, iterate: bool) -> Pass:
        """Take the two steps from OLS, and go on to convergence if asked."""
        resid = self._start.ols.resid[self.order] * self.root
        last = self._next(resid, refit=self._ar is not None)
        first = last.variances
        while iterate:
            before, last = last, self._next(last.resid, refit=False)
            if (collapsed := last.variances < _COLLAPSED * first).any():
                raise ConvergenceError(
                    "fgls did not converge: iteration drives the error variance of "
                    f"{listing(map(level_text, self.runs.labels[collapsed]))} to zero, as it does with time effects or "
                    "few periods, where the likelihood has no maximum. Use the two-step estimate (iterate=False)."
                )
            if _settled(before, last):
                break
            if self.count >= MAX_PASSES:
                raise ConvergenceError(
                    f"fgls did not converge in {MAX_PASSES:,} passes. Use the two-step estimate (iterate=False), "
                    "which has the same limiting distribution, or a simpler error model."
                )
        return last

    def _next(self, resid: Array, refit: bool) -> Pass:
        """Estimate the errors from `resid`; with `refit`, their spread comes from OLS on the filtered data."""
        self.count += 1
        if self._ar is not None:
            self._estimate_rho(resid)
        ar_filter = PraisWinsten(self.runs, self.rho)
        u = self._fit(ErrorStructure(ar_filter)).solution.resid if refit else ar_filter.apply(resid)
        return self._fit(ErrorStructure(ar_filter, Spread(self._panels, self.runs, u)))

    def _estimate_rho(self, resid: Array) -> None:
        own, pairs = self.runs.autocorrelations(resid), self.runs.sums(np.ones(resid.size), self.runs.follows)
        if not pairs.any():
            raise EstimationError(
                "No unit is seen in two adjacent periods, so there is no autocorrelation to estimate. "
                'Check the time column, or pass time_step="consecutive".'
            )
        if self._ar == "panel" or self._panels == "iid":
            # Two rows about their own mean give -1, and rounding must not decide whether the first keeps a weight.
            self.clipped = np.abs(own) > 1 - _ROUNDING
            own = np.where(self.clipped, np.sign(own), own)
        self.rho = own if self._ar == "panel" else np.full(own.size, pairs @ own / pairs.sum())
        if self._ar == "common" and abs(self.rho[0]) >= 1:
            raise EstimationError(
                f"The errors are not stationary: their autocorrelation reaches {self.rho[0]:.3f}. Fit the model in "
                "differences, as in d(y) ~ d(x), or add a trend or unit effects."
            )

    def _fit(self, errors: ErrorStructure) -> Pass:
        block = self._block
        if self._absorber is not None:
            # Each fit of the effects starts from the last, which is close to it.
            self._block = block = gls_demean(self._absorber, block, errors.precision, errors.covariance)
        variances = np.ones(1) if errors.spread is None else errors.spread.variances
        # The filter can shrink a column that is far from collinear, so its floor shrinks too.
        floors = 1e-4 * self._start.floors / variances.max()
        solution = least_squares(errors.whiten(block), self._start.names, None, floors)
        coef = np.zeros(len(block) - 1)
        coef[solution.basis.kept] = solution.coef
        return Pass(solution, coef, block[0] - coef @ block[1:], variances)

    def _weighted(self, effect: Effect) -> Effect:
        loadings = [self.root] * effect.intercept + [slope * self.root for slope in effect.slopes]
        return Effect(effect.groups, tuple(loadings), intercept=False)


def _settled(before: Pass, after: Pass) -> bool:
    """Tell whether the coefficients have stopped, and with them the effects, which show only in the residuals."""
    basis, deviations = after.solution.basis, np.zeros(after.coef.size)
    deviations[basis.kept] = np.sqrt((basis.to_coef @ basis.bread * basis.to_coef).sum(axis=1))
    # A coefficient of zero has no relative change, so its standard error gives the scale.
    still = np.abs(after.coef - before.coef) <= _TOLERANCE * np.maximum(np.abs(after.coef), 0.01 * deviations)
    return bool(
        still.all() and np.abs(after.resid - before.resid).max() <= 100 * _TOLERANCE * np.abs(after.resid).max()
    )


def _effect_on(effect: Effect, rows: Array) -> Effect:
    """Put an effect on other rows, with the same levels."""
    groups = Groups(effect.groups.codes[rows], effect.groups.n_levels)
    return Effect(groups, tuple(slope[rows] for slope in effect.slopes), effect.intercept)
