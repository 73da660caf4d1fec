"""The rows that say how each model was specified: its estimator, controls, effects, weights and covariance."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

from fepanel._report.columns import Column, dummy_effects, hidden_effects, shared_rows
from fepanel._report.grid import Cell, Row, Text, joined, typed
from fepanel._report.names import Aliases, Names, identity, matched
from fepanel._report.rows import value_rows
from fepanel._report.sentences import Glossary
from fepanel._support import listing
from fepanel.errors import OptionError


def _row(stub: Text, words: Iterable[str], names: Names) -> Row:
    return Row(stub, tuple(Cell(names.heading(word)) for word in words))


def estimator_rows(columns: Sequence[Column], names: Names, glossary: Glossary) -> list[Row]:
    """Give the estimator, if the models differ in it. A first stage counts as its IV model."""
    estimators = [(column.second_stage.info if column.second_stage else column.info).estimator for column in columns]
    if len(set(estimators)) == 1:
        return []
    return [Row(names.heading("Estimator"), tuple(map(Cell, glossary.shortened(c.info.estimator for c in columns))))]


def read_groups(
    given: Any, argument: str, known: Sequence[str], aliases: Callable[[str], Aliases]
) -> dict[str, set[str]]:
    """Read a dict from a row's label to patterns, as a dict from the label to the names that they match."""
    if given is not None and not isinstance(given, Mapping):
        raise OptionError(f'{argument} must be a dict from a label to patterns, as in {{"Controls": ["size", "age"]}}.')
    groups = {label: set(matched(known, aliases, patterns, argument)) for label, patterns in (given or {}).items()}
    for label, members in groups.items():
        if not members:
            raise OptionError(
                f"{argument}[{label!r}] matches nothing. The models have: {listing(known, 12) or 'none'}."
            )
    return groups


def group_rows(groups: Mapping[str, set[str]], columns: Sequence[Column], names: Names) -> list[Row]:
    """Say which models have any coefficient of each group."""
    return [
        _row(typed(label), ("No" if members.isdisjoint(column.tidy.index) else "Yes" for column in columns), names)
        for label, members in groups.items()
    ]


def effect_rows(columns: Sequence[Column], names: Names, shown: Container[str], fixef_group: Any) -> list[Row]:
    """Say which models have each effect, be it absorbed or a set of dummies that are not among those `shown`."""
    held = [list(dict.fromkeys([*column.info.effects, *dummy_effects(column)])) for column in columns]
    unseen = [effect for column in columns for effect in column.info.effects]
    unseen += [effect for column in columns for effect in hidden_effects(column, shown)]
    effects = [own for own in shared_rows(chain(unseen, *held), names.effect_identity, held) if own[0] in unseen]
    has = {own[0]: tuple(not set(own).isdisjoint(model) for model in held) for own in effects}
    if fixef_group is True:
        sets = [[name for name in has if has[name] == pattern] for pattern in dict.fromkeys(has.values())]
        groups = [(_listed(members, names), members) for members in sets]
    else:
        given = None if fixef_group is False else fixef_group
        named = read_groups(given, "fixef_group", list(chain(*effects)), names.grouping_aliases)
        groups = [
            (typed(label), [own[0] for own in effects if members.intersection(own)]) for label, members in named.items()
        ]
    rows = []
    for name in has:
        mine = [group for group in groups if name in group[1]] or [(names.effect(name), [name])]
        for stub, members in (group for group in mine if group[1][0] == name):
            by_model = zip(*(has[member] for member in members), strict=True)
            rows.append(_row(stub, ("Yes" if all(own) else "Some" if any(own) else "No" for own in by_model), names))
    return rows


def _listed(effects: Sequence[str], names: Names) -> Text:
    """Write `Firm and Year fixed effects`."""
    *others, last = map(names.effect, effects)
    suffix = (" ", *names.heading("fixed effects"))
    others = [
        text[: -len(suffix)] if text[-len(suffix) :] == last[-len(suffix) :] == suffix else text for text in others
    ]
    return joined(" and ", filter(None, [joined(", ", others), last]))


def weight_rows(columns: Sequence[Column], names: Names) -> list[Row]:
    """Give the kind of weights, if any model has them."""
    kinds = [column.info.weights for column in columns]
    return [_row(names.heading("Weights"), ((kind or "none").capitalize() for kind in kinds), names)] * any(kinds)


def covariance_row(columns: Sequence[Column], names: Names, glossary: Glossary) -> Row:
    """Name each model's covariance."""
    return Row(names.heading("Standard errors"), tuple(map(Cell, glossary.shortened(c.info.vcov for c in columns))))


def cluster_rows(columns: Sequence[Column], names: Names) -> list[Row]:
    """Give the number of clusters in each variable."""
    held, rows = [column.info.clusters for column in columns], []
    for group in shared_rows(chain(*held), lambda by: identity(names.grouping(by)), held):
        stub = (*names.grouping(group[0]), " ", *names.heading("clusters"))
        rows += value_rows(stub, [next((own[by] for by in group if by in own), None) for own in held], None)
    return rows
