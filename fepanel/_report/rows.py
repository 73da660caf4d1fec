"""A table's headings, coefficients and rows of values."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fepanel._report import numbers
from fepanel._report.columns import Column
from fepanel._report.grid import MINUS, Cell, Row, Text, printable, spanning, typed
from fepanel._report.names import Names
from fepanel._report.sentences import brackets
from fepanel._results import HypothesisTest
from fepanel.errors import OptionError


class CoefficientFormat(NamedTuple):
    """How a coefficient is written, and what goes with it."""

    coefstats: Sequence[str]
    digits: int | None
    stars: numbers.StarRule
    se_below: bool


def head_rows(columns: Sequence[Column], names: Names, headers: Any, with_outcome: bool) -> list[Row]:
    """Give the user's headings, the dicts' keys, what tells the models apart, and the columns' numbers."""
    rows = [spanning(stub, texts) for stub, texts in _headers(headers, len(columns))]
    if any(column.second_stage for column in columns):
        rows.append(spanning((), (names.heading(stage) if stage else () for stage in map(_stage, columns))))
    if with_outcome:
        rows.append(spanning(names.heading("Dependent variable"), (names.term(c.info.outcome) for c in columns)))
    rows += [spanning((), keys) for keys in zip_longest(*(column.keys for column in columns), fillvalue=())]
    if any(column.info.sample for column in columns):
        rows.append(spanning(names.heading("Sample"), (names.sample(c.info.sample or "") for c in columns)))
    return [*rows, spanning((), ((f"({j + 1})",) for j in range(len(columns))))]


def _stage(column: Column) -> str | None:
    return "First stage" if column.second_stage else "Second stage" if hasattr(column.model, "first_stage") else None


def _headers(headers: Any, n_columns: int) -> list[tuple[Text, list[Text]]]:
    if headers is None:
        return []
    if isinstance(headers, Mapping) and all(map(is_list, headers.values())):
        rows = list(headers.items())
    elif is_list(headers):
        items = list(headers)
        nested = all(is_list(item) or isinstance(item, Mapping) for item in items)
        rows = [(None, item) for item in items] if nested else [(None, items)]
    else:
        rows = [(None, headers)]
    return [(typed(stub), [typed(text) for text in _per_column("headers", row, n_columns)]) for stub, row in rows]


def is_list(value: object) -> bool:
    """Tell several values from one text or a dict."""
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def _per_column(argument: str, given: Any, n_columns: int) -> list[Any]:
    """Read a list, one text for all columns, or a dict from each text to the number of columns that it covers."""
    if isinstance(given, Mapping):
        if not all(isinstance(span, Integral) and 0 < int(span) <= n_columns for span in given.values()):
            raise OptionError(f'A dict in {argument} gives the columns that each text covers, as in {{"Banks": 2}}.')
        values = [text for text, span in given.items() for _ in range(span)]
    else:
        values = list(given) if is_list(given) else [given] * (n_columns if isinstance(given, str | bool) else 1)
    if len(values) != n_columns:
        raise OptionError(
            f"{argument} needs one entry for each of the table's {n_columns} columns, and has {len(values)}. "
            "Use None for a blank cell."
        )
    return values


def coefficient_rows(terms: Sequence[str], stub: Text, columns: Sequence[Column], form: CoefficientFormat) -> list[Row]:
    """Give a coefficient's row, and the rows in brackets below it. No model has more than one of `terms`."""
    lines = {
        j: column.tidy.loc[term] for j, column in enumerate(columns) for term in terms if term in column.tidy.index
    }
    sizes = [line.std_error if line.std_error > 0 else line.estimate for line in lines.values()]
    places = numbers.shared_decimals(sizes) if form.digits is None else [form.digits] * len(lines)
    table = [[Cell()] * len(columns) for _ in range(len(form.coefstats) + form.se_below)]
    for (j, line), decimals in zip(lines.items(), places, strict=True):
        for cells, cell in zip(table, _coefficient(line, decimals, form), strict=True):
            cells[j] = cell
    return [Row(() if i else stub, tuple(cells), continues=bool(i)) for i, cells in enumerate(table)]


