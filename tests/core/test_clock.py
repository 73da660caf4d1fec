import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp

INDEX = ("firm", "year")
MONTHS = [199909, 199910, 199911, 199912, 200001, 200002, 200003, 200004]


def by_merge(df, column, lag):
    return df[["firm", "year"]].merge(df.assign(year=df.year + lag), how="left")[column].to_numpy()


@pytest.mark.parametrize(
    "time",
    [
        lambda t: t * 10 + 3,
        lambda t: 2000 + t / 12,
        lambda t: pd.date_range("2001-03-31", periods=8, freq="QE")[t],
        lambda t: pd.date_range("2001-01-01", periods=8, freq="YS", tz="Asia/Tokyo")[t],
        lambda t: pd.period_range("2020-01-06", periods=8, freq="W")[t],
        lambda t: pd.bdate_range("2024-12-27", periods=8)[t].date,
        lambda t: pd.Categorical.from_codes(t, list("hgfedcba"), ordered=True),
    ],
)
def test_lags_go_by_time(panel, time):
    want = panel.assign(a=by_merge(panel, "x1", 2), b=by_merge(panel, "x2", -1), c=panel.z - by_merge(panel, "z", 1))
    m = fp.feols("y ~ l(x1, 2) + f(x2) + d(z)", panel.assign(year=time(panel.year.to_numpy() - 2000)), index=INDEX)
    assert_allclose(m.coef(), fp.feols("y ~ a + b + c", want).coef())


def test_a_period_absent_for_all_is_a_gap_unless_told(panel):
    months = panel.assign(year=np.array(MONTHS)[panel.year - 2000])
    whole = fp.feols("y ~ l(x1)", panel, index=INDEX)
    with pytest.warns(fp.errors.DataWarning, match='199912 and 200001.*time_step="consecutive"'):
        assert fp.feols("y ~ l(x1)", months, index=INDEX).nobs < whole.nobs
    assert_allclose(fp.feols("y ~ l(x1)", months, index=INDEX, time_step="consecutive").coef(), whole.coef())


def test_predict_replays_lags_and_a_multiindex_is_the_default(panel):
    panel = panel.set_index(list(INDEX))
    m = fp.feols("y ~ l(d(x1), 0:1) + l(g) | year", panel)
    pd.testing.assert_series_equal(m.predict(panel), m.fitted(), check_names=False)


def test_text_times_are_not_guessed(panel):
    with pytest.raises(fp.errors.DataError, match="order in time"):
        fp.feols("y ~ l(x1)", panel.assign(year="wave" + (panel.year - 1995).astype(str)), index=INDEX)
