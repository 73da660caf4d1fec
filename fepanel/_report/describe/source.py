"""Read the variables of a table from data, or from the rows on which a model was fitted."""

from collections.abc import Collection
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fepanel._data import Factor, Frame, IndexSpec, as_numbers, combine, level_text, panel_index
from fepanel._data.numbers import check_not_numbers_as_text
from fepanel._design import Sample
from fepanel._design.cohorts import SUNAB_CALLS
from fepanel._design.evaluate import Evaluator
from fepanel._design.sample import no_rows_error, row_array
from fepanel._design.scope import Scope
from fepanel._design.values import Dummies, Expansion
from fepanel._formula import Expr, column_expr, parse_expression, parse_groupings
from fepanel._report.front import as_list
from fepanel._report.grid import Text, printable
from fepanel._report.names import Names
from fepanel._results import Result
from fepanel._results.result import core_of
from fepanel._results.statistics import used_rows
from fepanel._support import Array, caller_variables, counted, listing, warn
from fepanel.errors import DataError, DataWarning, OptionError

_MOST_LEVELS = 50
_FACTOR_CALLS = ("i", "C", "factor", "as.factor", "relevel", *SUNAB_CALLS)


class Variable(NamedTuple):
    """A column on the table's rows, with NaN where it is missing or infinite."""

    name: str
    values: Array
    is_level: bool = False
    """Whether it marks one level of a factor, so that its mean is a share."""


class Source:
    """The rows of one table. Rows are left out first, and variables are read afterwards."""

    def __init__(self, function: str, data: Any, index: IndexSpec) -> None:
        self.model = data if isinstance(data, Result) else None
        self.frequencies: Array | None = None
        """A model's frequency weights, on all the rows of its data."""
        self._left_out: list[str] = []
        self._not_numeric: list[str] = []
        if self.model is None:
            self.frame = Frame(data)
            self.index, step, scope = panel_index(self.frame, index), None, Scope()
            self.rows = np.arange(self.frame.n_rows)
            self._in_model: list[Expr] = []
        else:
            core = core_of(self.model)
            # An estimator that is no one regression refuses its design, but that still describes its sample.
            design = core.kept_design(function) if core.design is None or core.on_partitions else core.design
            sample, formula, step, scope = design.sample, design.formula, design.recipe.time_step, design.recipe.scope
            self.frame = sample.frame
            self.index = sample.index if index is None else panel_index(self.frame, index)
            self.rows = sample.take(np.arange(self.frame.n_rows))[used_rows(core)]
            if design.frequency and design.weights is not None:
                self.frequencies = sample.spread(design.weights).to_numpy()
            terms = (*formula.endogenous, *formula.terms)
            self._in_model = list(dict.fromkeys([formula.outcome, *(expr for term in terms for expr in term)]))
        if not self.rows.size:
            raise no_rows_error(0, {})
        if index is not None and self.index and not self.index.unit:
            _check_one_series(self.frame, self.index.time)
        self._evaluator = Evaluator(
            self.frame, Sample(self.frame, self.index, step).frame_clock, _copied(scope), caller_variables()
        )
        self._evaluator.index, self._evaluator.time_step = self.index, step

    def names(self, labels: Any) -> Names:
        """Give the writer of these variables' labels."""
        return Names(labels, [self.model.info] if self.model else [], columns=self.frame.names)

    def require(self, present: Array, lacking: str) -> None:
        """Leave out the rows that a mask over the whole frame does not mark, and count them for the note."""
        kept = self.rows[present[self.rows]]
        if not kept.size:
            raise DataError(f"No rows are left: all have {lacking}.")
        if kept.size < self.rows.size:
            self._left_out.append(f"{counted(self.rows.size - kept.size, 'row')} with {lacking}")
        self.rows = kept

    def sentences(self) -> list[Text]:
        """Say which rows the table describes, and what it leaves out."""
        sentences = ["Statistics are for the estimation sample."] if self.model is not None else []
        if self._left_out:
            sentences.append(f"Left out: {'; '.join(self._left_out)}.")
        if self._not_numeric:
            sentences.append(f"Not numeric, so not shown: {', '.join(self._not_numeric)}.")
        return [(printable(sentence),) for sentence in sentences]

    def grouping(self, given: Any, argument: str) -> dict[str, Factor]:
        """Code groups on the whole frame, by name, and leave out the rows that are in none."""
        found = {}
        for text in as_list(given):
            if not isinstance(text, str):
                raise OptionError(f"{argument} must be a column's name, or a list of names; not {given!r:.80}.")
            is_code = text not in self.frame and any(symbol in text for symbol in "~+^")
            for own in parse_groupings(text.strip().removeprefix("~")) if is_code else [(text,)]:
                found["^".join(own)] = factor = combine([self.frame.factor(name) for name in own])
                self.require(factor.codes >= 0, f"no {' or '.join(own)}")
        return found

    def weights(self, given: Any) -> Array | None:
        """Read weights on the whole frame, and leave out the rows that have none."""
        if given is None:
            return self.frequencies
        if self.frequencies is not None:
            raise OptionError("This model has frequency weights, which the table uses. Leave out weights=.")
        is_named = isinstance(given, str)
        values = (
            self._evaluator.numbers(self._expression(given))
            if is_named
            else as_numbers(row_array(self.frame, given, "weights"))
        )
        if values is None or (values[self.rows] < 0).any():
            raise OptionError("weights must be numbers that are not negative, or the name of such a column.")
        self.require(np.isfinite(values) & (values > 0), "a missing or zero weight")
        return values

    def variables(self, columns: Any, other_roles: Collection[Any] = (), levels: bool = True) -> list[Variable]:
        """Evaluate the columns; by default a model's numeric variables, or the data's that have no other role."""
        if columns is not None:
            texts = as_list(columns)
            if not all(isinstance(text, str) for text in texts):
                raise OptionError(f"columns must be a column's name or a list of names, not {columns!r:.80}.")
            found = [own for text in dict.fromkeys(texts) for own in self._read(self._expression(text), levels)]
        elif self.model:
            found = self._numeric(self._in_model, levels)
        else:
            taken = {*other_roles, *(self.index.columns if self.index else ())}
            found = self._numeric([column_expr(name) for name in self.frame.names if name not in taken], levels)
        if not found:
            others = f" Not numeric: {listing(self._not_numeric)}." if self._not_numeric else ""
            raise OptionError(
                f'There is no numeric variable to describe.{others} Name some, as in columns=["size", "age"].'
            )
        return found

    def _numeric(self, exprs: list[Expr], levels: bool) -> list[Variable]:
        """Read the variables that hold numbers, and keep the names of the others for the note."""
        found = []
        for expr in exprs:
            if expr.kind == "call" and expr.value in _FACTOR_CALLS:
                self._not_numeric.append(expr.name)
            elif self._is_text(expr):
                self._not_numeric.append(expr.value)
                _warn_of_numbers_as_text(expr.value, self.frame.column(expr.value))
            else:
                found += self._read(expr, levels)
        return found

    def _expression(self, text: str) -> Expr:
        is_code = text not in self.frame and any(symbol in text for symbol in "~(/*+^<>=")
        return parse_expression(text.strip().removeprefix("~")) if is_code else column_expr(text)

    def _is_text(self, expr: Expr) -> bool:
        if expr.kind != "name" or expr.value not in self.frame:
            return False
        column = self.frame.column(expr.value)
        return isinstance(column.dtype, pd.CategoricalDtype) or as_numbers(column) is None

    def _read(self, expr: Expr, levels: bool) -> list[Variable]:
        value = self._evaluator.variable(expr)
        if isinstance(value, Dummies):
            if not levels:
                raise DataError(f"{expr.name!r} holds text or categories. Compare it with a level, as in I(g == 'a').")
            return _levels("^".join(value.names), value.factor.take(self.rows))
        named = zip(value.names, value.values, strict=True) if isinstance(value, Expansion) else [(expr.name, value)]
        columns = [(name, np.asarray(values, float)[self.rows]) for name, values in named]
        for name, values in columns:
            if n_infinite := int(np.isinf(values).sum()):
                self._left_out.append(f"{counted(n_infinite, 'infinite value')} of {name}")
        return [Variable(name, np.where(np.isfinite(values), values, np.nan)) for name, values in columns]


