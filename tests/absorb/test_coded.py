"""Indicators kept as codes must give what their dense columns give, and must not be written out."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel._absorb import system
from fepanel._algebra import partial
from fepanel._results import core_of
from fepanel._rows import coded_block, crossings, within
from fepanel._rows.coded_block import CodedBlock
from fepanel._rows.indicators import Indicator
from fepanel.errors import EstimationError

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")


def staggered(seed, firms=150, years=10):
    """Draw a shuffled panel with holes, missing values, a level of one row and factors nested in one another."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * years), years)
    df = pd.DataFrame({"firm": firm, "year": 2000 + year, "industry": firm % 12, "sector": firm % 12 // 3})
    df["state"], df["cohort"] = rng.integers(15, size=firms)[firm], rng.choice([2003, 2005, 2006, 3000], firms)[firm]
    df["event"] = (df.year - df.cohort).clip(-3, 3).where(df.cohort < 3000, -1)
    df["g"], df["h"] = rng.integers(7, size=len(df)), rng.choice(list("abcde"), len(df))
    df["plant"], df["rare"] = rng.integers(40, size=len(df)), df.g.where(df.index != 5, -1)
    df["x"], df["z"], df["z2"] = rng.normal(size=(3, len(df)))
    df["w"], df["count"] = np.exp(rng.normal(size=len(df))), rng.integers(1, 4, len(df))
    df["d"] = df.z + df.z2 + rng.normal(size=len(df))
    df["y"] = df.x + df.d + 0.2 * df.g + np.sin(firm) + (df.event >= 0) + rng.normal(size=len(df)) * (1 + df.g / 3)
    df["visits"] = rng.poisson(np.exp(0.3 * df.x + 0.1 * df.g + 0.5 * np.sin(firm)))
    df["level"], df["near"] = 1e6 + df.x, (df.g == 3) + 1e-4 * df.z
    df.loc[rng.random(len(df)) < 0.02, ["x", "level"]] = np.nan
    return df[(rng.random(len(df)) < 0.9) | (df.rare < 0)].sample(frac=1, random_state=seed)


def told(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), [str(warning.message) for warning in caught]


def refuse(*_, **__):
    raise AssertionError("The indicators were written out.")


@pytest.fixture
def code(monkeypatch):
    """Give a switch to codes at any size, after which writing them out is an error, unless it is allowed."""

    def switch(may_write=False):
        monkeypatch.setattr(partial, "CODED_VALUES", 0)
        monkeypatch.setattr(partial, "CODED_COLUMNS", 1)
        monkeypatch.setattr(coded_block, "_PIECE", 1)
        monkeypatch.setattr(coded_block, "_LEAST_GROUPS", 64)
        monkeypatch.setattr(crossings, "COMPACT_ROWS", 0)
        if not may_write:
            monkeypatch.setattr(CodedBlock, "__array__", refuse)
            monkeypatch.setattr(Indicator, "__array__", refuse)

    return switch


def assert_same(got, want, tolerance=1e-9):
    assert list(got.coef().index) == list(want.coef().index)
    assert got.collinear == want.collinear
    scale = np.sqrt(want.with_vcov("iid").vcov().to_numpy().diagonal())
    assert_allclose(got.coef() / scale, want.coef() / scale, rtol=tolerance, atol=tolerance)
    assert_allclose(*(m.vcov() / scale / scale[:, None] for m in (got, want)), rtol=tolerance, atol=tolerance)
    assert_allclose(got.resid(), want.resid(), atol=100 * tolerance)
    assert got.info.notes == want.info.notes


FORMULAS = [
    "y ~ x + factor(industry)",
    "y ~ 0 + factor(g) + h",
    "y ~ x + i(industry) | year",
    "y ~ i(event, ref=-1) | firm + year",
    "y ~ x + i(event) + i(industry) | firm + year",
    "y ~ factor(sector) + x + factor(industry) + factor(year) + factor(cohort):factor(event)",
    "y ~ factor(g) * h + i(industry, x) | firm",
    "y ~ i(g, i.h, ref=0, ref2='a') + i(plant, keep=c(1, 2, 3)) | firm + year + plant",
    "y ~ poly(z, 2):h + C(g, contr.sum):h | state",
    "y ~ x + sunab(cohort, year) | firm + year",
    "y ~ sunab(cohort, year) + factor(year) + factor(cohort)",
    "y ~ sunab(cohort, year) | firm + industry^year",
    "y ~ x + i(g) | firm[z] + year",
    "y ~ i(g, x) | firm[[z]] + state[x]",
    "y ~ x + factor(rare) | year",
    "y ~ level + near + factor(g) + I(2 * near)",
    "y ~ factor(g) + near + I(near + (g == 2)) + factor(h) | firm",
    "y ~ i(industry, year) | firm",
    "y ~ i(industry) | firm",
    "y ~ factor(industry) * year + i(sector, industry) | g",
    "y ~ i(industry, year) + i(state, sector) | firm + year",
    "y ~ x + i(g) + i(industry) | firm + year | d ~ z + z2",
    "y ~ factor(sector) + factor(industry) | d ~ i(g, z)",
]
COVARIANCES = ["iid", "hetero", "~firm", "~year", "~firm + year", "~state + year", "~industry"]


@pytest.mark.parametrize(("seed", "formula"), list(enumerate(FORMULAS)))
def test_codes_give_what_dense_columns_give(seed, formula, code):
    df, new = staggered(seed), staggered(seed + 100)
    weights = [{}, {"weights": "w"}, {"weights": "count", "weights_type": "frequency"}][seed % 3]

    def fits():
        first = fp.feols(formula, df, **weights)
        return [first, *map(first.with_vcov, COVARIANCES[1:])], first.predict(new)

    (dense, predicted), said = told(fits)
    code()
    (coded, also_predicted), also_said = told(fits)
    assert core_of(getattr(coded[0], "_full", coded[0])).fit.coded is not None
    for got, want in zip(coded, dense, strict=True):
        assert_same(got, want, 1e-7 if "level" in formula else 1e-9)
    assert also_said == said
    assert_allclose(also_predicted, predicted, atol=1e-7)


@pytest.mark.parametrize(("tabulated", "pairs", "fill"), [(0, 0, 0), (0, 32, 0), (0, 32, 4), (1000, 32, 4)])
def test_effects_that_need_iteration(tabulated, pairs, fill, code, engine, monkeypatch):
    monkeypatch.setattr(crossings, "_DENSE_FILL", fill)
    monkeypatch.setattr(within, "_MOST_PAIRS", pairs)
    monkeypatch.setattr(system, "_DENSE_LEVELS", 12)
    monkeypatch.setattr(system, "_BORDER_LEVELS", 12)
    monkeypatch.setattr(system, "_BATCH_VALUES", 1000)
    monkeypatch.setattr(within, "_TABULATED_LEVELS", tabulated)
    call = "y ~ x + i(g) + i(event) + i(industry) | firm + plant + year", staggered(1), "~state + year"
    counts = call[0].replace("y ~", "visits ~")
    dense, poisson = fp.feols(*call, weights="w"), fp.fepois(counts, *call[1:])
    code()
    assert_same(fp.feols(*call, weights="w"), dense, 1e-8)
    assert_same(fp.fepois(counts, *call[1:]), poisson, 1e-6)


@pytest.mark.parametrize("lead", ["firm", "firm[z]"])
@pytest.mark.parametrize("vcov", ["hetero", "~firm + year"])
def test_a_second_large_effect_has_sparse_products(lead, vcov, code, monkeypatch):
    call = f"y ~ x + sunab(cohort, year) | {lead} + industry^year", staggered(3, years=8), vcov
    dense, sizes, product = fp.feols(*call, weights="w"), [], within._sparse_product
    code()
    monkeypatch.setattr(system, "_DENSE_LEVELS", 12)
    monkeypatch.setattr(system, "_BORDER_LEVELS", 12)
    monkeypatch.setattr(crossings, "_DENSE_FILL", 0)
    monkeypatch.setattr(within, "_TABULATED_LEVELS", 0)
    monkeypatch.setattr(within.WithinIndicators, "_has_few_pairs", True)
    monkeypatch.setattr(within, "_sparse_product", lambda *given: sizes.append(given[0].shape) or product(*given))
    assert_same(fp.feols(*call, weights="w"), dense, 1e-8)
    assert sizes


@pytest.mark.parametrize("columns_to_a_pair", [0, 100])
@pytest.mark.parametrize("formula", ["y ~ x + i(g, z) + h | firm[d] + year", "y ~ factor(industry)"])
def test_each_clusters_part_in_a_variance(formula, columns_to_a_pair, code, monkeypatch):
    def parts():
        fit = core_of(fp.feols(formula, staggered(7), weights="w")).fit
        return np.hstack(fit.variance_parts(range(fit.n_coef), [("firm",), ("state",), ("year",), ("plant",)]))

    dense = parts()
    code()
    monkeypatch.setattr(coded_block, "_COLUMNS_TO_A_PAIR", columns_to_a_pair)
    assert_allclose(parts(), dense, atol=1e-12 * dense.max())


def test_several_models_share_their_codes(code):
    call = "c(y, d) ~ csw(z, i(g), factor(h):x) | sw(firm, firm + year)", staggered(2), "~firm"
    dense = fp.feols(*call, fsplit="~sector > 1")
    code()
    for got, want in zip(fp.feols(*call, fsplit="~sector > 1"), dense, strict=True):
        assert_same(got, want)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("visits ~ x + sunab(cohort, year) | firm + year", "poisson"),
        ("visits ~ level + factor(sector) + factor(industry)", "poisson"),
        ("I(visits * (g != 2)) ~ x + i(g) + i(industry) | firm", "poisson"),
        ("I(visits * (g != 0)) ~ x + factor(g) * h", "poisson"),
        ("I(visits > 0) ~ i(event, ref=-1) + i(g, x) | firm + year", "probit"),
        ("I(visits > 0 | g == 4) ~ x + factor(g) | state", "logit"),
    ],
)
def test_likelihoods_with_separated_and_collinear_levels(formula, family, code):
    def fit():
        return fp.feglm(formula, staggered(6), family, "~state", weights="w", glm_tol=1e-11)

    dense, said = told(fit)
    code()
    coded, also_said = told(fit)
    assert_same(coded, dense, 1e-7)
    assert also_said == said


