"""What the residuals say of a fit that is not plain least squares on the design's own columns."""

import numpy as np

from fepanel._algebra.least_squares import is_perfect_fit, sum_of_squares
from fepanel._design import Design
from fepanel._fitting import assemble
from fepanel._fitting.linear import net_outcome, total_ss
from fepanel._fitting.panel import panel_of
from fepanel._support import Array


def fits_perfectly(design: Design, ssr: float) -> bool:
    """Tell whether residuals of the design's outcome are rounding error."""
    y = net_outcome(design)
    return bool(is_perfect_fit(ssr, total_ss(y, design.weights), sum_of_squares(y, design.weights)))


def perfect_fit_note(design: Design, ssr: float) -> list[str]:
    """Warn, and give a note, if they are."""
    return assemble.perfect_fit_note(design) if fits_perfectly(design, ssr) else []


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
