"""Regressions and their members find a planted truth on ragged panels, or say what they could not do.

FEPANEL_DRAWS sets the draws of each test, and FEPANEL_SEED the first seed.
"""

import os
import zlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import fepanel as fp
from tests.planted.regression_panels import EFFECTS, INDEX, STATIC, TERMS, pick, plant, rectangle

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")

FIRST_SEED = int(os.environ.get("FEPANEL_SEED", "0"))
SEEDS = range(FIRST_SEED, FIRST_SEED + int(os.environ.get("FEPANEL_DRAWS", "2")))
CLOSE = {"rtol": 1e-6, "atol": 1e-6}

# The mean, and a constant that keeps eta where the link is defined.
FAMILIES = {
    ("poisson", None): (np.exp, 1),
    ("quasipoisson", None): (np.exp, 1),
    ("logit", None): (special.expit, 0),
    ("probit", None): (special.ndtr, 0),
    ("quasibinomial", "cloglog"): (lambda eta: -np.expm1(-np.exp(eta)), -2),
    ("gamma", "log"): (np.exp, 0),
    ("gamma", "inverse"): (np.reciprocal, 12),
    ("gaussian", "log"): (np.exp, 0),
}


@pytest.fixture(params=SEEDS, ids="seed {}".format)
def rng(request):
    test = request.node.name.replace(f"seed {request.param}", "")
    return np.random.default_rng([zlib.crc32(test.encode()), request.param])


def rows_used(m, data, usable):
    """Check that each row is used or counted, and that a usable one is dropped only for what the effects make of it."""
    used = m.resid().dropna().index
    assert len(used) + sum(m.dropped.values()) == len(data)
    assert usable[used].all()
    assert len(used) + m.dropped.get("singleton", 0) + m.dropped.get("perfect fit", 0) == usable.sum()
    return used


def assert_coefficients(m, coef):
    assert_allclose(m.coef()[coef.index], coef, **CLOSE)
    assert len(m.coef()) == len(coef)


def assert_predictions(m, case, truth, used):
    """Predict every row of the rectangle, seen or not. A row may be NaN, but not one that was fitted."""
    predicted = m.predict(case.full)
    known = predicted.notna()
    assert known[used].all()
    assert_allclose(predicted[known], truth[known], **CLOSE)


def assert_margins(m, case, mean, eta, used, idle=0.0):
    """Compare with differences of the true mean. `idle` is the weight of dropped rows that count as zero."""
    full, b, weights = case.full, case.coef, case.weights[used]

    def average(low, high):
        return (mean(eta + high) - mean(eta + low))[used] @ weights / (weights.sum() + idle)

    step = 1e-5 * (b["x"] + 2 * b.get("I(x^2)", 0) * full.x + b.get("x:black", 0) * full.black)
    truth = {"x": average(-step, step) / 2e-5}
    if "g" in case.terms:
        base = -case.x[["g::b", "g::c"]] @ b[["g::b", "g::c"]]
        truth |= {name: average(base, base + b[name]) for name in ("g::b", "g::c")}
    if "x:black" in case.terms:
        slope = b["x:black"] * full.x
        truth["black"] = np.nan if case.effects else average(-slope * full.black, slope * (1 - full.black))
    found = m.margins(list(dict.fromkeys(name.split("::")[0] for name in truth))).coef()
    assert_allclose(found[list(truth)], list(truth.values()), **CLOSE)


@pytest.mark.parametrize("effects", EFFECTS)
def test_least_squares(rng, effects):
    case = plant(rng, effects=[effects])
    data = case.observed(rng, y=case.eta)
    m = fp.feols(case.formula(), data, index=INDEX, **case.options)
    used = rows_used(m, data, case.usable)
    assert_coefficients(m, case.coef)
    assert_predictions(m, case, case.eta, used)
    assert_margins(m, case, lambda eta: eta, case.eta, used)
    assert m.estimate("exp(x) / x").coef().item() == pytest.approx(np.exp(case.coef["x"]) / case.coef["x"], 1e-6)


