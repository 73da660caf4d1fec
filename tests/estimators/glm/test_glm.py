import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import fepanel as fp
from fepanel import errors
from tests.estimators.glm.dense import fisher_scoring
from tests.support import dummies, load, random_panel

FAMILIES = ["poisson", "logit", "probit", "negbin"]
MODEL = "y ~ x1 + x2 | firm + year"


def draw(family, seed=0, firms=25, years=12):
    df, rng = random_panel(seed, firms, years), np.random.default_rng(seed)
    index = 0.4 * df.x1 - 0.3 * df.x2
    if family in ("logit", "probit"):
        return df.assign(y=rng.random(len(df)) < special.expit(index)).astype({"y": float})
    return df.assign(y=rng.poisson(np.exp(index + 1) * rng.gamma(2, 0.5, len(df))))


def fit(family, formula, df, **options):
    return fp.fenegbin(formula, df, **options) if family == "negbin" else fp.feglm(formula, df, family, **options)


@pytest.mark.parametrize("family", FAMILIES)
def test_matches_dense_scoring_with_weights_and_an_offset(family, engine):
    df = draw(family).assign(o=lambda d: d.z / 3)
    m = fit(family, MODEL, df, weights="w", offset="o")
    df = df[m.resid().notna()]
    x, effects = df[["x1", "x2"]].to_numpy(), dummies(df, "firm", "year")
    y, w, o = (df[name].to_numpy() for name in "ywo")
    coef, inverse, influence, eta = fisher_scoring(family, y, x, effects, w, o, getattr(m, "theta", None))
    n, k = len(df), 2 + np.linalg.matrix_rank(effects) + (family == "negbin")
    assert_allclose(m.coef(), coef, 1e-8)
    assert_allclose(m.vcov(), inverse * (n - 1) / (n - k), 1e-7)
    assert_allclose(m.with_vcov("hetero").vcov(), influence.T @ influence * n / (n - k), 1e-7)
    assert_allclose(m.predict(df, type="link"), eta, atol=1e-7)
    assert_allclose(m.pvalue(), 2 * stats.norm.sf(m.tstat().abs()))


@pytest.mark.parametrize("family", FAMILIES)
def test_fit_statistics_follow_the_density(family):
    df = draw(family)
    m, null = fit(family, "y ~ x1", df), fit(family, "y ~ 1", df)

    def ll(mean):
        if family == "negbin":
            return stats.nbinom.logpmf(df.y, m.theta, m.theta / (m.theta + mean)).sum()
        return (stats.poisson if family == "poisson" else stats.bernoulli).logpmf(df.y, mean).sum()

    assert_allclose(m.fitstat("ll"), ll(m.fitted()))
    assert_allclose(m.fitstat("deviance"), 2 * (ll(df.y) - ll(m.fitted())))
    assert_allclose(m.fitstat("pr2"), 1 - m.fitstat("ll") / null.fitstat("ll"))
    assert_allclose(m.fitstat("aic"), 2 * (2 + (family == "negbin")) - 2 * m.fitstat("ll"))
    assert_allclose(m.fitted() + m.resid(), df.y, atol=1e-12)


@pytest.mark.parametrize("family", FAMILIES)
def test_frequency_weights_are_the_expanded_data(family):
    df = draw(family, 1)
    m = fit(family, MODEL, df, vcov="hetero", weights="count", weights_type="frequency")
    long = fit(family, MODEL, df.loc[df.index.repeat(df["count"])], vcov="hetero")
    assert m.nobs == long.nobs
    assert_allclose(m.se(), long.se(), 1e-7)
    assert_allclose(*([model.fitstat(name) for name in ("ll", "pr2", "bic")] for model in (m, long)))


@pytest.mark.parametrize("scale", [1e-9, 1e12])
def test_poisson_does_not_depend_on_units_or_row_order(scale):
    df = draw("poisson")
    moved = df.assign(y=df.y * scale, x1=df.x1 * 1e7, x2=df.x2 + 1e5, firm="f" + df.firm.astype(str))[::-1]
    for formula in (MODEL, "y ~ x1 + x2"):
        assert_allclose(*(fp.fepois(formula, d, "~firm").tstat()[-2:] for d in (df, moved)), 1e-7)


def test_loose_early_steps_leave_no_trace_in_a_gravity_model():
    rng = np.random.default_rng(0)
    origin, destination, year = np.indices((32, 32, 15)).reshape(3, -1)
    size, x = 2 * rng.normal(size=32), rng.normal(size=year.size) + year * (origin % 3) / 9
    y = rng.poisson(np.exp(4 + size[origin] + size[destination] + 0.3 * x) * rng.lognormal(size=x.size))
    df = pd.DataFrame({"o": origin, "d": destination, "t": year, "x": x, "y": y})
    m = fp.fepois("y ~ x | o^t + d^t + o^d", df)
    df = df.assign(mean=m.fitted(), resid=m.resid()).dropna()
    for keys in ("ot", "dt", "od"):
        sums = df.groupby(list(keys))[["resid", "mean"]].sum()
        assert (sums.resid / sums["mean"]).abs().max() < 1e-6
    last = fp.feols("I(resid / mean) ~ x | o^t + d^t + o^d", df, "~o^d", weights="mean", fixef_tol=1e-12)
    assert abs(last.coef()["x"]) < 1e-10
    assert_allclose(m.with_vcov("~o^d").se(), last.se(), 1e-7)
    with pytest.warns(errors.CollinearityWarning, match="twin"):
        twin = fp.fepois("y ~ x + twin | o^t + d^t + o^d", df.assign(twin=df.x + np.sin(df.o * df.t) + df.d * df.t))
    assert_allclose(twin.coef(), m.coef(), 1e-9)


