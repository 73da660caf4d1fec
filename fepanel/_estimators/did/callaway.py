"""Callaway and Sant'Anna's estimator: a two-by-two comparison for each cohort in each period."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from fepanel._data import by_level
from fepanel._estimators.did.cells import Cells, InfluenceSums, names_in_table
from fepanel._estimators.did.comparison import Comparison, NoComparisonError
from fepanel._estimators.did.lone import is_lone
from fepanel._estimators.did.method import ByInfluence
from fepanel._estimators.did.sample import Staggered, uncompared_facts
from fepanel._support import Array, caveat, listing
from fepanel.errors import DataError, DataWarning, EstimationError

BasePeriod = Literal["universal", "varying"]
_METHODS = {"dr": "doubly robust", "reg": "outcome regression", "ipw": "inverse probability weights"}

_NO_BASE = "no unit of the cohort is seen in both the period and its base period"
_NO_CONTROL = "no control unit is seen in both the period and its base period"


class Pair(NamedTuple):
    """A cohort, a period and its base period, by position."""

    cohort: int
    period: int
    base: int
    """-1 if no row has it."""
    relative: int
    cell: int
    """Its position in the study's table."""


class Units:
    """A study's units in order of cohort, with their outcomes, controls, weights and clusters."""

    def __init__(self, study: Staggered) -> None:
        self._study, design = study, study.design
        order = np.argsort(study.cohort.astype(np.min_scalar_type(study.starts.size)), kind="stable")
        places = np.empty_like(order)
        places[order] = np.arange(order.size)
        self._rows = study.clock.row_table(places, columns=1 + len(design.x.names))
        self._edges = np.append(0, np.cumsum(np.bincount(study.cohort)))
        self._is_balanced = design.y.size == study.unit.n_levels * study.time.n_levels
        self._y = design.y[self._rows[:-1]]
        self._controls = [column[self._rows[:-1]] for column in design.x.columns]
        self.clusters = _unit_clusters(study)[order]
        self.weights, self.notes = np.ones(order.size), list[str]()
        if design.weights is not None:
            first = self._rows[(self._rows >= 0).argmax(axis=0), np.arange(order.size)]
            self.weights = design.weights[first]
            if (self.weights[places][study.unit.codes] != design.weights).any():
                note = "The weights vary within units, so each unit has the weight of its first period."
                self.notes.append(caveat(note, DataWarning))

    def compared(self, pair: Pair) -> tuple[Array, int]:
        """List the cohort's units and then its controls, among those seen in both periods; count the former."""
        edges, study, own = self._edges, self._study, pair.cohort
        latest = study.ticks[max(pair.period, pair.base)]
        not_yet = study.choices["control"] == "not_yet"
        first = int(np.searchsorted(study.starts, latest, side="right")) if not_yet else study.starts.size - 1
        spans = [(own, own + 1), (first, own), (max(first, own + 1), study.starts.size)]
        units = np.concatenate([np.arange(edges[low], edges[high]) for low, high in spans])
        n_treated = int(edges[own + 1] - edges[own])
        if self._is_balanced and pair.base >= 0:
            return units, n_treated
        seen = (self._rows[pair.period][units] >= 0) & (self._rows[pair.base][units] >= 0)
        return units[seen], int(seen[:n_treated].sum())

    def change(self, pair: Pair, units: Array) -> Array:
        """Give the outcome less that of the base period."""
        return np.asarray(self._y[pair.period][units] - self._y[pair.base][units])

    def controls(self, period: int, units: Array) -> Array:
        """Give the controls in one period, as a (k, units) block."""
        return np.array([column[period][units] for column in self._controls]).reshape(-1, units.size)


class Match:
    """A cohort's units and their controls, which several of its cells often share, with their logit."""

    def __init__(self, units: Units, members: Array, n_treated: int, n_clusters: int) -> None:
        self._units, self.members, self.n_treated = units, members, n_treated
        self._weights, self._clusters = units.weights[members], units.clusters[members]
        self.size = np.bincount(self._clusters[:n_treated], self._weights[:n_treated], n_clusters)
        """The cohort's weight in each cluster."""
        self.lone_treated = is_lone(self.size)
        self.lone_controls = is_lone(np.bincount(self._clusters[n_treated:], self._weights[n_treated:]))
        self._known: tuple[int, Array, Comparison] | None = None

    def estimate(self, pair: Pair, method: str) -> tuple[float, Array]:
        """Give a cell's effect, and its influence by cluster."""
        known, earlier = self._known, min(pair.period, pair.base)
        if known is None or known[0] != earlier:
            controls = self._units.controls(earlier, self.members)
            if known is not None and np.array_equal(known[1], controls):
                comparison = known[2]
            else:
                comparison = Comparison(controls, self._weights, self.n_treated, method)
            known = self._known = earlier, controls, comparison
        estimate, influence = known[2].estimate(self._units.change(pair, self.members))
        return estimate, np.bincount(self._clusters, influence, self.size.size)


