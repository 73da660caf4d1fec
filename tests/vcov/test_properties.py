"""What holds for every covariance, and for every kind of model."""

import numpy as np
import pandas as pd
import pytest

import fepanel as fp
from fepanel.errors import InferenceWarning, OptionError
from tests.support import dummies, project_off, random_panel
from tests.vcov.dense import assert_close, differences

INDEX = ("firm", "year")
CONLEY = "conley(150) ~ lat + lon"
LEVERAGE = ["HC2", "HC3", "CR2 ~ state", "CR3 ~ state"]
ALL = ["HC0", *LEVERAGE, "NW(2)", "DK(2)", "PCSE", CONLEY]
MODEL = "y ~ x1 + x2 | firm + year"


@pytest.fixture
def df():
    return random_panel(4).eval("lat = state").assign(lon=5.0).eval("z = z + x1")


@pytest.mark.parametrize("vcov", ALL)
def test_row_order_labels_and_units(df, vcov, engine):
    want = fp.feols(MODEL, df, vcov, index=INDEX, weights="w").vcov().to_numpy()
    other = df.sample(frac=1, random_state=1).assign(
        firm=lambda d: "F" + d.firm.astype(str),
        state=lambda d: pd.Categorical(d.state, range(20, -1, -1)),
        year=lambda d: pd.to_datetime(d.year.astype(str)),
        x1=lambda d: d.x1 * 1e8,
        w=lambda d: d.w * 1e-6,
    )
    assert_close(fp.feols(MODEL, other, vcov, index=INDEX, weights="w").vcov() * np.outer([1e8, 1], [1e8, 1]), want)


@pytest.mark.parametrize("vcov", ALL)
def test_nearly_collinear_regressors(df, vcov):
    plain = fp.feols(MODEL, df, vcov, index=INDEX)
    m = fp.feols("y ~ x1 + I(x1 + x2 / 1e5) | firm + year", df, vcov, index=INDEX)
    assert m.pvalue().iloc[1] == pytest.approx(plain.pvalue()["x2"], 1e-6)


@pytest.mark.parametrize("vcov", ["HC0", *LEVERAGE, "DK(2)", CONLEY])
def test_frequency_weights_equal_the_expanded_data(df, vcov):
    m = fp.feols(MODEL, df, vcov, index=INDEX, weights="count", weights_type="frequency")
    expanded = fp.feols(MODEL, df.loc[df.index.repeat(df["count"])], vcov, index=INDEX)
    pd.testing.assert_frame_equal(m.tidy(), expanded.tidy(), rtol=1e-8)


@pytest.mark.parametrize("vcov", ALL)
def test_a_model_of_effects_alone(df, vcov):
    assert fp.feols("y ~ 1 | firm + year", df, vcov, index=INDEX).vcov().shape == (0, 0)


def kernels(df):
    bartlett = np.maximum(1 - differences(df.year) / 3, 0)
    return {"HC0": np.eye(len(df)), "NW(2)": bartlett * (differences(df.firm) == 0), "DK(2)": bartlett} | {
        CONLEY: differences(df.lat) <= 1
    }


def test_instrumental_variables(df):
    y, x, z = project_off(df[["y", "x1", "z"]], dummies(df, "firm")).T
    response, resid = z / (z @ x), y - x * (z @ y) / (z @ x)
    m = fp.feols("y ~ 1 | firm | x1 ~ z", df, index=INDEX, ssc="plm")
    for vcov, kernel in kernels(df).items():
        assert m.with_vcov(vcov).vcov().iloc[0, 0] == pytest.approx((response * resid) @ kernel @ (response * resid))
    products = df.assign(e=resid).pivot(index="year", columns="firm", values="e")
    covariances = np.array([[(products[i] * products[j]).mean() for i in products] for j in products])
    omega = covariances[np.ix_(df.firm, df.firm)] * (differences(df.year) == 0)
    assert m.with_vcov("PCSE").vcov().iloc[0, 0] == pytest.approx(response @ omega @ response)
    for vcov in LEVERAGE:
        with pytest.raises(OptionError, match="instrumental variables"):
            m.with_vcov(vcov)


