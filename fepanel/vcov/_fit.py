"""What a model hands to a covariance: scores, bread, its sample, and its count of parameters.

Scores are held in a basis of p well-conditioned parameters, and `_to_coef`, (k, p), takes those to the coefficients.
A subclass says how they are stored: `RegressionFit` as a residual times regressors, `ScoreFit` as they are, and a
fit on partitions as sums.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd

from fepanel._absorb import Effect
from fepanel._data import Clock, PanelIndex
from fepanel._data.timeline import inferred_periods
from fepanel._design import Grouping, Sample
from fepanel._rows import Groups, is_nested
from fepanel._support import Array
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov._estimate import Estimate
from fepanel.vcov._small_sample import SmallSample, peer_rules
from fepanel.vcov._traits import Traits


class _NotKept:
    """Stands for a member that only some fits have. Where one is read, they have replaced this."""

    def __get__(self, fit: "Fit | None", owner: type) -> Any:
        if fit is None:  # A dataclass is looking for a default.
            raise AttributeError
        raise OptionError(fit.limits)


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """A fitted model as a covariance sees it: n rows and k coefficients. Users do not construct one.

    A sandwich is `bread @ meat @ bread`, with the meat a sum of products of `scores`; or equally, and with
    less rounding, the same sum of products of `influence`. Its arrays are the result's own: never write to one.
    """

    nobs: int
    """N: the rows used, or the sum of frequency weights."""
    ssc: SmallSample
    """The small-sample rules that the user chose."""

    traits: Traits
    sample: Sample
    _to_coef: Array
    _basis_bread: Array
    _frequencies: Array | None = None
    effects: tuple[Effect, ...] = ()

    dispersion: float = 1.0
    """What multiplies the bread before any factor: SSR/(N-1), or 1 for a likelihood."""
    _extra_parameters: int = 0
    """Parameters that K counts besides the coefficients and the effects."""
    z_tests: bool = False
    model_based: Estimate | None = None
    """What "iid" means for this model, where it is not the dispersion times the bread."""
    names: tuple[str, ...] = ()
    """The coefficients' names, for notes."""
    has_rows: ClassVar[bool] = True
    limits: ClassVar[str] = ""
    """Why some members are missing, and what to use instead."""

    # As `RegressionFit` describes them.
    resid = weights = weighted_resid = basis = scores = influence = cast("Any", _NotKept())

    @property
    def family(self) -> str:
        """The kind of model: "ols" for a least-squares projection; else "iv", "glm" and so on."""
        return self.traits.family

    @property
    def n_coef(self) -> int:
        """The number of coefficients, k."""
        return len(self._to_coef)

    def combined(self, weights: Array) -> Self:
        """Give the fit whose coefficients are the linear combinations in the rows of `weights`."""
        extra = self._extra_parameters + self.n_coef - len(weights)
        return replace(self, _to_coef=weights @ self._to_coef, _extra_parameters=extra, names=())

    @property
    def bread(self) -> Array:
        """(k, k): the inverse of X'WX, with the effects removed from X."""
        return self.loading if self._is_own_basis else self.loading @ self._to_coef.T

    @property
    def frequencies(self) -> Array | None:
        """How many observations each row stands for, under frequency weights; its scores are their sum."""
        return None if self._frequencies is None else self._frequencies.copy()

    @property
    def df_resid(self) -> int:
        """N - K, with the effects counted as `ssc` says."""
        return self.nobs - self.count_parameters()

    def column(self, name: str) -> pd.Series:
        """Give a column of the data on the rows used."""
        column, rows = self.sample.frame.column(name), self.sample.rows
        return column.copy() if rows is None else column.take(rows)

    def influence_sums(self, *names: str) -> Array:
        """(G, k): `influence` summed within each group that the named columns form, in sorted order."""
        return (self.loading @ self._sums(names)).T

    def _sums(self, grouping: Grouping) -> Array:
        """(p, G): the scores in the basis, summed by group."""
        raise OptionError(self.limits)

    def meats(self, factor: Array | None, groupings: Sequence[Groups | None]) -> list[Array]:
        """Give the cross-products of the scores, each times `factor`, summed by each grouping; None is rows."""
        raise OptionError(self.limits)

    def cluster_meats(self, intersections: Sequence[Sequence[Grouping]]) -> list[tuple[Array, int]]:
        """Give the meat in the basis, and the number of clusters, for each intersection of groupings."""
        groupings = [self.sample.intersection(parts) for parts in intersections]
        counts = [self.sample.n_rows if groups is None else groups.n_levels for groups in groupings]
        return list(zip(self.meats(None, groupings), counts, strict=True))

    def row_sandwich(self, scale: Array | None = None) -> Array:
        """Sum the outer products of the rows' influence, each times `scale`."""
        return self.loading @ self.meats(None if scale is None else np.sqrt(scale), [None])[0] @ self.loading.T

    def hetero_meat(self) -> Array:
        """Give White's meat, in the basis."""
        return self.meats(None if self._frequencies is None else 1 / np.sqrt(self._frequencies), [None])[0]

    def whitened(self, values: Array) -> Array:
        """Scale rows by the roots of the weights, which turns the problem into an unweighted one."""
        return values if self.weights is None else values * np.sqrt(self.weights)

    @property
    def loading(self) -> Array:
        """(k, k): takes a score in the basis to an influence on the coefficients."""
        return self._basis_bread.copy() if self._is_own_basis else self._to_coef @ self._basis_bread

    @cached_property
    def _is_own_basis(self) -> bool:
        """Whether the basis is the regressors themselves. With thousands of them, a product saved is seconds."""
        return np.array_equal(self._to_coef, np.eye(self._to_coef.shape[1]))

    def hetero_sandwich(self) -> Array:
        """Give White's sandwich, with no factor."""
        return self.loading @ self.hetero_meat() @ self.loading.T

    def classical_variances(self) -> Array:
        """Give the variances under independent errors of one size: a yardstick for what is only rounding error."""
        return self.bread.diagonal() * self.dispersion

    def variance_parts(self, slopes: Sequence[int], groupings: Sequence[Grouping]) -> list[Array | None]:
        """(slopes, G) for each grouping: each group's part in a classical variance, or None if it was not kept."""
        return [None] * len(groupings)

    def summed_concentration(self, grouping: Grouping | None) -> Array:
        """(k,): the Herfindahl index of the groups' or rows' parts in each variance; zero unless the fit summed it."""
        return np.zeros(self.n_coef)

    def n_groups(self, grouping: Grouping) -> int:
        """Count the groups that a column, or a tuple of them, forms."""
        return self.sample.factor(grouping).n_levels

    def ticks(self, time: str) -> Array:
        """Give the place on the calendar of each period, in the order of `influence_sums(time)`."""
        return self.sample.ticks(time)

    def clock(self, index: PanelIndex, purpose: str, spaced: bool = True) -> Clock:
        """Place the rows by unit and period. Unless `spaced`, periods are only labels and need no calendar."""
        if self._frequencies is not None and (self._frequencies != 1).any():
            raise OptionError(
                f"{purpose} needs one observation for each unit and period, and frequency weights stand for "
                'several. Use analytic weights, vcov="DK", or clustering.'
            )
        if spaced or (self.sample.time_step is None and inferred_periods(self.sample.frame, index)):
            return self.sample.clock(purpose, index)
        unit = None if index.unit is None else self.sample.factor(index.unit)
        time = self.sample.factor(index.time)
        return Clock(unit, time, np.arange(time.n_levels), index.columns)

    def _is_nested(self, effect: Effect, grouping: Grouping) -> bool:
        return is_nested(effect.groups, self.sample.factor(grouping))

    @cached_property
    def _exact_rank(self) -> int:
        from fepanel._absorb.structure import exact_rank

        return exact_rank(self.effects)

    def count_parameters(self, clusters: Sequence[Grouping] = (), rule: str | None = None) -> int:
        """Give K under `rule` (by default the user's `k_fixef`), for errors clustered by `clusters`."""
        rule = rule or self.ssc.k_fixef
        count = self._count(clusters, rule, self.ssc.k_exact)
        if count >= self.nobs and self.has_rows:
            # Levels less one overcount effects that split the rows into many sets, as matched pairs do.
            with suppress(EstimationError):
                return self._count(clusters, rule, exact=True)
        return count

    def _count(self, clusters: Sequence[Grouping], rule: str, exact: bool) -> int:
        k = len(self._to_coef) + self._extra_parameters
        if rule == "none" or not self.effects:
            return k
        constants = [effect for effect in self.effects if effect.intercept]
        full = sum(effect.groups.n_levels * effect.width for effect in self.effects) - max(len(constants) - 1, 0)
        full = self._exact_rank if exact else full
        nested = [e for e in constants if rule == "nonnested" and any(self._is_nested(e, g) for g in clusters)]
        if peer_rules(self.ssc).lone_nesting:
            lone = nested and len(self.effects) == 1
            return k if lone and all(self._is_nested(nested[0], g) for g in clusters) else k + full
        if nested and exact:
            from fepanel._absorb.structure import exact_rank

            return k + full - (exact_rank([Effect(effect.groups) for effect in nested]) - 1)
        return k + full - sum(effect.groups.n_levels - 1 for effect in nested)

    def k_factor(self, k: int, numerator: int) -> float:
        """Give the factor for K parameters, `numerator` / (N - K), or what the rules put in its place."""
        if self.nobs == k and self.traits.reweighted:  # A likelihood needs no residuals for its variances.
            return 1.0
        if self.nobs <= k:
            raise EstimationError(
                f"The model has {k:,} parameters, effects included, and only {self.nobs:,} observations, so no "
                "standard error exists. Use fewer regressors or effects."
            )
        if not self.ssc.k_adj:
            return 1.0
        return (self.nobs if peer_rules(self.ssc).k_over_n else numerator) / (self.nobs - k)

    def g_factor(self, n_groups: int) -> float:
        """Give G/(G-1), if the rules ask for it."""
        return n_groups / (n_groups - 1) if self.ssc.g_adj else 1.0

    def t_df(self, k: int, n_groups: int | None = None) -> float:
        """Give the df of t tests: one less than the groups, if the rules allow it, else N - K."""
        if self.z_tests:
            return np.inf
        if n_groups is not None and self.ssc.t_df == "min":
            return n_groups - 1
        return self.nobs - (self.count_parameters(rule="full") if peer_rules(self.ssc).sandwich_only else k)
