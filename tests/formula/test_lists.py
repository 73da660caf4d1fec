"""Variable lists, regex() and mvsw give the formula that one would type."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fepanel as fp
from fepanel._formula.updating import updated_formula

NAMES = ["y", "y2", "x2", "x1", "x3", "my x"]
DF = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 6)), columns=NAMES)
DF = DF.assign(g=np.arange(60) % 4, h=np.arange(60) % 5)
xs, ys, none, odd, text, pattern, nested = ["x1", "x2"], ("y", "y2"), [], DF.columns[5:6], "x1 + x2", "^x[12]", [["a"]]


def formulas(formula, data=DF):
    fitted = fp.feols(formula, data)
    return [m.info.formula for m in (fitted if isinstance(fitted, fp.Results) else [fitted])]


@pytest.mark.parametrize(
    ("short", "typed"),
    [
        ("y ~ x3:.[xs]", "y ~ x3:(x1 + x2)"),
        ("y ~ .[text]*x3", "y ~ (x1 + x2)*x3"),
        ("y ~ x.[1:3] - .[xs]", "y ~ x3"),
        ("y ~ .[odd]", "y ~ `my x`"),
        ("y ~ 0 + .[none] + x1 | .[none]", "y ~ x1 - 1"),
        ("y ~ .[none] + .[none] + x1", "y ~ x1"),
        ("y ~ .[none] | g + .[none]", "y ~ 1 | g"),
        ("y ~ csw(x3, .[, none], .[,xs])", "y ~ csw(x3, x1, x2)"),
        ("y ~ sw(.[none], .[xs])", "y ~ sw(1, x1 + x2)"),
        ("c(x3, .[ys]) ~ x1", "c(x3, y, y2) ~ x1"),
        ("regex('^y') ~ regex(pattern)", "c(y, y2) ~ x2 + x1"),
        ("y ~ regex('x') - x3", "y ~ x2 + x1 + `my x`"),
        ("y ~ mvsw(x1, x2, x3)", "y ~ sw0(x1, x2, x3, x1 + x2, x1 + x3, x2 + x3, x1 + x2 + x3)"),
    ],
)
def test_a_shorthand_is_written_out(short, typed):
    assert formulas(short) == formulas(typed)


def test_regex_reads_the_columns_of_any_data(tmp_path):
    DF.to_parquet(tmp_path / "data.parquet")
    for data in (pl.from_pandas(DF), pl.from_pandas(DF).to_arrow(), tmp_path / "data.parquet"):
        assert formulas("y ~ regex('^x[12]') | g", data) == ["y ~ x2 + x1 | g"]


def test_the_users_own_names_come_first():
    def regex(x):
        return x**2

    def mvsw(x):
        return x**3

    assert list(fp.feols("y ~ regex(x1) + mvsw(x2) - 1", DF).coef().index) == ["regex(x1)", "mvsw(x2)"]
    assert formulas("y ~ x2 | g.[x1]", DF.rename(columns={"g": "g."})) == ["y ~ x2 | g.[x1]"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ .[xz]", "names no variable"),
        ("y ~ .[nested]", "list of strings"),
        ("y ~ .[xs[0]]", "must hold the name"),
        ("y ~ x.[1:999999999]", "limit"),
        ("y ~ regex('(')", "not a valid regular expression"),
        (".[none] ~ x1", "at least one model"),
        ("y ~ mvsw(x.[, 1:10])", "limit"),
    ],
)
def test_a_wrong_list_is_refused(formula, message):
    with pytest.raises(fp.FepanelError, match=message):
        fp.feols(formula, DF)


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ("y ~ a + b | g", "~ . + c", "y ~ a + b + c | g"),
        ("y ~ a + b", "log(.) ~ .*c | . + g", "log(y) ~ (a + b)*c | 1 + g"),
        ("y ~ a | g | p ~ z", ". ~ b", "y ~ b | g | p ~ z"),
        ("y ~ a | g | p ~ z", ". ~ . | . ~ . + w", "y ~ a | g | p ~ z + w"),
        ("y ~ a | p ~ z", ". ~ . | g", "y ~ a | g | p ~ z"),
        ("y ~ a | g | p ~ z", ". ~ . + p | 0 ~ 0", "y ~ a + p | g"),
    ],
)
def test_a_change_to_a_formula(old, change, new):
    assert updated_formula(old, change) == new
