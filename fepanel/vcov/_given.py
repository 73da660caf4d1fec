"""A covariance matrix that the user made."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from fepanel._support import Array, listing
from fepanel.errors import OptionError
from fepanel.vcov._base import Covariance, Defaults
from fepanel.vcov._estimate import Estimate
from fepanel.vcov._fit import Fit
from fepanel.vcov._independent import IID

# Of a product of two standard errors: above the rounding of a sandwich, and of a matrix printed to five digits.
_ASYMMETRY = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class GivenMatrix(Covariance):
    """A matrix that is used as it is, with t tests on N-K df."""

    matrix: Array
    labels: tuple[list[str], list[str]] | None
    """The names of the rows and of the columns, if it came as a DataFrame."""
    is_second_stage: bool = False

    @classmethod
    def of(cls, given: Any) -> Self:
        """Copy an array or a DataFrame."""
        try:
            matrix = np.array(given, float)
        except (TypeError, ValueError):
            matrix = np.zeros(0)
        if matrix.ndim != 2:
            raise OptionError(f"A covariance must be a square array or DataFrame of numbers, not {given!r:.80}.")
        is_named = isinstance(given, pd.DataFrame)
        return cls(matrix, ([*map(str, given.index)], [*map(str, given.columns)]) if is_named else None)

    def __repr__(self) -> str:
        return "A given matrix"

    def with_defaults(self, defaults: Defaults) -> Self:
        """Note whether the model has first stages, which the matrix is not about."""
        return replace(self, is_second_stage=self.is_second_stage or defaults.has_instruments)

    def estimate(self, fit: Fit) -> Estimate:
        """Put the matrix in the order of the coefficients."""
        if self.is_second_stage and not fit.traits.instrumented:
            return replace(IID().estimate(fit), notes=("Its errors are IID, as the given matrix is not about it.",))
        matrix = self._aligned(fit)
        if not np.isfinite(matrix).all() or (matrix.diagonal() < 0).any():
            raise OptionError("The given covariance has a missing or infinite entry, or a negative variance.")
        errors = np.sqrt(matrix.diagonal())
        if (np.abs(matrix - matrix.T) > _ASYMMETRY * np.outer(errors, errors)).any():
            raise OptionError("The given covariance is not symmetric. Fill in both of its triangles.")
        return Estimate(matrix, fit.t_df(fit.count_parameters()), "Custom")

    def _aligned(self, fit: Fit) -> Array:
        k, names = fit.n_coef, fit.names
        if self.labels is None:
            if self.matrix.shape != (k, k):
                rows, columns = self.matrix.shape
                raise OptionError(f"The covariance must be {k} by {k}, for {listing(names)}; not {rows} by {columns}.")
            return self.matrix
        if len(names) != k:
            raise OptionError(f"This model cannot align a covariance by name. Give a {k} by {k} array.")
        if lacking := [name for name in names if any(side.count(name) != 1 for side in self.labels)]:
            raise OptionError(
                f"The covariance needs one row and one column named for each of {listing(lacking)}. To go by "
                f"position, pass its .to_numpy(), which must be {k} by {k}."
            )
        return self.matrix[np.ix_(*([side.index(name) for name in names] for side in self.labels))]
