"""Write one formula as a change to another, in which `.` stands for the old part."""

from itertools import zip_longest
from typing import NamedTuple

from fepanel._formula.syntax import Expr, fail_at, parse_expression
from fepanel.errors import FormulaError


class _Sides(NamedTuple):
    outcome: Expr
    bars: list[Expr]
    """The regressors, and what follows each `|` but for fixest's instruments."""
    instrumented: list[Expr]
    """The endogenous regressors and their instruments, or nothing."""


def updated_formula(old: str, new: str, plm_style: bool = False) -> str:
    """Give the formula that `new` describes. A part that it lacks stays, and `| 0 ~ 0` removes the instruments.

    In plm's style, a `.` in a part that is new keeps its own meaning: the regressors.
    """
    if not isinstance(new, str):
        raise FormulaError(f'update takes a formula such as ". ~ . + x", or keywords; not {type(new).__name__}.')
    before, after = _parts(old), _parts(f". {new}" if new.lstrip().startswith("~") else new)
    if before.bars[0].kind in ("name", "call"):
        after = _parts(_without_crossing(after.bars[0]))
    bars = [_merged(*pair, absent="." if plm_style else "1") for pair in zip_longest(before.bars, after.bars)]
    sides = [_merged(*pair) for pair in zip_longest(before.instrumented, after.instrumented)]
    instruments = [" ~ ".join(sides)] if set(sides) - {"0", "1"} else []
    return f"{_merged(before.outcome, after.outcome)} ~ {' | '.join(bars + instruments)}"


def _parts(text: str) -> _Sides:
    sides = parse_expression(text).operands("~")
    if len(sides) not in (2, 3) or (len(sides) == 3 and len(sides[1].operands("|")) < 2):
        fail_at(text, 0, len(text), 'Write the change as a formula, as in ". ~ . + x | . + year".')
    bars = sides[1].operands("|")
    return _Sides(sides[0], bars, []) if len(sides) == 2 else _Sides(sides[0], bars[:-1], [bars[-1], sides[2]])


def _without_crossing(new: Expr) -> str:
    """Write `(.)^2` as `.`: one term has nothing to be crossed with, and must not be squared."""
    text, is_sum = new.source, new.kind == "chain" and new.value[0] in ("+", "-")
    for term in reversed(new.args if is_sum else [new]):
        if term.kind == "power" and term.args[0].kind == "group" and term.args[0].args[0].code == ".":
            text = f"{text[: term.start]}.{text[term.stop :]}"
    return text


def _merged(old: Expr | None, new: Expr | None, absent: str = "1") -> str:
    if new is None:
        return old.code if old else ""
    code = old.code if old else absent
    leading = new.args[0] if new.kind == "chain" and new.value[0] in ("+", "-") else new
    text = new.source[new.start : new.stop]
    for dot in reversed([node for node in new.walk() if node.kind == "name" and node.code == "."]):
        is_bare = dot is leading or old is None or old.kind in ("name", "call", "number")
        text = text[: dot.start - new.start] + (code if is_bare else f"({code})") + text[dot.stop - new.start :]
    return text
