"""What the excluded instruments explain of the outcome and the endogenous regressors, from a small matrix alone.

All is free of the effects and the exogenous regressors. A *combination* weighs the columns (e, Y), where Y are the
p endogenous regressors and e is the residual of two-stage least squares, which keeps more digits than the outcome.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fepanel._support import Array
from fepanel._support.scipy import linalg


@dataclass(frozen=True, eq=False)
class ReducedForm:
    """The regressions of e and Y on the q excluded instruments Z. Nothing is computed until it is asked for."""

    instruments: tuple[str, ...]
    endogenous: tuple[str, ...]
    slopes: Array
    """The 2SLS coefficients of Y."""
    df: int
    """N - K of a first stage."""
    factor: Array
    """Any matrix with the cross-products of the columns [exogenous, Z, e, Y]."""

    @cached_property
    def _triangle(self) -> Array:
        size, found = len(self.instruments) + 1 + len(self.endogenous), np.asarray(np.linalg.qr(self.factor, mode="r"))
        return np.pad(found, ((0, found.shape[1] - len(found)), (0, 0)))[-size:, -size:]

    @property
    def root(self) -> Array:
        """(q, q): R, with R'R = Z'Z."""
        return self._triangle[: len(self.instruments), : len(self.instruments)]

    @property
    def explained(self) -> Array:
        """(q, 1 + p): R times the coefficients."""
        return self._triangle[: len(self.instruments), len(self.instruments) :]

    @property
    def unexplained(self) -> Array:
        """(1 + p, 1 + p): a matrix with the cross-products of the residuals."""
        return self._triangle[len(self.instruments) :, len(self.instruments) :]

    def ssr(self, combination: Array) -> float:
        """Give the sum of squares that the instruments leave of a combination."""
        return float(np.square(self.unexplained @ combination).sum())

    def classical_f(self, combination: Array, df1: int) -> float:
        """Give the instruments' explained sum of squares over `df1`, as a multiple of the error variance."""
        left = self.ssr(combination)
        explained = float(np.square(self.explained @ combination).sum())
        return explained / df1 / (left / self.df) if left > 0 and self.df > 0 else np.inf

    def conditional(self, j: int) -> Array:
        """Give the combination that is left of the j-th regressor by its 2SLS on the other endogenous ones."""
        combination, others = np.eye(1 + len(self.endogenous))[1 + j], np.delete(np.arange(len(self.endogenous)), j) + 1
        if others.size:
            directions, triangle = np.linalg.qr(self.explained[:, others])
            combination[others] = -linalg.solve_triangular(triangle, directions.T @ self.explained[:, 1 + j])
        return combination

    def weakest(self) -> tuple[Array, Array]:
        """Give the combination of Y that is explained least, and the q - p + 1 directions that the others leave."""
        left, right = self._canonical(first=1)
        return np.append(0.0, right), left[:, len(self.endogenous) - 1 :].T

    def liml_kappa(self) -> float:
        """Give the smallest ratio of a combination's sum of squares to what the instruments leave of it."""
        if len(self.instruments) == len(self.endogenous):
            return 1.0
        combination = self._canonical(first=0)[1]
        return 1 + float(np.square(self.explained @ combination).sum()) / self.ssr(combination)

    def _canonical(self, first: int) -> tuple[Array, Array]:
        """Give Z's canonical directions against the columns from `first` on, and their least correlated combination."""
        columns = self._triangle[:, len(self.instruments) + first :]
        directions, triangle = np.linalg.qr(columns)
        left, _, right = np.linalg.svd(directions[: len(self.instruments)])
        return left, linalg.solve_triangular(triangle, right[-1])
