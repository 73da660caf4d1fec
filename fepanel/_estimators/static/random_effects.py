"""Random effects: from variance components to the quasi-demeaned regression, with or without instruments."""

import dataclasses
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from fepanel._algebra.by_group import group_means
from fepanel._algebra.least_squares import floors_of
from fepanel._design import Design, Matrix
from fepanel._design.columns import MAX_COLUMNS
from fepanel._estimators.static.choices import Choices
from fepanel._estimators.static.components import METHODS, VarianceModel
from fepanel._estimators.static.nested import groups_of_units, nested_theta, nested_variances
from fepanel._estimators.static.quasi import QuasiDemeaning, theta_of
from fepanel._fitting.panel import panel_of
from fepanel._fitting.transforms import Regression
from fepanel._results.ercomp import ErrorComponents
from fepanel._rows import Groups, take
from fepanel._support import Array, listing, require_memory
from fepanel.errors import EstimationError, FormulaError, OptionError

EFFECT_KEYS = {"individual": ("id",), "time": ("time",), "twoways": ("id", "time")}


class EffectPredictor(Protocol):
    """What `ranef` needs of a model's transform."""

    def effects(self, resid: Array) -> dict[str, Array]:
        """Give the best linear unbiased predictor of each effect, from y - Xb."""


class Whitened(NamedTuple):
    """A quasi-demeaned regression, and what made it."""

    regression: Regression
    components: ErrorComponents
    transform: EffectPredictor


def random_effects(design: Design, choices: Choices) -> Whitened:
    """Estimate the components and quasi-demean; "bvk" transforms the instruments like the regressors."""
    effect, inst_method = choices.effect, choices.inst_method
    label, method = METHODS[choices.random_method]
    if choices.group is not None:
        layout = checked_layout(design, "individual")
        groups = groups_of_units(layout, choices.group)
        estimates = nested_variances(layout, groups, choices.random_method)
        return _whitened(layout, estimates, label, (choices.group, groups))
    layout = checked_layout(design, effect, choices.random_dfcor)
    whitened = _whitened(layout, method(layout), label)
    if inst_method == "bvk":
        return whitened
    levels, within = layout.levels, layout.within
    if effect == "twoways":
        raise OptionError(f'inst_method="{inst_method}" has one random effect. For effect="twoways", use "bvk".')
    parts = [(within.z, levels.z_floors), (_between(layout, levels.z), levels.z_floors)]
    if inst_method != "baltagi":
        varying = _varies(within.z, levels.z_floors, layout.weights)
        parts.append(_each_period(layout, within.z[varying], levels.z_floors[varying]))
    return _with_instruments(whitened, parts)


def hausman_taylor(design: Design, inst_method: str) -> Whitened:
    """Instrument the regressors that the unit effect is correlated with by the means of those that it is not."""
    layout = checked_layout(dataclasses.replace(design, instruments=Matrix([], [])), "individual")
    levels, within = layout.levels, layout.within
    varying, exogenous = _varies(within.x, levels.x_floors, layout.weights), _exogenous(design)
    _check_order_condition(np.array(levels.names), varying, exogenous)
    whitened = _whitened(layout, _hausman_taylor_components(layout, varying, exogenous), "Hausman-Taylor")
    floors = levels.x_floors
    parts = [(within.x[varying], floors[varying]), (_between(layout, levels.x[exogenous]), floors[exogenous])]
    if inst_method in ("am", "bms"):
        chosen = varying if inst_method == "bms" else varying & exogenous
        parts.append(_each_period(layout, within.x[chosen], floors[chosen]))
    return _with_instruments(whitened, parts)


def varying_endogenous(design: Design) -> list[str]:
    """Name the regressors of a Hausman-Taylor model that vary over time and are not listed as exogenous."""
    layout = VarianceModel(dataclasses.replace(design, instruments=Matrix([], [])), "individual")
    chosen = _varies(layout.within.x, layout.levels.x_floors, layout.weights) & ~_exogenous(design)
    return [name for name, is_chosen in zip(layout.levels.names, chosen, strict=True) if is_chosen]


