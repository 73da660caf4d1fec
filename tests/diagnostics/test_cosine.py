import numpy as np
import pytest
from scipy import linalg

import fepanel as fp
from fepanel.errors import EstimationError, OptionError

INDEX = ("firm", "year")


def test_all_the_cosines_cluster_by_time(panel):
    m = fp.feols("y ~ x1 + x2", panel)
    cosines, clustered = m.with_vcov("DKC(7) ~ year"), m.with_vcov("~year")
    np.testing.assert_allclose(cosines.vcov(), clustered.vcov())
    assert cosines.info.df == clustered.info.df


def test_against_the_dense_kernels(panel):
    m = fp.feols("y ~ x1 + x2", panel, vcov="DKC(3)", index=INDEX)
    x = np.column_stack([np.ones(len(panel)), panel.x1, panel.x2])
    influence = x @ np.linalg.inv(x.T @ x) * m.resid().to_numpy()[:, None]
    waves = np.cos(np.pi * np.outer(panel.year - 1999.5, [1, 2, 3]) / 8)
    kernel, same = 2 * waves @ waves.T / 3, np.equal.outer(*[panel.firm.to_numpy()] * 2)
    common, whole, own = (influence.T @ weights @ influence for weights in (kernel, same, kernel * same))
    values, vectors = linalg.eigh(whole - own, whole + own)
    excess = np.linalg.inv(vectors).T * np.maximum(values, 0) @ np.linalg.inv(vectors)
    np.testing.assert_allclose(m.vcov(), (common + excess) * (len(x) - 1) / (len(x) - 3))
    assert min(m.info.df) >= 3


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
