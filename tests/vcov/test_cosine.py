import tracemalloc

import numpy as np
import pandas as pd
import pytest

import fepanel as fp
from fepanel.errors import EstimationError, OptionError

INDEX = ("firm", "year")


def test_all_the_cosines_cluster_by_time(panel):
    m = fp.feols("y ~ x1 + x2", panel)
    cosines, clustered = m.with_vcov("DKC(7) ~ year"), m.with_vcov("~year")
    np.testing.assert_allclose(cosines.vcov(), clustered.vcov())
    assert cosines.info.df == clustered.info.df


def test_plain_cosines_against_the_dense_kernel(panel):
    m = fp.feols("y ~ x1", panel, vcov="EWC(3)", index=INDEX)
    x = np.column_stack([np.ones(len(panel)), panel.x1])
    influence = x @ np.linalg.inv(x.T @ x) * m.resid().to_numpy()[:, None]
    waves = np.sqrt(2) * np.cos(np.pi * np.outer([1, 2, 3], panel.year - 1999.5) / 8) @ influence
    np.testing.assert_allclose(m.vcov(), waves.T @ waves / 3 * (len(x) - 1) / (len(x) - 2))
    assert m.info.df == 3


def test_against_the_dense_kernels(panel):
    m = fp.feols("y ~ x1 + x2", panel, vcov="DKC(3)", index=INDEX)
    x = np.column_stack([np.ones(len(panel)), panel.x1, panel.x2])
    influence = x @ np.linalg.inv(x.T @ x) * m.resid().to_numpy()[:, None]
    waves = np.cos(np.pi * np.outer(panel.year - 1999.5, [1, 2, 3]) / 8)
    kernel, same = 2 * waves @ waves.T / 3, np.equal.outer(*[panel.firm.to_numpy()] * 2)
    common, whole, own = (influence.T @ weights @ influence for weights in (kernel, same, kernel * same))
    variances = common.diagonal() + np.maximum((whole - own).diagonal(), 0)
    np.testing.assert_allclose(m.se() ** 2, variances * (len(x) - 1) / (len(x) - 3))
    assert np.linalg.eigvalsh(m.vcov()).min() > 0
    assert min(m.info.df) >= 3
    assert "fepanel's own" in m.info.vcov


@pytest.mark.parametrize("rest", ["+ factor(year) | firm", "+ factor(firm) | year"])
def test_dummies_give_what_absorbed_effects_do(panel, rest):
    absorbed, dummies = (
        fp.feols(f"y ~ x1 + x2 {tail}", panel, vcov="DKC(2)", index=INDEX) for tail in ("| firm + year", rest)
    )
    np.testing.assert_allclose(dummies.tidy().loc[["x1", "x2"]], absorbed.tidy())
    assert dummies.wald("x1 = 1, x2 = 0").pvalue == pytest.approx(absorbed.wald("x1 = 1, x2 = 0").pvalue)


def test_a_long_series_needs_no_table_of_waves():
    df = pd.DataFrame(np.random.default_rng(0).normal(size=(40_000, 2)), columns=["x", "y"]).reset_index(names="t")
    m = fp.feols("y ~ x", df, index="t")
    m.with_vcov("DKC(2)")
    tracemalloc.start()
    robust = m.with_vcov("DKC")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
    np.testing.assert_allclose(robust.se(), m.se(), rtol=0.1)


def test_units_of_measurement_do_not_matter(panel):
    first, second = (
        fp.feols("y ~ x1 + x2 | firm", df, vcov="DKC", index=INDEX) for df in (panel, panel.assign(x1=1e9 * panel.x1))
    )
    np.testing.assert_allclose(first.pvalue(), second.pvalue())


def test_refusals(panel):
    with pytest.raises(OptionError, match="time column"):
        fp.feols("y ~ x1", panel, vcov="DKC")
    with pytest.raises(OptionError, match="terms"):
        fp.vcov.DriscollKraayCosine(0)
    with pytest.raises(EstimationError, match="fewer terms"):
        fp.feols("y ~ x1", panel, vcov="DKC(8)", index=INDEX)
