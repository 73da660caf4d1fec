"""Lag polynomials: naming a variable's lags, and judging stationarity."""

import numpy as np

from fepanel._caveats import caveat
from fepanel._formula import Expr, parse_expression
from fepanel._formula.terms import expand_lags
from fepanel._support import Array

# A root this close to one is one, up to rounding.
_ROUNDING = 1e-9


def lagged(variable: Expr, order: int) -> Expr:
    """Give `l(variable, order)` as a formula's term; lag 0 is the variable itself."""
    return expand_lags(parse_expression(f"l({variable.code}, {order})"))[0]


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
