"""The local and descriptive forms of pcdtest, one error variance in phtest, and the tests that warn of their size."""

import numpy as np
import pytest

import fepanel as fp
from fepanel import errors
from tests.support import random_panel

INDEX = ("firm", "year")
pytestmark = pytest.mark.filterwarnings("ignore:.*over-rejects")


@pytest.mark.parametrize("test", ["cd", "lm", "rho", "absrho"])
def test_w_keeps_the_pairs_linked_in_either_direction(panel, test):
    m, w = fp.plm("y ~ x1", panel, INDEX), np.eye(30, k=1) - 2 * np.eye(30, k=-3)
    table = panel.assign(e=m.resid()).pivot(index="year", columns="firm", values="e")
    r, shared = table.corr().to_numpy()[w != 0], (table.notna().T * 1 @ table.notna()).to_numpy(float)[w != 0]
    want = {"cd": np.sqrt(shared / r.size) @ r, "lm": shared @ r**2, "rho": r.mean(), "absrho": np.abs(r).mean()}
    assert fp.pcdtest(m, test, W=w).statistic == pytest.approx(want[test])
    assert fp.pcdtest(m, test, W=1 - np.eye(30)).statistic == pytest.approx(fp.pcdtest(m, test).statistic)


def test_cd_warns_after_common_correlated_effects():
    with pytest.warns(errors.InferenceWarning, match="Juodis"):
        fp.pcdtest(fp.pcce("invest ~ value", fp.datasets.grunfeld(), INDEX))


def test_hausman_with_the_within_variance_is_the_regression_form():
    df = random_panel(keep=1)
    fe, re = (
        fp.plm("y ~ x1 + x2", df.assign(y=df.y + 3 * np.sin(df.firm)), INDEX, model=m) for m in ("within", "random")
    )
    assert fp.phtest(fe, re, sigma="fe").statistic == pytest.approx(fp.phtest(fe, re, "aux").statistic)


def test_angrist_newey_warns_and_needs_balance(panel):
    with pytest.warns(errors.InferenceWarning, match="our own correction"):
        assert fp.aneweytest(fp.plm("y ~ x1 + factor(year)", random_panel(years=4, keep=1), INDEX)).df == (11,)
    with pytest.raises(errors.OptionError, match="balanced"):
        fp.aneweytest(fp.plm("y ~ x1", panel, INDEX))


def test_the_regression_form_holds_period_dummies_fixed_in_an_unbalanced_panel(panel):
    fe, re = (fp.plm("y ~ x1 + x2 + factor(year)", panel, INDEX, model=model) for model in ("within", "random"))
    theta, units = panel.firm.map(re.ercomp().theta).to_numpy()[:, None], panel.firm.to_numpy()
    columns = re.model_matrix().assign(y=panel.y)
    means = columns.groupby(units).transform("mean")
    quasi, within = columns - theta * means, (columns - means).drop(columns="y")
    rest = np.hstack([quasi.drop(columns="y"), within.drop(columns=["x1", "x2"])])
    small, large = (np.linalg.lstsq(x, quasi.y, rcond=1e-10) for x in (rest, np.hstack([rest, within[["x1", "x2"]]])))
    short = np.square(quasi.y - rest @ small[0]).sum()
    long = np.square(quasi.y - np.hstack([rest, within[["x1", "x2"]]]) @ large[0]).sum()
    test = fp.phtest(fe, re, "aux")
    assert test.df == (2,)
    assert test.statistic == pytest.approx((short - long) / long * (len(panel) - large[2]))
