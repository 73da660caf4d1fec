"""The caveat for a lagged outcome beside unit effects."""

from fepanel._design import Design
from fepanel._fitting.lag_terms import column_names, outcome_lags

# The bias is of order 1/T, and is usually judged small from about this many periods on.
_LONG_PANEL = 30


def nickell_note(design: Design) -> list[str]:
    """Give a note if the design has unit effects, a lag of its outcome as an exogenous regressor, and few periods."""
    index, formula = design.sample.index, design.formula
    if index is None or index.unit is None:
        return []
    lags = outcome_lags(formula)
    periods = [
        design.y.size / effect.groups.n_levels
        for term, effect in zip(formula.effects, design.effects, strict=True)
        if lags and any(column_names(factor) == {index.unit} for factor in term.factors) and term.intercept
    ]
    if not periods or min(periods) >= _LONG_PANEL:
        return []
    return [
        f"{lags[0].name} is a lag of the outcome, beside {index.unit} effects and only {min(periods):.1f} periods "
        "on average, so the estimates have a bias of order 1/T (Nickell bias). Consider pgmm()."
    ]
