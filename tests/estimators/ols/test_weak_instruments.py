"""Weak-instrument tests, LIML and GMM, against linearmodels, auxiliary fits and other ways to ask."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IVGMM, IVLIML
from numpy.testing import assert_allclose

import fepanel as fp
from tests.support import load

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")

ONE, TWO = "y ~ x | firm | p ~ z1 + z2 + z3", "y2 ~ x | firm | p + q ~ z1 + z2 + z3 + z4"
INDEX = ("firm", "year")


@pytest.fixture
def df():
    frame = load("weak.csv")
    return frame.assign(count=1 + frame.year % 3)


def statistics(m, names=("kpr", "cd", "hansen"), anderson_rubin=True):
    tests = [*map(m.fitstat, names), *m.fitstat("swf").values(), *([fp.anderson_rubin(m)] if anderson_rubin else [])]
    return [test.statistic for test in tests]


@pytest.mark.parametrize("vcov", ["iid", "hetero", "cluster", "twoway", "DK(1)", "NW(1)"])
def test_anderson_rubin_is_the_reduced_forms_test(df, vcov):
    m = fp.feols("y ~ x | firm | p ~ z1 + z2", df, vcov, index=INDEX, weights="w")
    test = fp.anderson_rubin(m, 0.7, level=0.9)

    def pvalue(value):
        own = fp.feols(f"I(y - {value!r}*p) ~ x + z1 + z2 | firm", df, vcov, index=INDEX, weights="w")
        return own.wald(keep="z").pvalue

    assert test.pvalue == pytest.approx(pvalue(0.7))
    assert_allclose([pvalue(end) for piece in test.conf_set for end in piece], 0.1, 1e-5)
    assert_allclose([m.fitstat("kpr").statistic, m.fitstat("swf")["p"].statistic], m.fitstat("ivwald")["p"].statistic)


def test_the_set_follows_a_covariance_that_is_not_quadratic(df):
    class Odd(fp.vcov.Covariance):
        def estimate(self, fit):
            return fp.vcov.Estimate(fit.bread * np.abs(fit.resid).mean() ** 2, 50, "Odd")

    m = fp.feols(ONE, df, Odd())
    assert_allclose([fp.anderson_rubin(m, end).pvalue for end in fp.anderson_rubin(m).conf_set[0]], 0.05)


@pytest.mark.parametrize("method", ["2sls", "liml", "gmm"])
def test_other_ways_to_ask(df, method):
    want = fp.feols(TWO, df.loc[df.index.repeat(df["count"])], "hetero")
    options = {"weights": "count", "weights_type": "frequency", "iv_method": method}
    scaled = df.assign(z1=df.z1 * 1e8 + df.z2, p=df.p * 1e-7, y2=df.y2 + 1e4).iloc[::-1]
    got, dummies = fp.feols(TWO, scaled, "hetero", **options), TWO.replace("| firm", "+ factor(firm)")
    assert_allclose(statistics(got), statistics(want), 1e-6)
    assert_allclose(got.tstat(), fp.feols(dummies, df, "hetero", **options).tstat()[got.coef().index], 1e-6)
    assert_allclose((got.resid() + got.fitted()), scaled.y2)
    assert_allclose(got.predict(scaled), got.fitted())


def test_linearmodels(df):
    formula, parts = "y2 ~ x | p + q ~ z1 + z2 + z3 + z4", "y2 ~ 1 + x + [p + q ~ z1 + z2 + z3 + z4]"
    theirs = IVLIML.from_formula(parts, df, weights=df.w, fuller=4).fit(cov_type="unadjusted", debiased=True)
    ours = fp.feols(formula, df, weights="w", iv_method="liml", fuller=4)
    assert ours.kappa == pytest.approx(theirs.kappa)
    assert_allclose(
        [ours.coef()[theirs.params.index], ours.se()[theirs.params.index]], [theirs.params, theirs.std_errors]
    )
    theirs = IVGMM.from_formula(parts, df, weights=df.w).fit()
    ours = fp.feols(formula, df, "hetero", weights="w", iv_method="gmm")
    assert_allclose(ours.coef()[theirs.params.index], theirs.params)
    assert ours.fitstat("hansen").statistic == pytest.approx(theirs.j_stat.stat)


@pytest.mark.parametrize("vcov", ["hetero", "cluster", "DK(1)"])
@pytest.mark.parametrize("method", ["liml", "gmm"])
def test_with_no_spare_instrument_all_methods_agree(df, method, vcov):
    fits = [fp.feols("y ~ x | firm | p ~ z1", df, vcov, index=INDEX, iv_method=name) for name in (method, "2sls")]
    assert_allclose(fits[0].tidy(), fits[1].tidy(), 1e-7)


@pytest.mark.parametrize("formula", [ONE, TWO])
@pytest.mark.parametrize("vcov", ["iid", "~firm"])
def test_lean_and_partitioned_fits(df, tmp_path, formula, vcov):
    df.to_parquet(tmp_path / "rows.parquet")
    want, is_iid = fp.feols(formula, df, vcov), vcov == "iid"
    lean, stored = fp.feols(formula, df, vcov, lean=True), fp.feols(formula, tmp_path / "rows.parquet", vcov)
    assert_allclose(statistics(lean, anderson_rubin=is_iid), statistics(want, anderson_rubin=is_iid))
    asked = ("kpr", "cd", *["hansen"] * is_iid), is_iid
    assert_allclose(statistics(stored, *asked), statistics(want, *asked))
    if not is_iid:
        for m, reason in ((lean, "lean"), (stored, "partitioned")):
            with pytest.raises(fp.errors.OptionError, match=reason):
                fp.anderson_rubin(m)


def test_plm_agrees(df):
    m = fp.plm("y2 ~ x + p + q | x + z1 + z2 + z3 + z4", df, INDEX, vcov="~firm")
    assert_allclose(statistics(m), statistics(fp.feols(TWO, df, "~firm")))


def test_the_summary_suits_the_covariance(df):
    classical, robust = (repr(fp.feols(TWO, df, vcov)) for vcov in ("iid", "cluster"))
    assert "Cragg-Donald" in classical
    assert "Kleibergen-Paap" in robust
    assert "anderson_rubin" in robust
    assert "Effective F" in repr(fp.feols(ONE, df, "hetero"))
    assert "Hansen J" in str(fp.etable(fp.feols(TWO, df, "hetero", iv_method="liml"), fitstat=["kpr", "swf", "hansen"]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda df: fp.feols(TWO, df, "hetero", iv_method="gmm").with_vcov("iid"), "depends on the covariance"),
        (lambda df: fp.feols(ONE, df, np.eye(2), iv_method="gmm"), "name one"),
        (lambda df: fp.feols(ONE, df, np.eye(2)).fitstat("kpr"), "given matrix"),
        (lambda df: fp.diagnose(fp.feols(ONE, df, iv_method="liml")), "iv_method"),
        (lambda df: fp.feols(TWO, df, fuller=1), "liml"),
        (lambda df: fp.feols("y ~ x", df, iv_method="liml"), "needs instruments"),
        (lambda df: fp.feols(TWO, df).fitstat("effective_f"), "one endogenous"),
        (lambda df: fp.feols(TWO, df, "~count").fitstat("hansen"), "singular"),
        (lambda df: fp.feols(TWO, df, "~count", iv_method="gmm"), "singular"),
        (lambda df: fp.anderson_rubin(fp.feols(TWO, df), {"p": 1}), "for q too"),
        (lambda df: fp.anderson_rubin(fp.feols("y ~ x", df)), "no first stage"),
    ],
)
def test_refusals(df, call, message):
    with pytest.raises(fp.FepanelError, match=message):
        call(df)


def test_an_instrument_in_one_cluster_is_named_by_every_test():
    rng, firm = np.random.default_rng(0), np.arange(300) // 10
    z, other, u = (firm == 0) * 1.0, rng.normal(size=300), rng.normal(size=30)[firm] + rng.normal(size=300)
    data = {"firm": firm, "z": z, "other": other, "p": 3 * z + other + u, "y": 3 * z + other + u + rng.normal(size=300)}
    with pytest.warns(fp.FepanelWarning, match="far too small for z"):
        m = fp.feols("y ~ 1 | p ~ z + other", pd.DataFrame(data), cluster="firm")
        tests = [fp.anderson_rubin(m, 1), *map(m.fitstat, ("hansen", "kpr", "effective_f"))]
    tests += [m.fitstat(name)["p"] for name in ("swf", "ivwald")]
    assert all("rests on one cluster" in test.notes[0] for test in tests)
    assert not fp.anderson_rubin(fp.feols("y ~ 1 | p ~ other", pd.DataFrame(data), cluster="firm"), 1).notes


@pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
def test_no_test_is_made_of_rounding_error():
    df = fp.datasets.grunfeld()
    two = df[df.firm.isin(df.firm.unique()[:2])]
    with pytest.raises(fp.errors.EstimationError, match="no variance for capital"):
        fp.anderson_rubin(fp.feols("invest ~ 1 | firm + year | value ~ capital", two, cluster="firm"))
    with pytest.raises(fp.errors.EstimationError, match="perfectly"):
        fp.anderson_rubin(fp.feols("I(value / 3) ~ 1 | firm | value ~ capital", df), 1 / 3)
