"""Find regressors that vary only by group and period, so that a group's units are not separate clusters (Moulton)."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from fepanel._data import Factor, example_rows
from fepanel._diagnostics._linear_model import LinearModel
from fepanel._diagnostics.diagnosis.layout import Axis, Dimensions, axes_of
from fepanel._diagnostics.diagnosis.scores import RowInfluence
from fepanel._fitting.lag_terms import column_names
from fepanel._results.core import control_dummies
from fepanel._rows import Groups, cells, group_sums, is_nested
from fepanel._support import Array, listing
from fepanel.errors import FepanelError

_SOURCE = "Moulton 1990; Abadie, Athey, Imbens and Wooldridge 2023"
# Fewer groups than this are the arms of a treatment, not the places that it was given to.
_FEWEST_GROUPS = 3
# With this many paths, a regressor that is not in whole numbers was measured by group, and is no dose.
_MANY_PATHS = 10
_SCREENED_ROWS = 1000


class _Candidate(NamedTuple):
    """A column that groups the units, and the regressors that are the same within each group and period."""

    axis: Axis
    regressors: list[str]
    is_certain: bool
    """Whether the design alone shows that they were set by group. A few discrete paths may be shared by chance."""


def regrouped(lm: LinearModel, layout: Dimensions, scores: RowInfluence) -> Dimensions:
    """Cluster by the coarsest column by which a regressor is set, or record that there is none to cluster by."""
    unit, cluster = layout.unit, layout.cluster
    if unit is None or cluster is None or lm.kind == "between":
        return layout
    paths = _Paths(lm, layout, unit)
    found = sorted(paths.candidates(), key=lambda candidate: candidate.axis.size)
    period = f" and {layout.time.name}" if layout.time else ""
    coarser = [c for c in found if c.axis.size < cluster.size and is_nested(cluster.groups, c.axis.groups)]
    for axis, names, is_certain in coarser:
        if is_certain or scores.coarser_pvalue(axis, cluster) < 0.05:
            reason = f"{listing(names, 3)} varies only by {axis.name}{period} ({_SOURCE})"
            return layout._replace(cluster=axis, why_cluster=reason)
    if coarser:
        axis, names, _ = coarser[-1]
        hint = f"{listing(names, 3)} varies only by {axis.name}{period}: cluster by {axis.name} if it was set that way."
        return layout._replace(hint=hint)
    shared = None if found else paths.shared(cluster)
    if shared is None:
        return layout
    doubt = (
        f"The {unit.size:,} values of {unit.name} share only {shared[1]:,} paths of {shared[0]}, so they are not "
        f"separate clusters, and these errors may be far too small ({_SOURCE}). Add the column that groups them to "
        "the data, and diagnose again."
    )
    return layout._replace(doubt=doubt)


class _Paths:
    """The regressors that differ between units, on the design's rows."""

    def __init__(self, lm: LinearModel, layout: Dimensions, unit: Axis) -> None:
        design = lm.design
        self._lm, self._sample = lm, design.sample
        self._unit = self._sample.factor(unit.columns)
        whole = Factor(Groups(np.zeros(design.y.size, int), 1), pd.Index([0]))
        self._time = self._sample.factor(layout.time.columns) if layout.time else whole
        controls, periods = control_dummies(design.factors), _representatives(self._time)
        columns = zip(*design.x.joined(design.endogenous).joined(design.instruments), strict=True)
        self._columns = {name: x for name, x in columns if name not in controls and not _repeats(x, periods)}

    def candidates(self) -> Iterator[_Candidate]:
        for name, groups in self._groupings():
            within = cells(groups, self._time).groups
            rows = _representatives(within)
            names = [regressor for regressor, x in self._columns.items() if _repeats(x, rows)]
            # With a row to each cell, as when a group's units follow one another in time, anything repeats.
            if not names or 2 * within.n_levels > rows.size or self._is_cohort(groups, self._columns[names[0]]):
                continue
            chosen = np.unique(rows)
            n_paths = self._count_paths(groups, [self._columns[regressor] for regressor in names], chosen)
            values = [self._columns[regressor][chosen] for regressor in names]
            is_measured = n_paths >= _MANY_PATHS and any((x != x.round()).any() for x in values)
            is_rich = is_measured or any(self._is_rich(x, n_paths) for x in values)
            for axis in axes_of(self._lm, [(name,)]):
                yield _Candidate(axis, names, is_rich or groups.n_levels >= 2 * n_paths)

    def shared(self, cluster: Axis) -> tuple[str, int] | None:
        """Name a continuous regressor that has far fewer paths than there are clusters, and count them."""
        busiest = self._time.codes == self._time.counts.argmax()
        for name, x in self._columns.items():
            if 2 * pd.unique(x[busiest]).size <= cluster.size and self._is_rich(x, 1):
                n_paths = min(self._count_paths(self._unit, [x], np.arange(x.size)), self._count_linked(x))
                if 2 * n_paths <= cluster.size and self._is_rich(x, n_paths):
                    return name, n_paths
        return None

    def _groupings(self) -> Iterator[tuple[str, Factor]]:
        """Give the data's columns that put the units into groups, but for those that the slopes are made of."""
        design, frame = self._lm.design, self._sample.frame
        formula, controls = design.formula, {term.variable for term in design.factors if not term.explicit}
        terms = formula.terms + formula.endogenous + formula.instruments
        variables = [x for term in terms for x in term if len(term) > 1 or x.name not in controls]
        used = set[str]().union(*map(column_names, [formula.outcome, *variables]))
        rows = np.linspace(0, design.y.size - 1, _SCREENED_ROWS).astype(int)
        pairs = np.array([rows, _representatives(self._unit)[rows]])
        pairs = pairs if self._sample.rows is None else self._sample.rows[pairs]
        for name in frame.names if self._columns else ():
            with suppress(FepanelError, TypeError, ValueError):  # Any column may hold what cannot be compared.
                if name not in used and _may_be_label(frame.column(name), pairs):
                    groups = self._sample.factor(name)
                    if _FEWEST_GROUPS <= groups.n_levels <= self._unit.n_levels / 2 and is_nested(self._unit, groups):
                        yield name, groups

    def _count_paths(self, groups: Groups, columns: list[Array], rows: Array) -> int:
        """Count the distinct paths of the groups, on `rows` that hold each group and period once."""
        periods = pd.util.hash_array(self._time.codes[rows].astype(np.int64))
        for x in columns:
            periods = pd.util.hash_array(periods ^ pd.util.hash_array(x[rows] + 0.0))
        sums = np.zeros(groups.n_levels, np.uint64)
        np.add.at(sums, groups.codes[rows], periods)
        return np.unique(sums).size

    def _count_linked(self, x: Array) -> int:
        """Count paths where units are seen in different periods: link those that ever share a period's value."""
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        codes, values = pd.factorize(x)
        shared, n_units = cells(self._time, Groups(codes, values.size)).groups, self._unit.n_levels
        edges = np.ones(x.size), (self._unit.codes.astype(np.int64), n_units + shared.codes.astype(np.int64))
        count, labels = connected_components(sparse.coo_matrix(edges, (n_units + shared.n_levels,) * 2), directed=False)
        linked = cells(Groups(labels[self._unit.codes], count), self._time).groups
        return count if _repeats(x, _representatives(linked)) else n_units

    def _is_rich(self, x: Array, n_paths: int) -> bool:
        """Tell a regressor with clearly more values than a dose for each path, or an age, could give."""
        return pd.unique(x).size > 1.5 * (n_paths + self._time.n_levels)

    def _is_cohort(self, groups: Factor, x: Array) -> bool:
        """Tell a column that holds the date of treatment: it describes the regressor, and did not assign it."""
        starts = self._time.labels.get_indexer(groups.labels)[groups.codes]
        if not (starts >= 0).any():
            return False
        before, after = (
            group_sums(groups, [(x != 0) & side])[0] for side in (self._time.codes < starts, self._time.codes == starts)
        )
        treated = group_sums(groups, [x != 0])[0] > 0
        return bool(((before == 0) & (after > 0))[treated].all())


def _representatives(groups: Groups) -> Array:
    """Give, for each row, one row of its group."""
    return example_rows(groups)[groups.codes]


def _repeats(x: Array, rows: Array) -> bool:
    return all(np.array_equal(x[:most], x[rows[:most]]) for most in (_SCREENED_ROWS, None))


def _may_be_label(column: pd.Series, pairs: Array) -> bool:
    """Check on a few pairs of one unit's rows that a column is constant within units, and is no measurement."""
    first, second = (np.asarray(column.array.take(rows)) for rows in pairs)
    return bool((first == second).all()) and (first.dtype.kind != "f" or bool((first == first.round()).all()))
