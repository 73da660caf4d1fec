"""Threads for large data. Work is divided by the data alone, so the thread count never changes a result."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

from fepanel._support import check_integer

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

THREADED_ROWS = 150_000

_limit: ContextVar[int | None] = ContextVar("fepanel_threads", default=None)


@contextmanager
def thread_limit(nthreads: int | None) -> Iterator[None]:
    """Use at most `nthreads` threads inside the block; None leaves the limit as it is."""
    token = _limit.set(_limit.get() if nthreads is None else check_integer("nthreads", nthreads, 1))
    try:
        yield
    finally:
        _limit.reset(token)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Keep a pool for each process, since a forked child inherits none of its parent's threads."""
    return ThreadPoolExecutor(_cores(), "fepanel", initializer=_limit.set, initargs=(1,))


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
    helpers = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
    with thread_limit(1):
        work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [done[position] for position, _ in tasks]
