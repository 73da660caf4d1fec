"""Average each row's marginal effect, and find the average's error over the slopes and the absorbed effects."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

from fepanel._absorb import Absorber
from fepanel._design.altered import Changes, Rebuilder, is_empty
from fepanel._results.core import Core
from fepanel._results.derived.margins.absorbed import Absorbed
from fepanel._results.derived.margins.moves import Columns, Move, weighted_sums
from fepanel._results.derived.margins.slopes import derivatives, has_jumps
from fepanel._results.derived.margins.variables import Setting, Variables
from fepanel._results.derived.parts import derived, summed_as_slopes, without_unknown
from fepanel._results.info import ModelInfo
from fepanel._results.mean import Mean
from fepanel._results.prediction.determined import Relation
from fepanel._rows.deferred import Source
from fepanel._support import Array, caveat, counted, listing, require_memory, withheld
from fepanel._support.progress import counting
from fepanel.errors import EstimationError
from fepanel.vcov import IID, Estimate
from fepanel.vcov._given import GivenMatrix
from fepanel.vcov._resolve import estimate_covariance
from fepanel.vcov._score_fit import ScoreFit

# The covariance of the effects, and their responses to the rows, are each held about this many times.
_COPIES = 4


class _Effect(NamedTuple):
    """An average, and its derivatives."""

    value: float
    gradient: Array
    """In the slopes; with absorbed effects, less X' `shifts`."""
    shifts: Array | None
    """In a shift of each row's linear predictor; kept only where absorbed effects need them."""
    is_idle: bool = False
    """Whether no regressor moves."""
    by_ancillary: Array = np.zeros(0)


def average_effects(core: Core, info: ModelInfo, mean: Mean, eta: Callable[[], Array], variables: Any, at: Any) -> Core:
    """Give the average marginal effects of some columns on a `mean`. `eta` gives the fitted linear predictor."""
    design = core.kept_design("margins")
    known, averager = Variables(design), _Averager(core, mean, None if mean.is_linear else eta())
    names = known.chosen(variables)
    if variables is None:  # The fit has reported those that are wholly collinear.
        names = [name for name in names if averager.is_estimated(name)] or names
    grid = known.grid(at)
    total = prod(map(len, grid.values())) * sum(map(known.n_effects, names))
    averager.check_memory(total)
    absorbed, effects = Absorbed(core, known, names if mean.is_linear else [*names, *grid]), {}
    with counting("margins", total) as progress:
        for name in names:
            for setting in known.settings(grid):
                for label, effect in averager.effects_of(known, absorbed, name, setting):
                    effects[label + setting.suffix] = effect
                    progress.advance()
    values = np.array([effect.value for effect in effects.values()])
    if np.isnan(values).all():
        raise EstimationError(f"No marginal effect of {listing(names)} can be estimated: {_why(absorbed)}.")
    moved = [name for name in [*names, *grid] if name not in absorbed.names]
    notes = [*averager.notes(), *_caveats(known, moved, averager.stepwise)]
    if unknown := [label for label, effect in effects.items() if np.isnan(effect.value)]:
        notes.append(caveat(f"NaN for {listing(unknown)}: {_why(absorbed)}."))
    idle = np.array([effect.is_idle for effect in effects.values()]) & ~np.isnan(values)
    if zeros := [label for label, is_zero in zip(effects, idle, strict=True) if is_zero]:
        notes.append(f"The formula makes {listing(zeros)} exactly zero, so there is no standard error.")
    estimate = without_unknown(averager.covariance(list(effects.values())), np.isnan(values) | idle)
    return derived(core, info, "average marginal effects", list(effects), values, estimate, notes)


def _why(absorbed: Absorbed) -> str:
    if not absorbed.names:
        return "it moves no estimated term, or it needs the coefficient of one that was removed (see .collinear)"
    return (
        f"the fixed effects or the other terms absorb {listing(absorbed.names)}, so what a change there does is not "
        "identified. The coefficient of an interaction still is: read it from the fit, or use estimate"
    )


def _caveats(known: Variables, names: list[str], stepwise: list[str]) -> list[str]:
    notes = [
        f"{name} is in {part} too, which margins holds fixed." for name in names if (part := known.held_fixed(name))
    ]
    notes += [f"A term compares or rounds {name}, and a derivative leaves out any jump there." for name in stepwise]
    return [caveat(note) for note in dict.fromkeys(notes)]


