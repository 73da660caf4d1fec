"""A picture of who is treated when, and of what is missing."""

from typing import Any

import numpy as np

from fepanel._boundary import public
from fepanel._data import IndexSpec, TimeStep, level_text
from fepanel._design import Designer
from fepanel._estimators.did.timing import NEVER, Timing, read_timing
from fepanel._fitting.options import Options
from fepanel._fitting.panel import panel_designer
from fepanel._support import Array, optional_import, plots, withheld
from fepanel.errors import DataError, OptionError

_STATES = {"Untreated": (0.74, 0.84, 0.92), "Treated": (0.0, 0.31, 0.55), "Missing": (1.0, 1.0, 1.0)}
_MOST_NAMED, _MOST_LINES, _MOST_COHORTS, _MOST_PERIODS = 60, 250, 25, 12
# The least share of the picture's height that a labelled cohort gets.
_LEAST_SHARE = 0.035


@public
def panelview(
    data: Any,
    index: IndexSpec = None,
    *,
    cohort: str | None = None,
    treat: str | None = None,
    outcome: str | None = None,
    time_step: TimeStep = None,
    ax: Any = None,
) -> Any:
    """Draw each unit in each period as untreated, treated or missing, with the earliest treated at the top.

    Up to 60 units are named. More are labelled by cohort, with its number of units. Beyond 250, a line stands for
    several units of one cohort and mixes their colours, and a small cohort is given enough height to be seen.

    Args:
        data: A pandas frame, a polars frame or an Arrow table.
        index: `(unit, time)`. By default, a named two-level MultiIndex.
        cohort: The column of each unit's first treated period, as in `did`.
        treat: In place of `cohort`, a column of 0 and 1, which here may return to 0.
        outcome: A column whose missing values count as missing too, besides absent rows and unknown treatment.
        time_step: One period: a number, "year", "quarter", "month", "week" or "day"; or "consecutive".
        ax: The matplotlib Axes to draw on; by default, those of a new figure.

    Returns:
        The Axes.

    Example:
        >>> df = fp.datasets.grunfeld()
        >>> df["start"] = (df["firm"].rank(method="dense") % 3).map({0: 1940, 1: 1945, 2: 0})
        >>> ax = fp.panelview(df, index=("firm", "year"), cohort="start")
    """
    options = Options.of("panelview", locals())
    designer = panel_designer(data, options)
    with withheld():  # What a fit would drop is drawn as missing.
        timing = read_timing("panelview", designer, cohort, treat, may_end=True)
    rows = _known_rows(designer, timing, outcome)
    order = _in_order(timing, rows)
    starts, sizes = np.unique(timing.start, return_counts=True)
    heights = _heights(sizes)
    line = np.empty(order.size, np.intp)
    line[order] = _lines(sizes, heights)
    shares = _shares(timing, rows, line, int(heights.sum()))
    is_named = order.size <= _MOST_NAMED
    ax = plots.axes(ax, "panelview", (7.0, max(3.0, 1.4 + 0.13 * order.size) if is_named else 5.5))
    ax.imshow(shares @ np.array(list(_STATES.values())), aspect="auto", interpolation="nearest")
    assert designer.index is not None
    unit, time = map(plots.literal, designer.index.columns)
    if is_named:
        _name_units(ax, timing, order, shares.shape[1])
    else:
        _name_cohorts(ax, timing, starts, sizes, heights)
    _name_periods(ax, timing)
    ax.set(xlabel=time, ylabel=unit if is_named else "First treated (units)")
    patch = optional_import("matplotlib.patches", "plot", "panelview").Patch
    keys = [patch(facecolor=colour, edgecolor="0.6", label=state) for state, colour in _STATES.items()]
    ax.legend(handles=keys, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize="small")
    return ax


