"""Long columns of identifiers take faster routes, which must give pandas' codes and labels."""

import numpy as np
import pandas as pd
import pytest

from fepanel._data import encode, packed_text

N = 40_000
NUMBERS = np.random.default_rng(0).integers(30_000, size=N)


def texts(words):
    return pd.Series(np.array(words, object)[NUMBERS % len(words)], dtype="string[pyarrow]")


COLUMNS = {
    "short": lambda: texts([f"id{j}" for j in range(30_000)]),
    "three words": lambda: texts([f"{j % 7}-company-number-{j}" for j in range(30_000)]),
    "too long": lambda: texts(["a" * 30, "a" * 29 + "b"]),
    "accents and prefixes": lambda: texts(["", "é", "z", "Z", "za", "日本", "abcdefgh", "abcdefghi", "😀", "\uffff"]),
    "zero bytes": lambda: texts(["a", "a\0", "b"]),
    "gaps": lambda: texts(["a", None, "b"]),
    "sliced": lambda: texts([f"{j}x" for j in range(99)])[777:-5],
    "chunks": lambda: pd.concat([texts(["b", "c"]), texts(["a", "b"])]),
    "floats": lambda: pd.Series(np.array([0.0, -0.0, np.nan, -np.nan, 1.5, -2, np.inf])[NUMBERS % 7]),
    "far apart": lambda: pd.Series((NUMBERS - 99) * 2**40),
    "all distinct": lambda: pd.Series(np.arange(N)[::-1] * 1e6),
    "dates": lambda: pd.Series(pd.to_datetime(NUMBERS % 900, unit="D")).where(NUMBERS > 50),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_codes_and_labels_are_pandas(kind, engine):
    column = COLUMNS[kind]()
    factor, (codes, labels) = encode(column), pd.factorize(column, sort=True)
    np.testing.assert_array_equal(factor.codes, codes)
    pd.testing.assert_index_equal(factor.labels, labels)
    assert factor.has_missing == column.isna().any()


def test_texts_that_share_a_key_stay_apart(monkeypatch):
    monkeypatch.setattr(packed_text, "code_keys", lambda keys: (np.zeros(keys.size, int), np.array([0])))
    assert encode(texts(["company-1", "company-2"])).n_levels == 2
