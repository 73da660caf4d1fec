"""`pardl` and `hpj` against the regressions that define them, and a likelihood maximised by brute force."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import fepanel as fp
from fepanel.errors import DataWarning, EstimationError, FormulaError, InferenceWarning, OptionError
from tests.long_panels import INDEX, autoregressions, corrected, panel, ragged

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")

DF = corrected()


def unit_fits(df, theta):
    """Fit each unit's ARDL(1, 1) given the long run, on a panel with no gap."""
    fits = []
    for _, unit in df.sort_values("t").groupby("id"):
        y, x = unit.y.to_numpy(), unit[["x", "z"][: len(theta)]].to_numpy()
        fits.append(sm.OLS(np.diff(y), np.c_[y[:-1] - x[1:] @ theta, np.diff(x, axis=0), np.ones(y.size - 1)]).fit())
    return fits


def log_likelihood(df, theta):
    return sum(fit.llf for fit in unit_fits(df, theta))


def test_pmg_maximises_the_likelihood():
    df = ragged(DF[DF.id < 5])
    m = fp.pardl("y ~ x + z", df, INDEX)
    best = minimize(lambda theta: -log_likelihood(df, theta), [1.0, -0.5])
    assert_allclose(m.coef()[["x", "z"]], best.x, 1e-5)
    assert m.fitstat("ll") == pytest.approx(-best.fun)
    short_run = np.array([fit.params for fit in unit_fits(df, m.coef()[:2].to_numpy())])
    assert_allclose(m.by_group.iloc[:, 2:], short_run)
    assert_allclose(m.se()[2:], short_run.std(axis=0, ddof=1) / np.sqrt(5))


def test_pmg_has_the_errors_of_the_joint_information():
    m, blocks = fp.pardl("y ~ x + z", DF, INDEX), []
    for (i, unit), fit in zip(DF.groupby("id"), unit_fits(DF, m.coef()[:2].to_numpy()), strict=True):
        slopes = np.c_[-fit.params[0] * unit[["x", "z"]][1:], np.kron(np.eye(12)[i], fit.model.exog)]
        blocks.append(slopes / np.sqrt(fit.ssr / fit.nobs))
    slopes = np.vstack(blocks)
    assert_allclose(m.vcov().iloc[:2, :2], np.linalg.inv(slopes.T @ slopes)[:2, :2], 1e-7)


def test_pmg_keeps_the_higher_of_two_maxima():
    rng = np.random.default_rng(0)
    x = autoregressions(rng, (5, 40)) * np.c_[[1, 1, 1, 30, 30]]
    y = x * np.c_[[1, 1, 1, 4, 4]] + rng.normal(size=x.shape) * np.c_[[0.1, 0.1, 0.1, 10, 10]]
    df = panel(y=y, x=x)
    m = fp.pardl("y ~ x", df, INDEX)
    assert m.coef()["x"] == pytest.approx(1, abs=0.05)
    assert fp.pardl("y ~ x", df, INDEX, "dfe").coef()["x"] > 3
    assert m.fitstat("ll") > max(log_likelihood(df, [theta]) for theta in np.linspace(0, 5, 21))
    assert any("starts disagree" in note for note in m.info.notes)


def test_mg_averages_the_units_long_runs_across_gaps():
    df = DF[(DF.id + DF.t) % 17 != 0]
    m = fp.pardl("y ~ x + z", df, INDEX, "mg", (2, 0, 2))
    own = fp.pmg("d(y) ~ l(y) + x + z + l(d(y)) + d(z) + l(d(z))", df, INDEX).by_group
    assert m.coef().index.tolist() == ["x", "z", "ec", "l(d(y, 1), 1)", "d(z, 1)", "l(d(z, 1), 1)", "Intercept"]
    assert_allclose(m.by_group[["x", "z"]], -own[["x", "z"]].div(own["l(y, 1)"], axis=0))
    assert_allclose(m.by_group.iloc[:, 3:6], own.iloc[:, 4:])
    assert_allclose(m.vcov(), m.by_group.cov() / 12)


@pytest.mark.parametrize("vcov", ["iid", "cluster", "DK(2)"])
def test_dfe_is_bewleys_instrumental_regression(vcov):
    """Regressing y on x and the changes, with y(t-1) instrumenting dy, gives the long run and its error."""
    m = fp.pardl("y ~ x + z", ragged(DF), INDEX, "dfe", vcov=vcov)
    want = fp.feols("y ~ x + z + d(x) + d(z) | id | d(y) ~ l(y)", ragged(DF), index=INDEX, vcov=vcov)
    assert_allclose(m.tidy().loc[["x", "z"]].iloc[:, :2], want.tidy().loc[["x", "z"]].iloc[:, :2])
    assert m.info.df == np.inf


