"""Residuals by unit and by time, drawn from quantiles so that any number of rows is quick."""

from typing import Any

import numpy as np

from fepanel._data import level_text
from fepanel._diagnostics.diagnosis.layout import Axis, Dimensions
from fepanel._support import Array, optional_import
from fepanel.errors import OptionError

_SHARES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_MOST_UNITS, _MOST_LABELS = 200, 25
_INK = "#0072b2"


def plot_residuals(resid: Array, layout: Dimensions) -> Any:
    """Draw one panel for each grouping."""
    axes = [axis for axis in (layout.unit, layout.time) if axis]
    if not axes:
        raise OptionError('plot shows residuals by unit and by time. Refit with index=("unit", "time").')
    pyplot = optional_import("matplotlib.pyplot", "plot", "plot")
    size = (5.5 * len(axes), 4)
    figure, panels = pyplot.subplots(1, len(axes), figsize=size, sharey=True, squeeze=False, layout="constrained")
    for panel, axis in zip(panels[0], axes, strict=True):
        draw = _over_time if axis is layout.time and layout.clock else _by_group
        draw(panel, axis, _quantiles(resid, axis))
        panel.axhline(0, color="0.55", linewidth=0.8, zorder=0)
        panel.set_title(f"Residuals by {axis.name}", parse_math=False)
    panels[0, 0].set_ylabel("Residual")
    if not layout.is_series:
        figure.supxlabel("Median, middle half and middle 90%", fontsize="small")
    return panels[0]


def _quantiles(resid: Array, axis: Axis) -> Array:
    """Give a (5, groups) array of interpolated quantiles."""
    counts, ordered = axis.groups.counts, resid[np.lexsort((resid, axis.groups.codes))]
    places = np.cumsum(counts) - counts + _SHARES[:, None] * (counts - 1)
    return np.interp(places, np.arange(resid.size), ordered)


def _by_group(panel: Any, axis: Axis, quantiles: Array) -> None:
    order = np.argsort(quantiles[-1] - quantiles[0], kind="stable")
    shown = order[np.linspace(0, order.size - 1, min(order.size, _MOST_UNITS)).round().astype(int)]
    low, lower, median, upper, high = quantiles[:, shown]
    at, width = np.arange(shown.size), float(np.clip(200 / shown.size, 1, 8))
    panel.vlines(at, low, high, color=_INK, alpha=0.4, linewidth=1)
    panel.vlines(at, lower, upper, color=_INK, linewidth=width)
    panel.plot(at, median, "_", color="black", markersize=width + 1)
    named = at if shown.size <= _MOST_LABELS else at[:0]
    labels = [level_text(label)[:20] for label in axis.groups.labels[shown[named]]]
    panel.set_xticks(named, labels, rotation=45, ha="right", parse_math=False)
    panel.set_xlabel(
        f"{shown.size:,} of {order.size:,}, in order of spread" if shown.size < order.size else "In order of spread"
    )


def _over_time(panel: Any, axis: Axis, quantiles: Array) -> None:
    low, lower, median, upper, high = quantiles
    at = np.arange(axis.size)
    panel.fill_between(at, low, high, color=_INK, alpha=0.15, linewidth=0)
    panel.fill_between(at, lower, upper, color=_INK, alpha=0.4, linewidth=0)
    panel.plot(at, median, color="black", linewidth=1)
    named = at[:: -(-axis.size // 8)]
    labels = [level_text(label) for label in axis.groups.labels[named]]
    panel.set_xticks(named, labels, rotation=45, ha="right", parse_math=False)
