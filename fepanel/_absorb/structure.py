"""What the effects identify: their connected sets, their rank and their free directions."""

from collections.abc import Sequence

import numpy as np

from fepanel._absorb.absorber import Absorber
from fepanel._absorb.effects import Effect
from fepanel._rows import Groups, cells, each_range, is_nested, subtract_effects, subtract_slope
from fepanel._rows.memory import allocate
from fepanel._support import Array
from fepanel._support.scipy import csgraph, sparse
from fepanel.errors import EstimationError

_DENSE_RANK_LEVELS = 15_000


def connected_sets(first: Groups, second: Groups) -> tuple[int, Array, Array]:
    """Count the connected sets of two groupings, and label the levels of each with their set."""
    _, starts, columns = cells(first, second)
    size = first.n_levels + second.n_levels
    starts = np.pad(starts, (0, second.n_levels), mode="edge")
    graph = sparse.csr_array((np.ones(columns.size), columns + first.n_levels, starts), shape=(size, size))
    count, label = csgraph.connected_components(graph, directed=False)
    return count, label[: first.n_levels], label[first.n_levels :]


def exact_rank(effects: Sequence[Effect]) -> int:
    """Give the rank of the effects' dummies and slopes."""
    effects = _without_redundant(effects)
    if len(effects) == 2 and not any(effect.slopes for effect in effects):
        first, second = (effect.groups for effect in effects)
        return first.n_levels + second.n_levels - connected_sets(first, second)[0]
    sizes = sorted(effect.groups.n_levels * effect.width for effect in effects)
    if sum(sizes[:-1]) > _DENSE_RANK_LEVELS:
        raise EstimationError(
            f"The exact rank of three or more effects, or of varying slopes, needs at most {_DENSE_RANK_LEVELS:,} "
            f"levels outside the largest effect; there are {sum(sizes[:-1]):,}. Leave k_exact=False."
        )
    return Absorber(effects).system.dense_rank()


def _without_redundant(effects: Sequence[Effect]) -> list[Effect]:
    kept: list[Effect] = []
    for effect in sorted(effects, key=lambda effect: -effect.groups.n_levels):
        if effect.slopes or not any(finer.intercept and is_nested(finer.groups, effect.groups) for finer in kept):
            kept.append(effect)
    return kept


def evaluate(effects: Sequence[Effect], coefficients: Sequence[Array]) -> Array:
    """Give the sum of the effects in each row."""
    pairs, n = list(zip(effects, coefficients, strict=True)), effects[0].groups.codes.size
    total, constants = allocate((n,)), [(effect.groups, -values[:, 0]) for effect, values in pairs if effect.intercept]
    each_range(lambda rows: subtract_effects(np.zeros(rows.stop - rows.start), 0.0, constants, total[rows], rows), n)
    for effect, values in pairs:
        for position, slope in enumerate(effect.slopes, effect.intercept):
            subtract_slope(slope, effect.groups, -values[:, position], total)
    return total


def has_one_set(absorber: Absorber) -> bool:
    """Tell whether it is plain that nothing is free but a constant between one effect and another."""
    effects = absorber.effects
    if any(effect.slopes for effect in effects) or not absorber.system.is_exact:
        return False
    return absorber.system.dense_rank() == sum(effect.groups.n_levels - 1 for effect in effects) + 1


def normalise(effects: Sequence[Effect], coefficients: list[Array], connected: bool = False) -> None:
    """Zero the first level of each later effect in each connected set; the first effect takes the constant.

    `connected` says that there is known to be one set.
    """
    base, *others = [j for j, effect in enumerate(effects) if effect.intercept] or [0]
    for j in others:
        if connected:
            base_set, own_set = (np.zeros(effects[at].groups.n_levels, int) for at in (base, j))
        else:
            _, base_set, own_set = connected_sets(effects[base].groups, effects[j].groups)
        reference = coefficients[j][np.unique(own_set, return_index=True)[1], 0]
        coefficients[j][:, 0] -= reference[own_set]
        coefficients[base][:, 0] += reference[base_set]


def free_direction(absorber: Absorber) -> list[Array]:
    """Draw a change of the effects that alters no fitted value in the sample.

    A new row's sum of effects is identified exactly when this change leaves it alone too.
    """
    rng, drawn = np.random.default_rng(0), []
    for effect in absorber.effects:
        sizes = [1.0] * effect.intercept + [np.abs(slope).max() or 1.0 for slope in effect.slopes]
        drawn.append(rng.normal(size=(effect.groups.n_levels, effect.width)) / sizes)
    refitted = absorber.coefficients(evaluate(absorber.effects, drawn))
    return [a - b for a, b in zip(drawn, refitted, strict=True)]
