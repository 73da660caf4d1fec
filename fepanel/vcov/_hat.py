"""A model's hat matrix H, effects included: its diagonal, and its blocks between clusters.

Everything here is on rows scaled by the roots of their weights, where H is an orthogonal projection.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fepanel._absorb import Absorber
from fepanel._absorb.leverage import MAX_LEVELS, EffectsHat, levels_beside_lead, looked_up_leverage, rows_matrix
from fepanel._rows import Groups, each_range, gram, group_sums, is_nested
from fepanel._rows.crossings import as_dense
from fepanel._rows.products import CrossTable
from fepanel._support import Array
from fepanel._support.scipy import linalg, sparse
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov._fit import Fit
from fepanel.vcov._regression_fit import RegressionFit

NULL = 1e-8
"""Below this, an eigenvalue of I - H is zero: the model fits that direction perfectly."""

# From this many rows on, the diagonal is found without a matrix of dummies where it can be.
STREAMED_ROWS = 1_000
# The most entries in a table of clusters by levels, and multiply-adds in one pass over it.
_MAX_ENTRIES, _MAX_WORK = 1e8, 2e11
# A clusters-by-clusters matrix is always formed up to the first size, and never past the second.
_ALWAYS_SQUARE, _NEVER_SQUARE = 300, 4_000


def check_projection(fit: Fit, purpose: str, instead: str, glm: bool = False) -> RegressionFit:
    """Give the fit if its residuals are those of a least-squares projection; `glm` admits a GLM's last step too."""
    traits = fit.traits
    if traits.projection or (glm and traits.reweighted):
        if not isinstance(fit, RegressionFit):
            raise OptionError(fit.limits)
        return fit
    model = "instrumental variables" if traits.instrumented else "a GLM" if traits.reweighted else "this model"
    raise OptionError(
        f"{purpose} rests on the residuals of a least-squares projection, and is not defined for {model}. "
        f"Use {instead}."
    )


def leverage(fit: RegressionFit, purpose: str) -> Array:
    """Give the diagonal of H; under frequency weights, that of one observation in each row."""
    diagonal = _streamed_leverage(fit)
    if diagonal is None:
        effects, basis = _parts(fit, bool(fit.effects), purpose)
        diagonal = np.square(_orthonormal(basis)).sum(axis=0) + (0.0 if effects is None else effects.diagonal())
    return diagonal if fit.frequencies is None else diagonal / fit.frequencies


def _streamed_leverage(fit: RegressionFit) -> Array | None:
    """Give the diagonal a piece of the rows at a time, where the effects allow it."""
    if (
        not fit.effects
        or not fit.n_coef
        or fit.resid.size < STREAMED_ROWS
        or levels_beside_lead(fit.effects) > MAX_LEVELS
    ):
        return None
    absorber = Absorber(fit.effects, fit.weights)
    if (diagonal := looked_up_leverage(absorber)) is None:
        return None
    block = fit.streamed or absorber.streamed(list(fit.basis)).values
    root = np.linalg.inv(np.linalg.cholesky(gram(block, fit.weights)).T).T

    def add(rows: slice) -> None:
        columns = root @ block.on_rows(rows)
        own = np.einsum("ij,ij->j", columns, columns)
        diagonal[rows] += own if fit.weights is None else own * fit.weights[rows]

    each_range(add, diagonal.size)
    return diagonal


def _parts(fit: RegressionFit, with_effects: bool, purpose: str) -> tuple[EffectsHat | None, Array]:
    """Give the effects' hat matrix, and the basis cleared of the trace of them that an iterative solver leaves."""
    basis = fit.whitened(fit.basis)
    if not with_effects:
        return None, basis
    effects = EffectsHat(fit.effects, fit.weights, purpose)
    return effects, np.array([x - effects.project(x) for x in basis]).reshape(basis.shape)


