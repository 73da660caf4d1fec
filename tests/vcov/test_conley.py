import numpy as np
import pytest

import fepanel as fp
from fepanel.errors import CovarianceWarning, DataError, EstimationError
from fepanel.vcov import _conley
from tests.support import random_panel
from tests.vcov.dense import Dense, assert_close, differences


def haversine(df):
    lat, lon = np.radians(df.lat), np.radians(df.lon)
    cosines = np.outer(np.cos(lat), np.cos(lat))
    return (
        2 * 6376 * np.arcsin(np.sqrt(np.sin(differences(lat) / 2) ** 2 + cosines * np.sin(differences(lon) / 2) ** 2))
    )


@pytest.mark.parametrize(
    ("lat", "lon", "cutoff"),
    [
        ((40, 45), (-90, -80), 120),
        ((-3, 3), (177, 183), 100),
        ((85, 90), (-180, 180), 90),
        ((-90, 90), (0, 360), 3000),
        ((50, 50.001), (8, 8.001), 0.01),
    ],
    ids=["plains", "date line", "pole", "globe", "metres"],
)
def test_against_all_pairs(lat, lon, cutoff, monkeypatch):
    monkeypatch.setattr(_conley, "_LEAF_PLACES", 4)
    monkeypatch.setattr(_conley, "_CHUNK_PLACES", 10)
    df, rng = random_panel(firms=200, years=3), np.random.default_rng(1)
    df["lat"], df["lon"] = rng.uniform(*lat, 200)[df.firm], (rng.uniform(*lon, 200)[df.firm] + 180) % 360 - 180
    dense = Dense(df, " | year", "w")
    m = fp.feols(dense.formula, df, f"conley({cutoff}) ~ lat + lon", weights="w")
    assert_close(m.vcov(), dense.kernel_sum(haversine(df) <= cutoff) * 600 / 595)
    assert m.info.df == 595


@pytest.mark.parametrize("cutoff", [0, 50])
def test_distant_places_are_clusters(panel, cutoff):
    df, rules = panel.assign(lat=panel.state, lon=10), fp.ssc(k_adj=False, g_adj=False)
    m = fp.feols("y ~ x1", df, fp.vcov.Conley("lat", "lon", cutoff), ssc=rules)
    assert_close(m.vcov(), m.with_vcov("~state").vcov().to_numpy())


def test_an_indefinite_matrix_is_repaired(panel):
    with pytest.warns(CovarianceWarning, match="Conley"):
        m = fp.feols("y ~ x1 + x2 + z + w", panel.assign(lat=panel.firm, lon=0), "conley(1500) ~ lat + lon")
    assert np.linalg.eigvalsh(m.vcov())[0] > -1e-15


def test_bad_places(panel):
    df = panel.assign(lat=panel.firm / 100, lon=-100.0)
    with pytest.raises(DataError, match="latitude, then the longitude"):
        fp.feols("y ~ x1", df, "conley(10) ~ lon + lat")
    with pytest.raises(DataError, match="'g'"):
        fp.feols("y ~ x1", df, "conley(10) ~ g + lon")
    with pytest.raises(EstimationError, match="smaller cutoff"):
        fp.feols("y ~ x1", df, "conley(100) ~ lat + lon")
    assert fp.feols("y ~ x1", df.assign(lat=df.lat.mask(df.index < 2)), "conley(1) ~ lat + lon").nobs == len(df) - 2
