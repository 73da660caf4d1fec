"""Turn the names of coefficients and effects into what a reader sees, and choose among them."""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from fepanel._data import level_text
from fepanel._report.events import Event
from fepanel._report.grid import MINUS, Text, joined, plain, printable, typed
from fepanel._results import ModelInfo
from fepanel._results.wald import Patterns, matching, read_pattern
from fepanel._support import listing
from fepanel.errors import OptionError

_SAYS_RELATIVE = re.compile(r"\b(relative|since|event|to|from|after)\b", re.IGNORECASE)
_TIMES = " × "
_WORD = r"[^\W\d][\w.]*"
_SHIFT = re.compile(r"(l|lag|f|lead|d|diff)\((.+?)(?:, ?(\d+))?\)")
_POWER = re.compile(r"I\((.+?) ?(?:\^|\*\*) ?(\d+)\)")
_SLOPE = re.compile(r"(.+?)\[\[(.+)\]\]")
# Coefficients that an estimator adds to those of the formula.
_ADDED = {"spatial_lag": "Spatial lag", "spatial_error": "Spatial error", "y.bar": "Outcome (average)"}
_RAISED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
_LOWERED = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


class Aliases(NamedTuple):
    """What patterns are tried on: a name, and failing that its labels, the one that is shown first."""

    name: str
    labels: tuple[str, ...]