def _orthonormal(basis: Array) -> Array:
    return linalg.solve_triangular(np.linalg.cholesky(gram(basis)), basis, lower=True) if len(basis) else basis


class Shares(NamedTuple):
    """The coordinates, in an orthonormal basis of the model's columns, of a column's part in each cluster.

    So u_g' H_gh v_h is row g of u's shares times row h of v's. Each block has a row for each cluster.
    """

    blocks: Sequence[CrossTable]

    @property
    def few_clusters(self) -> bool:
        """Whether products are cheaper through a clusters-by-clusters matrix than through the coordinates."""
        width = sum(block.shape[1] for block in self.blocks)
        return self.blocks[0].shape[0] <= np.clip(width, _ALWAYS_SQUARE, _NEVER_SQUARE)

    def between(self, other: "Shares") -> Array:
        """(G, G): u_g' H_gh v_h."""
        return np.sum([as_dense(a @ b.T) for a, b in zip(self.blocks, other.blocks, strict=True)], axis=0)

    def within(self, other: "Shares") -> Array:
        """(G,): u_g' H_gg v_g."""
        return np.sum([(a * b).sum(axis=1) for a, b in zip(self.blocks, other.blocks, strict=True)], axis=0)


class ClusterHat:
    """H, cut into blocks by cluster, for columns that are free of the effects nested in the clusters.

    The residuals and the regressors are, so those effects are left out where that saves work.
    """

    def __init__(self, fit: RegressionFit, clusters: Groups, purpose: str) -> None:
        crossed = not all(is_nested(effect.groups, clusters) for effect in fit.effects)
        levels = levels_beside_lead(fit.effects) if crossed else 0
        if clusters.n_levels * levels > _MAX_ENTRIES or clusters.n_levels * levels**2 > _MAX_WORK:
            raise EstimationError(
                f"{purpose} is out of reach with {clusters.n_levels:,} clusters and {levels:,} levels outside the "
                "largest fixed effect. Use plain clustering, which differs little when clusters are many and small."
            )
        effects, self._basis = _parts(fit, crossed, purpose)
        self.clusters, self._loading = clusters, fit.loading
        self.resid = fit.whitened(fit.resid)
        self._orthonormal = np.ascontiguousarray(_orthonormal(self._basis).T)
        self._effects = None if effects is None else _ClusterEffects(effects, clusters)
        self.n_coef, self.n_regressors, self.n_levels = fit.n_coef, len(self._basis), levels
        self.width = self.n_regressors + (0 if self._effects is None else self._effects.width)
        """The number of `coordinates`."""

    @cached_property
    def _regressors(self) -> CrossTable:
        return _by_cluster(self._orthonormal, np.arange(self.n_regressors), self.n_regressors, self.clusters)

    def coordinates(self, rows: Array) -> Array:
        """Give U for some rows, on a new last axis, such that H_gg = U U' over the rows of any one cluster."""
        own = self._orthonormal[rows]
        if self._effects is None:
            return own
        return np.concatenate([own, self._effects.on_rows(rows.ravel()).reshape(*rows.shape, -1)], axis=-1)

    def response(self, contrast: Array) -> Array:
        """Give q such that q'e is the error in the estimate of `contrast @ coef`."""
        return contrast @ self._loading @ self._basis

    def sums(self, first: Array, second: Array) -> Array:
        """Give the inner product of two columns within each cluster."""
        return group_sums(self.clusters, [first], second)[0]

    def shares(self, column: Array) -> Shares:
        """Give the coordinates of a column's part in each cluster."""
        own = (self._regressors.T @ column).reshape(self.clusters.n_levels, -1)
        return Shares([own] if self._effects is None else [own, *self._effects.shares(column)])

    def own_blocks(self, column: Array) -> Array:
        """Multiply each cluster's part of a column by H_gg."""
        out = self._regressors @ (self._regressors.T @ column)
        return out if self._effects is None else out + self._effects.own_blocks(column)


