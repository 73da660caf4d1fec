"""`winsor(x, p=0.01, by=None)`: a column clipped at its p and 1 - p quantiles, overall or in each group."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from fepanel._data import Factor
from fepanel._design.by_group import fitted_places, groups_of, learning_rows
from fepanel._design.context import Context
from fepanel._formula import Expr, fail
from fepanel._support import Array


def winsorised(evaluator: Context, call: Expr, given: Mapping[str, Expr]) -> Array:
    """Clip at the fit's quantiles. An infinite value stays, so that its row is dropped and counted."""
    x, groups = evaluator.numbers(given["x"]), groups_of(evaluator, given.get("by"))
    if call not in evaluator.scope.learned:
        p = evaluator.constant(given["p"]) if "p" in given else 0.01
        if isinstance(p, bool) or not isinstance(p, int | float) or not 0 <= p < 0.5:
            fail(given["p"], "p is the share clipped in each tail: at least 0 and below 0.5, as in 0.01 for 1%.")
        evaluator.scope.learned[call] = groups.labels, _bounds(evaluator, call, x, groups, p)
    labels, bounds = evaluator.scope.learned[call]
    place = fitted_places(call, groups, labels, "quantiles")
    return np.where(np.isinf(x), x, x.clip(bounds[0, place], bounds[1, place]))


def _bounds(evaluator: Context, call: Expr, x: Array, groups: Factor, p: float) -> Array:
    """(2, groups + 1): the quantiles, then NaN."""
    rows = learning_rows(evaluator, call, x, groups)
    by_group, bounds = pd.Series(x[rows]).groupby(groups.codes[rows]), np.full((2, groups.n_levels + 1), np.nan)
    for side, share in zip(bounds, (p, 1 - p), strict=True):
        quantiles = by_group.quantile(share)
        side[quantiles.index] = quantiles
    return bounds