class _Averager:
    """Averages over one model's rows."""

    def __init__(self, core: Core, mean: Mean, eta: Array | None) -> None:
        """A linear mean needs no `eta`."""
        self._core, self._mean, self._eta, self._design = core, mean, eta, core.kept_design("margins")
        design, regressors = self._design, self._design.x.joined(self._design.endogenous)
        self._x = {name: column for name, column in regressors.by_name().items() if not is_empty(column)}
        self._slopes = dict(zip(core.names, core.coef, strict=True))
        weights = np.ones(design.y.size) if design.weights is None else design.weights
        self._shares = weights / (weights.sum() + design.dropped_weight(mean.certain))
        self.stepwise: list[str] = []

    def is_estimated(self, name: str) -> bool:
        """Tell whether a column is in any regressor that has a coefficient."""
        terms = Rebuilder(self._design, [name]).terms
        return any(self._design.origins.get(column) in terms for column in self._core.names)

    def notes(self) -> list[str]:
        """Say what the effects are on, and which rows count besides the model's own."""
        count = sum(self._core.dropped.get(reason, 0) for reason in self._mean.certain)
        notes = [f"The average includes {counted(count, 'dropped row')}, whose effects are zero."] if count else []
        return [*notes, self._mean.note] if self._mean.note else notes

    def check_memory(self, n_effects: int) -> None:
        """Refuse more effects than their covariance has room for."""
        n_rows = self._shares.size if self._eta is not None and self._design.effects else 0
        what = f"The covariance of {n_effects:,} marginal effects"
        require_memory(_COPIES * n_effects * (n_effects + n_rows), what, "Name fewer variables, or fewer values in at.")

    def effects_of(
        self, known: Variables, absorbed: Absorbed, name: str, setting: Setting
    ) -> Iterator[tuple[str, _Effect]]:
        """Give a column's effect, or one for each of its levels."""
        changes = setting.changes
        # A mean that is not linear depends on where each row is moved to, and not only on the difference.
        is_lost = self._eta is not None and any(column in absorbed.names for column in [name, *changes])
        if known.kind(name) == "numbers":
            effect = self._of_numbers(known, name, changes)
            yield name, effect._replace(value=np.nan) if is_lost or name in absorbed.names else effect
            return
        # A linear model's effect does not depend on the terms that the column is not in.
        rebuild = Rebuilder(self._design, [name] if self._eta is None else [name, *changes], changes)
        (reference, levels), observed = known.contrasts(name), self._observed(rebuild)

        def at_level(level: Any) -> Columns:
            both: Changes = {**changes, name: known.at_level(name, level)}
            return _finite(rebuild.nonzero(both), name)

        base = at_level(reference)
        start = None if self._eta is None else self._average(Move.between(observed, base))
        for label, level in levels.items():
            columns = at_level(level)
            change = Move.between(base, columns)
            if start is None:
                effect = self._linear(change)
            else:
                effect = self._difference(start, self._average(Move.between(observed, columns)), change)
            is_unknown = is_lost or absorbed.separates(name, reference, level)
            yield label, effect._replace(value=np.nan) if is_unknown else effect

    def _of_numbers(self, known: Variables, name: str, changes: Changes) -> _Effect:
        own, observed = Rebuilder(self._design, [name], changes), known.numbers(name)
        assert observed is not None
        self.stepwise += [name] * (jumps := has_jumps(own, name))
        slopes = Move(_finite(derivatives(own, name, observed, changes), name))
        if self._eta is None:
            effect = self._linear(slopes)
        else:
            rebuild = Rebuilder(self._design, changes)
            effect = self._slope(slopes, Move.between(self._observed(rebuild), _finite(rebuild.nonzero(changes), name)))
        # A zero would mislead if the column acts only through a jump, or through a mean that is held fixed.
        return effect._replace(value=np.nan) if effect.is_idle and (jumps or not changes) else effect

    def _observed(self, rebuild: Rebuilder) -> dict[str, Source]:
        """Give the regressors that are rebuilt, as they are in the data."""
        terms = set(rebuild.terms)
        return {name: column for name, column in self._x.items() if self._design.origins.get(name) in terms}

    def _is_unknown(self, *moves: Move) -> bool:
        """Tell whether an effect depends on which collinear regressor was removed."""
        for move in moves:
            removed = [name for name in move.moving if name not in self._slopes]
            if removed and not (all(map(self._relation.covers, removed)) and self._relation.survives(*move)):
                return True
        return False

    @cached_property
    def _relation(self) -> Relation:
        return Relation(self._design, self._core)

    def _linear(self, move: Move) -> _Effect:
        gradient = move.sums(self._core.names, self._shares)
        value = np.nan if self._is_unknown(move) else float(gradient @ self._core.coef)
        return _Effect(value, gradient, None, not move.moving)

    def _slope(self, slopes: Move, departure: Move) -> _Effect:
        """Average the mean's derivative, at regressors that depart from the data's."""
        eta = self._eta + departure.times(self._slopes, self._shares.size)
        first, second = self._mean.derivatives(eta)
        rates = self._shares * slopes.times(self._slopes, eta.size)
        direct = slopes.sums(self._core.names, self._shares * first)
        value = np.nan if self._is_unknown(slopes, departure) else float(direct @ self._core.coef)
        indirect, shifts = self._through_eta(departure, rates * second)
        return _Effect(value, direct + indirect, shifts, not slopes.moving, self._mean.by_ancillary(eta)[1] @ rates)

    def _average(self, departure: Move) -> _Effect:
        """Average the mean itself, at regressors that depart from the data's."""
        eta = self._eta + departure.times(self._slopes, self._shares.size)
        value = np.nan if self._is_unknown(departure) else float(self._shares @ self._mean.value(eta))
        gradient, shifts = self._through_eta(departure, self._shares * self._mean.derivatives(eta)[0])
        return _Effect(value, gradient, shifts, False, self._mean.by_ancillary(eta)[0] @ self._shares)

    def _difference(self, start: _Effect, end: _Effect, change: Move) -> _Effect:
        value = np.nan if self._is_unknown(change) else end.value - start.value
        shifts = None if end.shifts is None else end.shifts - start.shifts
        by_ancillary = end.by_ancillary - start.by_ancillary
        return _Effect(value, end.gradient - start.gradient, shifts, not change.moving, by_ancillary)

    def _through_eta(self, departure: Move, shifts: Array) -> tuple[Array, Array | None]:
        """Give the gradient that the derivatives in each row's eta make, and those derivatives if effects need them."""
        gradient = departure.sums(self._core.names, shifts)
        if self._design.effects:
            return gradient, shifts
        return gradient + weighted_sums(self._x, self._core.names, shifts), None

    def covariance(self, effects: list[_Effect]) -> Estimate:
        """Give the delta method's covariance of the averages."""
        core = self._core
        gradients = np.array([effect.gradient for effect in effects])
        if self._eta is None:
            return core.estimate.combined(gradients)
        if not self._design.effects:
            return _with_ancillary(core, gradients, np.array([effect.by_ancillary for effect in effects]))
        fit = core.kept_regression("margins")
        assert core.covariance is not None
        # The shifts act through the fitted linear predictor, so their response is their projection on the model.
        responses = np.array([effect.shifts for effect in effects]) / fit.weights
        within = Absorber(self._design.effects, fit.weights, core.stopping).demean(responses).values
        responses -= fit.less_regressors(np.asarray(within))
        responses += gradients @ fit.loading @ fit.basis
        if isinstance(core.covariance, IID):
            factor = core.estimate.matrix[0, 0] / fit.bread[0, 0]
            return replace(core.estimate, matrix=responses * fit.weights @ responses.T * factor, check=None)
        estimate = summed_as_slopes(core, core.covariance, responses * fit.resid, "margins")
        return without_unknown(estimate, (gradients != 0) @ np.isnan(core.estimate.matrix.diagonal()))


