"""The demeaning engine on graphs that defeat plain alternating projections."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import splu

import fepanel as fp
from fepanel._absorb import multilevel
from tests.support import dummies, project_off


def movers(firms=1500, reach=2, move=0.3, years=4, seed=0, per_firm=4):
    rng = np.random.default_rng(seed)
    workers = firms * per_firm
    steps = rng.integers(-reach, reach + 1, (workers, years)) * (rng.random((workers, years)) < move)
    firm = ((rng.integers(firms, size=(workers, 1)) + steps.cumsum(axis=1)) % firms).ravel()
    df = pd.DataFrame({"worker": np.arange(firm.size) // years, "firm": firm, "year": np.arange(firm.size) % years})
    df["plant"] = (firm + rng.integers(0, 3, firm.size)) % firms
    df["x"] = rng.normal(size=firm.size) + 5 * np.sin(firm / 200)
    return df.assign(y=df.x + rng.normal(size=firm.size) + firm / 100, w=rng.uniform(0.1, 5, firm.size))


def sparse_residuals(df, columns, effects, weights):
    """Solve the normal equations of the dummies directly, refining away a small ridge."""
    d = sparse.hstack(
        [sparse.csr_array((np.ones(len(df)), (np.arange(len(df)), df[name]))) for name in effects]
    ).tocsr()
    weighted = d.T @ sparse.diags_array(weights)
    factor = splu(sparse.csc_array(weighted @ d + 1e-8 * sparse.eye_array(d.shape[1])), "MMD_AT_PLUS_A")
    resid = df[columns].to_numpy()
    for _ in range(6):
        resid = resid - d @ factor.solve(weighted @ resid)
    return resid


@pytest.mark.parametrize("effects", [["worker", "firm"], ["worker", "firm", "year"], ["worker", "firm", "plant"]])
@pytest.mark.parametrize(("reach", "move"), [(2, 0.3), (30, 0.1), (1500, 0.15)])
def test_matches_a_direct_sparse_solution(engine, effects, reach, move):
    df = movers(reach=reach, move=move)
    got = fp.demean(df, ["y", "x"], effects, "w")
    assert_allclose(got, sparse_residuals(df, ["y", "x"], effects, df.w.to_numpy()), atol=1e-6)


def test_coarsening_serves_where_no_band_fits(monkeypatch):
    df = movers(firms=20_000, reach=3, move=0.6, per_firm=2)
    banded = fp.demean(df, "y", ["worker", "firm"])
    monkeypatch.setattr(multilevel, "_BAND_FILL", -1)
    assert_allclose(fp.demean(df, "y", ["worker", "firm"], fixef_iter=400), banded, atol=1e-6)


def test_no_convergence_is_an_error():
    with pytest.raises(fp.errors.ConvergenceError, match="fixef_iter"):
        fp.feols("y ~ x | worker + firm", movers(), fixef_iter=3)


@pytest.mark.parametrize("reach", [2, 1500])
def test_collinearity_is_found_under_the_iterative_solver(reach):
    df = movers(reach=reach, move=0.6)
    df = df.assign(age=np.sqrt(df.worker) + df.year, size=np.log1p(df.firm), mix=df.x - 3 * df.w + df.firm)
    with pytest.warns(fp.errors.CollinearityWarning, match="age, size: absorbed.*mix: collinear"):
        m = fp.feols("y ~ x + w + age + size + mix | worker + firm + year", df)
    assert_allclose(m.tidy(), fp.feols("y ~ x + w | worker + firm + year", df).tidy(), 1e-7)


def test_thread_count_never_changes_a_result():
    df = movers(firms=12_000, reach=12_000, move=0.5)
    one, two = (fp.feols("y ~ x | worker + firm + year", df, "twoway", nthreads=n).tidy() for n in (1, 2))
    assert_array_equal(one, two)


def test_demean_keeps_the_index_and_marks_unusable_rows(panel):
    panel.index = [f"r{j}" for j in range(len(panel))]
    panel.loc["r3", "x1"] = np.nan
    with pytest.warns(fp.errors.DataWarning, match="1 row"):
        got = fp.demean(panel, ["y", "x1"], "firm + g^year")
    assert got.loc["r3"].isna().all()
    used = panel.drop("r3").assign(cell=panel.g + panel.year.astype(str))
    assert_allclose(got.drop("r3"), project_off(used[["y", "x1"]], dummies(used, "firm", "cell")), atol=1e-10)


@pytest.mark.parametrize("thin_through_lead", [True, False])
def test_three_large_effects_with_thin_links(engine, thin_through_lead):
    rng, n = np.random.default_rng(0), 60_000
    a = np.arange(n) // 4
    b = a // 5 + rng.integers(2, size=n) if thin_through_lead else rng.integers(3000, size=n)
    c = a // 8 + rng.integers(3, size=n) if thin_through_lead else b // 2 + rng.integers(2, size=n)
    effects = sum(rng.normal(size=codes.max() + 1).cumsum()[codes] for codes in (a, b, c))
    df = pd.DataFrame({"a": a, "b": b, "c": c, "x": rng.normal(size=n), "effects": effects})
    got = fp.demean(df.assign(both=df.x + effects), ["x", "both", "effects"], ["a", "b", "c"], fixef_iter=400)
    assert_allclose(got["both"], got["x"], atol=1e-6)
    assert_allclose(got["effects"], 0, atol=1e-6)
