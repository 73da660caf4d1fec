"""What it means for two fits of one drawn case to agree."""

import numpy as np
from numpy.testing import assert_allclose

from tests.generated.cases import assert_estimates, estimates_of

SLOPES = ["x1", "x2"]


def assert_same(case, got, want=None, only=None):
    """Compare `got` with the case's own fit, or with `want`: on every coefficient, or `only` on some."""
    want = case.fit if want is None else want
    tables = [estimates_of(m) if only is None else estimates_of(m).loc[only] for m in (got, want)]
    assert got.nobs == want.nobs
    assert_estimates(*tables, case.estimator.tolerance)
    assert_allclose(got.pvalue()[SLOPES], want.pvalue()[SLOPES], rtol=0, atol=10 * case.estimator.tolerance)
    if only is None:
        for name in {"r2", "wr2", "ar2", "r2_within", "r2_between", "pr2", "rmse"}.intersection(want.info.fitstats):
            assert_allclose(got.fitstat(name), want.fitstat(name), rtol=1e-5, atol=1e-8, err_msg=name)


def assert_same_rows(case, got, want):
    assert_allclose(got, want, rtol=0, atol=10 * case.estimator.tolerance * max(np.nanmax(np.abs(want)), 1))


def assert_same_model(case, other, only=None):
    want, got = case.fit, other.run()
    assert_same(case, got, only=only)
    assert_same_rows(case, got.resid(), want.resid())
