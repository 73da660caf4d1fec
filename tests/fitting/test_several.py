"""Multiple estimation in the panel estimators, and Fama-MacBeth's effects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from tests.every_estimator.models import INDEX, shared_panel

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")


def assert_same(got, want):
    assert got.nobs == want.nobs
    pd.testing.assert_frame_equal(got.tidy(), want.tidy(), rtol=1e-10)


def test_the_order_is_that_of_feols():
    df = shared_panel().assign(big=lambda df: df.firm > 10)
    got = fp.plm("c(y, cost) ~ csw(x1, l(x2))", df, INDEX, fsplit="big", subset="year != 2000", weights="w")
    want = fp.feols(
        "c(y, cost) ~ csw(x1, l(x2)) | firm", df, index=INDEX, fsplit="big", subset="year != 2000", weights="w"
    )
    assert isinstance(got, fp.Results) and len(got) == 12
    for one, other in zip(got, want, strict=True):
        assert_same(one, other)
        assert one.info.sample == other.info.sample


def test_instruments_serve_every_step():
    got = fp.plm("y ~ x1 + sw0(x2) - 1 | . - x1 + z", shared_panel(), INDEX, model="pooling")
    for m, right in zip(got, ("x1 - 1 | z", "x1 + x2 - 1 | x2 + z"), strict=True):
        assert_same(m, fp.plm(f"y ~ {right}", shared_panel(), INDEX, model="pooling"))


def test_each_model_updates_alone():
    models = fp.plm("y ~ sw(x1, x2)", shared_panel(), INDEX, split="~firm > 10")
    assert_same(models[3].update(". ~ . + z"), fp.plm("y ~ x2 + z", shared_panel(), INDEX, subset="firm > 10"))
    assert len(models.update(model="random")) == 4


def test_the_sample_survives_what_is_derived():
    (m,) = fp.plm("y ~ x1", shared_panel(), INDEX, intercept=True, split="~firm > 10", split_keep=True)
    (study,) = fp.did("y ~ 1", shared_panel(), INDEX, cohort="cohort", method="cs", split="~firm > 10", split_keep=True)
    assert m.with_vcov("cluster").info.sample == study.aggregate().info.sample == "(firm > 10) = True"


def test_a_sample_that_cannot_be_fitted_is_left_out():
    df = shared_panel().assign(part=lambda df: np.where(df.year == 1990, "first", "rest"))
    with pytest.warns(fp.errors.DataWarning, match="left out, for part = first"):
        (m,) = fp.fama_macbeth("y ~ x1", df, INDEX, split="part")
    assert any("left out" in note for note in m.info.notes)
    with pytest.raises(fp.errors.OptionError, match="Give one"):
        fp.pmg("y ~ x1", df, INDEX, split_keep=1)


def test_caveats_of_the_call_are_kept():
    df = shared_panel().assign(code=lambda df: df.w.where(df.index > 5))
    models = fp.plm("y ~ sw(x1 / cost, x2)", df, INDEX, subset="code != 1", split="~firm > 10")
    alone = fp.plm("y ~ x1 / cost", df.query("firm <= 10"), INDEX, subset="code != 1")
    assert len(alone.info.notes) == 2 and set(models[0].info.notes) == set(alone.info.notes)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effects", ["a", "a + b", "a[z]", "a^b"])
def test_fama_macbeth_absorbs_effects_in_each_period(effects, weights):
    rng = np.random.default_rng(0)
    df = shared_panel().sample(frac=0.9, random_state=0)
    df = df.assign(a=rng.integers(0, 4, len(df)), b=rng.integers(0, 3, len(df)))
    m = fp.fama_macbeth(f"y ~ x1 + x2 | {effects}", df, INDEX, weights=weights)
    coefs, errors, r2 = [], [], []
    for _, own in df.groupby("year"):
        a, b, cells = (pd.get_dummies(g).to_numpy(float) for g in (own.a, own.b, 3 * own.a + own.b))
        dummies = {"a": [a], "a + b": [a, b], "a[z]": [a, a * own[["z"]].to_numpy()], "a^b": [cells]}[effects]
        w = np.ones(len(own)) if weights is None else own.w.to_numpy()
        x, y = np.sqrt(w)[:, None] * np.hstack([own[["x1", "x2"]], *dummies]), np.sqrt(w) * own.y.to_numpy()
        inverse = np.linalg.pinv(x, 1e-10)
        ssr = np.sum((y - x @ inverse @ y) ** 2)
        coefs.append(inverse[:2] @ y)
        errors.append(np.sqrt((inverse[:2] ** 2).sum(axis=1) * ssr / (len(y) - np.linalg.matrix_rank(x))))
        r2.append(1 - ssr / (w @ (own.y - np.average(own.y, weights=w)) ** 2))
    assert_allclose(m.by_group, coefs, 1e-8)
    assert_allclose(m.by_group_se, errors, 1e-8)
    assert_allclose(m.se(), pd.DataFrame(coefs).sem(), 1e-8)
    assert m.fitstat("r2") == pytest.approx(np.mean(r2))


def test_fama_macbeth_with_what_its_effects_absorb():
    df = shared_panel().assign(by_state=lambda df: np.sin(df.state * df.year) + 1e3)
    df = df.assign(x2=df.x2.where(df.year != 1995, df.state / 7))
    m = fp.fama_macbeth("y ~ x1 + x2 + by_state | state", df, INDEX)
    assert m.collinear == ["by_state"] and 1995 not in m.by_group.index and list(m.info.effects) == ["year", "state"]
    for ask in (m.fixef, lambda: m.predict(df)):
        with pytest.raises(fp.errors.OptionError, match="differ in each year"):
            ask()
    with pytest.raises(fp.errors.EstimationError):
        fp.fama_macbeth("y ~ x1 | firm", df, INDEX)
