"""Random effects against rows-by-rows matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel import errors
from tests.support import dummies, project_off, random_panel

INDEX = ("firm", "year")
COLUMNS = {"individual": ["firm"], "time": ["year"], "twoways": ["firm", "year"]}
pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")


def projector(x):
    return x @ np.linalg.pinv(x, 1e-10)


def dense_components(df, effect, method, root):
    """Equate each quadratic form to its trace formula, in the space where the noise is homoskedastic."""
    one, y = root[:, None], df.y.to_numpy() * root
    x, eye = np.hstack([one, df[["x1", "x2"]] * one]), np.eye(len(df))
    blocks = [dummies(df, name) * one for name in COLUMNS[effect]]
    forms = [eye - projector(np.hstack(blocks)), *map(projector, blocks)]

    def annihilator(x, form):
        return eye - x @ np.linalg.pinv(form @ x, 1e-10) @ form

    makers = {
        "swar": [annihilator(x, form) for form in forms],
        "walhus": [annihilator(x, eye)] * len(forms),
        "amemiya": [(eye - projector(one)) @ annihilator(x[:, 1:], forms[0])] * len(forms),
    }[method]
    inner = [r.T @ form @ r for r, form in zip(makers, forms, strict=True)]
    traces = [[np.trace(d.T @ a @ d) for d in (eye, *blocks)] for a in inner]
    return np.linalg.solve(traces, [y @ a @ y for a in inner]).clip(0)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effect", COLUMNS)
@pytest.mark.parametrize("method", ["swar", "walhus", "amemiya"])
def test_components_equal_their_expectations(method, effect, weights):
    df = random_panel(3, firms=12)
    df["y"] += 2 * np.sin(df.firm) + 2 * np.cos(df.year)
    m = fp.plm("y ~ x1 + x2", df, INDEX, model="random", effect=effect, random_method=method, weights=weights)
    root = np.sqrt(df.w.to_numpy()) if weights else np.ones(len(df))
    assert_allclose(list(m.ercomp().sigma2.values()), dense_components(df, effect, method, root), 1e-8)


def staggered():
    df = random_panel(4, firms=25, years=4, keep=1)
    return df.assign(year=df.year + 2 * df.firm)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effect", COLUMNS)
@pytest.mark.parametrize("df", [random_panel(1, 12), random_panel(2, 6, 15), staggered()], ids=["wide", "long", "thin"])
def test_gls_and_predicted_effects(df, effect, weights):
    m = fp.plm("y ~ x1 + x2", df, INDEX, model="random", effect=effect, random_method="nerlove", weights=weights)
    idios, *variances = m.ercomp().sigma2.values()
    blocks = [dummies(df, name) for name in COLUMNS[effect]]
    omega = np.diag(idios / (df.w if weights else np.ones(len(df))))
    inverse = np.linalg.inv(omega + sum(v * d @ d.T for v, d in zip(variances, blocks, strict=True)))
    x, y = np.column_stack([np.ones(len(df)), df.x1, df.x2]), df.y.to_numpy()
    bread = np.linalg.inv(x.T @ inverse @ x)
    resid = y - x @ bread @ x.T @ inverse @ y
    assert_allclose(m.resid(), resid, atol=1e-9)
    assert_allclose(m.vcov(), bread * (resid @ inverse @ resid) / (len(df) - 3), 1e-8)
    names = ["individual", "time"] if effect == "twoways" else [effect]
    for name, variance, block in zip(names, variances, blocks, strict=True):
        assert_allclose(m.ranef(name), variance * block.T @ inverse @ resid, atol=1e-9)


@pytest.mark.parametrize("keep", [1, 0.8])
@pytest.mark.parametrize("method", ["swar", "walhus", "amemiya", "nerlove", "wooldridge"])
def test_equal_weights_and_units_change_nothing(method, keep):
    df, options = random_panel(keep=keep), {"model": "random", "random_method": method}
    df["y"] += 2 * np.sin(df.firm)
    expected = fp.plm("y ~ x1 + x2", df, INDEX, **options)
    m = fp.plm("I(y*1e-7) ~ I(x1*1e8) + x2", df, INDEX, weights=np.full(len(df), 7.0), **options)
    assert_allclose(m.tstat(), expected.tstat(), 1e-8)
    assert_allclose(m.ercomp().theta, expected.ercomp().theta, 1e-8)
    assert fp.plm("y ~ 1", df, INDEX, **options).ercomp().sigma2["id"] > 0


def test_a_variance_set_to_zero_is_reported(panel):
    panel["y"] = panel.z - panel.groupby("firm").z.transform("mean")
    with pytest.warns(errors.InferenceWarning, match="firm effect .* set to zero"):
        m = fp.plm("y ~ x2", panel, INDEX, model="random")
    assert m.ercomp().sigma2["id"] == 0
    assert "set to zero" in " ".join(str(m).split())
    assert "set to zero" in str(m.ercomp())
    assert_allclose(m.se(), fp.plm("y ~ x2", panel, INDEX, model="pooling").se())


def test_editing_the_components_leaves_the_model_alone(panel):
    m = fp.plm("y ~ x1", panel, INDEX, model="random")
    m.ercomp().sigma2.clear()
    assert list(m.ercomp().sigma2) == ["idios", "id"]


def test_hausman_taylor_just_identified_has_the_within_slopes(panel):
    m = fp.plm("y ~ x1 + x2 + state | x2", panel, INDEX, model="ht")
    assert_allclose(m.coef()[["x1", "x2"]], fp.plm("y ~ x1 + x2", panel, INDEX).coef())


def test_hausman_taylor_recovers_its_components_when_unbalanced():
    rng = np.random.default_rng(0)
    df = random_panel(firms=4000, years=14, keep=1)
    df = df[df.year < 2002 + 12 * (df.firm % 2)].copy()
    effect, trait = rng.normal(size=(2, 4000))[:, df.firm]
    df = df.assign(x1=df.z + effect, x2=df.x2 + trait, s=trait + effect)
    df["y"] = df.x1 + df.x2 + df.s + effect + rng.normal(size=len(df))
    m = fp.plm("y ~ x1 + x2 + s | x2", df, INDEX, model="ht")
    assert_allclose([*m.coef()[1:], *m.ercomp().sigma2.values()], 1, atol=0.1)


def test_hausman_taylor_sargan(panel):
    m = fp.plm("y ~ x1 + x2 + z + state | x2 + z", panel, INDEX, model="ht")
    means = panel.groupby("firm")[["x1", "x2", "z"]].transform("mean")
    z = np.column_stack([np.ones(len(panel)), panel[list(means)] - means, means[["x2", "z"]]])
    resid = m.resid() - panel.firm.map(m.ercomp().theta) * m.resid().groupby(panel.firm).transform("mean")
    share = 1 - (project_off(resid.to_frame(), z) ** 2).sum() / (resid**2).sum()
    assert (m.fitstat("sargan").statistic, m.fitstat("sargan").df) == (pytest.approx(len(panel) * share), (1,))


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("keep", [0.1, 1.0])
def test_the_series_for_many_periods_agrees_with_the_eigenvectors(monkeypatch, keep, weights):
    def numbers():
        df = random_panel(firms=60, years=50, keep=keep)
        m = fp.plm("y ~ x1 + x2", df, INDEX, model="random", effect="twoways", weights=weights, vcov="cluster")
        return np.concatenate([m.coef(), m.se(), m.ranef("time")])

    exact = numbers()
    monkeypatch.setattr("fepanel._estimators.static.quasi._FEW_LEVELS", 0)
    monkeypatch.setattr("fepanel._estimators.static.quasi._PRODUCT_COST", 0)
    assert_allclose(numbers(), exact, rtol=1e-8, atol=1e-10)


def test_amemiya_removes_a_redundant_regressor():
    df = fp.datasets.investment(firms=30, years=6)[3:]
    call = {"data": df, "index": ("firm", "year"), "model": "random", "random_method": "amemiya"}
    with pytest.warns(fp.errors.CollinearityWarning):
        m = fp.plm("I ~ CF + I(2 * CF) + Q", **call)
    assert_allclose(m.tidy(), fp.plm("I ~ CF + Q", **call).tidy(), rtol=1e-8)


@pytest.mark.parametrize("terms", ["experience + factor(year)", "factor(year) + experience"])
def test_hausman_taylor_with_experience_beside_year_dummies(terms):
    df = fp.datasets.investment(firms=60, years=6)
    df["start"] = df.groupby("firm").Q.transform("mean") * 5 + df.firm % 3
    df["experience"] = df.start + df.year - df.year.min()
    df["y"] = df.I + 0.1 * df.experience + np.sin(df.firm)
    call = {"data": df, "index": ("firm", "year"), "model": "ht"}
    got = fp.plm(f"y ~ CF + Q + {terms} | Q + factor(year)", **call)
    want = fp.plm("y ~ CF + Q + start + factor(year) | Q + factor(year)", **call)
    assert got.ercomp().sigma2 == pytest.approx(want.ercomp().sigma2, rel=1e-8)
    assert_allclose(got.tidy().loc["experience"], want.tidy().loc["start"], rtol=1e-7)
