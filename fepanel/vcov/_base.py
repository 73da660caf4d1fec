"""The plug-in interface: a covariance turns a `Fit` into an `Estimate`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from fepanel._data import PanelIndex
from fepanel._support import Array
from fepanel.errors import OptionError

if TYPE_CHECKING:
    from fepanel.vcov._fit import Fit


@dataclass(frozen=True, eq=False)
class Estimate:
    """A covariance matrix, and what tests and tables need to know about it."""

    matrix: Array
    """(k, k), in the order of the coefficients."""
    df: float | Array
    """The degrees of freedom of t tests, or one for each coefficient; infinity gives z tests."""
    label: str
    """A short name for summaries and tables, such as "Clustered"."""
    clusters: Mapping[str, int] = field(default_factory=dict)
    """The number of groups in each variable that the errors are clustered by."""
    notes: tuple[str, ...] = ()
    """Caveats for the summary."""

    def _f_reference(self, weights: Array) -> tuple[float, float]:
        """Give the factor on the F statistic of the restrictions in the rows of `weights`, and its second df."""
        df = self.df if np.ndim(self.df) == 0 else np.asarray(self.df)[weights.any(axis=0)].min()
        return 1.0, np.asarray(df).item()

    def _combined(self, weights: Array) -> "Estimate":
        """Give the estimate for the linear combinations of the coefficients in the rows of `weights`."""
        matrix, used = weights @ np.nan_to_num(self.matrix) @ weights.T, weights != 0
        unknown = used @ np.isnan(self.matrix.diagonal())
        matrix[unknown] = matrix[:, unknown] = np.nan
        df = np.where(used, self.df, np.inf).min(axis=1) if np.ndim(self.df) else self.df
        return replace(self, matrix=matrix, df=df)

    def _asymptotic(self) -> "Estimate":
        """Give the estimate for a model that has z tests."""
        return replace(self, df=np.inf)

    def _lean(self) -> "Estimate":
        """Let go of anything that has a value for each row."""
        return self


@dataclass(frozen=True)
class Defaults:
    """Where a covariance that names no columns looks for them."""

    index: PanelIndex | None
    effects: tuple[tuple[str, ...], ...]


class Covariance(ABC):
    """The base of every covariance estimator. A subclass defines `estimate`.

    Example:
        >>> class White(fp.vcov.Covariance):
        ...     def estimate(self, fit):
        ...         matrix = fit.bread @ (fit.scores.T @ fit.scores) @ fit.bread
        ...         return fp.vcov.Estimate(matrix, fit.df_resid, "White")
        >>> m = fp.feols("invest ~ value | firm", fp.datasets.grunfeld(), vcov=White())
    """

    @property
    def columns(self) -> Sequence[str]:
        """The data columns that `estimate` reads. Rows where one is missing are left out of the fit."""
        return ()

    @abstractmethod
    def estimate(self, fit: "Fit") -> Estimate:
        """Compute the covariance of the coefficients."""

    def _bound(self, defaults: Defaults) -> "Covariance":
        """Fill in the columns that were left to the model's index and effects."""
        return self


def check_column_names(**arguments: object) -> None:
    """Raise unless each argument is a column's name, or None."""
    for argument, name in arguments.items():
        if not isinstance(name, str | None):
            raise OptionError(f"{argument} must be a column's name, not {name!r:.60}. Put an array in the data first.")
