"""feols against dense dummy regressions, and against itself under changes that must not matter."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from tests.support import dummies, project_off, random_panel

FORMULA = "y ~ x1 + x2 | firm + year"


def assert_same(a, b, rtol=1e-9):
    assert a.nobs == b.nobs
    assert_allclose(a.tidy(), b.tidy(), rtol)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effects", [["firm"], ["firm", "year"], ["year", "g", "firm"], ["firm", "state", "year"]])
def test_equals_dummy_regression(engine, effects, weights):
    df = random_panel(len(effects))
    w, d = np.ones(len(df)) if weights is None else df.w.to_numpy(), dummies(df, *effects)
    y, *x = project_off(df[["y", "x1", "x2"]], d, w).T
    x = np.array(x).T
    bread = np.linalg.inv(x.T * w @ x)
    resid = y - x @ bread @ (x.T * w @ y)
    n, k = len(df), 2 + np.linalg.matrix_rank(d)
    m = fp.feols(f"y ~ x1 + x2 | {' + '.join(effects)}", df, weights=weights, ssc=fp.ssc(k_exact=True))
    assert_allclose(m.resid(), resid, atol=1e-10)
    assert_allclose(m.vcov(), bread * (w @ resid**2) / (n - k), 1e-9)
    scores = x * (w * resid)[:, None]
    assert_allclose(m.with_vcov("hetero").vcov(), bread @ scores.T @ scores @ bread * n / (n - k), 1e-9)
    sums = dummies(df, "state").T @ scores
    assert_allclose(m.with_vcov("~state", "plm").vcov(), bread @ sums.T @ sums @ bread, 1e-9)


@pytest.mark.parametrize(
    "effects", ["firm[z]", "firm[z, year] + year", "firm + g[[z]]", "g[[z]]", "year[z] + firm[[w]]"]
)
def test_varying_slopes_equal_their_dummies(engine, panel, effects):
    firm, year, g = (dummies(panel, name) for name in ("firm", "year", "g"))
    z, t, w = panel[["z"]].to_numpy(), panel[["year"]].to_numpy() - 2000, panel[["w"]].to_numpy()
    blocks = {
        "firm[z]": [firm, firm * z],
        "firm[z, year] + year": [firm, firm * z, firm * t, year],
        "firm + g[[z]]": [firm, g * z],
        "g[[z]]": [np.ones_like(z), g * z],
        "year[z] + firm[[w]]": [year, year * z, firm * w],
    }[effects]
    m = fp.feols(f"y ~ x1 | {effects}", panel, weights="count")
    want = project_off(panel[["y"]], np.hstack([*blocks, panel[["x1"]]]), panel["count"]).ravel()
    assert_allclose(m.resid(), want, atol=1e-8)
    assert_allclose(m.predict(panel), m.fitted(), atol=1e-7)


@pytest.mark.parametrize("vcov", ["iid", "hetero", "cluster", "twoway", "~state + g"])
def test_frequency_weights_equal_expanded_data(engine, panel, vcov):
    panel = pd.concat([panel, panel.iloc[:2].assign(firm=[100, 101], count=[1, 2])], ignore_index=True)
    weighted = fp.feols(FORMULA, panel, vcov, weights="count", weights_type="frequency")
    expanded = fp.feols(FORMULA, panel.loc[panel.index.repeat(panel["count"])], vcov)
    assert_same(weighted, expanded)
    for name in ("r2", "ar2", "wr2", "war2", "pr2", "rmse", "ssr", "ll", "aic", "bic"):
        assert weighted.fitstat(name) == pytest.approx(expanded.fitstat(name))


def test_row_order_units_and_weight_scale_do_not_matter(engine, panel):
    m = fp.feols(FORMULA, panel, "twoway", weights="w")
    assert_same(m, fp.feols(FORMULA, panel.sort_values(["year", "firm"]), "twoway", weights="w"))
    assert_same(m, fp.feols(FORMULA, panel, "twoway", weights=panel.w * 1e-12))
    rescaled = fp.feols(FORMULA, panel.assign(x1=panel.x1 * 1e-30, y=panel.y * 1e20), "twoway", weights="w")
    assert_allclose(rescaled.tstat(), m.tstat(), 1e-9)


def test_ill_conditioned_polynomial_keeps_its_digits(panel):
    raw = fp.feols("y ~ x1 + year + year^2", panel, "hetero").tidy()
    centred = fp.feols("y ~ x1 + I(year - 2004) + I((year - 2004)^2)", panel, "hetero").tidy()
    assert_allclose(raw.iloc[[1, 3]], centred.iloc[[1, 3]], 1e-7)


def test_large_means_without_effects(panel):
    shifted = fp.feols("y ~ x1 + x2", panel.assign(y=panel.y + 1e7, x1=panel.x1 + 1e7), cluster="firm")
    assert_allclose(shifted.tidy().iloc[1:], fp.feols("y ~ x1 + x2", panel, cluster="firm").tidy().iloc[1:], 1e-6)


def test_subset_equals_filtered_data_and_counts_rows(panel):
    panel.loc[:4, "x1"] = np.nan
    formula = "y ~ x1 + scale(x2) + g | firm"
    cutoff = 2001
    m = fp.feols(formula, panel, subset="year > @cutoff")
    assert_same(m, fp.feols(formula, panel[panel.year > cutoff]))
    assert m.dropped["subset"] == (panel.year <= cutoff).sum()
    assert m.nobs + sum(m.dropped.values()) == len(panel)


def test_singletons_are_removed_repeatedly(engine, panel):
    chain = panel.iloc[:5].assign(firm=[90, 90, 91, 91, 92], year=[2000, 2050, 2050, 2051, 2051])
    m = fp.feols(FORMULA, pd.concat([panel, chain]))
    assert m.dropped == {"singleton": 5}
    assert_same(m, fp.feols(FORMULA, panel))


def test_multiple_estimation_equals_separate_calls(engine, panel):
    panel.loc[:9, "z"] = np.nan
    models = fp.feols("c(y, w) ~ x1 + sw0(x2, z, g) | csw(firm, year)", panel, "hetero")
    assert len(models) == 16
    for m in models:
        assert_same(m, fp.feols(m.info.formula, panel, "hetero"))
    full, *parts = fp.feols("y ~ x1 | year", panel, fsplit="g")
    assert full.nobs == len(panel)
    assert [m.info.sample for m in parts] == ["g = a", "g = b", "g = c"]
    assert_same(parts[1], fp.feols("y ~ x1 | year", panel[panel.g == "b"]))


@pytest.mark.parametrize(
    ("terms", "width"),
    [("g", 3), ("0 + g", 3), ("g * x1", 6), ("g:x1", 4), ("x1 + g:x1", 4), ("g / x1", 6), ("C(g, contr.sum)", 3)],
)
def test_factors_are_coded_to_full_rank(panel, terms, width):
    m = fp.feols(f"y ~ {terms}", panel)
    assert (len(m.coef()), m.collinear) == (width, [])
    assert_allclose(m.predict(panel.iloc[:2]), m.fitted().iloc[:2])


def test_data_is_not_changed(panel):
    def vandal(x):
        x.iloc[:] = x * 2
        return x

    before = panel.copy()
    fp.feols("y ~ vandal(x1) + l(x2) + g | firm[z] + year", panel, weights="w", offset="z", index=("firm", "year"))
    pd.testing.assert_frame_equal(panel, before)


def test_models_share_only_columns_that_are_equal(panel):
    panel["log(w)"] = panel.z
    for m in fp.feols("y ~ sw(C(g, contr.sum), C(g, contr.helmert), log(w), `log(w)`) | firm", panel):
        assert_same(m, fp.feols(m.info.formula, panel))


def test_dropped_rows_do_not_double_the_memory():
    df = fp.datasets.investment(firms=5000).assign(
        **{f"x{j}": lambda d, j=j: np.sin(d.CF * j * 99) for j in range(1, 9)}
    )
    df.loc[::50, "CF"] = np.nan
    df = df.drop(columns="industry")
    formula = f"I ~ CF + Q + {' + '.join(df.columns[5:])} | firm + year"
    fp.feols(formula, df, "twoway")  # Loads the compiled kernels, which are no part of a fit's memory.
    tracemalloc.start()
    fp.feols(formula, df, "twoway")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    snapshot = int(pd.__version__.partition(".")[0]) < 3
    assert peak < (2 + snapshot) * df.memory_usage().sum()
