from itertools import product

import numpy as np
import pytest

import fepanel as fp
from fepanel.errors import EstimationError, InferenceWarning, OptionError
from fepanel.vcov import _hat
from tests.support import project_off
from tests.vcov.dense import EFFECTS, Dense

WEBB = [sign * np.sqrt(size) for sign in (-1, 1) for size in (0.5, 1, 1.5)]


def refitted_pvalue(dense, by, value, support=(-1, 1)):
    """Test x1 = value by building every bootstrap outcome and fitting it."""
    j, members = len(dense.coef) - 2, dense.members(by)
    resid = project_off((dense.y - value * dense.raw_x[:, j])[:, None], np.delete(dense.design, j, axis=1))[:, 0]

    def statistics(outcomes):
        scores = (outcomes @ dense.annihilator * dense.response[:, j]) @ members.T
        return np.abs(outcomes @ dense.response[:, j] - value) / np.linalg.norm(scores, axis=1)

    draws = np.array(list(product(support, repeat=len(members)))) @ members
    return np.mean(statistics(dense.y - resid + draws * resid) >= statistics(dense.y[None]) * (1 - 1e-10))


@pytest.mark.parametrize("square", [True, False])
@pytest.mark.parametrize("by", ["region", "year"])
@pytest.mark.parametrize("effects", EFFECTS)
def test_against_refitting_every_sample(panel, effects, by, square, monkeypatch):
    monkeypatch.setattr(_hat, "_NEVER_SQUARE", 100 * square)
    dense = Dense(panel.assign(region=panel.state % 9), effects, "w")
    m = fp.feols(dense.formula, dense.df, cluster=by, weights="w")
    test = fp.wildboot(m, "x1 = 1.2", level=0.9)
    assert test.reps == 2 ** len(dense.members(by))
    assert test.statistic == pytest.approx((m.coef()["x1"] - 1.2) / m.se()["x1"])
    assert test.pvalue == refitted_pvalue(dense, by, 1.2)
    for end, outward in ((test.conf_low, -1e-6), (test.conf_high, 1e-6)):
        assert refitted_pvalue(dense, by, end + outward) < 0.1 <= refitted_pvalue(dense, by, end - outward)


def test_webb_weights_serve_where_rademacher_cannot_reject(panel):
    dense = Dense(panel.assign(region=panel.state % 4), " | firm + year")
    m = fp.feols(dense.formula, dense.df, "~region")
    webb, rademacher = fp.wildboot(m, "x1 = 0.8", weights="webb"), fp.wildboot(m, "x1 = 0.8")
    assert (webb.reps, webb.pvalue) == (6**4, refitted_pvalue(dense, "region", 0.8, WEBB))
    assert webb.conf_low < webb.estimate < webb.conf_high < np.inf
    assert (rademacher.conf_low, rademacher.conf_high) == (-np.inf, np.inf)
    assert 'weights="webb"' in repr(rademacher)


def test_random_draws_are_seeded_and_approach_the_enumeration(panel):
    m = fp.feols("y ~ x1 + x2 | firm", panel, "~state")
    test = fp.wildboot(m, "x2 = -0.4", seed=1)
    assert test == fp.wildboot(m, "x2 = -0.4", seed=1)
    assert test.conf_low != fp.wildboot(m, "x2 = -0.4", seed=2).conf_low
    assert test.reps == 9999
    assert test.pvalue == pytest.approx(fp.wildboot(m, "x2 = -0.4", reps=2**15).pvalue, abs=0.02)


def figures(test, unit=1.0):
    return pytest.approx([test.statistic, test.pvalue, test.conf_low * unit, test.conf_high * unit], 1e-7)


def test_row_order_units_and_frequencies(panel):
    def run(df, unit=1.0, **options):
        return figures(
            fp.wildboot(fp.feols("y ~ x1 + x2 | firm + year", df, "~state", **options), "x2", reps=499), unit
        )

    assert run(panel.sample(frac=1, random_state=1).eval("x2 = x2 * 1e9"), 1e9).expected == run(panel)
    expanded = panel.loc[panel.index.repeat(panel["count"])]
    assert run(panel, weights="count", weights_type="frequency").expected == run(expanded)


def test_a_combination_equals_the_reparametrised_model(panel):
    direct = fp.wildboot(fp.feols("y ~ x1 + x2 | firm", panel), "x1 + x2 = 0.3", reps=499)
    same = fp.wildboot(fp.feols("y ~ I(x1 - x2) + x2 | firm", panel), "x2 = 0.3", reps=499)
    assert figures(direct).expected == figures(same)


def test_which_clusters(panel):
    m = fp.feols("y ~ x1 | firm + year", panel)
    assert "by firm (30)" in fp.wildboot(m, "x1", reps=9).name
    assert "by state^g" in fp.wildboot(m.with_vcov("CR3 ~ state^g"), "x1", reps=9).name
    assert "by year (8)" in fp.wildboot(m.with_vcov("twoway"), "x1", reps=9, cluster="year").name
    with pytest.raises(OptionError, match="one way"):
        fp.wildboot(m.with_vcov("twoway"), "x1")
    with pytest.raises(OptionError, match="needs clusters"):
        fp.wildboot(fp.feols("y ~ x1", panel), "x1")


@pytest.mark.parametrize(
    "options",
    [{"reps": 0}, {"seed": -1}, {"weights": "mammen"}, {"level": 95}, {"cluster": 3}, {"B": 99}]
    + [{"hypothesis": text} for text in ("x3", "x1, x2", "x1 * x2", "1 = 1", ["x1"])],
)
def test_bad_arguments(panel, options):
    with pytest.raises(OptionError):
        fp.wildboot(fp.feols("y ~ x1 + x2 | firm", panel), **({"hypothesis": "x1"} | options))


def test_models_that_cannot_be_bootstrapped(panel):
    lean, iv = fp.feols("y ~ x1 | firm", panel, lean=True), fp.feols("y ~ 1 | firm | x1 ~ z", panel)
    for model in (lean, iv, fp.fepois("count ~ x1 | firm", panel), fp.feols("y ~ sw(x1, x2) | firm", panel), panel):
        with pytest.raises(OptionError, match="wildboot"):
            fp.wildboot(model, "x1")
    with pytest.raises(EstimationError, match="no clustered variance"):
        fp.wildboot(fp.feols("y ~ i(g)", panel), "g::b", cluster="g")


def test_a_single_treated_cluster_warns(panel):
    m = fp.feols("y ~ d | firm + year", panel.assign(d=panel.eval("state == 1 and year > 2003") * 1.0), "~state")
    with pytest.warns(InferenceWarning, match="single treated cluster"):
        assert fp.wildboot(m, "d", reps=99).notes
