"""The tests against dense calculations from their definitions, and against what must not change them."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import fepanel as fp
from fepanel._algebra import pairs as _pairs
from tests.support import dummies, load, project_off, random_panel

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.errors.InferenceWarning")

INDEX = ("firm", "year")
CALLS = {
    "pFtest": fp.pFtest,
    "plmtest": lambda m: fp.plmtest(m, "twoways", "kw"),
    "pwtest": fp.pwtest,
    "pooltest": fp.pooltest,
    "white": fp.white_test,
    "bp": fp.bptest,
    "glejser": fp.glejser_test,
    "gq": lambda m: fp.gqtest(m, "year", 0.1),
    "szroeter": lambda m: fp.szroeter_test(m, "z"),
    "groupwise": fp.groupwise_test,
    "arch": fp.arch_test,
    "bg": lambda m: fp.pbgtest(m, 2),
    "dw": fp.pdwtest,
    "lbi": lambda m: fp.pbnftest(m, "lbi"),
    "war": fp.pwartest,
    "wfd": fp.pwfdtest,
    "bsy": fp.pbsytest,
    "cd": fp.pcdtest,
    "sclm": lambda m: fp.pcdtest(m, "sclm"),
}


def within(df, effects="firm", **options):
    return fp.feols(f"y ~ x1 + x2 | {effects}", df, index=INDEX, **options)


def ssr_and_rank(y, design, weights=None):
    e = project_off(np.asarray(y)[:, None], design, weights)[:, 0]
    return (e**2 if weights is None else e**2 * weights).sum(), np.linalg.matrix_rank(design)


def assert_f(test, df, narrow, wide, weights=None):
    (small, k0), (large, k1) = (ssr_and_rank(df.y, design, weights) for design in (narrow, wide))
    assert test.df == (k1 - k0, len(df) - k1)
    assert test.statistic == pytest.approx((small - large) / (k1 - k0) / (large / (len(df) - k1)))


@pytest.mark.parametrize("name", CALLS)
def test_order_units_labels_and_estimator_do_not_matter(name, panel):
    other = panel.sample(frac=1, random_state=1)
    other = other.assign(
        y=1e6 * other.y + 3e6,
        x1=1e-5 * other.x1,
        x2=other.x2 + 1e4,
        firm=other.firm.map("F{:03}".format),
        year=pd.to_datetime(other.year.astype(str)),
    )
    incomplete = other.head(3).assign(firm="new", x1=np.nan, year=other.year.unique()[:3])
    expected = CALLS[name](within(panel))
    for m in (within(pd.concat([other, incomplete])), fp.plm("y ~ x1 + x2", panel, INDEX)):
        assert CALLS[name](m).statistic == pytest.approx(expected.statistic, rel=1e-6)
        assert CALLS[name](m).df == expected.df


@pytest.mark.parametrize("name", CALLS)
def test_an_offset_is_taken_from_the_outcome(name, panel):
    expected = CALLS[name](within(panel.assign(y=panel.y - panel.w))).statistic
    assert CALLS[name](within(panel, offset="w")).statistic == pytest.approx(expected)


def test_the_within_test_refits_other_models(panel):
    assert fp.pwartest(fp.plm("y ~ x1 + x2", panel, INDEX, model="random")).statistic == pytest.approx(
        fp.pwartest(within(panel)).statistic
    )


@pytest.mark.parametrize("weights", [None, "w"])
def test_effects_f_test_counts_any_effects_by_rank(panel, weights):
    x = np.column_stack([np.ones(len(panel)), panel.x1, panel.x2])
    test = fp.pFtest(within(panel, "firm + state + g", weights=weights))
    assert_f(test, panel, x, np.hstack([x, dummies(panel, "firm", "g")]), weights and panel.w.to_numpy())


def test_frequency_weights_equal_the_expanded_data(panel):
    weighted = fp.pFtest(within(panel, weights="count", weights_type="frequency"))
    expanded = fp.pFtest(fp.feols("y ~ x1 + x2 | firm", panel.loc[panel.index.repeat(panel["count"])]))
    assert (weighted.statistic, *weighted.df) == pytest.approx((expanded.statistic, *expanded.df))


@pytest.mark.parametrize("effects", [["firm"], ["firm", "year"], ["year"]])
@pytest.mark.parametrize("weights", [None, "w"])
def test_pooltest_keeps_other_effects_and_allows_short_units(effects, weights):
    df = random_panel(firms=12, years=9).query("firm > 1 or year < 2002")
    firms, x = dummies(df, "firm"), df[["x1", "x2"]].to_numpy()
    narrow = np.hstack([x, dummies(df, *effects)])
    wide = np.hstack([narrow, firms, firms * x[:, :1], firms * x[:, 1:]])
    test = fp.pooltest(within(df, " + ".join(effects), weights=weights))
    assert_f(test, df, narrow, wide, weights and df.w.to_numpy())


def test_goldfeld_quandt_refits_any_effects(panel):
    df = panel.sort_values("z")
    halves = df.iloc[len(df) // 2 :], df.iloc[: len(df) // 2]
    fits = [ssr_and_rank(h.y, np.hstack([h[["x1", "x2"]], dummies(h, "firm", "year", "g")])) for h in halves]
    dfs = tuple(len(half) - rank for half, (_, rank) in zip(halves, fits, strict=True))
    test = fp.gqtest(within(panel, "firm + year + g"), panel.z)
    assert test.df == dfs
    assert test.statistic == pytest.approx(fits[0][0] / dfs[0] / (fits[1][0] / dfs[1]))


def test_order_by_may_name_a_transformed_regressor(panel):
    m = fp.feols("y ~ log(w)", panel)
    assert fp.szroeter_test(m, "log(w)").statistic == pytest.approx(fp.szroeter_test(m, "w").statistic)


def test_white_drops_redundant_columns_in_any_pieces(panel, monkeypatch):
    m = fp.feols("y ~ x1 + I(x1^2) + g", panel)
    x = np.column_stack([np.ones(len(panel)), panel.x1, panel.x1**2, dummies(panel, "g")])
    squares = m.resid().to_numpy() ** 2
    ssr, rank = ssr_and_rank(squares, (x[:, :, None] * x[:, None]).reshape(len(x), -1))
    monkeypatch.setattr("fepanel._diagnostics.variance._PIECE_CELLS", 1)
    test = fp.white_test(m)
    assert (test.statistic, *test.df) == pytest.approx((len(x) - ssr / squares.var(), rank - 1))


@pytest.mark.filterwarnings("ignore::fepanel.errors.CollinearityWarning")
def test_first_difference_tests_use_the_differenced_rows(panel):
    fd = fp.plm("y ~ x1 + x2", panel, INDEX, model="fd")
    assert fp.pwfdtest(within(panel)).statistic == pytest.approx(fp.pwfdtest(fd).statistic)
    by_hand = fp.feols("d(y) ~ d(x1) + d(x2)", panel, index=INDEX)
    for test in (fp.pbgtest, fp.pcdtest, fp.arch_test, lambda m: fp.gqtest(m, "z")):
        assert test(fd).statistic == pytest.approx(test(by_hand).statistic)
    with_years = fp.plm("y ~ x1 + x2 + factor(year)", panel, INDEX, model="fd")
    assert fp.pwfdtest(within(panel, "firm + year")).statistic == pytest.approx(fp.pwfdtest(with_years).statistic)


@pytest.mark.parametrize("keep", [1.0, 0.9, 0.4])
@pytest.mark.parametrize("pattern_cost", [0, 1000])
def test_dependence_against_every_pair(keep, pattern_cost, monkeypatch):
    monkeypatch.setattr(_pairs, "_PATTERN_COST", pattern_cost)
    monkeypatch.setattr(_pairs, "_MAX_BLOCK", 7)
    df = random_panel(firms=25, keep=keep)
    df = df if keep == 1 else df[(df.firm % 3 > 0) | (df.year > 2001)]
    m = fp.feols("y ~ x1", df, index=INDEX)
    wide = df.assign(e=m.resid()).pivot(index="firm", columns="year", values="e").to_numpy()
    shared = [np.array([a, b])[:, np.isfinite(a + b)] for a, b in combinations(wide, 2)]
    count, r = np.array([(pair.shape[1], np.corrcoef(pair)[0, 1]) for pair in shared if pair.shape[1] > 1]).T
    assert fp.pcdtest(m).statistic == pytest.approx(np.sqrt(count) @ r / np.sqrt(r.size))
    assert (fp.pcdtest(m, "lm").statistic, *fp.pcdtest(m, "lm").df) == pytest.approx((count @ r**2, r.size))


@pytest.mark.parametrize("test", ["cd", "lm"])
def test_a_unit_with_constant_residuals_has_no_correlation(test):
    df = random_panel(keep=1.0)
    flat = df.query("firm == 0").assign(firm=99, y=1.0, x1=0.1, x2=0.3)
    assert fp.pcdtest(within(pd.concat([df, flat])), test).statistic == pytest.approx(
        fp.pcdtest(within(df), test).statistic
    )


@pytest.mark.parametrize("n", [12, 150])
def test_durbin_watson_p_value_against_simulation(n):
    rng = np.random.default_rng(n)
    df = pd.DataFrame({"t": np.arange(n), "x": rng.normal(size=n).cumsum(), "y": rng.normal(size=n)})
    test = fp.pdwtest(fp.feols("y ~ x", df, index="t"))
    e = project_off(rng.normal(size=(n, 20_000)), np.column_stack([np.ones(n), df.x]))
    draws = (np.diff(e, axis=0) ** 2).sum(axis=0) / (e**2).sum(axis=0)
    assert test.pvalue == pytest.approx((draws < test.statistic).mean(), abs=0.01)


def test_baltagi_li_against_the_dense_likelihood():
    df = random_panel(firms=15, years=5, keep=1.0).sort_values(["firm", "year"])
    y, x = df.y.to_numpy().reshape(15, 5), np.column_stack([np.ones(75), df.x2]).reshape(15, 5, 2)
    ones, eye, next_to = np.ones((5, 5)), np.eye(5), np.eye(5, k=1) + np.eye(5, k=-1)

    def parts(logs):
        inverse = np.linalg.inv(np.exp(logs[0]) * ones + np.exp(logs[1]) * eye)
        b = np.linalg.solve(np.einsum("isa,st,itb", x, inverse, x), np.einsum("isa,st,it", x, inverse, y))
        return inverse, y - x @ b

    def deviance(logs):
        inverse, u = parts(logs)
        return np.einsum("is,st,it", u, inverse, u) - 15 * np.linalg.slogdet(inverse)[1]

    best = optimize.minimize(deviance, [0.0, 0.0], method="Nelder-Mead", options={"xatol": 1e-8}).x
    inverse, u = parts(best)
    slopes = [inverse @ change for change in (np.exp(best[1]) * next_to, ones, eye)]
    score = (np.einsum("is,st,it", u, slopes[0] @ inverse, u) - 15 * np.trace(slopes[0])) / 2
    information = [[15 * np.trace(a @ b) / 2 for a in slopes] for b in slopes]
    test = fp.pbltest(fp.feols("y ~ x2", df, index=INDEX), "onesided")
    assert test.statistic == pytest.approx(score * np.sqrt(np.linalg.inv(information)[0, 0]), rel=1e-5)


def test_hausman_takes_either_order_and_dropped_singletons(panel):
    df = pd.concat([panel, panel.head(1).assign(firm=99)])
    re = fp.plm("y ~ x1 + x2", df, INDEX, model="random")
    for method in ("chisq", "aux"):
        expected = fp.phtest(fp.plm("y ~ x1 + x2", df, INDEX), re, method).statistic
        assert fp.phtest(re, fp.feols("y ~ x1 + x2 | firm", df), method).statistic == pytest.approx(expected)


def test_hausman_regression_form_skips_what_has_no_between_variation():
    df = load("plm/Grunfeld")
    fe, re = (fp.plm("inv ~ value + factor(year)", df, INDEX, model=model) for model in ("within", "random"))
    assert fp.phtest(fe, re, "aux").df == (1,)


@pytest.mark.parametrize("vcov", ["cluster", "CR2", "CR3"])
def test_hausman_regression_form_is_mundlaks_wald_statistic(vcov):
    df = random_panel(keep=1.0)
    fe, re = (fp.plm("y ~ x1 + x2", df, INDEX, model=model) for model in ("within", "random"))
    means = df.groupby("firm")[["x1", "x2"]].transform("mean").add_prefix("mean_")
    mundlak = fp.feols("y ~ x1 + x2 + mean_x1 + mean_x2", df.join(means), vcov, index=INDEX)
    b, v = mundlak.coef()[means.columns], mundlak.vcov().loc[means.columns, means.columns]
    assert fp.phtest(fe, re, "aux", vcov).statistic == pytest.approx(b @ np.linalg.solve(v, b))


@pytest.mark.parametrize("pattern_cost", [0, 1_000])
def test_dependence_when_units_enter_and_leave(monkeypatch, pattern_cost):
    monkeypatch.setattr(_pairs, "_MAX_BLOCK", 3)
    monkeypatch.setattr(_pairs, "_PATTERN_COST", pattern_cost)
    df = random_panel(firms=40, years=30, keep=0.95)
    df = df[(df.year - 2000 - df.firm * 7 % 23).between(0, 4 + df.firm % 4)]
    m = fp.feols("y ~ x1 | firm", df, index=("firm", "year"))
    table = df.assign(e=m.resid()).pivot(index="year", columns="firm", values="e")
    seen, pairs = table.notna().to_numpy(float), np.triu_indices(40, 1)
    terms = (np.sqrt(seen.T @ seen) * table.corr().to_numpy())[pairs]
    assert fp.pcdtest(m).statistic == pytest.approx(np.nansum(terms) / np.sqrt(np.isfinite(terms).sum()))
