"""The caveats about a model's rows: split identifiers, totals, and what the subset keeps."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import pandas as pd

from fepanel._data import Frame
from fepanel._data.spellings import note_of_twins, twin_labels
from fepanel._design.sample import Sample, twins_note
from fepanel._design.subset import Subset, missing_note, tilde_note
from fepanel._design.totals import Totals, find_totals
from fepanel._design.values import Dummies, Variable
from fepanel._formula import Expr


class RowNotes:
    """Judges the samples of one call. Where a few rows stand for data that is not whole, only their factors count."""

    def __init__(self, frame: Frame, subset: Subset | None, is_whole: bool) -> None:
        self._frame, self._subset, self._is_whole = frame, subset, is_whole
        self._twins: dict[str, list[str]] = {}
        self._totals: dict[tuple[tuple[str, ...], ...], list[Totals]] = {}
        self._shared = [] if subset is None else tilde_note(subset.condition, frame)
        for name in subset.matched if subset else ():
            labels = pd.Index(frame.column(name).dropna().unique()).astype(object)
            if twins := twin_labels(labels):
                self._twins[name] = note_of_twins(name, labels, twins)
                self._shared += self._twins[name]

    def of(self, sample: Sample, variables: Mapping[Expr, Variable], groupings: Sequence[Expr]) -> list[str]:
        """Warn of rows that may not be those meant."""
        frame, subset = self._frame, self._subset
        factors = self._columns(expr for expr, value in variables.items() if isinstance(value, Dummies))
        units = [sample.index.unit] if sample.index and sample.index.unit else []
        identifiers = [*self._columns(groupings), *units] if self._is_whole else []
        coded = tuple(name for name in dict.fromkeys([*identifiers, *factors]) if frame.is_coded(name))
        notes = [*self._shared]
        if subset is not None:
            notes += missing_note(subset.condition, subset.doubtful_in(sample.rows))
        notes += [note for name in coded for note in self.twins(name)]
        if self._is_whole:
            numeric = self._columns(expr for expr, value in variables.items() if not isinstance(value, Dummies))
            if (numeric, coded) not in self._totals:
                self._totals[numeric, coded] = find_totals(frame, numeric, coded)
            notes += next(([found.note()] for found in self._totals[numeric, coded] if found.are_in(sample.rows)), [])
        return notes

    def twins(self, name: str) -> list[str]:
        """Warn of a column's values that differ only by spaces or case."""
        if name not in self._twins:
            self._twins[name] = twins_note(self._frame, name, self._subset.mask if self._subset else None)
        return self._twins[name]

    def _columns(self, exprs: Iterable[Expr]) -> tuple[str, ...]:
        return tuple(name for name in dict.fromkeys(_names(exprs)) if name in self._frame)


def _names(exprs: Iterable[Expr]) -> Iterator[str]:
    for expr in exprs:
        yield from [expr.value] if expr.kind == "name" else _names(expr.args)
