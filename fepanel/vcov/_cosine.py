"""Driscoll-Kraay errors with cosine weights, for common shocks that persist."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from fepanel._rows import gram, group_sums
from fepanel._support import Array, check_integer
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov._base import Covariance, Defaults, check_column_names
from fepanel.vcov._estimate import Estimate
from fepanel.vcov._fit import Fit

_ROUNDING = 1e-12


@dataclass(frozen=True)
class DriscollKraayCosine(Covariance):
    """The Driscoll-Kraay sandwich with the equal-weighted cosine estimator in place of Bartlett's weights.

    With S_t the scores summed in the t-th of T periods, and L_j = sum_t sqrt(2) cos(pi j (t - 1/2) / T) S_t, the
    meat is the mean of L_j L_j' over j = 1..`terms`, times (N-1)/(N-K). t tests have `terms` df, which allows for
    the noise that few terms bring. The default is 0.4 T^(2/3), and at least 2; fewer stand more persistence.

    Cosines miss what is constant within a unit. So where clustering by unit exceeds the units' own cosine sums, the
    excess is added, and the df rise by Satterthwaite's rule. `unit` and `time` default to the model's index.

    Example:
        >>> df, vcov = fp.datasets.grunfeld(), fp.vcov.DriscollKraayCosine(3)
        >>> m = fp.feols("invest ~ value | firm", df, vcov=vcov, index=("firm", "year"))
    """

    terms: int | None = None
    _: KW_ONLY
    unit: str | None = None
    time: str | None = None

    def __post_init__(self) -> None:
        if self.terms is not None:
            check_integer("terms", self.terms, 1)
        check_column_names(unit=self.unit, time=self.time)

    @property
    def columns(self) -> Sequence[str]:
        """The unit and time columns."""
        return [name for name in (self.unit, self.time) if name is not None]

    def with_defaults(self, defaults: Defaults) -> "DriscollKraayCosine":
        """Fill in the columns that were left to the model."""
        unit, time = defaults.index or (None, None)
        if self.time is None and time is None:
            raise OptionError(
                'vcov="DKC" needs the time column. Pass index=("unit", "time"), or name it, as in vcov="DKC ~ year".'
            )
        return replace(self, unit=self.unit or unit, time=self.time or time)

    def estimate(self, fit: Fit) -> Estimate:
        """Average the squares of the slowest cosine waves in the periods' summed scores."""
        bound = self.with_defaults(Defaults(fit.sample.index, ()))
        time = bound.columns[-1]
        n_periods = fit.ticks(time).size
        terms = default_terms(n_periods) if self.terms is None else int(self.terms)
        if terms >= n_periods:
            raise EstimationError(
                f"{terms} cosines need more than {terms} periods, and {time!r} has {n_periods}. "
                "Use fewer terms, or cluster by unit."
            )
        angles = np.pi * np.outer(np.arange(1, terms + 1), np.arange(n_periods) + 0.5) / n_periods
        waves = np.sqrt(2 / terms) * np.cos(angles)
        matrix = gram((waves @ fit.influence_sums(time)).T)
        df: float | Array = terms
        if bound.unit is not None and fit.n_groups((bound.unit,)) > 1:
            excess, noise = _unit_excess(fit, bound.unit, time, waves)
            df = _satterthwaite(matrix.diagonal(), terms, excess.diagonal(), noise)
            matrix = matrix + excess
        k = fit.count_parameters()
        return Estimate(matrix * fit.k_factor(k, fit.nobs - 1), df, f"Driscoll-Kraay ({terms} cosines)")


def default_terms(n_periods: int) -> int:
    """Give the rule of Lazarus, Lewis, Stock and Watson."""
    return max(2, int(0.4 * n_periods ** (2 / 3) + 1e-9))


def _unit_excess(fit: Fit, unit: str, time: str, waves: Array) -> tuple[Array, Array]:
    """Give the positive part of the unit-clustered sandwich less the units' own waves, and its noise over two."""
    units, periods, influence = fit.sample.factor(unit), fit.sample.factor(time).codes, fit.influence.T
    whole = gram(group_sums(units, influence))
    own = sum(gram(group_sums(units, influence, wave[periods])) for wave in waves)
    # Taken where the two sum to the identity, the positive part does not depend on the regressors' units.
    scale = np.sqrt((whole + own).diagonal())
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh((whole + own) / scale / scale[:, None])
    spanned = values > _ROUNDING
    root, inverse = (vectors[:, spanned] * values[spanned] ** power for power in (0.5, -0.5))
    values, vectors = np.linalg.eigh(inverse.T @ ((whole - own) / scale / scale[:, None]) @ inverse)
    half = scale[:, None] * (root @ vectors) * np.sqrt(np.maximum(values, 0.0))
    return half @ half.T, whole.diagonal() ** 2 / (units.n_levels - 1)


def _satterthwaite(common: Array, terms: int, excess: Array, noise: Array) -> Array:
    spread = common**2 / terms + noise
    return np.maximum(np.divide((common + excess) ** 2, spread, out=np.zeros(spread.size), where=spread > 0), terms)
