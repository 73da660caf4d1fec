"""Are the errors of different units correlated?"""

from typing import Any, Literal

import numpy as np

from fepanel._algebra.pairs import UnitSeries
from fepanel._boundary import check_choice, public
from fepanel._data import Clock
from fepanel._data.spatial_weights import SpatialWeights
from fepanel._diagnostics._linear_model import residuals_of
from fepanel._diagnostics._refit import caveat_if
from fepanel._fitting.residual_fit import fits_perfectly
from fepanel._results import HypothesisTest, Result, chi2_test, core_of, normal_test
from fepanel._support import Array
from fepanel.errors import EstimationError, OptionError

_NAMES = {
    "cd": "Pesaran's CD test",
    "lm": "Breusch-Pagan LM test of dependence",
    "sclm": "Scaled LM test of dependence",
    "bcsclm": "Bias-corrected scaled LM test of dependence",
    "rho": "Mean correlation between units",
    "absrho": "Mean absolute correlation between units",
}
# A shift of the null distribution by this many standard deviations takes a 5% test to about 8%.
_SHIFT = 0.3


@public
def pcdtest(
    m: Any, test: Literal["cd", "lm", "sclm", "bcsclm", "rho", "absrho"] = "cd", *, W: Any = None
) -> HypothesisTest:
    """Test for cross-sectional dependence, from the correlation r_ij of each pair of units' residuals.

    r_ij is taken over the T_ij periods that the two share; P pairs share at least two. No N by N matrix is held.

    Args:
        m: A result of `feols` with an index, or of `plm`, `pmg` or `pcce`.
        test: "cd" is sum sqrt(T_ij) r_ij / sqrt(P). "lm" is sum T_ij r_ij^2, chi-squared on P df, for few units.
            "sclm" is sum (T_ij r_ij^2 - 1) / sqrt(2P), and "bcsclm", for a within fit, takes N / (2 (max T_ij - 1))
            from that. All but "lm" are two-sided normal. "rho" and "absrho" are the mean of r_ij and of |r_ij|,
            with no p-value.
        W: Spatial weights, as `spml` takes them. Only the pairs with a weight, in either direction, then count.

    Example:
        >>> m = fp.feols("invest ~ value + capital | firm", fp.datasets.grunfeld(), index=("firm", "year"))
        >>> fp.pcdtest(m).verdict
        'rejected at 5%'
    """
    check_choice("test", test, _NAMES)
    clock, resid, kind, has_time_effects = _residuals(m)
    if test == "bcsclm" and (kind != "within" or W is not None):
        raise OptionError(
            'pcdtest corrects the bias of a within fit only, over all pairs. Use test="sclm", or refit with unit '
            "effects and give no W."
        )
    series = UnitSeries(clock, resid, None if W is None else SpatialWeights(W, clock.unit.labels).sparse)
    if test in ("rho", "absrho"):
        sums = series.plain_sums(absolute=test == "absrho")
    else:
        sums = series.correlation_sums() if test == "cd" else series.square_sums()
    if not sums.pairs:
        raise EstimationError("pcdtest found no two units with two periods in common. Check index=.")
    name, null = _NAMES[test], f"the errors are uncorrelated from one {clock.names[0]} to another"
    null += "" if W is None else " that is its neighbour"
    if test in ("rho", "absrho"):
        return HypothesisTest(name, null, float(sums.total / sums.pairs), np.nan, (), test)
    if test == "cd":
        # With every pair, the shift is sqrt(T/2); with fewer, it falls as the root of their number.
        shift = np.sqrt(sums.pairs * resid.size / clock.unit.n_levels) / (clock.unit.n_levels - 1)
        notes = caveat_if(
            has_time_effects and (W is None or shift > _SHIFT),
            "Time effects make the residuals of each period sum to zero, which drives the CD statistic to about "
            "-sqrt(T/2) whether or not the units are dependent. Test the model without them, or use diagnose."
            if kind != "by unit" and W is None
            else f"The fit takes out each period's mean, which lowers the CD statistic by about {shift:.2g} whether or "
            "not the units are dependent (Juodis and Reese 2022). A negative value is no evidence of dependence.",
        )
        return normal_test(name, null, sums.total / np.sqrt(sums.pairs), notes=notes)
    scale = np.sqrt(2 * sums.pairs)
    correction = clock.unit.n_levels / (2 * (sums.longest - 1)) if test == "bcsclm" else 0.0
    # Time effects correlate every pair by -1/(N-1).
    induced = has_time_effects * sums.pairs * sums.longest / (clock.unit.n_levels - 1) ** 2
    notes = caveat_if(
        (sums.excess + induced) / scale - correction > _SHIFT,
        f'test="{test}" over-rejects with this many units for the periods that they share. Use '
        + ("diagnose." if has_time_effects else 'test="cd".'),
    )
    if test == "lm":
        return chi2_test(name, null, sums.total, sums.pairs, notes)
    return normal_test(name, null, (sums.total - sums.pairs) / scale - correction, notes=notes)


def _residuals(model: Any) -> tuple[Clock, Array, str, bool]:
    """Give the residuals in their panel, the kind of fit, and whether it removed the periods' means."""
    if not isinstance(model, Result) or not core_of(model).traits.unit_regressions:
        lm = residuals_of(model, "pcdtest")
        return lm.panel, lm.resid, lm.kind, lm.has_time_effects
    core = core_of(model)
    design, resid = core.kept_design("pcdtest"), core.kept_resid("pcdtest")
    if design.weights is not None:
        raise OptionError("pcdtest is not defined for a weighted fit. Refit without weights= to run it.")
    if fits_perfectly(design, float(resid @ resid)):
        raise EstimationError("pcdtest has no residuals to test: the model fits its outcome perfectly.")
    return design.sample.clock("pcdtest"), resid, "by unit", core.traits.removes_period_means
