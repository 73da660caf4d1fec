"""Build the arrays of one model: evaluate its variables, choose its rows, make its columns."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fepanel._absorb import Effect
from fepanel._data import Factor, Frame, IndexSpec, TimeStep, as_numbers, panel_index
from fepanel._data.timeline import counted_in
from fepanel._design import dated
from fepanel._design.columns import FactorTerm, Layout, Matrix, factor_terms, materialise, origins, plan
from fepanel._design.doubts import check_no_macros, formula_notes
from fepanel._design.evaluate import Evaluator
from fepanel._design.instruments import check_namesakes, named_as_regressors
from fepanel._design.replay import Recipe
from fepanel._design.row_notes import RowNotes
from fepanel._design.sample import Sample, no_rows_error, row_array
from fepanel._design.scope import Scope
from fepanel._design.selection import RowFilter, RowSelector
from fepanel._design.subset import read_subset
from fepanel._design.values import Dummies, Expansion, Variable
from fepanel._formula import Expr, Formula, Term, column_expr, parse_expression
from fepanel._formula.spelling import with_matched_instruments
from fepanel._rows.deferred import Deferred
from fepanel._support import Array, caller_variables, listing, suggestion
from fepanel.errors import DataError, FormulaError, OptionError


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
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    """Caveats about the formula and the rows, which every estimator's summary keeps."""
    origins: Mapping[str, Term] = field(default_factory=dict, kw_only=True)
    """The term that each regressor and instrument comes from, by the column's name."""
    frame_weights: Array | None = field(default=None, kw_only=True)
    """The weights of every row of the frame."""
    frame_subset: Array | None = field(default=None, kw_only=True)
    """Marks the rows of the frame that `subset=` kept, from which transforms learned."""

    def dropped_weight(self, reasons: Iterable[str]) -> float:
        """Sum the weights of the rows that were dropped for some reasons, such as "singleton"."""
        lost, weights = [rows for reason, rows in self.sample.lost if reason in reasons], self.frame_weights
        return float(sum(rows.size if weights is None else weights[rows].sum() for rows in lost))

    @property
    def nobs(self) -> int:
        """The number of observations: rows, or the sum of frequency weights."""
        return round(self.weights.sum()) if self.frequency and self.weights is not None else self.y.size


