"""Remove singletons repeatedly, in one pass however long their chains are.

Each level sums its rows' codes in every effect. Once a level has one row left, those sums are that row's codes,
so the row can be taken out of its other levels without being read again.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from fepanel._data import Frame
from fepanel._partitions.coded import CodedRows
from fepanel._partitions.rows import Key, Model
from fepanel._partitions.sample import PartitionedSample, find_sample
from fepanel._partitions.scan import Scanner, Sums
from fepanel._rows import group_sums
from fepanel._support import Array


def choose_rows(scanner: Scanner, model: Model, drop_singletons: bool) -> tuple[Model, PartitionedSample]:
    """Find the sample, and once more if singletons go: other groupings may lose levels with them."""
    sample = find_sample(scanner, model)
    sample.warn_infinite()
    if drop_singletons and (emptied := _emptied_levels(scanner, model, sample)):
        model = dataclasses.replace(model, singletons=emptied)
        sample = find_sample(scanner, model)
    return model, sample


def _emptied_levels(scanner: Scanner, model: Model, sample: PartitionedSample) -> dict[Key, pd.Index]:
    """Give the levels of each effect that lose all their rows. A row goes exactly when it is in one of them."""
    effects = model.effects
    counts = [sample.counts[key].astype(np.int64) for key in effects]
    if not any((count == 1).any() for count in counts):
        return {}
    if len(effects) == 1:
        return {effects[0]: sample.labels[effects[0]][counts[0] == 1]}
    sums = scanner.scan("singletons", partial(_sum_codes, model, sample.labels), len(model.reads))
    _peel(counts, [sums[key].dense().T.copy() for key in effects])
    return {key: sample.labels[key][count == 0] for key, count in zip(effects, counts, strict=True) if not count.all()}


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
