"""Gather the models of a table or a plot."""

import re
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from fepanel._data import level_text
from fepanel._report.grid import Text, typed
from fepanel._report.names import Names, identity
from fepanel._results import ModelInfo, Result
from fepanel.errors import OptionError


class Column(NamedTuple):
    """One model under one covariance."""

    model: Result
    info: ModelInfo
    tidy: pd.DataFrame
    keys: tuple[Text, ...]
    """The keys of the dicts that held it, outermost first."""


def gather(function: str, models: Sequence[Any], vcov: Any, level: float) -> list[Column]:
    """Flatten lists, dicts and multiple estimations, and apply `vcov`."""
    found = list(_flatten(function, models, ()))
    if not found:
        raise OptionError(f"{function} needs at least one fitted model.")
    specs = list(vcov) if isinstance(vcov, list | tuple) else [vcov]
    if len(found) == 1 and specs:
        found *= len(specs)
    if len(specs) not in (1, len(found)):
        raise OptionError(
            f"vcov lists {len(specs)} covariances for {len(found)} models. Give one for all, one for each model, or "
            "several for a single model. For every pair, pass [m.with_vcov(v) for m in models for v in covariances]."
        )
    columns = []
    for (model, keys), spec in zip(found, specs * (len(found) // len(specs)), strict=True):
        shown = model if spec is None else model.with_vcov(spec)
        columns.append(Column(shown, shown.info, shown.tidy(level), keys))
    return columns


def _flatten(function: str, item: Any, keys: tuple[Text, ...]) -> Iterator[tuple[Result, tuple[Text, ...]]]:
    if isinstance(item, Result):
        yield item, keys
    elif isinstance(item, Mapping):
        for key, value in item.items():
            yield from _flatten(function, value, (*keys, typed(key)))
    elif isinstance(item, Iterable) and not isinstance(item, str | bytes | pd.DataFrame):
        for value in item:
            yield from _flatten(function, value, keys)
    else:
        raise OptionError(
            f"{function} takes models fitted by fepanel, alone or in lists and dicts, not a {type(item).__name__}. "
            "Give options by keyword; a test goes in etable's extralines=."
        )


def by_label(terms: Sequence[str], columns: Sequence[Column], names: Names) -> list[list[str]]:
    """Group the coefficients that have one label, and so share a row."""
    return shared_rows(terms, lambda term: identity(names.term(term)), [column.tidy.index for column in columns])


def shared_rows(
    names: Iterable[str], key: Callable[[str], Hashable], held: Sequence[Container[str]]
) -> list[list[str]]:
    """Group the names that have one key, unless some model has two of them. `held` are each model's names."""
    keys = {name: key(name) for name in names}
    groups: dict[Hashable, list[str]] = {}
    for name, shared in keys.items():
        groups.setdefault(shared, []).append(name)
    rows = []
    for name, shared in keys.items():
        group = groups[shared]
        if any(sum(other in own for other in group) > 1 for own in held):
            rows.append([name])
        elif name == group[0]:
            rows.append(group)
    return rows


def dummy_effects(column: Column) -> dict[str, list[str]]:
    """Give the variables whose effects a model estimates as a full set of dummies, each with its coefficients."""
    found = {}
    for factor in column.info.factors:
        pairs = [(level, name) for level, name in zip(factor.levels, factor.coefficients, strict=True) if name]
        is_plain = all(name == f"{factor.variable}::{level_text(level)}" for level, name in pairs)
        # sunab names its periods since treatment after the calendar's column.
        is_full = len(pairs) >= len(factor.levels) - 1 and not (factor.explicit and "sunab(" in column.info.formula)
        estimated = [name for _, name in pairs if name in column.tidy.index]
        if is_plain and is_full and estimated:
            found[factor.variable] = estimated
    if "sunab(" not in column.info.formula:
        described = {factor.variable for factor in column.info.factors}
        for name in column.tidy.index:  # The dummies that an estimator adds, as pgmm does for the periods.
            variable, colons, _ = name.partition("::")
            is_written = re.search(rf"\b(i|C|factor|relevel)\(\s*`?{re.escape(variable)}", column.info.formula)
            if colons and name.count(":") == 2 and variable not in described and not is_written:
                found.setdefault(variable, []).append(name)
    return found


def hidden_effects(column: Column, shown: Container[str]) -> list[str]:
    """Name the sets of dummies that the table leaves out. Showing part of an `i()` is a window on an event study."""
    events = {factor.variable for factor in column.info.factors if factor.explicit}
    return [
        variable
        for variable, dummies in dummy_effects(column).items()
        if (all if variable in events else any)(name not in shown for name in dummies)
    ]


def terms_of(columns: Sequence[Column]) -> list[str]:
    """List the coefficients as they first appear, with the intercept last."""
    terms = dict.fromkeys(term for column in columns for term in column.tidy.index)
    return sorted(terms, key=lambda term: term == "Intercept")
