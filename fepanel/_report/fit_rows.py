"""The rows of fit statistics."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from fepanel._report.columns import Column
from fepanel._report.grid import Italic, Row, Text
from fepanel._report.names import Names
from fepanel._report.numbers import pvalue
from fepanel._report.rows import is_list, number, value_rows
from fepanel._results.labels import FITSTAT_LABELS
from fepanel._results.statistics import split_name
from fepanel._support import suggestion
from fepanel.errors import FepanelError, OptionError

# These are judged against critical values of their own, so a p-value would mislead.
_WITHOUT_PVALUE = ("ivf", "ivwald", "kpr", "cd", "swf", "effective_f")
_SHARES = ("r2", "ar2", "wr2", "war2", "r2_within", "r2_between", "r2_overall", "pr2", "apr2", "wpr2", "cor2", "sq.cor")


def fit_rows(columns: Sequence[Column], names: Names, fitstat: Any, digits: int | None) -> list[Row]:
    """Give the observations, and the statistics asked for or else those that each model names as its own."""
    rows = value_rows(names.heading("Observations"), [int(column.model.nobs) for column in columns], None)
    found = _own_statistics(columns) if fitstat is None else _asked_statistics(columns, fitstat)
    for name, values in found.items():
        stub = _label(name, names)
        # A share of variance is read on its own scale: 0.000 says all there is to say.
        decimals = 3 if digits is None and name in _SHARES else digits
        if split_name(name)[1] == "pvalue":
            values = [_bounded(value, digits) for value in values]
        with_pvalue = name not in _WITHOUT_PVALUE
        single = [None if isinstance(value, dict) else value for value in values]
        if any(value is not None for value in single):
            rows += value_rows(stub, single, decimals, with_pvalue)
        keys = dict.fromkeys(key for value in values if isinstance(value, dict) for key in value)
        for key in keys:
            entries = [value.get(key) if isinstance(value, dict) else None for value in values]
            rows += value_rows((*stub, ": ", *names.term(str(key))), entries, decimals, with_pvalue)
    return rows


def _label(name: str, names: Names) -> Text:
    test, part = split_name(name)
    return (
        *names.heading(FITSTAT_LABELS.get(test, test)),
        *((", ", Italic("p"), "-value") if part == "pvalue" else ()),
    )


def _bounded(p: Any, digits: int | None) -> Any:
    """Write p-values as those below a test are written."""
    if isinstance(p, dict):
        return {key: _bounded(value, digits) for key, value in p.items()}
    return None if p is None or math.isnan(p) else number(pvalue(p, 3 if digits is None else digits))


def _statistic(column: Column, name: str) -> Any:
    with suppress(FepanelError):
        return column.model.fitstat(name)
    with suppress(FepanelError):  # The tests of a first stage belong to its IV model.
        test, part = split_name(name)
        value = column.second_stage and column.second_stage.fitstat(test)
        if isinstance(value, dict) and (own := column.info.outcome) in value:
            return {own: value[own]} if part is None else getattr(value[own], part)
    return None


def _own_names(column: Column, columns: Sequence[Column]) -> tuple[str, ...]:
    """Name a model's usual statistics. A first stage that is shown alone gets its tests too."""
    second = column.second_stage
    if second is None or any(other.model is second for other in columns):
        return column.info.fitstats
    return (*column.info.fitstats, *(name for name in second.info.fitstats if name in ("ivf", "ivwald")))


def _own_statistics(columns: Sequence[Column]) -> dict[str, list[Any]]:
    """Give each model's own statistics: the counts, the shares of variance, then the rest."""
    found: dict[str, list[Any]] = {}
    has_wr2 = any("wr2" in column.info.fitstats for column in columns)
    for j, column in enumerate(columns):
        for name in _own_names(column, columns):
            # The within R-squared goes by two names, and takes one row.
            row = "wr2" if name == "r2_within" and has_wr2 and "wr2" not in column.info.fitstats else name
            found.setdefault(row, [None] * len(columns))[j] = _statistic(column, name)
    counts = [name for name in found if name.startswith("n_")]
    return {name: found[name] for name in (*counts, *_SHARES, *FITSTAT_LABELS, *found) if name in found}


def _asked_statistics(columns: Sequence[Column], fitstat: Any) -> dict[str, list[Any]]:
    asked = re.findall(r"[^\s,+~]+", fitstat) if isinstance(fitstat, str) else fitstat
    asked = list(asked) if is_list(asked) else [asked]
    if not all(isinstance(name, str) for name in asked):
        raise OptionError(f'fitstat must list names, as in ["r2", "wr2"], or be [] for none; not {fitstat!r:.80}.')
    found: dict[str, list[Any]] = {}
    for name in asked:
        if name == ".":
            found |= {own: values for own, values in _own_statistics(columns).items() if own not in asked}
        elif name not in ("n", "nobs"):  # The observations are always shown.
            found[name] = [_statistic(column, name) for column in columns]
            if all(value is None for value in found[name]):
                _refuse_statistic(name, columns[0])
    return found


def _refuse_statistic(name: str, first: Column) -> None:
    try:
        first.model.fitstat(name)
    except FepanelError as error:
        hint = "" if name in FITSTAT_LABELS or "Did you mean" in str(error) else suggestion(name, FITSTAT_LABELS)
        raise OptionError(f"No model in the table has the statistic {name!r}.{hint} For column (1): {error}") from None
