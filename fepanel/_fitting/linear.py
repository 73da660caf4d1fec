"""From columns free of the effects to the result of least squares."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fepanel._algebra.least_squares import LinearFit, is_perfect_fit, least_squares, sum_of_squares
from fepanel._algebra.partial import Partialled
from fepanel._design import Design
from fepanel._fitting import assemble
from fepanel._fitting.nickell import nickell_note
from fepanel._fitting.options import Settings
from fepanel._results import Core, Squares
from fepanel._support import Array
from fepanel.errors import FormulaError
from fepanel.vcov._traits import Traits


class Linear(NamedTuple):
    """The parts of a `LinearResult`."""

    core: Core
    squares: Squares


def net_outcome(design: Design) -> Array:
    """Give the outcome less any offset."""
    return design.y if design.offset is None else design.y - design.offset


def check_not_empty(design: Design) -> None:
    """Raise for a model with nothing to estimate."""
    if not design.x.names and not design.effects:
        raise FormulaError("The model has no regressor, intercept or fixed effect. Add one.")


def absorbed_names(design: Design, columns: Partialled, names: Sequence[str]) -> list[str]:
    """Name those of the last columns that the effects alone explain."""
    if columns.floors is None or not design.effects:
        return []
    gone = columns.products.diagonal() <= columns.floors
    return [name for name, is_gone in zip(names, gone[len(gone) - len(names) :], strict=True) if is_gone]


def fit_ols(
    design: Design, columns: Partialled, settings: Settings, estimator: str = "OLS", z_tests: bool = False
) -> Linear:
    """Regress the first column on the others."""
    check_not_empty(design)
    floors = None if columns.floors is None else columns.floors[1:]
    solution = least_squares(columns.block, design.x.names, design.weights, floors, columns.products)
    parts = linear_parts(design, solution, columns, settings, estimator=estimator, z_tests=z_tests)
    if solution.collinear:
        assemble.warn_collinear(solution.collinear, absorbed_names(design, columns, design.x.names))
    return parts


def linear_parts(
    design: Design,
    solution: LinearFit,
    columns: Partialled,
    settings: Settings,
    *,
    outcome: int = 0,
    estimator: str = "OLS",
    tests: Sequence[str] = (),
    traits: Traits = assemble.OLS,
    z_tests: bool = False,
) -> Linear:
    """Describe a solution, whose `outcome` is a position among the columns."""
    fit = assemble.fit_of(design, solution, settings.rules, traits, z_tests)
    n_parameters = fit.count_parameters(rule="full")
    assemble.check_enough_rows(fit.nobs, n_parameters)
    within_ss = float(columns.products[outcome, outcome])
    centred = columns.centred_ss
    total = total_ss(net_outcome(design), design.weights) if centred is None else float(centred[outcome])
    notes = assemble.perfect_fit_note(design) if is_perfect_fit(solution.ssr, total, within_ss) else []
    notes += nickell_note(design)
    info = assemble.describe(design, estimator, ("r2", "ar2", *["wr2"] * bool(design.effects), "rmse", *tests), notes)
    squares = Squares(solution.ssr, total, within_ss if design.effects else None, n_parameters)
    return Linear(assemble.solved_core(design, solution, fit, settings, info), squares)


def total_ss(y: Array, weights: Array | None) -> float:
    """Give the weighted sum of squares about the mean."""
    return sum_of_squares(y - np.average(y, weights=weights), weights)
