import pickle

import numpy as np
import pandas as pd
import pytest

import fepanel as fp
from benchmarks.size_and_coverage import as_panel, draw
from fepanel.errors import EstimationError, InferenceWarning, OptionError
from tests.support import random_panel

INDEX = ("firm", "year")


def simulated(shape=(100, 40), effects="", seed=3, **structure):
    df = draw(np.random.default_rng(seed), shape, **structure)
    return fp.feols(f"y ~ x{effects}", df, index=INDEX), df


def follow(report, m, data, **names):
    return eval(report.call, {"fp": fp, "m": m, "data": data, **names})


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        ({}, "CR2 ~ firm"),
        ({"hetero": True, "shape": (200, 4), "effects": " | firm"}, "CR2 ~ firm"),
        ({"firm": True, "shape": (10, 20), "effects": " | firm"}, "CR2 ~ firm"),
        ({"firm": True, "year": 0.0}, "jackknife ~ firm + year|EWC"),
        ({"year": 0.8, "uneven": True, "effects": " | firm + year"}, "EWC"),
        ({"own": 0.5, "shape": (3, 100), "effects": " | firm"}, "EWC"),
    ],
)
def test_the_usual_advice_fits_the_errors(design, expected):
    advice = [fp.diagnose(simulated(seed=seed, **design)[0]).recommended_vcov for seed in range(4)]
    assert sum(spec.startswith(tuple(expected.split("|"))) for spec in advice) >= 3


def test_the_table_holds_each_covariance(panel):
    m = fp.feols("y ~ x1 + x2 | firm", panel, index=INDEX)
    table = fp.diagnose(m).standard_errors
    specs = {"iid": "iid", "White": "hetero", "by firm": "~firm", "by year": "~year", "two-way": "~firm + year"}
    for label, spec in (specs | {"Driscoll-Kraay": "DK"}).items():
        np.testing.assert_allclose(table[label], m.with_vcov(spec).se())


def test_few_periods_call_for_time_effects():
    m, df = simulated((300, 4), year=0.0, firm=True)
    report = fp.diagnose(m)
    assert "year" in follow(report, m, df).info.effects
    with pytest.warns(InferenceWarning, match="too small"):
        assert "year" in report.recommended_vcov


@pytest.mark.parametrize("model", ["pooling", "random"])
def test_correlated_effects_call_for_fixed_ones(model):
    df = random_panel(firms=150)
    m = fp.plm("y ~ x1 + x2", df, INDEX, model=model)
    better = follow(fp.diagnose(m), m, df)
    assert "firm" in better.info.effects
    assert "Keep the fixed effects" in fp.diagnose(better).recommendation


@pytest.mark.parametrize("lag", ["l(y)", "before"])
def test_a_lagged_outcome_calls_for_gmm(lag):
    df = random_panel(firms=80, keep=1.0).sort_values("year")
    df["before"] = df.groupby("firm").y.shift()
    m = fp.feols(f"y ~ {lag} + x1 | firm", df, index=INDEX)
    report = fp.diagnose(m)
    assert "Nickell" in report.recommendation
    assert "lag of the outcome" in report.skipped["Wooldridge test"]
    assert "l(y, 1)" in follow(report, m, df).coef()


