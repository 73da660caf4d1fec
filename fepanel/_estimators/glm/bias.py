"""Fernández-Val and Weidner's analytical correction of the incidental parameter bias in logit and probit."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from fepanel._absorb import Effect
from fepanel._absorb.structure import connected_sets
from fepanel._algebra.least_squares import find_basis
from fepanel._algebra.partial import partial_out
from fepanel._boundary import check_integer
from fepanel._design import Design
from fepanel._estimators.glm.families import Family, Logit, Probit
from fepanel._estimators.glm.maximise import Limits, Separated, maximise
from fepanel._estimators.glm.newton import Problem
from fepanel._results import Core
from fepanel._rows import group_sums, is_nested
from fepanel._support import Array
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov._regression_fit import RegressionFit
from fepanel.vcov._resolve import estimate_covariance

_NAME = "bias_corrected"
_LIMITS = Limits(1e-9, 200)


def corrected(core: Core, family: Family, eta: Array, lag: Any) -> tuple[Core, Array]:
    """Give the core and the linear predictor at the corrected slopes, with the effects fitted again."""
    design, fit, lag = core.kept_design(_NAME), core.kept_regression(_NAME), check_integer("lag", lag)
    effects = _distinct(design.effects)
    _check(core, design, effects, family)
    assert fit.weights is not None
    assert core.covariance is not None
    # These are B times the regressors free of the effects, so sums of them are already in the slopes' terms.
    responses = fit.loading @ fit.basis
    skew = fit.weights * (-eta if isinstance(family, Probit) else 1 - 2 * family.mean(eta))
    coef = core.coef + (_feedback(fit, design, effects, responses, lag) if lag else 0.0)
    for effect, counted in zip(effects, _own_levels(effects), strict=True):
        masses = group_sums(effect.groups, [fit.weights])
        coef = coef + (group_sums(effect.groups, responses, skew) / (2 * masses))[:, counted].sum(axis=1)

    x = [design.x.columns[design.x.names.index(name)] for name in core.names]
    offset = coef @ np.array(x) + (0.0 if design.offset is None else design.offset)
    try:
        eta = maximise(
            Problem(design.y, [], design.effects, design.weights, offset, core.stopping), family, _LIMITS
        ).eta
    except Separated:
        raise EstimationError("The effects have no finite values at the corrected slopes. Use fewer of them.") from None
    fit = _fit_at(fit, design, x, family, eta, core)
    label = f"{core.info.estimator}, bias-corrected" + f" (lag {lag})" * bool(lag)
    moved = dataclasses.replace(
        core,
        info=dataclasses.replace(core.info, estimator=label),
        coef=coef,
        traits=dataclasses.replace(core.traits, resamples=False),
        estimate=estimate_covariance(core.covariance, fit),
        resid=design.y - family.mean(eta),
        fit=fit,
    )
    return moved, eta


def _distinct(effects: Sequence[Effect]) -> list[Effect]:
    """Leave out an effect that a finer one, or a copy, makes redundant: it adds no parameter, and so no bias."""
    kept: list[Effect] = []
    for effect in sorted(effects, key=lambda effect: -effect.groups.n_levels):
        if effect.slopes or not any(is_nested(finer.groups, effect.groups) for finer in kept):
            kept.append(effect)
    return kept


def _own_levels(effects: list[Effect]) -> list[Array]:
    """Mark the levels that add a parameter. One alone in its connected set, as a firm with no movers, adds none."""
    if len(effects) == 1:
        return [np.ones(effects[0].groups.n_levels, bool)]
    count, first, second = connected_sets(effects[0].groups, effects[1].groups)
    is_alone, is_other_alone = (np.bincount(sets, minlength=count) == 1 for sets in (first, second))
    return [~(is_alone & ~is_other_alone)[first], ~is_other_alone[second]]


def _check(core: Core, design: Design, effects: list[Effect], family: Family) -> None:
    if type(family) not in (Logit, Probit) or not np.isin(design.y, (0, 1)).all():
        core.refuse(_NAME, "the correction is for logit and probit models of an outcome that is 0 or 1")
    if len(effects) not in (1, 2) or any(effect.slopes for effect in effects) or not core.names:
        core.refuse(_NAME, "the correction is for slopes beside one or two absorbed effects, none a varying slope")
    if design.weights is not None and not design.frequency and (design.weights != 1).any():
        core.refuse(_NAME, "the correction needs a true likelihood, so any weights must be frequencies")


def _feedback(fit: RegressionFit, design: Design, effects: list[Effect], responses: Array, lag: int) -> Array:
    """Give the bias from each score's correlation with its unit's later regressors."""
    index = design.sample.index
    if index is None or index.unit is None or not index.has_time:
        raise OptionError('lag needs the order of each unit\'s rows. Fit the model with index=("unit", "time").')
    units = design.sample.factor(index.unit)
    if not any(is_nested(units, e.groups) and e.groups.n_levels == units.n_levels for e in effects):
        raise OptionError(f"lag corrects for the effects of the index's unit, and {index.unit!r} is not an effect.")
    clock, sizes = fit.clock(index, "lag"), units.counts[units.codes]
    if lag >= sizes.max():
        raise OptionError(f"lag={lag} reaches past every unit's rows. It should be small: 1 or 2, and at most 4.")
    earlier = np.zeros(sizes.size)
    for distance in range(1, lag + 1):
        scores = np.nan_to_num(clock.lag(fit.weighted_resid, distance))
        earlier += np.where(sizes > distance, scores * sizes / np.maximum(sizes - distance, 1), 0.0)
    weights = np.asarray(fit.weights)
    return np.asarray((group_sums(units, responses, earlier * weights) / group_sums(units, [weights])).sum(axis=1))


def _fit_at(
    fit: RegressionFit, design: Design, x: list[Array], family: Family, eta: Array, core: Core
) -> RegressionFit:
    """Give the scores and the information at another linear predictor."""
    information = family.information(eta)
    weights = information if design.weights is None else information * design.weights
    columns = partial_out(dataclasses.replace(design, weights=weights), x, core.stopping)
    basis = find_basis(columns.block, weights, columns.floors, columns.products)
    if basis.kept.size < len(x):
        raise EstimationError("The information matrix is singular at the corrected slopes. The panel is too short.")
    return dataclasses.replace(
        fit,
        resid=family.derivatives(design.y, eta)[0] / information,
        weights=weights,
        _basis_block=basis.values,
        _to_coef=basis.to_coef,
        _basis_bread=basis.bread,
    )
