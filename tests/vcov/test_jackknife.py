"""The jackknives against refits without each cluster, and the wider of two intervals."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel._results import core_of
from fepanel.errors import InferenceWarning, OptionError
from tests.support import dummies, random_panel

INDEX = ("firm", "year")


def changes(df, by, effects, weights):
    """(G, 2, n): the weights on y of each b_(g) - b, on rows scaled by the roots of their weights."""
    root = np.sqrt(df[weights].to_numpy()) if weights else np.ones(len(df))
    x = np.column_stack([df.x1, df.x2, np.ones(len(df)), *(dummies(df, name) for name in effects)]) * root[:, None]
    codes, whole = df.groupby(by).ngroup().to_numpy(), np.linalg.pinv(x, 1e-10)[:2]
    left_out = [np.linalg.pinv(x * (codes != g)[:, None], 1e-10)[:2] for g in range(codes.max() + 1)]
    return np.array(left_out) - whole, whole, df.y.to_numpy() * root


def fit(df, effects, weights, vcov):
    return fp.feols("y ~ x1 + x2" + f" | {' + '.join(effects)}" * bool(effects), df, vcov, weights=weights)


@pytest.fixture(scope="module")
def df():
    return random_panel(firms=12, years=6)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effects", [(), ("firm",), INDEX])
@pytest.mark.parametrize("by", ["state", "year"])
def test_hansens_adjustments(df, by, effects, weights):
    c, whole, y = changes(df, by, effects, weights)
    m = fit(df, effects, weights, f"jackknife ~ {by}")
    for j, name in enumerate(["x1", "x2"]):
        products = c[:, j] @ c[:, j].T
        scale = np.trace(products) / (whole[j] @ whole[j])
        assert m.se()[name] ** 2 == pytest.approx(np.sum((c[:, j] @ y) ** 2) / scale)
        assert m.info.df[j - 2] == pytest.approx(np.trace(products) ** 2 / np.sum(products**2))


@pytest.mark.parametrize(("effects", "weights"), [((), None), (INDEX, "w")])
@pytest.mark.parametrize("unit", ["firm", "state"])
def test_two_ways_take_the_largest_of_three(df, unit, effects, weights):
    variances = []
    for by in (unit, "year", [unit, "year"]):
        c, _, y = changes(df, by, effects, weights)
        variances.append(np.sum((c @ y) ** 2, axis=0) * (len(c) - 1) / len(c))
    first, second, both = variances
    m = fit(df, effects, weights, fp.vcov.Jackknife(unit, "year"))
    assert_allclose(m.se()[["x1", "x2"]] ** 2, np.max([first, second, first + second - both], axis=0))
    assert m.info.df == 5
    assert np.linalg.eigvalsh(m.vcov()).min() > 0


@pytest.mark.parametrize("vcov", ["jackknife ~ firm", "jackknife ~ firm + year"])
def test_frequency_weights_are_repeated_rows(df, vcov):
    weighted = fp.feols("y ~ x1 | firm", df, vcov, weights="count", weights_type="frequency")
    assert_allclose(weighted.tidy(), fp.feols("y ~ x1 | firm", df.loc[df.index.repeat(df["count"])], vcov).tidy())


def test_the_wider_interval_is_taken_slope_by_slope():
    taken = set()
    for seed in range(6):
        m = fp.feols("y ~ x1 + x2 + z | firm", random_panel(seed, 8, 30), index=INDEX)
        wider, *parts = (m.with_vcov(spec).confint().conf_high for spec in ("wider", "jackknife ~ firm + year", "EWC"))
        assert_allclose(wider, np.maximum(*parts))
        taken |= set(parts[0] > parts[1])
    assert taken == {True, False}
    assert "fepanel's own" in m.with_vcov("wider").info.vcov


@pytest.mark.parametrize("vcov", ["jackknife", "jackknife ~ firm + year", "wider", "DKC"])
def test_a_combination_is_estimated_as_one_coefficient(vcov):
    df = random_panel(firms=20)
    m = fp.feols("y ~ x1 + x2 | firm + year", df, vcov, index=INDEX)
    combined = core_of(m).estimate.combined(np.array([[1.0, 1.0], [0.0, 1.0]]))
    direct = fp.feols("y ~ x1 + I(x2 - x1) | firm + year", df, vcov, index=INDEX)
    assert_allclose(combined.matrix.diagonal(), direct.se() ** 2)
    assert_allclose(combined.df, direct.info.df)


def test_a_single_treated_cluster_is_nan(df):
    with pytest.warns(InferenceWarning, match="without one of the clusters"):
        m = fp.feols("y ~ x1 + I((firm == 0) * (year > 2001)) | firm + year", df, "jackknife")
    assert m.se().isna().tolist() == [False, True]


@pytest.mark.parametrize("vcov", ["jackknife", "wider"])
def test_lean_results_keep_no_rows(vcov):
    df = random_panel(firms=200)
    lean = fp.feols("y ~ x1 + x2 | firm", df, vcov, index=INDEX, lean=True)
    assert len(pickle.dumps(lean)) < 8 * len(df)
    assert lean.wald().pvalue < 0.5


@pytest.mark.parametrize(
    ("formula", "vcov", "advice"),
    [
        ("y ~ x1", "jackknife ~ firm + year + g", "one variable or two"),
        ("y ~ x1", "jackknife(2) ~ firm", "variables alone"),
        ("y ~ x1", "jackknife", "jackknife ~ firm"),
        ("y ~ x1", "wider", "needs a panel"),
        ("y ~ x1", "EWC", "time column"),
        ("y ~ 1 | x1 ~ z", "jackknife ~ firm", "instrumental"),
    ],
)
def test_refusals(df, formula, vcov, advice):
    with pytest.raises(OptionError, match=advice):
        fp.feols(formula, df, vcov)
