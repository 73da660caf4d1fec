"""The first pass: which rows are used, and which levels each grouping and each factor has on them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fepanel._data import Factor, Frame, example_rows
from fepanel._data.columnar import alphabetical
from fepanel._data.factor import ALPHABETICAL
from fepanel._data.spellings import note_of_twins, twin_labels
from fepanel._design.columns import MAX_COLUMNS
from fepanel._design.sample import no_rows_error
from fepanel._design.subset import missing_note, tilde_note
from fepanel._design.values import Dummies
from fepanel._formula import Expr
from fepanel._partitions.peak import Peak
from fepanel._partitions.rows import Key, Model, Rows, evaluator_on, factor_of
from fepanel._partitions.scan import Scanner, Sums
from fepanel._rows import group_sums
from fepanel._support import Array, counted, listing, warn
from fepanel.errors import DataError, DataWarning, FormulaError

_REASONS = ("subset", "missing", "infinite", "zero weight", "singleton")
_TYPICAL_ROWS = 32


@dataclass(frozen=True)
class Levels:
    """The levels of a grouping or a factor in sorted order, each as one row of the data that has it.

    Coding those rows again gives the labels and the order that the whole data would have in memory.
    """

    captured: Mapping[str, Any]
    what: Key | Expr
    examples: pd.DataFrame
    counts: Array
    """The observations at each level."""

    @staticmethod
    def merged(parts: Sequence["Levels"]) -> "Levels":
        """Join the levels of several partitions."""
        captured, what = parts[0].captured, parts[0].what
        examples = stack([part.examples for part in parts])
        factor = factor_of(evaluator_on(Frame(examples), captured), what)
        _check_size(what, factor)
        counts = group_sums(factor, [np.concatenate([part.counts for part in parts])])[0]
        return Levels(captured, what, examples.take(example_rows(factor)), counts)

    def labels(self) -> pd.Index:
        """Give the label of each level."""
        return factor_of(evaluator_on(Frame(self.examples), self.captured), self.what).labels


@dataclass(frozen=True)
class Typical:
    """A few rows from all over the data."""

    examples: pd.DataFrame

    @staticmethod
    def merged(parts: Sequence["Typical"]) -> "Typical":
        """Thin the rows of several partitions."""
        examples = stack([part.examples for part in parts])
        return Typical(examples.iloc[:: len(examples) // _TYPICAL_ROWS + 1])


@dataclass(frozen=True)
class PartitionedSample:
    """The estimation sample, as far as it can be known without its rows."""

    n_rows: int
    nobs: int
    dropped: Mapping[str, int]
    log_weights: float
    """The sum of the logarithms of analytic weights."""
    labels: Mapping[Key, pd.Index]
    counts: Mapping[Key, Array]
    all_levels: Mapping[Key, pd.DataFrame]
    """For a grouping by one column, its values on all rows, used or not: a calendar is made of those."""
    skeleton: pd.DataFrame
    """A few complete rows, among which every level of every factor occurs."""
    infinite: Sequence[str]
    doubtful: Mapping[str, int]
    """For each column of the subset's condition, the rows that are kept because it is missing."""
    peak: Peak

    def notes(self, model: Model, header: Frame) -> list[str]:
        """Warn of what may have put other rows in the sample, or in a group, than were meant."""
        notes = [*tilde_note(model.subset, header), *missing_note(model.subset, self.doubtful)]
        named = {key[0].value: self.labels[key] for key in model.groupings if _is_column(key)}
        for key in model.groupings:
            if isinstance(labels := self.labels[key], pd.MultiIndex):
                named = {expr.name: level for expr, level in zip(key, labels.levels, strict=True)} | named
        notes += [note for name, found in named.items() for note in note_of_twins(name, found, twin_labels(found))]
        return notes + self.peak.notes()

    def warn_infinite(self) -> None:
        """Warn of rows that were dropped for an infinite value."""
        if count := self.dropped.get("infinite"):
            warn(f"Dropped {counted(count, 'row')} with infinite values, in {listing(self.infinite)}.", DataWarning)


def find_sample(scanner: Scanner, model: Model) -> PartitionedSample:
    """Make the pass."""
    sums = scanner.scan("levels", partial(_counted, model), len(model.reads))
    dropped = {reason: sums["dropped", reason] for reason in _REASONS if sums.get(("dropped", reason))}
    faults = {key[1:]: count for key, count in sums.items() if key[0] == "fault" and count}
    if not sums.get(("rows",)):
        culprits = {name: faults.get(("missing", name), 0) + faults.get(("infinite", name), 0) for _, name in faults}
        raise no_rows_error(sum(dropped.values()), dropped, list(culprits.items()))
    _check_weights(sums)
    levels = {key: sums["levels", key] for key in model.groupings}
    factors = [value.examples for key, value in sums.items() if key[0] == "factor"]
    return PartitionedSample(
        n_rows=sums["rows",],
        nobs=round(sums.get(("frequencies",), sums["rows",])),
        dropped=dropped,
        log_weights=sums.get(("log weights",), 0.0),
        labels={(): pd.Index([0])} | {key: found.labels() for key, found in levels.items()},
        counts={(): np.array([sums["rows",]])} | {key: found.counts for key, found in levels.items()},
        all_levels={
            key: stack([part.examples for part in (found, sums.get(("unused", key))) if part is not None])
            for key, found in levels.items()
            if _is_column(key)
        },
        skeleton=stack([sums["typical",].examples, *factors]),
        infinite=[name for kind, name in faults if kind == "infinite"],
        doubtful={key[1]: count for key, count in sums.items() if key[0] == "doubtful"},
        peak=sums["peak",],
    )


