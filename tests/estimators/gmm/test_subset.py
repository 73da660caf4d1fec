"""A subset chooses equations: lags, differences and instruments come from all the rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fepanel as fp

DF, INDEX = fp.datasets.investment(firms=80, years=8), ("firm", "year")
DF = DF.assign(year=DF.year - DF.year.min())


@pytest.mark.parametrize(("condition", "periods"), [("year >= 4", [4, 5, 6, 7]), ("year != 4", [2, 3, 5, 6, 7])])
def test_against_dense_algebra(condition, periods):
    y, t = DF.pivot(index="firm", columns="year", values="I").to_numpy(), np.array(periods)
    change, lagged, z = y[:, t] - y[:, t - 1], y[:, t - 1] - y[:, t - 2], y[:, t - 2]
    weight = np.linalg.inv((2 * np.eye(t.size) - (np.abs(t[:, None] - t) == 1)) * (z.T @ z))
    zx, zy = (z * lagged).sum(axis=0), (z * change).sum(axis=0)
    m = fp.pgmm("I ~ l(I) | l(I, 2)", DF, INDEX, effect="individual", subset=condition)
    assert_allclose(m.coef(), zx @ weight @ zy / (zx @ weight @ zx))
    assert m.nobs == 80 * t.size == len(DF) - sum(m.dropped.values())
    assert m.dropped["subset"] == len(DF) - len(DF.query(condition))


@pytest.mark.parametrize("transformation", ["d", "ld"])
@pytest.mark.parametrize("condition", ["year >= 4", "year != 4"])
def test_period_effects_absorb_a_shock_just_outside_the_subset(transformation, condition):
    shocked = DF.assign(I=DF.I + 50.0 * DF.year.isin([3, 4]) * DF.year)
    plain, moved = (
        fp.pgmm("I ~ CF | l(Q, 2:3)", df, INDEX, transformation=transformation, subset=condition)
        for df in (DF, shocked)
    )
    assert_allclose([moved.coef()["CF"], moved.se()["CF"]], [plain.coef()["CF"], plain.se()["CF"]])
