"""The estimators that regress in each group, against a loop over the groups."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel import errors
from fepanel._algebra.by_group import regress_by_group
from fepanel._rows import Groups
from tests.support import load, project_off, random_panel

INDEX = ("firm", "year")
CALLS = [
    (fp.fama_macbeth, {"lag": 2}),
    *((fp.pvcm, {"model": model}) for model in ("within", "random")),
    *((fp.pmg, {"model": model}) for model in ("mg", "dmg", "cmg")),
    *((fp.pcce, {"model": model}) for model in ("mg", "p")),
]
pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")


@pytest.fixture
def panel():
    return random_panel(firms=15, years=16)


def test_batched_least_squares_keeps_its_digits_and_finds_each_rank(engine):
    rng = np.random.default_rng(0)
    codes, t = rng.integers(3, size=90), 1990 + 30 * rng.random(90)
    x = np.array([np.ones(90), t, np.where(codes == 1, 0.3 * t - 7, rng.normal(size=90)), t**2])
    fits = regress_by_group(Groups(codes, 3), np.array([2.0, 3.0, 0.0, 0.5]) @ x, x)
    assert fits.rank.tolist() == [4, 3, 4]
    assert_allclose(fits.coef, [[2, 3, 0, 0.5]] * 3, atol=1e-4)


@pytest.mark.parametrize(("effect", "by"), [("individual", "firm"), ("time", "year")])
def test_each_group_has_its_own_regression(panel, effect, by):
    m = fp.pvcm("y ~ x1 + x2", panel, INDEX, effect=effect, weights="w")
    for label, rows in panel.groupby(by):
        own = fp.feols("y ~ x1 + x2", rows, weights="w")
        assert_allclose([m.by_group.loc[label], m.by_group_se.loc[label]], [own.coef(), own.se()])
        assert_allclose(m.predict(rows), own.fitted())
    with pytest.warns(errors.DataWarning, match="unseen"):
        assert m.predict(panel.assign(**{by: -1})).isna().all()


def test_fama_macbeth_pairs_periods_by_the_calendar(panel):
    panel = panel[panel.year != 2005]
    m = fp.fama_macbeth("y ~ x1", panel, INDEX, lag=2)
    d, years = (m.by_group - m.coef()).to_numpy(), m.by_group.index.to_numpy()
    kernel = (1 - np.abs(years - years[:, None]) / 3).clip(0)
    assert_allclose(m.vcov(), d.T @ kernel @ d / (15 * 14))
    r2 = [rows.y.corr(rows.x1) ** 2 for _, rows in panel.groupby("year")]
    assert m.fitstat("r2") == pytest.approx(np.mean(r2))


def test_pooled_cce_when_unbalanced(panel):
    columns = ["y", "x1", "x2"]
    means = panel.groupby("year")[columns].transform("mean").assign(one=1.0)
    parts = {firm: project_off(d[columns], means.loc[d.index].to_numpy()) for firm, d in panel.groupby("firm")}
    stacked = np.vstack(list(parts.values()))
    coef, ssr = np.linalg.lstsq(stacked[:, 1:], stacked[:, 0], rcond=None)[:2]
    m = fp.pcce("y ~ x1 + x2", panel, INDEX, model="p")
    assert_allclose([*m.coef(), m.fitstat("ssr")], [*coef, *ssr])
    d, bread = m.by_group - m.by_group.mean(), np.linalg.inv(stacked[:, 1:].T @ stacked[:, 1:])
    scores = np.array([part[:, 1:].T @ part[:, 1:] @ d.loc[firm] for firm, part in parts.items()])
    assert_allclose(m.vcov(), bread @ scores.T @ scores @ bread * 15 / 14)


@pytest.mark.parametrize(("fit", "options"), CALLS)
def test_unusable_groups_are_dropped_and_counted(panel, fit, options):
    by, other = INDEX[::-1] if fit is fp.fama_macbeth else INDEX
    short = panel.drop_duplicates(other)[:2].assign(**{by: 2016})
    flat = panel.drop_duplicates(other).assign(**{by: 2017, "x1": 0.1})
    if options.get("model") == "dmg":  # A constant varies once the period means are gone.
        flat = flat[:0]
    with pytest.warns(errors.DataWarning, match="2016"):
        m = fit("y ~ x1 + x2", pd.concat([panel, short, flat]), INDEX, **options)
    assert_allclose(m.tidy(), fit("y ~ x1 + x2", panel, INDEX, **options).tidy(), 1e-7)
    assert m.dropped == {"in short groups": 2} | (
        {"in groups with a collinear regressor": len(flat)} if len(flat) else {}
    )
    assert "groups dropped: 1 too short" in str(m)


@pytest.mark.parametrize(("fit", "options"), CALLS)
def test_a_regressor_that_no_group_identifies_is_removed(fit, options):
    panel = random_panel(firms=15, years=16, keep=1)
    panel["flat"] = np.sqrt(panel.year if fit is fp.fama_macbeth else 1 + panel.firm)
    with pytest.warns(errors.CollinearityWarning, match="flat"):
        m = fit("y ~ flat + x1", panel, INDEX, **options)
    assert_allclose(m.tidy(), fit("y ~ x1", panel, INDEX, **options).tidy(), 1e-7)


@pytest.mark.parametrize(("fit", "options"), CALLS)
def test_order_labels_and_units_change_nothing(panel, fit, options):
    other = panel.sort_values("z").assign(firm=lambda d: d.firm.map("f{}".format), x1=lambda d: d.x1 * 1e8)
    m = pickle.loads(pickle.dumps(fit("y ~ x1 + x2", other, INDEX, **options)))
    assert_allclose(m.tstat(), fit("y ~ x1 + x2", panel, INDEX, **options).tstat(), 1e-7)
    assert_allclose(m.fitted() + m.resid(), other.y)


def test_the_mean_of_a_centred_regressor_is_not_a_regressor(panel):
    panel["x1"] -= panel.groupby("year").x1.transform("mean")
    assert fp.pmg("y ~ x1", panel, INDEX, model="cmg").collinear == ["x1.bar"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda df: fp.pmg("y ~ x1 | g", df, INDEX), "fixed effects"),
        (lambda df: fp.fama_macbeth("y ~ x1", df, INDEX, lag=16), "less than the number of periods"),
        (lambda df: fp.fama_macbeth("y ~ x1", df, INDEX, vcov="hetero"), "does not take vcov="),
        (lambda df: fp.fama_macbeth("y ~ x1", df, INDEX).with_vcov("hetero"), "its own"),
        (lambda df: fp.pvcm("y ~ x1 + offset(z)", df, INDEX), "offset"),
        (lambda df: fp.pvcm("y ~ x1", df, INDEX, weights="count", weights_type="frequency"), "analytic"),
        (lambda df: fp.pmg("y ~ x1 + x2", df, INDEX, subset="year < 2003"), "needs 4 rows"),
        (lambda df: fp.pcce("y ~ 1", df, INDEX), "needs a regressor"),
        (lambda df: fp.pcce("y ~ x1", df, INDEX).predict(df), "period means"),
    ],
)
def test_what_cannot_be_done_says_why(panel, call, message):
    with pytest.raises(fp.FepanelError, match=message):
        call(panel)


def test_the_warning_names_the_regressor_that_a_group_lacks(panel):
    panel.loc[panel.firm == 3, "x2"] = 1.0
    with pytest.warns(errors.DataWarning, match="with a constant or collinear x2: 3"):
        fp.pmg("y ~ x1 + x2", panel, INDEX)


def test_an_intercept_of_zero_by_construction_is_not_tested(panel):
    centred = panel.assign(**(panel[["y", "x1"]] - panel.groupby("year")[["y", "x1"]].transform("mean")))
    with pytest.warns(errors.InferenceWarning, match="same for every year"):
        m = fp.fama_macbeth("y ~ x1", centred, INDEX, lag=1)
    assert np.isnan(m.pvalue()["Intercept"])
    assert_allclose(m.tidy().loc["x1"], fp.fama_macbeth("y ~ x1", panel, INDEX, lag=1).tidy().loc["x1"])


@pytest.mark.parametrize("model", ["mg", "p"])
def test_two_units_mirror_each_other_about_their_mean(model):
    with pytest.warns(errors.InferenceWarning, match="same for every firm"):
        assert fp.pcce("y ~ x1", random_panel(firms=2, years=12, keep=1), INDEX, model=model).se().isna().all()


@pytest.mark.parametrize("absent", ["a", "b", "c"])
@pytest.mark.parametrize("term", ["factor(g)", "g", "i(g, ref='b')"])
def test_a_dropped_period_is_explained_by_the_level_that_it_lacks(term, absent):
    df = random_panel(firms=60)
    with pytest.warns(errors.DataWarning, match=f"with no rows of g = {absent}: 2001"):
        fp.fama_macbeth(f"y ~ x1 + {term}", df[(df.g != absent) | (df.year != 2001)], INDEX)


def test_the_trend_is_that_of_plm():
    text = "log(gsp) ~ log(pc) + log(emp) + log(hwy) + log(water) + log(util) + unemp"
    m = fp.pmg(text, load("plm/Produc"), ("state", "year"), trend=True)
    assert_allclose(m.coef().iloc[[0, -1]], [5.592366725022, 0.01838491631009], rtol=1e-7)
    assert_allclose(m.se()["trend"], 0.002846532553545, rtol=1e-7)


def test_the_trend_follows_the_calendar_and_is_not_demeaned(panel):
    own = fp.pmg("y ~ x1 + I(year - 1999)", panel, INDEX)
    assert_allclose(fp.pmg("y ~ x1", panel, INDEX, trend=True).by_group, own.by_group)
    assert fp.pmg("y ~ x1", panel, INDEX, model="dmg", trend=True).coef().index[-1] == "trend"
    common = fp.pmg("y ~ x1", panel, INDEX, model="cmg", trend=True)
    assert_allclose(fp.pcce("y ~ x1", panel, INDEX, trend=True).coef()["x1"], common.coef()["x1"])
    with pytest.raises(errors.FormulaError, match="named trend"):
        fp.pmg("y ~ trend", panel.assign(trend=panel.x1), INDEX, trend=True)


@pytest.mark.parametrize("weighted", [False, True])
def test_wide_groups_one_at_a_time_agree_with_all_at_once(monkeypatch, weighted):
    rng = np.random.default_rng(0)
    groups = Groups(rng.permutation(np.repeat(np.arange(4), [5, 40, 50, 60])), 4)
    x, weights = rng.normal(size=(13, 155)), rng.uniform(1, 2, 155) if weighted else None
    x[0], x[1], x[2, groups.codes == 2] = 1.0, x[1] + 1e4, 3.0
    y = rng.normal(size=155)
    together = regress_by_group(groups, y, x, weights)
    monkeypatch.setattr("fepanel._algebra.by_group._MUCH_WORK", 0)
    for ours, theirs in zip(regress_by_group(groups, y, x, weights), together, strict=True):
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("mean", [1e6, 1e8])
def test_swamy_keeps_its_digits_beside_a_large_mean(mean):
    df, index = random_panel(keep=1.0), ("firm", "year")
    got, want = (fp.pvcm("y ~ x1 + x2", data, index, model="random") for data in (df.assign(x2=df.x2 + mean), df))
    assert_allclose(got.tidy().iloc[1:, :2], want.tidy().iloc[1:, :2], rtol=1e-6)


@pytest.mark.parametrize("redundant", ["I(x1 + x2)", "state"])
@pytest.mark.parametrize("estimator", [fp.pmg, fp.pvcm])
def test_a_redundant_column_asks_for_no_further_row(estimator, redundant):
    df = random_panel(years=4 if estimator is fp.pmg else 3, keep=1.0)
    with pytest.warns(errors.CollinearityWarning):
        m = estimator(f"y ~ x1 + x2 + {redundant}", df, INDEX)
    assert_allclose(m.vcov(), estimator("y ~ x1 + x2", df, INDEX).vcov())
