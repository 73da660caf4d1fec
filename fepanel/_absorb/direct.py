"""Exact solutions of a small, symmetric, possibly singular system."""

import numpy as np
from scipy.linalg import lapack

from fepanel._absorb.effects import reciprocal
from fepanel._support import Array

# A level is redundant when elimination leaves it less than this share of its mass.
_REDUNDANT = 1e-12


class PivotedCholesky:
    """Solve S a = b with the redundant unknowns held at zero. `mass` is the scale of S's diagonal."""

    def __init__(self, matrix: Array, mass: Array) -> None:
        scale = np.sqrt(reciprocal(mass))
        scaled = matrix * scale * scale[:, None]
        self.rank = 0
        # LAPACK accepts any positive first pivot, even one that is only rounding error.
        if mass.size and scaled.diagonal().max() > _REDUNDANT:
            factor, order, self.rank, _ = lapack.dpstrf(scaled, tol=_REDUNDANT)
            self._factor, self._kept = factor[: self.rank, : self.rank], order[: self.rank] - 1
            self._scale = scale[self._kept]

    def solve(self, vectors: Array) -> Array:
        """Solve for each row of `vectors`."""
        out = np.zeros(vectors.shape)
        if self.rank:
            solved, _ = lapack.dpotrs(self._factor, (vectors[:, self._kept] * self._scale).T)
            out[:, self._kept] = solved.T * self._scale
        return out
