"""The tests that take a second fit, as plm's do, and plm's default order of pbgtest."""

import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel.errors import EstimationError, OptionError
from tests.support import load, random_panel

INDEX, TEXT = ("firm", "year"), "inv ~ value + capital"
pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")


def grunfeld(**options):
    return fp.plm(TEXT, load("plm/Grunfeld"), INDEX, **options)


def test_the_statistics_are_those_of_plm():
    assert_allclose(fp.pFtest(grunfeld(), grunfeld(model="pooling")).statistic, 49.17662549942)
    assert_allclose(fp.pooltest(grunfeld(), fp.pvcm(TEXT, load("plm/Grunfeld"), INDEX)).statistic, 5.78045633542)
    assert_allclose(fp.pbgtest(grunfeld(model="random"), 20, stacked=True).statistic, 69.9495012235)


def test_a_stacked_order_stops_at_the_rows():
    with pytest.raises(EstimationError, match="too few rows"):
        fp.pbgtest(grunfeld(), 10**9, stacked=True)


def test_two_nested_fits_give_the_wald_test_of_the_further_terms():
    df = random_panel()
    wide, narrow = (fp.feols(f"y ~ {x} | firm", df, weights="w", vcov="iid") for x in ("x1 + x2", "I(2 * x1)"))
    assert_allclose(fp.pFtest(wide, narrow).statistic, wide.tstat()["x2"] ** 2)
    assert fp.pFtest(grunfeld(effect="twoways"), grunfeld()).df == (19, 169)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("y ~ z", {}, "every regressor and effect"),
        ("y ~ x1 | year", {}, "every regressor and effect"),
        ("y ~ x1", {"offset": "z"}, "every regressor and effect"),
        ("y ~ x1 | firm + year", {}, "larger one first"),
        ("z ~ x1", {}, "same outcome"),
        ("y ~ x1", {"weights": "w"}, "same outcome"),
        ("y ~ x1", {"subset": "year > 2000"}, "same outcome"),
    ],
)
def test_fits_that_are_not_nested_are_refused(text, options, message):
    df = random_panel()
    with pytest.raises(OptionError, match=message):
        fp.pFtest(fp.feols("y ~ x1 | firm", df), fp.feols(text, df, **options))


def test_pooltest_takes_the_effect_of_a_pvcm_fit_of_the_same_model():
    df, m = load("plm/Grunfeld"), grunfeld(model="pooling")
    assert fp.pooltest(m, fp.pvcm(TEXT, df, INDEX, effect="time")).statistic == fp.pooltest(m, "time").statistic
    for other in fp.pvcm("inv ~ value", df, INDEX), fp.pvcm(TEXT, df[df.firm > 1], INDEX), grunfeld():
        with pytest.raises(OptionError, match="pooltest"):
            fp.pooltest(m, other)
