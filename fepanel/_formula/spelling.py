"""Give each term of a model one spelling, so that the estimators can match terms by equality and columns by name."""

import dataclasses
from collections.abc import Collection

from fepanel._formula.identity import Identity, identity, readings, split_lag
from fepanel._formula.model import Formula, Term, term_name
from fepanel._formula.syntax import Expr, fail


def with_shared_bases(formula: Formula) -> Formula:
    """Make `x^2`, `l(x^2)` and `l(I(x * x), 2)` lags of one node. Their names stay as typed."""
    parts = (formula.terms, formula.endogenous, formula.instruments)
    variables = [formula.outcome, *(variable for part in parts for term in part for variable in term)]
    bases = {variable: split_lag(variable)[0] for variable in variables}
    if all(base is variable for variable, base in bases.items()):
        return formula
    first: dict[Identity, Expr] = {}
    for base in dict.fromkeys([*(x for x, base in bases.items() if base is x), *bases.values()]):
        first.setdefault(identity((base,)), base)

    def rebased(variable: Expr, is_lagged: bool = False) -> Expr:
        if split_lag(variable)[0] is not variable:
            return dataclasses.replace(variable, args=(rebased(variable.args[0], True), variable.args[1]))
        return first[identity((variable,))] if is_lagged else variable

    terms, endogenous, instruments = (tuple(dict.fromkeys(tuple(map(rebased, t)) for t in part)) for part in parts)
    return dataclasses.replace(
        formula, outcome=rebased(formula.outcome), terms=terms, endogenous=endogenous, instruments=instruments
    )


def with_matched_instruments(formula: Formula, factors: Collection[Expr] = ()) -> Formula:
    """Spell each instrument that is a regressor as the regressor is, and refuse an endogenous term in a second role."""
    if not formula.instruments:
        return formula
    exogenous = {identity(term, 0, factors): term for term in reversed(formula.terms)}
    listed = {term: identity(term, 0, factors) for term in formula.instruments}
    taken = {*exogenous, *listed.values()}
    for term in formula.endogenous:
        if identity(term, 0, factors) in taken:
            fail(
                term[0],
                f"{term_name(term)} is endogenous, so it cannot also be an exogenous regressor or an instrument.",
            )
    own = {term: term for term in formula.terms}
    instruments = (own.get(term) or exogenous.get(key, term) for term, key in listed.items())
    return dataclasses.replace(formula, instruments=tuple(dict.fromkeys(instruments)))


def built_on_endogenous(formula: Formula) -> dict[Term, Term]:
    """Find the terms that instrument the model though an endogenous regressor is part of them, and that regressor."""
    if not formula.instruments:
        return {}
    instruments = formula.instruments + (formula.terms if formula.endogenous else ())
    endogenous = {term: readings(term) for term in formula.endogenous or formula.terms if term not in instruments}
    found: dict[Term, Term] = {}
    for term in instruments:
        if len(term) > 1 or split_lag(term[0])[0].kind != "name":
            read = readings(term)
            if source := next((other for other, needs in endogenous.items() if needs and needs <= read), None):
                found[term] = source
    return found
