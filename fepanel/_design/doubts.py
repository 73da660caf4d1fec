"""Formulas that are valid, but may well describe another model than their writer meant."""

import numpy as np

from fepanel._data import Frame
from fepanel._design.context import Context
from fepanel._design.values import Variable
from fepanel._formula import Formula, fail, term_name
from fepanel._formula.spelling import built_on_endogenous
from fepanel._support import caveat, listing
from fepanel.errors import DataWarning


def formula_notes(formula: Formula, evaluator: Context) -> list[str]:
    """Warn, and give notes, of a `/` that looks like a ratio, and of instruments made of an endogenous regressor."""
    notes: list[str] = [
        caveat(
            f"Among the terms, / nests as in R and does not divide: {whole.name} gives the first part and its "
            f"products with the second. For the ratio, write I({whole.code}).",
            DataWarning,
            "To keep the products, write a + a:b.",
        )
        for whole, variables in formula.nestings
        if all(_is_quantity(evaluator.variable(variable)) for variable in variables)
    ]
    if doubtful := built_on_endogenous(formula):
        names, sources = (listing(dict.fromkeys(map(term_name, terms))) for terms in (doubtful, doubtful.values()))
        note = (
            f"Treated as exogenous, and so used as an instrument, though made of the endogenous {sources}: {names}. "
            "The estimates are consistent only if that is uncorrelated with the error."
        )
        notes.append(caveat(note, advice="Make such a term endogenous too, with an instrument such as x:z for x:p."))
    return notes


def _is_quantity(variable: Variable) -> bool:
    """Tell numbers that could be part of a ratio from a factor or a dummy, within which nesting is usual."""
    return isinstance(variable, np.ndarray) and bool((np.isfinite(variable) & (variable != 0) & (variable != 1)).any())


def check_no_macros(formula: Formula, frame: Frame) -> None:
    """Raise for fixest's `..name`, unless a column is called so."""
    if ".." not in formula.outcome.source:
        return
    for node in (node for variable in formula.variables for node in variable.walk()):
        if node.kind == "name" and node.value.startswith("..") and node.value not in frame:
            fail(
                node,
                f"{node.value} is no column, and fixest's macros are not supported. Keep the terms in a list or a "
                'string, and write "y ~ x + .[controls]", or use an f-string.',
            )


def index_as_number_notes(formula: Formula, evaluator: Context, index: tuple[str, ...]) -> list[str]:
    """Give a note for each numeric index column among the regressors, of which R's plm would make dummies."""
    columns = dict.fromkeys(x for term in formula.terms for x in term if x.kind == "name" and x.value in index)
    return [
        f"{x.name} enters as a number. R's plm makes dummies of an index column: for those, write factor({x.code})."
        for x in columns
        if isinstance(evaluator.variable(x), np.ndarray)
    ]