def _counted(model: Model, frame: Frame) -> Sums:
    rows = Rows(model, frame)
    sums = Sums({("rows",): rows.n} | {("dropped", reason): count for reason, count in rows.dropped.items()})
    sums.update({("fault", *key): int(np.count_nonzero(mark)) for key, mark in rows.faults.items()})
    sums["peak",] = Peak.of(rows)
    if rows.kept is not None:
        for key in filter(_is_column, model.groupings):
            unused = np.flatnonzero(rows.removed & (rows.evaluator.factor(key[0]).codes >= 0))
            if unused.size:
                factor = factor_of(rows.evaluator, key, unused)
                examples = _examples(frame, model.columns_of(key), unused[example_rows(factor)])
                sums["unused", key] = Levels(model.captured, key, examples, factor.counts)
    if not rows.n:
        return sums
    if rows.subset is not None:
        sums.update({("doubtful", name): count for name, count in rows.subset.doubtful_in(rows.kept).items()})
    every_column = model.columns_of(model.reads)
    sums["typical",] = Typical(_examples(frame, every_column, _in_frame(rows, np.array([0, rows.n // 2, rows.n - 1]))))
    sums.update({("levels", key): _levels(rows, key, model.columns_of(key)) for key in model.groupings})
    dummies = [expr for expr, variable in rows.variables.items() if isinstance(variable, Dummies)]
    sums.update({("factor", expr): _levels(rows, expr, every_column) for expr in dummies})
    if rows.weights is not None:
        sums["negative",] = int(np.count_nonzero(rows.weights < 0))
        if model.frequency:
            sums["frequencies",], sums["fractional",] = rows.weights.sum(), np.count_nonzero(rows.weights % 1)
        else:
            sums["log weights",] = float(np.log(np.abs(rows.weights)).sum())
    return sums


def _is_column(key: Key) -> bool:
    return len(key) == 1 and key[0].kind == "name"


def _levels(rows: Rows, what: Key | Expr, columns: Sequence[str]) -> Levels:
    factor = rows.factor(what)
    _check_size(what, factor)
    counts = factor.counts if rows.frequencies is None else group_sums(factor, [rows.frequencies])[0]
    return Levels(
        rows.model.captured, what, _examples(rows.frame, columns, _in_frame(rows, example_rows(factor))), counts
    )


def _in_frame(rows: Rows, chosen: Array) -> Array:
    return chosen if rows.kept is None else rows.kept[chosen]


def _examples(frame: Frame, columns: Sequence[str], chosen: Array) -> pd.DataFrame:
    taken = {name: frame.column(name).take(chosen).reset_index(drop=True) for name in columns}
    return pd.DataFrame(taken, pd.RangeIndex(chosen.size), copy=False)


def stack(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Put frames end to end. Categories that differ between them are joined in order of appearance."""
    columns = {name: _stack_column(name, [frame[name] for frame in frames]) for name in frames[0]}
    return pd.DataFrame(columns, pd.RangeIndex(sum(map(len, frames))), copy=False)


def _stack_column(name: str, parts: list[pd.Series]) -> pd.Series:
    if not all(isinstance(part.dtype, pd.CategoricalDtype) for part in parts):
        return pd.concat(parts, ignore_index=True)
    try:
        if parts[0].cat.categories.name == ALPHABETICAL:
            return alphabetical(pd.Series(pd.api.types.union_categoricals(parts)))
        return pd.Series(pd.api.types.union_categoricals(parts))
    except TypeError as error:
        raise DataError(
            f"The categories of {name!r} disagree between partitions ({error}). Give all the same categories."
        ) from None


def _check_size(what: Key | Expr, factor: Factor) -> None:
    if isinstance(what, Expr) and factor.n_levels > MAX_COLUMNS + 1:
        raise FormulaError(
            f"{what.name} has more levels than the limit of {MAX_COLUMNS:,} columns. "
            "Absorb it as a fixed effect after '|' instead."
        )


def _check_weights(sums: Sums) -> None:
    if sums.get(("negative",)):
        raise DataError(f"The weights are negative in {counted(sums['negative',], 'row')}. Fix or drop those rows.")
    if sums.get(("fractional",)):
        raise DataError('Frequency weights count rows, so they must be whole numbers. Use weights_type="analytic".')
