"""Goodman-Bacon's decomposition of the two-way estimate into two-by-two comparisons."""

from typing import Any

import numpy as np
import pandas as pd

from fepanel._boundary import public
from fepanel._data import IndexSpec, TimeStep
from fepanel._estimators.did.sample import with_two_way_effects
from fepanel._estimators.did.timing import read_timing
from fepanel._fitting.options import Options
from fepanel._fitting.panel import index_effects, panel_design, panel_designer, panel_of, read_formula
from fepanel._support import Array, plots
from fepanel.errors import DataError, FormulaError

# The comparisons with controls that are already treated are the red ones.
_STYLES = {
    "treated vs never": ("o", plots.BLUE),
    "earlier vs later": ("s", plots.GREEN),
    "later vs earlier": ("^", plots.RED),
    "later vs always": ("x", plots.RED),
}


class _Plot(pd.plotting.PlotAccessor):
    """pandas' plots, but for a call with no columns or kind, which draws the decomposition."""

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        if args or keywords.keys() - {"ax"}:
            return super().__call__(*args, **keywords)
        return _draw(self._parent, keywords.get("ax"))


class Decomposition(pd.DataFrame):
    """The comparisons of `bacon`. `plot()` draws each one's estimate against its weight."""

    @property
    def plot(self) -> _Plot:
        """Draw the decomposition, on `ax=` if it is given."""
        return _Plot(self)


@public
def bacon(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    *,
    cohort: str | None = None,
    treat: str | None = None,
    subset: Any = None,
    time_step: TimeStep = None,
) -> Decomposition:
    """Split the static two-way estimate into its two-by-two comparisons, after Goodman-Bacon.

    Each compares a cohort's change with another group's. Its weight is proportional to n1 n2 T0 T1: the two groups'
    units, times the periods used before and from the cohort's start. The weighted mean is the two-way estimate.
    Comparisons with a group that is already treated are biased if effects change over time. There is no test.

    Args:
        formula: `y ~ 1`. The panel must be balanced, and there are no controls or weights.
        data: A pandas frame, a polars frame or an Arrow table.
        index: `(unit, time)`. By default, a named two-level MultiIndex.
        cohort: The column of each unit's first treated period, as in `did`.
        treat: In place of `cohort`, a column that is 0 before treatment and 1 from then on.
        subset: A boolean array or a `DataFrame.query` string.
        time_step: One period: a number, "year", "quarter", "month", "week" or "day"; or "consecutive".

    Returns:
        A DataFrame of `type`, `treated`, `control`, `estimate` and `weight`, whose `plot()` draws them. The
        `control` of the never treated is missing, and that of the always treated is the first period.

    Example:
        >>> df = fp.datasets.grunfeld()
        >>> df["start"] = (df["firm"].rank(method="dense") % 3).map({0: 1940, 1: 1945, 2: 0})
        >>> parts = fp.bacon("invest ~ 1", df, index=("firm", "year"), cohort="start")
        >>> parts.groupby("type")["weight"].sum().round(2).to_dict()
        {'earlier vs later': 0.09, 'later vs earlier': 0.18, 'treated vs never': 0.74}
        >>> ax = parts.plot()
    """
    options = Options.of("bacon", locals())
    designer = panel_designer(data, options)
    model = with_two_way_effects(read_formula("bacon", formula, "instruments", "offsets"), designer)
    if model.terms or set(model.effects) != set(index_effects(designer.all_rows, "twoways")):
        raise FormulaError(
            f'bacon takes no controls or more effects. Write "{model.outcome.code} ~ 1", or use twfe_weights.'
        )
    timing = read_timing("bacon", designer, cohort, treat)
    design = panel_design(designer, model, needs=[timing.column])
    panel = panel_of(design.sample)
    if not panel.is_balanced:
        raise DataError(
            f"bacon needs a balanced panel, and its complete rows have {panel.shape()}. Keep the units that are seen "
            "in every period, or use twfe_weights."
        )
    n_periods = panel.time.n_levels
    # The periods before a unit's treatment: none for the always treated, and all for the never treated.
    waits = np.bincount(panel.unit.codes[~timing.treated(design.sample.rows)], minlength=panel.unit.n_levels)
    starts, group, sizes = np.unique(waits, return_inverse=True, return_counts=True)
    cells = group[panel.unit.codes] * n_periods + panel.time.codes
    means = np.bincount(cells, design.y - design.y.mean()).reshape(-1, n_periods) / sizes[:, None]
    return _comparisons(starts, sizes, means, panel.time.labels)


def _comparisons(starts: Array, sizes: Array, means: Array, periods: pd.Index) -> Decomposition:
    end = len(periods)
    own, other = np.nonzero(((starts > 0) & (starts < end))[:, None] & ~np.eye(starts.size, dtype=bool))
    if not own.size:
        raise DataError(
            "There is no comparison: that takes a cohort that starts within the sample, and units that start at "
            "another time or never. Check the cohorts."
        )
    start, theirs = starts[own], starts[other]
    low, high = np.where(theirs < start, theirs, 0), np.where(theirs < start, end, theirs)
    totals = np.pad(np.cumsum(means, axis=1), ((0, 0), (1, 0)))

    def gap(first: Array, stop: Array) -> Array:
        return (totals[own, stop] - totals[own, first] - totals[other, stop] + totals[other, first]) / (stop - first)

    weight = sizes[own].astype(float) * sizes[other] * (start - low) * (high - start)
    kinds = np.select([theirs == end, theirs > start, theirs > 0], [0, 1, 2], 3)
    columns = {
        "type": np.array(list(_STYLES))[kinds],
        "treated": periods[start],
        "control": pd.Series(periods).reindex(theirs).array,
        "estimate": gap(start, high) - gap(low, start),
        "weight": weight / weight.sum(),
    }
    return Decomposition(pd.DataFrame(columns).iloc[np.argsort(kinds, kind="stable")].reset_index(drop=True))


@public
def _draw(parts: pd.DataFrame, ax: Any) -> Any:
    ax = plots.axes(ax, "plot")
    ax.axhline(0, **plots.GUIDE)
    for kind, (marker, colour) in _STYLES.items():
        if len(own := parts[parts["type"] == kind]):
            label = f"{kind.capitalize()} ({own['weight'].sum():.0%} of the weight)"
            ax.scatter(own["weight"], own["estimate"], s=28, marker=marker, color=colour, label=label)
    overall = parts["estimate"] @ parts["weight"]
    ax.axhline(overall, color=plots.BLACK, linestyle="--", linewidth=1, label=f"Two-way estimate ({overall:.3g})")
    ax.set(xlabel="Weight", ylabel="Two-by-two estimate")
    plots.legend_below(ax, 2)
    return ax
