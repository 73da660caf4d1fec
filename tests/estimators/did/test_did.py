import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel._absorb import system
from fepanel._algebra import partial
from fepanel.errors import DataError, EstimationError, FormulaError, OptionError
from tests.support import load

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")

METHODS = ("twfe", "sunab", "imputation", "did2s", "cs", "lp")
INDEX = ("unit", "year")


@pytest.fixture
def df():
    return load("stagger.csv").copy()


def did(df, method="cs", formula="y ~ 1", **options):
    return fp.did(formula, df, INDEX, method=method, **({} if "treat" in options else {"cohort": "start"}) | options)


def assert_same(got, want):
    pd.testing.assert_frame_equal(got.tidy().iloc[:, :2], want.tidy().iloc[:, :2], rtol=1e-7)


@pytest.mark.parametrize("method", METHODS[1:])
def test_robust_methods_find_effects_that_differ_by_cohort(df, method):
    effect = (df.year - df.start + 1) * (2010 - df.start) * df.d
    df["y"] = effect + np.sin(df.unit) + np.cos(df.year)
    if method == "lp":  # Only the first cohort is seen for so long.
        assert did(df, method).aggregate().coef()["ATT"] == pytest.approx(effect[df.start == 2003][df.d == 1].mean())
    else:
        assert did(df, method).aggregate().coef()["ATT"] == pytest.approx(effect[df.d == 1].mean())
    assert_allclose(did(df, method, window=(None, -2)).coef(), 0, atol=1e-9)
    assert did(df, "twfe").aggregate().coef()["ATT"] < 0.8 * effect[df.d == 1].mean()


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_one_sample(df, method):
    df = df[(df.start > 0) & (df.year > 2001)].assign(y=lambda d: d.y.mask((d.unit == d.unit.min()) & (d.d == 0)))
    with pytest.warns(fp.errors.DataWarning) as caught:
        m = did(df, method)
    assert list(m.dropped) == ["missing", "always treated", "no control"]
    assert m.nobs == len(df) - sum(m.dropped.values()) == (df.unit.nunique() - 1) * 5
    assert any("never" in str(w.message) and "2007" in str(w.message) for w in caught)
    assert_same(m, did(df, method, treat="d"))


@pytest.mark.parametrize("method", METHODS)
def test_results_travel(df, method):
    m = did(df, method, "y ~ x", window=(-3, 2))
    copy = pickle.loads(pickle.dumps(m.aggregate("att")))
    assert str(copy.aggregate("period")) == str(m)
    assert copy.pretrends().statistic == m.wald(keep="::-").statistic
    assert m.pretrends().df == (2, 119 if method in METHODS[:2] else np.inf)


def test_estimates_from_influence_need_no_rows(df):
    large = pd.concat([df.assign(unit=df.unit + 1000 * j) for j in range(20)])
    assert len(pickle.dumps(did(large)._findings)) < 30_000
    for member in ("resid", "fitted", "fixef", "predict"):
        with pytest.raises(OptionError, match="not one regression"):
            getattr(did(df), member)()


def test_the_regressions_take_the_wild_bootstrap(df):
    got = fp.wildboot(did(df, "twfe").aggregate(), "ATT", reps=99)
    want = fp.wildboot(fp.feols("y ~ d | unit + year", df, cluster="unit"), "d", reps=99)
    assert (got.statistic, got.pvalue) == pytest.approx((want.statistic, want.pvalue))


@pytest.mark.parametrize("method", ["twfe", "sunab", "imputation", "lp"])
def test_the_paths_for_large_data_agree(df, method, monkeypatch):
    formula = "y ~ x + factor(state)" if method == "lp" else "y ~ x | region^year"
    want = did(df, method, formula, weights="wt")
    monkeypatch.setattr(partial, "CODED_VALUES", 0)
    monkeypatch.setattr(system, "_DENSE_LEVELS", 0)
    monkeypatch.setattr(system, "_BORDER_LEVELS", 0)
    assert_same(did(df, method, formula, weights="wt"), want)