def test_a_lagged_outcome(rng):
    case = plant(rng, STATIC, ["unit", "unit + time", "unit[v] + time"], outcome_lags=[1])
    y = case.eta.to_numpy().reshape(case.full.unit.nunique(), -1).copy()
    for t in range(1, y.shape[1]):
        y[:, t] += 0.6 * y[:, t - 1]
    case.terms.append("l(y)")
    data = case.observed(rng, y=y.ravel())
    m = fp.feols(case.formula(), data, index=INDEX, **case.options)
    rows_used(m, data, case.usable)
    assert_coefficients(m, pd.concat([case.coef, pd.Series({"l(y, 1)": 0.6})]))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_effects_are_the_planted_ones(rng, family):
    case = plant(rng, effects=["unit[v] + time"])  # The widest model, so that the rows are enough for both below.
    full = case.full
    constants, slopes = rng.normal(0, 0.3, (2, full.unit.nunique()))
    periods = rng.normal(0, 0.3, full.t.nunique())
    eta = case.x @ case.coef + constants[full.unit] + periods[full.t] + case.full.w
    case.effects = "unit + time"
    data = case.observed(rng, y=eta if family == "gaussian" else np.exp(eta))
    m = fp.feglm(case.formula(), data, family, index=INDEX, offset="w", **case.options)
    used = full.loc[rows_used(m, data, case.usable)]
    found = m.fixef()
    summed = found["unit"][used.unit].to_numpy() + found["time"].to_numpy()[pd.factorize(used.period, sort=True)[0]]
    assert_allclose(summed, constants[used.unit] + periods[used.t], **CLOSE)

    case.effects, eta = "unit[v]", case.x @ case.coef + constants[full.unit] + slopes[full.unit] * full.v
    data = case.observed(rng, y=eta if family == "gaussian" else np.exp(eta))
    m = fp.feglm(case.formula(), data, family, index=INDEX, **case.options)
    sizes = full.unit[rows_used(m, data, case.usable)].value_counts()
    units = sizes.index[sizes > 1]
    assert_allclose([found[units] for found in m.fixef().values()], [constants[units], slopes[units]], 1e-5, 1e-5)


def residual(target, columns, weights):
    root = np.sqrt(weights.to_numpy())
    return target - columns @ np.linalg.lstsq(columns * root[:, None], target * root, rcond=None)[0]


@pytest.mark.parametrize("method", ["2sls", "liml", "gmm"])
def test_instruments(rng, method):
    """The error moves the regressor, and is exactly orthogonal to the instruments on the usable rows."""
    case = plant(rng)
    full, rows = case.full, case.usable
    exogenous, error = np.column_stack([case.x, case.dummies, full.q1, full.q2])[rows], np.zeros(len(full))
    error[rows] = residual(rng.normal(size=rows.sum()), exogenous, case.weights[rows])
    p = full.q1 - full.q2 + full.x + error + rng.normal(size=len(full))
    data = case.observed(rng, p=p, y=case.eta + 0.7 * p + error)
    m = fp.feols(case.formula("p ~ q1 + q2"), data, index=INDEX, iv_method=method, **case.options)
    used = rows_used(m, data, rows)
    assert_coefficients(m, pd.concat([case.coef, pd.Series({"p": 0.7})]))
    assert_allclose(m.resid()[used], error[used], **CLOSE)
    assert_allclose([fp.anderson_rubin(m, 0.7).statistic, m.fitstat("hansen").statistic], 0, atol=1e-8)


@pytest.mark.parametrize(("family", "link"), FAMILIES)
def test_a_family(rng, family, link):
    case, (mean, constant) = plant(rng), FAMILIES[family, link]
    eta = (case.eta + constant).rename(None)
    coef = case.coef + constant * (case.coef.index == "Intercept")
    # An outcome that is zero throughout a unit has an effect of minus infinity.
    is_zero = (case.full.unit == 5) & bool(case.effects) & (family not in ("gamma", "gaussian"))
    data = case.observed(rng, y=mean(eta).mask(is_zero, 0.0))
    m = fp.feglm(case.formula(), data, family, link=link, index=INDEX, **case.options)
    used = rows_used(m, data, case.usable)
    assert not is_zero[used].any()
    assert any("perfectly" in note for note in m.info.notes)
    assert_coefficients(m, coef)
    assert_predictions(m, case, mean(eta), used)
    if "singleton" not in m.dropped:  # Whether those count in the average depends on the family.
        assert_margins(m, case, mean, eta, used, case.weights[case.usable & is_zero].sum())


