"""Remove singletons repeatedly, in one pass however long their chains are.

Each level sums its rows' codes in every effect. Once a level has one row left, those sums are that row's codes,
so the row can be taken out of its other levels without being read again.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from fepanel._data import Frame
from fepanel._estimators.ols.partitioned.coded import CodedRows
from fepanel._estimators.ols.partitioned.reduce import Scanner, Sums
from fepanel._estimators.ols.partitioned.rows import Key, Model
from fepanel._estimators.ols.partitioned.survey import Survey
from fepanel._rows import group_sums
from fepanel._support import Array


def emptied_levels(scanner: Scanner, model: Model, survey: Survey) -> dict[Key, pd.Index]:
    """Give the levels of each effect that lose all their rows. A row goes exactly when it is in one of them."""
    effects = model.effects
    counts = [survey.counts[key].astype(np.int64) for key in effects]
    if not any((count == 1).any() for count in counts):
        return {}
    if len(effects) == 1:
        return {effects[0]: survey.labels[effects[0]][counts[0] == 1]}
    sums = scanner.scan("singletons", partial(_sum_codes, model, survey.labels), len(model.reads))
    _peel(counts, [sums[key].dense().T.copy() for key in effects])
    return {key: survey.labels[key][count == 0] for key, count in zip(effects, counts, strict=True) if not count.all()}


def _sum_codes(model: Model, labels: Mapping[Key, pd.Index], frame: Frame) -> Sums:
    rows = CodedRows(model, frame, labels)
    if not rows.n:
        return Sums()
    codes = [rows.codes(key).astype(float) for key in model.effects]
    # A partition's sums are exact as floats; those of the whole data need not be.
    return Sums({key: rows.placed(key, group_sums(rows.factor(key), codes).astype(np.int64)) for key in model.effects})


def _peel(counts: Sequence[Array], code_sums: Sequence[Array]) -> None:
    touched = [np.arange(count.size) for count in counts]
    while True:
        alone = [total[at[count[at] == 1]] for total, count, at in zip(code_sums, counts, touched, strict=True)]
        rows = np.unique(np.vstack(alone), axis=0)
        if not rows.size:
            return
        touched = list(rows.T)
        for total, count, at in zip(code_sums, counts, touched, strict=True):
            np.subtract.at(count, at, 1)
            np.subtract.at(total, at, rows)
