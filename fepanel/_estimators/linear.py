"""From columns free of the effects to the result of least squares."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fepanel._absorb import Stopping
from fepanel._design import Design
from fepanel._estimators import assemble
from fepanel._estimators.least_squares import LinearFit, least_squares, sum_of_squares
from fepanel._estimators.nickell import nickell_note
from fepanel._estimators.partial import Partialled
from fepanel._support import Array
from fepanel.errors import FormulaError
from fepanel.vcov import Covariance, SmallSample

# Residuals below this share of the outcome's sum of squares are rounding error.
_PERFECT = 1e-22


class Settings(NamedTuple):
    """What a call chose for inference and for the engine."""

    covariance: Covariance
    rules: SmallSample
    stopping: Stopping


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


def ols_fields(design: Design, columns: Partialled, settings: Settings, **changes: Any) -> dict[str, Any]:
    """Regress the first column on the others; `changes` go to `linear_fields`."""
    check_not_empty(design)
    floors = None if columns.floors is None else columns.floors[1:]
    solution = least_squares(columns.block, design.x.names, design.weights, floors, columns.products)
    fields = linear_fields(design, solution, columns, settings, **changes)
    if solution.collinear:
        assemble.warn_collinear(solution.collinear, absorbed_names(design, columns, design.x.names))
    return fields


def linear_fields(
    design: Design,
    solution: LinearFit,
    columns: Partialled,
    settings: Settings,
    *,
    outcome: int = 0,
    estimator: str = "OLS",
    tests: Sequence[str] = (),
    **changes: Any,
) -> dict[str, Any]:
    """Give the fields of a `LinearResult`. `outcome` is a position among the columns; `changes` go to the `Fit`."""
    fit = assemble.fit_of(design, solution, settings.rules, _stopping=settings.stopping, **changes)
    n_parameters = fit._count_parameters(rule="full")
    assemble.check_enough_rows(fit.nobs, n_parameters)
    within_ss = float(columns.products[outcome, outcome])
    centred = columns.centred_ss
    total = total_ss(net_outcome(design), design.weights) if centred is None else float(centred[outcome])
    floor = _PERFECT * max(total, 1e-6 * within_ss)
    notes = assemble.perfect_fit_note(solution.ssr, floor, design.formula.outcome.name) + nickell_note(design)
    info = assemble.describe(design, estimator, ("r2", "ar2", *["wr2"] * bool(design.effects), "rmse", *tests), notes)
    return assemble.result_fields(design, solution, fit, settings.covariance, info) | {
        "_ssr": solution.ssr,
        "_total_ss": total,
        "_within_ss": within_ss if design.effects else None,
        "_n_parameters": n_parameters,
    }


def total_ss(y: Array, weights: Array | None) -> float:
    """Give the weighted sum of squares about the mean."""
    return sum_of_squares(y - np.average(y, weights=weights), weights)
