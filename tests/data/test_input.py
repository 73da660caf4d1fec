"""Every kind of frame gives the same numbers, and bad input gives one of our errors."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fepanel as fp


def to_polars(df):
    return pl.from_arrow(pa.Table.from_pandas(df))


@pytest.mark.parametrize(
    "convert",
    [
        pa.Table.from_pandas,
        to_polars,
        lambda df: to_polars(df).with_columns(pl.col("g").cast(pl.Categorical), pl.col("firm").cast(pl.Int64)),
        lambda df: to_polars(df).with_columns(pl.col("g").cast(pl.Enum(list("abcd")))),
        lambda df: df.convert_dtypes(dtype_backend="pyarrow"),
        lambda df: df.astype({"g": "category", "year": "uint16", "flag": "boolean"}),
        lambda df: df.astype(object),
        lambda df: df.assign(x1=df.x1.map(Decimal), firm=df.firm.astype("Int64") + 2**60),
    ],
)
def test_frames_agree(engine, panel, convert):
    panel = panel.assign(flag=panel.z > 0, firm=panel.firm.mask(panel.index < 3), g=panel.g.mask(panel.index == 9))
    formula = "y ~ x1 + g + flag + factor(year) | firm"
    want, got = (fp.feols(formula, data, "cluster") for data in (panel, convert(panel)))
    assert got.dropped == want.dropped
    pd.testing.assert_frame_equal(got.tidy(), want.tidy())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x11", {}, "Did you mean 'x1'"),
        ("y ~ lg(x1)", {}, "Did you mean 'log'"),
        ("y ~ log(g)", {}, "'g'"),
        ("y ~ I(year == 'late')", {}, "compared with 'late'"),
        ("y ~ date", {}, r"factor\(date\)"),
        ("y ~ percent", {}, r"factor\(percent\)"),
        ("y ~ dotted", {}, r"'\.'.*factor\(dotted\)"),
        ("y ~ log(-w)", {}, r"log\(-w\) is missing"),
        ("y ~ x1 | z", {}, "singleton"),
        ("y ~ x1 | z", {"fixef_rm": "none"}, "parameters"),
        ("y ~ factor(z):factor(x2)", {}, "limit"),
        ("y ~ poly(x1, 10^9)", {}, "limit"),
        ("y ~ i(g, ref='q')", {}, "no level q"),
        ("y ~ I(x1 * 1e200)", {}, "Rescale"),
        ("y ~ x1", {"weights": [1, 2]}, "one value for each"),
        ("y ~ x1", {"weights": "w", "weights_type": "frequency"}, "whole numbers"),
        ("y ~ x1", {"subset": "year >"}, "cannot be evaluated"),
        ("y ~ x1", {"subset": "year"}, "True or False"),
        ("y ~ x1", {"subset": "year > 3000"}, "No rows"),
        ("y ~ x1", {"vcov": "hetero", "cluster": "firm"}, "not both"),
        ("y ~ x1", {"vcov": "cluster"}, "fixed effect"),
        ("y ~ x1", {"ssc": "stata"}, "areg"),
        ("y ~ x1", {"index": ("firm", "yaer")}, "Did you mean 'year'"),
        ("y ~ x1", {"nthreads": 0}, "nthreads"),
        ("y ~ x1", {"family": "logit"}, "family="),
    ],
)
def test_bad_input(panel, formula, options, message):
    panel = panel.assign(
        date=pd.to_datetime(panel.year.astype(str)),
        percent=panel.firm.astype(str) + "%",
        dotted=panel.x1.astype(str).mask(panel.index < 5, "."),
    )
    with pytest.raises(fp.FepanelError, match=message):
        fp.feols(formula, panel, **options)


def test_data_must_be_a_frame():
    with pytest.raises(fp.errors.DataError, match="ndarray"):
        fp.feols("y ~ x", np.ones((3, 2)))


def test_a_series_of_weights_is_aligned_by_index(panel):
    assert fp.feols("y ~ x1", panel, weights=panel.w[::-1]).coef().equals(fp.feols("y ~ x1", panel, weights="w").coef())


@pytest.mark.parametrize("formula", ["y ~ x1", "y ~ x1 | firm"])
@pytest.mark.parametrize("outcome", [lambda df: 0.1, lambda df: 2 * df.x1 + 1])
def test_a_perfect_fit_warns(panel, formula, outcome):
    with pytest.warns(fp.errors.InferenceWarning, match="perfectly"):
        fp.feols(formula, panel.assign(y=outcome))
