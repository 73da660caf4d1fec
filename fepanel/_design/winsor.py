"""`winsor(x, p=0.01, by=None)`: a column clipped at its p and 1 - p quantiles, overall or in each group."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from fepanel._data import Factor, combine, encode
from fepanel._design.context import Context
from fepanel._formula import Expr, column_expr, fail
from fepanel._support import Array, counted, warn
from fepanel.errors import DataWarning


def winsorised(evaluator: Context, call: Expr, given: Mapping[str, Expr]) -> Array:
    """Clip at the fit's quantiles. An infinite value stays, so that its row is dropped and counted."""
    x, groups = evaluator.numbers(given["x"]), _groups(evaluator, given.get("by"))
    if call not in evaluator.scope.learned:
        p = evaluator.constant(given["p"]) if "p" in given else 0.01
        if isinstance(p, bool) or not isinstance(p, int | float) or not 0 <= p < 0.5:
            fail(given["p"], "p is the share clipped in each tail: at least 0 and below 0.5, as in 0.01 for 1%.")
        evaluator.scope.learned[call] = groups.labels, _bounds(evaluator, call, x, groups, p)
    labels, bounds = evaluator.scope.learned[call]
    place = groups.positions_in(labels)
    if unseen := int(((place < 0) & (groups.codes >= 0)).sum()):
        warn(f"{call.name} has no quantiles for the group of {counted(unseen, 'row')}, and is NaN there.", DataWarning)
    return np.where(np.isinf(x), x, x.clip(bounds[0, place], bounds[1, place]))


def _groups(evaluator: Context, by: Expr | None) -> Factor:
    if by is None or by.code in ("None", "NULL"):
        return encode(np.zeros(evaluator.frame.n_rows, np.int64))
    return combine([evaluator.factor(expr) for expr in _variables(by)])


def _variables(by: Expr) -> list[Expr]:
    """Read `year`, "year", `industry^year` and `c(industry, year)`."""
    if by.kind in ("power", "list") or (by.kind, by.value) in (("call", "c"), ("chain", (":",))):
        return [expr for arg in by.args for expr in _variables(arg)]
    if by.kind == "chain" and all(arg.kind == "name" for arg in by.args):
        fail(by, "For the groups that several columns form, write by=a^b; for arithmetic, I(...).")
    return [column_expr(by.value) if by.kind == "text" else by]


def _bounds(evaluator: Context, call: Expr, x: Array, groups: Factor, p: float) -> Array:
    """(2, groups + 1): the quantiles, then NaN. A group outside the subset, which a lag reads, has its own."""
    usable = np.isfinite(x) & (groups.codes >= 0)
    if evaluator.learn_from is not None:
        in_subset = np.bincount(groups.codes[usable & evaluator.learn_from], minlength=groups.n_levels + 1) > 0
        usable &= evaluator.learn_from | ~in_subset[groups.codes]
    rows = evaluator.observed_rows(call, usable)
    by_group, bounds = pd.Series(x[rows]).groupby(groups.codes[rows]), np.full((2, groups.n_levels + 1), np.nan)
    for side, share in zip(bounds, (p, 1 - p), strict=True):
        quantiles = by_group.quantile(share)
        side[quantiles.index] = quantiles
    return bounds