CLOCKS = {
    "periods": lambda years: pd.PeriodIndex([pd.Period("2000Q1") + (year - 2000) for year in years]),
    "text dates": lambda years: years.astype(str) + "-06-30",
    "categories": lambda years: pd.Categorical(
        "wave " + (years - 1995).astype(str), [f"wave {j}" for j in range(30)], ordered=True
    ),
    "through zero": lambda years: years - 2005,
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_other_clocks(df, clock):
    other = df.assign(year=CLOCKS[clock](df.year), start=CLOCKS[clock](df.start.replace(0, 2020)))
    assert_same(did(other), did(df))
    assert_same(did(other, treat="d"), did(df))


def test_a_cohort_may_start_in_a_period_with_no_rows(df):
    gap = df[df.year != 2005]
    blank = did(df.assign(y=df.y.mask(df.year == 2005)), "imputation")
    assert_same(did(gap, "imputation"), blank)
    dates = {name: pd.to_datetime(gap[name].replace(0, 2100).astype(str)) for name in ("year", "start")}
    assert_same(did(gap.assign(**dates), "imputation"), blank)
    with pytest.raises(DataError, match="between two steps"):
        did(gap, time_step="consecutive")


def test_a_cohort_with_no_base_period_is_named(df):
    with pytest.warns(fp.errors.InferenceWarning, match="cohort 2005, not seen in the period before"):
        m = did(df[df.year != 2004])
    assert "cohort::2005" not in m.aggregate("cohort").coef()
    with pytest.warns(fp.errors.InferenceWarning, match="not identified"):
        did(df[df.year != 2004], "sunab")


def test_a_missing_cohort_drops_its_rows(df):
    with pytest.warns(fp.errors.DataWarning, match="start is missing in 16 rows"):
        m = did(df.assign(start=df.start.mask(df.unit <= 2)))
    assert m.dropped == {"missing": 16}
    assert_same(m, did(df[df.unit > 2]))


def test_a_factor_loses_the_levels_of_the_always_treated(df):
    df = df[df.year >= 2003].assign(kind=lambda d: np.where(d.start == 2003, "a", np.where(d.urban, "b", "c")))
    assert_same(did(df, formula="y ~ kind"), did(df, formula="y ~ urban"))


@pytest.mark.parametrize("method", METHODS)
def test_a_cohort_in_one_cluster_gets_a_note(df, method):
    assert not any("one cluster" in note for note in did(df, method, cluster="state").info.notes)
    m = did(df.assign(state=df.state.mask(df.start == 2005, 99)), method, cluster="state")
    assert any("Cohort 2005 lies in one cluster of state" in note for note in m.aggregate().info.notes)


def test_errors_that_mean_nothing_get_a_note(df):
    with pytest.warns(fp.errors.InferenceWarning, match="Each period lies in one cluster"):
        did(df, "imputation", cluster="year")
    for method in METHODS:
        with pytest.warns(fp.errors.InferenceWarning, match="perfectly"):
            did(df, method, "size ~ 1")


@pytest.mark.parametrize("formula", ["y ~ 1 | area^year", "y ~ z"])
def test_treated_rows_with_no_prediction_are_dropped(df, formula):
    lost = (df.start == 2005) & (df.d == 1)
    df = df.assign(area=df.start == 2005, z=df.x * lost)
    with pytest.warns(fp.errors.DataWarning, match="cannot predict"):
        m = did(df, "imputation", formula)
    assert m.dropped == {"no prediction": lost.sum()}
    assert "cohort::2005" not in m.aggregate("cohort").coef()


@pytest.mark.parametrize(
    "control, reason", [("size * (year != 2004)", "collinear"), ("size + 20 * (start == 2005)", "reaches 0.999")]
)
def test_a_cell_that_cs_cannot_estimate_is_named(df, control, reason):
    df["z"] = df.eval(control)
    with pytest.warns(fp.errors.InferenceWarning, match=f"{reason}.*year::0:cohort::2005"):
        m = did(df, formula="y ~ z")
    assert list(m.aggregate("cohort").coef().index) == ["cohort::2003", "cohort::2004", "cohort::2007"]


def test_controls_that_only_some_control_units_have(df):
    """Their propensity goes to zero, so they drop out of the comparison."""
    df["far"] = (df.start == 0) & (df.unit % 4 == 0)
    assert_same(did(df, formula="y ~ far", est_method="ipw"), did(df[~df.far]))


REFUSED = [
    ({"method": None}, OptionError, "needs method="),
    ({"cohort": None}, OptionError, "just one of"),
    ({"cohort": "start", "treat": "d"}, OptionError, "just one of"),
    ({"treat": "start"}, DataError, "0 or 1"),
    ({"cohort": "d"}, DataError, "varies within a unit: unit 1"),
    ({"method": "twfe", "control": "never"}, OptionError, "no control="),
    ({"method": "sunab", "control": "not_yet"}, OptionError, "only"),
    ({"method": "did2s", "control": "never"}, OptionError, "only"),
    ({"method": "lp", "est_method": "dr"}, OptionError, '"cs" only'),
    ({"method": "lp", "formula": "y ~ 1 | region^year"}, FormulaError, "no more fixed effects"),
    ({"formula": "y ~ 1 | size ~ x"}, FormulaError, "instruments"),
    ({"window": (2, 1)}, OptionError, "window"),
    ({"window": (0.5, 1)}, OptionError, "window"),
    ({"cluster": ["state", "year"]}, OptionError, "one column"),
    ({"cluster": "year"}, DataError, "constant within"),
    ({"subset": "start == 2005"}, DataError, "no control group"),
    ({"subset": "start == 0"}, DataError, "is treated"),
    ({"subset": "d == 1"}, DataError, "always treated"),
    ({"method": "imputation", "formula": "y ~ d"}, EstimationError, "cannot predict any"),
    ({"method": "sunab", "formula": "y ~ 1 | start^year"}, EstimationError, "identified"),
    *(({"method": method, "window": (40, 50)}, EstimationError, "window") for method in METHODS),
]


@pytest.mark.parametrize("options, error, words", REFUSED)
def test_refusals(df, options, error, words):
    with pytest.raises(error, match=words):
        did(df, **options)


def test_bad_panels_are_refused_whatever_the_subset(df):
    for spoilt, words in [
        (pd.concat([df, df.iloc[:1]]), "duplicate"),
        (df.assign(start=df.start.replace(2005, 2004.5)), "between two steps"),
        (df.assign(year=pd.to_datetime(df.year.astype(str))), "cannot be compared"),
        (df.assign(start=df.start.astype(str)), "cannot be compared"),
    ]:
        with pytest.raises(DataError, match=words):
            did(spoilt, subset="unit > 1")


def test_too_many_cells_for_a_regression():
    unit, year = np.divmod(np.arange(80 * 80), 80)
    with pytest.raises(EstimationError, match="coarser periods"):
        did(pd.DataFrame({"unit": unit, "year": year, "start": unit + 1, "y": np.sin(unit * year)}), "sunab")


def test_averages_that_do_not_exist(df):
    for method in ("twfe", "lp"):
        with pytest.raises(OptionError, match="pools the cohorts"):
            did(df, method).aggregate("cohort")
    for method in ("cs", "lp", "imputation"):
        with pytest.raises(EstimationError, match="from treatment on"):
            did(df, method, window=(-3, -2)).aggregate("att")
        with pytest.raises(EstimationError, match="no pre-trend"):
            did(df, method, window=(0, 2)).pretrends()