def checked_layout(design: Design, effect: str, dfcor: int | None = None) -> VarianceModel:
    """Give the layout, or raise if its groups cannot have random effects."""
    layout = VarianceModel(design, effect, dfcor)
    if min(groups.n_levels for groups in layout.groups) < 2 or layout.rank_q < 1:
        raise EstimationError(
            f"Random effects need at least two groups by {listing(layout.names)}, and groups with more than one row. "
            f'The sample has {panel_of(design.sample).shape()}. Use model="pooling".'
        )
    return layout


def checked_components(
    layout: VarianceModel, estimates: Array, label: str, names: dict[str, str]
) -> tuple[dict[str, float], tuple[str, ...]]:
    """Give the variances, with a note on each that is set to zero. `names` has the column of each effect's key."""
    levels = layout.levels
    if not estimates[0] > levels.floors[0] / layout.n:
        raise EstimationError(
            f"The {label} estimate of the idiosyncratic variance is {estimates[0]:.3g}, so GLS has no weights. Check "
            "that the outcome varies within groups, and that no regressor is built from it."
            + " Or try another random_method."
            * bool(estimates[0] < -levels.floors[0] / layout.n)
        )
    sigma2 = dict(zip(("idios", *names), np.maximum(estimates, 0.0).tolist(), strict=True))
    notes = tuple(
        f"The variance of the {name} effect was estimated as {value:.4g}"
        + " and set to zero" * bool(value < 0)
        + (", so the model is the pooled one." if estimates[1:].max() <= 0 else ".")
        for name, value in zip(names.values(), estimates[1:], strict=True)
        if value <= 0
    )
    return sigma2, notes


def _whitened(layout: VarianceModel, estimates: Array, label: str, nest: tuple[str, Groups] | None = None) -> Whitened:
    """Quasi-demean. `nest` has the name and the groups of a further effect, which holds the units."""
    levels, keys = layout.levels, EFFECT_KEYS[layout.effect]
    names = dict(zip(keys, layout.names, strict=True))
    groups: dict[str, Groups] = dict(zip(keys, layout.groups, strict=True))
    if nest:
        names["gp"], groups["gp"] = nest
    sigma2, notes = checked_components(layout, estimates, label, names)
    ratios = {key: sigma2[key] / sigma2["idios"] for key in names}
    transform = QuasiDemeaning(groups, ratios, layout.weights)
    theta = _nested_theta(layout, nest[1], ratios) if nest else _theta(layout, ratios)
    # The transform shrinks what is constant in a group, and that column's noise with it.
    shrink = 1 / (1 + sum(ratio * layout.masses(groups[key]).max() for key, ratio in ratios.items()))
    regression = levels._replace(block=transform(levels.block), floors=levels.floors * max(shrink, 1e-4))
    return Whitened(regression, ErrorComponents(sigma2, theta, label, notes), transform)


def _nested_theta(layout: VarianceModel, groups: Groups, ratios: dict[str, float]) -> dict[str, pd.Series]:
    units = layout.groups[0].labels.rename(layout.names[0])
    return {key: pd.Series(theta, units, name=key) for key, theta in nested_theta(layout, groups, ratios).items()}


def _theta(layout: VarianceModel, ratios: dict[str, float]) -> float | pd.Series | dict[str, float | pd.Series]:
    found: dict[str, float | pd.Series] = {}
    for (key, ratio), name, groups in zip(ratios.items(), layout.names, layout.groups, strict=True):
        theta = theta_of(layout.masses(groups), ratio)
        found[key] = float(theta[0]) if layout.is_balanced else pd.Series(theta, groups.labels.rename(name), name=key)
    if len(found) == 1:
        return next(iter(found.values()))
    if layout.is_balanced:
        both = sum(r * layout.masses(g)[0] for r, g in zip(ratios.values(), layout.groups, strict=True))
        found["total"] = float(sum(found.values()) - 1 + (1 + both) ** -0.5)
    return found


def _between(layout: VarianceModel, block: Array) -> Array:
    return take(group_means(layout.groups[0], block, layout.weights), layout.groups[0].codes)


def _varies(deviations: Array, floors: Array, weights: Array | None) -> Array:
    return (deviations**2 if weights is None else deviations**2 * weights).sum(axis=1) > floors


