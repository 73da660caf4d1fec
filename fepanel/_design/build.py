"""Build the arrays of one model: evaluate its variables, choose its rows, make its columns."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fepanel._absorb import Effect, singleton_rows
from fepanel._data import Factor, Frame, IndexSpec, TimeStep, as_numbers, check_time_step, combine, panel_index
from fepanel._design.columns import FactorTerm, Matrix, factor_terms, materialise, plan
from fepanel._design.evaluate import Evaluator
from fepanel._design.replay import Recipe
from fepanel._design.sample import Sample, no_rows_error, row_array, subset_mask
from fepanel._design.scope import Scope, caller_variables
from fepanel._design.values import Basis, Dummies, Variable, numeric_parts
from fepanel._formula import EffectTerm, Expr, Formula, Term, column_expr, parse_expression
from fepanel._rows import map_rows, take
from fepanel._support import Array, check_choice, counted, listing, warn
from fepanel.errors import DataError, DataWarning, FormulaError, OptionError

RowFilter = Callable[[Array, Sequence[Factor]], Array | None]
"""From the outcome and the effects' groups, a mask of rows that are fitted perfectly, or None."""


@dataclass(frozen=True)
class Design:
    """One model's arrays, all on the rows of `sample`. They may be the user's own memory: never write to one."""

    formula: Formula
    sample: Sample
    y: Array
    x: Matrix
    """The exogenous regressors, with `Intercept` first if there is one."""
    endogenous: Matrix
    instruments: Matrix
    effects: tuple[Effect, ...]
    """One for each of `formula.effects`; the groups are `Factor`s."""
    weights: Array | None
    frequency: bool
    offset: Array | None
    recipe: Recipe
    factors: tuple[FactorTerm, ...]

    @property
    def nobs(self) -> int:
        """The number of observations: rows, or the sum of frequency weights."""
        return round(self.weights.sum()) if self.frequency and self.weights is not None else self.y.size