def test_poisson(df):
    m = fp.fepois("count ~ x1 | firm", df, index=INDEX, ssc="plm")
    mean = m.fitted().to_numpy()
    design = np.column_stack([df.x1, dummies(df, "firm")]) * np.sqrt(mean)[:, None]
    inverse, pearson = np.linalg.pinv(design), (df["count"].to_numpy() - mean) / np.sqrt(mean)
    influence, left = inverse[0] * pearson, 1 - (design @ inverse).diagonal()
    for vcov, kernel in (kernels(df) | {"HC2": np.diag(1 / left), "HC3": np.diag(1 / left**2)}).items():
        other = m.with_vcov(vcov)
        assert (other.vcov().iloc[0, 0], other.info.df) == (pytest.approx(influence @ kernel @ influence), np.inf)
    working = df.assign(y=np.log(mean) + df["count"] / mean - 1)
    linear = fp.feols("y ~ x1 | firm", working, "CR2 ~ state", weights=mean)
    pd.testing.assert_frame_equal(m.with_vcov("CR2 ~ state").tidy(), linear.tidy(), rtol=1e-6)
    for vcov in ("CR3 ~ state", "PCSE"):
        with pytest.raises(OptionError, match="defined"):
            m.with_vcov(vcov)


@pytest.mark.parametrize(
    ("text", "covariance"),
    [
        ("hc3", fp.vcov.HC(3)),
        ("CR2", fp.vcov.CR2("firm")),
        ("CR2 ~ state^g", fp.vcov.CR2("state^g")),
        ({"CRV3": "state"}, fp.vcov.CR3("state")),
        ("NW(lag = 3) ~ year", fp.vcov.NeweyWest(3)),
        ("newey_west ~ firm + year", fp.vcov.NeweyWest()),
        ("DK(1)", fp.vcov.DriscollKraay(1, time="year")),
        ("PCSE ~ year + firm", fp.vcov.PCSE(unit="year", time="firm")),
        (CONLEY, fp.vcov.Conley("lat", "lon", cutoff_km=150)),
    ],
)
def test_names_and_objects_agree(df, text, covariance):
    m = fp.feols("y ~ x1 + x2", df, index=INDEX)
    assert repr(m.with_vcov(text)) == repr(m.with_vcov(covariance))


@pytest.mark.parametrize(
    "text",
    [
        *("NW", "DK", "PCSE", "CR2", "CR3", "HC4", "HC2 ~ firm", "CR2 ~ firm + year", "CR3(2) ~ firm"),
        *("NW(1.5) ~ firm + year", "NW(-1) ~ year", "NW ~ firm + year + g", "NW ~ firm^g + year", "DK ~ firm + year"),
        *("DK(99999999999) ~ year", "PCSE(1) ~ firm + year", "PCSE ~ year"),
        *("conley ~ lat + lon", "conley(100) ~ lat"),
    ],
)
def test_bad_names(df, text):
    with pytest.raises(OptionError):
        fp.feols("y ~ x1", df, text)


@pytest.mark.parametrize(
    "call",
    [
        *("HC(4)", "CR2(['firm'])", "NeweyWest(-1)", "NeweyWest(unit=1)", "DriscollKraay('year')", "PCSE('yes')"),
        *("Conley('a', 'a', 1)", "Conley('a', 'b', -1)", "Conley('a', 'b', '100km')", "Conley('a', 'b', float('nan'))"),
    ],
)
def test_bad_objects(call):
    with pytest.raises(OptionError):
        eval(f"fp.vcov.{call}")


