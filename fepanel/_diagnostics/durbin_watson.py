"""The Durbin-Watson statistic and its panel forms."""

from typing import Any, Literal

import numpy as np
from scipy import special

from fepanel._absorb import Effect
from fepanel._boundary import check_choice, public
from fepanel._diagnostics._lagged import lagged_outcome_caveat
from fepanel._diagnostics._linear_model import residuals_of
from fepanel._diagnostics._refit import caveat_if, refit
from fepanel._diagnostics.serial import NO_SERIAL, demeaning_caveat
from fepanel._results import HypothesisTest
from fepanel._support import Array
from fepanel.errors import EstimationError

_EXACT_BELOW = 100


@public
def pdwtest(m: Any) -> HypothesisTest:
    """Test for positive serial correlation by Durbin and Watson's d, in a single series or a panel.

    d = sum (e_t - e_(t-1))^2 / e'e, over the model's residuals sorted by unit and time. As in R's plm, it runs
    across gaps and from one unit to the next; `pbnftest` does not. The p-value is the lower tail under normal
    errors: exact below 100 rows, else normal with the exact mean and variance.

    Example:
        >>> m = fp.feols("invest ~ value", fp.datasets.grunfeld().query("firm == 'IBM'"), index="year")
        >>> fp.pdwtest(m).verdict
        'not rejected at 5%'
    """
    lm = residuals_of(m, "pdwtest")
    lm.require_periods(2)
    order = lm.clock.order
    e, directions = lm.resid[order], np.linalg.qr(lm.basis[:, order].T)[0]
    if e.size - directions.shape[1] < 2:
        raise EstimationError("pdwtest needs at least two residual degrees of freedom. Use more data.")
    d = float((np.diff(e) ** 2).sum() / (e @ e))
    pvalue = _exact_tail(d, directions) if e.size < _EXACT_BELOW else _normal_tail(d, directions)
    notes = demeaning_caveat(lm) + lagged_outcome_caveat(lm)
    return HypothesisTest(
        "Durbin-Watson test", "the errors have no positive serial correlation", d, pvalue, (), "d", notes
    )


@public
def pbnftest(m: Any, test: Literal["bnf", "lbi"] = "bnf") -> HypothesisTest:
    """Give the panel Durbin-Watson statistic of Bhargava, Franzini and Narendranathan, or Baltagi and Wu's LBI.

    "bnf" is sum (e_it - e_i,t-1)^2 / e'e over all but each unit's first row, a lag in a gap counting as zero. "lbi"
    adds e^2 / e'e for first rows and for rows with no next period. Values well below 2 mean positive serial
    correlation. There is no p-value: `pwartest` has one. A random-effects model is refitted as within.

    Example:
        >>> m = fp.feols("invest ~ value + capital | firm", fp.datasets.grunfeld(), index=("firm", "year"))
        >>> round(fp.pbnftest(m).statistic, 2)
        0.68
    """
    check_choice("test", test, ("bnf", "lbi"))
    lm = residuals_of(m, "pbnftest")
    lm.require_periods(2)
    clock = lm.clock
    e = refit(lm, [Effect(clock.unit)]).resid if lm.kind == "random" else lm.resid
    terms = (e - np.nan_to_num(clock.lag(e, 1))) ** 2
    if test == "lbi":
        name, total = "Baltagi-Wu LBI statistic", terms.sum() + (e[clock.source(-1) < 0] ** 2).sum()
    else:
        first_rows = clock.place == 0
        name, total = "Bhargava-Franzini-Narendranathan statistic", np.delete(terms, first_rows).sum()
    notes: tuple[str, ...] = ("Values well below 2 mean positive serial correlation. For a p-value, use pwartest.",)
    notes += caveat_if(
        test == "bnf" and bool(((clock.source(1) < 0) & (clock.place > 0)).any()),
        'A lag in a gap counts as zero, which pulls this statistic towards 1 whatever the errors. Use test="lbi".',
    )
    return HypothesisTest(name, NO_SERIAL, float(total / (e @ e)), np.nan, (), "d", notes + lagged_outcome_caveat(lm))


def _normal_tail(d: float, directions: Array) -> float:
    """Use tr(MA) and tr(MAMA), where d = e'Ae / e'e and M projects off the orthonormal `directions`."""
    n, k = directions.shape
    steps = np.diff(directions, axis=0)
    inner, bends = steps.T @ steps, np.diff(steps, axis=0, prepend=0, append=0)
    first = 2 * (n - 1) - np.trace(inner)
    second = 2 * (3 * n - 4) - 2 * (bends**2).sum() + (inner**2).sum()
    mean = first / (n - k)
    return float(special.ndtr((d - mean) / np.sqrt(2 * (second - first * mean) / ((n - k) * (n - k + 2)))))


def _exact_tail(d: float, directions: Array) -> float:
    """Give P(sum (lambda_j - d) z_j^2 < 0) by inverting its moment function through the saddle point.

    Unlike Imhof's integral, this keeps its relative accuracy far in the tail.
    """
    from scipy import integrate, optimize

    residual_space = np.linalg.qr(directions, mode="complete")[0][:, directions.shape[1] :]
    weights = np.linalg.svd(np.diff(residual_space, axis=0), compute_uv=False) ** 2
    weights = np.pad(weights, (0, residual_space.shape[1] - weights.size)) - d
    if weights.min() >= 0 or weights.max() <= 0:
        return float(weights.max() <= 0)

    def log_term(s: complex) -> complex:
        return -np.log(1 + 2 * s * weights).sum() / 2 - np.log(s)

    c = optimize.minimize_scalar(log_term, bounds=(0, -0.5 / weights.min()), method="bounded").x
    peak = log_term(c)
    area = integrate.quad(lambda t: np.exp(log_term(c * (1 + 1j * t)) - peak).real, 0, np.inf, limit=200)[0]
    return float(np.clip(area * c * np.exp(peak) / np.pi, 0.0, 1.0))
