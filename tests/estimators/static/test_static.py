"""plm's transforms against dense calculations and against feols."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel import errors
from tests.support import dummies, project_off, random_panel

INDEX = ("firm", "year")
MODELS = ["pooling", "within", "between", "fd", "random"]
pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")


def assert_same(first, second, rtol=1e-8):
    assert_allclose(first.tidy().iloc[:, :3], second.tidy().iloc[:, :3], rtol)


@pytest.mark.parametrize("vcov", ["iid", "hetero", "cluster", "twoway", "DK(2)", "CR2"])
@pytest.mark.parametrize(("effect", "absorbed"), [("individual", "firm"), ("twoways", "firm + year")])
def test_within_is_feols(panel, effect, absorbed, vcov):
    ours = fp.plm("y ~ x1 + g", panel, INDEX, effect=effect, vcov=vcov, weights="w")
    other = fp.feols(f"y ~ x1 + g | {absorbed}", panel, vcov, index=INDEX, weights="w")
    assert_same(ours, other)
    assert_allclose(ours.predict(panel), other.fitted())
    assert_allclose(ours.fixef()["firm"], other.fixef()["firm"])
    for name in ("r2", "ar2", "wr2", "rmse", "ll"):
        assert ours.fitstat(name) == pytest.approx(other.fitstat(name))


def test_within_keeps_singletons(panel):
    alone = pd.concat([panel, panel.iloc[:1].assign(firm=99)])
    assert fp.plm("y ~ x1", alone, INDEX).nobs == len(panel) + 1


@pytest.mark.parametrize(("model", "absorbed"), [("pooling", ""), ("within", "| firm")])
def test_instruments_are_tested_as_in_feols(panel, model, absorbed):
    panel["z2"] = panel.x1 + panel.w
    ours = fp.plm("y ~ x1 + x2 | . - x1 + z + z2", panel, INDEX, model=model).with_vcov("cluster")
    other = fp.feols(f"y ~ x2 {absorbed} | x1 ~ z + z2", panel, "cluster", index=INDEX)
    assert_allclose(ours.se(), other.se()[ours.se().index])
    for name in ("ivf", "ivwald"):
        assert ours.fitstat(name)["x1"].statistic == pytest.approx(other.fitstat(name)["x1"].statistic)
    for name in ("wh", "sargan"):
        assert ours.fitstat(name).pvalue == pytest.approx(other.fitstat(name).pvalue)
    assert_allclose(ours.first_stage["x1"].predict(panel), other.first_stage["x1"].fitted())


@pytest.mark.parametrize("vcov", ["iid", "hetero", "~state"])
def test_between_is_a_regression_of_means(panel, vcov):
    sums = panel[["y", "x1", "state"]].mul(panel.w, axis=0).groupby(panel.firm).sum()
    means = sums.div(panel.groupby("firm").w.sum(), axis=0).assign(w=panel.groupby("firm").w.mean())
    expected = fp.feols("y ~ x1", means.assign(state=means.state.round()), vcov, weights="w")
    m = fp.plm("y ~ x1", panel, INDEX, model="between", weights="w", vcov=vcov)
    assert_same(m, expected)
    assert m.fitstat("rmse") == pytest.approx(expected.fitstat("rmse"))
    assert m.fitstat("r2_between") == pytest.approx(expected.fitstat("r2"))


@pytest.mark.parametrize("vcov", ["twoway", "NW(1)", "DK", "PCSE", "~g"])
def test_between_refuses_what_varies_within_a_group(panel, vcov):
    with pytest.raises(errors.OptionError, match="one row for each firm"):
        fp.plm("y ~ x1", panel, INDEX, model="between", vcov=vcov)
    with pytest.raises(errors.OptionError, match="one row for each firm"):
        fp.plm("y ~ x1", panel, INDEX, model="between").with_vcov(vcov)


@pytest.mark.parametrize("vcov", ["iid", "cluster", "NW(2)"])
def test_first_differences_never_cross_a_gap(panel, vcov):
    m = fp.plm("y ~ x1 + offset(x2)", panel, INDEX, model="fd", vcov=vcov, weights="w")
    expected = fp.feols("d(y) ~ d(x1) + offset(d(x2))", panel, vcov, index=INDEX, weights="w")
    assert_same(m, expected)
    assert m.dropped == {"no previous period": len(panel) - expected.nobs}
    for values in (m.fitted(), m.predict(panel)):
        assert_allclose(values, expected.fitted())
    assert_allclose(m.resid(), expected.resid())
    options = {"index": INDEX, "weights": "count", "weights_type": "frequency"}
    assert_same(fp.plm("y ~ x1", panel, model="fd", **options), fp.feols("d(y) ~ d(x1)", panel, **options))


def test_the_three_r2(panel):
    m = fp.plm("y ~ x1 + x2", panel, INDEX, model="random")
    pair = pd.DataFrame({"y": panel.y, "xb": m.predict(panel)})
    by_firm = pair.groupby(panel.firm)
    for name, frame in (("within", pair - by_firm.transform("mean")), ("between", by_firm.mean()), ("overall", pair)):
        assert m.fitstat(f"r2_{name}") == pytest.approx(frame.y.corr(frame.xb) ** 2)
    two_way = fp.plm("y ~ x1 + x2", panel, INDEX, effect="twoways")
    within = project_off(panel[["y", "x1", "x2"]], dummies(panel, *INDEX))
    assert two_way.fitstat("r2_within") == pytest.approx(1 - two_way.fitstat("ssr") / (within[:, 0] ** 2).sum())
    assert fp.plm("y ~ state", panel, INDEX, model="random").fitstat("r2_within") == 0


@pytest.mark.parametrize("model", MODELS)
def test_order_labels_units_and_missing_rows_change_nothing(panel, model, engine):
    expected = fp.plm("y ~ x1 + x2", panel, INDEX, model=model, vcov="cluster")
    other = pd.concat([panel, panel.iloc[:3].assign(firm=[77, 78, None], x1=[np.nan, np.nan, 1.0])])
    other = other.sample(frac=1, random_state=1).assign(
        firm=lambda d: d.firm.map("f{}".format, na_action="ignore"),
        year=lambda d: pd.to_datetime(d.year.astype(str), format="%Y"),
        x2=lambda d: d.x2 * 1e9,
    )
    m = fp.plm("y ~ x1 + x2", other.set_index(list(INDEX)), model=model, vcov="cluster")
    assert_allclose(m.tstat(), expected.tstat(), 1e-8)
    assert m.dropped["missing"] == 3


@pytest.mark.parametrize("model", MODELS)
def test_results_survive_pickling_and_predict_their_fit(panel, model):
    before = panel.copy()
    m = pickle.loads(pickle.dumps(fp.plm("y ~ x1 + g", panel, INDEX, model=model)))
    assert_allclose(m.predict(panel), m.fitted())
    assert_same(m.with_vcov("hetero"), fp.plm("y ~ x1 + g", panel, INDEX, model=model, vcov="hetero"))
    assert "30 units (firm), 8 periods (year), unbalanced" in str(m)
    assert all(f"{part} R²" in str(m) for part in ("Within", "Between", "Overall"))
    pd.testing.assert_frame_equal(panel, before)


@pytest.mark.parametrize("model", MODELS)
def test_a_large_mean_costs_no_digits(panel, model):
    shifted = fp.plm("y ~ x1 + x2", panel.assign(x1=panel.x1 + 1e6, y=panel.y + 1e6), INDEX, model=model)
    assert_allclose(shifted.tstat()[-2:], fp.plm("y ~ x1 + x2", panel, INDEX, model=model).tstat()[-2:], 1e-6)


def test_removed_regressors_are_named():
    df = random_panel(keep=1)
    for model, gone in (("within", "state"), ("fd", "state"), ("between", "year")):
        with pytest.warns(errors.CollinearityWarning, match=gone):
            assert fp.plm(f"y ~ x1 + I({gone}/7)", df, INDEX, model=model).collinear == [f"I({gone}/7)"]


def test_static_models_take_time_labels_in_any_order(panel):
    named = panel.assign(year=panel.year.map("wave {}".format))
    assert_same(fp.plm("y ~ x1", named, INDEX, model="random"), fp.plm("y ~ x1", panel, INDEX, model="random"))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x1", {"model": "fe"}, "not known"),
        ("y ~ x1", {"model": "fd", "effect": "time"}, "has no effect"),
        ("y ~ x1", {"model": "between", "effect": "twoways"}, "has no effect"),
        ("y ~ x1", {"random_method": "walhus"}, "random_method applies"),
        ("y ~ x1", {"model": "random", "inst_method": "baltagi"}, "inst_method applies"),
        ("y ~ x1", {"model": "random", "weights": "count", "weights_type": "frequency"}, "Frequency"),
        ("y ~ x1", {"lean": True}, "does not take lean="),
        ("y ~ x1 + x2 | z", {}, "do not identify"),
        ("y ~ x1 | z", {"model": "ht"}, "z is not a regressor"),
        ("y ~ x1 + state | state", {"model": "ht", "inst_method": "am"}, "balanced"),
        ("y ~ x1 + state + I(state^2) | I(state^2)", {"model": "ht"}, "as many exogenous"),
        ("y ~ x1 + state", {"model": "random", "random_method": "amemiya"}, "state has no within variation"),
        ("y ~ factor(year)", {"model": "random", "effect": "twoways"}, "no degrees of freedom"),
        ("y ~ factor(firm)", {"model": "random", "random_method": "walhus"}, "cannot be told apart"),
        ("state ~ x1", {"model": "random"}, "idiosyncratic variance"),
        ("y ~ state - 1", {"model": "fd"}, "No regressor is left"),
    ],
)
def test_what_cannot_be_fitted_says_why(panel, formula, options, message):
    with pytest.raises(fp.FepanelError, match=message):
        fp.plm(formula, panel, INDEX, **options)


def test_members_that_do_not_apply_refuse(panel):
    within, random = (fp.plm("y ~ x1", panel, INDEX, model=model) for model in ("within", "random"))
    for call in (within.ercomp, within.ranef, random.fixef, lambda: random.fitstat("ll"), lambda: random.ranef("time")):
        with pytest.raises(errors.OptionError):
            call()


@pytest.mark.parametrize(
    ("formula", "model", "is_biased"),
    [
        ("y ~ l(y)", "fd", True),
        ("exp(y) ~ exp(l(y))", "fd", True),
        ("y ~ l(y, 2)", "random", True),
        ("y ~ l(y, 2)", "fd", False),
        ("y ~ l(y) | l(y, 2)", "fd", False),
        ("y ~ l(x1)", "random", False),
    ],
)
def test_a_lagged_outcome_that_holds_the_error_gets_a_note(formula, model, is_biased):
    assert any("pgmm" in note for note in fp.plm(formula, random_panel(), INDEX, model=model).info.notes) == is_biased


def test_the_constant_is_an_instrument_exactly_when_it_is_a_regressor():
    df = random_panel()
    assert_allclose(fp.plm("y ~ x1 - 1 | w", df, INDEX, model="pooling").coef(), (df.w @ df.y) / (df.w @ df.x1))


def test_a_predicted_difference_keeps_the_calendar_of_the_fit(panel):
    m = fp.plm("y ~ x1", panel, INDEX, model="fd")
    assert m.predict(panel[panel.year.isin([2000, 2005])]).isna().all()
