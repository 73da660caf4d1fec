"""A test refuses the models that it is not defined for, and warns where it cannot be trusted."""

import warnings

import numpy as np
import pandas as pd
import pytest

import fepanel as fp
from fepanel.errors import DataError, EstimationError, InferenceWarning, OptionError
from tests.support import load, random_panel

INDEX = ("firm", "year")
FILES = ("components", "dependence", "durbin_watson", "effects", "serial", "variance")
NAMES = [n for n in fp.__all__ if getattr(getattr(fp, n), "__module__", "").partition("_diagnostics.")[2] in FILES]
NEED_NO_INDEX = {"bptest", "white_test", "glejser_test", "gqtest", "szroeter_test", "pFtest"}
SERVE_A_SERIES = NEED_NO_INDEX - {"pFtest"} | {"arch_test", "pbgtest", "pdwtest", "pbnftest"}


def run(name, m):
    return getattr(fp, name)(m, *["z"] * (name in ("gqtest", "szroeter_test")))


def fit(formula="y ~ x1 | firm", firms=40, years=8, keep=1.0, **options):
    return fp.feols(formula, random_panel(firms=firms, years=years, keep=keep), **{"index": INDEX} | options)


@pytest.fixture(scope="module")
def unsuited():
    df = random_panel()
    return {
        "lean": fit(lean=True),
        "instruments": fit("y ~ x2 | firm | x1 ~ year"),
        "linear model": fp.fepois("count ~ x1 | firm", df, index=INDEX),
        "sequence": fit("y ~ sw(x1, x2)"),
        "not DataFrame": df,
    }


@pytest.mark.parametrize("name", NAMES)
def test_other_models_are_refused(name, unsuited):
    for words, m in unsuited.items():
        with pytest.raises(OptionError, match=words):
            run(name, m)
    if name not in ("pFtest", "pooltest"):
        with pytest.raises(OptionError, match="weighted"):
            run(name, fit(weights="w"))


@pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
@pytest.mark.parametrize("name", NAMES)
def test_what_needs_an_index_or_a_panel(name):
    for m, served in ((fit(index=None), NEED_NO_INDEX), (fit("y ~ x1", 1, 30, index="year"), SERVE_A_SERIES)):
        if name in served:
            assert np.isfinite(run(name, m).statistic)
        else:
            with pytest.raises(OptionError, match="index="):
                run(name, m)
    with pytest.raises(EstimationError, match="perfectly"):
        run(name, fit("I(2 * x1) ~ x1"))


@pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
@pytest.mark.parametrize("shape", [(2, 2), (2, 3), (3, 2), (30, 2), (2, 30), (1, 4)])
def test_tiny_panels_give_a_number_or_our_error(shape):
    df = random_panel(firms=shape[0], years=shape[1], keep=1.0)
    for model in ("pooling", "within", "random", "fd", "between"):
        for name in [*NAMES, "diagnose"]:
            try:
                found = run(name, fp.plm("y ~ x1", df, INDEX, model=model))
            except fp.FepanelError:
                continue
            assert found.recommendation if name == "diagnose" else np.isfinite(found.statistic), (model, name)


@pytest.mark.parametrize("name", ["plmtest", "pwtest", "pbsytest", "pbltest", "pwartest", "pwfdtest"])
@pytest.mark.parametrize("effect", ["g", "firm[x2]"])
def test_effects_outside_the_index_are_named(name, effect):
    with pytest.raises(OptionError, match=effect.replace("[", r"\[")):
        run(name, fit(f"y ~ x1 | year + {effect}"))


