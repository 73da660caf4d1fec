import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from tests.support import random_panel

INDEX = ("firm", "year")


def shifted(df, values, lag):
    table = pd.Series(np.asarray(values), pd.MultiIndex.from_arrays([df.firm, df.year + lag]))
    return table.reindex(pd.MultiIndex.from_frame(df[["firm", "year"]])).to_numpy()


def test_nested_operators_go_by_time_and_are_replayed(panel):
    def by_hand(df):
        return df.assign(a=shifted(df, df.x1 - shifted(df, df.x1, 1), 2), b=np.exp(shifted(df, df.x2, -1)))

    m = fp.feols("y ~ l(d(x1), 2) + exp(f(x2)) | g", panel, index=INDEX)
    direct = fp.feols("y ~ a + b | g", by_hand(panel))
    new = random_panel(seed=5)
    assert_allclose(m.tidy(), direct.tidy())
    assert_allclose(m.predict(new), direct.predict(by_hand(new)))


def test_a_new_row_with_no_time_is_not_predicted(panel):
    m = fp.feols("y ~ l(x1)", panel, index=INDEX)
    new = pd.concat([panel, panel.head(1).assign(year=np.nan)], ignore_index=True)
    assert_allclose(m.predict(new), [*m.fitted(), np.nan])


@pytest.mark.parametrize(
    ("formula", "noted"),
    [
        ("y ~ l(y) + x1 | firm + year", True),
        ("exp(y) ~ exp(l(y, 2)) | firm", True),
        ("d(y) ~ l(y) | firm[year]", True),
        ("y ~ l(y) | year", False),
        ("y ~ l(x1) | firm", False),
    ],
)
def test_nickell_note(panel, formula, noted):
    assert ("pgmm" in repr(fp.feols(formula, panel, index=INDEX))) == noted


def test_a_long_panel_has_no_nickell_note():
    assert not fp.feols("y ~ l(y) | firm", random_panel(years=60), index=INDEX).info.notes


def test_each_model_of_a_multiple_estimation_has_its_own_sample(panel):
    panel.loc[:15, "x2"] = np.nan
    models = fp.feols("c(y, z) ~ sw(x1, x2) | csw(firm, year)", panel, "hetero", fsplit="~g")
    assert len(models) == 32
    for m in models:
        rows = panel if m.info.sample == "Full sample" else panel[panel.g == m.info.sample[-1]]
        assert_allclose(m.tidy(), fp.feols(m.info.formula, rows, "hetero").tidy(), 1e-8)