def _with_ancillary(core: Core, gradients: Array, by_ancillary: Array) -> Estimate:
    """Apply the delta method over the coefficients, and over any other parameters of the mean."""
    estimate, both = core.estimate.combined(gradients), np.hstack([gradients, by_ancillary])
    if not by_ancillary.size:
        return estimate
    if core.draws is not None:
        matrix = core.draws.estimate(core.draws.values @ both.T).matrix
    elif isinstance(core.fit, ScoreFit) and core.covariance and not isinstance(core.covariance, GivenMatrix):
        with withheld():
            matrix = estimate_covariance(core.covariance, core.fit.with_ancillary(both)).matrix
    else:
        core.refuse("margins", "a given matrix leaves out the other parameters of this mean. Name a covariance")
    matrix = np.where(np.isnan(estimate.matrix), np.nan, matrix)
    return replace(estimate, matrix=matrix, check=estimate.check and replace(estimate.check, computed=matrix))


def _finite(columns: Columns, name: str) -> Columns:
    for term, column in columns.items():
        if not np.isfinite(column).all():
            raise EstimationError(
                f"{term} has no finite value or derivative in {counted(int((~np.isfinite(column)).sum()), 'row')}, so "
                f"{name} has no average effect there. Choose other values with at=."
            )
    return columns
