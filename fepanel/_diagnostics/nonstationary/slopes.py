"""Do all the units have the same slopes?"""

from typing import Any

import numpy as np

from fepanel._algebra.by_group import regress_by_group
from fepanel._algebra.least_squares import is_perfect_fit
from fepanel._boundary import check_flag, public
from fepanel._data import Factor, level_text
from fepanel._design import Design
from fepanel._design.restrict import without_rows
from fepanel._diagnostics._linear_model import LinearModel, exogenous_model, same_groups
from fepanel._fitting.linear import net_outcome
from fepanel._fitting.size_caveats import dependence_caveat, serial_caveat
from fepanel._results import HypothesisTest, normal_test
from fepanel._rows import group_sums
from fepanel._support import Array, caveat, counted, listing
from fepanel.errors import DataWarning, EstimationError


@public
def slope_test(m: Any, adjusted: bool = True) -> HypothesisTest:
    """Test that all units have the same slopes (Pesaran and Yamagata 2008). Unlike `pooltest`, it suits a large N.

    With s_i^2 the unit's SSR at the within slopes over T - 1, b_i its own slopes, and b the pooled slopes under
    weights 1 / s_i^2, D_i = (b_i - b)' X_i'X_i (b_i - b) / s_i^2. The statistic is sum (D_i - k) / sqrt(N v_i),
    two-sided normal. A unit that cannot identify its own slopes is left out and named.

    Args:
        m: A fit of `feols` or `plm` with unit effects and no others.
        adjusted: Take v = 2k (T - k - 1) / (T + 1), for small samples, in place of 2k.

    Example:
        >>> fp.slope_test(fp.plm("invest ~ value + capital", fp.datasets.grunfeld(), ("firm", "year"))).verdict
        'rejected at 5%'
    """
    adjusted, lm = check_flag("adjusted", adjusted), exogenous_model(m, "slope_test")
    _check_unit_effects(lm)
    names = [name for name in lm.design.x.names if name not in m.collinear]
    if not (k := len(names)):
        lm.refuse("needs a regressor that varies within units. Add one")
    design, notes = _identified(lm.design, names)
    units, periods = _units(design), _units(design).counts
    fits = regress_by_group(units, *_columns(design, names))
    scale = np.sqrt(np.einsum("gjj->gj", fits.bread)[:, 1:].mean(axis=0))
    own, products = fits.coef[:, 1:] / scale, np.linalg.inv(fits.bread[:, 1:, 1:] / scale / scale[:, None])

    def distances(weights: Array) -> Array:
        weighted = products * weights[:, None, None]
        gaps = own - np.linalg.solve(weighted.sum(axis=0), np.einsum("gij,gj->i", weighted, own))
        return np.einsum("gi,gij,gj->g", gaps, weighted, gaps)

    variances = (fits.ssr + distances(np.ones(units.n_levels))) / (periods - 1)
    spread = 2 * k * (periods - k - 1) / (periods + 1) if adjusted else 2 * k
    z = ((distances(1 / variances) - k) / np.sqrt(spread)).sum() / np.sqrt(units.n_levels)
    notes += _size_caveats(design, fits.resid, 1 / periods.mean())
    name = f"Pesaran-Yamagata {'adjusted ' * adjusted}test of equal slopes"
    return normal_test(name, f"the slopes are the same for every {design.formula.effects[0].name}", z, notes=notes)


def _check_unit_effects(lm: LinearModel) -> None:
    effects, index = lm.design.effects, lm.sample.index
    if lm.kind == "within" and len(effects) == 1:
        units = lm.sample.factor(index.unit) if index and index.unit else effects[0].groups
        if same_groups(effects[0], units):
            return
    lm.refuse('needs a fit with unit effects and no others, such as plm\'s default or feols("y ~ x | firm")')


def _units(design: Design) -> Factor:
    units = design.effects[0].groups
    assert isinstance(units, Factor)
    return units


def _columns(design: Design, names: list[str]) -> tuple[Array, list[Array]]:
    columns = dict(zip(*design.x, strict=True))
    return net_outcome(design), [np.ones(design.y.size), *(columns[name] for name in names)]


def _identified(design: Design, names: list[str]) -> tuple[Design, tuple[str, ...]]:
    """Keep the units that have slopes of their own, and an error left."""
    units, (y, x) = _units(design), _columns(design, names)
    fits = regress_by_group(units, y, x)
    unfit = (fits.rank < len(x)) | (units.counts <= len(x)) | is_perfect_fit(fits.ssr, group_sums(units, [y**2])[0])
    cause = f"fewer than {len(x) + 1} periods, a constant or collinear regressor, or a perfect fit"
    if (~unfit).sum() < 2:
        raise EstimationError(f"slope_test needs two units with slopes of their own, but finds {cause}. Use fewer.")
    if not unfit.any():
        return design, ()
    note = f"Left out {counted(unfit.sum(), 'unit')} with {cause}: {listing(map(level_text, units.labels[unfit]))}."
    return without_rows(design, unfit[units.codes], "unidentified"), (caveat(note, DataWarning),)


def _size_caveats(design: Design, resid: Array, bias: float) -> tuple[str, ...]:
    index = design.sample.index
    if not (index and index.unit and index.has_time):
        return ("Serial correlation and dependence, which distort this test, were not checked: that takes index=.",)
    clock, instead = design.sample.clock("slope_test"), "holds whether or not the slopes are equal."
    return (
        *serial_caveat(resid, clock.lag(resid, 1), bias, "residuals", f"The mean-group estimator pmg {instead}"),
        *dependence_caveat(clock, resid, "residuals", f"pcce allows for one, and {instead}"),
    )
