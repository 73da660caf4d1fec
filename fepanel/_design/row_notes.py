"""The caveats about one model's rows: split identifiers, totals, and what the subset keeps."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from fepanel._data import Frame
from fepanel._design.sample import Sample, twins_note
from fepanel._design.subset import Subset, missing_note, tilde_note
from fepanel._design.totals import totals_note
from fepanel._design.values import Dummies, Variable
from fepanel._formula import Expr


def row_notes(
    sample: Sample, subset: Subset | None, variables: Mapping[Expr, Variable], groupings: Sequence[Expr], is_whole: bool
) -> list[str]:
    """Warn of rows that may not be those meant. Of a few rows that stand for more, only the factors are judged."""
    frame = sample.frame
    factors = _columns((expr for expr, value in variables.items() if isinstance(value, Dummies)), frame)
    units = [sample.index.unit] if sample.index and sample.index.unit else []
    identifiers = [*_columns(groupings, frame), *units] if is_whole else []
    coded = [name for name in dict.fromkeys([*identifiers, *factors]) if frame.is_coded(name)]
    notes = [note for name in coded for note in twins_note(frame, name, None if subset is None else subset.mask)]
    if subset is not None:
        notes += tilde_note(subset.condition, frame) + missing_note(subset.condition, subset.doubtful_in(sample.rows))
    if is_whole:
        numeric = _columns((expr for expr, value in variables.items() if not isinstance(value, Dummies)), frame)
        notes += totals_note(frame, numeric, coded, sample.rows)
    return notes


def _columns(exprs: Iterable[Expr], frame: Frame) -> list[str]:
    return [name for name in dict.fromkeys(_names(exprs)) if name in frame]


def _names(exprs: Iterable[Expr]) -> Iterator[str]:
    for expr in exprs:
        yield from [expr.value] if expr.kind == "name" else _names(expr.args)
