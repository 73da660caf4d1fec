"""Merge a factor's levels, as `bin=` asks. The fit names the bins, and new data is put into the same ones."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fepanel._boundary import found_by
from fepanel._data import Factor, level_text
from fepanel._data.factor import from_codes
from fepanel._design.context import Context
from fepanel._design.operators import as_levels
from fepanel._design.scope import Scope
from fepanel._formula import Expr, fail, parse_expression
from fepanel._support import Array, listing

_CUT = re.compile(r"\s*(-?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([\]\[])")


class _Bin(NamedTuple):
    name: Any
    """None to be named after its first member."""
    members: list[Any] | Expr
    """Values and "@patterns", or a condition on x."""


@dataclass
class Binning:
    """A rule that gives each level a key, and the name that the fit gave to each key."""

    spec: Expr
    rule: str | list[_Bin]
    scope: Scope = field(default_factory=Scope)
    """What the conditions read and learned. There x is the level, so it cannot be the formula's."""
    names: dict[Hashable, Any] = field(default_factory=dict)

    def applied(self, evaluator: Context, factor: Factor) -> Factor:
        """Give the factor with its levels merged. Each bin stands where its first member did; numbers stay sorted."""
        levels, keys = factor.labels.tolist(), self.keys(evaluator, factor.labels)
        names = self.named(levels, keys) | self.names
        merged = [level if key is None else names[key] for level, key in zip(levels, keys, strict=True)]
        labels = pd.Index(list(dict.fromkeys(merged)), dtype=object, tupleize_cols=False)
        if not any(isinstance(label, str) for label in labels):
            labels = pd.Index(labels.tolist(), tupleize_cols=False)
            labels = labels.sort_values() if labels.dtype.kind in "iufM" else labels
        place = {label: j for j, label in enumerate(labels)}
        return from_codes(np.array([*map(place.get, merged), -1])[factor.codes], labels)

    def keys(self, evaluator: Context, labels: pd.Index) -> list[Any]:
        """Give each level's bin, or None if it stays as it is."""
        if isinstance(self.rule, str):
            if len(labels) and labels.dtype.kind not in "iuf":
                fail(self.spec, "This way to bin needs numbers. List the levels of each bin instead.")
            values = labels.to_numpy(float)
            return [key if np.isfinite(x) else None for key, x in zip(self._pieces(values), values, strict=True)]
        inside = np.array([self._members(evaluator, members, labels) for _, members in self.rule])
        if (twice := inside.sum(axis=0) > 1).any():
            fail(self.spec, f"A level cannot be in two bins, as {listing(map(level_text, labels[twice]))} would be.")
        return [int(row.argmax()) if row.any() else None for row in inside.T]

    def named(self, levels: list[Any], keys: list[Any]) -> dict[Hashable, Any]:
        """Name each bin that holds some of these levels."""
        members: dict[Any, list[Any]] = {}
        for level, key in zip(levels, keys, strict=True):
            if key is not None:
                members.setdefault(key, []).append(level)
        if not isinstance(self.rule, str):
            return {key: _bin_name(self.rule[key], found, levels) for key, found in members.items()}
        if self.rule.startswith("bin::"):
            return {key: min(found) for key, found in members.items()}
        return dict(zip(members, _range_names(list(members.values())), strict=True))

    def _pieces(self, values: Array) -> list[Any]:
        kind, _, text = str(self.rule).partition("::")
        if kind == "bin":
            if not re.fullmatch(r"\s*\d+\.?\d*\s*", text) or not float(text):
                fail(self.spec, 'Give the width of a bin as a positive number, as in "bin::2".')
            return list(np.floor(np.round(values / float(text), 9)))  # Else 0.3 / 0.1 would fall short of 3.
        cuts = [(float(number), side == "]") for number, side in _CUT.findall(text)]
        if not cuts or _CUT.sub("", text).strip() or cuts != sorted(set(cuts)):
            fail(self.spec, 'Give rising numbers, each with ] to end a piece or [ to start one, as in "cut::29]49]".')
        return list(np.sum([values > at if is_lower else values >= at for at, is_lower in cuts], axis=0))

    def _members(self, evaluator: Context, members: list[Any] | Expr, labels: pd.Index) -> Array:
        if isinstance(members, Expr):
            return evaluator.holds_for(members, labels, self.scope)
        wanted = {level_text(level) for level in with_patterns(members, labels)}
        return np.array([level_text(label) in wanted for label in labels], bool)