@pytest.mark.parametrize(
    ("call", "short", "sound", "advice"),
    [
        (fp.pbgtest, {}, {"firms": 5, "years": 60}, "pwartest"),
        (fp.pdwtest, {}, {"formula": "y ~ x1"}, "pwartest"),
        (fp.arch_test, {}, {"years": 30}, "bptest"),
        (fp.pwartest, {"firms": 8}, {}, "pbgtest"),
        (fp.pwartest, {"formula": "y ~ l(y) | firm"}, {"formula": "y ~ l(x1) | firm"}, "mtest"),
        (fp.pwtest, {}, {"firms": 60}, "plmtest"),
        (fp.white_test, {"years": 2}, {}, "cluster"),
        (fp.pcdtest, {"formula": "y ~ x1 | firm + year"}, {}, "Time effects"),
        (fp.pcdtest, {"formula": "y ~ x1 + factor(year)"}, {}, "Time effects"),
        (lambda m: fp.pcdtest(m, "lm"), {}, {"firms": 5, "years": 60}, '"cd"'),
        (lambda m: fp.pcdtest(m, "bcsclm"), {"keep": 0.5}, {}, '"cd"'),
        (lambda m: fp.pbsytest(m, "j"), {}, {"years": 30}, "pwartest"),
        (lambda m: fp.groupwise_test(m, "lr"), {}, {"firms": 10, "years": 30}, '"lm"'),
        (lambda m: fp.groupwise_test(m, "wald"), {"years": 30}, {"firms": 4, "years": 60}, '"lm"'),
    ],
)
def test_warnings_name_the_test_to_use(call, short, sound, advice):
    with pytest.warns(InferenceWarning, match=advice):
        assert advice in call(fit(**short)).notes[0]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert call(fit(**sound)).notes == ()


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda m: fp.plmtest(m, type="ghm"), OptionError, "twoways"),
        (lambda m: fp.plmtest(m, "firm"), OptionError, "individual"),
        (lambda m: fp.pbgtest(m, 0), OptionError, "order"),
        (lambda m: fp.pbgtest(m, 10**9), EstimationError, "order="),
        (lambda m: fp.arch_test(m, 8), EstimationError, "order="),
        (lambda m: fp.gqtest(m, "z", 1), OptionError, "fraction"),
        (lambda m: fp.gqtest(m, "z", 0.999), EstimationError, "fraction"),
        (lambda m: fp.gqtest(m, "g"), DataError, "cannot order"),
        (lambda m: fp.szroeter_test(m, "zz"), DataError, "no column"),
        (lambda m: fp.szroeter_test(m, [1, 2]), OptionError, "each of"),
        (fp.pbltest, DataError, "balanced"),
        (lambda m: fp.phtest(m, m), OptionError, "random"),
        (lambda m: fp.phtest(m, m, vcov="cluster"), OptionError, "aux"),
    ],
)
def test_bad_arguments(call, error, words):
    with pytest.raises(error, match=words):
        call(fit(keep=0.9))


def test_hausman_minds_what_it_is_given():
    df = load("plm/Grunfeld")
    fe, re = (fp.plm("value ~ inv", df, INDEX, model=model) for model in ("within", "random"))
    with pytest.warns(InferenceWarning, match="negative"):
        assert fp.phtest(fe, re).statistic < 0
    with pytest.warns(InferenceWarning, match="same effect"):
        fp.phtest(fp.plm("value ~ inv", df, INDEX, effect="twoways"), re, "aux")
    for other in (fp.plm("value ~ inv + capital", df, INDEX), fp.plm("value ~ inv", df[5:], INDEX)):
        with pytest.raises(OptionError, match="same formula on the same rows"):
            fp.phtest(other, re)
    fe, re = (fp.plm("inv ~ value + capital", df, INDEX, model=model) for model in ("within", "random"))
    with pytest.warns(InferenceWarning, match="assumes iid"):
        assert fp.phtest(fe.with_vcov("cluster"), re).statistic == pytest.approx(fp.phtest(fe, re).statistic)


def test_a_test_is_a_row_of_a_table():
    m = fit()
    test = fp.pwartest(m)
    assert "serially correlated" in repr(test)
    assert "Serial" in str(fp.etable(m, extralines={"Serial": [test]}))


def test_pbgtest_is_conservative_under_random_effects_and_says_so():
    rng, (firm, year), tests = np.random.default_rng(0), np.indices((60, 4)).reshape(2, -1), []
    for _ in range(60):
        x, e, effect = rng.normal(size=(3, firm.size))
        df = pd.DataFrame({"firm": firm, "year": year, "x": x, "y": e + effect[firm]})
        with pytest.warns(fp.errors.InferenceWarning, match="pbltest"):
            tests.append(fp.pbgtest(fp.plm("y ~ x", df, ("firm", "year"), model="random")))
    assert np.mean([test.statistic for test in tests]) == pytest.approx(1 - 2 / 4, abs=0.25)
