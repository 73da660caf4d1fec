import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fepanel as fp
from tests.support import load

CASES = [
    case for file in sorted(Path(__file__).parent.glob("cases/*.json")) for case in json.loads(file.read_text("utf-8"))
]


def plain(name):
    return re.sub(r"[\s`]", "", str(name))


def assert_mentions(message, words):
    assert all(word.lower() in message.lower() for word in words), message


def assert_matches(got, want, rtol, atol, what):
    if isinstance(want, dict):
        found = {plain(name): value for name, value in dict(got).items()}
        assert set(found) == {plain(name) for name in want}, what
        got, want = [found[plain(name)] for name in want], list(want.values())
    if isinstance(want, list) and any(isinstance(item, str) for item in want):
        assert [plain(item) for item in got] == [plain(item) for item in want], what
        return
    got, want = np.asarray(got, float).ravel(), np.asarray(want, float).ravel()
    assert got.shape == want.shape, what
    np.testing.assert_allclose(got, want, rtol, atol, err_msg=what)


@pytest.mark.parametrize("case", CASES, ids=[case["id"] for case in CASES])
def test_reference_case(case):
    scope = {"fp": fp, "np": np, "pd": pd, "load": load, "df": load(case["data"])}
    if "raises" in case:
        with pytest.raises(fp.FepanelError) as raised:
            exec(case["python"], scope)
        assert_mentions(str(raised.value), case["raises"])
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fp.FepanelWarning)
        exec(case["python"], scope)
        assert_mentions(" ".join(str(warning.message) for warning in caught), case.get("warns", []))
        for expression, want in case["expect"].items():
            # A tail probability magnifies the error of its statistic.
            rtol, atol = (case["rtol"] * 100, 1e-12) if "pvalue" in expression else (case["rtol"], 1e-13)
            assert_matches(eval(expression, scope), want, rtol, max(atol, case.get("atol", 0)), expression)
