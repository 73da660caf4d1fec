"""The further random-effects models, AR(1) errors, restrictions and the within constant, against dense algebra."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import fepanel as fp
from fepanel import errors
from tests.support import dummies, load, random_panel

INDEX, F = ("firm", "year"), "y ~ x1 + x2"
plm = partial(fp.plm, index=INDEX)


@pytest.fixture
def df():
    df = random_panel(6, 24, 6)
    region = np.minimum(df.firm // 3, 6)
    return df.assign(region=region, y=df.y + 2 * np.sin(2 * region) + 2 * np.cos(5 * df.firm) + np.sin(df.year))


def regressors(df):
    return np.column_stack([np.ones(len(df)), df.x1, df.x2])


def gls(x, y, omega):
    return np.linalg.solve(x.T @ np.linalg.solve(omega, x), x.T @ np.linalg.solve(omega, y))


@pytest.mark.filterwarnings("ignore:.*set to zero")
@pytest.mark.parametrize("method", ["swar", "walhus", "amemiya"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_nested_variances_solve_the_exact_expectations(df, method, weights):
    root = np.sqrt(df.w.to_numpy() if weights else np.ones(len(df)))[:, None]
    x, y, eye = regressors(df) * root, df.y.to_numpy() * root[:, 0], np.eye(len(df))
    loadings = [eye, dummies(df, "firm") * root, dummies(df, "region") * root]
    unit, group, whole = (d @ np.linalg.pinv(d) for d in (*loadings[1:], root))
    forms, multiples = [], []
    for band in (eye - unit, unit - group, group):
        fitted = {"swar": band, "walhus": eye, "amemiya": eye - unit}[method]
        maker = eye - x @ np.linalg.pinv(fitted @ x, 1e-10) @ fitted
        maker = (eye - whole) @ maker if method == "amemiya" else maker
        form = maker.T @ band @ maker
        forms.append(y @ form @ y)
        multiples.append([np.trace(d.T @ form @ d) for d in loadings])
    want = np.maximum(np.linalg.solve(multiples, forms), 0)
    m = plm(F, df, model="random", effect="nested", group="region", random_method=method, weights=weights)
    assert_allclose(list(m.ercomp().sigma2.values()), want)
    omega = sum(value * d @ d.T for value, d in zip(want, loadings, strict=True))
    assert_allclose(m.coef(), gls(x, y, omega))
    assert_allclose(m.ranef("group"), want[2] * loadings[2].T @ np.linalg.solve(omega, y - x @ m.coef()), atol=1e-12)


def test_nested_units_must_stay_in_one_group(df):
    with pytest.raises(errors.DataError, match="stay in one g"):
        plm(F, df, model="random", effect="nested", group="g")
    with pytest.raises(errors.EstimationError, match="fewer groups than units"):
        plm(F, df, model="random", effect="nested", group="firm")


@pytest.mark.parametrize(("effect", "by", "weights"), [("individual", "firm", "w"), ("time", "year", None)])
def test_ml_is_the_maximum_of_the_normal_density(df, effect, by, weights):
    x, d, noise = regressors(df), dummies(df, by), np.diag(1 / df.w) if weights else np.eye(len(df))

    def deviance(logs):
        omega = np.exp(logs[0]) * noise + np.exp(logs[1]) * d @ d.T
        return -stats.multivariate_normal.logpdf(df.y, x @ gls(x, df.y, omega), omega)

    m = plm(F, df, model="random", effect=effect, random_method="ml", weights=weights)
    found = np.log(list(m.ercomp().sigma2.values()))
    assert m.fitstat("ll") == pytest.approx(-deviance(found))
    assert optimize.minimize(deviance, found + 0.3).fun == pytest.approx(-m.fitstat("ll"), abs=1e-6)


def test_ml_at_the_boundary_is_the_pooled_model(df):
    df["y"] = df.z - df.groupby("firm").z.transform("mean")
    with pytest.warns(errors.InferenceWarning, match="pooled"):
        m = plm(F, df, model="random", random_method="ml")
    assert m.fitstat("ll") == pytest.approx(plm(F, df, model="pooling").fitstat("ll"))


@pytest.mark.parametrize("method", ["stata", "stata_sa"])
def test_statas_variances_are_swamy_aroras_when_balanced(method):
    fit = partial(plm, "invest ~ value + capital", fp.datasets.grunfeld(), model="random")
    pd.testing.assert_frame_equal(fit(random_method=method).tidy(), fit().tidy())


@pytest.mark.parametrize("weights", [None, "w"])
def test_cre_has_the_within_slopes(df, weights):
    formula = "y ~ x1 + x2 + factor(year) + region"
    m = plm(formula, df, model="cre", weights=weights, vcov="cluster")
    within = plm("y ~ x1 + x2", df, effect="twoways", weights=weights)
    assert_allclose(m.coef()[["x1", "x2"]], within.coef())
    assert "Between(region)" not in m.coef()
    assert m.fitstat("mundlak").statistic == pytest.approx(m.wald(keep="Between", test="chi2").statistic)


def test_cre_predicts_with_the_fits_means_and_a_new_units_own(df):
    m = plm(F, df, model="cre")
    assert_allclose(m.predict(df.head(5)), m.fitted().head(5))
    assert_allclose(m.predict(df.assign(firm=df.firm + 100)), m.fitted())
    with pytest.raises(errors.OptionError, match="mundlak"):
        fp.phtest(plm(F, df), m)


def test_random_ar1_is_gls_across_gaps(df):
    m = plm(F, df, model="random", ar="common")
    (idios, effect), d, year = m.ercomp().sigma2.values(), dummies(df, "firm"), df.year.to_numpy()
    omega = d @ d.T * (effect + idios * m.rho ** np.abs(year[:, None] - year) / (1 - m.rho**2))
    assert_allclose(m.coef(), gls(regressors(df), df.y, omega))
    assert_allclose(m.ranef(), effect * d.T @ np.linalg.solve(omega, m.resid()))


def test_within_ar1_warns_of_gaps_and_is_refused_by_tests(df):
    with pytest.warns(errors.InferenceWarning, match="follow a gap"):
        m = plm(F, df, ar="common")
    assert m.dropped == {"first period": 24}
    with pytest.raises(errors.OptionError, match="AR"):
        fp.pwartest(m)


@pytest.mark.parametrize("model", ["pooling", "within", "fd", "between"])
@pytest.mark.parametrize("vcov", ["iid", "hetero", "HC3", "~state", "CR2 ~ state"])
def test_a_restriction_is_a_substitution(df, model, vcov):
    options = {"model": model, "vcov": vcov, "weights": "w"}
    got = plm("y ~ x1 + x2 + z", df, restrict="x1 + 2*x2 = 1, z = 0.5", **options)
    want = plm("I(y - x1 - z/2) ~ I(x2 - 2*x1)", df, **options)
    assert_allclose(got.tidy().loc["x2"], want.tidy().iloc[-1])
    assert got.se()["x1"] == pytest.approx(2 * got.se()["x2"])
    assert_allclose(got.tidy().loc["z"].iloc[:4], [0.5, 0, np.nan, np.nan])
    assert_allclose(got.resid(), want.resid(), atol=1e-10)


@pytest.mark.parametrize("text", ["x1 = 1, x1 = 2", "x1 = 1, x2 = 0", "x1 * x2 = 1", "x9 = 0", ""])
def test_bad_restrictions(df, text):
    with pytest.raises(errors.OptionError):
        plm(F, df, restrict=text)


@pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
@pytest.mark.parametrize("formula", [F, "y ~ x1 + x2 | l(x1) + z + x2"])
@pytest.mark.parametrize("vcov", ["iid", "hetero", "cluster", "twoway", "DK(1)", "NW(1)", "PCSE"])
@pytest.mark.parametrize("ssc", [None, "plm-HC3"])
def test_the_constant_changes_nothing_else(df, formula, vcov, ssc):
    plain, m = (plm(formula, df, effect="twoways", weights="w", vcov=vcov, ssc=ssc, intercept=i) for i in (False, True))
    pd.testing.assert_frame_equal(m.tidy().iloc[1:], plain.tidy())
    assert_allclose(m.predict(df), plain.predict(df))
    assert [m.fitstat(name) for name in ("war2", "sigma_u")] == [plain.fitstat(name) for name in ("war2", "sigma_u")]


def test_the_constant_is_the_mean_effect(df):
    m, plain = plm(F, df, intercept=True), plm(F, df)
    lsdv = fp.feols("y ~ x1 + x2 + factor(firm) - 1", df)
    shares = np.append([0, 0], df.firm.value_counts(normalize=True).sort_index())
    assert_allclose(m.tidy().iloc[0, :2], [shares @ lsdv.coef(), np.sqrt(shares @ lsdv.vcov() @ shares)])
    contrasts = np.eye(26)[2:] - shares
    assert_allclose(m.fixef("dmean")["firm"], contrasts @ lsdv.coef())
    assert_allclose(m.fixef_se("dmean")["firm"] ** 2, np.diag(contrasts @ lsdv.vcov() @ contrasts.T))
    random = plm(F, df, model="random")
    assert fp.phtest(m, random) == fp.phtest(plain, random)
    assert fp.diagnose(m).recommended_vcov == fp.diagnose(plain).recommended_vcov


@pytest.mark.parametrize("vcov", ["HC3", "CR2", "CR3", "jackknife"])
def test_the_constant_has_no_leverage(df, vcov):
    with pytest.warns(errors.InferenceWarning, match="mean of the fixed effects"):
        m = plm(F, df, intercept=True, vcov=vcov)
        assert plm(F, df, intercept=True, vcov=vcov, restrict="x2 = 1").se().isna().tolist() == [True, False, False]
    plain = plm(F, df, vcov=vcov)
    assert np.isnan(m.se()["Intercept"])
    pd.testing.assert_frame_equal(m.tidy().iloc[1:], plain.tidy())
    assert m.wald().pvalue == pytest.approx(plain.wald().pvalue)


def test_two_way_clustered_constant_keeps_fixests_errors():
    m = plm("inv ~ value + capital", load("plm/Grunfeld"), effect="twoways", intercept=True, vcov="cluster")
    # R's within_intercept with type "sss" counts 3 parameters, where the within model counts its periods too.
    assert_allclose(m.se() * np.sqrt(178 / 197), [21.09431980279, 0.01028920697218, 0.0454824946553])


def test_a_third_part_must_be_the_varying_endogenous_regressors(df):
    r_style = partial(plm, data=df, model="random", random_method="ht", inst_method="baltagi")
    want = plm("y ~ x1 + x2 + region | x2", df, model="ht")
    pd.testing.assert_frame_equal(r_style("y ~ x1 + x2 + region | x2 | x1").tidy(), want.tidy())
    for rest in ("", "| region", "| x1 + x2", "| z"):
        with pytest.raises(errors.FormulaError, match=r'third part.*model="ht"'):
            r_style(f"y ~ x1 + x2 + region | x2 {rest}")


@pytest.mark.parametrize(
    "options",
    [
        {"model": "random", "random_dfcor": 1},
        {"model": "random", "random_dfcor": 3, "random_method": "ml"},
        {"model": "random", "random_method": "stata", "weights": "w"},
        {"model": "random", "random_method": "ml", "effect": "twoways"},
        {"model": "random", "random_method": "ml", "restrict": "x1 = 1"},
        {"model": "random", "effect": "nested"},
        {"model": "random", "group": "region"},
        {"effect": "nested", "group": "region"},
        {"model": "cre", "effect": "time"},
        {"model": "pooling", "ar": "common"},
        {"model": "pooling", "intercept": True},
        {"ar": "common", "weights": "w"},
        {"ar": "common", "intercept": True},
        {"ar": "common", "index": ("firm", None)},
        {"ar": "common", "formula": "y ~ x1 | z"},
        {"model": "cre", "formula": "y ~ x1 | z"},
        {"restrict": "x1 = 1", "formula": "y ~ x1 + x2 | z + x2"},
    ],
    ids=str,
)
def test_options_that_do_not_combine(df, options):
    with pytest.raises(errors.OptionError):
        plm(**({"formula": F, "data": df} | options))


@pytest.mark.parametrize("options", [{}, {"effect": "twoways"}, {"effect": "nested", "group": "state"}])
@pytest.mark.filterwarnings("ignore:The variance")
def test_amemiya_takes_dummies_that_make_up_the_intercept(panel, options):
    full, usual = (
        plm(f"y ~ {start} + x1 + g", panel, model="random", random_method="amemiya", **options) for start in "01"
    )
    assert full.ercomp().sigma2 == pytest.approx(usual.ercomp().sigma2)
    assert_allclose(full.fitted(), usual.fitted())


def test_mundlaks_test_counts_a_mean_that_the_formula_wrote_out(panel):
    written, added = (plm(F + more, panel, model="cre").fitstat("mundlak") for more in (" + Between(x1)", ""))
    assert written.df == added.df == (2,)
    assert written.statistic == pytest.approx(added.statistic)


@pytest.mark.parametrize("intercept", [False, True])
def test_wald_names_the_restriction_that_settles_its_hypothesis(panel, intercept):
    m = plm(F + " + z", panel, restrict="0.1*x1 + 0.3*x2 = 0.7", intercept=intercept)
    for hypothesis in (None, "x1 + 3*x2 = 0", "x1 = 0, x2 = 0"):
        with pytest.raises(errors.OptionError, match="restrict="):
            m.wald(hypothesis)
    assert m.wald("x1 = 0").statistic == pytest.approx(m.tstat()["x1"] ** 2)
