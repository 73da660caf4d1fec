import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel import errors
from tests.support import random_panel

MODEL = "y ~ x1 + sunab(start, year) | firm + year"


@pytest.fixture
def df():
    data = random_panel(firms=45, years=7)
    data["start"] = np.array([2002, 2004, 9999])[data.firm % 3]
    data["rel"] = np.where(data.start < 9999, data.year - data.start, -1)
    data["cell"] = np.where(data.rel == -1, "none", data.rel.astype(str) + "/" + data.start.astype(str))
    return data.assign(y=np.exp(data.y / 6) + (data.rel >= 0) * (data.start - 2001))


def shares(df, full, weights):
    """Give the weights that average the cells' coefficients over the given rows."""
    sizes = (df.w if weights else df.w * 0 + 1).groupby("cell::" + df.cell).sum()
    return (sizes / sizes.sum()).reindex(full.coef().index, fill_value=0).to_numpy()


@pytest.mark.parametrize("function", [fp.feols, fp.fepois])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("vcov", ["iid", "hetero", "~firm"])
def test_averages_are_those_of_the_saturated_model(df, function, weights, vcov):
    m = function(MODEL, df, weights=weights).with_vcov(vcov)
    full = function("y ~ x1 + i(cell, ref='none') | firm + year", df, vcov=vcov, weights=weights)
    for by, name, rows in [
        ("period", "year::-2", "rel == -2"),
        ("period", "year::1", "rel == 1"),
        ("att", "ATT", "rel >= 0"),
        ("cohort", "cohort::2004", "rel >= 0 and start == 2004"),
        ("none", "year::0:cohort::2002", "rel == 0 and start == 2002"),
    ]:
        a = shares(df.query(rows), full, weights)
        row = m.aggregate(by).tidy().loc[name]
        assert_allclose([row.estimate, row.std_error**2], [a @ full.coef(), a @ full.vcov() @ a], 1e-7)
    assert_allclose(m.coef()["x1"], full.coef()["x1"])
    assert_allclose(m.fitstat("bic"), full.fitstat("bic"))
    assert_allclose(m.predict(df[df.rel > 0]), full.fitted()[df.rel > 0])


def test_an_average_has_its_own_satterthwaite_df(df):
    m = fp.feols("y ~ sunab(start, year, att=TRUE) | firm + year", df, "CR2 ~ firm")
    # With the other cells centred on their shares, the average is the coefficient of the treatment dummy.
    cells = pd.get_dummies(df.cell).drop(columns="none").astype(float)
    post = list(df.cell[df.rel >= 0].unique())
    cells[post[1:]] -= np.outer(cells[post[0]], cells[post[1:]].sum() / cells[post[0]].sum())
    cells = cells.drop(columns=post[0]).assign(post=(df.rel >= 0) * 1.0)
    direct = fp.feols(f"y ~ {' + '.join(f'`{c}`' for c in cells)} | firm + year", df.join(cells), "CR2 ~ firm")
    assert_allclose(m.tidy().loc["ATT"], direct.tidy().loc["post"], 1e-7)


def test_the_plot_gets_every_period_and_the_reference(df):
    (term,) = fp.feols(MODEL, df).info.factors
    assert (term.variable, term.levels, term.explicit) == ("year", tuple(range(-4, 5)), True)
    assert term.coefficients[2:5] == ("year::-2", None, "year::0")


@pytest.mark.parametrize(
    "recode",
    [
        lambda d: d.assign(start=d.start.replace(9999, 0)),
        lambda d: d.assign(start=d.start.replace(9999, np.inf)),
        lambda d: d.assign(**{c: pd.to_datetime(d[c].clip(upper=2100).astype(str)) for c in ("start", "year")}),
        lambda d: d.assign(**{c: pd.PeriodIndex(d[c].astype(str), freq="Y") for c in ("start", "year")}),
    ],
)
def test_codings_of_time_agree(df, recode):
    pd.testing.assert_frame_equal(fp.feols(MODEL, recode(df)).tidy(), fp.feols(MODEL, df).tidy())


def test_a_relative_period_is_taken_as_it_is(df):
    relative = df.assign(rel=df.rel.where(df.start < 9999, -1000))
    assert_allclose(fp.feols("y ~ x1 + sunab(start, rel) | firm + year", relative).tidy(), fp.feols(MODEL, df).tidy())


def test_references_can_be_chosen(df):
    m = fp.feols("y ~ sunab(start, year, ref.p = c(.F, -2)) | firm + year", df)
    assert list(m.coef().index[:3]) == ["year::-3", "year::-1", "year::0"]
    control = fp.feols("y ~ x1 + sunab(start, year, ref_c=2004) | firm + year", df)
    assert_allclose(control.tidy(), fp.feols(MODEL, df.replace({"start": {2004: 9999}})).tidy())


