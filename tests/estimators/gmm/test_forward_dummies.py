"""Period effects in forward deviations, which are not written out."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")

INDEX = ("id", "t")


def panel(units, periods):
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(units * periods), periods)
    x = rng.normal(size=t.size)
    return pd.DataFrame({"id": unit, "t": t, "x": x, "y": x + np.sin(t) + rng.normal(size=t.size)})


@pytest.mark.parametrize("model", ["onestep", "twosteps"])
@pytest.mark.parametrize("collapse", [False, True])
def test_they_equal_dummies_in_the_formula(model, collapse):
    df = panel(80, 8).sample(frac=0.85, random_state=0)
    dummies = {f"d{t}": 1.0 * (df.t == t) for t in range(2, 8)}
    options = {"transformation": "fod", "model": model, "collapse": collapse}
    got = fp.pgmm("y ~ l(y) + x | l(y, 2:4)", df, INDEX, **options)
    formula = f"y ~ l(y) + x + {' + '.join(dummies)} | l(y, 2:4)"
    want = fp.pgmm(formula, df.assign(**dummies), INDEX, effect="individual", **options)
    assert_allclose(got.coef(), want.coef())
    assert_allclose(got.vcov(), want.vcov())
    for test in (fp.sargan, fp.mtest):
        assert_allclose(test(got).statistic, test(want).statistic)


def test_memory_grows_with_the_rows(monkeypatch):
    monkeypatch.setenv("FEPANEL_ENGINE", "numpy")  # Loading the compiled one would count.

    def peak(df):
        tracemalloc.start()
        fp.pgmm("y ~ l(y) + x | l(y, 2:4)", df, INDEX, collapse=True, transformation="fod")
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    _, short, long = (peak(panel(300, periods)) for periods in (5, 15, 60))  # The first call also imports.
    assert long < 6 * short
