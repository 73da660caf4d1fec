"""Threads for large data. Work is divided by the data alone, so the thread count never changes a result."""

import importlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from fepanel._support import Array, check_integer

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

THREADED_ROWS = 150_000
_HELD = 32

_limit: ContextVar[int | None] = ContextVar("fepanel_threads", default=None)
_scope: ContextVar["_Scope | None"] = ContextVar("fepanel_scope", default=None)


class _SerialBlas:
    """Hold BLAS to one thread while any large fit runs: its idle threads spin, and take the cores from ours."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def acquire(self) -> None:
        with self._lock:
            if not self._users:
                self._limiter = _blas_libraries().limit(limits=1)
            self._users += 1

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limiter.restore_original_limits()


@cache
def _blas_libraries() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # SciPy brings a BLAS of its own, which must be loaded to be found.
    return ThreadpoolController().select(user_api="blas")


@cache
def _serial_blas(process: int) -> _SerialBlas:
    return _SerialBlas()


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


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int) -> futures.Executor:
    """Keep a pool for each process, since a forked child inherits none of its parent's threads."""
    return futures.ThreadPoolExecutor(_cores(), "fepanel", initializer=_limit.set, initargs=(1,))


def map_rows(function: Callable[[Item], Outcome], items: Iterable[Item], n_rows: int) -> list[Outcome]:
    """Apply `function` to each item, on several threads when each call covers many rows."""
    if n_rows < THREADED_ROWS:
        return [function(item) for item in items]
    tasks = list(enumerate(items))
    queue, done = iter(tasks), {}

    def work() -> None:
        for position, item in queue:
            done[position] = function(item)

    threads = min(_limit.get() or _cores(), _cores(), len(tasks))
    with thread_limit(1):
        helpers = []
        with suppress(RuntimeError):  # Once the main thread has ended, pools take no work, and this thread does it all.
            for _ in range(threads - 1):
                helpers.append(_pool(os.getpid()).submit(work))
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [done[position] for position, _ in tasks]


def total_over(function: Callable[[Item], Array], items: Sequence[Item], n_rows: int) -> Array:
    """Add up `function` over one or more items, in their order, holding only a few of its values at a time."""
    if len(items) == 1:
        return function(items[0])
    total = None
    for start in range(0, len(items), _HELD):
        for part in map_rows(function, items[start : start + _HELD], n_rows):
            total = part if total is None else np.add(total, part, out=total)
    return np.asarray(total)