class _ClusterEffects:
    """The effects' hat matrix, with each dummy split by cluster. A cell is a lead level within a cluster."""

    def __init__(self, hat: EffectsHat, clusters: Groups) -> None:
        n, n_lead, n_rest = clusters.codes.size, hat.lead.shape[1], hat.rest.shape[1]
        self._root, self._overlap, self._shape = hat.root, hat.overlap, (clusters.n_levels, n_lead)
        self._nested = is_nested(hat.lead_groups, clusters)
        self._rest = _by_cluster(hat.rest.data.reshape(n, -1), hat.rest.indices.reshape(n, -1), n_rest, clusters)
        keys = clusters.codes.astype(np.int64)[:, None] * n_lead + hat.lead.indices.reshape(n, -1)
        cells, cell_of = np.unique(keys.ravel(), return_inverse=True)
        self._lead = rows_matrix(hat.lead.data.reshape(n, -1), cell_of, cells.size)
        self._cells, self._hat = np.divmod(cells, n_lead), hat
        self._most_cells = 0 if self._nested else int(np.bincount(self._cells[0]).max())
        self.width = hat.root.shape[1] + self._most_cells
        # Cells reach the other levels through a dense table of clusters by lead levels, or through their own
        # rows of the overlap: whichever is smaller.
        overlap = sparse.csr_array(hat.overlap)
        self._cell_overlap: CrossTable | None = None
        if cells.size + np.diff(overlap.indptr)[self._cells[1]].sum() < clusters.n_levels * n_lead:
            rows = overlap[self._cells[1]]
            columns = rows.indices + np.repeat(self._cells[0] * n_rest, np.diff(rows.indptr))
            self._cell_overlap = sparse.csr_array((rows.data, columns, rows.indptr), (cells.size, self._rest.shape[1]))

    def on_rows(self, rows: Array) -> Array:
        """Give the rows' coordinates: beside the lead effect, and in it with each cluster's cells numbered anew."""
        beside = self._hat.rest[rows] @ self._root - self._hat.lead[rows] @ self._lead_coordinates
        if self._nested:
            return beside
        lead = self._lead[rows]
        places = lead.indices - np.searchsorted(self._cells[0], self._cells[0][lead.indices])
        return np.hstack(
            [beside, sparse.csr_array((lead.data, places, lead.indptr), (rows.size, self._most_cells)).toarray()]
        )

    @cached_property
    def _lead_coordinates(self) -> Array:
        return self._overlap @ self._root

    def shares(self, column: Array) -> list[CrossTable]:
        lead, rest = self._coordinates(column)
        return [rest] if self._nested else [rest, self._table(lead)]

    def own_blocks(self, column: Array) -> Array:
        lead, rest = self._coordinates(column)
        levels = rest @ self._root.T
        if self._cell_overlap is None:
            lead -= (levels @ self._overlap.T)[self._cells]
        else:
            lead -= self._cell_overlap @ levels.ravel()
        return self._lead @ lead + self._rest @ levels.ravel()

    def _coordinates(self, column: Array) -> tuple[Array, Array]:
        rest = (self._rest.T @ column).reshape(self._shape[0], -1)
        if self._nested:
            return np.zeros(self._lead.shape[1]), rest @ self._root
        lead = self._lead.T @ column
        shared = self._table(lead) @ self._overlap if self._cell_overlap is None else self._cell_overlap.T @ lead
        return lead, (rest - shared.reshape(rest.shape)) @ self._root

    def _table(self, lead: Array) -> CrossTable:
        if self._cell_overlap is not None:
            return sparse.csr_array((lead, self._cells), self._shape)
        table = np.zeros(self._shape)
        table[self._cells] = lead
        return table


def _by_cluster(values: Array, columns: Array, width: int, clusters: Groups) -> CrossTable:
    """Give each cluster its own copy of `width` columns."""
    return rows_matrix(values, clusters.codes.astype(np.int64)[:, None] * width + columns, clusters.n_levels * width)
