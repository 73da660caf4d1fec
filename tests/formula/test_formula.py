import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel._formula import parse, parse_models
from tests.support import random_panel


@pytest.mark.parametrize(
    ("text", "expanded"),
    [
        ("y ~ a*b", "y ~ a + b + a:b"),
        ("y ~ a:b + b", "y ~ b + a:b"),
        ("y ~ (a + b + c)^2 - a:c", "y ~ a + b + c + a:b + b:c"),
        ("y ~ a/b", "y ~ a + a:b"),
        ("y ~ x^2 + I(x ^ 2) + log(x)**3", "y ~ I(x^2) + I(log(x)**3)"),
        ("y ~ 0 + x", "y ~ x - 1"),
        ("y ~ -1 + x + offset(z)", "y ~ x + offset(z) - 1"),
        ("y ~ lag(x, -1:1) + diff(z)", "y ~ f(x, 1) + x + l(x, 1) + d(z, 1)"),
        ("y ~ l(x, c(1, 3)):g", "y ~ l(x, 1):g + l(x, 3):g"),
        ("y ~ 1 | a + a[x] + b^c[[z]]", "y ~ 1 | a[x] + b^c[[z]]"),
        ("y ~ x | 0 | e ~ z1 + z2", "y ~ x | e ~ z1 + z2"),
        ("`a|b` ~ `x~y` +\n année.t + आय | `f(1)`", "`a|b` ~ `x~y` + année.t + आय | `f(1)`"),
        ("y ~ I(a > 0 | b > 0) | f", "y ~ I(a > 0 | b > 0) | f"),
    ],
)
def test_expansion(text, expanded):
    assert str(parse(text)) == expanded


def test_plm_style_lists_every_instrument():
    assert str(parse("y ~ x + e | . - e + z", plm_style=True)) == "y ~ x + e | x + z"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ x +", "formula ends"),
        ("y ~ my column", "backticks"),
        ("y ~ log(x", "formula ends"),
        ("y ~ x | a | b", "out of place"),
        ("y ~ 2*x", "number"),
        ("y ~ x - z", r"I\(a - b\)"),
        ("y ~ (x/z)^2", "For a power"),
        ("y ~ x + y", "outcome"),
        ("y ~ x | a*b", "An effect is written"),
        ("y ~ x | e ~ e", "endogenous"),
        ("y ~ sw(a, b) + sw(c, d)", "one stepwise"),
        ("y ~ l(x, 1:1000000000)", "limit"),
        ("y ~ " + "*".join(f"x{j}" for j in range(40)), "limit"),
        ("y ~ (" + "+".join(f"x{j}" for j in range(200)) + ")^9", "limit"),
        ("y ~ " + "(" * 5000 + "x" + ")" * 5000, "limit"),
        ("y ~ " + "-" * 5000 + "x", "limit"),
        (None, "must be a formula"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_refusals(text, message):
    with pytest.raises(fp.errors.FormulaError, match=message):
        parse_models(text)


def test_errors_point_into_the_formula():
    with pytest.raises(fp.errors.FormulaError) as raised:
        parse("y ~ x + 3 | firm")
    *_, formula, carets = str(raised.value).splitlines()
    assert formula[carets.index("^")] == "3"


def test_a_long_sum_is_not_nesting():
    assert len(parse("y ~ " + " + ".join(f"x{j}" for j in range(3000))).terms) == 3000


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(-x1^2)", lambda d: -(d.x1**2)),
        ("log(w, 2)", lambda d: np.log2(d.w)),
        ("np.tanh(x1)", lambda d: np.tanh(d.x1)),
        ("asinh(x1 / w)", lambda d: np.arcsinh(d.x1 / d.w)),
        ("I(x1 > 0 & g != 'a')", lambda d: (d.x1 > 0) & (d.g != "a")),
        ("I(year %in% 2001:2003)", lambda d: d.year.between(2001, 2003)),
        ("ifelse(g == 'b', x1, 0)", lambda d: d.x1 * (d.g == "b")),
        ("I(x1 - mean(x1))", lambda d: d.x1 - d.x1.mean()),
        ("scale(x1)", lambda d: (d.x1 - d.x1.mean()) / d.x1.std()),
    ],
)
def test_transforms(panel, term, values):
    m = fp.feols(f"y ~ {term}", panel)
    assert list(m.coef().index) == ["Intercept", term]
    assert_allclose(m.coef(), fp.feols("y ~ v", panel.assign(v=values(panel))).coef())
    assert_allclose(m.predict(panel.iloc[:3]), m.fitted().iloc[:3])


