"""Tests on ragged panels: what must not move them, and the strong alternatives that they must find."""

import re
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from tests.planted.ragged_panels import ENDS, FLAWS, INDEX, lagged, planted, recursive

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")


@pytest.fixture
def draw(request):
    return request.node.name


def after(test, model="within", /, **options):
    return lambda df: test(fp.plm("y ~ x", df, INDEX, model=model), **options)


def hausman(df, **options):
    return fp.phtest(*(fp.plm("y ~ x", df, INDEX, model=model) for model in ("within", "random")), **options)


def gmm(df):
    return fp.pgmm("y ~ x | l(x, 0:2)", df, INDEX, effect="individual", collapse=True)


def on_data(test, first, *rest, **options):
    return lambda df: test(first, df, INDEX, *rest, **options)


# Each test, the departure that it must find, and whether it allows every unit its own origin.
SPECIFICATION = {
    "pFtest": (after(fp.pFtest), "effects", False),
    "plmtest": (after(fp.plmtest, "pooling"), "effects", False),
    "plmtest, two ways": (after(fp.plmtest, "pooling", effect="twoways", type="ghm"), "effects", False),
    "pwtest": (after(fp.pwtest, "pooling"), "effects", False),
    "pbsytest": (after(fp.pbsytest, "pooling"), "serial", False),
    "phtest": (partial(hausman, method="aux"), "correlated effects", False),
    "pbgtest": (after(fp.pbgtest, order=2), "serial", True),
    "pwartest": (after(fp.pwartest), "serial", True),
    "pwfdtest": (after(fp.pwfdtest, "fd", h0="fe"), "serial", True),
    "pcdtest": (after(fp.pcdtest), "factor", True),
    "pcdtest, sclm": (after(fp.pcdtest, test="sclm"), "factor", True),
    "groupwise_test": (after(fp.groupwise_test), "unequal variances", True),
    "bptest": (after(fp.bptest), "variance in x", False),
    "white_test": (after(fp.white_test), "variance in x", False),
    "glejser_test": (after(fp.glejser_test), "variance in x", False),
    "gqtest": (after(fp.gqtest, order_by="x"), "variance in x", False),
    "szroeter_test": (after(fp.szroeter_test, order_by="x"), "variance in x", False),
    "sargan": (lambda df: fp.sargan(gmm(df)), "last x", False),
    "slope_test": (after(fp.slope_test), "slopes", True),
    "pooltest": (after(fp.pooltest), "slopes", True),
    "mtest": (lambda df: fp.mtest(gmm(df)), "none", False),
}
STATISTICS = {
    "pdwtest": lambda df: after(fp.pdwtest)(df).statistic,
    "pbnftest": lambda df: after(fp.pbnftest, test="lbi")(df).statistic,
    "arch_test": lambda df: after(fp.arch_test)(df).statistic,
    "xtregar's rho": lambda df: fp.plm("y ~ x", df, INDEX, ar="common").rho,
    "fgls's rho": lambda df: fp.fgls("y ~ x | id", df, INDEX, ar="common").rho,
    "arma's phi": lambda df: fp.arma("y ~ x | id", df, INDEX, (1, 0)).arma,
    "hpj": lambda df: fp.hpj("y ~ l(y) + x | id + time", df, INDEX).tstat(),
    "pardl": lambda df: fp.pardl("y ~ x", df, INDEX, "mg").tstat().iloc[:-1],
}
SPATIAL = ("moran_test", "slmtest")
ROOTS = {
    **{t: on_data(fp.purtest, "y", t, lags=1) for t in ("ips", "madwu", "Pm", "invnormal", "logit")},
    "ips, trend": on_data(fp.purtest, "y", "ips", "trend"),
    "phansitest": lambda df: fp.phansitest(fp.purtest("y", df, INDEX, "ips", lags=0)),
    "cips, drift": on_data(fp.cipstest, "y", 1, "drift"),
    "cips, trend": on_data(fp.cipstest, "y", 1, "trend"),
    **{s: on_data(fp.pcointtest, "y ~ x", stat=s) for s in ("group_adf", "group_rho", "panel_rho", "panel_v")},
    **{s: on_data(fp.pcointtest, "y ~ x", "westerlund", stat=s) for s in ("Gt", "Ga", "Pt", "Pa")},
    "pedroni, trend": on_data(fp.pcointtest, "y ~ x", exo="trend"),
    "kao": on_data(fp.pcointtest, "y ~ x", "kao", stat="DF_t"),
}


def departure(draw, kind, x, a, f):
    noise = draw.normal()
    return {
        "none": noise,
        "effects": noise + 3 * np.sign(draw.by_unit()),
        "correlated effects": noise + a,
        "serial": recursive(noise, 0.8),
        "factor": noise + f,
        "unequal variances": noise * (1 + 9 * (draw.unit % 2)),
        "variance in x": noise * (0.2 + np.maximum(x, 0)),
        "last x": noise + 2 * lagged(x),
        "slopes": noise + 2 * draw.by_unit() * x,
    }[kind]


def moved(draw, df, trends=False):
    """Give each unit an origin of its own in y and in x, and perhaps a trend."""
    origin, drift = 50 * draw.rng.normal(size=(2, 2, draw.shape[0]))[..., df.unit]
    y, x = origin + trends * drift * df.period.to_numpy() / 50
    return df.assign(y=df.y + y, x=df.x + x)


