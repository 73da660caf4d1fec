"""What a model hands to a covariance: scores, bread, its sample, and its count of parameters."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from fepanel._absorb import Effect
from fepanel._data import Clock, PanelIndex
from fepanel._design import Grouping, Sample
from fepanel._rows import Block, Groups, Streamed, gram, is_nested, score_sums
from fepanel._rows.backend import row_ranges
from fepanel._rows.coded_block import CodedBlock
from fepanel._support import Array
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov._estimate import Estimate
from fepanel.vcov._small_sample import SmallSample, peer_rules

SAMPLED_ROWS = 4096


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

    sample: Sample
    _basis_block: Block
    _to_coef: Array
    """(k, k): regressors' @ _to_coef = basis'."""
    _basis_bread: Array
    resid: Array
    weights: Array | None = None
    """The weights of the (last) least-squares problem."""
    _frequencies: Array | None = None
    effects: tuple[Effect, ...] = ()

    dispersion: float
    """What multiplies the bread before any factor: SSR/(N-1), or 1 for a likelihood."""
    family: str = "ols"
    """"ols" if the basis and residuals are those of a least-squares projection; else "iv", "glm", ..."""
    _extra_parameters: int = 0
    """Parameters that K counts besides the coefficients and the effects."""
    z_tests: bool = False
    model_based: Estimate | None = None
    """What "iid" means for this model, where it is not the dispersion times the bread."""
    names: tuple[str, ...] = ()
    """The coefficients' names, for notes."""
    has_rows: ClassVar[bool] = True

    @property
    def n_coef(self) -> int:
        """The number of coefficients, k."""
        return len(self._to_coef)

    def combined(self, weights: Array) -> Self:
        """Give the fit whose coefficients are the linear combinations in the rows of `weights`."""
        return replace(self, _to_coef=weights @ self._to_coef, names=())

    def with_constant(self, means: Array) -> Self:
        """Give a within fit a first coefficient: the outcome's mean, less `means` times the slopes. K is unchanged."""
        from scipy.linalg import block_diag

        to_coef, n = block_diag(1.0, self._to_coef), self.resid.size
        to_coef[0, 1:] = -means @ self._to_coef
        return replace(
            self,
            _basis_block=np.vstack([np.ones(n), self.basis]),
            _to_coef=to_coef,
            _basis_bread=block_diag(1 / (n if self.weights is None else self.weights.sum()), self._basis_bread),
            _extra_parameters=self._extra_parameters - 1,
            names=(),
        )

    @property
    def bread(self) -> Array:
        """(k, k): the inverse of X'WX, with the effects removed from X."""
        return self.loading if self._is_own_basis else self.loading @ self._to_coef.T

    @property
    def scores(self) -> Array:
        """(n, k): weight times residual times regressors, for each row."""
        return np.linalg.solve(self._to_coef.T, self.basis * self.weighted_resid).T

    @property
    def influence(self) -> Array:
        """(n, k): `scores @ bread`, each row's contribution to the error of the estimate."""
        return (self.loading @ self.basis * self.weighted_resid).T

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
        return self._sums(self.sample.factor(names))

    @cached_property
    def basis(self) -> Array:
        """(k, n): well-conditioned combinations of the regressors, free of the effects; projected under IV."""
        return np.asarray(self._basis_block)

    @cached_property
    def weighted_resid(self) -> Array:
        """(n,): weight times residual."""
        return self.resid if self.weights is None else self.resid * self.weights

    @property
    def loading(self) -> Array:
        """(k, k): takes a score in the basis to an influence on the coefficients."""
        return self._basis_bread.copy() if self._is_own_basis else self._to_coef @ self._basis_bread

    @cached_property
    def _is_own_basis(self) -> bool:
        """Whether the basis is the regressors themselves. With thousands of them, a product saved is seconds."""
        return np.array_equal(self._to_coef, np.eye(self._to_coef.shape[1]))

    @property
    def coded(self) -> CodedBlock | None:
        """The basis, if it keeps indicators as codes. Reading `basis` then writes them out."""
        return self._basis_block if isinstance(self._basis_block, CodedBlock) else None

    @property
    def streamed(self) -> Streamed | None:
        """The basis, if each pass removes the effects anew. Reading `basis` then writes it out."""
        return self._basis_block if type(self._basis_block) is Streamed else None

    def classical_variances(self) -> Array:
        """Give the variances under independent errors of one size: a yardstick for what is only rounding error."""
        dispersion = self.dispersion
        if self.family == "glm" and self.weights is not None:
            # Not Pearson's, which one row with a tiny weight and a huge working residual can blow up.
            dispersion = np.abs(self.weighted_resid).sum() ** 2 / (self.weights.sum() * self.nobs)
        return self.bread.diagonal() * dispersion

    def _sums(self, groups: Groups) -> Array:
        if self.coded is not None:
            return (self.loading @ self.coded.score_sums(self.weighted_resid, groups)).T
        return (self.loading @ score_sums(self._basis_block, self.weighted_resid, [groups])[0]).T

    def meats(self, factor: Array, groupings: Sequence[Groups | None]) -> list[Array]:
        """Give the cross-products of the basis times `factor`, summed by each grouping; None stands for rows."""
        if self.coded is not None:
            return [self.coded.meat(factor, groups) for groups in groupings]
        sums = score_sums(self._basis_block, factor, groupings)
        return [found if groups is None else gram(found) for groups, found in zip(groupings, sums, strict=True)]

    def row_sandwich(self, scale: Array | None = None) -> Array:
        """Sum the outer products of the rows' influence, each times `scale`."""
        factor = self.weighted_resid if scale is None else self.weighted_resid * np.sqrt(scale)
        return self.loading @ self.meats(factor, [None])[0] @ self.loading.T

    def hetero_meat(self) -> Array:
        """Give White's meat, in the basis."""
        factor = self.weighted_resid if self._frequencies is None else self.weighted_resid / np.sqrt(self._frequencies)
        return self.meats(factor, [None])[0]

    def hetero_sandwich(self) -> Array:
        """Give White's sandwich, with no factor."""
        return self.loading @ self.hetero_meat() @ self.loading.T

    def basis_on(self, rows: slice | Array) -> Array:
        """Give the basis on some of the rows, without writing out the others."""
        block = self._basis_block
        return block.on_rows(rows) if isinstance(block, Streamed | CodedBlock) else np.asarray(block)[:, rows]

    @cached_property
    def sampled_squares(self) -> tuple[slice | Array, Array]:
        """A seeded sample of the rows, and (k, sample): each one's part in each classical variance."""
        n = self.resid.size
        rows = slice(None) if n <= SAMPLED_ROWS else np.random.default_rng(0).integers(n, size=SAMPLED_ROWS)
        squares = np.square(self.loading @ self.basis_on(rows))
        return rows, squares if self.weights is None else squares * self.weights[rows]

    def less_regressors(self, columns: Array, overwrite: bool = False) -> Array:
        """Give (j, n) columns less their weighted least-squares fit on the basis; `overwrite` may reuse them."""
        if (block := self.coded) is not None:
            slopes = block.inner(columns, self.weights) @ self._basis_bread
            left = columns if overwrite else np.array(columns)
            for x, own in zip(left, slopes, strict=True):
                block.subtract(own, x)
            return left
        weighted = columns if self.weights is None else columns * self.weights
        return columns - weighted @ self.basis.T @ self._basis_bread @ self.basis

    def response(self, j: int) -> Array:
        """(n,): q, such that the weighted sum of q times the errors is the error in the j-th coefficient."""
        block, loading = self._basis_block, self.loading[j]
        return block.combination(loading) if isinstance(block, Streamed | CodedBlock) else loading @ block

    def variance_parts(self, slopes: Sequence[int], groupings: Sequence[Grouping]) -> list[Array | None]:
        """(slopes, G) for each grouping: each group's part in a classical variance, or None if it was not kept."""
        loading, factors = self.loading[list(slopes)], [self.sample.factor(grouping) for grouping in groupings]
        if self.coded is not None:
            return [self.coded.mixed(loading).square_sums(groups, self.weights) for groups in factors]
        sums = [np.zeros((len(slopes), groups.n_levels)) for groups in factors]
        for start, stop in row_ranges(self.resid.size, loading.shape[1]):
            squares = np.square(loading @ self.basis_on(slice(start, stop)))
            if self.weights is not None:
                squares *= self.weights[start:stop]
            for groups, totals in zip(factors, sums, strict=True):
                for total, column in zip(totals, squares, strict=True):
                    np.add.at(total, groups.codes[start:stop], column)
        return list(sums)

    def summed_concentration(self, grouping: Grouping | None) -> Array:
        """(k,): the Herfindahl index of the groups' or rows' parts in each variance; zero unless the fit summed it."""
        return np.zeros(self.n_coef)

    def taken_by_regressors(self, response: Array, groups: Groups | None) -> float:
        """Give what the regressors' leverage takes from a coefficient's variance, summed by groups or by rows."""
        (meat,) = self.meats(response if self.weights is None else response * self.weights, [groups])
        return float((meat * self._basis_bread).sum())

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
        unit = None if index.unit is None else self.sample.factor(index.unit)
        time = self.sample.factor(index.time)
        return Clock(unit, time, self.ticks(index.time) if spaced else np.arange(time.n_levels), index.columns)

    def whitened(self, values: Array) -> Array:
        """Scale rows by the roots of the weights, which turns the problem into an unweighted one."""
        return values if self.weights is None else values * np.sqrt(self.weights)

    def cluster_meats(self, intersections: Sequence[Sequence[Grouping]]) -> list[tuple[Array, int]]:
        """Give the meat in the basis, and the number of clusters, for each intersection of groupings."""
        groupings = [self.sample.intersection(parts) for parts in intersections]
        counts = [self.resid.size if groups is None else groups.n_levels for groups in groupings]
        if self.coded is None:
            return list(zip(self.meats(self.weighted_resid, groupings), counts, strict=True))
        keys, known = [tuple(parts) for parts in intersections], self._coded_meats
        for key, groups in zip(keys, groupings, strict=True):
            if key not in known:
                known[key] = self.coded.meat(self.weighted_resid, groups)
        return [(known[key], count) for key, count in zip(keys, counts, strict=True)]

    @cached_property
    def _coded_meats(self) -> dict[tuple[Grouping, ...], Array]:
        """The meats of many indicators are dear, and the design check asks again for those of the covariance."""
        return {}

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
        if self.nobs == k and self.family == "glm":  # A likelihood needs no residuals for its variances.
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

    def __getstate__(self) -> dict[str, Any]:
        cached = "basis", "weighted_resid", "_coded_meats"
        return {name: value for name, value in self.__dict__.items() if name not in cached}