def test_poisson_with_separated_rows(rng):
    case = plant(rng)
    closed = (case.full.q1 > 1.2) * 1
    case.terms.append("closed")
    data = case.observed(rng, closed=closed, y=np.exp(case.eta) * (1 - closed))
    m = fp.fepois(case.formula(), data, index=INDEX, **case.options)
    used = m.resid().dropna().index
    assert len(used) + sum(m.dropped.values()) == len(data)
    assert not closed[used].any()
    assert_coefficients(m, case.coef)


def test_negative_binomial(rng):
    """Each row comes twice, as far above its mean as below, so the scores cancel whatever theta is."""
    case = plant(rng, STATIC)
    mean = np.exp(case.eta + 3)
    case.full["time"], case.options["time_step"] = case.full.period, None  # Repeated rows can have no index.
    data = pd.concat([case.observed(rng, y=mean * share) for share in (0.2, 1.8)], ignore_index=True)
    m = fp.fenegbin(case.formula(), data, **case.options)
    assert m.resid().count() + sum(m.dropped.values()) == len(data)
    assert_coefficients(m, case.coef + 3 * (case.coef.index == "Intercept"))
    used = case.full.index[case.usable]
    assert_predictions(m, case, mean, used)
    assert_margins(m, case, np.exp, case.eta + 3, used)


def test_decomposition(rng):
    """A control's part is its true coefficient times the slope of its own regression on x and the effects."""
    case = plant(rng, [term for term in TERMS if term != "g"])
    data, rows = case.observed(rng, y=case.eta), case.usable
    m = fp.feols(case.formula(), data, index=INDEX, **case.options)
    weights = case.weights[rows]
    x = residual(case.full.x[rows], np.column_stack([case.dummies, np.ones(rows.size)])[rows], weights)
    controls = case.coef.index.difference(["x", "Intercept"])
    parts = case.coef[controls] * ((x * weights) @ case.x.loc[rows, controls]) / (x**2 @ weights)
    assert_allclose(m.decompose("x").coef()[[*controls, "total"]], [*parts, parts.sum()], **CLOSE)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_averages_of_cohorts(rng, family):
    """Each cohort has one effect, so its average is that on whichever cells are known."""
    full = rectangle(rng)
    cohort, spread = np.array([3, 5, 6, 1000])[full.unit % 4], pick(rng, [0, 0.2])
    full["seen"] &= (full.unit != 4) | (full.t != 3)  # A first treated row is absent.
    eta = 0.3 * full.x + np.sin(full.unit) + np.cos(full.t) + (0.5 + spread * cohort) * (full.t >= cohort)
    step = pick(rng, [1, 2])
    full = full.assign(time=1990 + step * full.t, start=1990 + step * cohort)
    data = full.assign(y=eta if family == "gaussian" else np.exp(eta))[full.seen]
    m = fp.feglm(f"y ~ x + sunab(start, time, ref.p=-{step}) | unit + time", data, family)
    assert m.nobs + sum(m.dropped.values()) == len(data)
    cohorts = data.groupby((data.start - 1990) // step).t
    last_control = cohorts.max()[1000]
    if not any(start - 1 in set(t) and t.between(start, last_control).any() for start, t in cohorts):
        with pytest.raises(fp.errors.EstimationError, match="none to average"):
            m.aggregate("cohort")
        return
    found = m.aggregate("cohort").coef().drop("x", errors="ignore").dropna()
    starts = np.array([int(name[-4:]) - 1990 for name in found.index]) / step
    assert starts.size
    assert_allclose(found, 0.5 + spread * starts, **CLOSE)
    if not spread:
        assert m.aggregate("att").coef()["ATT"] == pytest.approx(0.5, 1e-6)
