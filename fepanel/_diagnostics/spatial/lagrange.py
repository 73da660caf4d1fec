"""Lagrange multiplier tests for a spatial lag and for spatial errors."""

from typing import Any, Literal

import numpy as np

from fepanel._boundary import check_choice, public
from fepanel._diagnostics.spatial.layout import SpatialResiduals
from fepanel._results import HypothesisTest, chi2_test
from fepanel._support import caveat
from fepanel.errors import EstimationError

_FORMS = {
    "lml": ("LM test for a spatial lag", "no spatial lag of the outcome"),
    "lme": ("LM test for spatial errors", "no spatial correlation in the errors"),
    "rlml": ("Robust LM test for a spatial lag", "no spatial lag of the outcome, whether or not the errors correlate"),
    "rlme": ("Robust LM test for spatial errors", "no spatial correlation in the errors, with or without a lag"),
    "joint": ("Joint LM test for a spatial lag and spatial errors", "neither a spatial lag nor spatial errors"),
}
_SHORT_PANEL = 5
# Below this share of A, G is rounding error.
_NO_INFORMATION = 1e-12


@public
def slmtest(m: Any, W: Any, test: Literal["lme", "lml", "rlme", "rlml", "joint"] = "lme") -> HypothesisTest:
    """Test a pooled or within fit for a spatial lag of the outcome, or for spatially correlated errors.

    With B the product by W in each period, s2 = e'e/n, a = e'Be/s2, b = e'By/s2, A = T tr(W'W + WW), and G the
    sum of squares of B fitted that the regressors and effects leave, over s2:

    | test | statistic | chi-squared df |
    |---|---|---|
    | "lme" | a^2 / A | 1 |
    | "lml" | b^2 / (G + A) | 1 |
    | "rlml" | (b - a)^2 / G | 1 |
    | "rlme" | (a - Ab/(G + A))^2 (G + A) / (AG) | 1 |
    | "joint" | lme + rlml | 2 |

    They reject too often with time effects, and with unit effects in under five periods; both cases warn.

    Args:
        m: A fit from feols with an index, or from plm, on a balanced panel.
        W: The spatial weights, used as given: a DataFrame labelled by unit, libpysal weights, or an array or
            SciPy sparse matrix in sorted-unit order.
        test: One of the five above.

    Example:
        >>> m = fp.feols("invest ~ value | firm", fp.datasets.grunfeld(), index=("firm", "year"))
        >>> ring = np.roll(np.eye(11), 1, axis=1)
        >>> fp.slmtest(m, (ring + ring.T) / 2, test="joint").df
        (2,)
    """
    check_choice("test", test, _FORMS)
    layout = SpatialResiduals(m, W, "slmtest")
    weights, resid, variance = layout.weights, layout.resid, layout.ssr / layout.resid.size
    if layout.lm.design.offset is not None:
        layout.lm.refuse("is not defined for a model with an offset. Subtract it from the outcome")
    lagged_fit = weights.lag(layout.grid.tables(layout.lm.outcome) - resid)
    left, w = layout.unexplained(lagged_fit), weights.sparse
    # The residuals are orthogonal to what the projection removed, so only `left` counts in b - a.
    a, gap = np.vdot(resid, layout.lagged_resid) / variance, layout.lm.resid @ left / variance
    trace, g = resid.shape[1] * ((w + w.T).data ** 2).sum() / 2, left @ left / variance
    if trace == 0 or (test not in ("lme", "lml") and g <= _NO_INFORMATION * trace):
        raise EstimationError(
            "slmtest cannot tell a spatial lag from spatial errors here: the model explains the lag of its own "
            'fitted values, or W + W\' is zero. Add a regressor that varies across units, or use test="lme".'
        )
    statistic = {
        "lme": lambda: a**2 / trace,
        "lml": lambda: (a + gap) ** 2 / (g + trace),
        "rlml": lambda: gap**2 / g,
        "rlme": lambda: (a * g - trace * gap) ** 2 / (trace * g * (g + trace)),
        "joint": lambda: a**2 / trace + gap**2 / g,
    }[test]()
    return chi2_test(*_FORMS[test], statistic, 2 if test == "joint" else 1, _size_notes(layout))


def _size_notes(layout: SpatialResiduals) -> tuple[str, ...]:
    n_periods = layout.grid.shape[1]
    if layout.lm.has_time_effects:
        cause = "time effects"
    elif layout.lm.has_unit_effects and n_periods < _SHORT_PANEL:
        cause = f"unit effects and only {n_periods} periods"
    else:
        return ()
    note = f"With {cause}, this test rejects a true null too often. Prefer moran_test, whose moments are exact."
    return (caveat(note),)
