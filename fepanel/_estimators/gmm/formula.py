"""Read the three parts of a dynamic panel's formula, and check that its instruments can be valid."""

import dataclasses

from fepanel._estimators.gmm.system import GmmTerm
from fepanel._fitting.lag_terms import column_names, periods_behind
from fepanel._fitting.panel import read_formula
from fepanel._formula import Formula, Term, fail, parse, parse_expression, term_name
from fepanel._formula.identity import multiplied, undated
from fepanel._formula.spelling import built_on_endogenous
from fepanel._support import caveat, listing
from fepanel.errors import FormulaError

# The differenced error holds this period's shock and the last, so the outcome is an instrument from this lag on.
_FIRST_VALID_LAG = 2


def read_gmm_formula(text: str) -> tuple[Formula, tuple[Term, ...]]:
    """Give the model, with the ordinary instruments if a third part lists them, and the GMM instruments."""
    right = parse_expression(text).args[-1:] if isinstance(text, str) else ()
    parts = right[0].args if right and right[0].kind == "chain" and right[0].value == ("|", "|") else ()
    model = read_formula("pgmm", text[: parts[1].stop] if parts else text, "offsets", plm_style=True)
    if not model.instruments:
        raise FormulaError("pgmm needs GMM instruments after '|', as in \"y ~ l(y, 1) + x | l(y, 2:99)\".")
    ordinary = parse(f"{text[: parts[0].stop]} | {parts[2].code}", plm_style=True).instruments if parts else ()
    return dataclasses.replace(model, instruments=ordinary), model.instruments


def with_ordinary_instruments(formula: Formula, terms: list[GmmTerm]) -> Formula:
    """Let each regressor instrument itself, unless it is a variable that has GMM instruments, or a product with one."""
    if formula.instruments:
        return formula
    instrumented = {undated((term.variable,)) for term in terms}
    own = [term for term in formula.terms if instrumented.isdisjoint(map(undated, [term, *multiplied(term)]))]
    for term in own:
        if _holds_the_error(term, formula):
            outcome = formula.outcome.code
            fail(
                term[0],
                f"{term_name(term)} is correlated with the differenced error, so it cannot instrument itself. Lag "
                f"the same variable on both sides of '|', as in l({outcome}) | l({outcome}, 2:99), or list the "
                "ordinary instruments in a third part.",
            )
    return dataclasses.replace(formula, instruments=tuple(own))


def invalid_instruments_note(formula: Formula, terms: list[GmmTerm]) -> list[str]:
    """Warn, and give a note, if an instrument that the user listed is made of the outcome or its first lag."""
    names = [term_name(term) for term in formula.instruments if _holds_the_error(term, formula)]
    names += [
        f"{term.variable.name} at lag {term.lags[0]}"
        for term in terms
        if periods_behind(term.variable, formula.outcome) + term.lags[0] < _FIRST_VALID_LAG
    ]
    notes = _transform_notes(formula, terms)
    if not names:
        return notes
    note = (
        f"The differenced error is part of {formula.outcome.name} and its first lag, so these instruments are not "
        f"valid: {listing(names)}."
    )
    return [*notes, caveat(note, advice=f"Start at lag 2, as in l({formula.outcome.code}, 2:99).")]


def _transform_notes(formula: Formula, terms: list[GmmTerm]) -> list[str]:
    """Warn of a regressor that instruments itself by default, as `log(x)` does though `x` has GMM instruments."""
    if formula.instruments:
        return []
    completed, columns = with_ordinary_instruments(formula, terms), [column_names(term.variable) for term in terms]
    noted = built_on_endogenous(completed)
    names = [
        term_name(term)
        for term in completed.instruments
        if term not in noted and any(own <= set().union(*map(column_names, term)) for own in columns)
    ]
    note = f"Used as its own instrument, though made of a variable that has GMM instruments: {listing(names)}."
    advice = "Give it GMM instruments too, or list the ordinary instruments in a third part."
    return [caveat(note, advice=advice)] if names else []


def _holds_the_error(term: Term, formula: Formula) -> bool:
    return any(periods_behind(variable, formula.outcome) < _FIRST_VALID_LAG for variable in term)
