import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel.errors import CollinearityWarning, EstimationError, OptionError
from tests.support import dummies, load, project_off

MODEL = "I ~ size:z3 | firm + year | CF + Q ~ z1 + z2 + z3"


@pytest.fixture
def df():
    data = load("firms.csv").dropna()
    return data[data.groupby("firm").firm.transform("size") > 1]


@pytest.mark.parametrize("weights", [None, "w"])
def test_estimates_and_tests_match_dense_regressions(df, weights, engine):
    m = fp.feols(MODEL, df, weights=weights)
    w = np.ones(len(df)) if weights is None else df.w.to_numpy()
    exog = np.c_[df["size"] * df.z3, dummies(df, "firm", "year")]
    endog, z = df[["CF", "Q"]].to_numpy(), np.c_[df[["z1", "z2", "z3"]], exog]

    def ssr(y, x):
        return w @ project_off(np.c_[y], x, w)[:, 0] ** 2

    def f(y, small, large):
        ranks = [np.linalg.matrix_rank(x) for x in (small, large)]
        sizes = (ranks[1] - ranks[0], len(df) - ranks[1])
        return (ssr(y, small) / ssr(y, large) - 1) * sizes[1] / sizes[0], *sizes

    controls = project_off(endog, z, w)
    root = np.sqrt(w)[:, None]
    coef = np.linalg.lstsq(np.c_[endog - controls, exog] * root, df.I * root[:, 0], rcond=1e-10)[0]
    resid = df.I.to_numpy() - np.c_[endog, exog] @ coef
    assert_allclose(m.coef(), coef[:3], 1e-9)
    assert_allclose(m.resid(), resid, atol=1e-9)
    for name, test in m.fitstat("ivf").items():
        assert_allclose([test.statistic, *test.df], f(df[name], exog, z))
        assert_allclose(m.fitstat("ivwald")[name].statistic, test.statistic)
    test = m.fitstat("wh")
    assert_allclose([test.statistic, *test.df], f(df.I, np.c_[endog, exog], np.c_[endog, exog, controls]))
    assert_allclose(m.fitstat("sargan").statistic, len(df) * (1 - ssr(resid, z) / (w @ resid**2)))


def test_first_stage_is_the_regression_itself_and_follows_the_covariance(df):
    m = fp.feols("I ~ Q | firm + year | log(w) ~ z1 + i(rating)", df).with_vcov("~state", ssc="areg")
    own = fp.feols("log(w) ~ z1 + i(rating) + Q | firm + year", df, vcov="~state", ssc="areg")
    stage = pickle.loads(pickle.dumps(m)).first_stage["log(w)"]
    pd.testing.assert_frame_equal(stage.tidy(), own.tidy())
    assert stage.info == own.info
    assert_allclose(stage.fitstat("wr2"), own.fitstat("wr2"))
    assert_allclose(stage.predict(df.tail(9).assign(z1=2.0)), own.predict(df.tail(9).assign(z1=2.0)))
    assert_allclose(m.fitstat("ivwald")["log(w)"].pvalue, own.wald(drop="Q").pvalue)


def test_prediction_and_effects_use_the_observed_regressors(df):
    m = fp.feols("I ~ Q | firm | CF ~ z1", df, offset="z2")
    assert_allclose(m.predict(df.drop(columns="z1")) + m.resid(), df.I, atol=1e-9)
    assert_allclose(m.coef(), fp.feols("I(I - z2) ~ Q | firm | CF ~ z1", df).coef())


def test_frequency_weights_are_the_expanded_data(df):
    m = fp.feols(MODEL, df, "hetero", weights="count", weights_type="frequency")
    long = fp.feols(MODEL, df.loc[df.index.repeat(df["count"])], "hetero")
    assert_allclose(m.tidy(), long.tidy(), 1e-8)
    for name in ("wh", "sargan"):
        assert_allclose(m.fitstat(name).pvalue, long.fitstat(name).pvalue, 1e-8)
    assert_allclose(m.fitstat("ivf")["Q"].statistic, long.fitstat("ivf")["Q"].statistic)


def test_units_and_origin_do_not_matter(df):
    moved = df.assign(CF=df.CF * 1e9, z1=df.z1 + 1e6, z3=df.z3 * 1e-8, Q=df.Q + 1e5)
    a, b = (fp.feols("I ~ Q | CF ~ z1 + z3", data, "hetero") for data in (df, moved))
    assert_allclose(a.tstat()[1:], b.tstat()[1:], 1e-7)
    assert_allclose(a.fitstat("sargan").statistic, b.fitstat("sargan").statistic, 1e-7)


def test_card_has_collinear_first_stage_residuals():
    """Experience is age less schooling, so Wu-Hausman has two df and not three."""
    formula = "lwage ~ black + smsa + south | educ + exper + expersq ~ nearc4 + age + I(age^2)"
    m = fp.feols(formula, load("wooldridge/card"))
    assert m.fitstat("wh").df == (2, 3001)


def test_weak_instruments_get_a_note(df):
    assert not fp.feols(MODEL, df).info.notes
    assert "weak for CF" in repr(fp.feols("I ~ 1 | firm | CF ~ w", df))
    # Each first stage is strong, but one instrument drives both.
    twins = fp.feols("I ~ 1 | firm | CF + I(CF + z3) ~ z1 + w", df)
    assert min(test.statistic for test in twins.fitstat("ivf").values()) > 10
    assert "conditional" in twins.info.notes[0]


def test_collinear_instruments_are_removed_and_not_counted(df):
    with pytest.warns(CollinearityWarning, match=r"size: absorbed.*I\(2 \* z1\)"):
        m = fp.feols("I ~ Q | firm | CF ~ z1 + size + I(2 * z1) + Q", df)
    assert_allclose(m.tidy(), fp.feols("I ~ Q | firm | CF ~ z1", df).tidy())
    assert m.fitstat("ivf")["CF"].df[0] == 1
    with pytest.raises(OptionError, match="more excluded instruments"):
        m.fitstat("sargan")


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("I ~ 1 | firm | CF ~ size", "Collinear with the effects.*size"),
        ("I ~ z1 | firm | CF ~ z1", "0 usable"),
        ("I ~ 1 | firm | size ~ z1", "Nothing is left to instrument"),
    ],
)
def test_unidentified_models_are_refused(df, formula, words):
    with pytest.raises(EstimationError, match=words):
        fp.feols(formula, df)


def test_several_lean_models_match_single_ones(df):
    models = fp.feols("c(I, sales) ~ csw0(Q) | firm | CF ~ z1 + z3", df, "cluster", lean=True)
    alone = fp.feols("sales ~ Q | firm | CF ~ z1 + z3", df, "cluster")
    assert repr(models[3]) == repr(alone)
    assert len(pickle.dumps(models[3])) < 8 * len(df)
