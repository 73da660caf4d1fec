"""The bias that fixed effects give spatial ML, and what Lee and Yu's (2010) transformation takes away with them."""

from typing import NamedTuple

import numpy as np

from fepanel._data import Clock
from fepanel._data.spatial_weights import SpatialWeights
from fepanel._design import Design
from fepanel._fitting.grid import lies_within, spans
from fepanel._fitting.start import Start
from fepanel._rows import Groups, group_sums
from fepanel._support import caveat
from fepanel.errors import OptionError

_SHORT_PANEL = 10
# Row sums may have been rounded, or have passed through single precision.
_NOTHING, _SAME_SUM = 1e-10, 1e-6


class Removed(NamedTuple):
    """Unit effects take one period, and period effects take one unit and the eigenvalue of W for the constant."""

    period: bool = False
    unit: bool = False
    eigenvalue: float = 0.0


def removed_by_lee_yu(design: Design, start: Start, grid: Clock, weights: SpatialWeights) -> Removed:
    """Check that the transformation exists for this model, and say what it removes."""
    matches = [
        [spans(e, groups) and lies_within(e, groups) for e in design.effects] for groups in (grid.unit, grid.time)
    ]
    by_unit, by_period = map(any, matches)
    has_dummies = _has_constants(start, grid.unit) > by_unit or _has_constants(start, grid.time) > by_period
    if not design.effects or has_dummies or not np.any(matches, axis=0).all():
        unit, time = grid.names
        raise OptionError(
            f"lee_yu=True transforms away effects by {unit}, by {time} or by both, and no others. Write them after "
            f"the bar, as in y ~ x | {unit} + {time}, and any others as factors among the regressors."
        )
    sums = weights.row_sums
    if by_period and np.ptp(sums) > _SAME_SUM * np.abs(sums).max():
        raise OptionError(
            f"With period effects, lee_yu=True needs a W whose rows have one sum, and these range from "
            f"{sums.min():.4g} to {sums.max():.4g}. Divide each row by its sum, and drop any unit with no neighbour."
        )
    return Removed(by_unit, by_period, float(sums.mean()) * by_period)


def bias_notes(design: Design, start: Start, grid: Clock) -> list[str]:
    """Say what the effects do to plain maximum likelihood."""
    notes, (n_units, n_periods) = [], grid.shape
    if n_periods < _SHORT_PANEL and any(spans(effect, grid.unit) for effect in design.effects):
        notes.append(
            f"With unit effects and {n_periods} periods, ML understates the error variance: the standard errors are "
            f"too small by a factor of about {np.sqrt(n_periods / (n_periods - 1)):.2f} (Lee and Yu 2010). "
            "lee_yu=True corrects that."
        )
    if _has_constants(start, grid.time):
        note = (
            f"With period effects, the spatial coefficient has a downward bias of order 1/N, here 1/{n_units}, which "
            "more periods do not remove and its interval does not allow for (Lee and Yu 2010). lee_yu=True removes it."
        )
        notes.append(caveat(note))
    return notes


def _has_constants(start: Start, groups: Groups) -> bool:
    """Tell whether each of several groups has a constant, absorbed or as a dummy, so that its residuals sum to zero."""
    sums = group_sums(groups, [start.ols.resid])[0]
    return groups.n_levels > 1 and bool((sums**2 / groups.counts).sum() <= _NOTHING * start.ols.ssr)
