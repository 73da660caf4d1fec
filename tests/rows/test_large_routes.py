"""Routes that only large data takes, against the routes of small data."""

import numpy as np
import pandas as pd
import pytest

import fepanel as fp
from fepanel._absorb import tables
from fepanel._rows import backend, crossings, light_table, passes, threads
from fepanel.vcov import _hat


@pytest.fixture(params=["sorted", "shuffled"])
def df(request):
    rng, firm = np.random.default_rng(3), np.repeat(np.arange(150), 8)
    frame = pd.DataFrame(rng.normal(size=(firm.size, 4)), columns=["y", "x", "z", "v"])
    frame = frame.assign(firm=firm, state=firm % 7, year=rng.integers(9, size=firm.size), g=rng.integers(4, size=1200))
    frame = frame.assign(w=rng.integers(1, 4, firm.size), yes=(frame.x + 2 * frame.y > 0) * 1, z=frame.z + frame.x)
    return frame if request.param == "sorted" else frame.sample(frac=1, random_state=0)


@pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
@pytest.mark.parametrize(
    "fit",
    [
        lambda df, **k: fp.feols("y ~ x + z | firm", df, "HC3", **k),
        lambda df, **k: fp.feols("y ~ x + z | firm + year + g", df, "HC2", weights="w", **k),
        lambda df, **k: fp.feols("y ~ x | year + firm + state", df, "HC3", weights="w", weights_type="frequency", **k),
        lambda df, **k: fp.feols("y ~ x | firm + year + state[v]", df, "~state", weights="w", **k),
        lambda df, **k: fp.feols("y ~ v | firm + state^year | x ~ z", df, "~firm + year", **k),
        lambda df, **k: fp.feols("y ~ x | firm + state^year + g", df, "HC3", **k),
        lambda df, **k: fp.feglm("yes ~ x | firm + year", df, family="logit", vcov="HC3", **k),
        lambda df, **k: fp.fepois("w ~ x | firm + year", df, vcov="~firm", **k),
    ],
)
def test_large_routes_give_the_same_numbers_on_any_threads(df, fit, engine, monkeypatch):
    def numbers(**options):
        m = fit(df, **options)
        return np.concatenate([m.coef(), m.se(), m.predict(df[::-3])])

    monkeypatch.setattr(_hat, "STREAMED_ROWS", np.inf)
    expected = numbers()
    for module, name, value in [
        (_hat, "STREAMED_ROWS", 0),
        (crossings, "COMPACT_ROWS", 0),
        (tables, "_MANY_LEVELS", 0),
        (backend, "_RANGE_ROWS", 170),
        (passes, "_HALVED_ROWS", 0),
        (light_table, "_NUMPY_ENTRIES", 2_000),
        (threads, "_CACHED_ROWS", 130),
        (threads, "THREADED_ROWS", 0),
    ]:
        monkeypatch.setattr(module, name, value)
    np.testing.assert_allclose(found := numbers(), expected, rtol=1e-9, atol=1e-11)
    np.testing.assert_array_equal(numbers(nthreads=1), found)