def binning(evaluator: Context, variable: Expr, factor: Factor, spec: Expr) -> Binning:
    """Give the bins of a variable, learning them from the rows in the subset if this is the fit."""
    key = spec.made("bins", None, (variable, spec), spec.code)
    if key not in evaluator.scope.learned:
        found = Binning(spec, _rule(evaluator, spec))
        filled = set(found.keys(evaluator, factor.labels))
        for j, (name, _) in enumerate([] if isinstance(found.rule, str) else found.rule):
            if j not in filled:
                which = "A bin" if name is None else f"The bin {name!r}"
                levels = listing(map(level_text, factor.labels), 12)
                fail(spec, f"{which} holds no level of {variable.name}. Choose from {levels}.")
        seen = factor.take(None if evaluator.learn_from is None else np.flatnonzero(evaluator.learn_from)).labels
        found.names = found.named(seen.tolist(), found.keys(evaluator, seen))
        evaluator.scope.captured |= found.scope.captured
        evaluator.scope.learned[key] = found
    return evaluator.scope.learned[key]


def binned(evaluator: Context, variable: Expr, spec: Expr | None) -> Factor:
    """Evaluate a variable as groups, merged if there is a `spec`."""
    factor = evaluator.factor(variable)
    return factor if spec is None else binning(evaluator, variable, factor, spec).applied(evaluator, factor)


def with_patterns(wanted: list[Any], labels: pd.Index) -> list[Any]:
    """Replace each "@pattern" by the levels that it finds. One that finds none, or is a level itself, stays."""
    if not any(isinstance(item, str) and item.startswith("@") for item in wanted):
        return wanted
    texts, found = [level_text(label) for label in labels], []
    for item in wanted:
        is_pattern = isinstance(item, str) and item.startswith("@") and item not in texts
        found += (is_pattern and found_by(item[1:], texts, "a choice of levels")) or [item]
    return found


def _rule(evaluator: Context, spec: Expr) -> str | list[_Bin]:
    if spec.kind == "call" and spec.value in ("list", ".", "dict"):
        entries = [(arg.value, arg.args[0]) if arg.kind == "keyword" else (None, arg) for arg in spec.args]
        bins = [_Bin(name, _condition(arg) or _read_members(evaluator.constant(arg))) for name, arg in entries]
    elif condition := _condition(spec):
        bins = [_Bin(None, condition)]
    elif isinstance(value := evaluator.constant(spec), str) and value.startswith(("bin::", "cut::")):
        return value
    else:
        pairs = value.items() if isinstance(value, Mapping) else [(None, value)]
        bins = [_Bin(name, _read_members(members)) for name, members in pairs]
    if not bins:
        fail(spec, 'Give at least one bin, as in list("4+" = 4:7).')
    return bins


def _read_members(value: Any) -> list[Any] | Expr:
    if isinstance(value, str) and value.startswith("~"):
        return parse_expression(value[1:])
    return list(value) if pd.api.types.is_list_like(value) else as_levels(value)


def _condition(expr: Expr) -> Expr | None:
    """Take the ~ from the front of `~x > 0 & x < 4`, which the parser has read as a negation of the first part."""
    if (expr.kind, expr.value) == ("unary", "~"):
        return expr.args[0]
    first = _condition(expr.args[0]) if expr.kind == "chain" else None
    return first and expr.made("chain", expr.value, (first, *expr.args[1:]), expr.code[1:])


def _bin_name(spec: _Bin, found: list[Any], levels: list[Any]) -> Any:
    """Give a name in the levels' own type where it can be, so that "3" is the number, and joins a level 3."""
    name = spec.name
    if name is None:
        first = found[0] if isinstance(spec.members, Expr) else spec.members[0]
        name = found[0] if isinstance(first, str) and first.startswith("@") else first
    text = level_text(name)
    if same := [level for level in levels if level_text(level) == text]:
        return same[0]
    is_number = isinstance(found[0], int | float) and re.fullmatch(r"-?\d+(\.\d+)?", text)
    return (float(text) if "." in text else int(text)) if is_number else text


def _range_names(pieces: list[list[Any]]) -> list[str]:
    """Name each piece by its range as observed: 30-49 for whole numbers, and otherwise [0.25; 1.5]."""
    ends = [(min(piece), max(piece)) for piece in pieces]
    if all(float(level).is_integer() for piece in pieces for level in piece):
        return ["-".join(dict.fromkeys(map(level_text, pair))) for pair in ends]
    for digits in range(4, 18):
        names = [f"[{low:.{digits}g}; {high:.{digits}g}]" for low, high in ends]
        if len(set(names)) == len(names):
            break
    return names
