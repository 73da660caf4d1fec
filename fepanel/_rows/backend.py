"""Choose between the NumPy primitives and their compiled twins, and prepare their arguments."""

import importlib
from functools import cache
from types import ModuleType

import numpy as np

from fepanel._rows import plain
from fepanel._support import Array

# Below this, loading numba costs far more than it saves.
COMPILED_ROWS = 80_000

NONE, NO_CODES = np.empty(0), np.empty(0, np.int32)

# Rows to a piece of work: enough to dwarf a call, few enough to stay in cache. At a power of two,
# the columns of a piece would compete for the same lines of it.
_RANGE_ROWS = 60_040


@cache
def _compiled(name: str) -> ModuleType | None:
    """Load a module of kernels, or give None if numba cannot compile them."""
    try:
        if importlib.import_module("numba").config.DISABLE_JIT:
            return None
        return importlib.import_module(f"fepanel._rows.{name}")
    except Exception:  # A broken install or an interrupted import fails in many ways. NumPy gives the same numbers.
        return None


def kernels(n_rows: int) -> ModuleType:
    """Give the module of primitives that suits this many rows."""
    return (_compiled("compiled") or plain) if n_rows >= COMPILED_ROWS else plain


def compiled_kernels(n_entries: int, name: str = "compiled_tables") -> ModuleType | None:
    """Give more compiled kernels, by default the products with a sparse table; None where SciPy or NumPy serves."""
    return None if kernels(n_entries) is plain else _compiled(name)


def floats(values: Array | None) -> Array:
    """Give an array as the primitives take it."""
    return NONE if values is None else np.ascontiguousarray(values, np.float64)


def row_ranges(n_rows: int, n_columns: int = 1) -> list[tuple[int, int]]:
    """Cut the rows into one or more pieces of work."""
    most = _RANGE_ROWS // (1 if n_columns <= 12 else 2)
    # An even number of equal pieces keeps two threads equally busy.
    step = most if n_rows <= most else -(-n_rows // (2 * -(-n_rows // (2 * most))))
    return [(start, min(start + step, n_rows)) for start in range(0, max(n_rows, 1), step)]