class Names:
    """Applies the user's labels to whole names, and to the variables inside them."""

    def __init__(
        self,
        labels: Any,
        infos: Iterable[ModelInfo],
        events: Mapping[str, Event] | None = None,
        columns: Iterable[str] = (),
    ) -> None:
        if labels is not None and not isinstance(labels, Mapping | pd.Series):
            raise OptionError(f'labels must be a dict, as in {{"CF": "Cash flow"}}; not {labels!r:.80}.')
        # Stata gives an empty label to a variable that has none.
        pairs = () if labels is None else labels.items()
        self._labels = {str(name): typed(label) for name, label in pairs if not _is_blank(label)}
        infos, self._events = list(infos), events or {}
        formulas = " ".join(info.formula for info in infos)
        self._words = set(re.findall(_WORD, formulas))
        # A name can hold any symbol, so those known to be one column, or one level, are never taken apart.
        self._quoted = set(re.findall("`([^`]+)`", formulas)).union(columns)
        levels = {f"{f.variable}::{level_text(level)}" for info in infos for f in info.factors for level in f.levels}
        odd = sorted((name for name in self._quoted | levels if not re.fullmatch(r"[\w.]+(::[\w.-]+)?", name)), key=len)
        known = "".join(rf"(?<![\w.]){re.escape(name)}(?![\w.])|" for name in reversed(odd))
        self._token = re.compile(rf"""{known}'[^']*'|"[^"]*"|[\w.]+|::|.""", re.DOTALL)

    def has(self, name: str) -> bool:
        """Tell whether the user gave this name a label."""
        return name in self._labels

    def says_relative(self, variable: str) -> bool:
        """Tell whether the user's label for a calendar already counts from an event, as `Years since entry` does."""
        return self.has(variable) and bool(_SAYS_RELATIVE.search(plain(self._labels[variable])))

    def heading(self, text: str) -> Text:
        """Give one of the table's own words, which a label may replace as a whole."""
        return self._labels.get(text, (printable(text),))

    def term(self, name: str) -> Text:
        """Write a coefficient or an outcome, spelling out its interactions, lags and levels."""
        if name in self._labels:
            return self._labels[name]
        if event := self._events.get(name):
            return self._event(event, self.event_time(event.length))
        return self._by_parts(name)

    def term_aliases(self, name: str) -> Aliases:
        """Give what a pattern may call a coefficient.

        A period since treatment answers to `Relative period (4 years) = 2`, `Relative year = 2` and `Year = 2`.
        """
        if name not in self._events:
            return Aliases(name, (plain(self.term(name)),))
        own = name.rstrip(" ")  # The spaces tell it from another model's period of that name.
        if own in self._labels:
            others = [self._labels[own]]
        else:
            others = [self._event(self._events[name], self._relative()), self._by_parts(own)]
        return Aliases(own, tuple(map(plain, [self.term(name), *others])))

    def grouping_aliases(self, name: str) -> Aliases:
        """Give what a pattern may call an effect."""
        return Aliases(name, (plain(self.grouping(name)),))

    def _by_parts(self, name: str) -> Text:
        parts: list[str] = []
        for part in self._split(name, ":"):
            # What follows a level's colon, and is not in any formula, is more of the level: a time of day, say.
            if parts and "::" in parts[-1] and not self._is_variable(part):
                parts[-1] += f":{part}"
            else:
                parts.append(part)
        return joined(_TIMES, (self._variable(part, alone=len(parts) == 1) for part in parts))

    def grouping(self, name: str) -> Text:
        """Write an effect or a cluster, which may combine variables as `a^b`."""
        return self._labels.get(name) or joined(_TIMES, map(self._variable, self._split(name, "^")))

    def effect(self, name: str) -> Text:
        """Write the label of an effect's row."""
        slope = None if name in self._quoted else _SLOPE.fullmatch(name)
        if slope:
            return self._labels.get(name) or (*self.grouping(slope[1]), _TIMES, *self.term(slope[2]), " slopes")
        return (*self.grouping(name), " ", *self.heading("fixed effects"))

    def effect_identity(self, name: str) -> Hashable:
        """Give what is equal for two ways of writing one effect."""
        slope = None if name in self._quoted else _SLOPE.fullmatch(name)
        return (
            (identity(self.grouping(slope[1])), identity(self.term(slope[2])))
            if slope
            else identity(self.grouping(name))
        )

    def sample(self, text: str) -> Text:
        """Write a subsample, such as `industry = bank`."""
        variable, equals, level = text.partition(" = ")
        if text in self._labels or not equals:
            return self.heading(text)
        return self._variable(f"{variable}::{level}")

    def level(self, variable: str, level: str) -> Text:
        """Write one level of a factor, without the factor's name."""
        return self._labels.get(f"{variable}::{level}", (printable(re.sub(r"^-(?=[\d.]+$)", MINUS, level)),))

    def event_time(self, length: str | None) -> Text:
        """Name the periods since treatment, with their length if they have one."""
        if length is None:
            return self._relative()
        usual = f"Relative period ({length})"
        if self.has(usual):
            return self._labels[usual]
        title = self._event_label()
        if title and len({event.length for event in self._events.values()}) == 1:
            return title
        if title or self.says_relative(self._calendar()):
            return (*self._relative(), f" (periods of {length})")
        return (usual,)

    def _event(self, event: Event, title: Text) -> Text:
        cohort = (_TIMES, *self._variable(event.cohort)) if event.cohort else ()
        return (*title, " = ", *self.level("Event time", level_text(event.period)), *cohort)

    def _calendar(self) -> str:
        return min(self._events.values(), key=lambda event: event.is_own).variable

    def _relative(self) -> Text:
        """Name the periods since treatment, alike for all the models: by a label, or else after the calendar."""
        return self._event_label() or self._after_calendar()

    def _after_calendar(self) -> Text:
        calendar = self._variable(self._calendar())
        return calendar if self.says_relative(self._calendar()) else ("Relative ", *inside_sentence(calendar))

    def _event_label(self) -> Text:
        """Give the user's own title for the periods since treatment, if there is one."""
        own = (event.variable for event in self._events.values() if event.is_own)
        keys = ["Event time", plain(self._after_calendar()), *own]
        return next((self._labels[key] for key in keys if key in self._labels), ())

    def _is_variable(self, part: str) -> bool:
        return "::" in part or any(token in self._words or token in self._quoted for token in self._token.findall(part))

    def _split(self, name: str, separator: str) -> list[str]:
        parts, depth = [""], 0
        for token in self._token.findall(name):
            depth += (token in ("(", "[")) - (token in (")", "]"))
            if token == separator and depth <= 0:
                parts.append("")
            else:
                parts[-1] += token
        return parts

    def _variable(self, name: str, alone: bool = False) -> Text:
        if name in self._labels or name in self._quoted:
            return self.heading(name)
        if name in _ADDED and name not in self._words:
            return (_ADDED[name],)
        if name.endswith(".bar") and self._is_average(name):
            return (*self._variable(name.removesuffix(".bar")), " (average)")
        variable, colons, level = name.partition("::")
        if colons:
            return (*self._variable(variable), " = ", *self.level(variable, level))
        if (shift := _SHIFT.fullmatch(name)) and self._is_one(shift[2]):
            inner, order = self._variable(shift[2]), shift[3] or "1"
            if shift[1] in ("d", "diff"):
                return ("Δ" + ("" if order == "1" else order.translate(_LOWERED)), *inner)
            return (*inner, f" (t{MINUS if shift[1] in ('l', 'lag') else '+'}{order})")
        if (power := _POWER.fullmatch(name)) and self._is_one(power[1]):
            return (*self._variable(power[1]), power[2].translate(_RAISED))
        if name.startswith("I(") and self._is_one(name):
            name = name[2:-1] if alone else name[1:]
        tokens = self._token.findall(name)
        # A name before a bracket is a function, whatever column shares it.
        texts = [(t,) if after == "(" else self.heading(t) for t, after in zip(tokens, [*tokens[1:], ""], strict=False)]
        return tuple(piece for text in texts for piece in text)

    def _is_average(self, name: str) -> bool:
        """Whether this is a regressor's cross-sectional average, as mean-group estimators add, and not a column."""
        return name not in self._words and "::" not in name

    def _is_one(self, code: str) -> bool:
        """Whether this is one column or one call, and so needs no brackets around it."""
        tokens, depth = self._token.findall(code), 0
        for position, token in enumerate(tokens[1:], 2):
            depth += (token == "(") - (token == ")")
            if depth <= 0:
                return token == ")" and depth == 0 and position == len(tokens)
        return len(tokens) == 1


