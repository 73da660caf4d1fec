"""Kinds of frame, odd columns and bad data."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from tests.every_estimator.models import INDEX, MODELS, assert_same, base, fit, shared_panel

FRAMES = {
    "shuffled": lambda df: df.sample(frac=1, random_state=0),
    "duplicate-index": lambda df: df.set_axis(np.arange(len(df)) % 7),
    "multiindex": lambda df: df.set_index(list(INDEX)),
    "index-and-column": lambda df: df.set_index(list(INDEX), drop=False),
    "nullable": lambda df: df.convert_dtypes(),
    "arrow-backed": lambda df: df.convert_dtypes(dtype_backend="pyarrow"),
    "arrow": pa.Table.from_pandas,
    "polars": pl.from_pandas,
    "text-ids": lambda df: df.assign(firm="F" + df.firm.astype(str).str.zfill(2)),
    "huge-negative-ids": lambda df: df.assign(firm=-df.firm * 10**15 - 1),
    "float-ids": lambda df: df.assign(firm=df.firm / 10),
    "unused-levels": lambda df: df.assign(firm=pd.Categorical(df.firm, categories=range(1000))),
    "object-numbers": lambda df: df.astype({"x1": object}),
    "narrow-integers": lambda df: df.astype({"firm": "int8", "year": "int16", "yes": "uint8"}),
    "empty-rows": lambda df: df.reindex(range(-3, len(df) + 3)),
    "missing-id": lambda df: pd.concat([df, df.iloc[20:30].assign(firm=np.nan)]),
    "infinite": lambda df: pd.concat([df, df.iloc[:3].assign(firm=99, x1=-np.inf)]),
}


def frame(name, model):
    got = fit(model, FRAMES[name](shared_panel()))
    # Pooled fits of fixest's kind do not read the unit, so they keep rows that lack it.
    if not (name == "missing-id" and model in ("feols-pooled", "probit")):
        assert_same(got, base(model))


def dates(model):
    got = fit(model, shared_panel().assign(year=pd.to_datetime(shared_panel().year.astype(str) + "-12-31")))
    assert_same(got, base(model))


def units(model):
    got = fit(model, shared_panel().assign(x1=shared_panel().x1 * 1e12, x2=shared_panel().x2 * 1e-9))
    assert_allclose(got.tstat(), base(model).tstat(), 1e-4, 1e-8)


def origin(model):
    got = fit(model, shared_panel().assign(x1=shared_panel().x1 + 1e5))
    assert_allclose(got.tstat()[["x1", "x2"]], base(model).tstat()[["x1", "x2"]], 1e-4)


def odd_names(model):
    names = {"x1": "LitVol('000)", "x2": "lambda", "firm": "firm | id", "year": "année"}
    call, formula = MODELS[model], MODELS[model].args[0]
    for plain, odd in names.items():
        formula = formula.replace(plain, f"`{odd}`")
    got = call.func(formula, shared_panel().rename(columns=names), index=("firm | id", "année"), **call.keywords)
    assert_allclose(got.tidy(), base(model).tidy(), 1e-5, 1e-9)


BAD_FRAMES = {
    "misspelt": (lambda df: df.rename(columns={"x1": " x1 "}), "Did you mean"),
    "no-rows": (lambda df: df.assign(x1=np.nan), "x1"),
    "numbers-as-text": (lambda df: df.assign(x1=df.x1.astype(str).str.replace(".", ",")), "x1"),
    "repeated-column": (lambda df: pd.concat([df, df[["x1"]]], axis=1), "x1"),
    "text-outcome": (lambda df: df.assign(y="a", n="a", cost="a", yes="a"), "numeric"),
    "empty": (lambda df: df.iloc[:0], "no rows"),
}


def bad_frame(name, model):
    spoil, message = BAD_FRAMES[name]
    with pytest.raises(fp.FepanelError, match=message):
        fit(model, spoil(shared_panel()))
