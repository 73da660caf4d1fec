"""Bartlett's long-run variance: the sum of max(0, 1 - distance/(lag+1)) v v' over pairs of columns of (k, n).

That weight is the share of the windows of lag+1 periods around one column that also hold the other. So the sum is one
of squared window totals: it is positive semi-definite, and its cost does not grow with the lag.
"""

import numpy as np

from fepanel._rows import gram
from fepanel._support import Array


def bartlett_windows(values: Array, steps: Array, lag: int) -> tuple[Array, Array, Array]:
    """Give the windows' totals, their weights, and each one's last column. The columns lie `steps` apart on a line."""
    width = lag + 1
    enters = np.concatenate([[0.0], np.cumsum(np.minimum(steps, width))])
    edges = np.union1d(enters, enters + width)
    entered, left = (np.searchsorted(enters, edges[:-1] - shift, "right") for shift in (0, width))
    windows = np.empty((len(values), entered.size))
    for window, row in zip(windows, values, strict=True):
        running = np.concatenate([[0.0], np.cumsum(row)])
        np.subtract(running[entered], running[left], out=window)
    return windows, np.diff(edges) / width, entered - 1


def bartlett_sum(values: Array, steps: Array, lag: int) -> Array:
    """Give the (k, k) sum."""
    return gram(*bartlett_windows(values, steps, lag)[:2])
