"""Formulas that probably mean something else get a warning, which the summary keeps."""

import pytest

import fepanel as fp
from fepanel import errors
from tests.support import random_panel

INDEX = ("firm", "year")


@pytest.mark.parametrize("name", ["feols", "fepois", "plm", "pmg", "pggls", "fgls", "fama_macbeth", "pvcm"])
def test_a_slash_between_quantities(name):
    with pytest.warns(errors.DataWarning, match=r"I\(x1/w\)"):
        m = getattr(fp, name)("count/w ~ x1/w", random_panel(keep=1), index=INDEX)
    assert sum("I(x1/w)" in note for note in m.info.notes) == 1


@pytest.mark.parametrize(
    "fit",
    [
        lambda df: fp.feols("y ~ x2 + x2:x1 | firm | x1 ~ z", df),
        lambda df: fp.feols("y ~ i(g, x1, ref='a') | x1 ~ z", df),
        lambda df: fp.feols("y ~ x1^2 | x1 ~ z", df),
        lambda df: fp.feols("y ~ 1 | x1 ~ z + z:x1", df),
        lambda df: fp.plm("y ~ x1 + x2:x1 | z + x1:x2", df, INDEX),
    ],
)
def test_an_instrument_made_of_an_endogenous_regressor(panel, fit):
    with pytest.warns(errors.InferenceWarning, match="made of the endogenous x1"):
        m = fit(panel)
    assert sum("made of the endogenous" in note for note in m.info.notes) == 1


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ g/x1",
        "y ~ I(z > 0)/x1",
        "y ~ I(x1/w)",
        "y ~ x2 | x1 + x2:x1 ~ z + x2:z",
        "y ~ x2 | x2:x1 ~ x2:z",
        "y ~ l(x1):x2 | x1 ~ z",
        "y ~ 1 | d(x1) ~ l(x1, 2) + d(z)",
        "y ~ 1 | I(x1 / w) ~ I(z / w)",
    ],
)
def test_sound_formulas_raise_no_doubt(panel, formula):
    notes = fp.feols(formula, panel, index=INDEX).info.notes
    assert not [note for note in notes if "nests" in note or "made of" in note]


def test_plm_names_what_r_does_otherwise(panel):
    assert "factor(year)" in str(fp.plm("y ~ x1 + year", panel, INDEX))
    assert not fp.plm("y ~ x1 + factor(year)", panel, INDEX).info.notes
    with pytest.raises(errors.FormulaError, match=r'third part.*model="ht"'):
        fp.plm("y ~ x1 + x2 | x2 | x1", panel, INDEX, model="random")
