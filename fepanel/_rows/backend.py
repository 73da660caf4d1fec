"""Choose between the NumPy primitives and their compiled twins."""

import importlib
from functools import cache
from types import ModuleType

from fepanel._rows import plain

# Below this, loading numba costs far more than it saves.
COMPILED_ROWS = 150_000


@cache
def _compiled() -> ModuleType:
    try:
        importlib.import_module("numba")
    except Exception:  # A broken install fails in many ways, and NumPy gives the same numbers.
        return plain
    return importlib.import_module("fepanel._rows.compiled")


def kernels(n_rows: int) -> ModuleType:
    """Give the module of primitives that suits this many rows."""
    return _compiled() if n_rows >= COMPILED_ROWS else plain


def compiled_kernels(n_entries: int) -> ModuleType | None:
    """Give the compiled primitives, or None, for an operation whose plain form is SciPy's."""
    backend = kernels(n_entries)
    return None if backend is plain else backend
