"""The model of the untreated rows, which predicts what the treated would have been."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from fepanel._absorb import Absorber, Stopping
from fepanel._absorb.effects import product, reciprocal
from fepanel._algebra.least_squares import find_basis, noise_floors
from fepanel._algebra.partial import POLISHED
from fepanel._design import Design
from fepanel._rows import Groups, group_sums, score_sums
from fepanel._rows.deferred import sources_of, stack
from fepanel._support import Array

# The probe is of order one wherever it does not vanish.
_PREDICTED = 1e-6
# The most values in a batch of cells, by the levels of the effects or the clusters.
_BATCH = 4_000_000


def unseen_rows(design: Design, treated: Array) -> Array:
    """Mark the rows in a level of an effect that has no untreated row."""
    unseen, untreated = np.zeros(treated.size, bool), ~treated
    for effect in design.effects:
        lacks = np.ones(effect.groups.n_levels, bool)
        lacks[effect.groups.codes[untreated]] = False
        if effect.intercept and lacks.any():
            unseen |= lacks[effect.groups.codes]
    return unseen


class UntreatedFit:
    """Least squares in which the treated rows have no weight, so that their residuals are prediction errors."""

    def __init__(self, design: Design, treated: Array) -> None:
        self._design, self._treated = design, treated
        self._weights = np.where(treated, 0.0, 1.0 if design.weights is None else design.weights)
        self._absorber = Absorber(design.effects, self._weights, Stopping(tol=POLISHED))
        block, solution = self._absorber.demean(stack([design.y, *sources_of(design.x.columns)]), overwrite=True)
        self._x = np.asarray(block)[1:]
        self._basis, self._bread, kept = self._x, np.zeros((0, 0)), np.arange(0)
        if design.x.names:
            floors = noise_floors(solution.centred_ss, solution.raw_ss)[1:]
            kept, values, _, self._bread = find_basis(self._x, self._weights, floors)
            self._basis = np.asarray(values)
        self._lost = np.setdiff1d(np.arange(len(self._x)), kept)
        self.collinear = tuple(design.x.names[j] for j in self._lost)
        self.resid = self._less_controls(np.asarray(block)[0])

    def undetermined_rows(self) -> Array:
        """Mark the treated rows whose prediction the untreated ones leave open.

        A random combination of the effects and the collinear controls is fitted exactly on the untreated rows.
        It is predicted exactly in just those treated rows that they determine.
        """
        rng, probe = np.random.default_rng(0), np.zeros(self.resid.size)
        for effect in self._design.effects:
            loadings = [1.0] * effect.intercept + [slope / (np.abs(slope).max() or 1.0) for slope in effect.slopes]
            for loading in loadings:
                probe += rng.normal(size=effect.groups.n_levels)[effect.groups.codes] * loading
        left = np.asarray(self._absorber.demean(probe[None], overwrite=True).values)[0]
        for j in self._lost:
            left += self._x[j] * rng.uniform(1, 2) / (np.abs(self._design.x.columns[j]).max() or 1.0)
        return np.asarray(self._treated & (np.abs(self._less_controls(left)) > _PREDICTED))

    def prediction_errors(self, cells: Groups, chosen: Array, share: Array, cluster: Groups) -> Iterator[Array]:
        """Give each chosen cell's part of w r z'(Z'WZ)^- Z'a, summed by cluster. `share` is each row's a.

        Only sums by level enter, so a cell costs no pass over the rows.
        """
        scores, parts = self._weights * self.resid, self._absorber.components
        of_cells = [cross_sums(cells, part.groups, product(share, part.loading))[chosen] for part in parts]
        of_clusters = [cross_sums(cluster, part.groups, product(scores, part.loading)) for part in parts]
        slopes, control_scores = np.zeros((chosen.size, 0)), np.zeros((0, cluster.n_levels))
        if len(self._basis):  # The controls are free of the effects, so each is solved for apart.
            slopes = group_sums(cells, self._basis, share).T[chosen] @ self._bread
            (control_scores,) = score_sums(self._basis, scores, [cluster])
        step = max(_BATCH // max(cluster.n_levels, sum(part.groups.n_levels for part in parts)), 1)
        for start in range(0, chosen.size, step):
            batch = slice(start, start + step)
            effects = self._solve([sums[batch].toarray() for sums in of_cells])
            total = slopes[batch] @ control_scores
            for sums, values in zip(of_clusters, effects, strict=True):
                total += (sums @ values.T).T
            yield from total

    def _solve(self, sums: list[Array]) -> list[Array]:
        """Solve the normal equations of the effects, given each component's sums by level."""
        absorber = self._absorber
        widths = [part.mass.size for part in absorber.components]
        n_lead = int(np.searchsorted(np.cumsum(widths), absorber.system.tables.lead_mass.size)) + 1
        # The solver's tolerance is relative to this, which is of the order of the solution's sum of squares.
        scale = sum(np.square(own) @ reciprocal(part.mass) for own, part in zip(sums, absorber.components, strict=True))
        lead, rest = absorber.system.solve(np.hstack(sums[:n_lead]), sums[n_lead:], np.asarray(scale), Stopping())
        return [*np.hsplit(lead, n_lead), *rest]

    def _less_controls(self, column: Array) -> Array:
        if not len(self._basis):
            return column
        return np.asarray(column - self._bread @ (self._basis @ (column * self._weights)) @ self._basis)


def cross_sums(first: Groups, second: Groups, values: Array | None) -> Any:
    """Sum values by the pairs of two groupings, as a sparse table."""
    assert values is not None
    if first is second:
        return sparse.diags_array(group_sums(first, [values])[0], format="csr")
    return sparse.csr_array((values, (first.codes, second.codes)), shape=(first.n_levels, second.n_levels))