class Designer:
    """The data and the keywords of one call. Its models share evaluated columns, codes and samples."""

    def __init__(
        self,
        data: Any,
        *,
        index: IndexSpec = None,
        panel_id: IndexSpec = None,
        time_step: TimeStep = None,
        weights: Any = None,
        weights_type: str = "analytic",
        subset: Any = None,
        offset: Any = None,
    ) -> None:
        check_time_step(time_step)
        check_choice("weights_type", weights_type, ("analytic", "frequency"))
        self.frame = frame = Frame(data)
        self.index = panel_index(frame, index, panel_id)
        self.all_rows = Sample(frame, self.index, time_step)
        variables = caller_variables()
        self._subset = None if subset is None else subset_mask(frame, subset, variables)
        self.evaluator = Evaluator(frame, self.all_rows.clock, Scope(), variables, self._subset)
        self._weights, self._offset = self._column(weights, "weights"), self._column(offset, "offset")
        self._frequency = weights_type == "frequency"
        if self._frequency and weights is None:
            raise OptionError('weights_type="frequency" needs weights=.')
        self._offset_expr = self._expression(offset) if isinstance(offset, str) else None
        self._finite: dict[int, tuple[Array, bool]] = {}
        self._samples: dict[object, Sample] = {}

    def build(
        self,
        formula: Formula,
        *,
        needs: Iterable[str] = (),
        drop_singletons: bool = False,
        perfect_fit: RowFilter | None = None,
        within: Array | None = None,
    ) -> Design:
        """Build one model. Rows must also have the columns `needs`, and lie `within` a mask if one is given."""
        evaluator = self.evaluator
        numeric = [formula.outcome, *formula.offsets, *(s for effect in formula.effects for s in effect.slopes)]
        variables: dict[Expr, Variable] = {expr: evaluator.numbers(expr) for expr in numeric}
        for term in formula.terms + formula.endogenous + formula.instruments:
            variables |= {expr: evaluator.variable(expr) for expr in term}
        groupings = [*(f for effect in formula.effects for f in effect.factors), *map(column_expr, needs)]
        sample = self._complete_rows(variables, {expr: evaluator.factor(expr) for expr in groupings}, within)
        if drop_singletons or perfect_fit:
            sample = self._informative_rows(sample, formula, drop_singletons, perfect_fit)
        return self._assemble(formula, sample, _on_rows(variables, sample))

    def levels_in_subset(self, factor: Factor) -> list[int]:
        """List the codes of the levels that `subset=` leaves."""
        codes = np.unique(factor.codes if self._subset is None else factor.codes[self._subset])
        return codes[codes >= 0].tolist()

    def _expression(self, text: str) -> Expr:
        return parse_expression(text[1:]) if text.startswith("~") and text not in self.frame else column_expr(text)

    def _column(self, given: Any, argument: str) -> Array | None:
        if given is None:
            return None
        if isinstance(given, str):
            return self.evaluator.numbers(self._expression(given))
        values = as_numbers(row_array(self.frame, given, argument))
        if values is None:
            raise OptionError(f"{argument} must be numbers, or the name of a numeric column.")
        return values

    def _complete_rows(
        self, variables: Mapping[Expr, Variable], groups: Mapping[Expr, Factor], within: Array | None
    ) -> Sample:
        numbers = [(expr.name, part) for expr, value in variables.items() for part in numeric_parts(value)]
        numbers += [(n, x) for n, x in (("weights", self._weights), ("offset", self._offset)) if x is not None]
        factors = {**{e: v.factor for e, v in variables.items() if isinstance(v, Dummies)}, **groups}
        faulty = self._not_finite(numbers)
        gappy = [(expr.name, factor) for expr, factor in factors.items() if factor.has_missing]
        # Models whose rows are ruled out by the same columns get the same object, and so share a solver.
        key = (frozenset(id(item) for _, item in [*faulty, *gappy]), None if within is None else within.tobytes())
        if key not in self._samples:
            self._samples[key] = self._select(faulty, gappy, within)
        return self._samples[key]

    def _not_finite(self, numbers: list[tuple[str, Array]]) -> list[tuple[str, Array]]:
        fresh = [x for _, x in numbers if id(x) not in self._finite]
        for x, finite in zip(fresh, map_rows(_all_finite, fresh, self.frame.n_rows), strict=True):
            self._finite[id(x)] = (x, finite)
        return [(name, x) for name, x in numbers if not self._finite[id(x)][1]]

    def _select(self, faulty: list[tuple[str, Array]], gappy: list[tuple[str, Factor]], within: Array | None) -> Sample:
        n = self.frame.n_rows
        marks = [("subset", ~mask) for mask in (self._subset, within) if mask is not None]
        marks += [("missing", np.isnan(x)) for _, x in faulty] + [("missing", f.codes < 0) for _, f in gappy]
        marks += [("infinite", np.isinf(x)) for _, x in faulty]
        marks += [] if self._weights is None else [("zero weight", self._weights == 0)]
        removed, counts = np.zeros(n, bool), dict[str, int]()
        for reason, mark in marks:
            removed |= mark
            counts[reason] = counts.get(reason, 0) + int(np.count_nonzero(removed)) - sum(counts.values())
        if sum(counts.values()) == n:
            culprits = [(name, int((~np.isfinite(x)).sum())) for name, x in faulty]
            raise no_rows_error(n, counts, culprits + [(name, int((f.codes < 0).sum())) for name, f in gappy])
        if counts.get("infinite"):
            names = listing(dict.fromkeys(name for name, x in faulty if np.isinf(x).any()))
            warn(f"Dropped {counted(counts['infinite'], 'row')} with infinite values, in {names}.", DataWarning)
        sample = self.all_rows.without(removed, counts) if marks else self.all_rows
        if self._weights is not None:
            _check_weights(sample.take(self._weights), self._frequency)
        return sample

    def _informative_rows(
        self, sample: Sample, formula: Formula, singletons: bool, perfect_fit: RowFilter | None
    ) -> Sample:
        """Drop singletons and perfectly fitted groups in turn, until neither is left."""
        terms = tuple(effect for effect in formula.effects if effect.intercept)
        key = (sample, terms, singletons, perfect_fit and formula.outcome)
        while terms and key not in self._samples:
            if singletons:
                frequencies = sample.take(self._weights) if self._frequency and self._weights is not None else None
                sample = self._without(sample, singleton_rows(self._groups(terms, sample), frequencies), "singleton")
            before = sample
            if perfect_fit:
                y = sample.take(self.evaluator.numbers(formula.outcome))
                sample = self._without(sample, perfect_fit(y, self._groups(terms, sample)), "perfect fit")
            if sample is before:
                self._samples[key] = sample
        return self._samples.get(key, sample)

    def _without(self, sample: Sample, removed: Array | None, reason: str) -> Sample:
        sample = sample if removed is None else sample.without(removed, reason)
        if not sample.n_rows:
            raise no_rows_error(self.frame.n_rows, sample.dropped)
        return sample

    def _groups(self, terms: Sequence[EffectTerm], sample: Sample) -> list[Factor]:
        def groups(term: EffectTerm) -> Factor:
            if all(expr.kind == "name" for expr in term.factors):
                return sample.factor(tuple(expr.value for expr in term.factors))
            return combine([self.evaluator.factor(expr).take(sample.rows) for expr in term.factors])

        return map_rows(groups, terms, sample.n_rows)

    def _assemble(self, formula: Formula, sample: Sample, variables: dict[Expr, Any]) -> Design:
        n, has_constant = sample.n_rows, formula.intercept or any(effect.intercept for effect in formula.effects)
        regressors = formula.terms + formula.endogenous
        layout = plan(regressors, variables, has_constant, n)
        x = materialise(formula.terms, variables, layout[: len(formula.terms)])
        if formula.intercept and not formula.effects:
            x = Matrix(["Intercept"], [np.ones(n)]).joined(x)
        endogenous = materialise(formula.endogenous, variables, layout[len(formula.terms) :])
        _check_distinct(x.names + endogenous.names)
        effects = [
            Effect(groups, tuple(variables[slope] for slope in term.slopes), term.intercept)
            for term, groups in zip(formula.effects, self._groups(formula.effects, sample), strict=True)
        ]
        offsets = [variables[expr] for expr in formula.offsets] + (
            [] if self._offset is None else [sample.take(self._offset)]
        )
        return Design(
            formula=formula,
            sample=sample,
            y=variables[formula.outcome],
            x=x,
            endogenous=endogenous,
            instruments=_instruments(formula, variables, has_constant, n),
            effects=tuple(effects),
            weights=None if self._weights is None else sample.take(self._weights),
            frequency=self._frequency,
            offset=sum(offsets[1:], offsets[0]) if offsets else None,
            recipe=self._recipe(formula, layout),
            factors=factor_terms(regressors, variables, layout),
        )

    def _recipe(self, formula: Formula, layout: Any) -> Recipe:
        offsets = formula.offsets + (() if self._offset_expr is None else (self._offset_expr,))
        replayable = self._offset is None or self._offset_expr is not None
        return Recipe(
            formula, layout, self.evaluator.scope, offsets if replayable else None, self.index, self.all_rows.time_step
        )


