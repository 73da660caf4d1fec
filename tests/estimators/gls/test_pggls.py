import importlib

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel.errors import EstimationError, InferenceWarning, OptionError
from tests.estimators.gls.dense import INDEX, assert_adds_up, long_panel, regressors, shuffled, whitened_fit


@pytest.fixture
def wide():
    return long_panel(0, 80, 5).sample(frac=0.93, random_state=0).sort_index()


@pytest.mark.parametrize("chunk", [1 << 21, 50])
def test_pooling_equals_dense_gls(wide, chunk, monkeypatch):
    monkeypatch.setattr(importlib.import_module("fepanel._estimators.gls.pggls"), "_CHUNK_CELLS", chunk)
    x, y = regressors(wide, ""), wide.y.to_numpy()
    table = wide.assign(e=y - x @ np.linalg.lstsq(x, y, rcond=None)[0]).pivot(index="id", columns="t", values="e")
    sigma = (table.fillna(0).T @ table.fillna(0) / (table.notna().T.astype(float) @ table.notna())).to_numpy(float)
    omega = sigma[np.ix_(wide.t, wide.t)] * (wide.id.to_numpy()[:, None] == wide.id.to_numpy())
    coef, covariance = whitened_fit(np.linalg.inv(np.linalg.cholesky(omega)), x, y)
    m = fp.pggls("y ~ x1 + x2", shuffled(wide), index=INDEX, model="pooling")
    assert_allclose(m.sigma, sigma)
    assert_allclose([m.coef()[1:], m.se()[1:]], [coef[:2], np.sqrt(covariance.diagonal()[:2])], rtol=1e-9)


@pytest.mark.filterwarnings("ignore::fepanel.errors.FepanelWarning")
@pytest.mark.parametrize("model", ["within", "pooling", "fd"])
def test_effects_equal_factor_regressors(wide, model):
    absorbed = fp.pggls("y ~ x1 + x2 | t + g", wide, index=INDEX, model=model)
    explicit = fp.pggls("y ~ x1 + x2 + factor(t) + g", wide, index=INDEX, model=model)
    assert_allclose(absorbed.tidy(), explicit.tidy().loc[["x1", "x2"]], rtol=1e-7, atol=1e-12)
    if model != "fd":
        assert_adds_up(absorbed, wide)


def test_differences_go_by_the_clock_and_have_no_levels(wide):
    m = fp.pggls("y ~ x1", wide, index=INDEX, model="fd")
    ols = fp.feols("d(y) ~ d(x1)", wide, index=INDEX)
    assert list(m.info.effects) == ["id"]
    assert m.nobs == ols.nobs == len(wide) - m.dropped["no previous period"]
    assert_allclose(m.fitted() + m.resid(), ols.fitted() + ols.resid())
    for member in (m.fixef, lambda: m.predict(wide), lambda: m.with_vcov("hetero")):
        with pytest.raises(OptionError):
            member()


def test_time_effect_swaps_the_roles():
    df = long_panel(1, 4, 50)
    m = fp.pggls("y ~ x1 + x2", df, index=INDEX, effect="time")
    swapped = fp.pggls("y ~ x1 + x2", df.assign(id=df.t, t=df.id), index=INDEX)
    assert_allclose(m.tidy(), swapped.tidy())


def test_recovers_known_parameters():
    m = fp.pggls("y ~ x1 + x2 | t", long_panel(2, 2000, 4), index=INDEX)
    assert (np.abs(m.coef() - [1, -0.5]) < 3 * m.se()).all()


def test_needs_units():
    with pytest.raises(EstimationError, match="fgls"):
        fp.pggls("y ~ x1", long_panel(), index=INDEX)
    with pytest.warns(InferenceWarning, match="too small"):
        fp.pggls("y ~ x1", long_panel(0, 12, 10), index=INDEX)


@pytest.mark.parametrize("options", [{"vcov": "hetero"}, {"cluster": "id"}, {"weights": "w"}, {"model": "random"}])
def test_refusals(wide, options):
    with pytest.raises(OptionError):
        fp.pggls("y ~ x1", wide, index=INDEX, **options)
