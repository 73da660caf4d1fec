"""The equations of a dynamic panel.

Every equation is a row in levels, or the difference of two. With F the matrix that makes equations of rows,
independent errors in levels give the equations the covariance FF', and the first step the weight (Z'FF'Z)^-1.
Forward orthogonal deviations take the place of differences with FF' = I.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fepanel._algebra.by_group import group_means
from fepanel._design import Design, Designer
from fepanel._fitting.lag_terms import split_lag
from fepanel._fitting.panel import Panel, panel_of
from fepanel._fitting.transforms import adjacent_rows
from fepanel._formula import LAG_OPERATORS, Expr, Term, fail, term_name
from fepanel._rows import Groups
from fepanel._support import Array
from fepanel.errors import DataError


class GmmTerm(NamedTuple):
    """A variable whose lags are instruments, period by period."""

    variable: Expr
    lags: list[int]


class PeriodEquations(NamedTuple):
    """The equations of one kind in one period, of which a unit has at most one."""

    at: slice
    period: int
    """Its code in the sample."""
    in_levels: bool


class Forward(NamedTuple):
    """Forward orthogonal deviations (Arellano and Bover 1995)."""

    units: Groups
    backwards: Array
    """The rows sorted by unit and time, in reverse."""
    n_later: Array
    """The number of later rows in each row's unit."""

    def deviations(self, columns: Array) -> Array:
        """Give sqrt(m/(m + 1)) times each row less the mean of its m later rows."""
        flat, m = np.atleast_2d(columns), self.n_later
        # With the unit means removed, one running sum serves every unit: it is back at zero where each one ends.
        centred = flat - group_means(self.units, flat)[:, self.units.codes]
        later = np.empty(centred.shape)
        later[:, self.backwards] = np.cumsum(centred[:, self.backwards], axis=1) - centred[:, self.backwards]
        return (np.sqrt(m / (m + 1)) * (centred - later / np.maximum(m, 1))).reshape(columns.shape)

    def transposed(self, values: Array) -> Array:
        """Give F'v, for v with a value in each row, which is zero in a unit's last."""
        m, order = self.n_later, self.backwards[::-1]
        own = np.sqrt(m / (m + 1)) * values
        shares = own / np.maximum(m, 1)
        # A unit's last row takes back its shares, so that one running sum serves every unit here too.
        steps = np.where(m == 0, -np.bincount(self.units.codes, shares)[self.units.codes], shares)[order]
        earlier = np.empty(own.size)
        earlier[order] = np.cumsum(steps) - steps
        return own - earlier


class Equations(NamedTuple):
    """The rows that have a differenced equation, the rows one period before those, and the rows in levels."""

    later: Array
    earlier: Array
    levels: Array
    cells: list[PeriodEquations]
    by_cell: Groups
    units: Groups
    forward: Forward | None = None
    """If set, the rows `later` have these deviations for equations, each dated one period after its row."""

    @property
    def rows(self) -> Array:
        """The row of each equation: the differenced ones, then those in levels."""
        return np.append(self.later, self.levels)

    def transform(self, columns: Array) -> Array:
        """Apply F to an array that has the rows on its last axis."""
        if self.forward is not None:
            return self.forward.deviations(columns).take(self.later, axis=-1)
        out = columns.take(self.rows, axis=-1)
        out[..., : self.later.size] -= columns.take(self.earlier, axis=-1)
        return out

    def on_rows(self, values: Array) -> Array:
        """Give a vector with the sum of squares of F'v, for v with a value in each equation."""
        if self.forward is not None:
            return values
        return np.bincount(np.append(self.rows, self.earlier), np.append(values, -values[: self.later.size]))


def gmm_terms(instruments: tuple[Term, ...]) -> list[GmmTerm]:
    """Gather the lags of each variable."""
    lags: dict[Expr, set[int]] = {}
    for term in instruments:
        variable, lag = split_lag(term[0])
        if len(term) > 1 or (variable.kind == "call" and LAG_OPERATORS.get(variable.value) in ("l", "f")):
            fail(term[0], f"{term_name(term)} cannot be a GMM instrument. Write it as l(x, 2:99) or l(I(a*b), 2:4).")
        lags.setdefault(variable, set()).add(lag)
    return [GmmTerm(variable, sorted(found)) for variable, found in lags.items()]


def admit_previous_rows(designer: Designer) -> None:
    """Keep the rows one period before the subset's: it chooses equations, and those need their differences."""
    if designer.subset is not None:
        previous = designer.all_rows.frame_clock("pgmm").source(1)[designer.subset.mask]
        designer.admit(previous[previous >= 0])


def chosen_rows(designer: Designer, design: Design) -> Array:
    """Mark the design's rows that are in the subset."""
    return np.ones(design.y.size, bool) if designer.subset is None else design.sample.take(designer.subset.mask)


def equations_of(design: Design, terms: list[GmmTerm], with_levels: bool, chosen: Array) -> Equations:
    """Give the `chosen` rows' differences from the first period with a GMM instrument, and levels one earlier."""
    previous, later = adjacent_rows(design.sample)
    period, first = design.sample.clock("pgmm").period, min(term.lags[0] for term in terms)
    later = later[(period[later] >= first) & chosen[later]]
    if not later.size:
        raise DataError(
            f"No differenced equation has an instrument: the shortest GMM lag, {first}, reaches before the first "
            "period. Use shorter lags, or a longer panel."
        )
    levels = np.flatnonzero((period >= first - 1) & chosen) if with_levels else later[:0]
    return _arranged(later, previous, levels, panel_of(design.sample))


def forward_equations(design: Design, terms: list[GmmTerm]) -> tuple[Equations, Equations]:
    """Give the rows' forward deviations, from the first date with a GMM instrument, and the differences beside them."""
    clock, panel, first = design.sample.clock("pgmm"), panel_of(design.sample), min(term.lags[0] for term in terms)
    order, previous = clock.order, clock.source(1)
    n_later = clock.unit.counts[clock.unit.codes] - 1 - clock.place
    rows = np.flatnonzero((n_later > 0) & (clock.period + 1 >= first))
    if not rows.size:
        raise DataError(
            f"No unit has two complete rows that the shortest GMM lag, {first}, can instrument. Use shorter lags, or "
            "a longer panel."
        )
    deviations = _arranged(rows, previous, rows[:0], panel)._replace(forward=Forward(clock.unit, order[::-1], n_later))
    return deviations, _arranged(np.flatnonzero((previous >= 0) & (clock.period >= first)), previous, rows[:0], panel)


def _in_period_order(rows: Array, panel: Panel) -> Array:
    return rows[np.argsort(panel.time.codes[rows].astype(np.int64) * panel.unit.n_levels + panel.unit.codes[rows])]


def _arranged(later: Array, previous: Array, levels: Array, panel: Panel) -> Equations:
    """Sort the equations into cells."""
    later, levels = _in_period_order(later, panel), _in_period_order(levels, panel)
    rows, n_periods = np.append(later, levels), panel.time.n_levels
    keys = panel.time.codes[rows] + n_periods * (np.arange(rows.size) >= later.size)
    edges = np.flatnonzero(np.diff(keys, prepend=-1, append=-1))
    cells = [
        PeriodEquations(slice(a, b), int(keys[a] % n_periods), a >= later.size) for a, b in pairwise(edges.tolist())
    ]
    by_cell = Groups(np.repeat(np.arange(len(cells)), np.diff(edges)), len(cells))
    return Equations(
        later, previous[later], levels, cells, by_cell, Groups(panel.unit.codes[rows], panel.unit.n_levels)
    )
