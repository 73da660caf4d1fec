"""Models that give only scores and bread: their clusters, against arithmetic that needs neither."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import fepanel as fp
from fepanel.errors import OptionError
from tests.every_estimator.models import INDEX, MODELS, fit, shared_panel

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
SCORED = ["pldv", "hpj", "pgmm", "pgmm-fod", "did-imputation", "did-did2s", "did-cs", "did-lp"]


def options_of(model):
    return {"est_method": "reg"} if model == "did-cs" else {}


@pytest.mark.parametrize("model", SCORED)
def test_a_cluster_is_the_same_whenever_and_however_it_is_named(model):
    df, options = shared_panel().sample(frac=0.95, random_state=0).assign(copy=lambda d: -d.firm), options_of(model)
    df = shared_panel().assign(copy=lambda d: -d.firm) if model == "hpj" else df
    by_unit, by_state = fit(model, df, cluster="firm", **options), fit(model, df, cluster="state", **options)
    assert_allclose(by_unit.with_vcov("~copy").vcov(), by_unit.vcov(), atol=1e-12)
    assert_allclose(by_unit.with_vcov("~state").vcov(), by_state.vcov(), atol=1e-12)
    assert by_state.info.clusters == {"state": 12}
    assert not np.allclose(by_state.se(), by_unit.se())


@pytest.mark.parametrize("model", SCORED)
def test_copies_of_a_unit_in_its_cluster_add_no_information(model):
    df, options = shared_panel().assign(origin=lambda d: d.firm), options_of(model)
    doubled = pd.concat([df, df.assign(firm=df.firm + 100)], ignore_index=True)
    got, want = (fit(model, data, cluster="origin", **options) for data in (doubled, df))
    assert_allclose(got.coef(), want.coef(), rtol=1e-6)
    # These count their parameters, in (N-1)/(N-K); imputation does for its leads alone.
    exact = {"hpj": slice(0), "did-lp": slice(0), "did-imputation": slice(2, None)}.get(model, slice(None))
    assert_allclose(got.se().iloc[exact], want.se().iloc[exact], rtol=1e-5)
    assert_allclose(got.se(), want.se(), rtol=0.03)


def test_windmeijer_errors_of_copies_too():
    df = shared_panel().assign(origin=lambda d: d.firm)
    doubled = pd.concat([df, df.assign(firm=df.firm + 100)], ignore_index=True)
    got, want = (MODELS["pgmm"](data, INDEX, cluster="origin", model="twosteps") for data in (doubled, df))
    assert_allclose(got.tidy(), want.tidy(), rtol=1e-6)


@pytest.mark.parametrize("model", ["pldv", "pgmm"])
def test_a_cluster_may_not_split_a_unit(model):
    with pytest.raises(OptionError, match="varies within some firm"):
        fit(model, cluster="year")


def test_a_tobit_sandwich_from_numerical_scores():
    df, grid = shared_panel().query("year < 1995"), np.linspace(-8, 8, 801)
    m, y, x = fp.pldv("y ~ x1", df, INDEX, lower=-1, cluster="state"), df[["y"]].to_numpy(), df[["x1"]].to_numpy()

    def by_state(p):
        z = (np.maximum(y, -1) - p[0] - p[1] * x - p[3] * grid) / p[2]
        rows = np.where(y <= -1, stats.norm.logcdf(z), stats.norm.logpdf(z) - np.log(p[2]))
        return np.log(np.exp(rows.reshape(24, 5, -1).sum(axis=1)) @ stats.norm.pdf(grid)).reshape(12, 2).sum(axis=1)

    p = np.array([*m.coef(), m.fitstat("sigma_e"), m.fitstat("sigma_u")])
    sums = approx_fprime(p, by_state, centered=True) @ np.linalg.inv(approx_hess(p, lambda p: by_state(p).sum()))
    assert_allclose(m.vcov(), (sums.T @ sums * 12 / 11)[:2, :2], rtol=1e-3)


def test_effects_on_the_censored_outcome_are_those_of_simulated_outcomes():
    m, df = fp.pldv("y ~ x1 + x2", shared_panel(), INDEX, lower=-1, upper=2), shared_panel()
    noise = np.random.default_rng(0).normal(size=(4000, len(df))) * np.hypot(m.fitstat("sigma_e"), m.fitstat("sigma_u"))
    latent = m.predict(df).to_numpy() + noise
    assert_allclose(m.predict(df, type="censored"), latent.clip(-1, 2).mean(axis=0), atol=0.07)
    assert_allclose(m.margins(type="censored").coef(), m.coef()[1:] * (abs(latent - 0.5) < 1.5).mean(), rtol=2e-3)
    assert_allclose(m.margins().tidy(), m.tidy().iloc[1:])
    assert "censored scale" in str(fp.etable(m.margins(), m.margins(type="censored")))


def test_a_tobit_has_no_multipliers():
    with pytest.raises(OptionError, match="not that of a linear equation"):
        fp.multipliers(fp.pldv("y ~ l(y) + x1", shared_panel(), INDEX, lower=-1), "x1")
