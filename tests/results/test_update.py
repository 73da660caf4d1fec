"""`update` gives the fit that one would type, from what the first fit saw."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp


@pytest.fixture
def df():
    rng, (firm, year) = np.random.default_rng(0), np.divmod(np.arange(2400), 8)
    frame = pd.DataFrame(rng.normal(size=(2400, 4)), columns=[*"yxzp"])
    return frame.assign(firm=firm, year=year, g=firm % 3, w=rng.uniform(1, 2, 2400), p=frame.p + frame.z)


def assert_same(got, want):
    pd.testing.assert_frame_equal(got.tidy(), want.tidy())
    assert got.info == want.info


def test_later_edits_do_not_reach_it(df):
    weights, index, kept, controls = df.w.to_numpy().copy(), ["firm", "year"], [0, 1], ["l(x)"]
    call = {"weights": weights, "index": index, "subset": "g in @kept"}
    want, m = fp.feols("y ~ l(x) + z | firm", df, **call), fp.feols("y ~ .[controls] | firm", df, **call)
    df.loc[:, "z"], weights[:9] = 0.0, 50
    for mutable in (index, kept, controls):
        mutable.clear()
    assert_same(m.update(". ~ . + z"), want)
    assert_same(pickle.loads(pickle.dumps(m)).update(". ~ . + z"), want)


@pytest.mark.parametrize("lean", [False, True])
def test_names_mean_what_they_did(df, lean):
    def fit(formula):
        cutoff, bend = 0.5, np.tanh  # noqa: F841
        return fp.feols(formula, df, lean=lean)

    cutoff, winsor, power = -1, np.sin, 3  # noqa: F841
    old = "y ~ I(x > cutoff) + bend(x) + winsor(p)"
    assert_same(fit(old).update(". ~ . + I(z^power)", data=df).update(". ~ . - I(z^power)", data=df), fit(old))


def test_the_covariance_is_the_results_own(df):
    m = fp.feols("y ~ x | firm + year", df, vcov="hetero").with_vcov("cluster", "areg")
    assert_same(m.update(". ~ . | . - firm"), fp.feols("y ~ x | year", df, "cluster", ssc="areg"))
    assert_same(m.update(". ~ . | 0", cluster="g", ssc=None), fp.feols("y ~ x", df, cluster="g"))
    with pytest.raises(fp.errors.OptionError, match="vcov= again"):
        m.with_vcov(np.eye(1)).update("z ~ .")


def test_one_of_several_models_stays_one(df):
    models = fp.feols("y ~ sw(x, p) | year", df, fsplit="~g > 0")
    want = fp.feols("y ~ sw(x, p) + z | year", df, fsplit="~g > 0")
    assert_same(models[3].update(". ~ . + z"), want[3])
    pd.testing.assert_frame_equal(models.update(". ~ . + z").coef(), want.coef())
    assert len(models[0].update(". ~ csw(z, p)")) == 2


def test_a_lean_result_stays_small_and_asks_for_what_it_lacks(df):
    m = fp.feols("y ~ x", df, weights=df.w, cluster=df.firm // 2, lean=True)
    assert len(pickle.dumps(m)) < 8 * len(df) / 3
    with pytest.raises(fp.errors.OptionError, match="cluster=, data=, weights= again"):
        m.update(". ~ z")
    assert_same(m.update(data=df, weights="w", vcov="hetero"), fp.feols("y ~ x", df, "hetero", weights="w"))


def test_the_data_is_held_once(df):
    m = fp.feols("y ~ x", df.assign(**{f"v{j}": df.x * j for j in range(40)})).update(". ~ z")
    assert len(pickle.dumps(m)) < 8 * len(df) * 60


def test_arrays_are_not_carried_to_other_rows(df):
    with pytest.raises(fp.errors.OptionError, match="old data"):
        fp.feols("y ~ x", df, weights=df.w.to_numpy()).update(data=df.iloc[::-1])
    m = fp.feols("y ~ x", df, weights=df.w)
    assert_allclose(m.update(data=df.iloc[::-1]).coef(), m.coef())


def test_a_lambda_does_not_stop_a_pickle(df):
    m = fp.feols("y ~ x", df, vcov=lambda fit: 4 * fit.vcov())
    assert_allclose(m.update(". ~ z").se(), 2 * fp.feols("y ~ z", df).se())
    with pytest.raises(fp.errors.OptionError, match="vcov= again"):
        pickle.loads(pickle.dumps(m)).update(". ~ z")


def test_partitions_are_read_again(df, tmp_path):
    df.to_parquet(tmp_path / "data.parquet")
    m = fp.feols("y ~ x | firm", tmp_path / "data.parquet", lean=True).update(". ~ . + z")
    want = fp.feols("y ~ x + z | firm", df)
    assert_allclose(m.tidy(), want.tidy())
    for name in ("n", "g", "my", "cor2", "f.stat", "wf.p", "wpr2"):
        assert m.fitstat(name) == pytest.approx(want.fitstat(name))


def test_what_is_derived_from_a_fit_is_not_refitted(df):
    m = fp.feols("y ~ x | p ~ z", df)
    for derived in (m.first_stage["p"], m.estimate("x / p")):
        with pytest.raises(fp.errors.OptionError, match="derived"):
            derived.update(". ~ . + w")


def test_averages_stay(df):
    df = df.assign(start=df.g.map({0: 3, 1: 5, 2: 99}))
    m = fp.feols("y ~ sunab(start, year) | firm + year", df).aggregate("att")
    assert_same(m.update(". ~ . + x"), fp.feols("y ~ sunab(start, year) + x | firm + year", df).aggregate("att"))


def test_plm_gets_instruments_in_its_own_style(df):
    m, want = (fp.plm(formula, df, ("firm", "year")) for formula in ("y ~ x + p", "y ~ x + p | x + z"))
    assert_same(m.update(". ~ . | . - p + z"), want)


def test_it_removes_an_offset(df):
    assert_allclose(fp.feols("y ~ x + offset(z)", df).update(". ~ . - offset(z)").coef(), fp.feols("y ~ x", df).coef())


@pytest.mark.parametrize(
    "chosen", [{"spec": "hetero"}, {"cluster": ["firm", "year"]}, {"ssc": fp.ssc(k_adj=False)}, {"cluster": "pair"}]
)
@pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
def test_a_covariance_stays_that_the_estimator_does_not_take(df, chosen):
    df = df.assign(start=3 + 3 * df.g, pair=df.firm // 2)

    def fit(formula):
        return fp.did(formula, df, ("firm", "year"), cohort="start", method="sunab")

    m = fit("y ~ 1").with_vcov(**chosen).aggregate()
    assert_same(m.update(". ~ x").update(". ~ . + z"), fit("y ~ x + z").with_vcov(**chosen).aggregate())


def test_a_function_for_the_covariance_stays(df):
    m = fp.plm("y ~ x", df, ("firm", "year")).with_vcov(lambda fit: 4 * fit.vcov())
    assert_allclose(m.update(". ~ . + z").se(), 2 * fp.plm("y ~ x + z", df, ("firm", "year")).with_vcov("iid").se())
