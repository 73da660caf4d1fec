"""The gamma and quasi families and the other links, against statsmodels with dummies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel._estimators.glm.links import family_of

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")

LINKS, PEERS = sm.families.links, sm.families
CASES = {
    ("gamma", "log"): ("cost", PEERS.Gamma(LINKS.Log())),
    ("gamma", "inverse"): ("cost", PEERS.Gamma()),
    ("gaussian", "log"): ("noisy", PEERS.Gaussian(LINKS.Log())),
    ("quasipoisson", "log"): ("cost", PEERS.Poisson()),
    ("quasibinomial", "logit"): ("share", PEERS.Binomial()),
    ("quasibinomial", "probit"): ("share", PEERS.Binomial(LINKS.Probit())),
    ("quasibinomial", "cloglog"): ("share", PEERS.Binomial(LINKS.CLogLog())),
    ("binomial", "cloglog"): ("sold", PEERS.Binomial(LINKS.CLogLog())),
}


@pytest.fixture(scope="module")
def df():
    rng, n = np.random.default_rng(1), 400
    g, t, x = rng.integers(8, size=n), rng.integers(4, size=n), rng.uniform(-1, 1, n)
    mean = np.exp(0.5 * x + g / 10 - t / 10)
    outcomes = {"cost": rng.gamma(3, mean / 3), "noisy": mean + rng.normal(size=n), "share": rng.beta(mean, 1)}
    sold = (rng.uniform(size=n) < outcomes["share"]) * 1
    return pd.DataFrame({"g": g, "t": t, "x": x, "w": rng.integers(1, 4, n), "sold": sold} | outcomes)


@pytest.mark.parametrize(("family", "link"), CASES)
def test_it_agrees_with_statsmodels(df, family, link):
    y, peer = CASES[family, link]
    m = fp.feglm(f"{y} ~ x | g + t", df, family, link=link, weights="w")
    scale = 1.0 if family == "binomial" else "X2"
    want = smf.glm(f"{y} ~ x + C(g) + C(t)", df, family=peer, var_weights=df.w).fit(scale=scale, tol=1e-13)
    factor = np.sqrt((len(df) - 1) / want.df_resid) if family == "binomial" else 1
    assert_allclose([m.coef()["x"], m.se()["x"]], [want.params["x"], want.bse["x"] * factor], 1e-6)
    assert_allclose(m.fitted(), want.fittedvalues, 1e-5)
    assert m.fitstat("deviance") == pytest.approx(want.deviance)
    assert family == "binomial" or m.fitstat("dispersion") == pytest.approx(want.scale, 1e-6)


@pytest.mark.parametrize(("family", "link"), CASES)
def test_frequency_weights_are_repeated_rows(df, family, link):
    call = {"formula": f"{CASES[family, link][0]} ~ x | g", "family": family, "link": link}
    weighted = fp.feglm(data=df, weights="w", weights_type="frequency", **call)
    repeated = fp.feglm(data=df.loc[df.index.repeat(df.w)], **call)
    assert_allclose(weighted.tidy(), repeated.tidy(), 1e-5)
    for name in ["my", "cor2", "deviance"] + ["ll", "wpr2"] * ("quasi" not in family):
        assert weighted.fitstat(name) == pytest.approx(repeated.fitstat(name))


@pytest.mark.parametrize(("family", "link"), list(CASES)[:4])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_outcomes_units_do_not_matter(df, family, link, unit):
    want = fp.feglm("cost ~ x | g + t", df, family, link=link)
    got = fp.feglm("cost ~ x | g + t", df.assign(cost=df.cost * unit), family, link=link)
    assert_allclose(got.tstat(), want.tstat(), 1e-6)


def test_the_inverse_link_recovers_from_a_negative_first_step(df):
    steep = df.assign(cost=df.cost * np.exp(6 * df.x))
    m = fp.feglm("cost ~ x | g", steep, "gamma")
    assert (m.fitted() > 0).all()
    assert_allclose([m.resid() @ df.x, *m.resid().groupby(df.g).sum()], 0, atol=1e-6)  # The likelihood's equations.


@pytest.mark.parametrize(("family", "link"), CASES)
def test_the_derivatives_of_the_mean(family, link):
    likelihood, eta, h = family_of(family, link), np.linspace(0.2, 2, 7), 1e-4
    below, at, above = (likelihood.mean(eta + step) for step in (-h, 0, h))
    want = [(above - below) / (2 * h), (above - 2 * at + below) / h**2]
    assert_allclose(likelihood.mean_derivatives(eta), want, 1e-5, 1e-6)


def test_the_gamma_likelihood_is_the_sum_of_its_densities(df):
    from scipy import stats

    m = fp.feglm("cost ~ x | g", df, "gamma", link="log")
    phi = m.fitstat("deviance") / len(df)
    assert m.fitstat("ll") == pytest.approx(stats.gamma.logpdf(df.cost, 1 / phi, scale=m.fitted() * phi).sum())


def test_what_does_not_exist_is_refused(df):
    with pytest.raises(fp.errors.OptionError, match="only a mean and a variance"):
        fp.feglm("cost ~ x", df, "quasipoisson").fitstat("aic")
    with pytest.raises(fp.errors.OptionError, match='belongs to family="binomial"'):
        fp.feglm("sold ~ x", df, "logit", link="cloglog")
    with pytest.raises(fp.errors.OptionError, match="lean=True"):
        fp.fepois("cost ~ x | g", df, lean=True).fitstat("wpr2")


@pytest.mark.parametrize(
    ("family", "link"),
    [
        ("gamma", "log"),
        ("gamma", "inverse"),
        ("gaussian", "log"),
        ("quasipoisson", None),
        ("quasibinomial", "probit"),
        ("poisson", None),
    ],
)
@pytest.mark.filterwarnings("ignore:This covariance is not defined")
def test_a_perfect_fit_is_named(family, link):
    data = fp.datasets.grunfeld()
    data["size"] = data.groupby("firm").capital.transform("first") / 1000
    with pytest.warns(fp.FepanelWarning, match="fits size perfectly"):
        fp.feglm("size ~ value | firm", data, family, "~firm", link=link)
    data["size"] *= 1 + 1e-6 * np.cos(data.year)
    assert "perfectly" not in str(fp.feglm("size ~ value | firm", data, family, link=link).info.notes)
