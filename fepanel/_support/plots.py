"""What the plots share: their Axes, colours and guide lines."""

from typing import Any

from fepanel._support.messages import optional_import
from fepanel.errors import OptionError

# Safe for the colour-blind, and apart in greyscale.
BLUE, RED, GREEN, BLACK = "#0072b2", "#d55e00", "#009e73", "#000000"
GUIDE = {"color": "0.55", "linewidth": 0.8, "zorder": 0}


def axes(ax: Any, function: str, size: tuple[float, float] = (6.4, 4.0)) -> Any:
    """Give the user's Axes, or those of a new figure."""
    if ax is None:
        _, ax = optional_import("matplotlib.pyplot", "plot", function).subplots(figsize=size, layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    elif not hasattr(ax, "errorbar"):
        raise OptionError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def legend_below(ax: Any, columns: int, **options: Any) -> None:
    """Put the legend where it hides nothing."""
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.16), "frameon": False, "fontsize": "small"}
    ax.legend(ncols=columns, **below, **options)


def literal(text: str) -> str:
    """Keep matplotlib from reading dollar signs as mathematics."""
    return text.replace("$", r"\$")
