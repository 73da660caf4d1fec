"""May the units share one long run?"""

from typing import Any

import numpy as np

from fepanel._diagnostics._refit import caveat_if
from fepanel._fitting.error_correction import ErrorCorrectionResult
from fepanel._results import HypothesisTest, chi2_test, core_of
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov import IID

_SINGULAR = 1e-12


def long_run_test(first: Any, second: Any) -> HypothesisTest:
    """Compare the mean group's long run with a pooled one, by Hausman's chi-squared."""
    fits = {m.model: m for m in (first, second) if isinstance(m, ErrorCorrectionResult)}
    if len(fits) < 2 or "mg" not in fits:
        raise OptionError('phtest compares a pardl fit of model="mg" with one of model="pmg" or "dfe". Give it those.')
    free, (pooled,) = fits.pop("mg"), fits.values()
    a, b = (core_of(m).kept_design("phtest") for m in (free, pooled))
    names = [[name for name in core_of(m).names if name != "Intercept"] for m in (free, pooled)]
    if names[0] != names[1] or not np.array_equal(np.sort(a.y), np.sort(b.y)):
        raise OptionError(
            "phtest needs two pardl fits of the same formula and order, on the same rows. Refit them alike, without "
            'any units that model="mg" dropped.'
        )
    if pooled.model == "dfe":  # The test needs the covariance under which it is efficient.
        pooled = pooled.with_vcov(IID())
    k = core_of(free).names.index("ec")
    v_free, v_pooled = (m.vcov().to_numpy()[:k, :k] for m in (free, pooled))
    scale = np.sqrt(v_free.diagonal())
    values, vectors = np.linalg.eigh((v_free - v_pooled) / scale / scale[:, None])
    if np.abs(values).min() < _SINGULAR:
        raise EstimationError("The two fits' covariances differ by a singular matrix. Compare their long runs by eye.")
    gaps = vectors.T @ ((core_of(free).coef[:k] - core_of(pooled).coef[:k]) / scale)
    notes = caveat_if(
        values[0] < 0,
        "The mean group's covariance does not exceed the pooled one, so this p-value is not valid. "
        'Prefer model="mg", which holds either way.',
    )
    return chi2_test("Hausman test of the long run", "all units share one long run", gaps**2 @ (1 / values), k, notes)
