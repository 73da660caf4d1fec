"""Two spellings of one term give one model, and two terms with one name do not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel import errors
from fepanel._formula import parse
from fepanel._formula.identity import identity
from tests.support import random_panel

INDEX = ("firm", "year")


def identity_of(text):
    return identity(parse(f"y ~ {text}").terms[0])


@pytest.mark.parametrize(
    "spellings",
    [
        ["a:b", "b:a", "I(a*b)", "I((b) * a)", "I(a):b"],
        ["a^2", "I(a**2)", "I(a*a)"],
        ["log(a+1)", "log(1 + a)", "np.log((a + 1))", "base::log(a + 1)"],
        ["l(a^2)", "lag(I(a^2), 1)", "I(l(a)^2)", "plm::lag(a * a, k=1)"],
        ["l(log(a), 2)", "log(l(a, 2))", "l(l(log(a)))"],
        ["l(d(a))", "d(l(a))", "diff(lag(a, 1), 1)"],
        ["factor(g):a", "a:C(g, ref='b')", "relevel(as.factor(g), 'c'):a"],
    ],
)
def test_spellings_of_one_term(spellings):
    assert len(set(map(identity_of, spellings))) == 1


def test_different_terms_stay_apart():
    terms = "a;l(a);f(a);d(a);d(a, 2);a^2;a^3;a^0.5;a^b;b^a;I(a/b);I(b/a);I(a-b);I(b-a);I(a+b);I(a+a+b);a:b;factor(a)"
    terms += ";I(a>b);I(b>a);I(-a);own(l(a));l(own(a));np.own(a);own(a);own(a, b);own(b, a);scale(l(a));l(scale(a))"
    assert len(set(map(identity_of, terms.split(";")))) == len(terms.split(";"))


@pytest.mark.parametrize("model", ["within", "pooling", "random", "fd"])
@pytest.mark.parametrize(
    ("regressor", "instrument"),
    [
        ("x2 * w", "w * x2"),
        ("x2:w", "I(w * x2)"),
        ("log(w+1)", "np.log(1 + w)"),
        ("log(w+1)", "log1p(w)"),
        ("poly(w, 2)", "poly(w, degree=2)"),
        ("C(g, ref='b')", "g"),
        ("i(g, w)", "w:g"),
    ],
)
def test_plm_knows_a_regressor_among_the_instruments(panel, model, regressor, instrument):
    m, same = (fp.plm(f"y ~ x1 + {regressor} | z + {x}", panel, INDEX, model=model) for x in (instrument, regressor))
    assert list(m.first_stage) == ["x1"]
    assert_allclose(m.coef(), same.coef())
    assert_allclose(m.fitstat("ivf")["x1"].statistic, same.fitstat("ivf")["x1"].statistic)


def test_hausman_taylor_knows_its_exogenous_terms(panel):
    m, same = (fp.plm(f"y ~ x1 + x2:w + state | {x}", panel, INDEX, model="ht") for x in ("w:x2", "x2:w"))
    assert_allclose(m.coef(), same.coef())


@pytest.mark.parametrize("formula", ["y ~ 1 | x1:w ~ z + w:x1", "y ~ I(w * x1) | x1:w ~ z"])
def test_an_endogenous_term_has_no_second_role(panel, formula):
    with pytest.raises(errors.FormulaError, match="is endogenous"):
        fp.feols(formula, panel)


def test_an_instrument_is_not_lost_to_a_regressor_of_its_name(panel):
    with pytest.raises(errors.FormulaError, match="both named"):
        fp.feols("y ~ `x2:w` | x1 ~ z + x2:w", panel.assign(**{"x2:w": panel["count"]}))


@pytest.mark.parametrize("transformation", ["d", "ld"])
@pytest.mark.parametrize(
    ("regressor", "lags", "column"),
    [
        ("x1^2", "l(x1^2, 2:3)", "x1 ** 2"),
        ("I(x1 * x1)", "l(x1^2, 2) + l(I(x1^2), 3)", "x1 ** 2"),
        ("x1:w", "l(I(w * x1), 2:3)", "x1 * w"),
        ("np.log(w)", "l(log(w), 2:3)", "log(w)"),
    ],
)
def test_pgmm_knows_what_has_gmm_instruments(transformation, regressor, lags, column):
    df = random_panel(firms=80, years=6).eval(f"v = {column}")
    m, same = (
        fp.pgmm(f"y ~ l(y) + {x} | l(y, 2:3) + {z}", df, INDEX, effect="individual", transformation=transformation)
        for x, z in [(regressor, lags), ("v", "l(v, 2:3)")]
    )
    assert_allclose(m.coef(), same.coef())
    assert m.info.notes == same.info.notes


def test_pgmm_treats_both_spellings_of_a_product_alike():
    df = random_panel(firms=80, years=6)
    m, same = (fp.pgmm(f"y ~ l(y) + {x} | l(y, 2:3) + l(x1, 2:3)", df, INDEX) for x in ("I(x1 * w)", "x1:w"))
    assert_allclose(m.coef(), same.coef())


@pytest.mark.parametrize("regressors", ["x1 + x1^2", "exp(x1)"])
def test_pgmm_warns_when_a_transform_instruments_itself(regressors):
    with pytest.warns(errors.InferenceWarning, match="made of"):
        m = fp.pgmm(f"y ~ l(y) + {regressors} | l(y, 2:3) + l(x1, 2:3)", random_panel(firms=80, years=6), INDEX)
    assert sum("made of" in note for note in m.info.notes) == 1


@pytest.mark.parametrize(
    "steps",
    [
        ["sunab(start, year)", "sunab(placebo, year)"],
        ["C(g, contr.sum)", "C(g, contr.helmert)"],
        ["x1:x2", "`x1:x2`"],
        ["sunab(start, year)", "sunab(start, year, ref.c=2004)"],
    ],
)
def test_several_models_share_only_equal_columns(panel, steps):
    starts = np.array([2002, 2004, 9999])
    df = panel.assign(start=starts[panel.firm % 3], placebo=starts[panel.firm // 10], **{"x1:x2": panel.z})
    for step, m in zip(steps, fp.feols(f"y ~ sw({', '.join(steps)}) | firm + year", df), strict=True):
        assert_allclose(m.coef(), fp.feols(f"y ~ {step} | firm + year", df).coef())
