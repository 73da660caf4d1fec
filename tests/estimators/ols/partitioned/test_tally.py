"""Sums by key are right in every form that they take, and grow with the keys, not with the partitions."""

import sys

import numpy as np
import pytest

from fepanel._partitions.tally import Tally


@pytest.mark.parametrize("size", [50, 20_000, 10**7, 10**12])
@pytest.mark.parametrize("n_keys", [3, 5000])
def test_repeated_keys(size, n_keys):
    rng = np.random.default_rng(0)
    pool = rng.integers(0, size, n_keys)
    keys, values = rng.choice(pool, (64, 1000)), rng.normal(size=(64, 1000))
    leaves = [Tally.of(size, own, sums[None]) for own, sums in zip(keys, values, strict=True)]
    total = Tally.merged([Tally.merged(leaves[at : at + 8]) for at in range(0, 64, 8)])
    distinct, codes = np.unique(keys.ravel(), return_inverse=True)
    found, sums = total.sparse() if total.is_sparse else (np.flatnonzero(total.dense()), total.dense()[:, distinct])
    np.testing.assert_array_equal(found, distinct)
    np.testing.assert_allclose(sums[0], np.bincount(codes, values.ravel()), atol=1e-10)
    assert sys.getsizeof(total) < 40 * n_keys + 1000
