"""What a table or a plot needs to know about a model besides its numbers."""

from dataclasses import dataclass

from fepanel._boundary import public_class
from fepanel._design import FactorTerm


@public_class
@dataclass(frozen=True, kw_only=True)
class ModelInfo:
    """A description of a fitted model, as `Result.info` gives it."""

    estimator: str
    """A short name, such as "OLS"."""
    formula: str
    outcome: str
    effects: dict[str, int]
    """The number of levels of each absorbed effect; a varying slope is named `firm[[x]]`."""
    vcov: str
    """The covariance's label, such as "Clustered"."""
    clusters: dict[str, int]
    df: float | tuple[float, ...]
    """The df of the t tests, or one for each coefficient; infinite for z tests."""
    fitstats: tuple[str, ...]
    """The names of the fit statistics that suit this model."""
    factors: tuple[FactorTerm, ...]
    """Each factor's `variable`, `levels`, `coefficients` (None at a reference) and `explicit` (from `i`, `sunab`)."""
    weights: str | None
    """"analytic", "frequency" or None."""
    sample: str | None
    """The subsample of a split estimation, such as "industry = bank"."""
    notes: tuple[str, ...]
    """The caveats that the summary shows."""
    period_length: str | None = None
    """How long one relative period of an event study is, such as "2 years", where its names do not tell."""
