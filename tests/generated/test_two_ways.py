"""Two ways to ask one question must give one answer, from every estimator."""

import inspect
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel._algebra import partial as partialling
from fepanel._rows import backend, threads
from tests.generated.agreement import SLOPES, assert_same, assert_same_model, assert_same_rows
from tests.generated.cases import check_draws, drawn_with_troubles, require
from tests.generated.estimators import ESTIMATORS
from tests.generated.panels import lagged, pick

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")

WAYS = {}
FIXEST_KIND = (fp.feols, fp.fepois, fp.feglm, fp.fenegbin)


def way(applies=lambda estimator: True):
    def register(check):
        WAYS[check] = applies
        return check

    return register


def takes(keyword):
    return lambda estimator: keyword in inspect.signature(estimator.function).parameters


def without_repair(case):
    """Zeroing a negative eigenvalue depends on how the columns are coded, and only a multiway sum needs it."""
    return case.but({"vcov": "~firm"}) if case.options.get("vcov") in ("~firm + year", "PCSE") else case


@way(takes("split"))
def among_several(case, rng):
    want = case.fit
    steps = case.formula.replace("x2", "sw(x2, x2)", 1)
    first, _ = case.estimator.function(steps, case.data.assign(everyone="all"), split="everyone", **case.options)
    assert_same(case, first, only=SLOPES)
    assert_same_rows(case, first.resid(), want.resid())


def coding_is_idle(case):
    """It matters in GMM with no constant, or with singular weights, of which pgmm warns."""
    no_constant = (case.options.get("transformation"), case.options.get("effect")) == ("ld", "individual")
    return not no_constant and not any("outnumber" in note for note in case.fit.info.notes)


# The data


