"""R's three-part Hausman-Taylor formula, which is `model="ht"` on its first two parts."""

from fepanel._design import Design
from fepanel._estimators.static.choices import Choices
from fepanel._estimators.static.random_effects import varying_endogenous
from fepanel._formula import Formula, Term, parse, parse_expression
from fepanel._support import listing
from fepanel.errors import FormulaError, OptionError

_INSTEAD = 'Write "y ~ regressors | exogenous regressors" with model="ht", which needs no third part.'


def read_model(text: str, choices: Choices) -> tuple[Formula, Choices, tuple[Term, ...] | None]:
    """Give the formula, the choices in our spelling, and the third part that R's Hausman-Taylor call implies."""
    given = [value if isinstance(value, str) else "" for value in choices[:4]]
    right = parse_expression(text).args[-1:] if isinstance(text, str) else ()
    parts = right[0].args if right and right[0].kind == "chain" and right[0].value == ("|", "|") else ()
    if given[0] == "random" and given[2] == "ht" and given[3] != "bvk":
        choices = choices._replace(model="ht", random_method="swar")
    elif given[2] == "ht":
        raise OptionError(f'random_method="ht" needs model="random" and inst_method="baltagi". {_INSTEAD}')
    elif not (parts and given[0] == "ht"):
        return parse(text, plm_style=True), choices, None
    if not parts:
        return parse(text, plm_style=True), choices, ()
    third = parse(f"{text[: parts[0].stop]} | {parts[2].code}", plm_style=True).instruments
    return parse(text[: parts[1].stop], plm_style=True), choices, third


def check_third_part(design: Design, third: tuple[Term, ...]) -> None:
    """Raise unless it lists just the regressors that vary over time and are not exogenous."""
    names = varying_endogenous(design)
    if {frozenset(design.origins[name]) for name in names} != set(map(frozenset, third)):
        raise FormulaError(
            "The third part must list the regressors that vary over time and are not in the second: "
            f"{listing(names, 12) or 'there are none'}. {_INSTEAD}"
        )
