"""Write out `.[controls]` and `regex("^z")`. That is done on a formula's text, before any estimator reads it."""

import numbers
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, NoReturn

from fepanel._boundary.checks import found_by
from fepanel._support import caller_variables, listing, out_of_reach, suggestion, warn
from fepanel.errors import DataWarning, FormulaError

_MAX_ITEMS = 5_000
_QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""
_BRACKETS = re.compile(r"\.\[((?:[^\[\]]|\[[^\[\]]*\])*)\]")
_WORD = re.compile(rf"{_QUOTED}|(?<![\w.])(?P<word>[\w.]*?{_BRACKETS.pattern}(?:{_BRACKETS.pattern}|[\w.])*)")
_REGEX = re.compile(rf"""{_QUOTED}|(?<![\w.])(?P<name>regex|\.\.)\(\s*(?P<pattern>'[^']*'|"[^"]*"|\w+)\s*\)""")
_PLAIN_NAME = re.compile(r"(?!\.?\d|\.$)[\w.]+")
_BRACKET = re.compile(rf"{_QUOTED}|(?<![\w.])([\w.]*)([(\[])|[)\]]")
_TAKE_SUMS = ("I", "offset", "sw", "sw0", "csw", "csw0", "mvsw")
# Stands for an empty list, until the operator beside it has been removed too.
_NOTHING = "\0"


def written_out(formula: Any, data: Any) -> Any:
    """Give the formula with its lists replaced by their terms. Where `data` shows no columns, `regex` stays."""
    if not isinstance(formula, str) or not any(sign in formula for sign in (".[", "regex(", "..(")):
        return formula
    columns, variables = _column_names(data), caller_variables()
    formula = _replaced(formula, _WORD, partial(_listed, variables, columns or []))
    if columns is not None:
        formula = _replaced(formula, _REGEX, partial(_matched, variables, columns))
    for empty in (r"\s*[-+]\s*\0(?!\s*[:*/^])", r"(?<=[~|(,])\s*\0\s*\+", r"\s*,\s*\0\0", r"\0\0\s*,?"):
        formula = re.sub(empty, "", formula)
    return formula.replace(_NOTHING, "1")


def _column_names(data: Any) -> list[str] | None:
    for attribute in ("column_names", "columns", "names"):  # Arrow's, pandas' and polars', and our own.
        if attribute in dir(data):
            return [str(name) for name in getattr(data, attribute)]
    return None


def _replaced(text: str, pattern: re.Pattern[str], items_of: Callable[[re.Match[str]], list[str] | None]) -> str:
    def replace(found: re.Match[str]) -> str:
        items = None if found[0][0] in "`'\"" else items_of(found)
        return found[0] if items is None else _joined(items, found)

    return pattern.sub(replace, text)


def _joined(items: list[str], found: re.Match[str]) -> str:
    """Join the items as their place asks: outcomes by commas, and terms by +."""
    before, after = found.string[: found.start()].strip(), found.string[found.end() :].strip()
    among_outcomes = re.match(r"(c|sw)\([^~]*$", before) and before.count("(") - before.count(")") == 1
    if among_outcomes or re.search(r"\.\[\s*,", found[0]):
        return ", ".join(items) or 2 * _NOTHING
    if not before and after.startswith("~") and len(items) != 1:
        return f"c({', '.join(items)})"
    _check_sum(items, found)
    total = " + ".join(items)
    is_operand = before.endswith(tuple(":*/^-")) or after.startswith(tuple(":*/^["))
    return f"({total})" if is_operand and re.search(r"[-+]", re.sub(_QUOTED, "", total)) else total or _NOTHING


