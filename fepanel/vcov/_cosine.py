"""Driscoll-Kraay errors with cosine weights, for common shocks that persist."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import numpy as np

from fepanel._absorb.effects import reciprocal
from fepanel._rows import gram, group_sums
from fepanel._support import Array, check_integer
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov._base import Covariance, Defaults, check_column_names
from fepanel.vcov._estimate import Estimate
from fepanel.vcov._fit import Fit


@dataclass(frozen=True)
class DriscollKraayCosine(Covariance):
    """The Driscoll-Kraay sandwich with the equal-weighted cosine estimator in place of Bartlett's weights.

    With S_t the scores summed in the t-th of T periods, and L_j = sum_t sqrt(2) cos(pi j (t - 1/2) / T) S_t, the
    meat is the mean of L_j L_j' over j = 1..`terms`, times (N-1)/(N-K). t tests have `terms` df, which allows for
    the noise that few terms bring. The default is 0.4 T^(2/3), and at least 2; fewer stand more persistence.

    Cosines miss what is constant within a unit. So where a coefficient's variance clustered by unit exceeds that from
    the units' own cosine sums, the excess is added, and the df rise by Satterthwaite's rule. That step is fepanel's
    own, and has no published source. `unit` and `time` default to the model's index.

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
        sandwiches = [_common_waves(fit, time, terms)]
        factor = fit.k_factor(fit.count_parameters(), fit.nobs - 1)
        if bound.unit is None or fit.n_groups((bound.unit,)) == 1:
            return Estimate(factor * sandwiches[0], terms, f"Driscoll-Kraay ({terms} cosines)")
        sandwiches += _unit_sandwiches(fit, bound.unit, time, terms)
        parts = _Parts(factor * np.array(sandwiches), terms, fit.n_groups((bound.unit,)))
        label = f"Driscoll-Kraay ({terms} cosines, plus fepanel's own term for units)"
        return _WithUnits(*parts.summed(), label, _parts=parts)


def default_terms(n_periods: int) -> int:
    """Give the rule of Lazarus, Lewis, Stock and Watson."""
    return max(2, int(0.4 * n_periods ** (2 / 3) + 1e-9))


def _common_waves(fit: Fit, time: str, terms: int) -> Array:
    from scipy.fft import dct

    return gram(dct(fit.influence_sums(time), axis=0)[1 : terms + 1].T) / (2 * terms)


def _unit_sandwiches(fit: Fit, unit: str, time: str, terms: int) -> list[Array]:
    """Give the sandwich clustered by unit, and the sum of the units' own cosine sandwiches."""
    units, periods, influence = fit.sample.factor(unit), fit.sample.factor(time), fit.influence.T
    angles = np.pi * (np.arange(periods.n_levels) + 0.5) / periods.n_levels
    own = sum(gram(group_sums(units, influence, np.cos(j * angles)[periods.codes])) for j in range(1, terms + 1))
    return [gram(group_sums(units, influence)), np.asarray(own) * 2 / terms]


class _Parts(NamedTuple):
    """Three sandwiches: of the periods' waves, of whole units, and of the units' own waves."""

    sandwiches: Array
    terms: int
    n_units: int

    def summed(self) -> tuple[Array, Array]:
        """Give the covariance and its df. Each entry depends on the influence of its two coefficients alone."""
        common, whole, own = (matrix.diagonal() for matrix in self.sandwiches)
        excess = np.maximum(whole - own, 0.0)
        # The excess takes the correlations of the units' sandwich, which keeps the sum positive semi-definite.
        scale = np.sqrt(excess * reciprocal(whole))
        share = reciprocal(common + excess)
        noise = (common * share) ** 2 / self.terms + (whole * share) ** 2 / (self.n_units - 1)
        matrix = self.sandwiches[0] + scale[:, None] * self.sandwiches[1] * scale
        return matrix, np.maximum(reciprocal(noise), self.terms)


@dataclass(frozen=True, eq=False, kw_only=True)
class _WithUnits(Estimate):
    """A positive part is not linear, so a combination of coefficients takes its own."""

    _parts: _Parts

    def combined(self, weights: Array) -> Estimate:
        parts = self._parts._replace(sandwiches=weights @ self._parts.sandwiches @ weights.T)
        matrix, df = parts.summed()
        plain = super().combined(weights)
        matrix[np.isnan(plain.matrix)] = np.nan
        return replace(self, matrix=matrix, df=df if np.ndim(self.df) else self.df, sight=plain.sight, _parts=parts)