def _each_period(layout: VarianceModel, block: Array, floors: Array) -> tuple[Array, Array]:
    """Turn each column into one for each period, which holds the unit's value in that period."""
    panel = panel_of(layout.design.sample)
    if not panel.is_balanced:
        raise OptionError(
            'inst_method="am" and "bms" use every period\'s value of each unit, so the panel must be balanced. '
            'Use inst_method="baltagi", or make_balanced(data, index, how="drop").'
        )
    own, other = (panel.unit, panel.time) if layout.effect == "individual" else (panel.time, panel.unit)
    if len(block) * other.n_levels > MAX_COLUMNS:
        raise OptionError(
            f'inst_method="am" or "bms" would add {len(block) * other.n_levels:,} instruments of {layout.n:,} rows, '
            'which is too many. Use inst_method="baltagi".'
        )
    what = f'inst_method="am" or "bms", with {len(block) * other.n_levels:,} instruments of {layout.n:,} rows,'
    require_memory(3.5 * block.size * other.n_levels, what, 'Use inst_method="baltagi".')
    wide = np.empty((len(block), other.n_levels, own.n_levels))
    wide[:, other.codes, own.codes] = block
    return take(wide.reshape(-1, own.n_levels), own.codes), np.repeat(floors, other.n_levels)


def _with_instruments(whitened: Whitened, parts: list[tuple[Array, Array]]) -> Whitened:
    blocks, floors = zip(*parts, strict=True)
    return whitened._replace(regression=whitened.regression.instrumented(np.vstack(blocks), np.concatenate(floors)))


def _exogenous(design: Design) -> Array:
    listed = design.instruments.names
    strangers = [name for name in listed if name not in design.x.names]
    if strangers or not listed:
        raise FormulaError(
            "In a Hausman-Taylor model the part after '|' lists the regressors that are uncorrelated with the unit "
            'effect, as in "y ~ x1 + x2 + z | x1".' + (f" {listing(strangers)} is not a regressor." * bool(strangers))
        )
    return np.array([name in listed or name == "Intercept" for name in design.x.names])


def _check_order_condition(names: Array, varying: Array, exogenous: Array) -> None:
    sources, needs = names[varying & exogenous], names[~varying & ~exogenous]
    if sources.size < needs.size:
        raise EstimationError(
            "Hausman-Taylor needs as many exogenous regressors that vary over time "
            f"({listing(sources) or 'none'}) as endogenous ones that do not ({listing(needs)}). List more after '|'."
        )


def _hausman_taylor_components(layout: VarianceModel, varying: Array, exogenous: Array) -> Array:
    levels, fit, (groups,) = layout.levels, layout.within_fit, layout.groups
    idios, fixed = fit.ssr / layout.rank_q, _between(layout, layout.resid(fit)[None])
    constants = {name: x for name, x, varies in zip(levels.names, levels.x, varying, strict=True) if not varies}
    constants |= _hidden_constants(layout, varying)
    names, block = list(constants), np.vstack([fixed, *constants.values(), levels.x[exogenous]])
    left = Regression(block, names, floors_of(block, layout.weights), layout.weights).solve().ssr
    return np.array([idios, (left - groups.n_levels * idios) / layout.masses(groups).sum()])


def _hidden_constants(layout: VarianceModel, varying: Array) -> dict[str, Array]:
    """Give the combinations of varying regressors that do not vary, such as experience less a trend.

    The within fit cannot see them, so they would be counted as part of the unit effect.
    """
    levels, within, fit = layout.levels, layout.within, layout.within_fit
    kept, root = fit.basis.kept, 1.0 if layout.weights is None else np.sqrt(layout.weights)
    lost = np.flatnonzero(varying & np.isin(levels.names, fit.collinear))
    if not lost.size:
        return {}
    columns = within.x[kept] * root
    sizes = np.linalg.norm(columns, axis=1, keepdims=True)
    slopes = np.linalg.lstsq((columns / sizes).T, (within.x[lost] * root).T, rcond=None)[0] / sizes
    rest = _between(layout, levels.x[lost] - slopes.T @ levels.x[kept])
    is_real = _varies(rest, levels.x_floors[lost], layout.weights)
    return {levels.names[j]: column for j, column in zip(lost[is_real], rest[is_real], strict=True)}
