"""The further regressions that tests need: the same formula under other effects, and auxiliary ones."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fepanel._absorb import Effect
from fepanel._absorb.structure import exact_rank
from fepanel._algebra.least_squares import LinearFit, is_perfect_fit, least_squares
from fepanel._algebra.partial import partial_out
from fepanel._design import Design, Matrix
from fepanel._diagnostics._linear_model import LinearModel
from fepanel._fitting.transforms import with_effects
from fepanel._results import HypothesisTest, f_test
from fepanel._support import Array, caveat
from fepanel.errors import EstimationError


class Residual(NamedTuple):
    """What a regression leaves: a sum of squares and its degrees of freedom."""

    ssr: float
    df: int


def regress(design: Design, y: Array, x: Matrix, effects: Sequence[Effect]) -> LinearFit:
    """Regress `y` on `x` and any effects, under the design's weights."""
    columns = partial_out(dataclasses.replace(design, effects=tuple(effects)), [y, *x.columns])
    floors = None if columns.floors is None else columns.floors[1:]
    return least_squares(columns.block, x.names, design.weights, floors, columns.products)


def regressors(design: Design) -> Matrix:
    """Give the regressors in levels, with the intercept that absorbed effects replaced."""
    return with_effects(design, None).x


def slopes(design: Design) -> Matrix:
    """Give the regressors in levels, without the intercept."""
    return design.x.without_intercept()


def unnamed(columns: Array | Sequence[Array]) -> Matrix:
    """Name auxiliary columns by their positions."""
    return Matrix([str(j) for j in range(len(columns))], list(columns))


def refit(lm: LinearModel, effects: Sequence[Effect] = ()) -> LinearFit:
    """Fit the model's formula on its rows with these effects in place of its own; with none, pooled."""
    has_constant = any(effect.intercept for effect in effects)
    design = lm.design
    return regress(design, lm.outcome, slopes(design) if has_constant else regressors(design), effects)


def left_by(solution: LinearFit, effects: Sequence[Effect], nobs: int) -> Residual:
    """Count a regression's degrees of freedom by the exact rank of its effects."""
    return Residual(solution.ssr, nobs - len(solution.names) - (exact_rank(effects) if effects else 0))


def nested_f_test(lm: LinearModel, name: str, null: str, narrow: Residual, wide: Residual) -> HypothesisTest:
    """Test a regression against a wider one that contains it."""
    extra = narrow.df - wide.df
    if extra < 1:
        raise EstimationError(f"The model's other terms already allow for what the {name} would test.")
    if wide.df < 1 or is_perfect_fit(wide.ssr, narrow.ssr):
        raise EstimationError(
            f"{lm.function} has too few rows in each group: the unrestricted model fits them perfectly. "
            "Use fewer regressors, or a longer panel."
        )
    return f_test(name, null, (narrow.ssr - wide.ssr) / extra / (wide.ssr / wide.df), extra, wide.df)


def caveat_if(applies: bool | np.bool_, message: str) -> tuple[str, ...]:
    """Warn that a test should not be trusted here, and give the same words as a note on its result."""
    return (caveat(message),) if applies else ()
