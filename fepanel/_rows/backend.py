"""Choose between the NumPy primitives and their compiled twins, and prepare their arguments."""

from types import ModuleType

import numpy as np

from fepanel._rows import plain
from fepanel._rows.engine import PASSES, TABLES, count_work, in_use
from fepanel._support import Array

# Fewer rows always go to NumPy, so their numbers never depend on what the process has done before.
COMPILED_ROWS = 10_000

NONE, NO_CODES = np.empty(0), np.empty(0, np.int32)

# Rows to a piece of work: enough to dwarf a call, few enough to stay in cache. At a power of two,
# the columns of a piece would compete for the same lines of it.
_RANGE_ROWS = 60_040


def kernels(n_rows: int) -> ModuleType:
    """Give the module of primitives for this many rows."""
    return (n_rows >= COMPILED_ROWS and in_use(PASSES)) or plain


def has_kernels(n_rows: int) -> bool:
    """Tell whether passes over this many rows are compiled."""
    return kernels(n_rows) is not plain


def compiled_kernels(n_entries: int, name: str = TABLES) -> ModuleType | None:
    """Give more compiled kernels, by default the products with a sparse table; None where SciPy or NumPy serves."""
    return in_use(name) if n_entries >= COMPILED_ROWS else None


def announce(name: str, n_rows: int, units_per_row: float) -> None:
    """Tell the engine of work on this many rows, before choosing the module that does it."""
    if n_rows >= COMPILED_ROWS:
        count_work(name, round(n_rows * units_per_row))


def code_type(n_rows: int) -> type[np.integer]:
    """Give the type of the codes of this many rows. It is the same in both engines, as codes outlive a move."""
    return np.int32 if n_rows >= COMPILED_ROWS else np.intp


def floats(values: Array | None) -> Array:
    """Give an array as the primitives take it."""
    return NONE if values is None else np.ascontiguousarray(values, np.float64)


def row_ranges(n_rows: int, n_columns: int = 1) -> list[tuple[int, int]]:
    """Cut the rows into one or more pieces of work."""
    most = _RANGE_ROWS // (1 if n_columns <= 12 else 2)
    # An even number of equal pieces keeps two threads equally busy.
    step = most if n_rows <= most else -(-n_rows // (2 * -(-n_rows // (2 * most))))
    return [(start, min(start + step, n_rows)) for start in range(0, max(n_rows, 1), step)]
