"""Find a treatment that only one or two clusters get, and write the randomization test for it."""

from math import comb
from typing import NamedTuple

import numpy as np

from fepanel._diagnostics._linear_model import LinearModel
from fepanel._diagnostics.diagnosis.layout import Axis, Dimensions, quoted
from fepanel._rows import group_sums

_MOST_TREATED = 2
# With fewer assignments than this, no p-value reaches 5%.
_FEWEST_ASSIGNMENTS = 20


class FewTreated(NamedTuple):
    """A coefficient, the number of clusters in which its regressor is not zero, and the `ritest` call if one serves."""

    name: str
    n_treated: int
    call: str


def few_treated(lm: LinearModel, layout: Dimensions) -> FewTreated | None:
    """Give the first slope whose regressor is zero in all but one or two of several clusters."""
    design, cluster = lm.design, layout.cluster
    if cluster is None or cluster.size <= 2 * _MOST_TREATED:
        return None
    groups = design.sample.factor(cluster.columns)
    for name, x in zip(*design.x.joined(design.endogenous), strict=True):
        if name in layout.focus and np.count_nonzero(x) <= _MOST_TREATED * groups.counts.max():
            count = int(np.count_nonzero(group_sums(groups, [np.abs(x)])))
            if count <= _MOST_TREATED:
                can_reject = comb(cluster.size, count) >= _FEWEST_ASSIGNMENTS
                return FewTreated(name, count, _ritest_call(lm, layout, cluster, name) * can_reject)
    return None


def _ritest_call(lm: LinearModel, layout: Dimensions, cluster: Axis, name: str) -> str:
    """Shuffle the regressor's own column, path by path, or the factor of an interaction that marks the treated."""
    sample, time = lm.design.sample, layout.time
    if not lm.fit.traits.projection or lm.kind not in ("pooling", "within") or len(cluster.columns) > 1:
        return ""
    opening = f"fp.ritest(m.with_vcov({quoted(f'~{cluster.code}')}), {quoted(name)}"
    for column in [name] if name in sample.frame else [part for part in name.split(":") if part in sample.frame]:
        permute = f", permute={quoted(column)}" * (column != name)
        paths = "" if _is_constant(lm, column, cluster.columns) else None
        if paths is None and column == name and time and _is_constant(lm, column, cluster.columns + time.columns):
            paths = f", time={quoted(time.name)}"
        if paths is not None:
            return f"{opening}{permute}, cluster={quoted(cluster.name)}{paths})"
    return ""


def _is_constant(lm: LinearModel, column: str, within: tuple[str, ...]) -> bool:
    sample = lm.design.sample
    return sample.factor((*within, column)).n_levels == sample.factor(within).n_levels
