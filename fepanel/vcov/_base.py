"""The plug-in interface: a covariance turns a `Fit` into an `Estimate`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from fepanel._data import PanelIndex
from fepanel.errors import OptionError
from fepanel.vcov._estimate import Estimate
from fepanel.vcov._fit import Fit


@dataclass(frozen=True)
class Defaults:
    """Where a covariance that names no columns looks for them."""

    index: PanelIndex | None
    effects: tuple[tuple[str, ...], ...]
    has_instruments: bool = False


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
    def estimate(self, fit: Fit) -> Estimate:
        """Compute the covariance of the coefficients."""

    def with_defaults(self, defaults: Defaults) -> "Covariance":
        """Fill in the columns that were left to the model's index and effects."""
        return self


def check_column_names(**arguments: object) -> None:
    """Raise unless each argument is a column's name, or None."""
    for argument, name in arguments.items():
        if not isinstance(name, str | None):
            raise OptionError(f"{argument} must be a column's name, not {name!r:.60}. Put an array in the data first.")
