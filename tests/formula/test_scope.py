"""Names in a formula's text follow Python's rules of scope, and a list inside a call is not summed in silence."""

import functools
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fepanel as fp
from fepanel.errors import DataWarning, FepanelError, FormulaError
from tests.support import random_panel

df, INDEX = random_panel(), ("firm", "year")
# A notebook's globals, which the arguments below hide.
controls, first, cutoff, change = ["x1"], 2006, 9.0, np.sin


def described(m):
    return list(m.coef().index), m.nobs, m.coef().iloc[-1]


FORMULA, SUBSET = "y ~ .[controls] + I(z > cutoff) + change(w)", "year >= @first"
ARGUMENTS = ["x2"], 2002, 0.0, np.sqrt


def directly(controls, first, cutoff, change):
    return fp.feols(FORMULA, df, subset=SUBSET)


def in_a_lambda(controls, first, cutoff, change):
    return df.pipe(lambda d: fp.feols(FORMULA, d, subset=SUBSET))


def in_an_inner_function(controls, first, cutoff, change):
    def outer():
        def fit():
            return fp.feols(FORMULA, df, subset=SUBSET)

        return fit()

    return outer()


def in_a_generator(controls, first, cutoff, change):
    return next(iter(fp.Results(fp.feols(FORMULA, d, subset=SUBSET) for d in [df])))


def in_a_thread(controls, first, cutoff, change):
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(lambda d: [fp.feols(FORMULA, d, subset=SUBSET) for _ in "a"], [df, df]))[1][0]


def through_a_factory(controls, first, cutoff, change):
    def factory():
        return lambda: fp.feols(FORMULA, df, subset=SUBSET)

    return factory()()


@pytest.mark.parametrize("fit", [in_a_lambda, in_an_inner_function, in_a_generator, through_a_factory])
def test_an_argument_hides_a_global(fit):
    assert described(fit(*ARGUMENTS)) == described(directly(*ARGUMENTS))


def test_a_caller_is_no_enclosing_function():
    def fit():
        return fp.feols("y ~ .[controls]", df)

    def unrelated(controls):
        return fit()

    assert list(unrelated(["x2"]).coef().index) == ["Intercept", "x1"]


@functools.cache
def returns_a_lambda(controls, first):
    return lambda formula, subset=None: fp.feols(formula, df, subset=subset)


class Study:
    def models(self, controls):
        return (fp.feols(formula, df) for formula in ["y ~ .[controls]"])


def test_a_global_does_not_stand_in_for_an_argument_that_is_gone():
    with pytest.raises(FormulaError, match="belongs to returns_a_lambda, which has returned"):
        returns_a_lambda("x2", 2002)("y ~ .[controls]")
    with pytest.raises(FepanelError, match="first"):
        returns_a_lambda("x2", 2002)("y ~ x1", SUBSET)
    with pytest.raises(FormulaError, match="belongs to models"):
        fp.etable(Study().models(["x2"]))
    assert "change(w)" in returns_a_lambda("x2", 2002)("y ~ change(w)").coef()


def test_nor_for_one_in_another_thread_or_in_a_function_that_was_deleted(monkeypatch):
    with pytest.raises(FormulaError, match="belongs to in_a_thread"):
        in_a_thread(*ARGUMENTS)
    fit = returns_a_lambda("x2", 2002)
    monkeypatch.delitem(globals(), "returns_a_lambda")
    with pytest.raises(FormulaError, match="belongs to returns_a_lambda"):
        fit("y ~ .[controls]")
    with pytest.raises(FormulaError, match="belongs to <lambda>"):
        (lambda controls: lambda: fp.feols("y ~ .[controls]", df))(["x2"])()


def test_a_closure_belongs_to_the_call_that_made_it():
    def study(controls, tag, earlier=None):
        return earlier() if earlier else lambda: fp.feols(f"{tag} ~ .[controls]", df)

    with pytest.raises(FormulaError, match="belongs to study"):
        study(["x1"], "z", study(["x2"], "y"))


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ l(.[xs])", r"\[f'l\({v}\)' for v in \['x1', 'x2'\]\]"),
        ("y ~ z:exp(regex('^x'))", "f'exp\\({v}\\)'"),
        ("I(f(y, .[1:2]) - y) ~ z", r"f'f\(y, {v}\)'"),
        ("y ~ z | year[.[xs]]", r"\.\[, xs\]"),
    ],
)
def test_a_list_inside_a_call_is_a_sum_and_says_so(formula, advice):
    xs = ["x1", "x2"]  # noqa: F841
    with pytest.warns(DataWarning, match=f"is the one sum .*{advice}"):
        assert fp.feols(formula, df, index=INDEX).coef().size <= 2


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ I(.[xs])",
        "y ~ l(I(.[xs]))",
        "y ~ l(.[one])",
        "y ~ l(z) + (.[xs])^2",
        "y ~ sw(z, .[xs])",
        "y ~ z | year[.[, xs]]",
    ],
)
def test_a_list_that_is_plainly_meant_gets_no_warning(formula):
    xs, one = ["x1", "x2"], ["x1"]  # noqa: F841
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        fp.feols(formula, df, index=INDEX)
    assert not [warning for warning in seen if "one sum" in str(warning.message)]


def test_a_dot_in_brackets_is_expanded_as_in_r():
    assert list(fp.feols("y ~ x1 + x2", df).update(". ~ (.)^2").coef().index) == ["Intercept", "x1", "x2", "x1:x2"]
    assert list(fp.feols("y ~ x1", df).update("~ (.)^2 + z").coef().index) == ["Intercept", "x1", "z"]
