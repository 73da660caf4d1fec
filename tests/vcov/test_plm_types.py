"""plm's covariance types and kernels, against sums over all pairs of rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel import errors
from tests.support import random_panel

INDEX = ("firm", "year")


@pytest.mark.parametrize("kernel", ["uniform", "parzen"])
@pytest.mark.parametrize("kind", [fp.vcov.NeweyWest, fp.vcov.DriscollKraay])
@pytest.mark.parametrize("scaling", ["HC1", "HC2", "HC4", "sss"])
def test_kernels_and_types_with_gaps_and_weights(kernel, kind, scaling):
    df = random_panel(1, 8, 24).query("year != 2004")
    m = fp.feols("y ~ x1", df, index=INDEX, weights="w", vcov=kind(2, kernel=kernel), ssc=f"plm-{scaling}")
    x, n = np.column_stack([np.ones(len(df)), df.x1]) * np.sqrt(df.w.to_numpy())[:, None], len(df)
    year, firm, h = df.year.to_numpy(), df.firm.to_numpy(), np.diag(x @ np.linalg.pinv(x))
    z, groups = np.abs(year[:, None] - year) / 3, n if kind is fp.vcov.NeweyWest else 23
    near = (z < 1) * (1 if kernel == "uniform" else np.where(z <= 0.5, 1 - 6 * z**2 + 6 * z**3, 2 * (1 - z) ** 3))
    near = near * (firm[:, None] == firm) if kind is fp.vcov.NeweyWest else near
    factor = {"HC1": n / (n - 2), "HC2": 1 / (1 - h), "HC4": (1 - h) ** -np.minimum(4, n * h / 2)}
    factor["sss"] = groups / (groups - 1) * (n - 1) / (n - 2)
    influence = np.linalg.pinv(x) * (m.resid() * np.sqrt(df.w * factor[scaling])).to_numpy()
    assert_allclose(m.vcov(), influence @ near @ influence.T)


def test_a_type_leaves_iid_alone_and_refuses_other_covariances(panel):
    m = fp.plm("y ~ x1", panel, INDEX)
    assert_allclose(m.with_vcov("iid", "plm-HC3").se(), m.se())
    for vcov in ("HC3", "CR2"):
        with pytest.raises(errors.OptionError, match="plm-"):
            m.with_vcov(vcov, "plm-HC1")


def test_sss_counts_rows_for_the_units_own_variances_as_plm_does_for_white2(panel):
    m, n, own = fp.plm("y ~ x1 + x2", panel, INDEX), len(panel), fp.vcov.PCSE(diagonal=True)
    assert_allclose(m.with_vcov(own, "plm-sss").vcov(), m.with_vcov(own, "plm").vcov() * n / (n - 2))
