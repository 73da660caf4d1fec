"""An index that names units and no time."""

import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel.errors import OptionError
from tests.support import load, random_panel

UNITS, TEXT = ("firm", None), "y ~ x1 + x2"
pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")


@pytest.mark.parametrize("keep", [0.7, 1.0])
@pytest.mark.parametrize(
    "options",
    [{"model": model} for model in ("pooling", "within", "between")]
    + [{"model": "random", "random_method": method} for method in ("swar", "amemiya", "walhus")],
)
def test_one_way_models_do_not_use_the_time(options, keep):
    df = random_panel(keep=keep)
    m, timed = (fp.plm(TEXT, df, index, vcov="cluster", **options) for index in (UNITS, ("firm", "year")))
    assert_allclose([m.coef(), m.se()], [timed.coef(), timed.se()], rtol=1e-10)
    assert "no time column" in str(m)


def test_nor_do_the_tests_of_unit_effects():
    def statistics(index):
        within, random = (fp.plm(TEXT, random_panel(), index, model=model) for model in ("within", "random"))
        tests = [fp.pFtest(random), fp.plmtest(within), fp.pwtest(within), fp.pooltest(within)]
        return [test.statistic for test in (*tests, fp.phtest(within, random), fp.phtest(within, random, "aux"))]

    assert_allclose(statistics(UNITS), statistics(("firm", "year")), rtol=1e-9)


@pytest.mark.parametrize(
    "call",
    [
        lambda df: fp.plm(TEXT, df, UNITS, model="fd"),
        lambda df: fp.plm(TEXT, df, UNITS, effect="twoways"),
        lambda df: fp.plm("y ~ l(x1)", df, UNITS),
        lambda df: fp.plm(TEXT, df, UNITS, vcov="DK"),
        lambda df: fp.plm(TEXT, df, UNITS, vcov="NW"),
        lambda df: fp.fama_macbeth(TEXT, df, UNITS),
        lambda df: fp.pbgtest(fp.plm(TEXT, df, UNITS)),
        lambda df: fp.plmtest(fp.plm(TEXT, df, UNITS), "time"),
    ],
)
def test_what_needs_a_time_asks_for_it(call):
    with pytest.raises(OptionError, match="time column"):
        call(random_panel())


def test_one_name_alone_is_answered_with_the_spelling():
    with pytest.raises(OptionError, match=r'index=\("townid", None\)'):
        fp.plm("mv ~ crim", load("plm/Hedonic"), index="townid", model="random")


def test_a_panel_without_times_is_described():
    df = random_panel(1)
    shape, timed = fp.pdim(df, UNITS), fp.pdim(df, ("firm", "year"))
    assert (shape.n_units, shape.n_periods, shape.balanced, shape.gaps) == (30, 0, False, None)
    assert shape.gamma == timed.gamma and repr(shape).splitlines() == repr(timed).splitlines()[:2]
    assert fp.pdim(df.groupby("firm").head(3), UNITS).balanced
    assert fp.xtsum(df, UNITS, columns=["x1", "state"]).equals(fp.xtsum(df, ("firm", "year"), columns=["x1", "state"]))
