"""Unit effects beside AR(1) errors, as in Stata's xtregar (Baltagi and Wu 1999)."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from fepanel._algebra.by_group import group_means
from fepanel._algebra.least_squares import least_squares
from fepanel._data import Clock
from fepanel._design import Design
from fepanel._design.restrict import without_rows
from fepanel._estimators.static.quasi import theta_of
from fepanel._estimators.static.random_effects import Whitened, checked_components, checked_layout
from fepanel._fitting.transforms import Regression, in_levels
from fepanel._results.ercomp import ErrorComponents
from fepanel._rows import Groups, group_sums, take
from fepanel._support import Array, caveat
from fepanel.errors import ConvergenceError, EstimationError

_TOLERANCE, _MAX_STEPS = 1e-11, 1_000
# Gaps before this share of the rows close about as much of the distance from rho to 1.
_FEW_GAPS = 0.05


class GapFilter(NamedTuple):
    """Makes AR(1) errors independent, with the variance of their innovations, across gaps too."""

    rho: float
    before: Array
    """The unit's previous row; a first row names itself."""
    distance: Array
    """The periods since that row; zero for a first row."""

    def __call__(self, block: Array) -> Array:
        """Filter the columns of a (k, n) block."""
        carried = np.where(self.distance > 0, self.rho**self.distance, 0.0)
        return (block - carried * take(block, self.before)) * np.sqrt((1 - self.rho**2) / (1 - carried**2))

    @property
    def constant(self) -> Array:
        """What becomes of a column of ones."""
        return self(np.ones((1, self.before.size)))[0]


class FilteredEffects(NamedTuple):
    """Predicts random effects under AR(1) noise."""

    filter: GapFilter
    units: Groups
    ratio: float

    def effects(self, resid: Array) -> dict[str, Array]:
        """Give the best linear unbiased predictor of the unit effects, from y - Xb."""
        c = self.filter.constant
        loaded, masses = group_sums(self.units, [self.filter(resid[None])[0], c], c)
        return {"id": self.ratio * loaded / (1 + self.ratio * masses)}


def estimated_filter(design: Design) -> tuple[Design, GapFilter]:
    """Iterate Prais-Winsten on the demeaned data, with rho = 1 - DW/2. The design gains any caveat on gaps."""
    clock, levels = design.sample.clock('ar="common"'), in_levels(design)
    start = _uncorrelated(clock)
    adjacent = start._replace(distance=(start.distance == 1).astype(int))  # It starts again after a gap.
    later = np.flatnonzero(adjacent.distance)
    if not later.size or clock.unit.counts.max() < 3:
        raise EstimationError(
            'ar="common" needs units with three periods, and periods that are adjacent. Check index= and time_step=.'
        )
    block, rho = _demeaned(levels.block, clock.unit), 0.0
    for _ in range(_MAX_STEPS):
        fit = least_squares(adjacent._replace(rho=rho)(block), levels.names, None, levels.x_floors)
        e = block[0] - fit.coef @ block[1:][fit.basis.kept]
        if e @ e <= levels.floors[0]:
            raise EstimationError('The within model fits its outcome perfectly, so ar="common" has no errors to fit.')
        last, rho = rho, float(1 - ((e[later] - e[start.before[later]]) ** 2).sum() / (2 * e @ e))
        if abs(rho) >= 1:
            break
        if abs(rho - last) < _TOLERANCE:
            return _with_gap_note(design, start), start._replace(rho=rho)
    raise ConvergenceError('The AR(1) coefficient did not settle inside (-1, 1). Use model="fd", or vcov="cluster".')


def filtered_within(design: Design, ar: GapFilter) -> tuple[Design, Regression]:
    """Filter, drop each unit's first row, and remove the unit means."""
    levels, first = in_levels(design), ar.distance == 0
    rest = without_rows(design, first, "first period")
    block = _demeaned(np.ascontiguousarray(ar(levels.block)[:, ~first]), rest.effects[0].groups)
    return rest, levels._replace(block=block)


def filtered_random(design: Design, ar: GapFilter) -> Whitened:
    """Filter, estimate the variances from least-squares residuals, and remove a share of the filtered constant."""
    layout, c = checked_layout(design, "individual"), ar.constant
    (units,), filtered = layout.groups, layout.levels._replace(block=ar(layout.levels.block))
    pooled = filtered.solve()
    loaded, masses = group_sums(units, [pooled.resid, c], c)
    between = (loaded**2 / masses).sum()
    idios = (pooled.ssr - between) / layout.rank_q
    estimates = np.array([idios, (between - units.n_levels * idios) / masses.sum()])
    sigma2, notes = checked_components(layout, estimates, "Baltagi-Wu", {"id": layout.names[0]})
    ratio = sigma2["id"] / sigma2["idios"]
    theta = theta_of(masses, ratio)
    block = filtered.block - c * take(group_sums(units, filtered.block, c) * theta / masses, units.codes)
    shown = float(theta[0]) if layout.is_balanced else pd.Series(theta, units.labels.rename(layout.names[0]), name="id")
    floors = filtered.floors * max((1 - ar.rho) ** 2 / (1 + ratio * masses.max()), 1e-4)
    components = ErrorComponents(sigma2, shown, "Baltagi-Wu", notes)
    return Whitened(filtered._replace(block=block, floors=floors), components, FilteredEffects(ar, units, ratio))


def _uncorrelated(clock: Clock) -> GapFilter:
    order, before = clock.order, np.arange(clock.order.size)
    follows = clock.place[order[1:]] > 0
    before[order[1:][follows]] = order[:-1][follows]
    return GapFilter(0.0, before, (clock.period - clock.period[before]).astype(np.int64))


def _demeaned(block: Array, units: Groups) -> Array:
    return block - take(group_means(units, block), units.codes)


def _with_gap_note(design: Design, ar: GapFilter) -> Design:
    """Warn that the method leaves a part of a fixed effect in the row after a gap, or that many gaps raise rho."""
    n_gaps = int((ar.distance > 1).sum())
    if not n_gaps or (not design.effects and n_gaps <= _FEW_GAPS * ar.distance.size):
        return design
    if not design.effects:
        note = (
            f"The rows that follow a gap ({n_gaps:,}) add nothing to the Durbin-Watson sum from which Stata's xtregar "
            "takes rho. That pushes rho towards 1, and distorts the variance components and standard errors."
        )
        found = caveat(note, advice="Use the plain random-effects model with clusters, or arma.")
        return dataclasses.replace(design, notes=(*design.notes, found))
    note = (
        f"In the rows that follow a gap ({n_gaps:,}), the AR(1) filter of Stata's xtregar leaves a part of the unit "
        "effect. That biases the slopes, and makes them depend on the origin of each variable."
    )
    found = caveat(note, advice='Use fgls("y ~ x | unit", ar="common"), or the plain within model with clusters.')
    return dataclasses.replace(design, notes=(*design.notes, found))
