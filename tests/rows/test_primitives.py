"""Each row primitive, in NumPy and compiled, against its definition."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from fepanel import _rows
from fepanel._rows import products

pytestmark = pytest.mark.usefixtures("engine")


@pytest.fixture(params=[3, 1031, 140_001])
def rows(request):
    rng, n = np.random.default_rng(0), request.param
    ids = rng.integers(-5, 50, n) * 3, rng.integers(7, size=n)
    return ids, rng.normal(size=(4, n)), rng.uniform(1, 2, n)


def coded(ids):
    return _rows.code_integers(ids, int(ids.min()), int(np.ptp(ids)) + 1)[0]


def test_codes_and_cells(rows):
    (a, b), _, w = rows
    first, second = coded(a), coded(b)
    assert_array_equal(first.codes, np.unique(a, return_inverse=True)[1])
    assert_array_equal(first.counts, np.unique(a, return_counts=True)[1])
    table = pd.crosstab(a, b, w, aggfunc="sum").fillna(0).to_numpy()
    assert_allclose(_rows.dense_table(first, second, w), table)
    cells = _rows.cells(first, second)
    assert_allclose(
        sparse.csr_array((np.bincount(cells.groups.codes, w), cells.columns, cells.starts)).toarray(), table
    )
    assert _rows.all_distinct(first, second) == (np.count_nonzero(table) == len(w))
    assert _rows.is_nested(cells.groups, second)
    assert _rows.is_nested(first, second) == (np.count_nonzero(table) == len(table))


def test_sums_and_residuals(rows):
    (a, b), x, w = rows
    first, second = coded(a), coded(b)
    (sums, _), squares = _rows.centred_sums([first, second], x, [2.0] * 4, w)
    assert_allclose(sums, pd.DataFrame(((x - 2) * w).T).groupby(a).sum().T)
    assert_allclose(squares, (x - 2) ** 2 @ w)
    assert_allclose(_rows.gram(x, w), x * w @ x.T)
    assert_allclose(_rows.residuals(w, x, np.arange(4.0)), w - np.arange(4.0) @ x, atol=1e-12)
    assert_array_equal(_rows.take(x, np.flatnonzero(w > 1.5)), x[:, w > 1.5])
    assert [_rows.all_finite(np.append(w, last)) for last in (1e308, np.inf, np.nan)] == [True, False, False]
    out, values = np.empty(len(w)), np.arange(60.0)
    _rows.subtract_effects(x[0], 1.0, [(first, values), (second, values), (first, values)], out)
    assert_allclose(out, x[0] - 1 - 2 * first.codes - second.codes)


def test_a_streamed_block_acts_as_the_stored_one(rows):
    (a, b), x, w = rows
    first, second = coded(a), coded(b)
    effects = [(g, np.random.default_rng(1).normal(size=(4, g.n_levels))) for g in (first, second, first)]
    stored = x - 2 - sum(values[:, g.codes] for g, values in effects)
    streamed = _rows.Streamed(list(x), [2.0] * 4, effects)
    assert_allclose(np.asarray(streamed[1:3]), stored[1:3], atol=1e-12)
    assert_allclose(streamed.combination(np.arange(4.0)), np.arange(4.0) @ stored, atol=1e-12)
    assert_allclose(_rows.gram(streamed, w), stored * w @ stored.T)
    for block in (streamed, stored):
        by_first, products, by_second = _rows.score_sums(block, w, [first, None, second])
        assert_allclose(by_first, pd.DataFrame((stored * w).T).groupby(a).sum().T)
        assert_allclose(by_second, pd.DataFrame((stored * w).T).groupby(b).sum().T)
        assert_allclose(products, stored * w**2 @ stored.T)


@pytest.mark.parametrize("k", [1, 3, 5])
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_table_products(k, store):
    rng = np.random.default_rng(k)
    dense = rng.normal(size=(5000, 40)) * (rng.random((5000, 40)) < 0.2)
    right, left, factors = rng.normal(size=(k, 40)), rng.normal(size=(k, 5000)), rng.random(5000)
    assert_allclose(products.times(store(dense), right), right @ dense.T, atol=1e-11)
    assert_allclose(products.transposed_times(store(dense), left), left @ dense, atol=1e-11)
    assert_allclose(products.there_and_back(store(dense), factors, right), right @ dense.T * factors @ dense, atol=1e-9)
    assert_allclose(products.weighted_product(store(dense), factors, dense), dense.T * factors @ dense, atol=1e-10)


def test_cells_of_very_many_possible_pairs():
    n = 3_000_000
    ids = np.random.default_rng(0).permutation(n)
    first, second = _rows.Groups(np.append(ids, ids[:5]), n), _rows.Groups(np.append(ids[::-1], ids[:-6:-1]), n)
    cells = _rows.cells(first, second)
    assert_array_equal(cells.groups.codes, first.codes)
    assert_array_equal(cells.columns[cells.groups.codes], second.codes)