@pytest.mark.parametrize("name", SPECIFICATION)
@planted
def test_a_specification_test_finds_its_departure_in_any_disguise(draw, name):
    test, kind, has_origins = SPECIFICATION[name]
    x, _, a, f = draw.rectangle((40, 50))
    df = draw.rows(y=x + departure(draw, kind, x, a, f), x=x)
    want, got = test(df), test(draw.disguised(moved(draw, df) if has_origins else df))
    assert_allclose(got.statistic, want.statistic, rtol=1e-6)
    assert got.df == want.df
    assert got.pvalue < 0.01


@pytest.mark.parametrize("name", STATISTICS)
@planted
def test_what_follows_the_clock_is_the_same_in_any_disguise(draw, name):
    x, _, a, _ = draw.rectangle((8, 12))
    df = draw.rows(y=x + a + recursive(draw.normal(), 0.5), x=x)
    assert_allclose(STATISTICS[name](draw.disguised(moved(draw, df))), STATISTICS[name](df), rtol=1e-4, atol=1e-6)


@planted
def test_the_panel_durbin_watson_says_when_gaps_pull_it_down(draw):
    x, _, a, _ = draw.rectangle(flaws=ENDS)
    df = draw.frame(y=x + a + draw.normal(), x=x)
    whole, holed = (" ".join(after(fp.pbnftest)(data).notes) for data in (df, df[df.period != 7]))
    assert "gap" in holed
    assert "gap" not in whole


@pytest.mark.parametrize("test", [fp.pwartest, fp.pcdtest, fp.pbgtest, fp.pFtest, fp.groupwise_test, fp.bptest])
@planted
def test_a_redundant_effect_changes_nothing(draw, test):
    x, _, a, _ = draw.rectangle()
    df = draw.frame(y=x + a + draw.normal(), x=x, region=draw.unit % 3)
    want, got = (test(fp.feols(f"y ~ x | {effects}", df, "iid", index=INDEX)) for effects in ("id", "region + id"))
    assert_allclose([got.statistic, got.pvalue], [want.statistic, want.pvalue], rtol=1e-6)


@pytest.mark.parametrize("name", ["pbltest", "aneweytest", "moran_test", "slmtest"])
@planted
def test_a_test_that_is_made_for_rectangles_finds_its_departure_or_refuses(draw, name):
    x, _, a, _ = draw.rectangle((100, 110), (6, 7), draw.pick(FLAWS, []))
    ring = (np.roll(np.eye(len(x)), 1, axis=0) + np.roll(np.eye(len(x)), -1, axis=0)) / 2
    noise = np.linalg.solve(np.eye(len(x)) - 0.7 * ring, recursive(draw.normal(), 0.7))
    df = draw.rows(y=x + a + noise + (name == "aneweytest") * 3 * lagged(x), x=x)
    test = after(
        getattr(fp, name), "random" if name == "pbltest" else "within", **{"W": ring} if name in SPATIAL else {}
    )
    try:
        want = test(df)
    except fp.FepanelError as refusal:
        assert draw.flaws
        assert re.search("balanced|gap", str(refusal))
        return
    assert_allclose(test(draw.disguised(df, ("years", "month-ends"))).statistic, want.statistic, rtol=1e-6)
    assert want.pvalue < 0.01


@pytest.mark.parametrize("name", ROOTS)
@planted
def test_a_unit_root_is_rejected_in_any_disguise(draw, name):
    _, _, a, _ = draw.rectangle((15, 20), (50, 60), ENDS)
    x = draw.normal().cumsum(axis=1)
    is_pair = not any(word in name for word in ("ips", "madwu", "Pm", "invnormal", "logit", "phansi"))
    df = draw.rows(y=is_pair * 3 * x + a + draw.normal(), x=x)
    want, got = ROOTS[name](df), ROOTS[name](draw.disguised(moved(draw, df, "trend" in name)))
    assert_allclose(got.statistic, want.statistic, rtol=1e-6)
    assert got.pvalue <= 0.01


@planted
def test_granger_finds_the_direction(draw):
    draw.rectangle(flaws=ENDS, periods=(30, 40))
    x = draw.normal()
    df = draw.rows(y=lagged(x) + draw.normal(), x=x)
    want, got = (fp.pgrangertest("y ~ x", data, INDEX) for data in (df, draw.disguised(moved(draw, df))))
    assert_allclose(got.by_group, want.by_group, rtol=1e-6)
    assert got.statistic > 20 > 6 > abs(fp.pgrangertest("x ~ y", df, INDEX).statistic)


@pytest.mark.parametrize("test", ["levinlin", "hadri", "ips"])
@planted
def test_gaps_and_unequal_lengths_are_refused_where_they_must_be(draw, test):
    draw.rectangle(periods=(30, 40), flaws=draw.pick(FLAWS, ENDS, []))
    df = draw.frame(y=recursive(draw.normal(), 1.0 * (test == "hadri")))
    periods = df.dropna().groupby("id").period.agg(["min", "max", "size"])
    has_gap = (periods["max"] - periods["min"] >= periods["size"]).any()
    call = partial(fp.purtest, "y", df, INDEX, test)
    if has_gap or periods["size"].min() < 6 or (test != "ips" and periods["size"].nunique() > 1):
        with pytest.raises(fp.FepanelError, match="a gap" if has_gap else "balanced|fewer than 3|too few periods"):
            call()
    else:
        assert call().pvalue < 0.01