def test_a_cohort_after_the_subset_is_never_treated(df):
    assert_allclose(fp.feols(MODEL, df, subset="year < 2004").tidy(), fp.feols(MODEL, df.query("year < 2004")).tidy())


def test_doubtful_cohorts_are_reported(df):
    for start, words in [(2000, "never seen before"), (np.nan, "missing in")]:
        with pytest.warns(errors.DataWarning, match=words):
            m = fp.feols(MODEL, df.assign(start=df.start.where(df.firm > 2, start)))
        assert_allclose(m.tidy(), fp.feols(MODEL, df[df.firm > 2]).tidy())
        assert words in m.info.notes[0]
    with pytest.warns(errors.DataWarning, match="1990 is not an observed period"):
        fp.feols(MODEL, df.assign(start=df.start.where(df.firm > 2, 1990.0)))
    with pytest.warns(errors.CollinearityWarning), pytest.warns(errors.InferenceWarning, match="not identified"):
        fp.feols(MODEL, df[df.start < 9999])


def test_new_cohorts_are_predicted_only_if_never_treated(df):
    m, new = pickle.loads(pickle.dumps(fp.feols(MODEL, df))), df[df.start == 9999]
    assert_allclose(m.predict(new.assign(start=3000)), m.fitted()[new.index])
    assert m.predict(new.assign(start=2003)).isna().all()


def test_several_lean_models_can_still_be_aggregated(df):
    models = fp.feols("y ~ sw0(x1) + sunab(start, year) | firm + year", df, "cluster", lean=True)
    assert repr(models[1].aggregate()) == repr(fp.feols(MODEL, df, "cluster").aggregate())


def test_instruments_and_theta_pass_through(df):
    m = fp.feols("y ~ sunab(start, year) | firm + year | x1 ~ x2", df).with_vcov("hetero")
    assert m.first_stage["x1"].info.vcov == "HC1"
    assert "weak" in repr(m)
    assert fp.fenegbin(MODEL, df.assign(y=np.round(np.exp(df.z + 2)))).theta > 0


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda d: fp.plm("y ~ sunab(start, year)", d, index=("firm", "year")), "only in feols"),
        (lambda d: fp.feols("y ~ sunab(start, year):x1", d), "of its own"),
        (lambda d: fp.feols("y ~ x1 | sunab(start, year)", d), "of its own"),
        (lambda d: fp.feols("y ~ sunab(g, year)", d), "No cohort"),
        (lambda d: fp.feols("y ~ sunab(start, g)", d), "order in time"),
        (lambda d: fp.feols("y ~ sunab(start, year, ref.p=-9)", d), "reference period"),
        (lambda d: fp.feols("y ~ sunab(start, year, ref.c=7)", d), "no such cohort"),
        (lambda d: fp.feols("y ~ sunab(start, year, att=2)", d), "TRUE or FALSE"),
        (lambda d: fp.feols(MODEL, d).aggregate("mean"), "Choose from"),
    ],
)
def test_refusals(df, call, words):
    with pytest.raises(fp.FepanelError, match=words):
        call(df)


def test_arithmetic_on_the_first_period(df):
    m, same = (fp.feols(MODEL.replace("year)", f"year, ref.p={p})"), df) for p in ("c(.F + 0:1, -1)", "c(-4, -3, -1)"))
    pd.testing.assert_series_equal(m.coef(), same.coef())


def test_minus_infinity_marks_the_never_treated(df):
    df["first"] = df.start.replace(9999, np.inf)
    m = fp.feols("y ~ x1 + sunab(first, since) | firm + year", df.assign(since=df.year - df["first"]))
    assert m.nobs == len(df)
    assert_allclose(m.coef(), fp.feols(MODEL, df).coef())


@pytest.mark.parametrize("index", [None, ("firm", "year")])
@pytest.mark.parametrize(("step", "code"), [(5, lambda t: 5 * t), ("consecutive", lambda t: t // 4 * 10 + t % 4)])
def test_relative_periods_follow_time_step(df, index, step, code):
    m = fp.feols(MODEL, df.assign(year=code(df.year), start=code(df.start)), index=index, time_step=step)
    pd.testing.assert_series_equal(m.coef(), fp.feols(MODEL, df).coef())


@pytest.mark.parametrize("function", [fp.feols, fp.fepois])
@pytest.mark.parametrize("terms", ["sunab(start, year) + factor(year)", "factor(year) + sunab(start, year)"])
def test_cells_that_span_the_year_dummies_are_noted(df, function, terms):
    with pytest.warns(errors.InferenceWarning, match="not identified"):
        m = function(f"y ~ {terms} | firm", df[df.start < 9999])
    assert "not identified" in str(m)
    assert not function(f"y ~ {terms} + state | firm", df).info.notes
