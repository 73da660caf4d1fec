"""The types and the decorator of the numba kernels.

Signatures are fixed, so each kernel is compiled once and then read from numba's cache. Indices are
cast to `unsigned` to spare the test for a negative index.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba import types

from fepanel._rows.kernel_cache import fingerprint

CODE = np.int32

INT, FLOAT, VOID = types.int64, types.float64, types.void
CODES = types.Array(types.int32, 1, "C", readonly=True)
INTEGERS = types.Array(types.int64, 1, "C", readonly=True)
COLUMN = types.Array(types.float64, 1, "C", readonly=True)
BLOCK = types.Array(types.float64, 2, "C", readonly=True)
OUT, OUT_BLOCK, OUT_CODES = types.float64[::1], types.float64[:, ::1], types.int32[::1]
unsigned = np.uint64


def kernel(*signatures: Any, reorder: bool = False) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function for these signatures; `reorder` lets it rearrange sums, to vectorise them."""
    options = {"nogil": True, "fastmath": {"reassoc", "contract"} if reorder else False}

    def compile_(function: Callable[..., Any]) -> Callable[..., Any]:
        # numba judges its cache by the date of the kernel's own file, and pip leaves the cache behind when it
        # upgrades. The cache's files are named after the function, so other sources get other files.
        function.__qualname__ += f"_{fingerprint()}"
        with suppress(Exception):
            return numba.njit(list(signatures), cache=True, **options)(function)
        with suppress(Exception):  # The cache may be damaged. `recompile` empties it.
            numba.njit(cache=True, **options)(function).recompile()
            return numba.njit(list(signatures), cache=True, **options)(function)
        return numba.njit(list(signatures), **options)(function)  # There is no folder that it can be written to.

    return compile_
