"""Remove a model's effects separately in each period."""

import numpy as np

from fepanel._absorb import Absorber, Effect
from fepanel._absorb.structure import exact_rank
from fepanel._algebra.least_squares import noise_floors
from fepanel._algebra.partial import POLISHED
from fepanel._design import Design, Matrix
from fepanel._design.restrict import effect_on_rows
from fepanel._fitting.panel import panel_of
from fepanel._support import Array, require_memory


def demeaned_by_period(design: Design) -> tuple[Array, Matrix]:
    """Give the outcome and the regressors less each period's own effects. What is only rounding becomes zero."""
    k = len(design.x.names)
    require_memory((k + 1) * design.y.size, f"Removing effects from {k:,} regressors", "Use fewer regressors.")
    block = np.array([design.y, *design.x.columns], float)
    for rows, effects in _periods(design):
        weights = None if design.weights is None else design.weights[rows]
        values, solution = Absorber(effects, weights).demean(np.ascontiguousarray(block[:, rows]), tol=POLISHED)
        left = np.square(values) @ (np.ones(rows.size) if weights is None else weights)
        block[:, rows] = values * (left > noise_floors(solution.centred_ss, solution.raw_ss))[:, None]
    return block[0], Matrix(design.x.names, list(block[1:]))


def ranks_by_period(design: Design) -> Array:
    """Count the parameters that the effects take in each period."""
    return np.array([exact_rank(effects) for _, effects in _periods(design)])


def _periods(design: Design) -> list[tuple[Array, list[Effect]]]:
    time = panel_of(design.sample).time
    by_period = np.split(np.argsort(time.codes, kind="stable"), np.cumsum(time.counts)[:-1])
    return [(rows, [effect_on_rows(effect, rows) for effect in design.effects]) for rows in by_period]
