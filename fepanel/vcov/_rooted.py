"""A covariance of many coefficients and few clusters, held as a root: V = R R', with R of shape (k, r) and r < k."""

from functools import cached_property
from typing import Self

import numpy as np

from fepanel._support import Array, require_memory
from fepanel._support.scipy import lapack
from fepanel.vcov._estimate import Estimate

# What a root may leave of a correlation.
_ROUNDING = 1e-8


class Rooted(Estimate):
    """An estimate that forms its matrix only when asked. A copy that `replace` makes has the matrix, and no root."""

    root: Array | None = None

    @classmethod
    def of(cls, root: Array, like: Estimate, variances: Array | None = None) -> Self:
        """Take all but the matrix from `like`. A NaN among the `variances` is a coefficient that has none."""
        made = cls(np.zeros((0, 0)), like.df, like.label, like.clusters, like.notes, check=like.check)
        del vars(made)["matrix"]
        vars(made).update(root=root, variances=np.einsum("ij,ij->i", root, root) if variances is None else variances)
        return made

    @cached_property
    def matrix(self) -> Array:  # type: ignore[override]
        """(k, k)."""
        k = self.variances.size
        require_memory(2 * k * k, f"The covariance of {k:,} coefficients", "Average them, or narrow window=.")
        return self.block(np.arange(k))

    @cached_property
    def variances(self) -> Array:
        """(k,): the diagonal."""
        return self.matrix.diagonal()

    def block(self, chosen: Array) -> Array:
        """Give the covariance of some coefficients."""
        if self.root is None:
            return super().block(chosen)
        part, variances = self.root[chosen], self.variances[chosen]
        matrix, unknown = part @ part.T, np.isnan(variances)
        np.fill_diagonal(matrix, variances)
        matrix[unknown] = matrix[:, unknown] = np.nan
        return np.asarray(matrix)


def root_of(matrix: Array) -> Array | None:
    """Factor a matrix, but for its NaN rows, by Cholesky's method with pivots. None unless that halves its size."""
    variances = np.nan_to_num(matrix.diagonal())
    if not (np.isfinite(variances) & (variances >= 0)).all():
        return None
    scale = np.where(variances > 0, np.sqrt(variances), 1.0)
    correlations = np.nan_to_num(matrix) / scale / scale[:, None]
    factor, pivots, rank, _ = lapack.dpstrf(correlations, tol=_ROUNDING / 100, lower=True)
    if not 0 < 2 * rank < len(matrix):
        return None
    root = np.empty((len(matrix), rank))
    root[pivots - 1] = np.tril(factor[:, :rank])
    return root * scale[:, None] if np.abs(root @ root.T - correlations).max() <= _ROUNDING else None
