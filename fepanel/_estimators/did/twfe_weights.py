"""The weights that two-way effects put on the treated rows, after de Chaisemartin and D'Haultfœuille."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fepanel._absorb import Stopping
from fepanel._algebra.least_squares import least_squares
from fepanel._algebra.partial import POLISHED, partial_out
from fepanel._boundary import Public, public
from fepanel._data import IndexSpec, TimeStep
from fepanel._estimators.did.sample import with_two_way_effects
from fepanel._estimators.did.timing import read_timing
from fepanel._fitting import assemble
from fepanel._fitting.options import Options
from fepanel._fitting.panel import panel_design, panel_designer, read_formula
from fepanel._rows.deferred import sources_of
from fepanel._support import Array, plots
from fepanel.errors import EstimationError

_ZERO = 1e-10


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TwfeWeights(Public):
    """The weight of each treated row's effect in the static two-way estimate."""

    estimate: float
    """The coefficient of the treated dummy."""
    _weights: pd.Series

    @property
    def weights(self) -> pd.Series:
        """The weights on the data's own index, with NaN in the rows that are untreated or not used."""
        return self._weights.copy()

    @property
    def n_negative(self) -> int:
        """The number of negative weights."""
        return int((self._treated < 0).sum())

    @property
    def sum_negative(self) -> float:
        """The sum of the negative weights."""
        return float(np.minimum(self._treated, 0).sum())

    @property
    def share_negative(self) -> float:
        """The share of the treated rows that have a negative weight."""
        return self.n_negative / self._treated.size

    @property
    def _treated(self) -> Array:
        return np.asarray(self._weights.dropna())

    def plot(self, ax: Any = None) -> Any:
        """Draw a histogram of the weights, with the negative ones in red, and give the Axes."""
        ax, weights = plots.axes(ax, "plot"), self._treated
        low, high = min(weights.min(), 0), weights.max()
        width = (high - low) / 40
        edges = width * np.arange(np.floor(low / width), np.floor(high / width) + 2)  # Zero is an edge.
        for own, word, colour in ((weights < 0, "Negative", plots.RED), (weights >= 0, "Not negative", plots.BLUE)):
            label = f"{word}: {own.sum():,} rows, summing to {weights[own].sum():.3g}"
            ax.hist(weights[own], edges, color=colour, label=label)
        ax.axvline(0, **plots.GUIDE)
        ax.axvline(1 / weights.size, color=plots.BLACK, linestyle="--", linewidth=1, label="Equal weights")
        ax.set(xlabel="Weight in the two-way estimate", ylabel="Treated rows")
        ax.locator_params(axis="x", nbins=6)
        plots.legend_below(ax, 2)
        return ax

    def __repr__(self) -> str:
        return (
            f"Two-way estimate {self.estimate:.5g}, a weighted sum of the effects in {self._treated.size:,} treated "
            f"rows\n  Negative weights: {self.n_negative:,} ({self.share_negative:.1%}), summing to "
            f"{self.sum_negative:.4g}"
        )


@public
def twfe_weights(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    *,
    cohort: str | None = None,
    treat: str | None = None,
    weights: Any = None,
    subset: Any = None,
    time_step: TimeStep = None,
) -> TwfeWeights:
    """Give the weight of each treated row's effect in the static two-way estimate.

    With v the residual of the treated dummy on the controls and effects, a treated row's weight is w v over the
    treated rows' sum of w v (de Chaisemartin and D'Haultfœuille). The weights sum to one. If some are negative, the
    estimate can have the opposite sign to every effect. There is no test.

    Args:
        formula: The outcome, any controls, and any more effects after `|`. Unit and period effects are implied.
        data: A pandas frame, a polars frame or an Arrow table.
        index: `(unit, time)`. By default, a named two-level MultiIndex.
        cohort: The column of each unit's first treated period, as in `did`.
        treat: In place of `cohort`, a column of 0 and 1, which here may return to 0.
        weights: A column's name or an array, of analytic weights.
        subset: A boolean array or a `DataFrame.query` string.
        time_step: One period: a number, "year", "quarter", "month", "week" or "day"; or "consecutive".

    Returns:
        An object with `weights`, `n_negative`, `sum_negative`, `share_negative`, `estimate` and `plot()`.

    Example:
        >>> df = fp.datasets.grunfeld()
        >>> df["start"] = (df["firm"].rank(method="dense") % 2).map({0: 1940, 1: 1950})
        >>> found = fp.twfe_weights("invest ~ 1", df, index=("firm", "year"), cohort="start")
        >>> found.n_negative, round(found.sum_negative, 2)
        (25, -0.5)
    """
    options = Options.of("twfe_weights", locals())
    designer = panel_designer(data, options)
    model = with_two_way_effects(read_formula("twfe_weights", formula, "instruments", "offsets"), designer)
    timing = read_timing("twfe_weights", designer, cohort, treat, may_end=True)
    design = panel_design(designer, model, needs=[timing.column])
    treated = timing.treated(design.sample.rows)
    columns = partial_out(
        design, [treated.astype(float), *sources_of(design.x.columns)], Stopping(tol=POLISHED), coded=True
    )
    assert columns.floors is not None
    fit = least_squares(columns.block, design.x.names, design.weights, columns.floors[1:], columns.products)
    if fit.ssr <= columns.floors[0]:
        raise EstimationError(
            f"The effects and controls explain the treatment ({timing.column!r}), so it has no two-way estimate. "
            "Some units must start at another time than others, and the treatment must not be among the controls."
        )
    assemble.warn_collinear(fit.collinear)
    scores = fit.resid if design.weights is None else fit.resid * design.weights
    scores = scores / scores[treated].sum()
    shares = np.where(treated, np.where(np.abs(scores) < _ZERO, 0.0, scores), np.nan)
    outcome = np.asarray(partial_out(design, [design.y]).block)[0]
    return TwfeWeights(estimate=float(scores @ outcome), _weights=design.sample.spread(shares, "weight"))
