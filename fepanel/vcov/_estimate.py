"""What a covariance returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fepanel._support import Array
from fepanel.vcov._design_check import DesignCheck, combine


@dataclass(frozen=True, eq=False)
class Estimate:
    """A covariance matrix, and what tests and tables need to know about it.

    `matrix`, `df`, `label`, `clusters` and `notes` are stable. The rest is for fepanel, and may change.
    """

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
    is_classical: bool = field(default=False, kw_only=True, repr=False)
    """Whether it is the bread times one error variance."""
    check: DesignCheck | None = field(default=None, kw_only=True, repr=False)
    """Set by fepanel, where the design may hide a variance from the residuals."""

    @property
    def variances(self) -> Array:
        """(k,): the diagonal."""
        return self.matrix.diagonal()

    def block(self, chosen: Array) -> Array:
        """Give the covariance of some coefficients."""
        return self.matrix[np.ix_(chosen, chosen)]

    def f_reference(self, weights: Array) -> tuple[float, float]:
        """Give the factor on the F statistic of the restrictions in the rows of `weights`, and its second df."""
        df = self.df if np.ndim(self.df) == 0 else np.asarray(self.df)[weights.any(axis=0)].min()
        return 1.0, np.asarray(df).item()

    def combined(self, weights: Array) -> "Estimate":
        """Give the estimate for the linear combinations of the coefficients in the rows of `weights`."""
        check = self.check and self.check.combined(weights)
        matrix = combine(self.matrix, weights) if check is None else check.matrix
        df = np.where(weights != 0, self.df, np.inf).min(axis=1) if np.ndim(self.df) else self.df
        return replace(self, matrix=matrix, df=df, check=check)

    def described(self, names: Sequence[str]) -> "Estimate":
        """Warn of the variances that the design hides, by these names, in place of any earlier notes on them."""
        if self.check is None:
            return self
        check, others = self.check.described(names), [note for note in self.notes if note not in self.check.notes]
        return replace(self, check=check, notes=(*others, *check.notes))

    def asymptotic(self) -> "Estimate":
        """Give the estimate for a model that has z tests."""
        return replace(self, df=np.inf)

    def lean(self) -> "Estimate":
        """Let go of anything that has a value for each row."""
        return self