@pytest.mark.parametrize("vcov", ["HC3", fp.vcov.CR2("state"), "DK", "NW"])
def test_other_covariances_write_out_what_they_need(vcov, code):
    call = "y ~ x + i(event, ref=-1) | firm + year", staggered(3), vcov
    dense = fp.feols(*call, index=("firm", "year"))
    code(may_write=True)
    assert_same(pickle.loads(pickle.dumps(fp.feols(*call, index=("firm", "year")))), dense)


def test_a_near_collinear_iv_model_is_written_out(code):
    call = "y ~ near + factor(g) | firm | d ~ z2", staggered(4), "~firm"
    dense = fp.feols(*call)
    code(may_write=True)
    assert_same(fp.feols(*call), dense)


def test_codes_fit_where_columns_would_not(monkeypatch):
    monkeypatch.setenv("FEPANEL_MEMORY_GB", "0.06")
    df = staggered(5, firms=4000).assign(industry=lambda df: df.firm % 200)
    m, absorbed = fp.feols("y ~ x + i(industry) | year", df, "~firm"), fp.feols("y ~ x | industry + year", df, "~firm")
    assert_allclose(m.tidy().loc["x"].iloc[:2], absorbed.tidy().loc["x"].iloc[:2], rtol=1e-10)
    assert_allclose(m.predict(df), absorbed.predict(df), atol=1e-9)
    with pytest.raises(EstimationError, match=r"Writing out 200 regressors.*60 MB is available"):
        m.with_vcov("HC3")
