import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fepanel as fp
from fepanel._results.bands import critical_value
from tests.support import load


def critical(correlation, df=np.inf):
    return critical_value(correlation, df, 0.95, np.random.default_rng(0))


def test_known_critical_values():
    assert critical(np.eye(1), 7) == pytest.approx(stats.t.ppf(0.975, 7))
    assert critical(np.ones((6, 6))) == pytest.approx(1.96, abs=0.01)
    for k in (2, 10, 60):  # Šidák's value is exact for independent normals.
        assert critical(np.eye(k)) == pytest.approx(stats.norm.ppf((1 + 0.95 ** (1 / k)) / 2), abs=0.01)
    # Dunnett's two-sided table, for five treatments and 10 df.
    assert critical((np.eye(5) + 1) / 2, 10) == pytest.approx(2.99, abs=0.01)


@pytest.fixture(scope="module")
def m():
    return fp.feols("y ~ x + sunab(start, year) | unit + year", load("stagger.csv"), cluster="unit")


def test_the_band_covers_the_event_study(m):
    band = m.confint(simultaneous=True)
    assert list(band.index) == [name for name in m.coef().index if name != "x"]
    errors = stats.multivariate_t(shape=m.vcov().loc[band.index, band.index], df=m.info.df, seed=1).rvs(20_000)
    margin = ((band.conf_high - band.conf_low) / 2).to_numpy()
    assert (np.abs(errors) < margin).all(axis=1).mean() == pytest.approx(0.95, abs=0.005)


def test_keep_and_seed(m):
    pd.testing.assert_frame_equal(m.confint(0.9, simultaneous=True, keep="^x$"), m.confint(0.9, keep="^x$"))
    assert m.confint(simultaneous=True).equals(m.confint(simultaneous=True))
    assert not m.confint(simultaneous=True).equals(m.confint(simultaneous=True, seed=1))
    with pytest.raises(fp.errors.OptionError, match="matches no"):
        m.confint(simultaneous=True, keep="nothing")


def test_iplot_draws_the_band_of_what_it_shows(m):
    ax = fp.iplot(m, keep=r"::\d", simultaneous=True)
    bars = np.array(ax.containers[0].lines[2][0].get_segments())[:, :, 1]
    assert_allclose(bars, m.confint(simultaneous=True, keep=r"::\d"))
    assert "simultaneous" in ax.get_ylabel()
    plt.close("all")
