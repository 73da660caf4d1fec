"""Driscoll-Kraay errors with cosine weights, for common shocks that persist."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import numpy as np

from fepanel._absorb.effects import reciprocal
from fepanel._boundary import check_integer
from fepanel._rows import gram, group_sums
from fepanel._support import Array
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov._base import Covariance, Defaults, check_column_names
from fepanel.vcov._estimate import Estimate
from fepanel.vcov._fit import Fit
from fepanel.vcov._serial import period_sums


@dataclass(frozen=True)
class EWC(Covariance):
    """The equal-weighted cosine estimator of Lazarus, Lewis, Stock and Watson (2018), on the periods' summed scores.

    With S_t the scores summed in the t-th of T periods, and L_j = sum_t sqrt(2) cos(pi j (t - 1/2) / T) S_t, the
    meat is the mean of L_j L_j' over j = 1..`terms`, times (N-1)/(N-K). t tests have `terms` df, which allows for
    the noise that few terms bring. The default is 0.4 T^(2/3), and at least 2; fewer stand more persistence.
    It misses errors that are constant within a unit. `time` defaults to the model's index.

    Example:
        >>> m = fp.feols("invest ~ value | firm", fp.datasets.grunfeld(), vcov=fp.vcov.EWC(3, time="year"))
        >>> m.info.df
        3.0
    """

    terms: int | None = None
    _: KW_ONLY
    time: str | None = None

    def __post_init__(self) -> None:
        if self.terms is not None:
            check_integer("terms", self.terms, 1)
        check_column_names(time=self.time)

    @property
    def columns(self) -> Sequence[str]:
        """The time column."""
        return () if self.time is None else (self.time,)

    def with_defaults(self, defaults: Defaults) -> "EWC":
        """Fill in the column that was left to the model."""
        return replace(self, time=_time_column("EWC", self.time, defaults))

    def estimate(self, fit: Fit) -> Estimate:
        """Average the squares of the slowest cosine waves in the periods' summed scores."""
        from scipy.fft import dct

        time = _time_column("EWC", self.time, Defaults(fit.sample.index, ()))
        sums, ticks = period_sums(fit, time)
        n_periods = ticks.size
        terms = default_terms(n_periods) if self.terms is None else int(self.terms)
        if terms >= n_periods:
            raise EstimationError(
                f"{terms} cosines need more than {terms} periods, and {time!r} has {n_periods}. "
                "Use fewer terms, or cluster by unit."
            )
        matrix = gram(dct(sums, axis=0)[1 : terms + 1].T) / (2 * terms)
        return Estimate(matrix * _factor(fit), terms, f"EWC ({terms} cosines)", notes=fit.sample.later_notes())


@dataclass(frozen=True)
class PanelCosines(Covariance):
    """The arguments of the covariances that join cosines over time to clusters by unit."""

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


@dataclass(frozen=True)
class DriscollKraayCosine(PanelCosines):
    """`EWC`, plus a term of fepanel's own for what cosines miss: errors that are constant within a unit.

    Where a coefficient's variance clustered by unit exceeds that from the units' own cosine sums, the excess is
    added, and the df rise by Satterthwaite's rule. That step has no published source. `unit` and `time` default to
    the model's index.

    Example:
        >>> df, vcov = fp.datasets.grunfeld(), fp.vcov.DriscollKraayCosine(3)
        >>> m = fp.feols("invest ~ value | firm", df, vcov=vcov, index=("firm", "year"))
    """

    def with_defaults(self, defaults: Defaults) -> "DriscollKraayCosine":
        """Fill in the columns that were left to the model."""
        unit = self.unit or (defaults.index.unit if defaults.index else None)
        return replace(self, unit=unit, time=_time_column("DKC", self.time, defaults))

    def estimate(self, fit: Fit) -> Estimate:
        """Add the units' excess to the cosine estimator."""
        bound = self.with_defaults(Defaults(fit.sample.index, ()))
        common = EWC(self.terms, time=bound.time).estimate(fit)
        terms = int(common.df)
        if bound.unit is None or fit.n_groups((bound.unit,)) == 1:
            return replace(common, label=f"Driscoll-Kraay ({terms} cosines)")
        whole, own = (_factor(fit) * part for part in _unit_sandwiches(fit, bound.unit, bound.columns[-1], terms))
        parts = UnitParts(np.array([common.matrix, whole, own]), terms, fit.n_groups((bound.unit,)))
        label = f"Driscoll-Kraay ({terms} cosines, plus fepanel's own term for units)"
        return WithUnits(*parts.summed(), label, parts=parts)


def default_terms(n_periods: int) -> int:
    """Give the rule of Lazarus, Lewis, Stock and Watson."""
    return max(2, int(0.4 * n_periods ** (2 / 3) + 1e-9))


def _time_column(name: str, given: str | None, defaults: Defaults) -> str:
    if given is not None:
        return given
    if defaults.index is None or not defaults.index.has_time:
        raise OptionError(
            f'vcov="{name}" needs the time column. Pass index=("unit", "time"), or name it, as in vcov="{name} ~ year".'
        )
    return defaults.index.time


def _factor(fit: Fit) -> float:
    return fit.k_factor(fit.count_parameters(), fit.nobs - 1)


def _unit_sandwiches(fit: Fit, unit: str, time: str, terms: int) -> list[Array]:
    """Give the sandwich clustered by unit, and the sum of the units' own cosine sandwiches."""
    units, periods, influence = fit.sample.factor(unit), fit.sample.periods(time)[0], fit.influence.T
    angles = np.pi * (np.arange(periods.n_levels) + 0.5) / periods.n_levels
    own = sum(gram(group_sums(units, influence, np.cos(j * angles)[periods.codes])) for j in range(1, terms + 1))
    return [gram(group_sums(units, influence)), np.asarray(own) * 2 / terms]


class UnitParts(NamedTuple):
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
class WithUnits(Estimate):
    """A positive part is not linear, so a combination of coefficients takes its own."""

    parts: UnitParts

    def combined(self, weights: Array) -> Estimate:
        parts = self.parts._replace(sandwiches=weights @ self.parts.sandwiches @ weights.T)
        matrix, df = parts.summed()
        plain = super().combined(weights)
        matrix[np.isnan(plain.matrix)] = np.nan
        return replace(self, matrix=matrix, df=df if np.ndim(self.df) else self.df, check=plain.check, parts=parts)
