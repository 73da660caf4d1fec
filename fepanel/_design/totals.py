"""Find rows that hold the totals of the others, as spreadsheets and official tables leave them.

The rules are fepanel's own. Only the rows with the largest outcome and at either end are looked at, which keeps the
search to about one pass over one column.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fepanel._data import Frame, as_numbers
from fepanel._support import Array, caveat, counted, listing
from fepanel.errors import DataError, DataWarning

_LABEL = re.compile(
    r"(?i)\W*((grand|sub)\W?)?(totals?|totale|totaal|sum|summe|gesamt|insgesamt"
    r"|all(?! other)|overall|aggregate|world)\b.*|.*\btotal\W*"
)
_ROUNDING = 1e-4
_LABELLED_SHARE = 0.48
_LEAST_VALUES = 5
_PROBE_ROWS = 2_000


class Totals(NamedTuple):
    """Rows that look like totals, what they hold, and the columns in which they do."""

    rows: Array
    what: str
    columns: Sequence[str]

    def are_in(self, rows: Array | None) -> bool:
        """Tell whether a sample has any of them."""
        return rows is None or bool(np.isin(self.rows, rows).any())

    def note(self) -> str:
        """Warn of them."""
        return totals_note(self.what, self.columns)


def totals_note(what: str, columns: Sequence[str]) -> str:
    """Warn of rows, and say `what` share they hold."""
    note = f"A total may be in the sample: {what} of the data's sum of {listing(columns)}."
    return caveat(note, DataWarning, "Drop totals from the data, or leave them out with subset=.")


def find_totals(frame: Frame, columns: Sequence[str], groupings: Sequence[str]) -> list[Totals]:
    """List what looks like totals. `columns` are those of the model, the outcome's first."""
    y = column_numbers(frame, columns[0]) if columns and frame.n_rows >= _LEAST_VALUES else None
    if y is None:
        return []
    with np.errstate(all="ignore"):
        return [
            Totals(rows, f"{what} holds {'about half or more' if is_labelled else 'half'}", summed)
            for what, rows, is_labelled in _suspects(frame, y, groupings)
            if (summed := _summed_columns(frame, columns, rows, is_labelled))
        ]


def column_numbers(frame: Frame, name: str) -> Array | None:
    """Give a column's numbers, without a copy where that can be."""
    plain = frame.plain_numbers(name)
    return as_numbers(frame.column(name)) if plain is None else plain


def largest_row(y: Array) -> int:
    """Give the position of the largest value that is not missing."""
    return int((y == np.fmax.reduce(y)).argmax())  # y.argmax() would copy a read-only array.


def sum_present(values: Array) -> float:
    """Add the values that are not missing."""
    with np.errstate(all="ignore"):
        total = float(values.sum(dtype=float))
        return total if total == total else float(np.nansum(values, dtype=float))


def is_half(own: float, whole: float) -> bool:
    """Tell a part that equals the rest, but for the rounding of a published table."""
    return abs(whole - 2 * own) < _ROUNDING * abs(own)


def is_proof(own: float, whole: float) -> bool:
    """Tell a match that one column proves alone. Small counts match by chance."""
    return abs(whole - 2 * own) < 1e-9 * abs(own) and (abs(own) > 10_000 or own % 0.5 != 0)


def _suspects(frame: Frame, y: Array, groupings: Sequence[str]) -> Iterator[tuple[str, Array, bool]]:
    """Yield a description, its rows, and whether their label says that they are totals."""
    top, least = largest_row(y), _least_total(y)
    for name, label in frame.texts_in_row(top).items():
        if _LABEL.fullmatch(label) and _n_levels(frame, name) > 3:
            yield *_level_of(frame, name, top), True
    for row in dict.fromkeys((top, y.size - 1, 0)):
        if abs(float(y[row])) >= least:
            texts = "".join(f", {name} {label!r}" for name, label in list(frame.texts_in_row(row).items())[:2])
            yield f"the row at position {row:,} (index {frame.index[row]}{texts})", np.array([row]), False
    for name in groupings:
        factor = frame.factor(name)
        if factor.codes[top] < 0:
            continue
        size = y.size / factor.n_levels if factor.known_counts is None else factor.counts[factor.codes[top]]
        if factor.n_levels > 3 and float(y[top]) * size >= least:
            yield *_level_of(frame, name, top), False


def _n_levels(frame: Frame, name: str) -> int:
    try:
        return frame.factor(name).n_levels
    except DataError:  # The model may not use this column, so its faults must not stop the fit.
        return 0


def _least_total(y: Array) -> float:
    """Give a size that a total must reach. On large data it is a cautious guess, from rows all over it."""
    if y.size <= _PROBE_ROWS:
        return 0.4 * abs(sum_present(y))
    probe = y[1 : -1 : y.size // _PROBE_ROWS | 1]
    ordered = np.sort(probe[probe == probe])[1:-1]  # The probe may have met the total itself.
    return 0.2 * abs(float(ordered.sum(dtype=float))) * y.size / probe.size


def _level_of(frame: Frame, name: str, row: int) -> tuple[str, Array]:
    factor = frame.factor(name)
    found = np.flatnonzero(factor.codes == factor.codes[row])
    label = factor.text(factor.codes[row])
    return f"{name} {label!r} ({counted(found.size, 'row')})", found


def _summed_columns(frame: Frame, columns: Sequence[str], rows: Array, is_labelled: bool) -> list[str]:
    """List the columns in which some rows add up to the others, if that is too much for chance."""
    summed, proven = list[str](), is_labelled
    for name in columns:
        if (values := column_numbers(frame, name)) is None:
            continue
        own, whole = sum_present(values[rows]), sum_present(values)
        is_large = is_labelled and 3 * rows.size < values.size and own > _LABELLED_SHARE * sum_present(np.abs(values))
        if is_large or (is_half(own, whole) and np.unique(values).size >= _LEAST_VALUES):
            proven = proven or bool(summed) or is_proof(own, whole)
            summed.append(name)
        elif not summed:
            return []
    return summed if proven else []
