"""A plot's legend: what it calls the models, and a place where it hides nothing."""

from collections.abc import Callable, Sequence
from typing import Any

from fepanel._report.columns import Column
from fepanel._report.grid import Text, joined, plain, printable
from fepanel._report.names import Names


def add_legend(ax: Any, handles: Sequence[Any], columns: Sequence[Column], names: Names, is_ours: bool) -> None:
    """Name several models below the axis and its labels, in as few lines as fit. Our own figure grows for it."""
    from matplotlib.transforms import ScaledTranslation

    if len(columns) == 1:
        return
    for handle, entry in zip(handles, _entries(columns, names), strict=True):
        handle.set_label(entry)
    figure, labels = ax.figure, ax.xaxis.get_tightbbox()
    depth = max(ax.bbox.y0 - labels.y0, 0) if labels else 0
    below = ax.transAxes + ScaledTranslation(0, -depth / figure.dpi, figure.dpi_scale_trans)
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    for n_lines in range(1, len(handles) + 1):
        legend = ax.legend(
            ncols=-(-len(handles) // n_lines),
            frameon=False,
            columnspacing=1.0,
            handletextpad=0.3,
            fontsize="small",
            **place,
        )
        if legend.get_window_extent().width <= ax.bbox.width * (1.1 if is_ours else 1):
            break
    if is_ours:
        figure.set_figheight(figure.get_figheight() + legend.get_window_extent().height / figure.dpi)
    elif figure.figure.get_layout_engine() is None:  # Nothing else will make room for it.
        left, bottom, width, height = ax.get_position().bounds
        taken = height * min(legend.get_window_extent().height / ax.bbox.height, 0.5)
        ax.set_position((left, bottom + taken, width, height - taken))
        ax.set_in_layout(True)


def literal(text: Text) -> str:
    """Keep matplotlib from reading dollar signs as mathematics."""
    return printable(plain(text)).replace("$", r"\$")


def _entries(columns: Sequence[Column], names: Names) -> list[str]:
    """Name the models by their keys and by what else it takes to tell them apart, or else by number."""

    def covariance(column: Column) -> Text:
        by = joined(" and ", map(names.grouping, column.info.clusters))
        return (*names.heading(column.info.vcov), *((" by ", *by) if by else ()))

    def effects(column: Column) -> Text:
        return (*(joined(" + ", map(names.grouping, column.info.effects)) or ("No",)), " effects")

    aspects: list[Callable[[Column], Text]] = [
        lambda column: joined(", ", column.keys),
        lambda column: names.sample(column.info.sample or ""),
        lambda column: names.term(column.info.outcome),
        lambda column: names.heading(column.info.estimator),
        effects,
        covariance,
    ]
    entries = [""] * len(columns)
    for aspect in aspects:
        longer = [", ".join(filter(None, (old, literal(aspect(c))))) for old, c in zip(entries, columns, strict=True)]
        if len(set(longer)) > len(set(entries)):
            entries = longer
    if len(set(entries)) < len(entries) or not all(entries):
        return [f"({j}) {entry}".strip() for j, entry in enumerate(entries, 1)]
    return [f" {entry}" if entry.startswith("_") else entry for entry in entries]  # matplotlib hides "_name".