def _known_rows(designer: Designer, timing: Timing, outcome: Any) -> Array:
    if not isinstance(outcome, str | None):
        raise OptionError(f"outcome must be a column's name, not a {type(outcome).__name__}.")
    known = (timing.unit.codes >= 0) & (timing.time.codes >= 0)
    for name in (timing.column, *([] if outcome is None else [outcome])):
        known &= designer.frame.column(name).notna().to_numpy()
    if not known.any():
        raise DataError(f"No row has a unit, a period and a value of {outcome or timing.column!r}. Check the data.")
    return np.flatnonzero(known)


def _in_order(timing: Timing, rows: Array) -> Array:
    """Sort the units by cohort, and then by when they are seen, so that like gaps lie together."""
    unit, period, n = timing.unit.codes[rows], timing.time.codes[rows], timing.unit.n_levels
    first, last = np.full(n, timing.time.n_levels, period.dtype), np.zeros(n, period.dtype)
    np.minimum.at(first, unit, period)
    np.maximum.at(last, unit, period)
    return np.lexsort((-np.bincount(unit, minlength=n), -last, first, timing.start))


def _heights(sizes: Array) -> Array:
    """Give each cohort its number of lines in the picture."""
    if sizes.sum() <= _MOST_LINES:
        return sizes
    least = _LEAST_SHARE if sizes.size <= _MOST_COHORTS else 0.0
    return np.ceil(np.maximum(sizes / sizes.sum(), least) * _MOST_LINES).astype(int)


def _lines(sizes: Array, heights: Array) -> Array:
    """Give each unit, in order, the first line that shows it."""
    rank = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return np.repeat(np.cumsum(heights) - heights, sizes) + rank * np.repeat(heights, sizes) // np.repeat(sizes, sizes)


def _shares(timing: Timing, rows: Array, line: Array, height: int) -> Array:
    """(lines, periods, states): the share of a line's units in each state."""
    width, units = timing.time.n_levels, np.bincount(line, minlength=height)
    cells = (line[timing.unit.codes[rows]] * width + timing.time.codes[rows]) * 3 + timing.treated(rows)
    counts = np.bincount(cells, minlength=height * width * 3).reshape(height, width, 3)
    counts[..., 2] = units[:, None] - counts.sum(axis=2)
    source = np.maximum.accumulate(np.arange(height) * (units > 0))  # A unit may fill several lines.
    return np.asarray(counts[source] / units[source, None, None])


def _name_units(ax: Any, timing: Timing, order: Array, n_periods: int) -> None:
    names = [plots.literal(level_text(label)) for label in timing.unit.labels[order]]
    ax.set_yticks(range(order.size), names, fontsize=7 if order.size > 20 else "small")
    ax.hlines(np.arange(1, order.size) - 0.5, -0.5, n_periods - 0.5, color="white", linewidth=0.6)
    if n_periods <= _MOST_NAMED:
        ax.vlines(np.arange(1, n_periods) - 0.5, -0.5, order.size - 0.5, color="white", linewidth=0.6)


def _name_cohorts(ax: Any, timing: Timing, starts: Array, sizes: Array, heights: Array) -> None:
    ends = np.cumsum(heights) - 0.5
    places, names, room = list[float](), [], ends[-1] / 36
    for start, size, middle in zip(starts, sizes, ends - heights / 2, strict=True):
        if not places or middle - places[-1] >= room:
            places.append(middle)
            names.append(plots.literal(f"{_cohort_name(timing, start)} ({size:,})"))
    ax.set_yticks(places, names, fontsize="small")
    if sizes.size <= _MOST_COHORTS:
        ax.hlines(ends[:-1], -0.5, timing.time.n_levels - 0.5, color="0.35", linewidth=0.5)


def _cohort_name(timing: Timing, start: float) -> str:
    if np.isnan(start):
        return "Unknown"
    return "Never" if start == NEVER else "Earlier" if start < 0 else level_text(timing.labels[start])


def _name_periods(ax: Any, timing: Timing) -> None:
    labels = timing.time.labels
    most = min(_MOST_PERIODS, max(60 // (len(level_text(labels[-1])) + 1), 2))
    places = range(0, len(labels), -(-len(labels) // most))
    ax.set_xticks(places, [plots.literal(level_text(labels[j])) for j in places], fontsize="small")
