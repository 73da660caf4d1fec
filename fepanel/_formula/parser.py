"""Split a formula into its parts, and expand a multiple estimation into its models."""

from itertools import combinations, product
from typing import NamedTuple

from fepanel._formula.effects import effect_terms
from fepanel._formula.model import EffectTerm, Formula, Term
from fepanel._formula.spelling import with_matched_instruments, with_shared_bases
from fepanel._formula.syntax import Expr, fail, fail_at, parse_expression
from fepanel._formula.terms import STEPWISE, Choices, TermList, expand_lags
from fepanel._support import caller_variables
from fepanel.errors import FormulaError

MAX_MODELS = 1_000

_SHAPE = "outcome ~ regressors | effects | endogenous ~ instruments"


class _Parts(NamedTuple):
    outcome: Expr
    regressors: Expr
    effects: Expr | None = None
    endogenous: Expr | None = None
    instruments: Expr | None = None


def parse_models(text: str, plm_style: bool = False) -> tuple[list[Formula], bool]:
    """Give every model of a formula, and whether it was written as a multiple estimation.

    In plm's style the part after `|` lists every instrument, and `.` there stands for the regressors.
    """
    parts = _split(text, plm_style)
    several = parts.outcome.kind == "call" and parts.outcome.value in ("c", "sw")
    outcomes = [y for item in (parts.outcome.args if several else [parts.outcome]) for y in expand_lags(item)]
    effect_steps, regressor_steps = _steps(parts.effects), _steps(parts.regressors)
    if not 0 < len(outcomes) * len(effect_steps) * len(regressor_steps) <= MAX_MODELS:
        raise FormulaError(f"A formula must give at least one model and at most the limit of {MAX_MODELS:,}.")
    effects = [effect_terms(parts.effects, step) if parts.effects else () for step in effect_steps]
    regressors = [TermList(parts.regressors, step) for step in regressor_steps]
    models = [_formula(y, x, absorbed, parts) for absorbed, y, x in product(effects, outcomes, regressors)]
    return models, several or len(models) > 1 or bool(effect_steps[0] or regressor_steps[0])


def parse(text: str, plm_style: bool = False) -> Formula:
    """Read a formula that must describe one model."""
    models, _ = parse_models(text, plm_style)
    if len(models) > 1:
        raise FormulaError(
            f"This formula describes {len(models)} models, and one is fitted at a time here. Fit each in turn."
        )
    return models[0]


def parse_groupings(text: str) -> list[tuple[str, ...]]:
    """Read `a + b^c` as the groupings [("a",), ("b", "c")]."""
    tree = parse_expression(text)
    effects = effect_terms(tree, {})
    if not effects or any(effect.slopes or any(f.kind != "name" for f in effect.factors) for effect in effects):
        fail(tree, "Expected column names, joined by + or ^.")
    return [tuple(factor.value for factor in effect.factors) for effect in effects]


def _split(text: str, plm_style: bool) -> _Parts:
    if not isinstance(text, str):
        raise FormulaError(f'The first argument must be a formula such as "y ~ x | firm", not {type(text).__name__}.')
    tree = parse_expression(text)
    sides = tree.operands("~")
    if len(sides) not in (2, 3) or (plm_style and len(sides) == 3):
        shape = "outcome ~ regressors | instruments" if plm_style else _SHAPE
        fail_at(text, 0, len(text), f"A formula needs one '~' after its outcome: {shape}.")
    right = sides[1].operands("|")
    endogenous = right.pop() if len(sides) == 3 else None
    for side in (sides[0], *sides[2:]):
        if len(side.operands("|")) > 1:
            fail(side, f"'|' is out of place here. Write: {_SHAPE}.")
    if plm_style and len(right) == 3:
        fail(
            right[2],
            "A third part is not supported here. For Hausman-Taylor, write outcome ~ regressors | exogenous regressors "
            'with model="ht"; otherwise list every instrument in the second part.',
        )
    if len(right) not in (1, 2):
        fail(
            sides[1],
            f"The parts are out of place. Write: {'outcome ~ regressors | instruments' if plm_style else _SHAPE}.",
        )
    second = right[1] if len(right) == 2 else None
    if plm_style:
        return _Parts(sides[0], right[0], instruments=second)
    return _Parts(sides[0], right[0], second, endogenous, sides[2] if endogenous else None)


def _steps(part: Expr | None) -> list[Choices]:
    calls = (
        [node for node in part.walk() if node.kind == "call" and node.value in STEPWISE]
        if part and "sw" in part.code
        else []
    )
    calls = [call for call in calls if call.value != "mvsw" or not callable(caller_variables().get("mvsw"))]
    if not calls:
        return [{}]
    call = calls[-1]
    if len(calls) > 1 or not 0 < len(call.args) <= MAX_MODELS:
        fail(call, f"Each part of a formula takes one stepwise call, with 1 to {MAX_MODELS:,} arguments.")
    if call.value == "mvsw":
        if 2 ** len(call.args) > MAX_MODELS:
            fail(call, f"Every subset of {len(call.args)} terms is past the limit of {MAX_MODELS:,} models.")
        return [{call: step} for size in range(len(call.args) + 1) for step in combinations(call.args, size)]
    steps = [call.args[0 if call.value.startswith("c") else j : j + 1] for j in range(len(call.args))]
    return [{call: step} for step in [()] * call.value.endswith("0") + steps]


def _formula(outcome: Expr, regressors: TermList, effects: tuple[EffectTerm, ...], parts: _Parts) -> Formula:
    terms = regressors.terms
    left = _plain_terms(parts.endogenous, None)
    endogenous = left.terms if left else ()
    right = _plain_terms(parts.instruments, None if endogenous else terms)
    instruments, offsets = right.terms if right else (), tuple(dict.fromkeys(regressors.offsets))
    nestings = tuple(nesting for part in (regressors, left, right) if part for nesting in part.nestings)
    formula = Formula(outcome, terms, regressors.intercept, effects, endogenous, instruments, offsets, nestings)
    if parts.instruments and right and formula.estimates_intercept and not right.intercept:
        fail(parts.instruments, "The intercept is its own instrument. To remove it, write - 1 among the regressors.")
    for role, listed in (("a regressor", terms + endogenous), ("an instrument", instruments if endogenous else ())):
        for term in listed:
            if term == (outcome,):
                fail(term[0], f"{outcome.name} is the outcome, and cannot be {role} too.")
    return with_matched_instruments(with_shared_bases(formula))


def _plain_terms(part: Expr | None, dot: tuple[Term, ...] | None) -> TermList | None:
    if part is None:
        return None
    found = TermList(part, {}, dot)
    if not found.terms or found.offsets:
        fail(part, "Expected one or more variables here: each endogenous regressor needs an instrument.")
    return found
