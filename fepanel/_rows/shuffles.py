"""Shuffle many values, several times faster than NumPy's generator does."""

import numpy as np

from fepanel._rows.backend import kernels
from fepanel._support import Array

# Fewer values go to NumPy. It is not the line between the backends, so that they draw the same.
_MANY = 80_000


def shuffled(values: Array, rng: np.random.Generator) -> Array:
    """Give a 2-D array of floats with each row in a random order."""
    if values.size < _MANY:
        return rng.permuted(values, axis=1)
    out = np.array(values, float, order="C")
    kernels(values.size).shuffle(out, rng.random(out.shape))
    return out
