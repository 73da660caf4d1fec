"""The transform that turns random-effects GLS into least squares."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from fepanel._algebra.by_group import group_masses
from fepanel._algebra.projection import Operator
from fepanel._rows import Groups, dense_table, group_sums, subtract_effects
from fepanel._support import Array, require_memory

# The table of units by periods is dense while it has at most this many cells to a row.
_DENSE_FILL = 4
# Eigenvectors are cheap up to this size. Past it, a product costs this much for each cell, if they cost size^3.
_FEW_LEVELS, _PRODUCT_COST = 300, 10
# The series stops when its terms have fallen by e to this power.
_DIGITS = 38


def theta_of(masses: Array, ratio: float) -> Array:
    """Give the share of its mean that each group loses, for an effect with `ratio` times the idiosyncratic variance."""
    return 1 - (1 + masses * ratio) ** -0.5


class QuasiDemeaning:
    """Whiten errors made of one or two random effects and noise of variance 1 / weight.

    The effect with more levels is removed by its theta. That leaves the covariance I + ratio G G', with G the
    other effect's transformed dummies, whose inverse root is a function of the smaller matrix G'G. That
    function comes from its eigenvectors or, where those cost more, from a Chebyshev series summed to rounding error.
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
            self._masses, self._ratio = group_masses(self._other, weights), ratios[self._keys[1]]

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
        other = self._shrunk(loaded, twice)
        return [(self._lead, (sums - other @ self._table.T) * share), (self._other, other)]

    def _shrunk(self, loaded: Array, twice: bool) -> Array:
        """Multiply (k, levels) by the function of G'G that the inverse root, or `twice` the inverse, needs."""

        def share(values: Array) -> Array:
            root = np.sqrt(1 + self._ratio * np.maximum(values, 0.0))
            return self._ratio / (root**2 if twice else root * (1 + root))

        def times(rows: Array) -> Array:
            return rows * self._masses - (rows @ self._table.T * self._twice) @ self._table

        # The eigenvalues lie in [0, top], and the function's nearest singular point is -1 / ratio.
        top, size = self._masses.max(), self._masses.size
        degree = int(_DIGITS / 2 * np.sqrt(1 + self._ratio * top)) + 2
        if size > _FEW_LEVELS and _PRODUCT_COST * degree * len(loaded) * self._table.size < size**3:
            return _chebyshev(share, times, top, degree, loaded)
        values, vectors = self._spectrum
        return (loaded @ vectors * share(values)) @ vectors.T

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        what = f"A second random effect with {self._masses.size:,} levels"
        require_memory(5 * self._masses.size**2, what, 'Use one random effect, or model="within".')
        shared = self._table.T @ (sparse.diags_array(self._twice) @ self._table)
        return np.linalg.eigh(np.diag(self._masses) - shared)


def _chebyshev(function: Operator, times: Operator, top: float, degree: int, rows: Array) -> Array:
    """Multiply rows by a function of a symmetric matrix that is only ever applied, with eigenvalues in [0, top]."""
    from scipy.fft import dct

    nodes = np.cos(np.pi * (np.arange(degree) + 0.5) / degree)
    coefficients = dct(function(top * (nodes + 1) / 2)) / degree
    before, term = rows, 2 / top * times(rows) - rows
    total = coefficients[0] / 2 * before + coefficients[1] * term
    for coefficient in coefficients[2:]:
        before, term = term, 4 / top * times(term) - 2 * term - before
        total += coefficient * term
    return total


def _cross_table(first: Groups, second: Groups, weights: Array | None) -> Array | sparse.csr_array:
    shape, n = (first.n_levels, second.n_levels), first.codes.size
    if shape[0] * shape[1] <= _DENSE_FILL * n:
        return dense_table(first, second, weights)
    return sparse.csr_array((np.ones(n) if weights is None else weights, (first.codes, second.codes)), shape=shape)
