"""Find the rows that an effect fits perfectly because they are alone in their level."""

from collections.abc import Sequence

import numpy as np

from fepanel._rows import Groups, group_sums
from fepanel._support import Array


def singleton_rows(groupings: Sequence[Groups], frequencies: Array | None = None) -> Array | None:
    """Mark the rows left alone in a level, repeatedly; None if there are none.

    Each level keeps the sum of its rows' positions, which names the last row left. A round therefore
    costs only as much as it removes, and a long chain of singletons stays linear.
    """
    counts = [g.counts if frequencies is None else group_sums(g, [frequencies])[0] for g in groupings]
    if not any((count == 1).any() for count in counts):
        return None
    n = groupings[0].codes.size
    counts = [count.copy() for count in counts]
    position_sums = [np.zeros(groups.n_levels, np.int64) for groups in groupings]
    for groups, total in zip(groupings, position_sums, strict=True):
        np.add.at(total, groups.codes, np.arange(n))
    touched = [np.arange(groups.n_levels) for groups in groupings]
    removed = np.zeros(n, bool)
    while True:
        alone = [total[at[count[at] == 1]] for total, count, at in zip(position_sums, counts, touched, strict=True)]
        rows = np.unique(np.concatenate(alone))
        if not rows.size:
            return removed
        removed[rows] = True
        touched = [groups.codes[rows] for groups in groupings]
        for total, count, at in zip(position_sums, counts, touched, strict=True):
            np.subtract.at(count, at, 1)
            np.subtract.at(total, at, rows)
