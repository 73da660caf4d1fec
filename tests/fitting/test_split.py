import numpy as np
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel import errors


@pytest.mark.parametrize(("function", "n_left"), [(fp.feols, 0), (fp.feols, 1), (fp.fepois, 0)])
def test_a_sample_that_cannot_be_fitted_is_left_out(panel, function, n_left):
    panel.loc[panel.index[panel.g == "b"][n_left:], "x1"] = np.nan
    with pytest.warns(errors.DataWarning, match="g = b"):
        models = function("count ~ x1 + x2 + z", panel, split="g")
    assert [m.info.sample for m in models] == ["g = a", "g = c"]
    assert "g = b" in str(models[0])
    assert_allclose(models[1].coef(), function("count ~ x1 + x2 + z", panel[panel.g == "c"]).coef())


def test_a_model_that_fails_in_every_sample_is_an_error(panel):
    with pytest.raises(errors.DataError, match="In the sample g = a"):
        fp.feols("y ~ sw(x1, empty)", panel.assign(empty=np.nan), split="g")


def test_a_split_by_a_condition(panel):
    panel.loc[:5, "w"] = np.nan
    models = fp.feols("y ~ x1", panel, split="~w > 2")
    assert [m.info.sample for m in models] == ["(w > 2) = False", "(w > 2) = True"]
    assert [m.nobs for m in models] == [(panel.w <= 2).sum(), (panel.w > 2).sum()]
    with pytest.raises(errors.FormulaError, match="one variable"):
        fp.feols("y ~ x1", panel, split="~state + count")