def _all_finite(x: Array) -> bool:
    return bool(np.isfinite(x).all())


def _instruments(formula: Formula, variables: Mapping[Expr, Variable], has_constant: bool, n: int) -> Matrix:
    """Code the instruments beside the exogenous terms, so that factors lose the same levels in both."""
    if not formula.instruments:
        return Matrix([], [])
    context: tuple[Term, ...] = formula.terms if formula.endogenous else ()
    layout = plan(context + formula.instruments, variables, has_constant, n)
    return materialise(formula.instruments, variables, layout[len(context) :])


def _on_rows(variables: dict[Expr, Variable], sample: Sample) -> dict[Expr, Variable]:
    if sample.rows is None:
        return variables
    plain = {expr: value for expr, value in variables.items() if isinstance(value, np.ndarray)}
    taken: dict[Expr, Variable] = dict(zip(plain, take(list(plain.values()), sample.rows), strict=True))
    for expr, value in variables.items():
        if isinstance(value, Basis):
            taken[expr] = Basis(value.names, sample.take(value.values))
        elif isinstance(value, Dummies):
            slope = value.slope and (value.slope[0], sample.take(value.slope[1]))
            taken[expr] = dataclasses.replace(value, factor=value.factor.take(sample.rows), slope=slope)
    return taken


def _check_weights(weights: Array, frequency: bool) -> None:
    if weights.min() < 0:
        raise DataError(
            f"The weights are negative in {counted(int((weights < 0).sum()), 'row')}. Fix or drop those rows."
        )
    if frequency and (weights % 1).any():
        raise DataError('Frequency weights count rows, so they must be whole numbers. Use weights_type="analytic".')


def _check_distinct(names: list[str]) -> None:
    if len(set(names)) < len(names):
        repeated = pd.Index(names)[pd.Index(names).duplicated()].unique()
        raise FormulaError(
            f"Two terms give a column named {listing(repeated)}. Remove one of them, or rename the column."
        )
