"""The fit statistics that mean the same for every estimator, and the parts of a test by name."""

from typing import Any

import numpy as np

from fepanel._results.core import Core
from fepanel._results.hypothesis import HypothesisTest
from fepanel._support import Array
from fepanel.errors import OptionError
from fepanel.vcov._score_fit import ScoreFit

SYNONYMS = {"sq.cor": "cor2"}
_PARTS = {"stat": "statistic", "p": "pvalue"}


def split_name(name: Any) -> tuple[Any, str | None]:
    """Read "wf.p" as the test "wf" and its attribute "pvalue", and any other name as itself."""
    if not isinstance(name, str):
        return name, None
    test, _, part = name.rpartition(".")
    return (test, _PARTS[part]) if test and part in _PARTS else (SYNONYMS.get(name, name), None)


def part_of(value: Any, part: str, name: str) -> Any:
    """Give a test's statistic or p-value; for several endogenous regressors, a dict of them."""
    if isinstance(value, dict):
        parts = {key: part_of(test, part, name) for key, test in value.items()}
        return next(iter(parts.values())) if len(parts) == 1 else parts
    if not isinstance(value, HypothesisTest):
        raise OptionError(f"{name!r} is a number and not a test, so it has no .stat or .p. Ask for {name!r} itself.")
    return getattr(value, part)


def used_rows(core: Core) -> Array | slice:
    """Choose the design's rows that have a residual: all, but where differences took the first of each unit."""
    used = None if core.resid is None else np.isfinite(core.resid)
    return slice(None) if used is None or used.all() else used


def outcome_mean(core: Core) -> float:
    """Average the outcome over the observations used. Analytic weights do not enter."""
    design, rows = core.kept_design("The outcome's mean"), used_rows(core)
    counts = design.weights[rows] if design.frequency and design.weights is not None else None
    return float(np.average(design.y[rows], weights=counts))


def effective_size(core: Core) -> int:
    """Give the smallest number of clusters, or N - K with none."""
    if core.estimate.clusters:
        return min(core.estimate.clusters.values())
    if core.fit is None or isinstance(core.fit, ScoreFit):
        core.refuse('"g"', "its covariance is its own. Its tests have m.info.df degrees of freedom")
    return core.nobs - core.fit.count_parameters(rule="full")


def squared_correlation(core: Core, fitted: Array) -> float:
    """Correlate the outcome with the `fitted` values, which are on the data's rows. Analytic weights do not enter."""
    design, rows = core.kept_design("The squared correlation"), used_rows(core)
    counts = design.weights[rows] if design.frequency and design.weights is not None else None
    fitted = design.sample.take(fitted)[rows]
    outcome = fitted + core.kept_resid("The squared correlation")[rows]
    if any(np.ptp(values) <= 1e-12 * np.abs(outcome).max() for values in (outcome, fitted)):
        return np.nan
    products = np.cov(outcome, fitted, aweights=counts)
    return float(products[0, 1] / products[0, 0] * products[0, 1] / products[1, 1])
