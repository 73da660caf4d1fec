"""Find rows that hold the totals of the others, as spreadsheets and official tables leave them.

The rules are fepanel's own. Only the rows with the largest outcome and at either end are looked at, which keeps the
search to about one pass over one column.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from fepanel._caveats import caveat
from fepanel._data import Frame, as_numbers, level_text
from fepanel._support import Array, counted, listing
from fepanel.errors import DataWarning

_LABEL = re.compile(
    r"(?i)\W*((grand|sub)\W?)?(totals?|totale|totaal|sum|summe|gesamt|insgesamt|all|overall|aggregate|world)\b.*"
    r"|.*\btotal\W*"
)
_ROUNDING = 1e-4
_LABELLED_SHARE = 0.48
_LEAST_VALUES = 5
_PROBE_ROWS = 2_000


def totals_note(frame: Frame, columns: Sequence[str], groupings: Sequence[str], rows: Array | None) -> list[str]:
    """Warn if some of the `rows` look like totals. `columns` are those of the model, the outcome's first."""
    y = _numbers(frame, columns[0]) if columns and frame.n_rows >= _LEAST_VALUES else None
    if y is None:
        return []
    with np.errstate(all="ignore"):
        for what, found, is_labelled in _suspects(frame, y, groupings):
            summed = _summed_columns(frame, columns, found, is_labelled)
            if summed and (rows is None or np.isin(found, rows).any()):
                size = "about half or more" if is_labelled else "half"
                note = f"A total may be in the sample: {what} holds {size} of the data's sum of {listing(summed)}."
                return [caveat(note, DataWarning, "Drop totals from the data, or leave them out with subset=.")]
    return []


def _numbers(frame: Frame, name: str) -> Array | None:
    plain = frame.plain_numbers(name)
    return as_numbers(frame.column(name)) if plain is None else plain


def _suspects(frame: Frame, y: Array, groupings: Sequence[str]) -> Iterator[tuple[str, Array, bool]]:
    """Yield a description, its rows, and whether their label says that they are totals."""
    top = int(y.argmax())
    if y[top] != y[top]:
        top = int((y == np.fmax.reduce(y)).argmax())
    least = _least_total(y)
    for name, label in frame.texts_in_row(top).items():
        if _LABEL.fullmatch(label) and frame.factor(name).n_levels > 3:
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


def _least_total(y: Array) -> float:
    """Give a size that a total must reach. On large data it is a cautious guess, from rows all over it."""
    if y.size <= _PROBE_ROWS:
        return 0.4 * abs(float(y.sum(where=y == y, dtype=float)))
    probe = y[1 : -1 : y.size // _PROBE_ROWS | 1]
    ordered = np.sort(probe[probe == probe])[1:-1]  # The probe may have met the total itself.
    return 0.2 * abs(float(ordered.sum(dtype=float))) * y.size / probe.size


def _level_of(frame: Frame, name: str, row: int) -> tuple[str, Array]:
    factor = frame.factor(name)
    found = np.flatnonzero(factor.codes == factor.codes[row])
    label = level_text(factor.labels[factor.codes[row]])
    return f"{name} {label!r} ({counted(found.size, 'row')})", found


def _summed_columns(frame: Frame, columns: Sequence[str], found: Array, is_labelled: bool) -> list[str]:
    """List the columns in which some rows add up to the others, if that is too much for chance."""
    summed = []
    for name in columns:
        values = _numbers(frame, name)
        if values is None:
            continue
        own, whole = float(np.nansum(values[found], dtype=float)), float(np.nansum(values, dtype=float))
        is_half = abs(whole - 2 * own) < _ROUNDING * abs(own) and np.unique(values).size >= _LEAST_VALUES
        is_few = is_labelled and 3 * found.size < values.size
        if is_half or (is_few and own > _LABELLED_SHARE * float(np.nansum(np.abs(values), dtype=float))):
            summed.append(name)
        elif name == columns[0]:
            return []
    return summed if is_labelled or len(summed) > 1 or _is_exact(frame, columns[0], found) else []


def _is_exact(frame: Frame, name: str, found: Array) -> bool:
    """Tell a match that one column proves alone. Small counts match by chance."""
    values = frame.numbers(name, "the outcome")
    own = np.nansum(values[found])
    return bool(abs(np.nansum(values) - 2 * own) < 1e-9 * abs(own) and (abs(own) > 10_000 or own % 0.5))