class Designer:
    """The data and the keywords of one call. Its models share evaluated columns, codes and samples.

    In a model that goes `by_period`, the periods that the units' spacing shows are the time column's groups too.
    """

    def __init__(
        self,
        data: Any,
        *,
        index: IndexSpec = None,
        panel_id: IndexSpec = None,
        time_step: TimeStep = None,
        weights: Any = None,
        frequency: bool = False,
        subset: Any = None,
        offset: Any = None,
        is_whole: bool = True,
        by_period: bool = False,
    ) -> None:
        frame = Frame(data)
        self.index = panel_index(frame, index, panel_id)
        self.frame = frame = counted_in(frame, self.index.time if self.index else None, time_step)
        self.all_rows = Sample(frame, self.index, time_step)
        self.notes: list[str] = []
        """Caveats about the call's data, which each of its designs carries."""
        if by_period and self.index:
            self.notes += dated.infer_periods(self.all_rows, self.index)
        variables = caller_variables()
        self.subset = None if subset is None else read_subset(frame, subset, variables)
        self._subset = None if self.subset is None else self.subset.mask
        self.row_notes = RowNotes(frame, self.subset, is_whole)
        self.evaluator = Evaluator(frame, self.all_rows.frame_clock, Scope(), variables, self._subset)
        self.evaluator.index = self.index
        self.evaluator.time, self.evaluator.time_step = self.index.time if self.index else None, time_step
        self._weights, self._offset = self._column(weights, "weights"), self._column(offset, "offset")
        self._frequency = frequency
        self.evaluator.frequencies = self._weights if self._frequency else None
        self._offset_expr = self.expression(offset) if isinstance(offset, str) else None
        self._selector = RowSelector(
            self.all_rows, self.evaluator, self._subset, self._weights, self._frequency, self._offset
        )

    def build(
        self,
        formula: Formula,
        *,
        needs: Iterable[str] = (),
        drop_singletons: bool = False,
        perfect_fit: RowFilter | None = None,
        within: Array | None = None,
    ) -> Design:
        """Build one model. Rows must also have the columns `needs`, and lie `within` any positions given."""
        evaluator = self.evaluator
        if not self.frame.n_rows:
            raise no_rows_error(0, {})
        check_no_macros(formula, self.frame)
        self.notes += dated.prepare(self.all_rows, formula)
        numeric = [formula.outcome, *formula.offsets, *(s for effect in formula.effects for s in effect.slopes)]
        variables: dict[Expr, Variable] = {expr: evaluator.numbers(expr) for expr in numeric}
        for term in formula.terms + formula.endogenous + formula.instruments:
            variables |= {expr: evaluator.variable(expr) for expr in term}
        if not formula.endogenous:  # Only the data shows that g and factor(g) are one term.
            factors = {x for x, value in variables.items() if x.kind == "name" and isinstance(value, Dummies)}
            formula = with_matched_instruments(formula, factors) if factors else formula
        groupings = [*(f for effect in formula.effects for f in effect.factors), *map(column_expr, needs)]
        sample = self._selector.complete_rows(variables, groupings, within)
        if drop_singletons or perfect_fit:
            sample = self._selector.informative_rows(sample, formula, drop_singletons, perfect_fit)
        design = self._assemble(formula, sample, _on_rows(variables, sample))
        notes = [*self.notes, *dated.notes(self.all_rows), *self.row_notes.of(sample, variables, groupings)]
        notes += [note for expr in variables for note in evaluator.notes.get(expr, ())]
        return dataclasses.replace(design, notes=(*notes, *formula_notes(formula, evaluator)))

    def admit(self, rows: Array) -> None:
        """Let later designs have some rows outside the subset, from which those inside are differenced."""
        self._selector.admit(rows)

    def levels_in_subset(self, factor: Factor) -> list[int]:
        """List the codes of the levels that `subset=` leaves."""
        codes = np.unique(factor.codes if self._subset is None else factor.codes[self._subset])
        return codes[codes >= 0].tolist()

    def expression(self, text: str) -> Expr:
        """Read a keyword that names a column, or gives an expression after a tilde."""
        if text not in self.frame:
            if text.startswith("~"):
                return parse_expression(text[1:])
            if any(symbol in text for symbol in "(+*/^<>="):
                hint = suggestion(text, self.frame.names)
                raise DataError(f'The data has no column {text!r}.{hint} For an expression, write "~{text}".')
        return column_expr(text)

    def _column(self, given: Any, argument: str) -> Array | None:
        if given is None:
            return None
        if isinstance(given, str):
            return self.evaluator.numbers(self.expression(given))
        values = as_numbers(row_array(self.frame, given, argument))
        if values is None:
            raise OptionError(f"{argument} must be numbers, or the name of a numeric column.")
        return values

    def _assemble(self, formula: Formula, sample: Sample, variables: dict[Expr, Any]) -> Design:
        n, has_constant = sample.n_rows, formula.has_constant
        regressors = formula.terms + formula.endogenous
        layout = plan([formula.terms, formula.endogenous], variables, has_constant, n)
        x = materialise(formula.terms, variables, layout[: len(formula.terms)])
        endogenous = materialise(formula.endogenous, variables, layout[len(formula.terms) :])
        sources = origins(x.names + endogenous.names, regressors, variables, layout)
        if formula.estimates_intercept:
            x = Matrix(["Intercept"], [np.ones(n)]).joined(x)
        _check_distinct(x.names + endogenous.names)
        instrument_layout = _instrument_layout(formula, variables, has_constant, n)
        instruments = materialise(formula.instruments, variables, instrument_layout)
        listed = origins(instruments.names, formula.instruments, variables, instrument_layout)
        if namesakes := [name for name, term in listed.items() if sources.get(name, term) != term]:
            check_namesakes(instruments, x.joined(endogenous), namesakes)
        if formula.instruments and not formula.endogenous:
            instruments = named_as_regressors(instruments, x)
        effects = [
            Effect(groups, tuple(np.asarray(variables[slope]) for slope in term.slopes), term.intercept)
            for term, groups in zip(formula.effects, self._selector.groups(formula.effects, sample), strict=True)
        ]
        offsets = [np.asarray(variables[expr]) for expr in formula.offsets]
        offsets += [] if self._offset is None else [sample.take(self._offset)]
        return Design(
            formula=formula,
            sample=sample,
            y=np.asarray(variables[formula.outcome]),
            x=x,
            endogenous=endogenous,
            instruments=instruments,
            effects=tuple(effects),
            weights=None if self._weights is None else sample.take(self._weights),
            frequency=self._frequency,
            offset=sum(offsets[1:], offsets[0]) if offsets else None,
            recipe=self._recipe(formula, layout, instrument_layout, variables),
            factors=factor_terms(regressors, variables, layout),
            origins=listed | sources,
            frame_weights=self._weights,
            frame_subset=self._subset,
        )

    def _recipe(
        self, formula: Formula, layout: Layout, instrument_layout: Layout, variables: Mapping[Expr, Variable]
    ) -> Recipe:
        offsets = formula.offsets + (() if self._offset_expr is None else (self._offset_expr,))
        replayable = self._offset is None or self._offset_expr is not None
        return Recipe(
            formula,
            layout,
            self.evaluator.scope,
            offsets if replayable else None,
            self.index,
            self.all_rows.time_step,
            self.all_rows.calendars,
            instrument_layout,
            factor_terms(formula.instruments, variables, instrument_layout),
            self.frame.periods,
            self.all_rows.inferred,
        )


def _instrument_layout(formula: Formula, variables: Mapping[Expr, Variable], has_constant: bool, n: int) -> Layout:
    """Code the instruments beside the exogenous terms, so that factors lose the same levels in both."""
    if not formula.instruments:
        return []
    context: tuple[Term, ...] = formula.terms if formula.endogenous else ()
    return plan([context, formula.instruments], variables, has_constant, n)[len(context) :]


def _on_rows(variables: dict[Expr, Variable], sample: Sample) -> dict[Expr, Variable]:
    if sample.rows is None:
        return variables
    taken: dict[Expr, Variable] = {}
    for expr, value in variables.items():
        if isinstance(value, np.ndarray):
            taken[expr] = Deferred(np.ascontiguousarray(value, float), sample.rows.astype(np.int64, copy=False))
        elif isinstance(value, Expansion):
            taken[expr] = Expansion(value.names, sample.take(value.values))
        elif isinstance(value, Dummies):
            slope = value.slope and (value.slope[0], sample.take(value.slope[1]))
            taken[expr] = dataclasses.replace(value, factor=value.factor.take(sample.rows), slope=slope)
    return taken


def _check_distinct(names: list[str]) -> None:
    if len(set(names)) < len(names):
        repeated = pd.Index(names)[pd.Index(names).duplicated()].unique()
        raise FormulaError(
            f"Two terms give a column named {listing(repeated)}. Remove one of them, or rename the column."
        )
