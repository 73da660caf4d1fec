"""Newey-West, Driscoll-Kraay and panel-corrected errors against their definitions."""

import numpy as np
import pandas as pd
import pytest

import fepanel as fp
from fepanel.errors import CovarianceWarning, DataError, EstimationError, InferenceWarning, OptionError
from fepanel.vcov import _pcse
from tests.support import random_panel
from tests.vcov.dense import Dense, assert_close, differences

INDEX = ("firm", "year")


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("lag", [0, 1, 3, 6])
@pytest.mark.parametrize("name", ["NW", "DK"])
def test_bartlett_weights_go_by_time(panel, name, lag, weights):
    df = panel[panel.year != 2004]
    dense = Dense(df, " | firm", weights)
    m = fp.feols(dense.formula, df, f"{name}({lag})", weights=weights, index=INDEX, time_step=1)
    kernel = np.maximum(1 - differences(df.year) / (lag + 1), 0) * ((differences(df.firm) == 0) | (name == "DK"))
    assert_close(m.vcov(), dense.kernel_sum(kernel) * 7 / 6 * (len(df) - 1) / (len(df) - 32))
    assert m.info.df == 6


def test_consecutive_closes_a_gap(panel):
    stretched = panel.assign(year=panel.year + 50 * (panel.year > 2003))
    for name in ("NW(2)", "DK(2)"):
        m = fp.feols("y ~ x1", stretched, name, index=INDEX, time_step="consecutive")
        assert_close(m.vcov(), fp.feols("y ~ x1", panel, name, index=INDEX).vcov().to_numpy())


@pytest.mark.parametrize(
    ("periods", "single", "panel_lag"), [(63, 2, 2), (64, 3, 2), (80, 3, 2), (81, 3, 3), (512, 6, 4)]
)
def test_default_lags(periods, single, panel_lag):
    df = random_panel(firms=2, years=periods, keep=1)
    assert fp.feols("y ~ x1", df[df.firm == 0], "NW ~ year").info.vcov == f"Newey-West (lag {single})"
    assert fp.feols("y ~ x1", df, "NW", index=INDEX).info.vcov == f"Newey-West (lag {panel_lag})"
    assert fp.feols("y ~ x1", df, "DK ~ year").info.vcov == f"Driscoll-Kraay (lag {panel_lag})"


def test_a_lag_past_the_sample_warns(panel):
    with pytest.warns(InferenceWarning, match="past all 8 periods"):
        assert fp.feols("y ~ x1", panel, "DK(8) ~ year").info.notes


def dense_pcse(dense, pairwise):
    df = dense.df
    table = pd.DataFrame({"firm": df.firm, "year": df.year, "e": dense.resid}).pivot(index="year", columns="firm").e
    table = table if pairwise else table.dropna()
    seen, resid = table.notna().to_numpy(float), table.fillna(0).to_numpy()
    covariances, unit = resid.T @ resid / np.maximum(seen.T @ seen, 1), table.columns.get_indexer(df.firm)
    return dense.response.T @ (covariances[np.ix_(unit, unit)] * (differences(df.year) == 0)) @ dense.response


@pytest.mark.parametrize("pairwise", [True, False])
@pytest.mark.parametrize(
    ("firms", "years", "keep"), [(30, 8, 1), (4, 30, 1), (4, 30, 0.9), (90, 5, 0.7), (30, 12, 0.6)]
)
def test_pcse(firms, years, keep, pairwise, monkeypatch):
    monkeypatch.setattr(_pcse, "_TILE_UNITS", 7)
    dense = Dense(random_panel(1, firms, years, keep), " | firm", "w")
    m = fp.feols(dense.formula, dense.df, fp.vcov.PCSE(pairwise), weights="w", index=INDEX)
    assert_close(m.vcov(), dense_pcse(dense, pairwise))
    assert m.info.df == len(dense.df) - firms - 2


def test_pcse_with_units_that_never_meet(monkeypatch):
    monkeypatch.setattr(_pcse, "_TILE_UNITS", 4)
    df = random_panel(2, firms=60, years=3, keep=1).eval("year = year + 2 * (firm % 5)")
    assert_close(fp.feols("y ~ x1 + x2", df, "PCSE ~ firm + year").vcov(), dense_pcse(Dense(df), True))
    with pytest.raises(EstimationError, match="every unit is observed"):
        fp.feols("y ~ x1", df, fp.vcov.PCSE(False), index=INDEX)


def test_pcse_never_reports_a_negative_variance():
    # Each pair of units meets once, with opposite residuals; then all meet, with none.
    pairs = [(a, b) for a in range(6) for b in range(a)]
    rows = [(unit, t, sign, 0.0) for t, pair in enumerate(pairs) for unit, sign in zip(pair, (1, -1), strict=True)]
    df = pd.DataFrame(rows + [(unit, 15, 0, 1.0) for unit in range(6)], columns=["firm", "year", "y", "x"])
    with pytest.warns(CovarianceWarning):
        assert fp.feols("y ~ 0 + x", df, "PCSE", index=INDEX).se().isna().all()


def test_pcse_needs_no_order_of_periods(panel):
    labelled = panel.assign(year=panel.year.map(lambda year: f"wave {year * 7 % 11}"))
    want = fp.feols("y ~ x1", panel, "PCSE", index=INDEX).vcov().to_numpy()
    assert_close(fp.feols("y ~ x1", labelled, "PCSE", index=INDEX).vcov(), want)


@pytest.mark.parametrize("name", ["NW", "PCSE"])
def test_one_observation_for_each_unit_and_period(panel, name):
    with pytest.raises(DataError, match="duplicate"):
        fp.feols("y ~ x1", panel, name, index=("state", "year"))
    with pytest.raises(OptionError, match="frequency weights"):
        fp.feols("y ~ x1", panel, name, index=INDEX, weights="count", weights_type="frequency")


@pytest.mark.parametrize("name", ["NW", "DK", "PCSE"])
def test_missing_times_and_single_periods(panel, name):
    holed = panel.assign(year=panel.year.mask(panel.index < 3))
    m = fp.feols("y ~ x1", holed, name, index=INDEX)
    assert sum(m.dropped.values()) == 3
    assert_close(m.vcov(), fp.feols("y ~ x1", panel[3:], name, index=INDEX).vcov().to_numpy())
    with pytest.raises(DataError, match="missing in 3 rows"):
        fp.feols("y ~ x1", holed, index=INDEX).with_vcov(name)
    with pytest.raises(EstimationError, match="period"):
        fp.feols("y ~ x1", panel, name, index=INDEX, subset="year == 2000")
