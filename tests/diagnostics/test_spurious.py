"""`diagnose` opens with a warning when one random walk is regressed on another, and only then."""

import numpy as np
import pytest

import fepanel as fp
from tests.long_panels import INDEX, autoregressions, panel

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")


def advice(formula, data, index=INDEX):
    return fp.diagnose(fp.feols(formula, data, index=index)).recommendation


def drawn(rho=1.0, shape=(20, 40), seed=0):
    rng = np.random.default_rng(seed)
    return panel(y=autoregressions(rng, shape, rho), x=autoregressions(rng, shape, rho))


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | id", "y ~ x | id + t"])
def test_the_warning_comes_first_and_its_call_takes_differences(formula):
    data = drawn().sample(frac=1, random_state=0).query("not (id == 3 and t == 5)")
    report = fp.diagnose(fp.feols(formula, data, index=INDEX))
    assert report.recommendation.startswith("Warning: This may be a spurious regression: y and x look integrated")
    assert repr(report).index("spurious") < repr(report).index("Findings")
    refit = eval(report.call, {"fp": fp, "data": data})
    assert refit.info.outcome.startswith("d(y") and "spurious" not in fp.diagnose(refit).recommendation


def test_one_series():
    assert "spurious" in advice("y ~ x", drawn(shape=(1, 200)), "t")


@pytest.mark.parametrize(
    ("formula", "data"),
    [
        ("y ~ x | id", drawn(0.8)),
        ("y ~ x | id", drawn(shape=(50, 10))),
        ("y ~ l(y) + x | id", drawn()),
        ("y ~ I(t > id + 10) | id + t", drawn()),
        ("y ~ t | id", drawn()),
    ],
)
def test_no_warning_for_stationary_short_dynamic_or_deterministic_regressors(formula, data):
    assert "integrated" not in advice(formula, data)


def test_cointegrated_variables_get_a_remark_and_no_warning():
    text = advice("y ~ x | id", drawn().assign(y=lambda df: df.x + drawn(0.3, seed=1).y))
    assert "cointegrated" in text and "spurious" not in text
