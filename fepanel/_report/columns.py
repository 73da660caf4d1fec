"""Gather the models of a table or a plot."""

import re
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from fepanel._data import level_text
from fepanel._design import FactorTerm
from fepanel._report.events import Event, events_of, is_written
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
    second_stage: Result | None = None
    """The model of which this is a first stage."""


def gather(function: str, models: Sequence[Any], vcov: Any, level: float, cluster: Any = None) -> list[Column]:
    """Flatten lists, dicts and multiple estimations, and apply `vcov` or `cluster`."""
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
        shown = model if spec is None and cluster is None else model.with_vcov(spec, cluster=cluster)
        columns.append(Column(shown, shown.info, shown.tidy(level), keys))
    return columns


def in_stages(columns: Sequence[Column], stage: Any, level: float) -> list[Column]:
    """Put in each IV model's place its stages, in the order asked for. Other models stay as they are."""
    stages = list(stage) if isinstance(stage, list | tuple | range) else [stage]
    if not all(type(given) is int for given in stages) or stages not in ([1], [2], [1, 2], [2, 1]):
        raise OptionError(f"stage must be 1, 2 or both, as in (1, 2); not {stage!r:.80}.")
    if stages == [2]:
        return list(columns)
    shown = []
    for position, column in enumerate(columns, 1):
        fits = getattr(column.model, "first_stage", {})
        if not fits and "ivf" in column.info.fitstats:
            raise OptionError(f"Model {position} ({column.info.estimator}) keeps no first stage. Fit it with feols.")
        first = [Column(m, m.info, m.tidy(level), column.keys, column.model) for m in fits.values()]
        shown += [own for given in stages for own in (first if given == 1 else [column])] if first else [column]
    if not any(column.second_stage for column in shown):
        raise OptionError("stage= shows the first stages of IV models, and none of these models has one.")
    return shown


def without_added_dummies(column: Column, keep: Any) -> Column:
    """Leave out the dummies by which an estimator fits one of its effects, as pgmm does, unless `keep` decides."""
    # To keep all but something is not to ask for them.
    patterns = [] if keep is None else keep if pd.api.types.is_list_like(keep) else [keep]
    if not all(isinstance(pattern, str) and pattern.startswith("!") for pattern in patterns):
        return column
    written = {name for factor in column.info.factors for name in factor.coefficients}
    sets = [dummies for variable, dummies in dummy_effects(column).items() if variable in column.info.effects]
    added = [name for own in sets for name in own if name not in written]
    # If there is nothing else, they are what was asked for, as effects by calendar period are.
    return column._replace(tidy=column.tidy.drop(added)) if len(added) < len(column.tidy) else column


def aligned(columns: Sequence[Column]) -> tuple[list[Column], dict[str, Event]]:
    """Find the coefficients that are periods since treatment.

    One that has the name of another model's calendar period, as `year::1` may, gets a space after its name.
    Periods of another length get further spaces, so that they share no row.
    """
    found = events_of([column.info for column in columns], [column.tidy.index for column in columns])
    others = {name for column, own in zip(columns, found, strict=True) for name in column.tidy.index if name not in own}
    lengths = list(dict.fromkeys(event.length for own in found for event in own.values()))
    renamed, events = [], dict[str, Event]()
    for column, own in zip(columns, found, strict=True):
        spaces = {name: lengths.index(event.length) + (name in others) for name, event in own.items()}
        new = {name: name + " " * n for name, n in spaces.items() if n}
        renamed.append(column._replace(tidy=column.tidy.rename(new)) if new else column)
        events |= {new.get(name, name): event for name, event in own.items()}
    return renamed, events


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
        is_full = len(pairs) >= len(factor.levels) - 1 and not (factor.explicit and _is_made(factor, column.info))
        estimated = [name for _, name in pairs if name in column.tidy.index]
        if is_plain and is_full and estimated:
            found[factor.variable] = estimated
    if "sunab(" not in column.info.formula:
        described = {factor.variable for factor in column.info.factors}
        for name in column.tidy.index:  # The dummies that an estimator adds, as pgmm does for the periods.
            variable, colons, _ = name.partition("::")
            is_called = re.search(rf"\b(i|C|factor|relevel)\(\s*`?{re.escape(variable)}", column.info.formula)
            if colons and name.count(":") == 2 and variable not in described and not is_called:
                found.setdefault(variable, []).append(name)
    return found


def _is_made(factor: FactorTerm, info: ModelInfo) -> bool:
    """Whether the levels are an estimator's averages by period or cohort, and not the data's own."""
    return "sunab(" in info.formula or not is_written(factor, info)


def hidden_effects(column: Column, shown: Container[str]) -> list[str]:
    """Name the sets of dummies that the table leaves out. Showing part of an `i()` is a window on an event study."""
    events = {factor.variable for factor in column.info.factors if factor.explicit}
    return [
        variable
        for variable, dummies in dummy_effects(column).items()
        if (all if variable in events else any)(name not in shown for name in dummies)
    ]


def terms_of(columns: Sequence[Column], events: Mapping[str, Event]) -> list[str]:
    """List the coefficients as they first appear, with the periods since treatment in order, and the intercept last."""
    terms = list(dict.fromkeys(term for column in columns for term in column.tidy.index))
    periods = sorted((term for term in terms if term in events), key=lambda term: events[term].order)
    start = next((j for j, term in enumerate(terms) if term in events), 0)
    terms = [*terms[:start], *periods, *(term for term in terms[start:] if term not in events)]
    return sorted(terms, key=lambda term: term == "Intercept")
