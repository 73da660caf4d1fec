"""Are a within model's errors unrelated to the regressors of every period?"""

from typing import Any

import numpy as np
from scipy import special

from fepanel._algebra.least_squares import find_basis, floors_of
from fepanel._boundary import public
from fepanel._diagnostics._linear_model import exogenous_model
from fepanel._results import HypothesisTest, chi2_test
from fepanel._support import caveat, require_memory
from fepanel.errors import EstimationError


@public
def aneweytest(m: Any) -> HypothesisTest:
    """Test the restrictions that fixed effects put on Chamberlain's regressions (Angrist and Newey 1991).

    Each period's within residuals are regressed on the p centred regressors of all T periods. The statistic is
    (N - p) times the sum of the uncentred R^2, as in R's plm, and is referred to chi-squared on (T - 1) p - k df,
    which is (T^2 - T - 1) k at full rank. It assumes iid errors, and is even then too large by T/(T - 1), so a note
    gives a p-value without that factor. `m` is a within fit of a balanced panel.

    Example:
        >>> m = fp.plm("I ~ CF + Q", fp.datasets.investment(years=4), ("firm", "year"))
        >>> fp.aneweytest(m).df
        (22,)
    """
    lm = exogenous_model(m, "aneweytest")
    lm.require_kind("within")
    lm.require_index_effects()
    clock, columns = lm.panel, dict(zip(*lm.design.x, strict=True))
    if not lm.has_unit_effects or not clock.is_balanced:
        lm.refuse('needs unit effects and a balanced panel. Refit on make_balanced(data, index, how="drop")')
    n_units, n_periods, names = clock.unit.n_levels, clock.time.n_levels, lm.fit.names
    require_memory(3 * len(names) * lm.resid.size, "aneweytest", "Use fewer regressors.")
    tables = clock.tables(np.array([lm.resid, *(columns[name] for name in names)])).transpose(0, 2, 1)
    e, x = tables[0], np.ascontiguousarray(tables[1:].reshape(-1, n_units))
    k = int(np.ptp(tables[1:], axis=2).any(axis=1).sum())  # Period dummies have no restriction to use up.
    if not k or k * n_periods >= n_units - 1:
        raise EstimationError(
            f"aneweytest regresses {n_units:,} units on {k * n_periods:,} columns, a regressor in each period, and "
            'needs some, but far fewer than the units. Use fewer periods, or model="cre" and fitstat("mundlak").'
        )
    varies = np.ptp(x, axis=1) > 0
    basis = find_basis(x[varies] - x[varies].mean(axis=1, keepdims=True), None, floors_of(x[varies]))
    p, products = basis.kept.size, e @ basis.values.T
    df = (n_periods - 1) * p - k
    if df < 1:
        raise EstimationError("aneweytest has nothing to test: the regressors' periods have no variation of their own.")
    shares = ((products @ basis.bread * products).sum(axis=1) / (e**2).sum(axis=1)).sum()
    # Without the factor, the mean is that of chi-squared: demeaning leaves T - 1 independent columns of residuals.
    corrected = special.chdtrc(df, (n_units - 1) * shares * (n_periods - 1) / n_periods)
    note = (
        "The within residuals sum to zero over the periods, which makes this statistic too large by T/(T - 1), so it "
        "rejects too often with many units. With few for the regressors of all periods, it hardly ever rejects. With "
        f"our own correction for the first fault, p = {corrected:.3g}."
    )
    null = "the errors are unrelated to the regressors of every period"
    return chi2_test("Angrist-Newey test", null, (n_units - p) * shares, df, (caveat(note),))
