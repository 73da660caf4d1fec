"""Covariances and clusters that the user gives as values, and Conley's options."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp


@pytest.fixture(scope="module")
def df():
    rng, n = np.random.default_rng(0), 300
    frame = pd.DataFrame(rng.normal(size=(n, 4)), columns=[*"yxzp"]).eval("p = p + z")
    places = {"Latitude": rng.uniform(60, 89, n), "lng": (rng.uniform(120, 240, n) + 180) % 360 - 180}
    return frame.assign(g=rng.integers(40, size=n), h=rng.integers(15, size=n), **places)


@pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
def test_triangular_distances_near_the_pole_and_the_date_line(df):
    m = fp.feols("y ~ x", df, vcov="conley('200 mi', distance='triangular')")
    lat, lon, x = df.Latitude.to_numpy(), df.lng.to_numpy(), m.model_matrix().to_numpy()
    across = ((lon[:, None] - lon + 180) % 360 - 180) * np.cos(np.radians(lat[:, None] + lat) / 2)
    near = 111 * np.hypot(lat[:, None] - lat, across) <= 200 * 1.60934
    influence = x * m.resid().to_numpy()[:, None] @ np.linalg.inv(x.T @ x)
    assert_allclose(m.vcov(), influence.T @ near @ influence * 300 / 298)


def test_a_matrix_is_not_taken_for_a_first_stages(df):
    m = fp.feols("y ~ x | p ~ z", df)
    for given in (m.with_vcov(np.eye(3)), fp.feols("y ~ x | p ~ z", df, vcov=np.eye(3))):
        assert_allclose(given.se(), 1)
        assert_allclose(given.first_stage["p"].se(), m.first_stage["p"].se())
        assert "IID" in str(given)
        with pytest.raises(fp.errors.OptionError, match="given matrix"):
            given.anderson_rubin()
    with pytest.raises(fp.errors.OptionError, match="name one"):
        fp.feols("y ~ x | p ~ z + h", df, vcov=np.eye(3), iv_method="gmm")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (np.array([[1, 0.5], [0, 1]]), "symmetric"),
        (-np.eye(2), "negative"),
        (np.ones(2), "square"),
        (pd.DataFrame(np.eye(2)), "named for each"),
        (lambda fit: None, "square"),
        ("conley(100, pixel=5)", "pixel"),
        ("conley(100, distance='flat')", "flat"),
    ],
)
def test_a_wrong_covariance_is_refused(df, given, message):
    with pytest.raises(fp.errors.OptionError, match=message):
        fp.feols("y ~ x", df, vcov=given)


def test_clusters_as_values(df):
    want = fp.feols("y ~ x", df.assign(k=df.g // 2), cluster=["k", "h"])
    for cluster in ([df.g.iloc[::-1] // 2, "h"], df[["g", "h"]] // [2, 1], [list(df.g // 2), df.h.to_numpy()]):
        assert_allclose(fp.feols("y ~ x", df, cluster=cluster).se(), want.se())
    m = fp.feols("y ~ x | g", df, cluster=df.g // 2)
    assert m.info.clusters == {"g (as given)": 20}
    assert m.with_vcov(cluster=df.g).info.clusters == {"g": 40}
    assert fp.feols("y ~ x", df, cluster=df.g.where(df.g > 0)).nobs == (df.g > 0).sum()
