"""How much of each coefficient's variance a sandwich can see, and what to show where it sees little or none."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fepanel._support import Array, caveat, counted, listing

_NOTHING = 1e-8
_MANY = 100
FAINT = 1 / 3
"""A sandwich that is expected to be less than this share of the true variance is reported."""


@dataclass(frozen=True, eq=False)
class DesignCheck:
    """A sandwich beside what the design lets it see. It has no rows, and serves any combination of coefficients."""

    computed: Array
    """(k, k): the sandwich before any variance was withheld."""
    rounding: Array
    """(k,): the standard errors that rounding alone could give."""
    true: Array
    """(k, k): the covariance under independent errors."""
    expected: Array
    """(ways, k, k): the sandwich's mean under those errors, for each way that it sums the scores."""
    part: str
    """What the scores are summed within: "cluster", "period" and so on."""
    notes: tuple[str, ...] = ()

    def combined(self, weights: Array) -> Self:
        """Give the same for the linear combinations in the rows of `weights`."""
        computed, true, expected = (combine(matrix, weights) for matrix in (self.computed, self.true, self.expected))
        return replace(self, computed=computed, rounding=np.abs(weights) @ self.rounding, true=true, expected=expected)

    @property
    def shares(self) -> Array:
        """(ways, k): the expected variances over the true ones."""
        true = self.true.diagonal()
        expected = self.expected.diagonal(axis1=1, axis2=2)
        return np.divide(expected, true, out=np.ones(expected.shape), where=true > 0)

    @property
    def blind(self) -> Array:
        """Mark the variances that are zero: whatever the outcome, or for this one."""
        by_design = (self.shares < _NOTHING).all(axis=0) & bool(len(self.expected))
        return by_design | (np.abs(self.computed.diagonal()) < self.rounding**2)

    @property
    def faint(self) -> Array:
        """Mark the variances that are not zero, but far too small."""
        return (self.shares < FAINT).any(axis=0) & ~self.blind & ~np.isnan(self.computed.diagonal())

    @property
    def matrix(self) -> Array:
        """The sandwich, with NaN for a variance of zero, which would print as certainty."""
        blind = self.blind
        return np.where(blind | blind[:, None], np.nan, self.computed)

    def described(self, names: Sequence[str]) -> Self:
        """Warn of the coefficients, called `names`, whose errors cannot be trusted, and keep the notes."""
        blind, faint = ([names[j] for j in np.flatnonzero(marked).tolist()] for marked in (self.blind, self.faint))
        notes = []
        if blind:
            note = (
                "This covariance is not defined for a coefficient whose scores cancel exactly, as a dummy's do if it "
                f"lies within one {self.part}: NaN for {counted(len(blind), 'coefficient')} ({listing(blind, 4)})."
            )
            notes.append(caveat(note, advice="The others are not affected."))
        if faint:
            note = (
                f"The standard error is far too small for {counted(len(faint), 'coefficient')} ({listing(faint, 4)}): "
                f"{self.cause}, so do not test or star {'it' if len(faint) == 1 else 'them'}."
            )
            notes.append(caveat(note, advice=_ADVICE.get(self.part, "")))
        return replace(self, notes=tuple(notes))

    @property
    def cause(self) -> str:
        """Why a variance is too small."""
        return f"the estimate rests on one {self.part} or very few, whose own errors the residuals cannot show"


_ADVICE = {
    "period": "For event dummies, cluster by unit alone.",
    "cluster": "Cluster by a variable that has many groups on each side of the comparison, if the errors allow it.",
    "row": 'Pool the rare levels, or use vcov="iid".',
}


def combine(matrix: Array, weights: Array) -> Array:
    """Give W V W', with NaN for the combinations that use a coefficient whose variance is NaN."""
    if np.count_nonzero(weights) == len(weights) > _MANY and (weights.max(axis=1) == 1).all():
        chosen = weights.argmax(axis=1)  # The weights only choose coefficients.
        combined = np.nan_to_num(matrix[..., chosen[:, None], chosen], copy=False)
    else:
        combined = weights @ np.nan_to_num(matrix) @ weights.T
    if matrix.ndim == 2:
        unknown = (weights != 0) @ np.isnan(matrix.diagonal())
        combined[unknown] = combined[:, unknown] = np.nan
    return combined