def test_a_row_that_is_fitted_very_badly_does_not_end_the_iteration():
    df = draw("poisson").assign(y=lambda d: d.y * 1000.0)
    df.loc[0, ["x1", "y"]] = -150.0, 1.0
    m = fp.fepois(MODEL, df, "hetero")
    coef, _, influence, _ = fisher_scoring(
        "poisson", df.y.to_numpy(), df[["x1", "x2"]].to_numpy(), dummies(df, "firm", "year")
    )
    assert m.fitted()[0] < 1e-12
    assert_allclose(m.coef(), coef, 1e-8)
    assert_allclose(m.with_vcov("HC0").vcov(), influence.T @ influence, 1e-7)


def test_varying_slopes_and_shares():
    df = draw("logit").assign(y=lambda d: (d.y + special.expit(d.x1)) / 2)
    effects = dummies(df, "firm")
    for family in ("poisson", "logit", "probit"):
        dense = fisher_scoring(
            family, df.y.to_numpy(), df[["x1"]].to_numpy(), np.c_[effects, effects * df[["z"]].values]
        )
        assert_allclose(fp.feglm("y ~ x1 | firm[z]", df, family).coef(), dense[0], 1e-8)


def test_gaussian_is_least_squares_with_z_tests(panel):
    m, ols = fp.feglm(MODEL, panel, weights="w"), fp.feols(MODEL, panel, weights="w")
    assert_allclose(m.vcov(), ols.vcov())
    assert m.info.df == np.inf
    assert_allclose(m.predict(panel, type="link"), ols.fitted())


def test_perfect_groups_are_dropped_and_counted():
    df = draw("logit")
    df.loc[df.firm == 0, "y"], df.loc[df.firm == 1, "y"] = 0, 1
    assert fp.fepois(MODEL, df).dropped == {"perfect fit": (df.firm == 0).sum()}
    m = fp.feglm(MODEL, df, "logit")
    assert m.dropped == {"perfect fit": (df.firm < 2).sum()}
    with pytest.warns(errors.DataWarning, match="unseen"):
        assert (m.predict(df).isna() == (df.firm < 2)).all()
    with pytest.warns(errors.DataWarning, match="despite fixef_rm"):
        fp.fepois(MODEL, df, fixef_rm="none")


def test_effects_give_the_linear_predictor():
    df = draw("poisson")
    m = pickle.loads(pickle.dumps(fp.fepois("y ~ x1 + offset(z) | firm + year", df)))
    effects = sum(df[name].map(values) for name, values in m.fixef().items())
    assert_allclose(np.exp(m.coef()["x1"] * df.x1 + df.z + effects), m.predict(df))
    assert_allclose(m.predict(), m.predict(df))


@pytest.mark.parametrize("family", FAMILIES)
def test_several_lean_models_match_single_ones(family):
    df = draw(family)
    models = fit(family, "y ~ csw0(x1, x2) | year", df, fsplit="g", lean=True)
    alone = fit(family, "y ~ x1 | year", df)
    assert len(models) == 12
    assert_allclose(models[1].tidy(), alone.tidy())
    assert models[1].fitstat("pr2") == alone.fitstat("pr2")
    assert "Log-likelihood" in repr(models[0])
    with pytest.raises(errors.OptionError, match="lean"):
        models[1].predict()


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda d: fp.fepois(MODEL, d, glm_iter=2), errors.ConvergenceError, "glm_iter"),
        (lambda d: fp.fepois("y ~ 1 | x1 ~ z", d), errors.OptionError, "instrumental"),
        (lambda d: fp.fepois(MODEL, d, family="logit"), errors.OptionError, "family"),
        (lambda d: fp.feglm(MODEL, d, "logti"), errors.OptionError, "logit"),
        (lambda d: fp.feglm(MODEL, d, "logit"), errors.DataError, "between 0 and 1"),
        (lambda d: fp.fenegbin("x2 ~ x1", d), errors.DataError, "negative"),
        (lambda d: fp.fepois("y ~ x1", d.assign(y=0)), errors.DataError, "zero in every row"),
        (lambda d: fp.fenegbin("count ~ x1", d), errors.EstimationError, "overdispersion"),
        (lambda d: fp.fepois(MODEL, d).predict(type="mean"), errors.OptionError, "response"),
        (lambda d: fp.fepois("y ~ I(x1 * 1e200)", d), errors.DataError, "Rescale"),
        (lambda d: fp.fepois("y ~ x1", d.assign(o=d.year * 1e3), offset="o"), errors.FepanelError, "offset"),
    ],
)
def test_refusals(call, error, words):
    with warnings.catch_warnings(), pytest.raises(error, match=words):
        warnings.simplefilter("error")
        call(draw("poisson"))


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_a_group_that_outliers_fit_to_rounding_error_does_not_stall_the_iteration(family):
    df = draw(family)
    outliers = df.head(2).assign(firm=99, x1=[-500.0, 700.0], y=[0.0, 1.0])
    assert_allclose(fp.feglm(MODEL, pd.concat([df, outliers]), family).coef(), fp.feglm(MODEL, df, family).coef())


def test_negative_binomial_gives_the_numbers_of_glm_nb():
    """R: MASS::glm.nb(Days ~ Sex + Eth + Lrn + Age, quine)."""
    m = fp.fenegbin("Days ~ Sex + Eth + Lrn | Age", load("MASS/quine"), ssc=fp.ssc(k_adj=False))
    assert_allclose(m.coef(), [0.08232028, -0.56937170, 0.29210916], 1e-6)
    assert_allclose(m.se(), [0.1599150, 0.1533334, 0.1864747], 1e-6)
    assert_allclose([m.theta, m.fitstat("aic"), m.fitstat("deviance")], [1.27489265, 1109.15101829, 167.95180082], 1e-8)
