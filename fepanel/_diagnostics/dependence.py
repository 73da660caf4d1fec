"""Are the errors of different units correlated?"""

from typing import Any, Literal

import numpy as np

from fepanel._algebra.pairs import UnitSeries
from fepanel._diagnostics._refit import caveat_if
from fepanel._diagnostics._subject import residuals_of
from fepanel._public import public
from fepanel._results import HypothesisTest, chi2_test, normal_test
from fepanel._support import check_choice
from fepanel.errors import EstimationError

_NAMES = {
    "cd": "Pesaran's CD test",
    "lm": "Breusch-Pagan LM test of dependence",
    "sclm": "Scaled LM test of dependence",
    "bcsclm": "Bias-corrected scaled LM test of dependence",
}
# A shift of the null distribution by this many standard deviations takes a 5% test to about 8%.
_SHIFT = 0.3


@public
def pcdtest(m: Any, test: Literal["cd", "lm", "sclm", "bcsclm"] = "cd") -> HypothesisTest:
    """Test for cross-sectional dependence, from the correlation r_ij of each pair of units' residuals.

    r_ij is taken over the T_ij periods that the two share; P pairs share at least two. No N by N matrix is held.

    Args:
        m: A result of `feols` with an index, or of `plm`.
        test: "cd" is sum sqrt(T_ij) r_ij / sqrt(P). "lm" is sum T_ij r_ij^2, chi-squared on P df, for few units.
            "sclm" is sum (T_ij r_ij^2 - 1) / sqrt(2P), and "bcsclm", for a within fit, takes N / (2 (max T_ij - 1))
            from that. All but "lm" are two-sided normal.

    Example:
        >>> m = fp.feols("invest ~ value + capital | firm", fp.datasets.grunfeld(), index=("firm", "year"))
        >>> fp.pcdtest(m).verdict
        'rejected at 5%'
    """
    check_choice("test", test, _NAMES)
    subject = residuals_of(m, "pcdtest")
    if test == "bcsclm" and subject.kind != "within":
        subject.refuse('corrects the bias of a within fit only. Use test="sclm", or refit with unit effects')
    clock = subject.panel
    series = UnitSeries(clock, subject.resid)
    sums = series.correlation_sums() if test == "cd" else series.square_sums()
    if not sums.pairs:
        raise EstimationError("pcdtest found no two units with two periods in common. Check index=.")
    name, null = _NAMES[test], f"the errors are uncorrelated from one {clock.names[0]} to another"
    if test == "cd":
        notes = caveat_if(
            subject.has_time_effects,
            "Time effects make the residuals of each period sum to zero, which drives the CD statistic to about "
            "-sqrt(T/2) whether or not the units are dependent. Test the model without them, or use diagnose.",
        )
        return normal_test(name, null, sums.total / np.sqrt(sums.pairs), notes=notes)
    scale = np.sqrt(2 * sums.pairs)
    correction = clock.unit.n_levels / (2 * (sums.longest - 1)) if test == "bcsclm" else 0.0
    # Time effects correlate every pair by -1/(N-1).
    induced = subject.has_time_effects * sums.pairs * sums.longest / (clock.unit.n_levels - 1) ** 2
    notes = caveat_if(
        (sums.excess + induced) / scale - correction > _SHIFT,
        f'test="{test}" over-rejects with this many units for the periods that they share. Use '
        + ("diagnose." if subject.has_time_effects else 'test="cd".'),
    )
    if test == "lm":
        return chi2_test(name, null, sums.total, sums.pairs, notes)
    return normal_test(name, null, (sums.total - sums.pairs) / scale - correction, notes=notes)
