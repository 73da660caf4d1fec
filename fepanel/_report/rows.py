"""Build a table's rows from its models."""

import math
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import chain, zip_longest
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from fepanel._report import numbers
from fepanel._report.columns import Column, dummy_effects, hidden_effects, shared_rows
from fepanel._report.grid import MINUS, Cell, Row, Text, printable, spanning, typed
from fepanel._report.names import Names, identity
from fepanel._results import HypothesisTest
from fepanel._results.labels import FITSTAT_LABELS
from fepanel._support import suggestion
from fepanel.errors import FepanelError, OptionError

# These are judged against critical values of their own, so a p-value would mislead.
_WITHOUT_PVALUE = ("ivf", "ivwald", "kpr", "cd", "swf", "effective_f")
_SHARES = ("r2", "ar2", "wr2", "war2", "r2_within", "r2_between", "r2_overall", "pr2")


def head_rows(columns: Sequence[Column], names: Names, headers: Any) -> list[Row]:
    """Give the user's headings, the dicts' keys, what tells the models apart, and the columns' numbers."""
    rows = [spanning(stub, texts) for stub, texts in _headers(headers, len(columns))]
    rows.append(spanning(names.heading("Dependent variable"), (names.term(c.info.outcome) for c in columns)))
    rows += [spanning((), keys) for keys in zip_longest(*(column.keys for column in columns), fillvalue=())]
    if any(column.info.sample for column in columns):
        rows.append(spanning(names.heading("Sample"), (names.sample(c.info.sample or "") for c in columns)))
    return [*rows, Row((), tuple(Cell((f"({j + 1})",)) for j in range(len(columns))))]


def _headers(headers: Any, n_columns: int) -> list[tuple[Text, list[Text]]]:
    if headers is None:
        return []
    if isinstance(headers, Mapping) and all(map(_is_list, headers.values())):
        rows = list(headers.items())
    elif _is_list(headers):
        items = list(headers)
        nested = all(_is_list(item) or isinstance(item, Mapping) for item in items)
        rows = [(None, item) for item in items] if nested else [(None, items)]
    else:
        rows = [(None, headers)]
    return [(typed(stub), [typed(text) for text in _per_column("headers", row, n_columns)]) for stub, row in rows]