@pytest.mark.parametrize(
    "term", ["I(x1 > 0)", "positive(x1)", "np.where(x1 > 0, 1, 0)", "center(x1)", "bs(x1, df=4)", "x1^0"]
)
def test_a_missing_value_stays_missing(panel, term):
    def positive(x):
        return (x > 0).astype(int)

    panel.loc[:6, "x1"] = np.nan
    assert fp.feols(f"y ~ 0 + {term}", panel).dropped == {"missing": 7}


WORDS = (
    "y x1 x2 g firm year 0 1 2 0.5 1e400 'a' `x1` . ~ | + - * / ^ : ( ) [ ] [[ ]] , = == > ! & %in% i.g ref "
    "I( log( i( factor( C( l( d( f( c( sw( csw0( poly( bs( offset( mean( sunab( ifelse( np.exp("
)
PIECES = WORDS.split()
OPERATORS = st.sampled_from(["+", "+", "-", "*", "/", "^", ":", ">", ",", "&", "%in%"])
ATOMS = st.sampled_from(["x1", "x2", "g", "firm", "year", "z", "0", "1", "2", "-1", "0.5", "'a'", "NA"])
EXPRESSIONS = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds("{} {} {}".format, inner, OPERATORS, inner)
        | st.builds("{}{})".format, st.sampled_from([piece for piece in PIECES if piece.endswith("(")]), inner)
        | st.builds("{}[{}]".format, inner, inner)
    ),
    max_leaves=6,
)
FUZZ_DATA = random_panel(firms=8, years=5)


@pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
@settings(max_examples=600, deadline=5000, derandomize=True, database=None)
@given(
    st.text(max_size=30)
    | st.lists(st.sampled_from(PIECES), max_size=10).map(lambda parts: "y ~ " + " ".join(parts))
    | st.builds("y ~ {}".format, EXPRESSIONS)
    | st.builds("{} ~ x2".format, EXPRESSIONS)
    | st.builds("y ~ {} | {}".format, EXPRESSIONS, EXPRESSIONS)
)
def test_any_text_gives_a_model_or_one_of_our_errors(text):
    with contextlib.suppress(fp.FepanelError):
        assert "Observations" in str(fp.feols(text, FUZZ_DATA, index=("firm", "year")))


VALUES = (
    "2 0 -1 1e400 1:3 c() c(2000,2001) 'a' '@[' '@a' 'bin::2' 'bin::0' 'cut::2001]' 'cut::3]1[' ~x>2 ~g list() "
    "list(a=2000:2001) .(a=1,a=2) list(a=~x<2002) .[names] .[,names] .[nothing] x.[1:999999999] .F year i.g"
)
STARTS = "i(year, i(g, i(g,i.year, bin(x1, sunab(year,year, splines::ns(x1, winsor(x1, mvsw(x1, regex( ..("
OPTIONS, OPENINGS = st.sampled_from(VALUES.split()), st.sampled_from(STARTS.split())
KEYWORDS = st.sampled_from(["", "", "bin=", "bin2=", "ref=", "keep=", "keep2=", "bin.rel=", "df=", "knots=", "by="])


@pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
@settings(max_examples=200, deadline=5000, derandomize=True, database=None)
@given(
    st.sampled_from([". ~ {}", ". ~ .*{}", ". ~ . - {}", ". ~ . | {}", "{} ~ ."]),
    st.builds("{}{}{})".format, OPENINGS, KEYWORDS, OPTIONS) | OPTIONS,
)
def test_any_list_or_bin_gives_a_model_or_one_of_our_errors(template, piece):
    names, nothing = ["x1", "z"], []  # noqa: F841
    with contextlib.suppress(fp.FepanelError):
        m = fp.feols("y ~ x2", FUZZ_DATA).update(template.format(piece))
        assert "Observations" in str(fp.etable(m))
        if isinstance(m, fp.Result):
            assert_allclose(m.predict(FUZZ_DATA).iloc[m.obs()], m.fitted().dropna(), atol=1e-7)
            m.margins()