def inside_sentence(text: Text) -> Text:
    """Write the label `Firm` as `firm`. Anything but one capitalised word may be a name, and stays."""
    return tuple(type(piece)(piece.lower()) if re.fullmatch(r"[A-Z][a-z]+", piece) else piece for piece in text)


def identity(text: Text) -> Hashable:
    """Give what is equal for the texts of `a:b` and `b:a`, and of `log(a+b)` and `log(a + b)`."""
    return tuple(sorted(re.sub(r" *([^\w ]) *", r"\1", part) for part in plain(text).split(_TIMES)))


def _is_blank(label: object) -> bool:
    return (pd.api.types.is_scalar(label) and bool(pd.isna(label))) or not str(label).strip()


def matched(terms: Sequence[str], aliases: Callable[[str], Aliases], patterns: Any, argument: str) -> list[str]:
    """Find the terms that patterns match. A pattern that matches no name is tried on the labels."""
    known = {term: aliases(term) for term in terms}
    names = [own.name for own in known.values()]
    labels = [label for own in known.values() for label in own.labels]
    hits: list[str] = []
    for pattern in patterns if pd.api.types.is_list_like(patterns) else [patterns]:
        text, negated, names_only = read_pattern(pattern, [*names, *labels])
        by_name = set(matching(names, text, argument))
        by_label = set() if by_name or names_only else set(matching(labels, text, argument))
        found = {term for term, own in known.items() if own.name in by_name} | _labelled(known, by_label)
        hits += [term for term in terms if (term in found) != negated]
    return hits


def _labelled(known: Mapping[str, Aliases], labels: set[str]) -> set[str]:
    """Find the terms that have these labels. `Year = 2` is no period since treatment if it finds calendar years too."""
    shown = {term for term, own in known.items() if own.labels[0] in labels}
    taken = {known[term].labels[0].partition(" = ")[0] for term in shown}
    others = {label for label in labels if label.partition(" = ")[0] not in taken}
    return shown | {term for term, own in known.items() if others.intersection(own.labels)}


def choose(terms: Sequence[str], names: Names, keep: Patterns, drop: Patterns, order: Patterns) -> list[str]:
    """Select and sort coefficients."""

    def found(patterns: Any, argument: str) -> list[str]:
        return matched(terms, names.term_aliases, patterns, argument)

    kept = set(terms if keep is None else found(keep, "keep")).difference(found(drop, "drop"))
    if terms and not kept:
        raise OptionError(f"keep= and drop= leave no coefficient. The models have: {listing(terms, 12)}.")
    return [term for term in dict.fromkeys([*found(order, "order"), *terms]) if term in kept]