def _warn_of_numbers_as_text(name: str, column: pd.Series) -> None:
    """Warn of a column that was meant to hold numbers: one cell such as `#DIV/0!` makes it text."""
    if column.dtype.kind not in "OU" or isinstance(column.dtype, pd.CategoricalDtype | pd.PeriodDtype):
        return
    try:
        check_not_numbers_as_text(name, pd.Index(column.dropna().map(str).unique()))
    except DataError as error:
        warn(f"The table leaves out a column. {error}", DataWarning)


def _check_one_series(frame: Frame, time: str) -> None:
    factor = frame.factor(time)
    if factor.n_levels < (factor.codes >= 0).sum():
        raise OptionError(
            f"A lone index is the time of one series, but the values of {time!r} repeat. For a panel, pass "
            f'index=("unit", "time"); if these are the units and there is no time, index=("{time}", None).'
        )


def _copied(scope: Scope) -> Scope:
    """Give what a model learned, such as the knots of a spline, in a copy that other expressions may add to."""
    copied = Scope()
    vars(copied).update({name: copy(part) for name, part in vars(scope).items()})
    return copied


def _levels(name: str, factor: Factor) -> list[Variable]:
    if factor.n_levels > _MOST_LEVELS:
        raise DataError(
            f"{name!r} has {factor.n_levels:,} levels, and each would take a row. Leave it out or group them."
        )
    return [
        Variable(f"{name}::{level_text(level)}", np.where(factor.codes < 0, np.nan, factor.codes == j), True)
        for j, level in enumerate(factor.labels)
    ]
