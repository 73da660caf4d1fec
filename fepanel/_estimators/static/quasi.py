"""The transform that turns random-effects GLS into least squares."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from fepanel._algebra.by_group import group_masses
from fepanel._rows import Groups, dense_table, group_sums, subtract_effects
from fepanel._support import Array

# The table of units by periods is dense while it has at most this many cells to a row.
_DENSE_FILL = 4


def theta_of(masses: Array, ratio: float) -> Array:
    """Give the share of its mean that each group loses, for an effect with `ratio` times the idiosyncratic variance."""
    return 1 - (1 + masses * ratio) ** -0.5


class QuasiDemeaning:
    """Whiten errors made of one or two random effects and noise of variance 1 / weight.

    The effect with more levels is removed by its theta. That leaves the covariance I + ratio G G', with G the
    other effect's transformed dummies, whose inverse root comes from the eigenvectors of the small matrix G'G.
    On a balanced panel the two steps are the textbook's transform.
    """

    def __init__(self, groups: Mapping[str, Groups], ratios: Mapping[str, float], weights: Array | None) -> None:
        self._keys = sorted(groups, key=lambda key: -groups[key].n_levels)
        self._lead, *rest = (groups[key] for key in self._keys)
        self._other = rest[0] if rest else None
        self._weights, masses = weights, group_masses(self._lead, weights)
        theta = theta_of(masses, ratios[self._keys[0]])
        self._once, self._twice = theta / masses, theta * (2 - theta) / masses
        if self._other is not None:
            self._table = _cross_table(self._lead, self._other, weights)
            shared = self._table.T @ (sparse.diags_array(self._twice) @ self._table)
            values, self._vectors = np.linalg.eigh(np.diag(group_masses(self._other, weights)) - shared)
            ratio = ratios[self._keys[1]]
            root = np.sqrt(1 + ratio * np.maximum(values, 0.0))
            self._other_once, self._other_twice = ratio / (root * (1 + root)), ratio / root**2

    def __call__(self, columns: Array | Sequence[Array]) -> Array:
        """Transform a (k, n) block."""
        parts = self._parts(columns, twice=False)
        out = np.empty((len(columns), self._lead.codes.size))
        for j, column in enumerate(columns):
            subtract_effects(column, 0.0, [(groups, values[j]) for groups, values in parts], out[j])
        return out

    def effects(self, resid: Array) -> dict[str, Array]:
        """Give the best linear unbiased predictor of each effect, from y - Xb."""
        return {key: values[0] for key, (_, values) in zip(self._keys, self._parts([resid], twice=True), strict=True)}

    def _parts(self, columns: Array | Sequence[Array], twice: bool) -> list[tuple[Groups, Array]]:
        """Give what the inverse root of the covariance, or `twice` its inverse, subtracts at each level."""
        sums, share = group_sums(self._lead, columns, self._weights), self._twice if twice else self._once
        if self._other is None:
            return [(self._lead, sums * share)]
        loaded = group_sums(self._other, columns, self._weights) - (sums * self._twice) @ self._table
        other = (loaded @ self._vectors * (self._other_twice if twice else self._other_once)) @ self._vectors.T
        return [(self._lead, (sums - other @ self._table.T) * share), (self._other, other)]


def _cross_table(first: Groups, second: Groups, weights: Array | None) -> Array | sparse.csr_array:
    shape, n = (first.n_levels, second.n_levels), first.codes.size
    if shape[0] * shape[1] <= _DENSE_FILL * n:
        return dense_table(first, second, weights)
    return sparse.csr_array((np.ones(n) if weights is None else weights, (first.codes, second.codes)), shape=shape)
