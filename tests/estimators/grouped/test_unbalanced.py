"""Period means on a panel whose units enter and leave."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

import fepanel as fp
from fepanel.errors import CollinearityWarning, InferenceWarning

INDEX = ("id", "t")
CALLS = [fp.pcce, partial(fp.pcce, model="p"), partial(fp.pmg, model="cmg"), partial(fp.pmg, model="dmg")]


def panel(origins, noise):
    """The slope is 2. `origins` scales the units' own levels."""
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(20 * 30), 30)
    shock = rng.normal(size=30)[t]
    x = shock + rng.normal(size=t.size)
    y = 2 * x + 3 * shock + origins * (unit % 4) + noise * rng.normal(size=t.size)
    return pd.DataFrame({"id": unit, "t": t, "x": x + origins * (unit % 4), "y": y})


@pytest.mark.parametrize("call", CALLS)
def test_origins_that_move_a_slope_are_warned_of_with_the_steady_slope(call):
    df = panel(10, 0).query("t >= 5 * (id % 4)")
    with pytest.warns(InferenceWarning, match="unbalanced.*x would be 2, not"):
        call("y ~ x", df, INDEX)


@pytest.mark.parametrize("call", CALLS)
def test_a_missing_row_gets_a_note_alone_and_a_balanced_panel_nothing(call):
    df = panel(0, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "move no slope" in call("y ~ x", df.iloc[1:], INDEX).info.notes[0]
        assert not call("y ~ x", df, INDEX, weights=(1 + df.id) * (1 + df.t)).info.notes


def test_weights_that_shift_between_units_act_as_entry_does():
    df = panel(10, 0)
    with pytest.warns(InferenceWarning, match="shares of the weights.*x would be 2, not"):
        fp.pmg("y ~ x", df, INDEX, model="dmg", weights=1 + df.t * (df.id % 4))


@pytest.mark.parametrize("call", [fp.pcce, partial(fp.pmg, model="dmg")])
def test_a_regressor_that_varies_only_by_who_is_present_is_removed_as_on_a_balanced_panel(call):
    df = panel(0, 1).query("t >= 5 * (id % 4)")
    with pytest.warns(CollinearityWarning, match="Removed .*age"):
        m = call("y ~ x + age", df.assign(age=df.t + df.id % 4), INDEX)
    assert "age" not in m.coef()
    assert m.nobs == len(df)


def test_fama_macbeth_warns_of_a_lag_of_half_the_periods():
    with pytest.warns(InferenceWarning, match="half or more of the 30 periods"):
        fp.fama_macbeth("y ~ x", panel(0, 1), INDEX, lag=15)
