"""`Between`, `Within` and `ptransform`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel import errors

INDEX = ("firm", "year")


def test_means_use_the_finite_values_in_the_subset(panel):
    panel.loc[:5, "x1"], panel.loc[6:9, "y"] = np.inf, np.nan
    kept = panel.x1.where((panel.year > 2000) & np.isfinite(panel.x1))
    panel["a"], panel["b"] = (
        kept.groupby(panel.firm).transform("mean"),
        kept - kept.groupby(panel.year).transform("mean"),
    )
    m = fp.feols("y ~ Between(x1) + Within(x1, effect='time')", panel, index=INDEX, subset="year > 2000")
    assert_allclose(m.coef(), fp.feols("y ~ a + b", panel, subset="year > 2000").coef())
    fitted = m.fitted().dropna().head(7)
    assert_allclose(m.predict(panel.loc[fitted.index]), fitted)


def test_frequency_weights_count_in_the_means(panel):
    options = {"index": ("firm", None)}
    got = fp.feols("y ~ Between(x1)", panel, weights="count", weights_type="frequency", **options)
    assert_allclose(
        got.tidy(), fp.feols("y ~ Between(x1)", panel.loc[panel.index.repeat(panel["count"])], **options).tidy()
    )


def test_the_users_own_function_comes_first(panel):
    def Within(x):
        return 2 * x

    assert_allclose(fp.ptransform("Within(x1)", panel, INDEX).iloc[:, 0], Within(panel.x1))


def test_means_need_the_whole_panel(panel, tmp_path):
    panel.to_parquet(tmp_path / "a.parquet")
    for data, index in ((panel, None), (panel, "year"), (str(tmp_path), INDEX)):
        with pytest.raises(fp.FepanelError, match="Between needs"):
            fp.feols("y ~ Between(x1)", data, index=index)


def test_ptransform_keeps_the_rows_and_lags_text(panel):
    panel = panel.set_axis(np.arange(len(panel)) % 7)
    got = fp.ptransform("l(g) + f(x1, 1:2) + i(g):x2", panel, INDEX)
    before = panel.set_index(list(INDEX)).g.reindex(pd.MultiIndex.from_arrays([panel.firm, panel.year - 1]))
    assert got.index.equals(panel.index) and got.shape[1] == 6
    assert got.iloc[:, 0].astype(object).fillna("").tolist() == before.fillna("").tolist()


@pytest.mark.parametrize("terms", ["y ~ x1", "x1 | firm", "1", "Between(x1, effect='twoways')"])
def test_ptransform_takes_terms_alone(panel, terms):
    with pytest.raises(errors.FormulaError):
        fp.ptransform(terms, panel, INDEX)
