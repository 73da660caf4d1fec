"""`mean(x, by=g)` and its kin: statistics that are learned in each group at the fit, and replayed by `predict`."""

import numpy as np
import pandas as pd

from fepanel._data import Factor, combine, encode
from fepanel._design.context import Context
from fepanel._formula import Expr, column_expr, fail
from fepanel._support import Array, counted, warn
from fepanel.errors import DataWarning

BY_GROUP = ("mean", "median", "sd", "var", "min", "max", "sum", "center", "scale")


def by_group(evaluator: Context, call: Expr) -> Array:
    """Give each row its group's statistic, or its value centred or scaled there. Infinite values count as missing."""
    keywords = {arg.value: arg.args[0] for arg in call.args if arg.kind == "keyword"}
    columns = [arg for arg in call.args if arg.kind != "keyword"]
    if len(columns) != 1 or keywords.keys() - {"by", "na.rm"}:
        fail(call, f"With by=, {call.value} takes one column and no other option, as in {call.value}(x, by=year).")
    x, groups, learned = evaluator.numbers(columns[0]), groups_of(evaluator, keywords["by"]), evaluator.scope.learned
    if call not in learned:
        rows = learning_rows(evaluator, call, x, groups)
        learned[call] = groups.labels, _statistics(call.value, x[rows], groups.codes[rows], groups.n_levels)
    labels, known = learned[call]
    own = known[:, fitted_places(call, groups, labels, "value")]
    if call.value not in ("center", "scale"):
        return own[0]
    centred = np.where(np.isinf(x), np.nan, x) - own[0]
    return centred if call.value == "center" else centred / own[1]


def groups_of(evaluator: Context, by: Expr | None) -> Factor:
    """Code the groups of `by=`. A unit that a bootstrap draws twice is two."""
    if by is None or by.code in ("None", "NULL"):
        return encode(np.zeros(evaluator.frame.n_rows, np.int64))
    return combine([evaluator.frame.factor(x.value) if x.kind == "name" else evaluator.factor(x) for x in _parts(by)])


def learning_rows(evaluator: Context, call: Expr, x: Array, groups: Factor) -> Array:
    """Index the subset's finite values. A group outside the subset, which a lag reads, learns from its own."""
    usable = np.isfinite(x) & (groups.codes >= 0)
    if evaluator.learn_from is not None:
        in_subset = np.bincount(groups.codes[usable & evaluator.learn_from], minlength=groups.n_levels + 1) > 0
        usable &= evaluator.learn_from | ~in_subset[groups.codes]
    return evaluator.observed_rows(call, usable)


def fitted_places(call: Expr, groups: Factor, labels: pd.Index, what: str) -> Array:
    """Give each row's position among the groups of the fit, or -1. Warn of those that it did not have."""
    place = groups.positions_in(labels)
    if unseen := int(((place < 0) & (groups.codes >= 0)).sum()):
        warn(f"{call.name} has no {what} for the group of {counted(unseen, 'row')}, and is NaN there.", DataWarning)
    return place


def _parts(by: Expr) -> list[Expr]:
    """Read `year`, "year", `industry^year` and `c(industry, year)`."""
    if by.kind in ("power", "list") or (by.kind, by.value) in (("call", "c"), ("chain", (":",))):
        return [expr for arg in by.args for expr in _parts(arg)]
    if by.kind == "chain" and all(arg.kind == "name" for arg in by.args):
        fail(by, "For the groups that several columns form, write by=a^b; for arithmetic, I(...).")
    return [column_expr(by.value) if by.kind == "text" else by]


def _statistics(name: str, x: Array, codes: Array, n_groups: int) -> Array:
    """(statistics, groups + 1), with NaN for a group that has no value, and last for a row that has no group."""
    grouped = pd.Series(x).groupby(codes)
    if name == "scale":  # The deviation of a constant may be rounding error, and not zero.
        found = [grouped.mean(), grouped.std().where(grouped.min() < grouped.max())]
    else:
        found = [grouped.agg({"sd": "std", "center": "mean"}.get(name, name))]
    return np.array([values.reindex(range(n_groups + 1)).to_numpy(float) for values in found])
