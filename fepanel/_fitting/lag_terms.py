"""Read a formula's terms as lags: of which variable, and how far behind the outcome."""

import math

from fepanel._formula import LAG_OPERATORS, Expr, Formula
from fepanel._formula.terms import expand_lags


def split_lag(variable: Expr) -> tuple[Expr, int]:
    """Give what a term is a lag of, and the order, through any nesting; a lead is negative, and anything else 0."""
    sign = {"l": 1, "f": -1}.get(LAG_OPERATORS.get(variable.value, "")) if variable.kind == "call" else None
    order = variable.args[1] if sign and len(variable.args) == 2 else None
    if sign is None or order is None or order.kind != "number" or not isinstance(order.value, int):
        return variable, 0
    base, inner = split_lag(variable.args[0])
    return base, inner + sign * order.value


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
    base, order = split_lag(expand_lags(variable)[0])
    if base.kind == "name":
        return order if base.value == column else math.inf
    return order + min((_latest(argument, column) for argument in base.args), default=math.inf)
