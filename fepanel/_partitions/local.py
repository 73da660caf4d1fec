"""Run Dask tasks on threads that end with the call."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import dask.threaded
from dask.base import get_scheduler
from dask.system import CPU_COUNT


def compute_locally(tasks: Sequence[Any], nthreads: int | None = None) -> Sequence[Any]:
    """Compute tasks. Dask's own pool is kept for ever, and a forked process would wait on its dead threads."""
    if get_scheduler() not in (None, dask.threaded.get) or dask.config.get("pool", None) is not None:
        return dask.compute(*tasks, num_workers=nthreads)
    with ThreadPoolExecutor(nthreads or dask.config.get("num_workers", None) or CPU_COUNT) as pool:
        return dask.compute(*tasks, pool=pool)