def test_hausman_compares_the_long_runs():
    mg, pmg = (fp.pardl("y ~ x + z", DF, INDEX, model) for model in ("mg", "pmg"))
    gap, covariance = (mg.coef() - pmg.coef())[:2], (mg.vcov() - pmg.vcov()).iloc[:2, :2]
    assert fp.phtest(pmg, mg).statistic == pytest.approx(gap @ np.linalg.solve(covariance, gap))
    assert fp.phtest(mg, fp.pardl("y ~ x + z", DF, INDEX, "dfe")).df == (2,)
    for other in (mg, fp.plm("y ~ x", DF, INDEX), fp.pardl("y ~ x + z", DF, INDEX, subset="t > 3")):
        with pytest.raises(OptionError, match="pardl"):
            fp.phtest(mg, other)


def test_pardl_drops_short_units_and_constant_regressors():
    with pytest.warns(DataWarning, match="Dropped 1 group"):
        m = fp.pardl("y ~ x + id", DF[(DF.id > 0) | (DF.t < 5)], INDEX)
    assert (m.dropped["in short groups"], m.collinear) == (4, ["id", "d(id, 1)"])
    assert_allclose(m.coef(), fp.pardl("y ~ x", DF[DF.id > 0], INDEX).coef())


def test_pardl_warns_and_refuses():
    with pytest.warns(InferenceWarning, match='model="mg"'):
        m = fp.pardl("y ~ x", DF, INDEX)
    with pytest.warns(InferenceWarning, match="too short"):
        fp.pardl("y ~ x", DF, INDEX, "dfe", subset="t < 12")
    with pytest.raises(OptionError, match="long run already"):
        fp.multipliers(m, "x")
    for options in ({"vcov": "cluster"}, {"order": (0, 1)}, {"order": (1, 1, 1)}):
        with pytest.raises(OptionError):
            fp.pardl("y ~ x", DF, INDEX, **options)
    for formula in ("y ~ 1", "y ~ x | t", "y ~ x - 1", "y ~ l(y) + x", "y ~ x + d(x)"):
        with pytest.raises(FormulaError):
            fp.pardl(formula, DF, INDEX)


def test_hpj_combines_three_within_fits():
    df = ragged(DF).query("(id + t) % 11 != 0 and (id > 0 or t < 5)").sort_values("t")
    m = fp.hpj("y ~ l(y) + x | id + t", df, INDEX)
    used = df.merge(df[["id", "t", "y"]].assign(t=df.t + 1), on=list(INDEX), suffixes=("", "1")).query("id > 0")
    first = used.groupby("id").cumcount() < used.groupby("id").y.transform("size") / 2
    whole, a, b = (fp.feols("y ~ y1 + x | id + t", part).coef() for part in (used, used[first], used[~first]))
    assert_allclose(m.coef(), 2 * whole - (a + b) / 2)
    assert m.dropped["in short groups"] == 3


def test_hpj_removes_nickells_bias():
    df = panel(y=autoregressions(np.random.default_rng(0), (3000, 40), 0.5)[:, -11:])
    assert fp.hpj("y ~ l(y) | id", df, INDEX).coef().iloc[0] == pytest.approx(0.5, abs=0.03)
    assert fp.feols("y ~ l(y) | id", df, index=INDEX).coef().iloc[0] < 0.36


def test_hpj_refuses():
    with pytest.raises(EstimationError, match="first half"):
        fp.hpj("y ~ l(y) + I(t > 30) | id", DF, INDEX)
    for formula in ("y ~ l(y)", "y ~ l(y) | t", "y ~ l(y) | id[t]", "y ~ 1 | id"):
        with pytest.raises(FormulaError, match="unit effects"):
            fp.hpj(formula, DF, INDEX)


def test_hpj_warns_of_a_coefficient_that_rests_on_one_unit():
    df = DF.assign(own=np.random.default_rng(0).normal(size=len(DF)) * (DF.id == DF.id.iloc[0]))
    with pytest.warns(InferenceWarning, match=r"far too small for 1 coefficient \(own\)"):
        assert "rests on one cluster" in str(fp.hpj("y ~ l(y) + own | id", df, INDEX))
