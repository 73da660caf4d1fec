import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fepanel as fp
from fepanel import errors
from tests.support import dummies, random_panel

INDEX = ("firm", "year")


@pytest.fixture
def df():
    df = random_panel(2, 30, 5)
    return df.assign(y=df.y + 4 * np.sin(df.firm))


def test_both_limits_against_a_fine_grid(df):
    df["y"] = df.y.clip(0, 4)
    m, grid, d = fp.pldv("y ~ x1", df, INDEX, upper=4), np.linspace(-8, 8, 801), dummies(df, "firm")
    y, x = df.y.to_numpy()[:, None], df.x1.to_numpy()[:, None]

    def ll(p):
        z = (y - p[0] - p[1] * x - p[3] * grid) / p[2]
        rows = np.where(y == 0, stats.norm.logcdf(z), stats.norm.logpdf(z) - np.log(p[2]))
        rows = np.where(y == 4, stats.norm.logsf(z), rows)
        return np.log(np.exp(d.T @ rows) @ stats.norm.pdf(grid) * 0.02).sum()

    p, steps = np.array([*m.coef(), m.fitstat("sigma_e"), m.fitstat("sigma_u")]), 1e-3 * np.eye(4)
    assert m.fitstat("ll") == pytest.approx(ll(p), abs=1e-5)
    assert_allclose([(ll(p + h) - ll(p - h)) / 2e-3 for h in steps], 0, atol=1e-3)
    hessian = [[ll(p + a + b) - ll(p + a - b) - ll(p - a + b) + ll(p - a - b) for a in steps] for b in steps]
    assert_allclose(m.vcov(), np.linalg.inv(-np.array(hessian) / 4e-6)[:2, :2], rtol=1e-3)


def test_with_no_censoring_it_is_the_linear_model(df):
    with pytest.warns(errors.InferenceWarning, match="No outcome is censored"):
        m = fp.pldv("y ~ x1 + x2", df, ("firm", None), lower=None)
    want = fp.plm("y ~ x1 + x2", df, INDEX, model="random", random_method="ml")
    assert_allclose([*m.coef(), m.fitstat("ll")], [*want.coef(), want.fitstat("ll")], rtol=1e-6)


def test_outcomes_beyond_a_limit_are_censored_at_it(df):
    with pytest.warns(errors.DataWarning, match="beyond a limit"):
        m = fp.pldv("y ~ x1", df, INDEX)
    assert_allclose(m.coef(), -fp.pldv("I(-pmax(y, 0)) ~ x1", df, INDEX, lower=None, upper=0).coef())


def test_no_effects_give_the_pooled_tobit(df):
    df["y"] = (df.z - df.groupby("firm").z.transform("mean")).clip(lower=-0.5)
    with pytest.warns(errors.InferenceWarning, match="pooled tobit"):
        assert fp.pldv("y ~ x2", df, INDEX, lower=-0.5).ercomp().sigma2["id"] == 0


@pytest.mark.parametrize(
    ("formula", "message"),
    [("y ~ x1 + I(y == 0)", "may be infinite"), ("I(0*y) ~ x1", "between the limits"), ("firm ~ x1", "perfectly")],
)
def test_no_maximum(df, formula, message):
    with pytest.raises(errors.EstimationError, match=message):
        fp.pldv(formula, df.assign(y=df.y.clip(lower=0)), INDEX)


def test_a_limit_is_met_in_single_precision(df):
    df["y"] = df.y.clip(0.1, 4.1)
    double, single = (fp.pldv("y ~ x1", df.astype({"y": kind}), INDEX, lower=0.1, upper=4.1) for kind in "df")
    assert_allclose(single.coef(), double.coef(), rtol=1e-5)


def test_a_pile_just_inside_one_of_two_limits_is_reported(df):
    with pytest.warns(errors.InferenceWarning, match="No outcome reaches upper=3.1416, but .* lie at 3.14159"):
        fp.pldv("y ~ x1", df.assign(y=df.y.clip(0, np.pi)), INDEX, upper=3.1416)


def test_an_offset_is_not_to_be_subtracted_from_a_censored_outcome(df):
    with pytest.raises(errors.FormulaError, match="Make it a regressor"):
        fp.pldv("y ~ x1 + offset(x2)", df, INDEX)
