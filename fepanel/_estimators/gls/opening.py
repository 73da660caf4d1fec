"""What the error models share before they part: the design, and its least-squares fit."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fepanel._absorb import Effect
from fepanel._absorb.structure import exact_rank
from fepanel._design import Design
from fepanel._estimators import assemble
from fepanel._estimators.least_squares import LinearFit, floors_of, least_squares, sum_of_squares
from fepanel._estimators.panel.setup import refuse_parts
from fepanel._estimators.partial import partial_out
from fepanel._formula import Formula, parse
from fepanel._rows import Groups
from fepanel._support import Array
from fepanel.errors import EstimationError, FormulaError, OptionError
from fepanel.vcov import IID, Covariance

# Residuals below this share of the outcome's sum of squares are rounding error.
_PERFECT = 1e-20


class Start(NamedTuple):
    """A least-squares fit, whose first `n_hidden` independent regressors stand for effects and are not reported."""

    block: Array
    """The outcome, then the independent regressors, free of the absorbed effects."""
    floors: Array
    ols: LinearFit
    n_hidden: int
    collinear: tuple[str, ...]
    n_parameters: int

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the reported regressors."""
        return self.ols.names[self.n_hidden :]


def read_formula(function: str, text: str) -> Formula:
    """Read one model with no instruments."""
    formula = parse(text)
    refuse_parts(function, formula, "instruments")
    return formula


def refuse_covariance(function: str, vcov: Any, cluster: Any, ssc: Any, advice: str) -> None:
    """Raise for any covariance but the one that the error model implies."""
    is_own = vcov is None or isinstance(vcov, IID) or (isinstance(vcov, str) and vcov.casefold() == "iid")
    if not is_own or cluster is not None or ssc is not None:
        raise OptionError(
            f"{function} has one covariance, which its error model implies, so it takes no vcov=, cluster= or ssc=. "
            + advice
        )


def refuse_idle_ssc(covariance: Covariance, ssc: Any) -> None:
    """Raise for small-sample rules that the model's own covariance would ignore."""
    if ssc is not None and isinstance(covariance, IID):
        raise OptionError("ssc= applies to a sandwich, not to this model's own covariance. Give vcov= too, or no ssc=.")


def outcome(design: Design) -> Array:
    """Give the outcome, less any offset."""
    return design.y if design.offset is None else design.y - design.offset


def start_fit(design: Design, absorbed: Sequence[Effect] | None = None, hidden: Array | Sequence[Array] = ()) -> Start:
    """Fit least squares with the `absorbed` effects (by default all) and `hidden` columns, naming what is dropped."""
    if not design.x.names and not design.effects:
        raise FormulaError("The model has no regressor, intercept or fixed effect. Add one.")
    y = outcome(design)
    total_ss = sum_of_squares(y - y.mean(), design.weights)
    effects = design.effects if absorbed is None else tuple(absorbed)
    columns = partial_out(dataclasses.replace(design, effects=effects), [y, *hidden, *design.x.columns])
    floors = floors_of(columns.block, design.weights) if columns.floors is None else columns.floors
    names = [""] * len(hidden) + design.x.names
    ols = least_squares(columns.block, names, design.weights, floors[1:], columns.products)
    n_parameters = len(ols.names) + (exact_rank(effects) if effects else 0)
    assemble.check_enough_rows(design.y.size, n_parameters)
    if ols.ssr <= _PERFECT * max(total_ss, 1e-6 * sum_of_squares(y, design.weights)):
        raise EstimationError(
            f"The model fits {design.formula.outcome.name} perfectly, so it leaves no errors to model. Check that "
            "the outcome varies, and that no regressor or effect is built from it."
        )
    collinear = tuple(filter(None, ols.collinear))
    wiped = np.flatnonzero((columns.products.diagonal()[1:] <= floors[1:]) & bool(effects))
    assemble.warn_collinear(collinear, [names[j] for j in wiped if names[j]])
    kept = np.append(0, 1 + ols.basis.kept)
    block = columns.block if kept.size == len(columns.block) else columns.block[kept]
    return Start(block, floors[kept[1:]], ols, ols.names.count(""), collinear, n_parameters)


def effect_on(effect: Effect, rows: Array) -> Effect:
    """Put an effect on other rows, with the same levels."""
    groups = Groups(effect.groups.codes[rows], effect.groups.n_levels)
    return Effect(groups, tuple(slope[rows] for slope in effect.slopes), effect.intercept)
