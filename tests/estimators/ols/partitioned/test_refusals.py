"""What cannot be done partition by partition is refused, before any row is read."""

import dask.dataframe as dd
import numpy as np
import pytest

import fepanel as fp
from fepanel._partitions import scan as reduce
from fepanel.errors import DataError, FepanelError, FormulaError, OptionError
from tests.estimators.ols.partitioned.support import rich_panel, write_parts


def centred(x):
    return x - x.mean()


@pytest.fixture
def path(stored, monkeypatch):
    monkeypatch.setattr(reduce.Scanner, "scan", lambda *arguments: pytest.fail("Rows were read."))
    return stored[0]


@pytest.mark.parametrize(
    "right",
    [
        *("l(x1)", "log(f(x1, 2))", "d(x1)", "poly(x1, 2)", "scale(x1)", "bs(x1, df=4)", "I(x1 - mean(x1))"),
        *("I(x1 / np.std(x1))", "centred(x1)", "np.cumsum(x1)", "np.add.accumulate(x1)", "I(firm %in% city)"),
        *("x1 | firm[x2]", "x1 | I(z > median(z))", "x1 | e ~ l(z)", "sunab(state, year)", "sw(x1, l(x1))"),
    ],
)
def test_formulas(path, right):
    with pytest.raises(FormulaError, match="not supported on partitioned data"):
        fp.feols(f"y ~ {right}", path, index=("firm", "year"))


@pytest.mark.parametrize(
    "options",
    [
        *({"subset": s} for s in ("z > z.mean()", "z.shift() > 0", "firm in city", "firm.isin(city)", "z > z[0]")),
        *({"vcov": name} for name in ("NW", "HC3", "CR2", "PCSE")),
        *({"weights": np.ones(5)}, {"weights": "~w / sum(w)"}, {"offset": np.ones(5)}, {"subset": np.ones(5, bool)}),
        *({"split": "g"}, {"fsplit": "g"}, {"ssc": fp.ssc(k_exact=True)}),
    ],
)
def test_options(path, options):
    with pytest.raises(FepanelError, match="partitioned data"):
        fp.feols("y ~ x1 | firm", path, index=("firm", "year"), **options)


def test_an_array_inside_a_query(path):
    mask = np.ones(5, bool)  # noqa: F841
    with pytest.raises(OptionError, match="partitioned data"):
        fp.feols("y ~ x1", path, subset="@mask")


@pytest.mark.parametrize("call", [{"formula": "y ~ x11"}, {"formula": "y ~ log(x11)"}, {"subset": "x11 > 0"}])
def test_a_misspelt_column(path, call):
    with pytest.raises(DataError, match=r"no column 'x11'\. Did you mean 'x1'"):
        fp.feols(**{"formula": "y ~ x1", "data": path} | call)


def test_other_estimators(path):
    for data in (path, dd.read_parquet(path)):
        with pytest.raises(DataError, match="Only feols"):
            fp.plm("y ~ x1", data, index=("firm", "year"))
    with pytest.raises(DataError, match="Dask Series"):
        fp.feols("y ~ x1", dd.read_parquet(path).y)


def test_bad_values(stored):
    with pytest.raises(DataError, match="negative in"):
        fp.feols("y ~ x1", stored[0], weights="z")
    with pytest.raises(DataError, match="whole numbers"):
        fp.feols("y ~ x1", stored[0], weights="w", weights_type="frequency")
    with pytest.raises(DataError, match="too large"):
        fp.feols("y ~ I(x1 * 1e200) | firm", stored[0])


def test_a_factor_with_a_level_for_each_row_is_not_collected(tmp_path):
    with pytest.raises(FormulaError, match="Absorb it"):
        fp.feols("y ~ factor(x1)", write_parts(rich_panel(firms=600), tmp_path))
