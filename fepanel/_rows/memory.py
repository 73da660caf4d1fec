"""Memory for arrays with a value for each row."""

from math import prod

import numpy as np
from numpy.typing import DTypeLike

from fepanel._support import Array

_HUGE_PAGE = 1 << 21


def allocate(shape: tuple[int, ...], dtype: DTypeLike = float) -> Array:
    """Give an empty array that, if large, lies on whole huge pages.

    Touching fresh memory a small page at a time can take a quarter of a fit. NumPy asks Linux for huge pages from
    4 MiB on, and gets them only for the aligned part of an array.
    """
    size = prod(shape) * np.dtype(dtype).itemsize
    if size < _HUGE_PAGE:
        return np.empty(shape, dtype)
    spare = np.empty((size // _HUGE_PAGE + 2) * _HUGE_PAGE, np.uint8)
    start = -spare.ctypes.data % _HUGE_PAGE
    # SciPy copies an array that it takes for a small part of another. The memoryview hides the spare bytes from it.
    return np.frombuffer(spare[start : start + size].data, dtype).reshape(shape)
