"""Effects that hold only slopes leave the intercept in the model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from tests.support import load, random_panel

INDEX = ("firm", "year")
FITS = {
    "feols": lambda f, df: fp.feols(f, df, "hetero", weights="w"),
    "iv": lambda f, df: fp.feols(f"{f} | x2 ~ noisy", df),
    "fepois": lambda f, df: fp.fepois(f, df.assign(y=df.y.abs().round())),
    "logit": lambda f, df: fp.feglm(f, df.assign(y=df.y > 0), family="logit"),
    "fenegbin": lambda f, df: fp.fenegbin(f, df.assign(y=(df.y**2).round())),
    "fgls": lambda f, df: fp.fgls(f, df, INDEX),
    "ife": lambda f, df: fp.ife(f, df, INDEX, factors=1),
    "common_shock": lambda f, df: fp.common_shock(f, df, INDEX),
}


@pytest.mark.parametrize("regressors", ["x1", "x1 + factor(count)", "0 + x1", "0 + x1 + factor(count)"])
@pytest.mark.parametrize("name", FITS)
def test_absorbed_slopes_equal_written_ones(name, regressors):
    df = random_panel(keep=1).eval("noisy = x2 + w")
    m, written = (FITS[name](f"y ~ {regressors} {slopes}", df) for slopes in ("| g[[z]]", "+ i(g, z)"))
    names = [name for name in written.coef().index if not name.startswith("g::")]
    assert list(m.coef().index) == names
    assert_allclose(m.coef(), written.coef()[names], 1e-4)
    assert_allclose(m.se(), written.se()[names], 1e-4)
    assert_allclose(m.predict(df), written.predict(df), 1e-4, 1e-4)


def test_slopes_alone_against_r():
    m = fp.feols("inv ~ value | firm[[capital]]", load("plm/Grunfeld"))
    assert_allclose(m.coef(), [-10.07389317648, 0.085724499942])
    assert_allclose(m.se(), [9.411057547597, 0.004733837529149])


def test_a_sum_in_brackets_is_one_slope(panel):
    m, same = fp.feols("y ~ x1 | firm[w + z]", panel), fp.feols("y ~ x1 | firm[v]", panel.eval("v = w + z"))
    assert_allclose(np.append(m.coef(), m.se()), np.append(same.coef(), same.se()))
    assert_allclose(m.predict(panel), same.fitted(), atol=1e-7)
