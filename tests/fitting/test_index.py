"""Every panel function checks its index in the same way."""

from functools import partial

import pandas as pd
import pytest

import fepanel as fp
from fepanel import errors

INDEX = ("firm", "year")
ESTIMATORS = [
    *(partial(fit, "y ~ x1") for fit in (fp.plm, fp.fama_macbeth, fp.pvcm, fp.pmg, fp.pcce)),
    partial(fp.pgmm, "y ~ x1 | l(x1, 2:3)"),
]


@pytest.mark.parametrize("call", [*ESTIMATORS, fp.pdim, fp.xtsum, fp.make_balanced])
def test_a_bad_index(panel, call):
    for index in (None, "year"):
        with pytest.raises(errors.OptionError, match="needs the panel's index"):
            call(panel, index)
    with pytest.raises(errors.DataError, match=r"duplicate \(firm, year\).*\(3, 2001\)"):
        call(pd.concat([panel, panel.query("firm == 3 and year == 2001")]), INDEX)
    dated = panel.assign(year=pd.to_datetime(panel.year.astype(str), format="%Y")).set_index(["year", "firm"])
    with pytest.raises(errors.OptionError, match=r'pass index=\("firm", "year"\)'):
        call(dated)


@pytest.mark.parametrize("call", ESTIMATORS)
def test_a_single_period(panel, call):
    with pytest.raises(errors.DataError, match="single period"):
        call(panel, INDEX, subset="year == 2001")


def test_a_unit_that_is_named_like_time_warns(panel):
    with pytest.warns(errors.DataWarning, match="'year' is taken as the unit"):
        fp.plm("y ~ x1", panel, INDEX[::-1])


@pytest.mark.parametrize("fit", [fp.plm, fp.pgmm])
@pytest.mark.parametrize("part", ["firm", "firm + year", "z + year", "firm^year", "firm:year"])
def test_an_index_column_is_not_an_instrument(panel, fit, part):
    with pytest.raises(errors.FormulaError, match=r"effect=.*feols"):
        fit(f"y ~ x1 | {part}", panel, INDEX)


@pytest.mark.parametrize("formula", ["y ~ x1 + year | . - x1 + z", "y ~ x1 | factor(year)"])
def test_a_trend_and_period_dummies_can_be_instruments(panel, formula):
    assert list(fp.plm(formula, panel, INDEX).first_stage) == ["x1"]


@pytest.mark.parametrize(
    ("fit", "options", "removed"),
    [
        (fp.plm, {"model": "fd"}, ["firm"]),
        (fp.plm, {"model": "random"}, []),
        (fp.fama_macbeth, {}, ["year"]),
        (fp.pvcm, {"effect": "time"}, ["year"]),
        (fp.pvcm, {"model": "random"}, []),
        (fp.pmg, {"model": "dmg"}, ["firm", "year"]),
        (fp.pcce, {}, ["firm"]),
        (fp.pgmm, {}, ["firm", "year"]),
        (fp.pgmm, {"effect": "individual"}, ["firm"]),
    ],
)
def test_tables_are_told_which_effects_a_model_removes(fit, options, removed):
    formula = "I ~ CF | l(CF, 2:3)" if fit is fp.pgmm else "I ~ CF"
    assert list(fit(formula, fp.datasets.investment(40, 8), INDEX, **options).info.effects) == removed
