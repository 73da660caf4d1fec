"""The members of a result, and what takes one."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from tests.every_estimator.models import INDEX, MODELS, RING, assert_same, base, differ, fit, shared_panel, spml


def inference(model):
    m = base(model)
    table = m.tidy()
    assert_allclose(np.sqrt(np.diag(m.vcov())), table.std_error)
    assert_allclose(m.coef() / m.se(), m.tstat())
    assert ((table.conf_low * table.conf_high > 0) == (table.p_value < 0.05)).all()
    assert m.wald("x1 = 0").pvalue == pytest.approx(m.pvalue()["x1"], rel=1e-6, abs=1e-300)
    assert m.collinear == []


def summary(model):
    m = base(model)
    assert all("x1" in text and f"{m.nobs:,}" in text for text in (str(m), str(m.summary()), m._repr_html_()))


def fitstat(name, model):
    value = base(model).fitstat(name)
    assert np.isfinite(getattr(value, "statistic", value))


def resid(model):
    m, df = base(model), shared_panel()
    total, outcome = (m.resid() + m.fitted()).dropna(), df[m.info.outcome]
    assert m.resid().index.equals(df.index)
    # A differenced model's residuals and fitted values add up to the change in the outcome.
    assert not differ(total + 1, outcome[total.index] + 1) or not differ(total, outcome.diff()[total.index])


def predict(model):
    m = base(model)
    got, fitted = m.predict(shared_panel().sample(frac=1, random_state=0)).sort_index(), m.fitted().dropna()
    assert_allclose(got[fitted.index], fitted, atol=1e-6)


def update(model):
    m, df = pickle.loads(pickle.dumps(base(model))), shared_panel()
    assert_same(m.update(". ~ ."), m)
    if model not in ("plm-iv", "plm-ht"):  # There a new regressor needs an instrument.
        assert "w" in m.update(". ~ . + w").coef()
    assert_same(m.update(data=df[df.year < 2016]), fit(model, subset="year < 2016"))


def obs(model):
    m = fit(model, shared_panel().iloc[::-1], subset="year < 2016")
    assert m.obs().tolist() == np.flatnonzero(m.resid().notna()).tolist()
    assert m.fitstat("my") == pytest.approx(shared_panel()[m.info.outcome].iloc[::-1].iloc[m.obs()].mean())


def model_matrix(model):
    m, df = base(model), shared_panel()
    x = m.model_matrix()
    assert_allclose(x[["x1", "x2"]], df.loc[x.index, ["x1", "x2"]])
    assert_allclose(m.model_matrix(type="lhs").squeeze(), df.loc[x.index, m.info.outcome])
    assert_allclose(m.model_matrix(df).loc[x.index], x)


def hatvalues(model):
    m = base(model)
    assert m.hatvalues().sum() == pytest.approx(m.nobs - m.with_vcov("iid").fitstat("g") - (model == "fenegbin"))


def scaled_resid(model):
    m = base(model)
    total = m.fitstat("deviance" if m.info.outcome != "y" else "ssr")
    assert np.square(m.resid("deviance")).sum() == pytest.approx(total)
    assert (m.resid("pearson") * m.resid()).min() >= 0


def predict_errors(model):
    m = base(model)
    got = m.predict(shared_panel(), type="link", interval="confidence")
    x = m.model_matrix(shared_panel())
    assert_allclose(got.fit, x @ m.coef())
    assert_allclose(got.se_fit**2, (x @ m.vcov() * x).sum(axis=1))


def aggregate(model):
    m = base(model)
    got, want = m.aggregate({"x": "^x[12]$"}), m.estimate({"x": "(x1 + x2) / 2"})
    assert_allclose(got.tidy().loc["x"], want.tidy().loc["x"])
    assert "x1" not in got.coef()


def given_covariance(model):
    m = base(model)
    want = m.with_vcov("iid").se()
    assert_allclose(m.with_vcov(lambda iid: 4 * iid.vcov().iloc[::-1]).se(), 2 * want)


def cluster_array(model):
    want = fit(model, cluster="state")
    assert_same(fit(model, cluster=shared_panel().state.to_numpy() + 1), want)
    assert_same(pickle.loads(pickle.dumps(base(model).with_vcov(cluster=-shared_panel().state))), want)


def variable_lists(model):
    call, xs = MODELS[model], ["x1", "x2"]
    for written in (".[xs]", "regex('^x[12]')"):
        formula = call.args[0].replace(" + ".join(xs), written, 1)
        got = (fp.spml if call.func is spml else call.func)(
            formula, shared_panel(), **(call.keywords | {"index": INDEX} | ({"W": RING} if call.func is spml else {}))
        )
        assert_same(got, base(model))


def fixef(model):
    for name, values in base(model).fixef().items():
        assert values.index.isin(shared_panel()[name]).all()
        assert values.notna().all()


def estimate(model):
    m = base(model)
    got = m.estimate({"twice": "2*x1", "ratio": "x1/x2"})
    assert_allclose(got.tidy().iloc[0, :4], m.tidy().loc["x1"].iloc[:4] * [2, 2, 1, 1])
    assert "ratio" in str(fp.etable(got, m))


def margins(model):
    m, df = base(model), shared_panel()
    got = m.margins("x1")
    assert "x1" in str(fp.etable(got, m))
    if model == "plm-fd":  # It predicts changes, which a common shift leaves as they are.
        assert got.coef()["x1"] == pytest.approx(m.coef()["x1"])
    else:
        slopes = (m.predict(df.assign(x1=df.x1 + 1e-4)) - m.predict(df.assign(x1=df.x1 - 1e-4))) / 2e-4
        assert got.coef()["x1"] == pytest.approx(
            slopes.sum() / (slopes.count() + m.dropped.get("perfect fit", 0)), rel=1e-6
        )


def decompose(model):
    got, call = base(model).decompose("x1", {"other": "x2"}), MODELS[model]
    short = call.func(call.args[0].replace(" + x2", ""), shared_panel(), index=INDEX, **call.keywords)
    assert_allclose(got.coef(), short.coef()["x1"] - base(model).coef()["x1"], atol=1e-9)


def bias_corrected(model):
    if model != "feols":
        assert 0.8 < base(model).bias_corrected().coef()["x1"] / base(model).coef()["x1"] < 1


def ritest(model):
    test = fp.ritest(base(model), "x1", reps=39)
    assert (test.pvalue, test.conf_low < base(model).coef()["x1"] < test.conf_high) == (1 / 40, True)


def romano_wolf(model):
    assert (
        list(fp.romano_wolf([base(model)] * 2, "x1", reps=39).adjusted)
        == [fp.wildboot(base(model), "x1", reps=39).pvalue] * 2
    )


def weak_instruments(model):
    if model != "feols":
        m = base(model)
        ((low, high),) = fp.anderson_rubin(m).conf_set
        assert low < m.coef()["x1"] < high
        assert m.fitstat("kpr").statistic == pytest.approx(m.fitstat("ivwald")["x1"].statistic)


def pickled(model):
    copy = pickle.loads(pickle.dumps(base(model)))
    assert str(copy) == str(base(model))


def owns_its_data(model):
    df = shared_panel().copy()
    m = fit(model, df)
    pd.testing.assert_frame_equal(df, shared_panel())
    df.loc[:, ["y", "x1", "x2"]] = 0.0
    assert str(m) == str(base(model))
    pd.testing.assert_series_equal(m.fitted(), base(model).fitted())


def table(method, model):
    m = base(model)
    text = str(getattr(fp.etable(m, base("feols"), digits=3), method)())
    assert f"{abs(m.coef()['x1']):.3f}".partition(".")[2] in text
    assert "x1" in text
