"""Lag polynomials: naming a variable's lags, and judging stationarity."""

import itertools

import numpy as np

from fepanel._design import Designer
from fepanel._fitting.lag_terms import column_names, split_lag
from fepanel._formula import Expr, Formula, fail, parse_expression
from fepanel._formula.terms import expand_lags
from fepanel._support import Array, caveat

# A root this close to one is one, up to rounding.
_ROUNDING = 1e-9


def lagged(variable: Expr, order: int) -> Expr:
    """Give `l(variable, order)` as a formula's term; lag 0 is the variable itself."""
    return expand_lags(parse_expression(f"l({variable.code}, {order})"))[0]


def dynamic_terms(model: Formula, designer: Designer, function: str) -> list[Expr]:
    """Pick the regressors that are one numeric column each."""
    for variable in itertools.chain(*model.terms):
        if column_names(model.outcome) <= column_names(variable):
            fail(variable, f"{function} adds the outcome's lags itself. List only regressors that are not made of it.")
    alone = [term[0] for term in model.terms if len(term) == 1]
    dynamic = [variable for variable in alone if isinstance(designer.evaluator.variable(variable), np.ndarray)]
    bases = [split_lag(variable)[0] for variable in dynamic]
    for variable, base in zip(dynamic, bases, strict=True):
        if variable != base and bases.count(base) > 1:
            fail(variable, f"{function} adds each regressor's lags itself. List the regressor once, without them.")
    return dynamic


def largest_root(coefficients: Array) -> float:
    """Give the largest modulus among the roots of z^p - a_1 z^(p-1) - ... - a_p."""
    root = float(np.abs(np.roots(np.append(1.0, -coefficients))).max(initial=0.0))
    return 1.0 if abs(root - 1) < _ROUNDING else root


def nonstationary_note(root: float) -> list[str]:
    """Warn, and give a note, if the largest root is not inside the unit circle."""
    if root < 1:
        return []
    note = (
        f"The fitted process is not stationary: its largest root has modulus {root:.4f}. Shocks do not die out, no "
        "long-run multiplier exists, and the usual tests do not hold. Consider differences, as in d(y)."
    )
    return [caveat(note)]
