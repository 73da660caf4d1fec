"""Exact solutions of a small, symmetric, possibly singular system."""

from collections.abc import Sequence

import numpy as np

from fepanel._absorb.effects import reciprocal
from fepanel._support import Array
from fepanel._support.scipy import lapack

# A level is redundant when elimination leaves it less than this share of its mass.
_REDUNDANT = 1e-12
# NumPy factors a system of up to this many levels, which spares importing SciPy,
# if the trace of its inverse is below the second number.
_FEW_LEVELS, _CLEAR_TRACE = 100, 1e4


class PivotedCholesky:
    """Solve S a = b with the redundant unknowns held at zero. `mass` is the scale of S's diagonal.

    `suspects` are unknowns that are likely to be redundant.
    """

    def __init__(self, matrix: Array, mass: Array, suspects: Sequence[int] = ()) -> None:
        scale = np.sqrt(reciprocal(mass))
        scaled = matrix * scale * scale[:, None]
        self.rank, self._root = 0, None
        # LAPACK accepts any positive first pivot, even one that is only rounding error.
        if not mass.size or not scaled.diagonal().max() > _REDUNDANT:
            return
        if mass.size <= _FEW_LEVELS and (root := _inverse_root(scaled, list(suspects))) is not None:
            self.rank, self._root = len(root), root * scale
        else:
            factor, order, self.rank, _ = lapack.dpstrf(scaled, tol=_REDUNDANT)
            self._factor, self._kept = factor[: self.rank, : self.rank], order[: self.rank] - 1
            self._scale = scale[self._kept]

    def solve(self, vectors: Array) -> Array:
        """Solve for each row of `vectors`."""
        if self._root is not None:
            return vectors @ self._root.T @ self._root
        out = np.zeros(vectors.shape)
        if self.rank:
            solved, _ = lapack.dpotrs(self._factor, (vectors[:, self._kept] * self._scale).T)
            out[:, self._kept] = solved.T * self._scale
        return out


def _inverse_root(matrix: Array, suspects: list[int]) -> Array | None:
    """Give R such that R'R inverts the matrix without the suspects, if it is clear that just they are redundant."""
    kept = np.ones(len(matrix), bool)
    kept[suspects] = False
    try:
        factor = np.linalg.cholesky(matrix.compress(kept, 0).compress(kept, 1))
    except np.linalg.LinAlgError:
        return None
    root = np.zeros((len(factor), len(matrix)))
    root[:, kept] = np.linalg.inv(factor.T).T
    explained = ((at, root @ matrix[at]) for at in suspects)
    is_clear = float(np.vdot(root, root)) < _CLEAR_TRACE
    is_clear = is_clear and all(matrix[at, at] - part @ part <= _REDUNDANT for at, part in explained)
    return root if is_clear else None