def _is_list(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def _per_column(argument: str, given: Any, n_columns: int) -> list[Any]:
    """Read a list, one text for all columns, or a dict from each text to the number of columns that it covers."""
    if isinstance(given, Mapping):
        if not all(isinstance(span, Integral) and 0 < int(span) <= n_columns for span in given.values()):
            raise OptionError(f'A dict in {argument} gives the columns that each text covers, as in {{"Banks": 2}}.')
        values = [text for text, span in given.items() for _ in range(span)]
    else:
        values = list(given) if _is_list(given) else [given] * (n_columns if isinstance(given, str | bool) else 1)
    if len(values) != n_columns:
        raise OptionError(
            f"{argument} needs one entry for each of the table's {n_columns} columns, and has {len(values)}. "
            "Use None for a blank cell."
        )
    return values


def coefficient_rows(
    terms: Sequence[str],
    stub: Text,
    columns: Sequence[Column],
    coefstat: str,
    digits: int | None,
    stars: numbers.StarRule,
) -> list[Row]:
    """Give a coefficient's row, and the row in brackets below it. No model has more than one of `terms`."""
    lines = {
        j: column.tidy.loc[term] for j, column in enumerate(columns) for term in terms if term in column.tidy.index
    }
    sizes = [line.std_error if line.std_error > 0 else line.estimate for line in lines.values()]
    places = numbers.shared_decimals(sizes) if digits is None else [digits] * len(lines)
    write = numbers.readable if digits is None else numbers.fixed
    upper, lower = [Cell()] * len(columns), [Cell()] * len(columns)
    for (j, line), decimals in zip(lines.items(), places, strict=True):
        upper[j] = _number(write(line.estimate, decimals), stars.mark(line.p_value))
        if coefstat == "confint":
            lower[j] = Cell((f"[{write(line.conf_low, decimals)}, {write(line.conf_high, decimals)}]",))
        elif coefstat == "tstat":
            lower[j] = _number(f"({numbers.fixed(line.statistic, 2 if digits is None else digits)})")
        elif coefstat == "pvalue":
            lower[j] = _number(f"({numbers.pvalue(line.p_value, 3 if digits is None else digits)})")
        else:
            lower[j] = _number(f"({write(line.std_error, decimals)})")
    return [Row(stub, tuple(upper)), Row((), tuple(lower), continues=True)]


def _number(text: str, stars: str = "") -> Cell:
    return Cell((text,), decimal=any(map(str.isdigit, text)), stars=stars)


def specification_rows(columns: Sequence[Column], names: Names, shown: Container[str]) -> list[Row]:
    """Give the estimator if the models differ in it, the effects that are not among those `shown`, and the weights."""
    infos = [column.info for column in columns]

    def row(stub: Text, words: Iterable[str]) -> Row:
        return Row(stub, tuple(Cell(names.heading(word)) for word in words))

    rows = []
    if len({info.estimator for info in infos}) > 1:
        rows.append(row(names.heading("Estimator"), (info.estimator for info in infos)))
    held = [list(dict.fromkeys([*column.info.effects, *dummy_effects(column)])) for column in columns]
    unseen = [effect for info in infos for effect in info.effects]
    unseen += [effect for column in columns for effect in hidden_effects(column, shown)]
    for group in shared_rows(chain(unseen, *held), names.effect_identity, held):
        if group[0] in unseen:
            rows.append(row(names.effect(group[0]), ("No" if set(group).isdisjoint(own) else "Yes" for own in held)))
    if any(info.weights for info in infos):
        rows.append(row(names.heading("Weights"), ((info.weights or "none").capitalize() for info in infos)))
    return rows


def covariance_rows(columns: Sequence[Column], names: Names) -> list[Row]:
    """Give the covariance, and the number of clusters in each variable."""
    infos = [column.info for column in columns]
    rows = [Row(names.heading("Standard errors"), tuple(Cell(names.heading(info.vcov)) for info in infos))]
    held = [info.clusters for info in infos]
    for group in shared_rows(chain(*held), lambda by: identity(names.grouping(by)), held):
        stub = (*names.grouping(group[0]), " ", *names.heading("clusters"))
        rows += value_rows(stub, [next((own[by] for by in group if by in own), None) for own in held], None)
    return rows


def fit_rows(columns: Sequence[Column], names: Names, fitstat: Any, digits: int | None) -> list[Row]:
    """Give the observations, and the statistics asked for or else those that each model names as its own."""
    rows = value_rows(names.heading("Observations"), [int(column.model.nobs) for column in columns], None)
    found = _own_statistics(columns) if fitstat is None else _asked_statistics(columns, fitstat)
    for name, values in found.items():
        stub = names.heading(FITSTAT_LABELS.get(name, name))
        # A share of variance is read on its own scale: 0.000 says all there is to say.
        decimals = 3 if digits is None and name in _SHARES else digits
        with_pvalue = name not in _WITHOUT_PVALUE
        single = [None if isinstance(value, dict) else value for value in values]
        if any(value is not None for value in single):
            rows += value_rows(stub, single, decimals, with_pvalue)
        keys = dict.fromkeys(key for value in values if isinstance(value, dict) for key in value)
        for key in keys:
            entries = [value.get(key) if isinstance(value, dict) else None for value in values]
            rows += value_rows((*stub, ": ", *names.term(str(key))), entries, decimals, with_pvalue)
    return rows


def _statistic(column: Column, name: str) -> Any:
    with suppress(FepanelError):
        return column.model.fitstat(name)
    return None


def _own_statistics(columns: Sequence[Column]) -> dict[str, list[Any]]:
    """Give each model's own statistics: the counts, the shares of variance, then the rest."""
    found: dict[str, list[Any]] = {}
    has_wr2 = any("wr2" in column.info.fitstats for column in columns)
    for j, column in enumerate(columns):
        for name in column.info.fitstats:
            # The within R-squared goes by two names, and takes one row.
            row = "wr2" if name == "r2_within" and has_wr2 and "wr2" not in column.info.fitstats else name
            found.setdefault(row, [None] * len(columns))[j] = _statistic(column, name)
    counts = [name for name in found if name.startswith("n_")]
    return {name: found[name] for name in (*counts, *_SHARES, *FITSTAT_LABELS, *found) if name in found}


def _asked_statistics(columns: Sequence[Column], fitstat: Any) -> dict[str, list[Any]]:
    asked = re.findall(r"[^\s,+~]+", fitstat) if isinstance(fitstat, str) else fitstat
    asked = list(asked) if _is_list(asked) else [asked]
    if not all(isinstance(name, str) for name in asked):
        raise OptionError(f'fitstat must list names, as in ["r2", "wr2"], or be [] for none; not {fitstat!r:.80}.')
    # The observations are always shown.
    found = {name: [_statistic(column, name) for column in columns] for name in asked if name not in ("n", "nobs")}
    for name, values in found.items():
        if all(value is None for value in values):
            _refuse_statistic(name, columns[0])
    return found


def _refuse_statistic(name: str, first: Column) -> None:
    try:
        first.model.fitstat(name)
    except FepanelError as error:
        hint = "" if name in FITSTAT_LABELS or "Did you mean" in str(error) else suggestion(name, FITSTAT_LABELS)
        raise OptionError(f"No model in the table has the statistic {name!r}.{hint} For column (1): {error}") from None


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
        cells[j] = _number(re.sub(f"^{MINUS}(?=[0.]+$)", "", text))
    below = tuple(
        _number(f"[{numbers.pvalue(value.pvalue, 3 if digits is None else digits)}]")
        if with_pvalue and isinstance(value, HypothesisTest) and not math.isnan(value.pvalue)
        else Cell()
        for value in values
    )
    return [Row(stub, tuple(cells)), *([Row((), below, continues=True)] if any(cell.text for cell in below) else [])]


def _entry(value: Any) -> Cell:
    """Write what is centred: a count, Yes or No, text, or nothing."""
    if isinstance(value, bool | np.bool_):
        return Cell(("Yes" if value else "No",))
    if isinstance(value, Integral):
        return Cell((f"{int(value):,}".replace("-", MINUS),))
    if not pd.api.types.is_scalar(value):
        raise OptionError(f"A cell holds a number, a test, text or None, not {printable(repr(value)):.80}.")
    return Cell() if pd.isna(value) else Cell(typed(value))
