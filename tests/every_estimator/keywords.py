"""The keywords that estimators share, and the covariances."""

import pickle
from functools import partial

import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from tests.every_estimator.models import FIRMS, INDEX, MODELS, STUDIES, assert_same, base, differ, fit, shared_panel


def subset(model):
    df = shared_panel()
    assert_same(fit(model, subset="year < 2016"), fit(model, df[df.year < 2016]))
    assert fit(model, subset=(df.year < 2016).to_numpy()).dropped["subset"] == 2 * FIRMS


def weights(model):
    weighted = fit(model, weights="w")
    assert differ(weighted.coef(), base(model).coef())
    assert_allclose(fit(model, weights=shared_panel().w * 7.0).coef(), weighted.coef(), 1e-5, 1e-9)


def frequency_weights(model):
    weighted, df = fit(model, weights="w", weights_type="frequency"), shared_panel()
    assert weighted.nobs > base(model).nobs
    if not model.startswith(("plm", "adl")):  # The others need each (unit, time) pair once.
        assert_same(weighted, fit(model, df.loc[df.index.repeat(df.w)], index=None))


def panel_id(model):
    assert_same(fit(model, index=None, panel_id=INDEX), base(model))


def time_step(model):
    df = shared_panel()
    uneven = df.assign(year=df.year + 7 * (df.year > 2003))
    if model != "feols-sunab":  # Its periods are relative years by definition.
        got = fit(model, uneven, time_step="consecutive")
        assert_allclose(got.tidy().iloc[:3], base(model).tidy().iloc[:3], 1e-5, 1e-9)
    with pytest.raises(fp.errors.OptionError):
        fit(model, time_step="weekly")


def cluster(model):
    assert_same(fit(model, cluster="state"), fit(model, vcov="~state"))


def ssc(model):
    assert differ(fit(model, vcov="~state", ssc=fp.ssc(g_adj=False)).se(), fit(model, vcov="~state").se())


def offset(model):
    got = fit(model, offset=shared_panel().x2 * 0.25)
    assert got.coef()["x2"] == pytest.approx(base(model).coef()["x2"] - 0.25, abs=1e-5)


def lean(model):
    got = fit(model, lean=True)
    assert str(got) == str(base(model))
    assert len(pickle.dumps(got)) < len(pickle.dumps(base(model))) / 4


def several(model):
    """Each model of a multiple estimation is its fit alone."""
    call, df = (MODELS | STUDIES)[model], shared_panel()
    run, formula = partial(call.func, data=df, index=INDEX, **call.keywords), call.args[0]
    first, second = run(formula.replace("x2", "x2 + sw0(log(w))", 1).replace("| z", "| log(w) + z"))
    assert_same(first, run(formula.replace("| z", "| log(w) + z")) if model == "plm-iv" else base(model))
    assert len(second.coef()) > len(first.coef()) or model in STUDIES
    (late,) = run(formula, split="~year > 1991", split_keep=True)
    assert_same(late, run(formula, subset="year > 1991"))
    assert late.info.sample == "(year > 1991) = True"


def unknown_keyword(model):
    with pytest.raises(fp.errors.OptionError, match="robust"):
        fit(model, robust=True)


def covariance(spec, model):
    got = fit(model, vcov=spec)
    assert_same(got, base(model).with_vcov(spec))
    assert_allclose(got.coef(), base(model).coef(), 1e-5, 1e-9)
    ratio = got.se()["x1"] / base(model).se()["x1"]
    assert 0.25 < ratio < 4
    assert spec == "iid" or got.info.vcov == base(model).info.vcov or ratio != 1
    assert spec == "iid" or got.info.vcov != "IID"
