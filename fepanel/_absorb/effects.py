"""An absorbed effect, and its split into components that are orthogonal within each level."""

from typing import NamedTuple

import numpy as np

from fepanel._rows import Groups, group_sums, subtract_effects, subtract_slope
from fepanel._support import Array

# A slope left with less than this share of its sum of squares does not vary in that level.
_FLAT_SLOPE = 1e-22


class Effect(NamedTuple):
    """A constant for each level of `groups`, a slope on each of `slopes`, or both."""

    groups: Groups
    slopes: tuple[Array, ...] = ()
    intercept: bool = True

    @property
    def width(self) -> int:
        """The number of parameters at each level."""
        return self.intercept + len(self.slopes)


class Component(NamedTuple):
    """One parameter per level: a dummy for each, times `loading` if there is one."""

    groups: Groups
    loading: Array | None
    mass: Array
    """The weighted sum of squares of each level's column."""
    recipe: Array | None
    """(levels, width): the loading in terms of the effect's own constant and slopes."""


def product(*factors: Array | None) -> Array | None:
    """Multiply arrays, where None stands for ones."""
    result = None
    for factor in factors:
        if factor is not None:
            result = factor if result is None else result * factor
    return result


def reciprocal(values: Array) -> Array:
    """Give 1 / values, and 0 where a value is not positive."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0)


def components(effect: Effect, weights: Array | None) -> list[Component]:
    """Orthogonalise an effect's constant and slopes within each level, by Gram-Schmidt."""
    groups, found = effect.groups, []
    if effect.intercept:
        mass = groups.counts.astype(float) if weights is None else group_sums(groups, [weights])[0]
        found.append(Component(groups, None, mass, _unit_recipe(effect, 0) if effect.slopes else None))
    for slope in effect.slopes:
        found.append(_orthogonal_slope(effect, slope, found, weights))
    return found


def _unit_recipe(effect: Effect, position: int) -> Array:
    recipe = np.zeros((effect.groups.n_levels, effect.width))
    recipe[:, position] = 1.0
    return recipe


def _orthogonal_slope(effect: Effect, slope: Array, earlier: list[Component], weights: Array | None) -> Component:
    groups, loading, recipe = effect.groups, np.array(slope, float), _unit_recipe(effect, len(earlier))
    # A second round removes what rounding left behind in the first.
    for other in earlier * 2:
        share = group_sums(groups, [loading], product(weights, other.loading))[0] * reciprocal(other.mass)
        if other.loading is None:
            subtract_effects(loading, 0.0, [(groups, share)], loading)
        else:
            subtract_slope(other.loading, groups, share, loading)
        recipe -= product(share[:, None], other.recipe)
    before, mass = (group_sums(groups, [x], product(weights, x))[0] for x in (slope, loading))
    varies = mass > _FLAT_SLOPE * before
    return Component(groups, loading if varies.all() else loading * varies[groups.codes], mass * varies, recipe)
