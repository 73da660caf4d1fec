"""One pass over the data: a Dask task for each piece, and a tree of tasks that adds up what they find.

No task changes its inputs, so Dask may run any of them again when it loses a worker.
"""

import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import dask
from dask.base import get_scheduler
from dask.callbacks import Callback

from fepanel._data import Frame
from fepanel._partitions.local import compute_locally
from fepanel._partitions.source import DaskSource, Source, frames_of
from fepanel._rows.threads import sharing
from fepanel._support.progress import Progress
from fepanel.errors import FepanelError

_SUBMITTING = threading.Lock()
FAN_IN = 8
BLOCK_VALUES = 1 << 23


class Sums(dict[Any, Any]):
    """What some rows add up to. A value is added with `+`, unless its type has a method `merged` for a list of them."""


class Scanner:
    """Makes passes over some columns of a source."""

    def __init__(self, source: Source, columns: Sequence[str], nthreads: int | None, progress: Progress) -> None:
        self._source, self._columns, self._nthreads, self._progress = source, columns, nthreads, progress
        self._pieces = source.pieces(columns)

    def scan(self, purpose: str, reduce: Callable[[Frame], Sums], width: int) -> Sums:
        """Add up `reduce` over the data. It is given fewer rows at a time the larger the `width` that it builds."""
        # One node holds what all tasks share, so that each worker receives it once.
        job = dask.delayed(partial(_reduce_piece, reduce, max(BLOCK_VALUES // width, 1)), traverse=False)
        level = leaves = [dask.delayed(_run)(job, _as_argument(piece)) for piece in self._pieces]
        while len(level) > 1:
            level = [dask.delayed(merge)(*level[at : at + FAN_IN]) for at in range(0, len(level), FAN_IN)]
        self._progress.begin(purpose, len(leaves))
        try:
            return self._compute(level[0], leaves) if leaves else Sums()
        except (FepanelError, MemoryError):
            raise
        except Exception as error:  # A Dask frame runs the user's own code, which may raise anything.
            if not isinstance(self._source, DaskSource):
                raise
            raise self._source.failure(error, self._columns) from error
        finally:
            self._progress.clear()

    def _compute(self, root: Any, leaves: list[Any]) -> Sums:
        client: Any = getattr(get_scheduler(), "__self__", None)
        is_watched, keys = self._progress.stream is not None, {leaf.key for leaf in leaves}
        if not hasattr(client, "compute"):
            counter = Callback(posttask=lambda key, *_: self._progress.advance() if key in keys else None)
            with counter if is_watched else nullcontext():
                return compute_locally([root], self._nthreads)[0]
        if not is_watched:
            return _submit(client, [root])[0].result()
        from distributed import as_completed

        # Watching the leaves themselves would keep their sums in the workers' memory.
        total, *marks = _submit(client, [root, *map(dask.delayed(len), leaves)])
        for mark in as_completed(marks):
            if mark.status == "error":
                break
            mark.release()
            self._progress.advance()
        return total.result()


def _submit(client: Any, tasks: list[Any]) -> list[Any]:
    """Send the graph without Dask's advice to scatter its data, which would be lost with the worker that held it."""
    with _SUBMITTING, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
        return client.compute(tasks)


def merge(*parts: Sums) -> Sums:
    """Add sums key by key; a part that lacks a key adds nothing to it."""
    found: dict[Any, list[Any]] = {}
    for part in parts:
        for key, value in part.items():
            found.setdefault(key, []).append(value)
    with sharing():
        return Sums({key: _total(values) for key, values in found.items()})


def _total(values: list[Any]) -> Any:
    first, *others = values
    return first.merged(values) if others and hasattr(first, "merged") else sum(others, first)


def _as_argument(piece: Any) -> Any:
    return piece if dask.is_dask_collection(piece) else dask.delayed(piece, traverse=False)


def _run(job: Callable[[Any], Sums], piece: Any) -> Sums:
    return job(piece)


def _reduce_piece(reduce: Callable[[Frame], Sums], most_rows: int, piece: Any) -> Sums:
    total, frames = Sums(), frames_of(piece, most_rows)[::-1]
    with sharing():  # Dask has a task running on every core already.
        while frames:
            total = merge(total, reduce(frames.pop()))
    return total
