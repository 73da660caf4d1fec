import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from tests.support import dummies, project_off, random_panel


def test_effects_add_up(panel):
    m = fp.feols("y ~ x1 | year + firm + g^state", panel, offset="z", fixef_rm="none", weights="w")
    effects = m.fixef()
    cell = effects["g^state"].reindex(pd.MultiIndex.from_frame(panel[["g", "state"]])).to_numpy()
    summed = panel.year.map(effects["year"]) + panel.firm.map(effects["firm"]) + cell
    assert_allclose(m.coef()["x1"] * panel.x1 + summed + panel.z + m.resid(), panel.y, atol=1e-9)
    assert effects["firm"].iloc[0] == 0


def test_effects_alone(panel):
    m = fp.feols("y ~ 1 | firm", panel, "cluster")
    assert_allclose(m.fixef()["firm"], panel.groupby("firm").y.mean())
    assert m.tidy().empty
    assert "No coefficients" in str(m)


def test_predict_gives_nan_where_it_cannot_know(panel):
    islands = pd.concat([panel, panel.assign(firm=panel.firm + 100, year=panel.year + 100)])
    m = fp.feols("y ~ x1 + g | firm + year", islands)
    new = pd.DataFrame({"x1": 0.0, "g": list("aaaz"), "firm": [0, 0, 999, 0], "year": [2000, 2100, 2000, 2000]})
    with pytest.warns(fp.errors.DataWarning) as caught:
        assert m.predict(new).notna().tolist() == [True, False, False, False]
    assert len(caught) == 3


def test_wald_equals_the_restricted_regression(panel):
    m = fp.feols("y ~ x1 + I(x1^2) + g | firm", panel)
    restricted = project_off(panel[["y"]], np.column_stack([dummies(panel, "firm"), panel.x1, panel.x1**2]))
    test = m.wald(keep="g::")
    assert test.statistic == pytest.approx(((restricted**2).sum() / m.fitstat("ssr") - 1) * test.df[1] / 2)
    assert m.wald("g::b = g::c = 0").statistic == pytest.approx(test.statistic)
    assert m.wald("2*(I(x1 ^ 2) - 1) = -2").pvalue == pytest.approx(m.pvalue()["I(x1^2)"])


@pytest.mark.parametrize("text", ["x3 = 0", "x1*x2 = 0", "x1 = 0, 2*x1 = 0", "x1 > 0", "", "x1/0", "1 = 0"])
def test_wald_refuses_bad_restrictions(panel, text):
    with pytest.raises(fp.errors.OptionError):
        fp.feols("y ~ x1 + x2", panel).wald(text)


def test_results_cannot_be_changed(panel):
    m = fp.feols("y ~ x1 | firm", panel)
    before = (m.with_vcov("~state").tidy(), m.fitted())
    panel.loc[:50, ["y", "x1", "state", "firm"]] = 1
    coef = m.coef()
    coef.iloc[0] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        m.nobs = 1
    assert m.with_vcov("~state").tidy().equals(before[0])
    assert m.fitted().equals(before[1])


def test_a_result_with_a_lambda_pickles(panel):
    def fit():
        double = lambda x: 2 * x  # noqa: E731, F841
        return fp.feols("y ~ double(x1) + poly(z, 2) | firm", panel)

    copy = pickle.loads(pickle.dumps(fit()))
    assert copy.with_vcov("cluster").tidy().equals(fit().with_vcov("cluster").tidy())
    with pytest.raises(fp.errors.FormulaError, match="could not be pickled"):
        copy.predict(panel)


def test_lean_keeps_the_numbers_and_no_rows():
    df = random_panel(firms=2000)
    full, lean = (fp.feols("y ~ x1 | firm", df, "cluster", lean=lean) for lean in (False, True))
    assert str(lean) == str(full)
    assert lean.fitstat("bic") == full.fitstat("bic")
    assert len(pickle.dumps(lean)) < 5000
    with pytest.raises(fp.errors.OptionError, match="lean=True"):
        lean.resid()


def test_summary_shows_sample_and_inference(panel):
    panel.loc[:2, "x1"] = np.nan
    m = fp.feols("y ~ `<b>` | firm", panel.rename(columns={"x1": "<b>"}), cluster="year")
    for expected in ("3 missing", "Clustered by year (8)", "7 df", "fragile"):
        assert expected in str(m)
        assert expected in m._repr_html_()
    assert "<b>" not in m._repr_html_()


def test_an_indefinite_covariance_is_repaired_with_a_warning(panel):
    with pytest.warns(fp.errors.CovarianceWarning):
        m = fp.feols("y ~ x1 + factor(year)", panel, "~firm + year")
    assert np.linalg.eigvalsh(m.vcov()).min() > -1e-12


def test_a_users_covariance_plugs_in(panel):
    class ByState(fp.vcov.Covariance):
        columns = ("state",)

        def estimate(self, fit):
            sums = pd.DataFrame(fit.scores).groupby(fit.column("state").to_numpy()).sum().to_numpy()
            return fp.vcov.Estimate(fit.bread @ sums.T @ sums @ fit.bread, len(sums) - 1, "By state")

    panel.loc[:3, "state"] = np.nan
    for formula in ("y ~ x1 + x2 | firm", "y ~ x1 + I(x2 + 5000)"):
        want = fp.feols(formula, panel, "~state", ssc=fp.ssc(k_adj=False, g_adj=False))
        assert_allclose(fp.feols(formula, panel, ByState()).tidy(), want.tidy(), 1e-6)
