"""Find a unit's row in any period."""

import numpy as np

from fepanel._estimators.did.sample import Staggered
from fepanel._support import Array, require_memory


class RowGrid:
    """Each unit's row in each period, or -1. `places` puts the units in another order.

    The memory of as many more such grids as `columns` is asked for too.
    """

    def __init__(self, study: Staggered, places: Array | None = None, columns: int = 0) -> None:
        unit, time = study.unit, study.time
        what = f"A grid of {unit.n_levels:,} units by {time.n_levels:,} periods"
        require_memory((1 + columns) * unit.n_levels * time.n_levels, what, "Use coarser periods.")
        self.rows = np.full((time.n_levels + 1, unit.n_levels), -1, np.intp)
        """The last period is any that no row has."""
        self.rows[time.codes, unit.codes if places is None else places[unit.codes]] = np.arange(unit.codes.size)
        self._ticks = study.ticks

    def period(self, ticks: Array | float) -> Array:
        """Give the position of the period at each tick, or -1."""
        at = np.minimum(np.searchsorted(self._ticks, ticks), self._ticks.size - 1)
        return np.where(self._ticks[at] == ticks, at, -1)
