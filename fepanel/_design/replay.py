"""Replay a fitted model's design on new data."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fepanel._data import Calendar, Factor, Frame, PanelIndex, TimeStep, combine, level_text
from fepanel._data.periods import Periods
from fepanel._design.columns import FactorTerm, Layout, Matrix, materialise
from fepanel._design.evaluate import Evaluator
from fepanel._design.sample import Sample
from fepanel._design.scope import Scope
from fepanel._design.values import Dummies
from fepanel._formula import Expr, Formula
from fepanel._support import Array, caller_variables, counted, listing, warn
from fepanel.errors import DataWarning, OptionError


class NewRows(NamedTuple):
    """A design on every row of new data, with NaN where a value is missing."""

    sample: Sample
    x: Matrix
    """All regressors, endogenous ones too, and `Intercept`."""
    offset: Array | float
    groups: list[Factor]
    slopes: list[list[Array]]


@dataclass(frozen=True)
class Recipe:
    """What the fit decided: each factor's columns, and what transforms learned."""

    formula: Formula
    layout: Layout
    scope: Scope
    offsets: tuple[Expr, ...] | None
    """None if the offset was an array, which new data cannot supply."""
    index: PanelIndex | None
    time_step: TimeStep
    calendars: Mapping[str, Calendar]
    instrument_layout: Layout | None = None
    instrument_factors: tuple[FactorTerm, ...] = ()
    periods: Mapping[str, Periods] = field(default_factory=dict)
    """The columns of dates that meant their periods."""
    inferred: Mapping[str, Periods] = field(default_factory=dict)
    """Those that only the clock counted in periods."""

    def of_first_stage(self, formula: Formula) -> "Recipe":
        """Give the recipe of a formula whose terms are this one's instruments and exogenous regressors."""
        own = self.formula
        codings = dict(zip(own.instruments, self.instrument_layout or [], strict=False))
        codings |= dict(zip(own.terms, self.layout, strict=False))
        layout = [codings.get(term, [None] * len(term)) for term in formula.terms]
        return replace(self, formula=formula, layout=layout, offsets=(), instrument_layout=None, instrument_factors=())

    def new_sample(self, data: Any) -> Sample:
        """Give every row of new data, on the calendar of the fit."""
        return Sample(Frame(data).by_periods(self.periods), self.index, self.time_step, self.calendars, self.inferred)

    def replay(self, data: Any) -> NewRows:
        """Evaluate the regressors and the effects on new data."""
        if self.offsets is None:
            raise OptionError("The offset was an array, so new data has none. Refit with offset= naming a column.")
        sample = self.new_sample(data)
        evaluator, effects = self._evaluator(sample), self.formula.effects
        return NewRows(
            sample,
            self._regressors(evaluator),
            sum((evaluator.numbers(expr) for expr in self.offsets), 0.0),
            [combine([evaluator.factor(expr) for expr in effect.factors]) for effect in effects],
            [[evaluator.numbers(slope) for slope in effect.slopes] for effect in effects],
        )

    def regressors(self, data: Any) -> Matrix:
        """Evaluate the regressors alone on new data."""
        return self._regressors(self.evaluator_on(data))

    def outcome(self, data: Any) -> Array:
        """Evaluate the outcome on new data."""
        return self.evaluator_on(data).numbers(self.formula.outcome)

    def evaluator_on(self, data: Any) -> Evaluator:
        """Give the evaluator of some data that keeps to what the fit learned."""
        return self._evaluator(self.new_sample(data))

    def _evaluator(self, sample: Sample) -> Evaluator:
        return Evaluator(sample.frame, sample.frame_clock, self.scope, caller_variables() if self.scope.lost else {})

    def _regressors(self, evaluator: Evaluator) -> Matrix:
        terms = self.formula.terms + self.formula.endogenous
        variables = {expr: evaluator.variable(expr) for term in terms for expr in term}
        codings = {
            e: c for term, row in zip(terms, self.layout, strict=True) for e, c in zip(term, row, strict=True) if c
        }
        for expr, coding in codings.items():
            if expr.kind == "name":  # What was a factor stays one, though it now holds numbers or only gaps.
                variables[expr] = Dummies((expr.name,), evaluator.factor(expr))
            if isinstance(variable := variables[expr], Dummies):
                known_positions(expr.name, variable.factor, coding.labels)
        ones = Matrix(["Intercept"], [np.ones(evaluator.frame.n_rows)])
        return ones.joined(materialise(terms, variables, self.layout))


def known_positions(name: str, factor: Factor, labels: pd.Index) -> Array:
    """Give each row's position among the fitted levels; -1, with a warning, for a level that the fit never saw."""
    positions = factor.positions_in(labels)
    unseen = (positions < 0) & (factor.codes >= 0)
    if unseen.any():
        levels = listing(level_text(label) for label in factor.labels[np.unique(factor.codes[unseen])])
        differs = (positions < 0).all() and factor.labels.dtype != labels.dtype
        types = f" It holds {factor.labels.dtype} values, and held {labels.dtype} at the fit." if differs else ""
        warn(
            f"{name} has unseen levels ({levels}), so {counted(int(unseen.sum()), 'prediction')} will be NaN.{types}",
            DataWarning,
        )
    return positions
