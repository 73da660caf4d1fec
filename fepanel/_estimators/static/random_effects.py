"""Random effects: from variance components to the quasi-demeaned regression, with or without instruments."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from fepanel._algebra.by_group import group_means
from fepanel._algebra.least_squares import floors_of
from fepanel._design import Design, Matrix
from fepanel._design.columns import MAX_COLUMNS
from fepanel._estimators.static.components import METHODS, Layout
from fepanel._estimators.static.ercomp import ErrorComponents
from fepanel._estimators.static.quasi import QuasiDemeaning, theta_of
from fepanel._fitting.panel import panel_of
from fepanel._fitting.transforms import Regression
from fepanel._memory import require_memory
from fepanel._rows import take
from fepanel._support import Array, listing
from fepanel.errors import EstimationError, FormulaError, OptionError

EFFECT_KEYS = {"individual": ("id",), "time": ("time",), "twoways": ("id", "time")}


class Whitened(NamedTuple):
    """A quasi-demeaned regression, and what made it."""

    regression: Regression
    components: ErrorComponents
    transform: QuasiDemeaning


def random_effects(design: Design, effect: str, random_method: str, inst_method: str) -> Whitened:
    """Estimate the components and quasi-demean; "bvk" transforms the instruments like the regressors."""
    layout = _layout(design, effect)
    label, method = METHODS[random_method]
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
    layout = _layout(dataclasses.replace(design, instruments=Matrix([], [])), "individual")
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


def _layout(design: Design, effect: str) -> Layout:
    layout = Layout(design, effect)
    if min(groups.n_levels for groups in layout.groups) < 2 or layout.rank_q < 1:
        raise EstimationError(
            f"Random effects need at least two groups by {listing(layout.names)}, and groups with more than one row. "
            f'The sample has {panel_of(design.sample).shape()}. Use model="pooling".'
        )
    return layout


def _whitened(layout: Layout, estimates: Array, label: str) -> Whitened:
    levels, keys = layout.levels, EFFECT_KEYS[layout.effect]
    if not estimates[0] > levels.floors[0] / layout.n:
        raise EstimationError(
            f"The {label} estimate of the idiosyncratic variance is {estimates[0]:.3g}, so GLS has no weights. Check "
            "that the outcome varies within groups, and that no regressor is built from it."
            + " Or try another random_method."
            * bool(estimates[0] < -levels.floors[0] / layout.n)
        )
    sigma2 = dict(zip(("idios", *keys), np.maximum(estimates, 0.0).tolist(), strict=True))
    ratios = {key: sigma2[key] / sigma2["idios"] for key in keys}
    transform = QuasiDemeaning(dict(zip(keys, layout.groups, strict=True)), ratios, layout.weights)
    notes = tuple(
        f"The variance of the {name} effect was estimated as {value:.4g} and set to zero"
        + (", so the model is the pooled one." if not any(ratios.values()) else ".")
        for name, value in zip(layout.names, estimates[1:], strict=True)
        if value < 0
    )
    components = ErrorComponents(sigma2, _theta(layout, ratios), label, notes)
    # The transform shrinks what is constant in a group, and that column's noise with it.
    shrink = 1 / (1 + sum(r * layout.masses(g).max() for r, g in zip(ratios.values(), layout.groups, strict=True)))
    regression = levels._replace(block=transform(levels.block), floors=levels.floors * max(shrink, 1e-4))
    return Whitened(regression, components, transform)


def _theta(layout: Layout, ratios: dict[str, float]) -> float | pd.Series | dict[str, float | pd.Series]:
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


def _between(layout: Layout, block: Array) -> Array:
    return take(group_means(layout.groups[0], block, layout.weights), layout.groups[0].codes)


def _varies(deviations: Array, floors: Array, weights: Array | None) -> Array:
    return (deviations**2 if weights is None else deviations**2 * weights).sum(axis=1) > floors


def _each_period(layout: Layout, block: Array, floors: Array) -> tuple[Array, Array]:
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


def _hausman_taylor_components(layout: Layout, varying: Array, exogenous: Array) -> Array:
    levels, fit, (groups,) = layout.levels, layout.within_fit, layout.groups
    idios, fixed = fit.ssr / layout.rank_q, _between(layout, layout.resid(fit)[None])
    constants = {name: x for name, x, varies in zip(levels.names, levels.x, varying, strict=True) if not varies}
    constants |= _hidden_constants(layout, varying)
    names, block = list(constants), np.vstack([fixed, *constants.values(), levels.x[exogenous]])
    left = Regression(block, names, floors_of(block, layout.weights), layout.weights).solve().ssr
    return np.array([idios, (left - groups.n_levels * idios) / layout.masses(groups).sum()])


def _hidden_constants(layout: Layout, varying: Array) -> dict[str, Array]:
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
