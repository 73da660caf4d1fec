"""Average each row's marginal effect, and find the average's error over the slopes and the absorbed effects."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fepanel._absorb import Absorber
from fepanel._design.altered import Changes, Rebuilder
from fepanel._results.core import Core
from fepanel._results.derived.margins.slopes import derivatives, has_jumps
from fepanel._results.derived.margins.variables import Setting, Variables
from fepanel._results.derived.parts import derived, summed_as_slopes, without_unknown
from fepanel._results.info import ModelInfo
from fepanel._results.mean import Mean
from fepanel._results.prediction.determined import Relation
from fepanel._support import Array, caveat, counted, listing, withheld
from fepanel.errors import EstimationError
from fepanel.vcov import IID, Estimate
from fepanel.vcov._given import GivenMatrix
from fepanel.vcov._resolve import estimate_covariance
from fepanel.vcov._score_fit import ScoreFit

Columns = Mapping[str, Array]


class _Effect(NamedTuple):
    """An average, and its derivatives."""

    value: float
    gradient: Array
    """In the slopes, less X' `shifts`."""
    shifts: Array | None
    """In a shift of each row's linear predictor; None in a linear model, where they are zero."""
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
    effects = {
        label + setting.suffix: effect
        for name in names
        for setting in known.settings(at)
        for label, effect in averager.effects_of(known, name, setting)
    }
    values = np.array([effect.value for effect in effects.values()])
    if np.isnan(values).all():
        raise EstimationError(f"No marginal effect of {listing(names)} can be estimated: {_UNKNOWN}.")
    notes = [*averager.notes(), *_caveats(known, [*names, *(at or {})], averager.stepwise)]
    if unknown := [label for label, effect in effects.items() if np.isnan(effect.value)]:
        notes.append(caveat(f"NaN for {listing(unknown)}: {_UNKNOWN}."))
    idle = np.array([effect.is_idle for effect in effects.values()]) & ~np.isnan(values)
    if zeros := [label for label, is_zero in zip(effects, idle, strict=True) if is_zero]:
        notes.append(f"The formula makes {listing(zeros)} exactly zero, so there is no standard error.")
    estimate = without_unknown(averager.covariance(list(effects.values())), np.isnan(values) | idle)
    return derived(core, info, "average marginal effects", list(effects), values, estimate, notes)


_UNKNOWN = "it moves no estimated term, or it needs the coefficient of one that was removed (see .collinear)"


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
        self._x = {} if eta is None else {name: np.asarray(column) for name, column in regressors.by_name().items()}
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

    def effects_of(self, known: Variables, name: str, setting: Setting) -> Iterator[tuple[str, _Effect]]:
        """Give a column's effect, or one for each of its levels."""
        changes = setting.changes
        if known.kind(name) == "numbers":
            own, observed = Rebuilder(self._design, [name], changes), known.numbers(name)
            assert observed is not None
            self.stepwise += [name] * (jumps := has_jumps(own, name))
            moved = Rebuilder(self._design, changes)(changes) if changes and self._eta is not None else {}
            effect = self._slope(_finite(derivatives(own, name, observed, changes), name), _finite(moved, name))
            # A zero would mislead if the column acts only through a jump, or through a mean that is held fixed.
            yield name, effect._replace(value=np.nan) if effect.is_idle and (jumps or not changes) else effect
            return
        # A linear model's effect does not depend on the terms that the column is not in.
        rebuild = Rebuilder(self._design, [name] if self._eta is None else [name, *changes], changes)
        reference, levels = known.contrasts(name)

        def at_level(level: Any) -> Columns:
            both: Changes = {**changes, name: known.at_level(name, level)}
            return _finite(rebuild(both), name)

        base = at_level(reference)
        for label, level in levels.items():
            yield label, self._change(base, at_level(level))

    def _index(self, columns: Columns) -> Array:
        total = np.zeros(self._shares.size)
        for name, column in columns.items():
            total += self._slopes.get(name, 0.0) * column
        return total

    def _sums(self, columns: Columns, weights: Array) -> Array:
        return np.array([columns[name] @ weights if name in columns else 0.0 for name in self._core.names])

    def _departures(self, columns: Columns) -> Columns:
        return {name: column - self._x[name] for name, column in columns.items()}

    def _is_unknown(self, *moves: Columns) -> bool:
        """Tell whether an effect depends on which collinear regressor was removed."""
        for move in moves:
            removed = [name for name, column in move.items() if name not in self._slopes and column.any()]
            if removed and not (all(map(self._relation.covers, removed)) and self._relation.survives(move)):
                return True
        return False

    @cached_property
    def _relation(self) -> Relation:
        return Relation(self._design, self._core)

    def _slope(self, slopes: Columns, moved: Columns) -> _Effect:
        departures = self._departures(moved)
        if self._eta is None:
            gradient = self._sums(slopes, self._shares)
            value = np.nan if self._is_unknown(slopes) else float(gradient @ self._core.coef)
            return _Effect(value, gradient, None, _is_idle(slopes))
        eta = self._eta + self._index(departures)
        first, second = self._mean.derivatives(eta)
        direct, shifts = self._sums(slopes, self._shares * first), self._shares * second * self._index(slopes)
        value = np.nan if self._is_unknown(slopes, departures) else float(direct @ self._core.coef)
        by_ancillary = self._mean.by_ancillary(eta)[1] @ (self._shares * self._index(slopes))
        return _Effect(value, direct + self._sums(departures, shifts), shifts, _is_idle(slopes), by_ancillary)

    def _change(self, base: Columns, other: Columns) -> _Effect:
        change = {name: other[name] - base[name] for name in base}
        if self._eta is None:
            return self._slope(change, {})
        value, gradient, shifts = 0.0, np.zeros(len(self._slopes)), np.zeros(self._shares.size)
        is_unknown, by_ancillary = self._is_unknown(change), np.zeros(())
        for sign, columns in ((-1, base), (1, other)):
            departures = self._departures(columns)
            eta = self._eta + self._index(departures)
            weights = sign * self._shares * self._mean.derivatives(eta)[0]
            value += sign * self._shares @ self._mean.value(eta)
            by_ancillary = by_ancillary + sign * self._mean.by_ancillary(eta)[0] @ self._shares
            gradient += self._sums(departures, weights)
            shifts += weights
            is_unknown |= self._is_unknown(departures)
        return _Effect(np.nan if is_unknown else value, gradient, shifts, _is_idle(change), by_ancillary)

    def covariance(self, effects: list[_Effect]) -> Estimate:
        """Give the delta method's covariance of the averages."""
        core = self._core
        gradients = np.array([effect.gradient for effect in effects])
        if self._eta is None:
            return core.estimate.combined(gradients)
        shifts = np.array([effect.shifts for effect in effects])
        if not self._design.effects:
            gradients += np.array([self._sums(self._x, row) for row in shifts])
            return _with_ancillary(core, gradients, np.array([effect.by_ancillary for effect in effects]))
        fit = core.kept_regression("margins")
        assert core.covariance is not None
        # The shifts act through the fitted linear predictor, so their response is their projection on the model.
        responses = shifts / fit.weights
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


def _is_idle(move: Columns) -> bool:
    return not any(column.any() for column in move.values())


def _finite(columns: Columns, name: str) -> Columns:
    for term, column in columns.items():
        if not np.isfinite(column).all():
            raise EstimationError(
                f"{term} has no finite value or derivative in {counted(int((~np.isfinite(column)).sum()), 'row')}, so "
                f"{name} has no average effect there. Choose other values with at=."
            )
    return columns
