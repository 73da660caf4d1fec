"""`Between(x)` and `Within(x)`: the mean of a column in each unit or period, and the column less that."""

import numpy as np
import pandas as pd

from fepanel._data import Factor, PanelIndex, required_index
from fepanel._design.context import Context
from fepanel._design.factors import bind
from fepanel._formula import Expr, fail
from fepanel._support import Array

MEAN_CALLS = ("Between", "Within")


def group_mean_call(evaluator: Context, call: Expr, index: PanelIndex | None, frequencies: Array | None) -> Array:
    """Evaluate either call. The means are learned at the fit, from the finite values in the subset."""
    given, learned = bind(call, ("x", "effect")), evaluator.scope.learned
    x = evaluator.numbers(given["x"])
    if call in learned:
        column, labels, known = learned[call]
        means = replayed_means(evaluator.frame.factor(column), x, labels, known)
    else:
        column = _grouping(call, evaluator.constant(given["effect"]) if "effect" in given else "individual", index)
        groups, counts = evaluator.frame.factor(column), np.ones(x.size) if frequencies is None else frequencies
        known = _means(groups, x, counts if evaluator.learn_from is None else counts * evaluator.learn_from)
        learned[call], means = (column, groups.labels, known), np.append(known, np.nan)[groups.codes]
    return means if call.value == "Between" else x - means


def replayed_means(groups: Factor, x: Array, labels: pd.Index, known: Array) -> Array:
    """Give each new row the mean that its group had at the fit or, if it had none, the mean of its own rows."""
    learned = np.append(known, np.nan)[groups.positions_in(labels)]
    return np.where(np.isnan(learned), np.append(_means(groups, x, np.ones(x.size)), np.nan)[groups.codes], learned)


def _grouping(call: Expr, effect: object, index: PanelIndex | None) -> str:
    if effect not in ("individual", "time"):
        fail(call, f"{call.value} takes effect='individual' or effect='time'.")
    if effect == "time":
        return required_index(index, call.name).time
    if index is None or index.unit is None:
        fail(call, f'{call.value} needs the panel\'s units. Pass index=("unit", "time").')
    return index.unit


def _means(groups: Factor, x: Array, counts: Array) -> Array:
    """Give NaN for a group with no value that counts."""
    used = np.isfinite(x) & (groups.codes >= 0) & (counts > 0) & np.isfinite(counts)
    codes, counts = groups.codes[used], counts[used]
    masses = np.bincount(codes, counts, groups.n_levels)
    return np.bincount(codes, x[used] * counts, groups.n_levels) / np.where(masses > 0, masses, np.nan)
