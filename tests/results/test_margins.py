"""Marginal effects, functions of the coefficients and decompositions, against dummies and other spellings."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import fepanel as fp
from tests.support import load

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")


@pytest.fixture
def df():
    frame = load("choice.csv").query("id <= 25")
    return frame.assign(count=1 + frame.year % 3, cost=np.exp(frame.spend / 4))


def assert_same(got, want, rtol=1e-6):
    assert_allclose(got.tidy().iloc[:, :2], want.tidy().iloc[:, :2], rtol)


@pytest.mark.parametrize(
    ("outcome", "family", "link", "vcov"),
    [
        ("buy", "binomial", "cloglog", "~id"),
        ("buy", "quasibinomial", "probit", "iid"),
        ("buy", "logit", None, "HC3"),
        ("visits", "quasipoisson", None, "DK(1) ~ year"),
        ("cost", "gamma", "log", "iid"),
        ("cost", "gamma", "inverse", "hetero"),
        ("cost", "gaussian", "log", "NW(1) ~ id + year"),
        ("spend", "gaussian", None, "~id"),
    ],
)
def test_absorbed_effects_are_dummies(df, outcome, family, link, vcov):
    def margins(right):
        m = fp.feglm(f"{outcome} ~ x*d + log(z) + g {right}", df, family, vcov, link=link, weights="w", glm_tol=1e-10)
        return m.margins(["x", "d", "g", "z"], at={"z": [1, 2]})

    assert_same(margins("| year"), margins("+ factor(year)"), 1e-5)


def test_statsmodels(df):
    theirs = smf.probit("buy ~ x + z + d", df).fit(disp=0).get_margeff(dummy=True)
    assert_allclose(fp.feglm("buy ~ x + z + d", df, "probit").margins().coef(), theirs.margeff, 1e-6)
    theirs = smf.poisson("visits ~ x + z", df).fit(disp=0).get_margeff()
    ours = fp.fepois("visits ~ x + z", df, ssc=fp.ssc(k_adj=False)).margins()
    assert_allclose([ours.coef(), ours.se()], [theirs.margeff, theirs.margeff_se], 1e-5)


@pytest.mark.parametrize(
    "right",
    [
        "poly(x, 2) + i(g, x, ref='a') + g + d",
        "scale(x)*factor(g) + I(x*x) + I(d == 1)",
        "x + np.square(x) + I(g == 'b')*x + I(g == 'c')*x + d",
    ],
)
@pytest.mark.parametrize("types", [{}, {"g": "category", "d": bool, "x": "Float64"}])
def test_spellings(df, right, types):
    want = fp.feglm("buy ~ x*g + x^2 + d | id", df, "logit").margins(["x", "g", "d"], at={"d": 1})
    got = fp.feglm(f"buy ~ {right} | id", df.astype(types), "logit").margins(["x", "g", "d"], at={"d": True})
    assert_same(got, want)


def test_dropped_rows_count_by_their_weights(df):
    formula, expanded = "buy ~ x + d | id", df.loc[df.index.repeat(df["count"])]
    m = fp.feglm(formula, df, "logit", "hetero", weights="count", weights_type="frequency")
    assert m.dropped["perfect fit"]
    assert_same(m.margins(), fp.feglm(formula, expanded, "logit", "hetero").margins())
    assert_same(m.bias_corrected(), fp.feglm(formula, expanded, "logit", "hetero").bias_corrected())


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_derivatives_over_many_magnitudes(df, scale):
    df["size"] = np.exp(8 * df.x) * scale
    m = fp.feols("spend ~ log(size)", df)
    assert m.margins().coef()["size"] == pytest.approx(m.coef().iloc[1] * (1 / df["size"]).mean(), rel=1e-7)
    m = fp.feols("spend ~ I(1 + size/sd(size))", df)
    assert m.margins().coef()["size"] == pytest.approx(m.coef().iloc[1] / df["size"].std(), rel=1e-6)


def test_a_jump_is_left_out_and_named(df):
    m = fp.feols("spend ~ visits + I(visits > 0)", df)
    with pytest.warns(fp.FepanelWarning, match="jump"):
        assert m.margins().coef()["visits"] == pytest.approx(m.coef()["visits"])


def test_the_reference_is_the_models(df):
    m = fp.feols("spend ~ i(g, ref='b')", df)
    pd.testing.assert_frame_equal(m.margins().tidy(), m.tidy().iloc[1:])


def test_an_effect_that_needs_a_removed_term_is_nan(df):
    m = fp.feols("spend ~ x*treated | id", df.assign(treated=df.id % 2))
    with pytest.warns(fp.FepanelWarning, match="NaN for treated"):
        assert list(m.margins().coef().isna()) == [False, True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit("spend ~ x + l(x) + z").margins(), "lag.*z"),
        (lambda fit: fit("spend ~ log(z)").margins("log(z)"), "not a column"),
        (lambda fit: fit("spend ~ log(z)").margins(at={"z": -1}), "finite"),
        (lambda fit: fit("spend ~ x*g").margins(at={"g": "q"}), "no level"),
        (lambda fit: fit("spend ~ x", lean=True).margins(), "lean"),
        (lambda fit: fit("spend ~ x").margins().with_vcov("hetero"), "derived"),
        (lambda fit: fit("spend ~ x").estimate("log(-x)"), "finite"),
        (lambda fit: fit("spend ~ x").estimate("x > 1"), "cannot be read"),
        (lambda fit: fit("spend ~ x + z").decompose("x", {"a": "z", "b": "z"}), "twice"),
        (lambda fit: fit("spend ~ x + z", vcov="CR2").decompose("x"), "slopes alone"),
        (lambda fit: fit("spend ~ x | z ~ w").decompose("x"), "instruments"),
    ],
)
def test_refusals(df, call, message):
    with pytest.raises(fp.FepanelError, match=message):
        call(lambda formula, **options: fp.feols(formula, df, index=("id", "year"), **options))


@pytest.mark.parametrize("vcov", ["CR2", "~id + year"])
def test_a_linear_function_is_a_wald_test(df, vcov):
    m = fp.feols("spend ~ x + z | id", df, vcov)
    assert m.estimate("2*x - z**1 - 1").pvalue().iloc[0] == pytest.approx(m.wald("2*x - z = 1").pvalue)


def test_gradients(df):
    m = fp.feols("spend ~ x + z", df, lean=True)
    b, steps = m.coef().to_numpy(), 1e-6 * np.eye(3)
    f = lambda b: np.sqrt(b[1]) * np.exp(-b[2]) / np.log(2 + b[1] ** b[2]) + b[2] ** 2  # noqa: E731
    gradient = np.array([f(b + h) - f(b - h) for h in steps]) / 2e-6
    got = m.estimate("sqrt(x) * exp(-z) / log(2 + x^z) + z^2").tidy().iloc[0]
    assert_allclose(got.iloc[:2], [f(b), np.sqrt(gradient @ m.vcov().to_numpy() @ gradient)], 1e-7)


def test_the_parts_sum_to_the_change(df):
    options = {"weights": "count", "weights_type": "frequency"}
    long, short = (fp.feols(f"spend ~ x + d {more} | id", df, **options) for more in ("+ z + g", ""))
    groups = {"g": ["g::b", "g::c"], "z": "z"}
    parts = long.decompose("x", ["g", "z"])
    assert_allclose([parts.coef().iloc[:2].sum(), parts.coef()["total"]], short.coef()["x"] - long.coef()["x"])
    assert_same(
        parts, fp.feols("spend ~ x + d + z + g | id", df.loc[df.index.repeat(df["count"])]).decompose("x", groups)
    )


def test_the_correction_removes_most_of_the_bias():
    rng, unit = np.random.default_rng(0), np.arange(16_000) // 8
    effect = rng.normal(size=2000)[unit] / 2
    x = rng.normal(size=unit.size) + effect
    data = pd.DataFrame({"unit": unit, "x": x, "y": (x + effect + rng.logistic(size=unit.size) > 0) * 1})
    m = fp.feglm("y ~ x | unit", data, "logit")
    assert abs(m.bias_corrected().coef()["x"] - 1) < 0.05 < 0.12 < m.coef()["x"] - 1


@pytest.mark.parametrize(
    ("formula", "options", "call", "message"),
    [
        ("buy ~ x", {}, lambda m: m.bias_corrected(), "one or two"),
        ("buy ~ x | id", {"weights": "w"}, lambda m: m.bias_corrected(), "frequencies"),
        ("buy ~ x | id", {}, lambda m: m.bias_corrected(1), "index"),
        ("buy ~ x | year", {"index": ("id", "year")}, lambda m: m.bias_corrected(1), "not an effect"),
        ("buy ~ x | id", {}, lambda m: m.bias_corrected().margins(), "correction of its own"),
        ("buy ~ x | id", {}, lambda m: m.bias_corrected().bias_corrected(), "already"),
    ],
)
def test_refusals_of_the_correction(df, formula, options, call, message):
    with pytest.raises(fp.errors.OptionError, match=message):
        call(fp.feglm(formula, df, "logit", **options))


@pytest.mark.parametrize(
    ("term", "name", "by_hand"),
    [
        ("i(year, bin=list(late=~x > cut), ref='late')", "year", "i(era, ref=9999)"),
        ("x*factor(bin(z, 'cut::1]2]'))", "z", "x*factor(piece)"),
        ("factor(z > 1)", "z", "factor(high)"),
    ],
)
def test_a_binned_column_has_an_effect_for_each_bin(df, term, name, by_hand):
    cut = int(df.year.median())
    df = df.assign(era=df.year.where(df.year <= cut, 9999), piece=np.digitize(df.z, [1, 2], True), high=df.z > 1)
    got, want = (fp.feglm(f"buy ~ x + {right} | id", df, "probit", weights="w") for right in (term, by_hand))
    assert_same(got.margins(), want.margins())
    assert set(got.margins(name).coef().index) <= set(got.coef().index)


def test_at_takes_the_name_of_a_bin(df):
    m = fp.feols("spend ~ x*factor(bin(g, list(ab=c('a', 'b'))))", df)
    assert_same(m.margins("x", at={"g": "ab"}), m.margins("x", at={"g": "b"}))


def test_an_effect_that_the_formula_rules_out_is_zero(df):
    found = fp.feglm("buy ~ x + i(g, keep='b')", df, "logit").margins("g")
    assert found.coef()["g::c"] == 0
    assert list(found.se().isna()) == [False, True]
    assert list(fp.feols("spend ~ x:z", df).margins("x", at={"z": [0, 1]}).coef() == 0) == [True, False]


@pytest.mark.parametrize("family", ["gaussian", "logit"])
def test_a_redundant_column_changes_no_effect(df, family):
    got, want = (fp.feglm(f"buy ~ {right} | year", df, family) for right in ("x + g + i(g, x)", "x*g"))
    assert got.collinear
    assert_same(got.margins(), want.margins())


def test_an_empty_cell_leaves_its_effects_unknown(df):
    m = fp.feols("spend ~ g*d", df[(df.g != "c") | (df.d == 0)])
    assert list(m.margins().coef().isna()) == [False, True, True]


def test_a_function_that_reads_other_rows_is_refused(df):
    def centred(x):
        return x - x.mean()

    def cube(x):
        return x**3

    with pytest.raises(fp.errors.OptionError, match="other rows of 'x'"):
        fp.feols("spend ~ centred(x)*z", df).margins()
    assert_same(fp.feols("spend ~ cube(x)", df).margins(), fp.feols("spend ~ x^3", df).margins())


def test_a_mean_that_is_held_fixed_is_named(df):
    with pytest.warns(fp.FepanelWarning, match="x is in a unit's or a period's mean"):
        fp.feols("spend ~ x + Between(x)", df, index=("id", "year")).margins()


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("l(x)", "l(x, 1)"),
        ("lag(x, 2)", "l(x, 2)"),
        ("diff(log(z))", "d(log(z), 1)"),
        ("z:lag(x)", "l(x, 1):z"),
        ("I(z**2)", "I(z^2)"),
        ("z:g::b", "g::b:z"),
    ],
)
def test_a_coefficient_may_be_spelt_as_in_a_formula(df, typed, name):
    m = fp.feols("spend ~ l(x, 1:2) + g*z + l(x):z + d(log(z)) + z^2", df, index=("id", "year"))
    assert m.estimate(f"2*{typed}").coef().item() == 2 * m.coef()[name]
    assert m.wald(f"{typed} = 0").pvalue == pytest.approx(m.pvalue()[name])


@pytest.mark.parametrize("side", ["factor(x > 0)", "i(x, bin='cut::0]', ref=TRUE)"])
def test_a_running_variable_has_a_slope_however_its_side_is_spelt(df, side):
    with pytest.warns(fp.FepanelWarning, match="leaves out any jump"):
        found = fp.feols(f"spend ~ x*{side}", df).margins()
    assert_same(found, fp.feols("spend ~ x*I(x > 0)", df).margins())


@pytest.fixture
def fixed(df):
    """Add a trait of each unit, of each year, and an age that the two explain together."""
    return df.assign(black=df.id % 2, post=(df.year > df.year.median()) * 1, age=df.year + df.id % 7 + 20.0)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    ("right", "name"),
    [
        ("x:black | id", "black"),
        ("I(x - 10):black | id", "black"),
        ("I(x*black) | id", "black"),
        ("x:factor(black) | id", "black"),
        ("x:black + factor(id)", "black"),
        ("black + x:black + factor(id)", "black"),
        ("black:post | id + year", "post"),
        ("log(age) | id + year", "age"),
        ("age:d + factor(year) | id", "age"),
        ("z:d | year[z]", "z"),
        ("log(size):d | id + year", "size"),
        ("i(year, black, ref=TRUE) | id + year", "year"),
    ],
)
def test_an_absorbed_variable_has_no_effect(fixed, family, right, name):
    m = fp.feglm(f"visits ~ x + {right}", fixed.assign(size=np.exp(fixed.age / 9)), family)
    with pytest.warns(fp.FepanelWarning, match=f"absorb {name}"):
        found = m.margins(["x", name]).tidy()
    assert found.iloc[0].notna().all()
    assert found.iloc[1:].isna().all(axis=None)


@pytest.mark.parametrize(
    ("call", "right", "name"),
    [
        (lambda f, d: fp.plm(f, d, ("id", "year")), "x:black", "black"),
        (lambda f, d: fp.plm(f, d, ("id", "year"), model="fd"), "x:black", "black"),
        (lambda f, d: fp.plm(f, d, ("id", "year"), model="fd"), "x:age", "age"),
        (lambda f, d: fp.plm(f, d, ("id", "year"), model="between"), "x:post", "post"),
        (lambda f, d: fp.pggls(f, d, ("id", "year"), model="within"), "x:black", "black"),
        (lambda f, d: fp.hpj(f + " | id", d, ("id", "year")), "x:black", "black"),
        (lambda f, d: fp.ife(f + " | id", d, ("id", "year"), factors=1), "x:black", "black"),
    ],
)
def test_a_transform_absorbs_as_effects_do(call, right, name):
    rng, (unit, year) = np.random.default_rng(0), np.divmod(np.arange(240), 6)
    data = pd.DataFrame({"id": unit, "year": year, "black": unit % 2, "post": year // 3, "age": year + unit % 7})
    m = call(f"y ~ x + {right}", data.assign(x=rng.normal(size=240), y=rng.normal(size=240)))
    assert m.margins().coef().isna().to_dict() == {"x": False, name: True}


def test_only_the_levels_that_no_unit_leaves_are_absorbed(df):
    df["g"] = np.where(df.id % 3 == 0, "c", np.where(df.z > 1, "a", "b"))
    m = fp.feols("spend ~ x + x:g | id", df)
    assert_allclose(m.margins("g").coef(), [m.coef()["x:g::b"] * df.x.mean(), np.nan])


def test_an_absorbed_variable_can_be_set_only_in_a_linear_model(fixed):
    m = fp.feols("spend ~ x + x:black | id", fixed)
    assert_allclose(m.margins("x", at={"black": [0, 1]}).coef(), m.coef().cumsum())
    with pytest.raises(fp.errors.EstimationError, match="absorb black"):
        fp.fepois("visits ~ x + x:black | id", fixed).margins("x", at={"black": 1})


def test_a_large_origin_is_not_mistaken_for_absorption(df):
    m = fp.feols("spend ~ x + x:time", df.assign(time=1e6 + df.z))
    assert m.margins("time").coef().item() == pytest.approx(m.coef()["x:time"] * df.x.mean())


def test_the_levels_of_a_factor_are_differences_of_predictions():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(1200) % 30, "x": rng.normal(size=1200), "y": rng.poisson(3, 1200)})
    m = fp.fepois("y ~ x*factor(g)", data)
    means = np.array([m.predict(data.assign(g=level)).mean() for level in range(30)])
    assert_allclose(m.margins("g").coef(), means[1:] - means[0], atol=1e-10)


@pytest.mark.parametrize("at", [dict.fromkeys("xzw", np.arange(100)), {"x": range(10**12)}])
def test_an_absurd_grid_is_refused(df, at):
    with pytest.raises(fp.errors.OptionError, match="combinations"):
        fp.feols("spend ~ x*z + w", df).margins("x", at=at)


def test_a_long_grid_shows_its_progress(df, monkeypatch, capsys):
    monkeypatch.setattr("fepanel._support.progress.QUIET_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    fp.feols("spend ~ x*z", df).margins("x", at={"z": [1, 2]})
    assert "margins: [###" in capsys.readouterr().err


@pytest.mark.parametrize("lag", [0, 1])
@pytest.mark.parametrize(
    ("effects", "redundant"),
    [("id", "id + black"), ("id", "black + id"), ("id", "id + copy"), ("id + year", "post + id + year + black")],
)
def test_a_redundant_effect_adds_no_correction(fixed, effects, redundant, lag):
    data = fixed.assign(copy=-fixed.id)
    got, want = (fp.feglm(f"buy ~ x + z | {own}", data, "probit", index=("id", "year")) for own in (redundant, effects))
    assert_allclose(got.bias_corrected(lag).coef(), want.bias_corrected(lag).coef(), 1e-6)


def test_a_firm_with_no_movers_adds_no_correction(df):
    """The stayers' firms are all redundant, however the stayers are dealt among them."""

    def corrected(firm_of_stayers):
        data = df.assign(firm=np.where(df.id <= 12, df.year % 2, firm_of_stayers))
        return fp.feglm("buy ~ x + z | id + firm", data, "logit").bias_corrected().coef()

    assert_allclose(corrected(10 + df.id), corrected(10 + df.id % 2), 1e-6)


def test_mundlaks_means_take_the_effect_of_a_trait_in_an_interaction(panel):
    df = panel.assign(big=panel.firm % 2, old=panel.firm % 3)
    m = fp.plm("y ~ x1*big + old", df, ("firm", "year"), model="cre")
    with pytest.warns(fp.FepanelWarning, match="NaN for big"):
        got = m.margins().coef()
    assert got.isna().to_dict() == {"x1": False, "big": True, "old": False}
