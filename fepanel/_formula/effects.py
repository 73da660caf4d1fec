"""Read the part of a formula that lists absorbed effects."""

from fepanel._formula.model import EffectTerm
from fepanel._formula.syntax import Expr, fail
from fepanel._formula.terms import Choices

MAX_EFFECTS = 50


def effect_terms(expr: Expr, choices: Choices) -> tuple[EffectTerm, ...]:
    """List the effects, merging those on the same grouping."""
    merged: dict[frozenset[Expr], EffectTerm] = {}
    for summand in _summands(expr, choices):
        effect = _effect(summand)
        first = merged.get(frozenset(effect.factors), effect)
        slopes = tuple(dict.fromkeys(first.slopes + effect.slopes))
        merged[frozenset(effect.factors)] = EffectTerm(first.factors, slopes, first.intercept or effect.intercept)
    if sum(1 + len(effect.slopes) for effect in merged.values()) > MAX_EFFECTS:
        fail(
            expr, f"There are more effects and slopes than the limit of {MAX_EFFECTS}. Did you mean them as regressors?"
        )
    return tuple(merged.values())


def _summands(expr: Expr, choices: Choices) -> list[Expr]:
    if expr.kind == "number" and expr.value in (0, 1):
        return []
    if expr in choices:
        return [part for arg in choices[expr] for part in _summands(arg, choices)]
    if expr.kind == "group" or (expr.kind == "chain" and set(expr.value) == {"+"}):
        return [part for arg in expr.args for part in _summands(arg, choices)]
    if expr.kind == "chain" and expr.value[0] in ("+", "-"):
        return _less_removed(expr, choices)
    return [expr]


def _less_removed(chain: Expr, choices: Choices) -> list[Expr]:
    """Read `a + b - a`, as `update` writes it."""
    found = _summands(chain.args[0], choices)
    for sign, arg in zip(chain.value, chain.args[1:], strict=True):
        parts = _summands(arg, choices)
        if sign == "+":
            found += parts
            continue
        removed = set(map(_identity, parts))
        if not removed or not removed <= set(map(_identity, found)):
            fail(arg, "'-' removes an effect, and this one is not in the model. Effects are joined by +.")
        found = [part for part in found if _identity(part) not in removed]
    return found


def _identity(expr: Expr) -> object:
    effect = _effect(expr)
    return frozenset(effect.factors), frozenset(effect.slopes), effect.intercept


def _ungrouped(expr: Expr) -> Expr:
    return _ungrouped(expr.args[0]) if expr.kind == "group" else expr


def _effect(expr: Expr) -> EffectTerm:
    if expr.kind in ("name", "call"):
        return EffectTerm((expr,))
    if expr.kind == "group":
        return _effect(expr.args[0])
    if expr.kind == "index":
        slopes = tuple(_ungrouped(arg) for arg in expr.args[1:] if arg.kind != "number")  # In a[x + z], + adds.
        subject = _effect(expr.args[0])
        if slopes and not subject.slopes:
            return EffectTerm(subject.factors, slopes, intercept=expr.value == 1)
    if expr.kind == "power" or (expr.kind == "chain" and expr.value[0] == ":"):
        parts = [_effect(arg) for arg in expr.args]
        if not any(part.slopes for part in parts[:-1]):
            return parts[-1]._replace(factors=tuple(dict.fromkeys(f for part in parts for f in part.factors)))
    fail(expr, "An effect is written a, a^b, a[x] or a[[x]], and effects are joined by +. Wrap a condition in I(...).")