def _check_sum(items: list[str], found: re.Match[str]) -> None:
    """Warn where a call gets the sum of a list, since one term for each item is more often meant."""
    call = _innermost_call(found)
    if len(items) < 2 or call is None or call[1] in _TAKE_SUMS:
        return
    note = f"In {call[0]}…, {found[0]} is the one sum {' + '.join(items[:3])}{' + …' if items[3:] else ''}."
    if call[2] == "[":
        warn(f"{note} For a slope on each, join the list by commas, as in firm[.[, xs]].", DataWarning)
        return
    start, rest = found.string[call.start() : found.start()], re.match(r"[^()]*\)?", found.string[found.end() :])
    each = f"f'{start}{{v}}{rest and rest[0]}' for v in {items if len(items) < 5 else '...'}"
    warn(f"{note} For one term each, write .[terms] with terms = [{each}]. For the sum, put it in I().", DataWarning)


def _innermost_call(found: re.Match[str]) -> re.Match[str] | None:
    """Find the name and the opening bracket of the call or the varying slope in which a list stands."""
    opened = []
    for bracket in _BRACKET.finditer(found.string, 0, found.start()):
        if bracket[2]:
            opened.append(bracket)
        elif bracket[0] in ")]":
            opened = opened[:-1]
    return next((bracket for bracket in reversed(opened) if bracket[1]), None)


def _listed(variables: Mapping[str, Any], columns: Sequence[str], found: re.Match[str]) -> list[str] | None:
    """Read `x.[1:3]` and the like."""
    pieces = _BRACKETS.split(found["word"])
    if f"{pieces[0]}." in columns:  # A varying slope on a column whose name ends in a dot.
        return None
    choices = [_values(piece, variables) if j % 2 else [piece] for j, piece in enumerate(pieces)]
    items = []
    for parts in product(*choices):
        items.append("".join(parts))
        if len(items) > _MAX_ITEMS:
            _refuse(found[0], f"gives more than the limit of {_MAX_ITEMS:,} terms.")
    known = set(columns)
    return [_quoted(item) if item in known else item for item in items if item.strip()]


def _values(inside: str, variables: Mapping[str, Any]) -> list[str]:
    code = inside.strip().removeprefix(",").strip()
    if ends := re.fullmatch(r"(\d{1,9})\s*:\s*(\d{1,9})", code):
        first, last = map(int, ends.groups())
        step = 1 if first <= last else -1
        return [str(number) for number in range(first, last + step, step)[: _MAX_ITEMS + 1]]
    if not code.isidentifier():
        _refuse(f".[{inside}]", "must hold the name of a string or a list, or a range such as 1:3.")
    if code not in variables:
        _refuse(
            f".[{inside}]",
            f"names no variable that is visible here.{out_of_reach(code) or suggestion(code, variables)}",
        )
    value = variables[code]
    is_several = isinstance(value, Iterable) and not isinstance(value, str) and getattr(value, "ndim", 1) == 1
    values = list(value) if is_several else [value]
    if not all(isinstance(item, str | numbers.Real) for item in values) or (is_several and iter(value) is value):
        _refuse(f".[{inside}]", f"needs a string or a list of strings, and {code} is {value!r:.60}.")
    return sorted(map(str, values)) if isinstance(value, set | frozenset) else list(map(str, values))


def _matched(variables: Mapping[str, Any], columns: Sequence[str], found: re.Match[str]) -> list[str] | None:
    """Read `regex("^z")`, unless the user has a function of that name."""
    if callable(variables.get(found["name"])):
        return None
    given = found["pattern"]
    pattern = given[1:-1] if given[0] in "'\"" else variables.get(given)
    if not isinstance(pattern, str):
        _refuse(found[0], 'needs a regular expression in quotes, as in regex("^z").')
    names = found_by(pattern, columns, found["name"])
    if not names:
        _refuse(found[0], f"matches no column. The data has {listing(columns, 12)}.")
    return [_quoted(name) for name in names]


def _quoted(name: str) -> str:
    return name if _PLAIN_NAME.fullmatch(name) else f"`{name}`"


def _refuse(typed: str, reason: str) -> NoReturn:
    raise FormulaError(f"In the formula, {typed} {reason}")
