"""The summary's note on the effective number of clusters."""

import pickle

import numpy as np
import pytest

import fepanel as fp
from fepanel._results import core_of
from fepanel.vcov import _effective
from tests.support import dummies, project_off, random_panel


@pytest.fixture(scope="module")
def df():
    df = random_panel(firms=80, keep=1.0)
    return df.assign(d=1.0 * ((df.firm < 5) & (df.year > 2003)), start=np.where(df.firm < 5, 2004, 9999))


def note_of(m):
    return next((note for note in m.info.notes if "effective number" in note), "")


@pytest.mark.parametrize("weights", [None, "w"])
def test_against_the_partialled_regressor(df, weights):
    w = df[weights] if weights else np.ones(len(df))
    z = project_off(df[["d"]], np.column_stack([df.x2, dummies(df, "firm", "year")]), w)[:, 0]
    p = np.bincount(df.firm, w * z**2)
    m = fp.feols("y ~ d + x2 | firm + year", df, "~firm", weights=weights)
    assert f"small for d ({p.sum() ** 2 / (p @ p):.1f})." in note_of(m)


def test_many_like_clusters_and_control_dummies_get_no_note(df):
    assert not note_of(fp.feols("y ~ x2 + factor(state)", df, "~firm"))
    assert not note_of(fp.feols("y ~ d | firm + year", df, "hetero"))


@pytest.mark.parametrize("vcov", ["~firm", "CR2", "CR3", "~state + g"])
@pytest.mark.parametrize("term", ["d", "sunab(start, year)"])
def test_lean_and_pickled_results_keep_the_note(df, vcov, term):
    formula = f"y ~ {term} | firm + year"
    note = note_of(fp.feols(formula, df, vcov))
    assert note
    for lean in (False, True):
        assert note_of(pickle.loads(pickle.dumps(fp.feols(formula, df, vcov, lean=lean)))) == note


def test_the_note_follows_the_covariance_and_the_averages(df):
    m = fp.feols("y ~ sunab(start, year) | firm + year", df, "~firm")
    assert "ATT (5.7)" in note_of(m.aggregate("att"))
    assert not note_of(m.with_vcov("iid"))


def test_the_note_tells_few_clusters_from_uneven_ones(df):
    assert note_of(fp.feols("y ~ x2", df[df.firm < 12], "~firm")).startswith("There are only 12 clusters by firm.")
    assert note_of(fp.feols("y ~ d | firm + year", df, "~firm")).startswith("Few of the 80 clusters by firm carry")


def test_other_estimators_have_it(df):
    assert note_of(fp.fepois("count ~ d | firm + year", df, "~firm"))
    assert note_of(fp.feols("y ~ d | firm + year | x1 ~ z", df, "~firm"))
    assert note_of(fp.plm("y ~ d", df, ("firm", "year"), model="random", vcov="cluster"))


def test_a_fit_does_not_pay_for_it(df, monkeypatch):
    monkeypatch.setattr(_effective, "effective_numbers", None)
    m = fp.feols("y ~ d | firm + year", df, "~firm")
    m.tidy()
    assert "cluster_notes" not in vars(core_of(m))
