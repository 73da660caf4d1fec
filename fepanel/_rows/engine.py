"""Decide when the passes move from NumPy to the numba kernels.

The kernels are faster, but cost over half a second to load and several seconds to compile. A process therefore starts
in NumPy and counts its work. It moves once the kernels would have saved what they cost, and stays. No clock is read.
"""

import importlib
import os
import threading
from collections import Counter
from functools import cache
from types import ModuleType

from fepanel._rows.kernel_cache import is_cached
from fepanel._rows.threads import is_shared
from fepanel.errors import OptionError

PASSES, TABLES, DRAWS = "compiled", "compiled_tables", "compiled_draws"

# A unit of work is one value summed by level, with its share of the rest of a fit. Kernels save some 5 ns on it.
_LOADING = 120_000_000
_COMPILING = {PASSES: 1_000_000_000, TABLES: 600_000_000, DRAWS: 300_000_000}

_CHOICES = ("auto", "numpy", "compiled")


class _Ledger:
    """The work that this process has given each module of kernels, and the modules that it has moved to."""

    def __init__(self) -> None:
        self.lock, self.work, self.moved = threading.Lock(), Counter[str](), set[str]()


_ledger = _Ledger()
if hasattr(os, "register_at_fork"):  # Another thread may have held the lock.
    os.register_at_fork(after_in_child=lambda: setattr(_ledger, "lock", threading.Lock()))


def _choice() -> str:
    given = os.environ.get("FEPANEL_ENGINE", "")
    choice = given.strip().lower() or "auto"
    if choice not in _CHOICES:
        raise OptionError(f'FEPANEL_ENGINE is {given!r}. Set it to "auto", "numpy" or "compiled", or unset it.')
    return choice


def count_work(name: str, units: int) -> None:
    """Count work that is about to be done, and that the module `name` would do faster."""
    if name in _ledger.moved or _choice() != "auto":
        return
    with _ledger.lock:
        _ledger.work[name] += units
    # Among threads, the order of the counts is chance, and must not decide.
    if not is_shared():
        _ledger.moved.update(module for module in _COMPILING if _pays(module))


def _pays(name: str) -> bool:
    own = _ledger.work[name]
    return own >= _COMPILING[name] or (own > 0 and _ledger.work.total() >= _LOADING and is_cached(name))


def in_use(name: str) -> ModuleType | None:
    """Give a module of kernels, or None while NumPy does its work."""
    choice = _choice()
    return _load(name) if choice == "compiled" or (choice == "auto" and name in _ledger.moved) else None


@cache
def _load(name: str) -> ModuleType | None:
    """Import a module of kernels, or give None if numba cannot compile them."""
    try:
        if importlib.import_module("numba").config.DISABLE_JIT:
            return None
        return importlib.import_module(f"fepanel._rows.{name}")
    except Exception:  # A broken install or an interrupted import fails in many ways. NumPy gives the same numbers.
        return None
