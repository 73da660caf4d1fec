"""Threads for large data. Work is divided by the data alone, so the thread count never changes a result."""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from fepanel._boundary import check_integer
from fepanel._rows.cores import cores
from fepanel._support import Array
from fepanel._support.scipy import after_import

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

THREADED_ROWS = 150_000
_HELD, _CACHED_ROWS = 32, 30_020
_LONG_ROWS, _NARROW_COLUMNS, _NARROW_LEVELS = 2_000, 40, 2_000
_WITH_BLAS = ("scipy.linalg", "scipy.special")

_limit: ContextVar[int | None] = ContextVar("fepanel_threads", default=None)
_shared = ContextVar("fepanel_shared", default=False)
_scope: ContextVar["_Scope | None"] = ContextVar("fepanel_scope", default=None)


class _SerialBlas:
    """Hold BLAS to one thread while any large fit runs: its idle threads spin, and take the cores from ours."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limiters: dict[ThreadpoolController, Any] = {}

    def acquire(self) -> None:
        with self._lock:
            self._users += 1
        self.extend()

    def extend(self) -> None:
        """Hold the libraries that are loaded by now. SciPy brings a BLAS of its own, perhaps in the middle of a fit."""
        with self._lock:
            if not self._users:
                return
            found = _blas_libraries(*(name in sys.modules for name in _WITH_BLAS))
            if found not in self._limiters:
                self._limiters[found] = found.limit(limits=1)

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            while self._limiters and not self._users:
                self._limiters.popitem()[1].restore_original_limits()


@cache
def _blas_libraries(*imported: bool) -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _serial_blas(process: int) -> _SerialBlas:
    return _SerialBlas()


after_import.append(lambda: _serial_blas(os.getpid()).extend())


@contextmanager
def sharing() -> Iterator[None]:
    """Mark work that other threads may be sharing. It keeps to its own thread."""
    token = _shared.set(True)
    try:
        with thread_limit(1):
            yield
    finally:
        _shared.reset(token)


def is_shared() -> bool:
    """Tell whether this work could be shared with other threads, however many there are."""
    return _shared.get()


@contextmanager
def thread_limit(nthreads: int | None) -> Iterator[None]:
    """Use at most `nthreads` threads inside the block, all our own; None leaves the limit as it is."""
    limit = _limit.get() if nthreads is None else check_integer("nthreads", nthreads, 1)
    outer = _scope.get()
    scope = outer or _Scope()
    tokens = _limit.set(limit), _scope.set(scope)
    try:
        if nthreads is not None:
            scope.hold_blas()
        yield
    finally:
        _limit.reset(tokens[0])
        _scope.reset(tokens[1])
        if outer is None:
            scope.release()


def spare_blas_threads(n_rows: int, n_columns: int, levels: Sequence[int]) -> None:
    """Hold BLAS for the rest of a long and narrow fit: waking its threads would cost more than they save."""
    is_narrow = n_columns <= _NARROW_COLUMNS and sum(sorted(levels)[:-1]) <= _NARROW_LEVELS
    if n_rows >= _LONG_ROWS and is_narrow and (scope := _scope.get()):
        scope.hold_blas()


def current_limit() -> int | None:
    """Give the `nthreads` of the call in progress."""
    return _limit.get()


class _Scope:
    """One call of the user's. It holds BLAS from its first large pass on, so that a small fit pays nothing."""

    def __init__(self) -> None:
        self._held: _SerialBlas | None = None

    def hold_blas(self) -> None:
        if self._held is None:
            self._held = _serial_blas(os.getpid())
            self._held.acquire()

    def release(self) -> None:
        if self._held is not None:
            self._held.release()


@cache
def _pool(process: int) -> futures.Executor:
    """Keep a pool for each process, since a forked child inherits none of its parent's threads."""
    return futures.ThreadPoolExecutor(cores(), "fepanel", initializer=lambda: (_limit.set(1), _shared.set(True)))


def map_rows(function: Callable[[Item], Outcome], items: Iterable[Item], n_rows: int) -> list[Outcome]:
    """Apply `function` to each item, on several threads when each call covers many rows."""
    if n_rows < THREADED_ROWS:
        return [function(item) for item in items]
    tasks = list(enumerate(items))
    queue, done, handling = iter(tasks), {}, np.geterr()

    def work() -> None:
        with np.errstate(**handling):  # Each thread has its own.
            for position, item in queue:
                done[position] = function(item)

    threads = min(_limit.get() or cores(), cores(), len(tasks))
    with sharing():
        helpers = []
        with suppress(RuntimeError):  # Once the main thread has ended, pools take no work, and this thread does it all.
            for _ in range(threads - 1):
                helpers.append(_pool(os.getpid()).submit(work))
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [done[position] for position, _ in tasks]


def each_range(function: Callable[[slice], Outcome], n_rows: int) -> list[Outcome]:
    """Apply `function` to ranges of the rows that are short enough for its temporary arrays to stay in cache."""
    return map_rows(
        function, [slice(at, min(at + _CACHED_ROWS, n_rows)) for at in range(0, n_rows, _CACHED_ROWS)], n_rows
    )


def total_over(function: Callable[[Item], Array], items: Sequence[Item], n_rows: int) -> Array:
    """Add up `function` over one or more items, in their order, holding only a few of its values at a time."""
    if len(items) == 1:
        return function(items[0])
    total = None
    for start in range(0, len(items), _HELD):
        for part in map_rows(function, items[start : start + _HELD], n_rows):
            total = part if total is None else np.add(total, part, out=total)
    return np.asarray(total)
