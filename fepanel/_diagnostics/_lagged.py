"""Find a lag of the outcome among the regressors, where it invalidates a test."""

import numpy as np

from fepanel._data import Clock
from fepanel._design import Design
from fepanel._diagnostics._linear_model import LinearModel
from fepanel._diagnostics._refit import caveat_if, slopes
from fepanel._fitting.lag_terms import outcome_lags


def lagged_outcome(design: Design, clock: Clock | None) -> str | None:
    """Name a regressor that lags the outcome, whether the formula made it or the user did beforehand."""
    formula = design.formula
    # In plm's style the instruments list the exogenous regressors too; a lag that is not among them is instrumented.
    plm_style = bool(formula.instruments and not formula.endogenous)
    lags = outcome_lags(formula)
    for term in formula.terms:
        for variable in term:
            if variable in lags and not (plm_style and term not in formula.instruments):
                return variable.name
    if clock is None or plm_style:
        return None
    source, x = clock.source(1), slopes(design)
    rows = np.flatnonzero(source >= 0)
    before = design.y[source[rows]]
    if rows.size < 3 or not np.ptp(before):
        return None
    # The tolerance lets the column have passed through single precision.
    tolerance = 1e-6 * np.abs(before).max()
    for name, column in zip(x.names, x.columns, strict=True):
        if all(np.allclose(column[rows[:most]], before[:most], 0.0, tolerance) for most in (100, None)):
            return name
    return None


def lagged_outcome_caveat(lm: LinearModel) -> tuple[str, ...]:
    """Warn that a test which assumes strictly exogenous regressors has met a lagged outcome."""
    name = lagged_outcome(lm.design, lm.design.sample.clock(lm.function))
    return caveat_if(
        name is not None,
        f"{lm.function} is not valid with a lag of the outcome ({name}) among the regressors. "
        "Use pbgtest on a model without unit effects, or mtest after pgmm.",
    )