def callaway_santanna(study: Staggered) -> ByInfluence:
    """Estimate every cell inside the window."""
    method, base_period = study.choices["est_method"], study.choices["base_period"]
    units, n_clusters, alone = Units(study), study.cluster.n_levels, study.in_one_cluster
    pairs = list(_pairs(study, base_period))
    sums = InfluenceSums(len(pairs), n_clusters, with_sizes=True)
    found, lone, failed = [], [], dict[str, list[int]]()
    match, n_compared = None, 0
    for pair in pairs:
        members, n_treated = units.compared(pair)
        try:
            if n_treated in (0, members.size):
                raise NoComparisonError(_NO_CONTROL if n_treated else _NO_BASE)
            if match is None or not np.array_equal(match.members, members) or match.n_treated != n_treated:
                match = Match(units, members, n_treated, n_clusters)
            estimate, influence = match.estimate(pair, method)
        except NoComparisonError as reason:
            failed.setdefault(str(reason), []).append(pair.cell)
            continue
        sums.add(influence, match.size)
        found.append((pair.relative, pair.cohort, pair.period, match.size.sum(), estimate))
        n_compared += n_treated if pair.relative >= 0 else 0
        if (match.lone_treated and not alone[pair.cohort]) or (match.lone_controls and not alone[-1]):
            lone.append(pair.cell)
    if not found:
        causes = " or ".join(failed) or "the window has no treated and control units seen in both periods"
        advice = "Use fewer controls, that vary among both groups." if failed else "Widen window=."
        if failed and failed.keys() <= {_NO_BASE, _NO_CONTROL}:
            advice = 'Use method="imputation", which needs no base period, or control="not_yet".'
        raise EstimationError(f"No cohort-by-period effect can be estimated: {causes}. {advice}")
    cells = Cells(*map(np.array, zip(*found, strict=True)))
    study = study.noting(*units.notes, *_baseless_note(study))
    how = f"{_METHODS[method]}, {base_period} base period" if study.design.x.names else f"{base_period} base period"
    unknown = {reason: names_in_table(study, np.array(own)) for reason, own in failed.items()}
    facts = [("Comparisons", how), *uncompared_facts(study, n_compared)]
    return ByInfluence(study, cells, sums.finish(), unknown, facts, lone=names_in_table(study, np.array(lone, int)))


def _pairs(study: Staggered, base_period: str) -> Iterator[Pair]:
    table = study.table
    for cell in np.flatnonzero(study.window.holds(table.relative)):
        cohort, period, relative = (int(part[cell]) for part in (table.cohort, table.period, table.relative))
        varies = base_period == "varying" and relative < 0
        base = int(study.clock.period_at((study.ticks[period] if varies else study.starts[cohort]) - 1))
        is_first = cell == 0 or table.cohort[cell - 1] != cohort
        if base != period and not (varies and is_first):  # A cohort's first period is only ever a base.
            yield Pair(cohort, period, base, relative, int(cell))


def _unit_clusters(study: Staggered) -> Array:
    unit, cluster = study.unit, study.cluster
    if cluster is unit:
        return np.arange(unit.n_levels)
    own = by_level(unit, cluster.codes)
    if (own[unit.codes] != cluster.codes).any():
        raise DataError(
            f'method="cs" compares units, so a cluster must be constant within them, and {"^".join(study.grouping)!r} '
            f"varies within {study.index[0]!r}. Give each unit one cluster, or use another method."
        )
    return own.astype(np.intp)


def _baseless_note(study: Staggered) -> list[str]:
    """Name the cohorts that have no base period."""
    table = study.table
    baseless = np.setdiff1d(table.cohort[table.relative >= 0], table.cohort[table.relative == -1])
    if not baseless.size:
        return []
    names = listing(study.cohort_names(baseless))
    return [caveat(f"Left out the effects of cohort {names}, not seen in the period before treatment.")]