def _coefficient(line: pd.Series, decimals: int, form: CoefficientFormat) -> list[Cell]:
    """Write an estimate and its statistics, from top to bottom."""
    digits = form.digits
    write = numbers.readable if digits is None else numbers.fixed
    estimate = number(write(line.estimate, decimals), form.stars.mark(line.p_value))
    texts = {
        "se": write(line.std_error, decimals),
        "tstat": numbers.fixed(line.statistic, 2 if digits is None else digits),
        "pvalue": numbers.pvalue(line.p_value, 3 if digits is None else digits),
        "confint": f"{write(line.conf_low, decimals)}, {write(line.conf_high, decimals)}",
    }
    cells = []
    for position, (name, (left, right)) in enumerate(
        zip(form.coefstats, map(tuple, brackets(form.coefstats)), strict=True)
    ):
        text, is_beside = f"{left}{texts[name]}{right}", not (position or form.se_below)
        # A statistic on another scale has other decimals, and would look misplaced if their points lined up.
        is_centred = name != "se" and not is_beside and estimate.decimal
        cells.append(
            Cell((text,)) if name == "confint" else Cell((text,), under=estimate) if is_centred else number(text)
        )
    return [estimate, *cells] if form.se_below else [replace(estimate, beside=cells[0]), *cells[1:]]


def number(text: str, stars: str = "") -> Cell:
    """Make the cell of a number that is already written."""
    return Cell((text,), decimal=any(map(str.isdigit, text)), stars=stars)


def extra_rows(extralines: Any, n_columns: int, digits: int | None) -> list[tuple[list[Row], bool]]:
    """Give the rows of each of the user's lines, and whether the line holds numbers or tests."""
    if extralines is not None and not isinstance(extralines, Mapping):
        raise OptionError('extralines must be a dict from a label to its cells, as in {"Controls": ["No", "Yes"]}.')
    lines = []
    for label, given in (extralines or {}).items():
        values = _per_column(f"extralines[{label!r}]", given, n_columns)
        measured = any(isinstance(value, HypothesisTest | Real) and not isinstance(value, bool) for value in values)
        lines.append((value_rows(typed(label), values, digits), measured))
    return lines


def value_rows(stub: Text, values: Sequence[Any], digits: int | None, with_pvalue: bool = True) -> list[Row]:
    """Give a row of numbers, tests or text, and below it the p-values of the tests."""
    figures = [value.statistic if isinstance(value, HypothesisTest) else value for value in values]
    reals = {j: float(x) for j, x in enumerate(figures) if isinstance(x, Real) and not isinstance(x, Integral)}
    reals = {j: value for j, value in reals.items() if not math.isnan(value)}
    cells = [Cell() if j in reals else _entry(value) for j, value in enumerate(figures)]
    for (j, value), decimals in zip(reals.items(), numbers.shared_decimals(list(reals.values())), strict=True):
        if isinstance(values[j], HypothesisTest) and abs(value) < 1e9:
            text = numbers.fixed(value, 2 if digits is None else digits)
        else:
            text = numbers.readable(value, decimals) if digits is None else numbers.fixed(value, digits)
        cells[j] = number(numbers.without_signed_zero(text))
    below = tuple(
        Cell(
            (f"[{numbers.pvalue(value.pvalue, 3 if digits is None else digits)}]",),
            under=cell if cell.decimal else None,
        )
        if with_pvalue and isinstance(value, HypothesisTest) and not math.isnan(value.pvalue)
        else Cell()
        for value, cell in zip(values, cells, strict=True)
    )
    first = Row(stub, tuple(cells), is_statistic=True)
    return [first, *([Row((), below, continues=True)] if any(cell.text for cell in below) else [])]


def _entry(value: Any) -> Cell:
    """Write what is centred: a count, Yes or No, text, or nothing."""
    if isinstance(value, Cell):
        return value
    if isinstance(value, bool | np.bool_):
        return Cell(("Yes" if value else "No",))
    if isinstance(value, Integral):
        return Cell((f"{int(value):,}".replace("-", MINUS),))
    if not pd.api.types.is_scalar(value):
        raise OptionError(f"A cell holds a number, a test, text or None, not {printable(repr(value)):.80}.")
    return Cell() if pd.isna(value) else Cell(typed(value))