def test_a_coarser_cluster_is_kept():
    _, df = simulated((120, 12))
    m = fp.feols("y ~ x", df.assign(state=df.firm // 3), cluster="state", index=INDEX)
    assert fp.diagnose(m).recommended_vcov == "CR2 ~ state"
    assert (
        "g^year is not judged"
        in fp.diagnose(fp.feols("y ~ x", df.assign(g=df.firm % 4), "~g^year", index=INDEX)).recommendation
    )


@pytest.mark.parametrize("effects", ["", "| firm", "| firm + year"])
def test_score_tests_hold_their_size_under_heteroskedasticity_across_units(effects):
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(30):
        x, e = rng.normal(size=(2, 600, 3)) * rng.uniform(0.5, 2, (600, 1))
        df = as_panel(x, e).assign(state=lambda df: df.firm // 2)
        tests = fp.diagnose(fp.feols(f"y ~ x {effects}", df, "~state")).tests
        pvalues.append(tests["Score test by state"].pvalue)
    assert 0.35 < np.mean(pvalues) < 0.65


def test_without_an_index_the_effects_are_the_groups():
    _, df = simulated(own=0.6)
    report = fp.diagnose(fp.feols("y ~ x | firm + year", df))
    assert report.recommended_vcov == "CR2 ~ firm"
    assert "Wooldridge test" in report.tests
    unnamed = fp.diagnose(fp.feols("y ~ x | firm + g", df.rename(columns={"year": "g"})))
    assert "index=" in unnamed.skipped["Wooldridge test"]
    bare = fp.diagnose(fp.feols("y ~ x", df))
    assert "no correlation could be tested" in bare.recommendation
    with pytest.raises(OptionError, match="index="):
        bare.plot()


def test_a_single_series():
    _, df = simulated((1, 200), own=0.8)
    report = fp.diagnose(fp.feols("y ~ x", df, index="year"))
    assert report.findings.verdict["Breusch-Godfrey test"] == "rejected at 5%"
    assert report.recommended_vcov.startswith("EWC")
    assert "Scores persist?" in str(report)


@pytest.mark.parametrize(("formula", "options"), [("y ~ x", {"weights": "w"}), ("y ~ 1 | x ~ z", {})])
def test_weights_and_instruments_leave_the_score_tests(formula, options):
    _, df = simulated(firm=True)
    df = df.assign(w=1.0 + df.firm % 3, z=df.x + np.sin(df.index))
    report = fp.diagnose(fp.feols(formula, df, index=INDEX, **options))
    assert report.recommended_vcov == ("CR2 ~ firm" if options else "~firm")
    assert "White test" in report.skipped


def test_score_tests_count_frequency_weights_as_rows(panel):
    weighted = fp.feols("y ~ x1 | firm + year", panel, weights="count", weights_type="frequency")
    expanded = fp.feols("y ~ x1 | firm + year", panel.loc[panel.index.repeat(panel["count"])])
    first, second = (fp.diagnose(m).tests["Score test by firm"] for m in (weighted, expanded))
    assert (first.statistic, first.pvalue) == pytest.approx((second.statistic, second.pvalue))


def test_a_test_that_cannot_run_does_not_stop_the_rest(panel):
    report = fp.diagnose(fp.feols("y ~ x1 | firm", pd.concat([panel, panel.head(2)]), index=INDEX))
    assert "duplicate" in report.skipped["Wooldridge test"]
    assert {"White test", "Score test by firm"} <= set(report.findings.index)


def test_spatial_weights_add_their_tests():
    rng, ring = np.random.default_rng(0), (np.roll(np.eye(40), 1, 0) + np.roll(np.eye(40), -1, 0)) / 2
    x = rng.normal(size=(40, 10))
    df = as_panel(x, np.linalg.solve(np.eye(40) - 0.5 * ring, x + rng.normal(size=x.shape)) - x)
    m = fp.feols("y ~ x | firm", df, index=INDEX)
    report = fp.diagnose(m, W=ring)
    assert report.tests["Moran's I"].statistic == fp.moran_test(m, ring).statistic
    assert follow(report, m, df, W=ring).coef()["spatial_lag"] == pytest.approx(0.5, abs=0.1)


def test_odd_names_stay_text_and_the_call_runs():
    _, df = simulated(firm=True, year=0.0)
    df = df.rename(columns={"firm": '<b>"my" $firm', "x": "<i>"})
    m = fp.feols("y ~ `<i>`", df, index=('<b>"my" $firm', "year"))
    report = pickle.loads(pickle.dumps(fp.diagnose(m)))
    assert "<b>" not in report._repr_html_()
    assert "<i>" not in report._repr_html_()
    assert report.call in repr(report)
    assert '<b>"my" $firm' in follow(report, m, df).info.clusters


def test_plot_shows_each_periods_median(panel):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    m = fp.feols("y ~ x1 | firm", panel, index=INDEX)
    by_unit, by_time = fp.diagnose(m).plot()
    np.testing.assert_allclose(by_time.lines[0].get_ydata(), m.resid().groupby(panel.year).median())
    np.testing.assert_allclose(np.sort(by_unit.lines[0].get_ydata()), np.sort(m.resid().groupby(panel.firm).median()))
    pyplot.close(by_unit.figure)


def test_what_diagnose_refuses(panel):
    with pytest.raises(OptionError, match="linear model"):
        fp.diagnose(fp.fepois("count ~ x1", panel))
    with pytest.raises(OptionError, match="lean"):
        fp.diagnose(fp.feols("y ~ x1", panel, lean=True))
    with pytest.raises(EstimationError, match="Add a regressor"):
        fp.diagnose(fp.feols("y ~ 1 | firm", panel))


def test_common_shocks_do_not_pass_for_correlated_effects():
    reports = [fp.diagnose(simulated((100, 5), seed=seed, firm=True, year=0.0)[0]) for seed in range(20)]
    assert sum(report.tests["Hausman test (clustered)"].pvalue < 0.05 for report in reports) <= 3


def test_an_event_study_is_judged_on_its_averages():
    df = simulated((60, 8), own=0.5)[1].assign(start=lambda df: (df.firm % 3).map({0: 3, 1: 5, 2: 99}))
    m = fp.feols("y ~ sunab(start, year) | firm + year", df, index=INDEX).aggregate("att")
    report = fp.diagnose(m)
    assert report.standard_errors["by firm"].to_dict() == pytest.approx(m.with_vcov("~firm").se().to_dict())
    assert list(follow(report, m, df).coef().index) == ["ATT"]
    with pytest.raises(OptionError, match="linear model"):
        fp.diagnose(fp.fepois("I(abs(y)) ~ sunab(start, year) | firm + year", df))