@way()
def row_order(case, rng):
    want, order = case.fit, rng.permutation(len(case.data))
    got = case.but(data=case.data.iloc[order].set_axis(order // 2)).run()
    assert_same(case, got)
    assert_same_rows(case, got.resid(), want.resid().iloc[order])
    assert got.dropped == want.dropped


@way()
def units_of_measure(case, rng):
    case = without_repair(case)
    want, x_unit = case.fit, 10.0 ** rng.integers(-6, 7)
    y_unit = 10.0 ** rng.integers(-6, 7) if case.outcome == "y" else 1
    got = case.assign(x2=case.data.x2 * x_unit, y=case.data.y * y_unit).run()
    assert_allclose(got.tstat(), want.tstat(), rtol=case.estimator.tolerance, atol=case.estimator.tolerance)
    assert_allclose(got.se()["x2"] * x_unit / y_unit, want.se()["x2"], rtol=case.estimator.tolerance)


@way()
def origin_of_measure(case, rng):
    require(coding_is_idle(case))
    case = without_repair(case)
    assert_same_model(case, case.assign(x2=case.data.x2 + 10.0 ** rng.integers(1, 6)), SLOPES)


FRAMES = (
    lambda df: df.convert_dtypes(),
    lambda df: df.convert_dtypes(dtype_backend="pyarrow"),
    lambda df: df.astype({"g": "category", "firm": "category", "h": "int8", "year": "uint16", "yes": bool}),
    lambda df: df.astype({"g": object, "firm": object, "h": "Int16", "year": float, "count": "Int32"}),
    lambda df: df.set_index(["firm", "year"]),
    pl.from_pandas,
    pa.Table.from_pandas,
)


@way()
def kind_of_frame(case, rng):
    assert_same_model(case, case.but(data=pick(rng, FRAMES)(case.data)))


@way(lambda estimator: estimator.function is fp.feols)
def parquet_files(case, rng):
    require(not case.has_lags and "[" not in case.effects)
    require(case.options["vcov"] in ("iid", "hetero", "~firm", "~state", "~firm + year", "DK(2)"))
    want = case.fit
    with tempfile.TemporaryDirectory() as folder:
        for part, rows in case.data.groupby(rng.integers(3, size=len(case.data))):
            rows.to_parquet(Path(folder, f"{part}.parquet"), index=False)
        got = case.but(data=folder).run()
    assert_same(case, got)
    assert got.dropped == want.dropped


@way()
def names_of_units(case, rng):
    firms = case.data.firm.unique()
    names = dict(zip(firms, map(pick(rng, ["é {}".format, int, float]), rng.permutation(len(firms))), strict=True))
    options = {"W": case.options["W"].rename(index=names, columns=names)} if "W" in case.options else {}
    assert_same_model(case, case.assign(firm=case.data.firm.map(names)).but(options))


CALENDARS = (
    lambda year: 5 * (year - 1995),
    lambda year: pd.to_datetime(year.astype(str) + "-12-31"),
    lambda year: pd.PeriodIndex.from_ordinals(year - 1900, freq="Q"),
    lambda year: pd.PeriodIndex.from_ordinals(year - 1900, freq="M").to_timestamp(how="end").normalize(),
)


@way()
def calendar(case, rng):
    assert_same_model(case, case.assign(year=pick(rng, CALENDARS)(case.data.year)), SLOPES)


# The sample


@way()
def subset_or_filter(case, rng):
    queries = [f"year < {case.data.year.max()}"]
    if not case.has_lags and case.estimator.function not in (
        fp.adl,
        fp.pgmm,
        fp.pardl,
        fp.hpj,
    ):  # Lags are taken before a subset.
        queries += ["year > 1990", "year != 1993", *(["p < 5", "h != 5 or b"] if case.estimator.flaws else [])]
    query = pick(rng, queries)
    mask = case.data.eval(query)
    filtered = case.but(data=case.data[mask])
    want = filtered.fit
    assert_same(case, case.but({"subset": pick(rng, [query, mask, mask.to_numpy()])}).run(), want)


@way(lambda estimator: estimator.flaws)
def absent_or_empty_rows(case, rng):
    df, want = case.data, case.fit
    grid = pd.MultiIndex.from_product([df.firm.unique(), np.unique(df.year)], names=["firm", "year"])
    require(len(grid) > len(df))
    filled = df.astype({"b": float, "h": "Int64"}).set_index(["firm", "year"]).reindex(grid).reset_index()
    assert_same(case, case.but(data=filled).run(), want)


@way(takes("split"))
def split_or_subset(case, rng):
    halves = case.assign(late=case.data.year > case.data.year.median())
    want = [halves.but({"subset": subset}).fit for subset in ("~late", "late")]
    for got, alone in zip(halves.but({"split": "late"}).run(), want, strict=True):
        assert_same(case, got, alone)


@way(lambda estimator: estimator.weights)
def zero_weight_or_subset(case, rng):
    keep = rng.random(len(case.data)) > 0.05
    want = case.but({"weights": "w", "subset": keep}).fit
    assert_same(case, case.but({"weights": case.data.w * keep}).run(), want)


@way(lambda estimator: estimator.weights)
def equal_weights_or_none(case, rng):
    plain = case.but({"weights": None})
    assert_same_model(plain, plain.but({"weights": np.ones(len(case.data))}))


@way(lambda estimator: estimator.function in FIXEST_KIND)  # The others need each unit and period once.
def frequencies_or_copies(case, rng):
    require(not case.has_lags and case.options["vcov"] not in ("NW(1)", "PCSE", "DK(2)"))
    df = case.data
    want = case.but({"weights": None, "index": None}, data=df.loc[df.index.repeat(df.copies)]).fit
    assert_same(case, case.but({"weights": "copies", "weights_type": "frequency"}).run(), want)


# The formula

SPELLINGS = {
    "x3*x4": ("x4 * x3", "x4:x3 + x4 + x3", "(x3 + x4)^2"),
    "x3:x4": ("x4:x3", "x3*x4 - x3 - x4", "I(x3 * x4)"),
    "I(x4^2)": ("x4^2", "I(x4**2)", "I(x4 * x4)"),
    "log(p)": ("np.log(p)", "log_p"),
    "x3": ("x3 + x3", "I(-x3)", "l(x3, 0)"),
    "g": ("factor(g)", "i(g, ref='hi')"),
    "b": ("factor(b)", "I(b == TRUE)", "as.numeric(b)"),
    "factor(h)": ("C(h)", "i(h, ref=2)", "I(h == 5) + I(h == 10)"),
    "x3*g": ("g * x3", "g + g:x3", "g + i(g, x3)"),
    "x4:g": ("g:x4", "i(g, x4)", "x4 + x4:g"),
    "g/x3": ("g + x3:g", "x3*g"),
    "g*factor(h)": ("factor(h) * g", "g/factor(h)"),
    "l(x3, 1)": ("lag(x3)", "f(x3, -1)", "last_x3"),
    "d(x4)": ("diff(x4, 1)", "I(x4 - l(x4))"),
}


@way(lambda estimator: estimator.function not in (fp.adl, fp.pardl))  # They tell by the spelling which terms to lag.
def spelling(case, rng):
    require(coding_is_idle(case))
    case = without_repair(case)
    terms = [pick(rng, SPELLINGS.get(term, (term,))) for term in case.terms]
    other = case.assign(log_p=np.log(case.data.p.where(case.data.p > 0)), last_x3=lagged(case.data, "x3"))
    effects = " + ".join(reversed(case.effects.split(" + ")))
    assert_same_model(case, other.but(terms=tuple(rng.permutation(terms)), effects=effects), SLOPES)


@way()
def reference_level(case, rng):
    require(coding_is_idle(case))
    case = without_repair(case)
    if not any("g" in term.replace("log", "") for term in case.terms):
        case = case.but(terms=(*case.terms, "g"))
    orders = [["mid", "lo", "rare", "hi"], ["rare", "lo", "hi", "mid"]]
    by_group = isinstance(case.fit, fp.GroupResult)  # Each group needs the reference level.
    require(not (by_group and case.fit.collinear))
    levels = pd.Categorical(case.data.g, orders[0] if by_group else pick(rng, orders))
    assert_same_model(case, case.assign(g=levels), SLOPES)


@way(lambda estimator: estimator.function is not fp.adl)
def redundant_regressor(case, rng):
    if isinstance(case.fit, fp.GroupResult):  # Each group needs a row for every column written, averages included.
        require(case.fit.nobs > (2 * len(case.fit.coef()) + 4) * len(case.fit.by_group))
    require(coding_is_idle(case))
    other = case.assign(twice=2 * case.data.x2).but(terms=(*case.terms, "twice"))
    assert_same_model(case, other)


def intercept_is_a_regressor(estimator):
    """Elsewhere it is a trend, an effect or an instrument."""
    return estimator.function not in (fp.adl, fp.pgmm, fp.pcce, fp.pardl) and estimator.options.get("model") not in [
        ("fd",),
        ("ht",),
    ]


@way(lambda estimator: intercept_is_a_regressor(estimator) and "" in estimator.effects)
def intercept_or_every_level(case, rng):
    require(not case.effects and case.options.get("model") not in ("fd", "dmg", "cmg"))
    require(case.options.get("random_method") != "amemiya")  # It refuses dummies that add up to a constant.
    case = case.but({"intercept": False}) if "intercept" in case.options else case
    case = without_repair(case).but(terms=("x2", "factor(h)"))
    assert_same_model(case, case.but(terms=pick(rng, [("x2", "factor(h)", "0"), ("x2", "i(h) - 1")])), SLOPES)


DUMMIES = {
    "h^year": "factor(h * 10000 + year)",
    "firm[trend]": "factor(firm) + factor(firm):trend",
    "firm[[trend]]": "factor(firm):trend",
    "state[trend]": "factor(state) + factor(state):trend",
}


# Factors can stand in for a dummy of a unit or period, so ife identifies no coefficient on one. hpj needs effects.
@way(lambda estimator: len(estimator.effects) > 1 and estimator.function not in (fp.ife, fp.hpj))
def dummies_or_absorbed(case, rng):
    require(case.effects)
    options = {"fixef_rm": "none"} if "fixef_rm" in case.options else {}
    if "vcov" in case.options:  # Dummies are counted by their rank, and are never nested in a cluster.
        options["ssc"] = fp.ssc(k_fixef="full", k_exact=True)
    case = without_repair(case).but(options)
    want = case.fit
    require(want.dropped.keys() <= {"missing", "infinite"})  # Other rows are dropped for the effects' sake.
    dummies = [DUMMIES.get(effect, f"factor({effect})") for effect in case.effects.split(" + ")]
    assert_same_model(case, case.but(terms=(*case.terms, *dummies), effects=""), SLOPES)


@way(takes("split"))
def alone_or_stepwise(case, rng):
    steps = [*case.terms[1:], "x3:p"]
    alone = [case.but(terms=("x2", step)).fit for step in steps]
    together = case.but(terms=("x2", f"sw({', '.join(steps)})")).run()
    for got, want in zip(together, alone, strict=True):
        assert_same(case, got, want)


@way(lambda estimator: any(estimator.effects) and estimator.function is not fp.hpj)  # Its formula lags the outcome.
def alone_or_among_outcomes_and_effects(case, rng):
    require(case.effects)
    missing = 0.1 if case.estimator.flaws else 0  # Some estimators need a balanced panel.
    case = case.assign(other=case.data[case.outcome].mask(rng.random(len(case.data)) < missing))
    outcomes, effects = (case.outcome, "other"), ("", case.effects)
    alone = [case.but(outcome=outcome, effects=effect).fit for effect in effects for outcome in outcomes]
    together = case.but(outcome=f"c({', '.join(outcomes)})", effects=f"sw0({case.effects})").run()
    for got, want in zip(together, alone, strict=True):
        assert_same(case, got, want)


@way(takes("offset"))
def offset_as_term_or_keyword(case, rng):
    case = case.assign(exposure=case.data.x3 / 5)
    assert_same_model(case.but({"offset": "exposure"}), case.but(terms=(*case.terms, "offset(exposure)")))


# The call


@way(lambda estimator: estimator.vcov)
def covariance_now_or_later(case, rng):
    want = case.fit
    require(case.options["vcov"] and case.data.state.notna().all())
    assert_same(case, case.but({"vcov": None}).run().with_vcov(case.options["vcov"]), want)


@way(lambda estimator: estimator.function not in (fp.pcce, fp.pmg, fp.pgmm, fp.spml, fp.pardl))  # No new data.
def fitted_or_predicted(case, rng):
    require((case.estimator.function, case.options.get("model")) != (fp.pggls, "fd"))
    fitted = case.fit.fitted().dropna()
    shuffled = case.data.sample(frac=1, random_state=rng)
    assert_same_rows(case, case.fit.predict(shuffled)[fitted.index], fitted)


@way()
def numpy_or_threaded_kernels(case, rng):
    assert case.fit is not None  # A draw that the estimator refuses ends here.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(backend, "COMPILED_ROWS", 0)
        patch.setenv("FEPANEL_ENGINE", "numpy")
        want = case.but({}).run()
        patch.setenv("FEPANEL_ENGINE", "compiled")
        patch.setattr(backend, "_RANGE_ROWS", 100)
        patch.setattr(threads, "THREADED_ROWS", 0)
        patch.setattr(partialling, "STREAMED_VALUES", 0)
        got = case.but({"nthreads": pick(rng, [1, 4])} if takes("nthreads")(case.estimator) else {}).run()
        assert_same(case, got, want)


@way(lambda estimator: estimator.function in FIXEST_KIND)
def dense_or_coded_indicators(case, rng):
    factor = pick(rng, ["i(third)", "factor(third):x1", "i(year)", "factor(third) * factor(half)"])
    third, half = rng.integers(3, size=len(case.data)), pd.factorize(case.data.firm)[0] % 2
    case = case.assign(third=third, half=half).but(terms=(*case.terms, factor))
    want = case.fit
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(partialling, "CODED_VALUES", 0)
        patch.setattr(partialling, "CODED_COLUMNS", 1)
        got = case.run()
        assert got.collinear == want.collinear
        assert_same(case, got, want)


PAIRS = [(name, check) for name, estimator in ESTIMATORS.items() for check in WAYS if WAYS[check](estimator)]


@pytest.mark.parametrize(("name", "check"), PAIRS)
def test_two_ways_agree(name, check):
    check_draws(check, partial(drawn_with_troubles, name))


def test_every_estimator_is_drawn():
    public = [getattr(fp, name) for name in fp.__all__]
    estimators = {
        f for f in public if inspect.isfunction(f) and list(inspect.signature(f).parameters)[:1] == ["formula"]
    }
    estimators -= {fp.pcointtest, fp.pgrangertest}  # These are tests.
    estimators -= {fp.did, fp.bacon, fp.twfe_weights}  # test_did.py draws did; the others decompose a fit.
    assert estimators == {estimator.function for estimator in ESTIMATORS.values()}
