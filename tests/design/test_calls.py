"""Reference levels, splines, contrasts, and the names that R users type."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel import errors
from fepanel._design.splines import polynomial_contrasts
from tests.support import load


@pytest.mark.parametrize(
    ("term", "names"),
    [
        ("i(on, ref=TRUE)", ["on::True"]),
        ("i(on, ref=T)", ["on::True"]),
        ("i(on, ref=True)", ["on::False"]),
        ("i(on, x1, ref=TRUE)", ["on::True:x1"]),
        ("C(on, ref=TRUE)", ["on::True"]),
        ("C(on, ref=True)", ["on::False"]),
        ("i(x1 > 0, ref=TRUE)", ["x1 > 0::True"]),
        ("i(g, ref=True)", ["g::b", "g::c"]),
        ("i(on, i.g, ref=TRUE, ref2='c')", ["on::False:g::b", "on::True:g::a", "on::True:g::b"]),
        ("i(g, ref=c('b', 'absent'))", ["g::a", "g::c"]),
        ("i(year, keep=2001 + 0:1)", ["year::2001", "year::2002"]),
    ],
)
def test_reference_levels(panel, term, names):
    assert list(fp.feols(f"y ~ {term}", panel.assign(on=panel.z > 0)).coef().index[1:]) == names


def test_some_reference_must_be_present(panel):
    with pytest.raises(errors.DataError, match="has no level"):
        fp.feols("y ~ i(year, ref=c(1, 2))", panel)


@pytest.mark.parametrize(
    ("term", "ssr"),
    [
        ("bs(value, knots=c(2000, 500))", 2064353.92911568),
        ("splines::bs(value, knots=[500, 2000])", 2064353.92911568),
        ("bs(value, knots=1000)", 2132317.08873987),
    ],
)
def test_knots_against_r(term, ssr):
    assert_allclose(fp.feols(f"inv ~ {term}", load("plm/Grunfeld")).fitstat("ssr"), ssr)


@pytest.mark.parametrize(
    ("term", "at", "basis"),
    [
        (
            "ns(x, 3)",
            [-2, 5, 40],
            [
                [0.155190800229, -0.409139382423, 0.253948582194],
                [-0.134594855270, 0.467827995063, -0.290375996936],
                [-1.058514774495, 0.540629860031, 1.517884914463],
            ],
        ),
        (
            "splines::ns(x, knots=c(9, 3), Boundary.knots=c(2, 20))",
            [1, 7, 29],
            [
                [0.118455463978, -0.301522999217, 0.183067535239],
                [0.110829013387, 0.588953361053, -0.335169862768],
                [-1.174204355109, 0.534338358459, 1.639865996650],
            ],
        ),
    ],
)
def test_natural_spline_against_r(term, at, basis):
    df = pd.DataFrame({"x": [1, 2, 4, 7, 11, 16, 22, 29], "y": [3, 1, 4, 1, 5, 9, 2, 6]})
    m = fp.feols(f"y ~ 0 + {term}", df)
    assert_allclose(m.predict(pd.DataFrame({"x": at})), basis @ m.coef().to_numpy())


def test_a_newer_built_in_yields_to_the_users_function(panel):
    built_in = fp.feols("y ~ ns(w, 3)", panel)

    def ns(x, power):
        return x**power

    own = fp.feols("y ~ ns(w, 3)", panel)
    assert_allclose(own.coef(), fp.feols("y ~ w^3", panel).coef())
    assert_allclose(pickle.loads(pickle.dumps(own)).predict(panel), own.fitted())
    assert_allclose(pickle.loads(pickle.dumps(built_in)).predict(panel), built_in.fitted())


def test_polynomial_contrasts_keep_their_digits():
    assert_allclose(polynomial_contrasts(5)[0], [-0.6324555, 0.5345225, -0.3162278, 0.1195229], 1e-6)
    assert_allclose(polynomial_contrasts(150).T @ polynomial_contrasts(150), np.eye(149), atol=1e-12)
    df = load("plm/Grunfeld").assign(g=np.arange(200) % 80)
    assert_allclose(fp.feols("inv ~ C(g, contr.poly)", df).coef().iloc[1], -480.1139719543935)


@pytest.mark.parametrize("dtype", ["category", "str", "float"])
def test_numbers_from_a_factor(panel, dtype):
    m = fp.feols("y ~ as.numeric(as.character(year)) | firm", panel.astype({"year": dtype}))
    assert_allclose(m.coef(), fp.feols("y ~ year | firm", panel).coef())


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ ln(w)", r"log\(x\)"),
        ("y ~ x1 + ..controls", "macros"),
        ("y ~ x1 | ..effects", "macros"),
        ("y ~ ns(count, 8)", "lower df"),
        ("y ~ C(w, contr.poly)", "limit of degree"),
    ],
)
def test_advice(panel, formula, advice):
    with pytest.raises(errors.FormulaError, match=advice):
        fp.feols(formula, panel)
