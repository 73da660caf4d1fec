"""A fit on partitions gives the numbers, counts and warnings of the fit in memory."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import fepanel as fp
from fepanel._partitions import scan as reduce
from tests.estimators.ols.partitioned.support import assert_same_fit, fit_both, rich_panel, write_parts
from tests.support import dummies, project_off

PANEL = {"index": ("firm", "year")}


@pytest.mark.parametrize("weights", [{}, {"weights": "w"}, {"weights": "count", "weights_type": "frequency"}])
@pytest.mark.parametrize(
    "vcov",
    ["iid", "hetero", "HC0", "cluster", "twoway", "~state + year", "~city + state^g", "DK", "~state + year + city"],
)
def test_covariances(stored, vcov, weights):
    fit_both("y ~ x1 + x2 | firm + year", *stored, vcov=vcov, **PANEL, **weights)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x1 + x2",
        "y ~ x1 + x2 - 1",
        "y ~ 1",
        "y ~ 1 | firm + year",
        "y ~ g - 1 + x1",
        "y ~ x1 | name",
        "y ~ x1 + x2 | year + name + city + g",
        "y ~ x1 | firm + state^year",
        "y ~ x1 | factor(firm) + I(year > 2004)",
        "log(w) ~ x1*x2 + I(x1^2) + np.arctan(z) + ifelse(z > 0, x1, 0) + I(g == 'a') | firm",
        "y ~ g*x1 + factor(year) | firm",
        "y ~ i(year, x1, ref=2003) + i(g, i.city, ref='a', ref2=0) | firm",
        "y ~ C(g, contr.sum) + x1 + offset(z) | firm",
        "y ~ log(x1) + sqrt(x2 + 1) | firm + year",
        "y ~ x1 + I(2*x1) + state + x2 | firm + year",
        "y ~ x1 + I(x1 + 1) + I(0*z) + x2",
    ],
)
def test_formulas(stored, formula):
    fit_both(formula, *stored, vcov="~state + year", weights="w")


@pytest.mark.parametrize("ssc", ["plm", "areg", "linearmodels", fp.ssc(g_df="conventional", t_df="conventional")])
def test_small_sample_rules(stored, ssc):
    fit_both("y ~ x1 | firm + year", *stored, vcov="~state + year", ssc=ssc)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x1 | firm + year | e ~ z + z2",
        "y ~ x1 | e ~ z + z2",
        "y ~ g | firm | e + e2 ~ z + z2 + z3 + factor(year %% 3)",
        "y ~ x1 + state | firm | e ~ z + z2 + I(z + z2) + x1",
    ],
)
def test_instrumental_variables(stored, formula):
    found, expected = fit_both(formula, *stored, vcov="~state + city", weights="w")
    for name in ("wh", "sargan"):
        assert found.fitstat(name).statistic == pytest.approx(expected.fitstat(name).statistic, rel=1e-8)
    for name, stage in expected.with_vcov("hetero").first_stage.items():
        assert_same_fit(found.with_vcov("hetero").first_stage[name], stage)
        assert_same_fit(found.first_stage[name], expected.first_stage[name])
        for test in ("ivf", "ivwald"):
            assert found.fitstat(test)[name].statistic == pytest.approx(
                expected.fitstat(test)[name].statistic, rel=1e-8
            )
    assert str(found) == str(expected)


def test_dense_calculation(stored):
    """Two-way clustering with repeated pairs, from the definitions and with no code of ours."""
    path, df = stored
    y, *x = project_off(df[["y", "x1", "x2"]], dummies(df, "firm", "year")).T
    x = np.array(x).T
    coef, bread = np.linalg.lstsq(x, y, rcond=None)[0], np.linalg.inv(x.T @ x)
    scores = pd.DataFrame(x * (y - x @ coef)[:, None])
    sums = [scores.groupby(by).sum().to_numpy() for by in (df.state, df.year, [df.state, df.year])]
    meat = sums[0].T @ sums[0] + sums[1].T @ sums[1] - sums[2].T @ sums[2]
    m = fp.feols("y ~ x1 + x2 | firm + year", path, vcov="~state + year", ssc="plm")
    np.testing.assert_allclose(m.coef(), coef, rtol=1e-10)
    np.testing.assert_allclose(m.vcov(), bread @ meat @ bread, rtol=1e-9)


@pytest.mark.parametrize("order", [None, "firm", "year", "g"])
def test_layouts(tmp_path, order, engine):
    """Levels, pairs and dummies may each lie in one part or in many, and parts may be empty."""
    df = rich_panel(1)
    df = df if order is None else df.sort_values(order)
    path = write_parts(df, tmp_path, parts=11)
    df.iloc[:0].to_parquet(tmp_path / "empty.parquet", index=False)
    fit_both("y ~ x1 + g | name + year", path, df, vcov="~state + year", subset="year != 2005 and g != 'a'")


def test_blocks_within_a_partition(stored, monkeypatch):
    monkeypatch.setattr(reduce, "BLOCK_VALUES", 200)
    fit_both("y ~ x1 + g | firm + year", *stored, vcov="~state + year")


def test_dropped_rows_are_counted_by_reason(tmp_path):
    df, rng = rich_panel(2), np.random.default_rng(2)
    df["firm"] = df.firm.astype("Int64") + 2**60
    for name in ("y", "x1", "firm", "g", "w", "state"):
        df[name] = df[name].mask(rng.random(len(df)) < 0.05)
    df.loc[:130, "x2"], df.loc[300:303, "z"], df.loc[400:410, "w"] = np.nan, np.inf, 0.0
    df["state"] = df.state.astype(float)
    options = {"vcov": "~state + year", "weights": "w", "subset": "z2 > -0.2"}
    found, _ = fit_both("y ~ x1 + x2*z + g | firm + year", write_parts(df, tmp_path), df, **options)
    assert set(found.dropped) == {"subset", "missing", "infinite", "zero weight", "singleton"}


@pytest.mark.parametrize("effects", ["firm", "firm + year", "firm + year + city", "firm^g + year"])
@pytest.mark.parametrize("options", [{}, {"fixef_rm": "none"}, {"weights": "count", "weights_type": "frequency"}])
def test_chains_of_singletons(tmp_path, effects, options):
    """Each row of the chain becomes a singleton only when the one before it goes, and takes levels with it."""
    df, links = rich_panel(3), np.arange(80)
    chain = df.head(80).assign(firm=1000 + (links + 1) // 2, year=3000 + links // 2, state=99, g="only here", count=1)
    chain.loc[50, "count"] = 2
    df = pd.concat([df, chain]).sample(frac=1, random_state=0)
    found, _ = fit_both(f"y ~ x1 + g | {effects}", write_parts(df, tmp_path, 3), df, vcov="~state", **options)
    if effects == "firm + year" and not options:
        assert found.dropped == {"singleton": 80}


@pytest.mark.parametrize("formula", ["y ~ x1 + x2", "y ~ x1 + x2 | firm + year", "y ~ x1 | e ~ z"])
def test_large_mean_and_small_variance(tmp_path, formula):
    """Adding 2^30 to these values is exact, so the slopes are those of the data without it."""
    df, columns = rich_panel(4), ["y", "x1", "x2", "e", "z"]
    df[columns] = np.round(df[columns] * 2**20) / 2**20
    shifted = df.assign(**{name: df[name] + 2.0**30 for name in columns})
    found = fp.feols(formula, write_parts(shifted, tmp_path), vcov="~firm + year").tidy()
    expected = fp.feols(formula, df, vcov="~firm + year").tidy().drop("Intercept", errors="ignore")
    pd.testing.assert_frame_equal(found.loc[expected.index].iloc[:, :2], expected.iloc[:, :2], rtol=1e-8, atol=0)


def test_variation_mostly_between_firms(tmp_path):
    df = rich_panel(5)
    df = df.assign(x1=df.x1 + 1e5 * df.firm, y=df.y - 1e5 * df.state, x2=df.z + 1e-3 * df.x2)
    fit_both("y ~ x1 + x2 + z | firm + year", write_parts(df, tmp_path), df, vcov="twoway")


@pytest.mark.parametrize("weights", [None, "w"])
def test_sparse_tables_and_the_iterative_solver(tmp_path, weights):
    rng, n = np.random.default_rng(6), 20_000
    worker = rng.integers(0, 4000, n)
    df = pd.DataFrame({"worker": worker, "firm": (worker // 4 + rng.choice([0, 1, 30, 411], n)) % 1000})
    df = df.assign(year=rng.integers(0, 5, n), x=rng.normal(size=n) + df.firm / 300, w=rng.uniform(1, 2, n))
    df["y"], df["twin"] = df.x + rng.normal(size=n), df.x + np.sin(df.firm)
    path = write_parts(df, tmp_path, 10)
    found, expected = fit_both("y ~ x + twin | worker + firm + year", path, df, vcov="twoway", weights=weights)
    assert found.collinear == ["twin"]
    with pytest.warns(fp.errors.DataWarning, match="unseen"):
        pd.testing.assert_series_equal(found.predict(df), expected.predict(df), atol=1e-7)


def test_cells_with_more_rows_than_a_byte_counts(tmp_path):
    df = rich_panel(7, firms=400).assign(half=lambda d: d.firm % 2)
    fit_both("y ~ x1 | half + g", write_parts(df, tmp_path), df, vcov="twoway")


@pytest.mark.parametrize("time", ["year", "date", "month", "label"])
def test_driscoll_kraay_keeps_the_calendar_of_dropped_rows(tmp_path, time):
    df = rich_panel(8)
    df["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta((df.year - 2000) ** 2, "D")
    df["month"] = pd.PeriodIndex.from_ordinals(600 + 3 * (df.year - 2000), freq="M")
    df["label"] = pd.Categorical.from_codes(df.year - 2000, list("lkjihgfedcba"), ordered=True)
    df.loc[df.year % 2 == 1, "y"] = np.nan
    fit_both("y ~ x1 | firm", write_parts(df, tmp_path), df, vcov=f"DK(3) ~ {time}")


def test_categories_keep_their_order(tmp_path):
    df = rich_panel(9).sort_values("g")
    df["g"] = pd.Categorical(df.g, ["unused", "c", "a", "b"])
    found, _ = fit_both("y ~ g + x1 | firm", write_parts(df, tmp_path), df)
    assert list(found.coef().index) == ["g::a", "g::b", "x1"]


@pytest.mark.parametrize(
    "subset",
    ["g in ['a', 'b'] & z > -1", "`x 1` > -1 & year.between(2001, 2009)", "name.str.endswith('1') or z > 0", "flag"],
)
def test_subsets(tmp_path, subset):
    df = rich_panel(10).assign(**{"x 1": lambda d: d.x1, "flag": lambda d: d.z > -1})
    fit_both("y ~ x2 | firm", write_parts(df, tmp_path, 2), df, subset=subset)


def test_the_callers_constants(stored):
    path, df = stored
    cut, chosen = 0.5, ["a", "c"]  # noqa: F841
    options = {"subset": "g in @chosen and z < @cut + 1", "weights": "~w^cut", "offset": "z"}
    expected = fp.feols("y ~ I(x1 > cut) | firm", df, **options)
    assert_same_fit(fp.feols("y ~ I(x1 > cut) | firm", path, **options), expected)


def test_dask_frames(stored):
    path, df = stored
    fit_both("y ~ x1 + g | name + year", dd.read_parquet(path), df, vcov="twoway")
    derived = dd.from_pandas(df.set_index("firm").sort_index(), npartitions=4)
    derived = derived[derived.year > 2001].assign(product=lambda d: d.x1 * d.x2, g=lambda d: d.g.astype("category"))
    fit_both("y ~ product | firm + g", derived, derived.compute(), vcov="cluster")


def test_several_models(stored):
    path, df = stored
    fits = [fp.feols("c(y, e) ~ csw(x1, x2) | firm", source, vcov="cluster") for source in (path, df)]
    assert len(fits[0]) == 4
    for found, expected in zip(*fits, strict=True):
        assert_same_fit(found, expected)
