"""Forward deviations, xtabond2's system and the tests of some instruments."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel import errors
from tests.support import random_panel

pgmm = partial(fp.pgmm, index=("firm", "year"), effect="individual")


def two_steps(y, x, z, unit, first_weight):
    """Give the one-step and two-step estimates, and Hansen's J as a function of the instruments kept."""

    def solve(z, weight):
        return np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight @ z.T @ y)

    first = solve(z, first_weight)
    moments = pd.DataFrame(z * (y - x @ first)[:, None]).groupby(unit).sum().to_numpy()

    def hansen(kept):
        weight = np.linalg.inv(moments[:, kept].T @ moments[:, kept])
        g = z[:, kept].T @ (y - x @ solve(z[:, kept], weight))
        return g @ weight @ g

    return first, solve(z, np.linalg.inv(moments.T @ moments)), hansen


@pytest.mark.parametrize("effect", ["individual", "twoways"])
@pytest.mark.parametrize("model", ["onestep", "twosteps"])
@pytest.mark.parametrize("lags", ["2:99", "3:99"])
def test_deviations_equal_differences_when_balanced(effect, model, lags):
    """Arellano and Bover (1995), where every later equation has the instruments of the earlier ones."""
    df = random_panel(1, 90, 6, keep=1)
    formula = f"y ~ l(y) + x1 | l(y, {lags}) + l(x1, {lags})"
    d, fod = (pgmm(formula, df, effect=effect, model=model, transformation=t) for t in ("d", "fod"))
    pd.testing.assert_frame_equal(fod.tidy(), d.tidy())
    assert_allclose(fod.resid(), d.resid())
    for test in (fp.sargan, partial(fp.mtest, order=2), partial(fp.diff_hansen, instruments="x1")):
        assert test(fod).statistic == pytest.approx(test(d).statistic)


def test_deviations_with_gaps():
    df = random_panel(2, 80, 7).sort_values(["firm", "year"])
    wide, ys, zs, units = df.pivot(index="firm", columns="year", values="y"), [], [], []
    for firm, rows in df.groupby("firm"):
        values = rows[["y", "x1", "x2"]].to_numpy()
        for t, year in enumerate(rows.year[:-1]):
            if year > 2000:
                m = len(rows) - t - 1
                ys.append(np.sqrt(m / (m + 1)) * (values[t] - values[t + 1 :].mean(axis=0)))
                zs.append([*(wide.loc[firm].get(year + 1 - lag, 0) for lag in (2, 3)), ys[-1][2]])
                units.append(firm)
    ys, z = np.array(ys), np.nan_to_num(zs)
    first, second, _ = two_steps(ys[:, 0], ys[:, 1:], z, np.array(units), np.linalg.inv(z.T @ z))
    fit = partial(pgmm, "y ~ x1 + x2 | l(y, 2:3) | x2", df, transformation="fod", collapse=True)
    assert fit().nobs == len(z)
    assert_allclose([fit().coef(), fit(model="twosteps").coef()], [first, second])
    e = ys[:, 0] - ys[:, 1:] @ first
    want = e @ z @ np.linalg.solve(z.T @ z, z.T @ e) / (e @ e / (len(e) - 2))
    assert fp.sargan(fit(), robust=False).statistic == pytest.approx(want)


def test_the_stacked_system_and_its_difference_tests():
    df = random_panel(3, 70, 5, keep=1)
    y, x = (df.pivot(index="firm", columns="year", values=name).to_numpy() for name in ("y", "x1"))
    f = np.vstack([np.diff(np.eye(4), axis=0), np.eye(4)])  # From the last four periods to seven equations.
    in_levels, z = np.arange(7) >= 3, np.zeros((70, 7, 5))
    z[:, :3, 0], z[:, 1:3, 1], z[:, 4:, 2] = y[:, :3], y[:, :2], np.diff(y)[:, :3]
    z[..., 3], z[..., 4] = x[:, 1:] @ f.T, in_levels
    regressors = np.stack([y[:, :4] @ f.T, z[..., 3], z[..., 4]], axis=2).reshape(-1, 3)
    weight = np.linalg.inv(np.einsum("nia,ij,njb->ab", z, f @ f.T, z))
    _, want, hansen = two_steps((y[:, 1:] @ f.T).ravel(), regressors, z.reshape(-1, 5), np.arange(490) // 7, weight)
    options = {"transformation": "ld", "intercept": True, "ordinary": "stacked", "collapse": True}
    m = pgmm("y ~ l(y) + x1 | l(y, 2:3)", df, model="twosteps", **options)
    assert_allclose(m.coef()[["l(y, 1)", "x1", "Intercept"]], want)
    for names, kept in (("levels", [0, 1, 3, 4]), ("x1", [0, 1, 2, 4]), (["x1", "levels"], [0, 1, 4])):
        test = fp.diff_hansen(m, names)
        assert (test.statistic, *test.df) == pytest.approx((hansen(slice(None)) - hansen(kept), 5 - len(kept)))
    with pytest.raises(errors.EstimationError, match="do not identify"):
        fp.diff_hansen(m, "y")
    with pytest.raises(errors.OptionError, match="Choose from levels, x1, y"):
        fp.diff_hansen(m, "x2")


def test_options_that_do_not_combine(panel):
    fit = partial(pgmm, "y ~ l(y) | l(y, 2:3)", panel, collapse=True)
    for call in (
        lambda: fit(intercept=True),
        lambda: fit(transformation="fod", ordinary="stacked"),
        lambda: fp.sargan(fit(transformation="ld"), robust=False),
        lambda: fp.sargan(fit(model="twosteps"), robust=False),
        lambda: fp.mtest(fit(), robust=False),
    ):
        with pytest.raises(errors.OptionError):
            call()
