"""The variances of nested random effects: units within groups (Baltagi, Song and Jung 2001).

Rows, units, groups and the whole sample are ever coarser partitions, numbered 0 to 3, and B_a takes the means of
partition a. Three forms u'(B_a - B_b)u in preliminary residuals are equated to their exact expectations.
"""

import numpy as np

from fepanel._algebra.by_group import group_masses, group_means
from fepanel._algebra.least_squares import least_squares
from fepanel._data import Factor, by_level
from fepanel._estimators.static.components import Moment, VarianceModel, complete_within_fit, solved
from fepanel._estimators.static.quasi import theta_of
from fepanel._rows import Groups, gram, group_sums, is_nested, take
from fepanel._support import Array
from fepanel.errors import DataError, EstimationError

_Band = tuple[int, int | None]
"""(a, b) stands for B_a - B_b, and (a, None) for B_a."""


def groups_of_units(layout: VarianceModel, name: str) -> Factor:
    """Read the column that gathers the units."""
    (units,), groups = layout.groups, layout.design.sample.factor(name)
    if not is_nested(units, groups):
        raise DataError(
            f'effect="nested" needs each {layout.names[0]} to stay in one {name}, and some do not. If the labels '
            "start again in each group, make a column that joins the two, and index by it."
        )
    if not 1 < groups.n_levels < units.n_levels:
        raise EstimationError(
            f'effect="nested" needs at least two groups by {name}, and fewer groups than units. The sample has '
            f'{groups.n_levels:,} and {units.n_levels:,}. Use effect="individual".'
        )
    return groups


def nested_variances(layout: VarianceModel, groups: Groups, method: str) -> Array:
    """Estimate the variances of the noise, the units and the groups."""
    partitions = _Partitions(layout, groups)
    fitted = (0, None) if method == "walhus" else (0, 1)
    if method == "amemiya":
        complete_within_fit(layout)
    bands: list[_Band] = [(0, 1), (1, 2), (2, 3 if method == "amemiya" else None)]
    return solved(layout, [partitions.moment(band, band if method == "swar" else fitted) for band in bands])


def nested_theta(layout: VarianceModel, groups: Groups, ratios: dict[str, float]) -> dict[str, Array]:
    """Give, for each unit, the shares that GLS removes of its own mean and of its group's."""
    (units,) = layout.groups
    masses, home = layout.masses(units), by_level(units, groups.codes)
    own = theta_of(masses, ratios["id"])
    return {"id": own, "gp": (1 - own) * theta_of(np.bincount(home, masses * (1 - own) ** 2), ratios["gp"])[home]}


class _Partitions:
    def __init__(self, layout: VarianceModel, groups: Groups) -> None:
        self._levels, self._weights, self._n = layout.levels, layout.weights, layout.n
        self._parts = {1: layout.groups[0], 2: groups, 3: Groups(np.zeros(layout.n, np.intp), 1)}

    def moment(self, band: _Band, fitted: _Band) -> Moment:
        """Give the form of `band`, in the residuals y - Xb whose b comes from a regression in the band `fitted`."""
        levels, weights = self._levels, self._weights
        fit = least_squares(self._project(fitted, levels.block), levels.names, weights, levels.x_floors)
        whitening = fit.basis.to_coef @ np.linalg.cholesky(fit.basis.bread)
        x = levels.x[fit.basis.kept]
        left = self._project(band, (levels.block[0] - fit.coef @ x)[None])
        # With L orthonormal, the residuals are e - X L'e, and the expectation is a sum of three traces.
        lever, seen = (self._project(b, whitening.T @ x) for b in (fitted, band))
        products, multiples = gram(seen, weights), []
        for component in range(3):
            a, b = self._summed(component, lever), self._summed(component, seen)
            trace = self._trace(band[0], component) - self._trace(band[1], component)
            multiples.append(float(trace - 2 * np.vdot(a, b) + np.vdot(products, a @ a.T)))
        return Moment(gram(left, weights).item(), multiples)

    def _project(self, band: _Band, block: Array) -> Array:
        return self._means(band[0], block) - (0.0 if band[1] is None else self._means(band[1], block))

    def _means(self, part: int, block: Array) -> Array:
        if not part or not len(block):
            return block
        return take(group_means(self._parts[part], block, self._weights), self._parts[part].codes)

    def _summed(self, component: int, block: Array) -> Array:
        """Give the loadings of weighted sums of columns on one component's independent draws."""
        if component and len(block):
            return group_sums(self._parts[component], block, self._weights)
        return block if self._weights is None else block * np.sqrt(self._weights)

    def _trace(self, part: int | None, component: int) -> float:
        """Give the expectation of e'Be, for errors e that are one component with variance one."""
        if part is None:
            return 0.0
        if not component:
            return self._parts[part].n_levels if part else self._n
        own = self._parts[component]
        masses = group_masses(own, self._weights)
        if part <= component:
            return masses.sum()
        wider = self._parts[part]
        shares = masses[own.codes] / group_masses(wider, self._weights)[wider.codes]
        return float(shares.sum() if self._weights is None else shares @ self._weights)