@pytest.mark.parametrize("vcov", ["iid", "hetero", "~state", "twoway", "NW(2)", "DK(2)"])
def test_presets(df, vcov):
    m = fp.feols(MODEL, df, vcov, index=INDEX)
    n, k = len(df), 2 + 30 + 8 - 1
    bare = m.with_vcov(ssc=fp.ssc(k_adj=False, g_adj=False)).vcov().to_numpy()
    groups = {"~state": 15, "twoway": 8, "NW(2)": 8, "DK(2)": 8}.get(vcov)
    areg = n / (n - k) if groups is None else groups / (groups - 1) * (n - 1) / (n - k)
    for preset, factor in {"plm": 1, "linearmodels": n / (n - k), "areg": areg}.items():
        other = m.with_vcov(ssc=preset)
        assert_close(other.vcov(), m.vcov().to_numpy() if vcov == "iid" else bare * factor)
        assert other.info.df == (groups - 1 if groups and preset == "areg" else n - k)


def test_linearmodels_counts_a_lone_effect_unless_every_cluster_nests_it(df):
    m, n = fp.feols("y ~ x1 | firm", df, ssc="linearmodels"), len(df)
    for vcov, k in {"~firm + year": 31, "~year + firm": 31, "~firm + state": 1}.items():
        assert_close(m.with_vcov(vcov).vcov(), m.with_vcov(vcov, "plm").vcov().to_numpy() * n / (n - k))


@pytest.mark.parametrize("vcov", ["~year", "DK(1) ~ year", "CR2 ~ year", "CR3 ~ year"])
def test_a_variance_that_is_zero_by_construction_is_nan(df, vcov):
    with pytest.warns(InferenceWarning, match="NaN for 8 coefficients"):
        m = fp.feols("y ~ i(year)", df, vcov)
    assert m.se().isna().all()
    assert "NaN" in m.info.notes[-1]


@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
def test_zero_variances_in_a_glm_do_not_depend_on_the_outcomes_unit(df, unit):
    m = fp.fepois("w ~ i(g)", df.assign(w=df.w * unit), "~firm")
    assert m.se().notna().all()
    with pytest.warns(InferenceWarning, match="cancel"):
        assert m.with_vcov("~g").se().isna().all()


def test_cosine_weights_have_a_name(df):
    m = fp.feols(MODEL, df)
    want = m.with_vcov(fp.vcov.DriscollKraayCosine(3, unit="state", time="year"))
    assert repr(m.with_vcov("DKC(3) ~ state + year")) == repr(want)


def test_averages_of_an_event_study(df):
    """With one cohort, the averages by period are the coefficients of a plain event study."""
    df = df.assign(cohort=np.where(df.firm < 12, 2004, 9999), treated=(df.firm < 12) * 1.0)
    averaged = fp.feols("y ~ x1 + sunab(cohort, year) | firm + year", df, "CR2")
    plain = fp.feols("y ~ x1 + i(year, treated, ref=2003) | firm + year", df, "CR2")
    sizes = df.query("treated == 1 and year >= 2004").year.value_counts(normalize=True)
    mean = " + ".join(f"{share!r} * year::{year}:treated" for year, share in sizes.items())
    att = averaged.aggregate("att")
    got, want = att.wald("ATT, x1"), plain.wald([mean, "x1"])
    np.testing.assert_allclose([got.statistic, *got.df], [want.statistic, *want.df])
    assert att.pvalue()["ATT"] == pytest.approx(plain.wald(mean).pvalue)
    got, want = fp.wildboot(att, "ATT", reps=199), fp.wildboot(plain, mean, reps=199)
    np.testing.assert_allclose([got.pvalue, got.conf_low], [want.pvalue, want.conf_low])


@pytest.mark.parametrize("vcov", ["hetero", "~firm"])
def test_a_variance_that_is_only_small_is_kept(df, vcov):
    plain = fp.feols("y ~ 0 + i(g)", df, vcov)
    m = fp.feols("y ~ 0 + i(g)", df.assign(y=df.y.mask(df.g == "a", df.y * 1e10)), vcov)
    np.testing.assert_allclose(m.se(), plain.se() * [1e10, 1, 1])
