"""The least-squares fit from which every error model starts."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fepanel._absorb import Effect
from fepanel._absorb.structure import exact_rank
from fepanel._algebra.least_squares import LinearFit, floors_of, least_squares
from fepanel._algebra.partial import partial_out
from fepanel._design import Design
from fepanel._fitting import assemble
from fepanel._fitting.linear import absorbed_names, check_not_empty, net_outcome
from fepanel._fitting.residual_fit import fits_perfectly
from fepanel._support import Array
from fepanel.errors import EstimationError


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


def start_fit(design: Design, absorbed: Sequence[Effect] | None = None, hidden: Array | Sequence[Array] = ()) -> Start:
    """Fit least squares with the `absorbed` effects (by default all) and `hidden` columns, naming what is dropped."""
    check_not_empty(design)
    effects = design.effects if absorbed is None else tuple(absorbed)
    partial = dataclasses.replace(design, effects=effects)
    columns = partial_out(partial, [net_outcome(design), *hidden, *design.x.columns])
    floors = floors_of(columns.block, design.weights) if columns.floors is None else columns.floors
    names = [""] * len(hidden) + design.x.names
    ols = least_squares(columns.block, names, design.weights, floors[1:], columns.products)
    n_parameters = len(ols.names) + (exact_rank(effects) if effects else 0)
    assemble.check_enough_rows(design.y.size, n_parameters)
    if fits_perfectly(design, ols.ssr):
        raise EstimationError(
            f"The model fits {design.formula.outcome.name} perfectly, so it leaves no errors to model. Check that "
            "the outcome varies, and that no regressor or effect is built from it."
        )
    collinear = tuple(filter(None, ols.collinear))
    assemble.warn_collinear(collinear, absorbed_names(partial, columns, design.x.names))
    kept = np.append(0, 1 + ols.basis.kept)
    block = columns.block if kept.size == len(columns.block) else columns.block[kept]
    return Start(block, floors[kept[1:]], ols, ols.names.count(""), collinear, n_parameters)
