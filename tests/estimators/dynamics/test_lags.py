import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel.errors import DataError, EstimationError, FormulaError, InferenceWarning, OptionError
from tests.estimators.gls.dense import INDEX, long_frame, shuffled


def dynamic_panel(seed=0, n_units=4, n_periods=60, a=(0.5, 0.2)):
    """Draw y = a1 l(y) + a2 l(y, 2) + z + l(z)/2 + e, beside an idle x."""
    rng = np.random.default_rng(seed)
    y, z, x = rng.normal(size=(3, n_units, n_periods))
    for t in range(2, n_periods):
        y[:, t] += a[0] * y[:, t - 1] + a[1] * y[:, t - 2] + z[:, t] + z[:, t - 1] / 2
    return long_frame(y=y, z=z, x=x).assign(season=lambda d: d.t % 4, w=lambda d: 1 + d.t % 3)


def test_every_candidate_is_scored_on_the_common_rows():
    df = shuffled(dynamic_panel()).iloc[8:]
    options = {"index": INDEX, "weights": "w"}
    m = fp.adl("y ~ z + factor(season) | id", df, max_lag=2, ic="aic", vcov="hetero", **options)
    common = fp.feols("y ~ l(y, 1:2) | id", df, index=INDEX).resid().notna()
    for p, q, aic, bic in m.ic_table.itertuples(index=False):
        own = f"l(y, 1:{p}) + " if p else ""
        ols = fp.feols(f"y ~ {own}l(z, 0:{q}) + factor(season) | id", df, subset=common, **options)
        n, k = ols.nobs, p + q + 1 + 3 + 4
        assert_allclose([aic, bic], np.log(ols.fitstat("ssr") / n) + k * np.array([2, np.log(n)]) / n)
    same = fp.feols(m.info.formula, df, vcov="hetero", **options)
    assert m.tidy().equals(same.tidy())
    assert_allclose(pickle.loads(pickle.dumps(m)).predict(df), same.predict(df))


def test_recovers_the_orders_and_the_long_run():
    m = fp.adl("y ~ z + x", dynamic_panel(1, 1, 3000), index="t", max_lag=3)
    assert m.lags == {"y": 2, "z": 1, "x": 0}
    found = fp.multipliers(m, "z", 2)
    assert (np.abs(found["multiplier"] - [1, 1, 0.7]) < 3 * found["std_error"]).all()
    assert abs(found.long_run - 5) < 3 * found.long_run_std_error
    assert m.is_stationary and found.is_stationary


def test_the_long_run_is_the_limit_of_the_cumulative_multiplier():
    m = fp.feols("y ~ l(y, c(1, 3)) + l(z, 1:2) + x | id", dynamic_panel(), index=INDEX, vcov="hetero")
    for variable in ("z", "x", None):
        found = pickle.loads(pickle.dumps(fp.multipliers(m, variable, 400)))
        assert_allclose(found.iloc[-1, 2:], [found.long_run, found.long_run_std_error])
        assert_allclose(fp.multipliers(m, variable, 0), found[:1])


def test_an_ar1_has_geometric_weights():
    m = fp.adl("log(y + 50) ~ 1", dynamic_panel(2, 1, 200), index="t", max_lag=1)
    a, se, h = m.coef().iloc[1], m.se().iloc[1], np.arange(6)
    found = fp.multipliers(m, horizon=5)
    assert_allclose(found[["multiplier", "std_error"]].T, [a**h, h * a ** (h - 1.0) * se])
    assert found.equals(fp.multipliers(m, "log(y+50)", 5))
    assert "own shock. Long run" in repr(found)


def test_a_trend_is_not_lagged_and_a_regressor_left_out_has_no_effect():
    df = dynamic_panel(3, 1, 200)
    assert fp.adl("y ~ z + t", df, index="t").lags["t"] == 0
    m = fp.adl("y ~ z + x", df, index="t", contemporaneous=False)
    assert m.lags["x"] == 0
    assert not fp.multipliers(m, "x").to_numpy().any()


def test_an_explosive_process_is_flagged():
    with pytest.warns(InferenceWarning, match="not stationary"):
        m = fp.adl("y ~ z", dynamic_panel(4, 1, 80, a=(1.05, 0)), index="t")
    with pytest.warns(InferenceWarning, match="not stationary"):
        found = fp.multipliers(m, "z")
    assert not m.is_stationary and np.isnan(found.long_run) and "not stationary" in repr(m)
    with pytest.raises(EstimationError, match="overflow"):
        fp.multipliers(m, "z", 50_000)


def test_a_random_walk_gets_a_note():
    df = dynamic_panel(5, 1, 200, a=(1, 0))
    assert "unit root" in fp.adl("y ~ 1", df, index="t").info.notes[0]
    assert not fp.adl("d(y) ~ 1", df, index="t").info.notes


def test_an_outcome_per_head_can_respond_to_the_heads():
    m = fp.adl("I(y / w) ~ w", dynamic_panel(), index=INDEX, max_lag=1)
    assert m.lags["I(y / w)"] == 1
    assert fp.multipliers(m, "w")["multiplier"][0] == m.coef()["w"]


def test_plot():
    from matplotlib.figure import Figure

    found = fp.multipliers(fp.adl("y ~ z", dynamic_panel(), index=INDEX), "z", 6)
    ax = found.plot(cumulative=True, ax=Figure().subplots())
    assert_allclose(ax.lines[0].get_ydata(), found["cumulative"])
    assert ax.lines[-1].get_ydata()[0] == found.long_run


@pytest.mark.parametrize(
    ("text", "options", "error", "words"),
    [
        ("y ~ l(y) + z", {}, FormulaError, "itself"),
        ("d(y) ~ l(y)", {}, FormulaError, "itself"),
        ("y ~ l(z, 0:1)", {}, FormulaError, "itself"),
        ("y ~ z", {"max_lag": 60}, DataError, "max_lag"),
        ("y ~ z", {"max_lag": 57}, EstimationError, "max_lag"),
        ("y ~ z + x + w", {"max_lag": 20}, OptionError, "limit"),
        ("y ~ z", {"ic": "hq"}, OptionError, "bic"),
        ("y ~ z", {"index": None}, OptionError, "index"),
    ],
)
def test_adl_refusals(text, options, error, words):
    with pytest.raises(error, match=words):
        fp.adl(text, dynamic_panel(), **{"index": INDEX} | options)


@pytest.mark.parametrize("terms", ["z + z:x", "z + z^2", "z + f(z)", "z + d(z)", "z + l(y):x", "x"])
def test_multipliers_refuse_what_the_recursion_would_miss(terms):
    with pytest.raises(OptionError):
        fp.multipliers(fp.feols(f"y ~ l(y) + {terms}", dynamic_panel(), index=INDEX), "z")


def test_the_own_shock_is_not_traced_through_ar_errors():
    m = fp.fgls("y ~ l(z, 0:1)", dynamic_panel(), INDEX, ar="common")
    assert_allclose(fp.multipliers(m, "z", 1).multiplier, m.coef().iloc[1:])
    with pytest.raises(OptionError, match="own shock"):
        fp.multipliers(m)
