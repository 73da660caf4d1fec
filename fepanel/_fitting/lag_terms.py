"""Read a formula's terms as lags: of which variable, and how far behind the outcome."""

import math

from fepanel._formula import Expr, Formula
from fepanel._formula.identity import readings
from fepanel._formula.identity import split_lag as split_lag


def column_names(variable: Expr) -> set[str]:
    """Name the columns that a term is made of."""
    return {node.value for node in variable.walk() if node.kind == "name"}


def periods_behind(variable: Expr, outcome: Expr) -> float:
    """Count the periods by which a term trails the outcome, whatever transforms it; infinite if it is not made of it.

    `l(log(y))`, `log(l(y))` and `I(l(y)^2)` are all one period behind `y`, `log(y)` and `d(y)`.
    """
    gaps = (_latest(variable, column) - _latest(outcome, column) for column in column_names(outcome))
    return max(gaps, default=math.inf)


def outcome_lags(formula: Formula, furthest: float = math.inf) -> list[Expr]:
    """List the regressors that are made of the outcome's past, up to `furthest` periods back."""
    behind = {variable: periods_behind(variable, formula.outcome) for term in formula.terms for variable in term}
    return [variable for variable, periods in behind.items() if 0 < periods <= furthest and math.isfinite(periods)]


def _latest(variable: Expr, column: str) -> float:
    """Give the shortest lag at which a term reads a column."""
    return min((lag for name, lag in readings((variable,)) if name == column), default=math.inf)
