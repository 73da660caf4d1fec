"""What the residuals say of a fit that is not plain least squares on the design's own columns."""

import numpy as np

from fepanel._algebra.least_squares import sum_of_squares
from fepanel._design import Design
from fepanel._fitting import assemble
from fepanel._fitting.linear import net_outcome, total_ss
from fepanel._fitting.panel import panel_of
from fepanel._support import Array

# Residuals are rounding error below these shares of the outcome's sums of squares about its mean and about zero.
_OF_CENTRED, _OF_RAW = 1e-20, 1e-26


def perfect_fit_floor(design: Design) -> float:
    """Give the SSR at or below which the residuals are rounding error."""
    y = net_outcome(design)
    return max(_OF_CENTRED * total_ss(y, design.weights), _OF_RAW * sum_of_squares(y, design.weights))


def perfect_fit_note(design: Design, ssr: float) -> list[str]:
    """Warn, and give a note, if the residuals are rounding error."""
    return assemble.perfect_fit_note(ssr, perfect_fit_floor(design), design.formula.outcome.name)


def residual_stats(design: Design, resid: Array) -> dict[str, float]:
    """Give `ssr`, `rmse` and `r2` on the outcome's own scale, and for a panel its numbers of units and periods."""
    weights, index = design.weights, design.sample.index
    ssr, total = sum_of_squares(resid, weights), total_ss(net_outcome(design), weights)
    mass = resid.size if weights is None else weights.sum()
    stats = {"ssr": ssr, "rmse": float(np.sqrt(ssr / mass)), "r2": 1 - ssr / total if total > 0 else np.nan}
    if index is None or index.unit is None:
        return stats
    panel = panel_of(design.sample)
    return stats | {"n_units": panel.unit.n_levels, "n_periods": panel.time.n_levels}
