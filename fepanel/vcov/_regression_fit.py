"""A fit whose score is weight times residual times regressors, as in least squares, IV and the GLMs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fepanel._design import Grouping
from fepanel._rows import Block, Groups, Streamed, gram, score_sums
from fepanel._rows.backend import row_ranges
from fepanel._rows.coded_block import CodedBlock
from fepanel._support import Array
from fepanel.vcov._fit import Fit

SAMPLED_ROWS = 4096


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionFit(Fit):
    """The scores are never written out: each sum of them is one pass over the basis."""

    _basis_block: Block
    resid: Array
    weights: Array | None = None
    """The weights of the (last) least-squares problem."""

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
    def scores(self) -> Array:
        """(n, k): weight times residual times regressors, for each row."""
        return np.linalg.solve(self._to_coef.T, self.basis * self.weighted_resid).T

    @property
    def influence(self) -> Array:
        """(n, k): `scores @ bread`, each row's contribution to the error of the estimate."""
        return (self.loading @ self.basis * self.weighted_resid).T

    @cached_property
    def basis(self) -> Array:
        """(k, n): well-conditioned combinations of the regressors, free of the effects; projected under IV."""
        return np.asarray(self._basis_block)

    @cached_property
    def weighted_resid(self) -> Array:
        """(n,): weight times residual."""
        return self.resid if self.weights is None else self.resid * self.weights

    @property
    def coded(self) -> CodedBlock | None:
        """The basis, if it keeps indicators as codes. Reading `basis` then writes them out."""
        return self._basis_block if isinstance(self._basis_block, CodedBlock) else None

    @property
    def streamed(self) -> Streamed | None:
        """The basis, if each pass removes the effects anew. Reading `basis` then writes it out."""
        return self._basis_block if type(self._basis_block) is Streamed else None

    def classical_variances(self) -> Array:
        if not self.traits.reweighted or self.weights is None:
            return super().classical_variances()
        # Not Pearson's dispersion, which one row with a tiny weight and a huge working residual can blow up.
        return self.bread.diagonal() * (np.abs(self.weighted_resid).sum() ** 2 / (self.weights.sum() * self.nobs))

    def _sums(self, grouping: Grouping) -> Array:
        groups = self.sample.factor(grouping)
        if self.coded is not None:
            return self.coded.score_sums(self.weighted_resid, groups)
        return score_sums(self._basis_block, self.weighted_resid, [groups])[0]

    def meats(self, factor: Array | None, groupings: Sequence[Groups | None]) -> list[Array]:
        return self.basis_meats(self.weighted_resid if factor is None else self.weighted_resid * factor, groupings)

    def basis_meats(self, factor: Array, groupings: Sequence[Groups | None]) -> list[Array]:
        """Give the meats of the basis times another `factor` than the weighted residual."""
        if self.coded is not None:
            return [self.coded.meat(factor, groups) for groups in groupings]
        sums = score_sums(self._basis_block, factor, groupings)
        return [found if groups is None else gram(found) for groups, found in zip(groupings, sums, strict=True)]

    def cluster_meats(self, intersections: Sequence[Sequence[Grouping]]) -> list[tuple[Array, int]]:
        if self.coded is None:
            return super().cluster_meats(intersections)
        for parts in map(tuple, intersections):
            if parts not in self._coded_meats:
                (self._coded_meats[parts],) = super().cluster_meats([parts])
        return [self._coded_meats[tuple(parts)] for parts in intersections]

    @cached_property
    def _coded_meats(self) -> dict[tuple[Grouping, ...], tuple[Array, int]]:
        """The meats of many indicators are dear, and the design check asks again for those of the covariance."""
        return {}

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

    def taken_by_regressors(self, response: Array, groups: Groups | None) -> float:
        """Give what the regressors' leverage takes from a coefficient's variance, summed by groups or by rows."""
        (meat,) = self.basis_meats(response if self.weights is None else response * self.weights, [groups])
        return float((meat * self._basis_bread).sum())

    def __getstate__(self) -> dict[str, Any]:
        cached = "basis", "weighted_resid", "_coded_meats"
        return {name: value for name, value in self.__dict__.items() if name not in cached}
