"""Tables of the data, against pandas, SciPy and the package's regressions."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fepanel as fp
from tests.report.common import number

INDEX = ("firm", "year")


def values(table, label):
    return [number(cell) for cell in table.to_frame().loc[label] if cell]


def words(table):
    return " ".join(str(table).split())


def test_the_defaults_are_those_of_pandas(panel):
    df = panel.assign(x1=panel.x1.where(panel.z > -1))
    table = fp.dtable(df, digits=9)
    assert list(table.to_frame()) == ["N", "Mean", "SD", "P25", "Median", "P75"]
    assert list(table.to_frame().index) == list(df.select_dtypes(["number", "bool"]))
    expected = df.x1.describe()[["count", "mean", "std", "25%", "50%", "75%"]]
    assert values(table, "x1") == pytest.approx(expected.tolist(), abs=1e-9)


def test_within_and_between_are_those_of_xtsum(panel):
    table = fp.dtable(panel, index=INDEX, digits=9).to_frame()
    expected = fp.xtsum(panel, INDEX).loc["y", ["sd_between", "sd_within"]]
    assert list(map(number, table.loc["y", ["Between SD", "Within SD"]])) == pytest.approx(expected.tolist(), abs=1e-9)
    assert "firm" not in table.index


def test_the_difference_is_welchs(panel):
    df = panel.assign(late=panel.year > 2004)
    table = fp.dtable(df, "y", by="late", digits=9, signif_code=None)
    late, early = df.y[df.late], df.y[~df.late]
    test = stats.ttest_ind(late, early, equal_var=False)
    gap = late.mean() - early.mean()
    expected = [early.size, early.mean(), early.std(), late.size, late.mean(), late.std(), gap, gap / test.statistic]
    assert values(table, "y") == pytest.approx(expected, abs=1e-9)
    marks = {"<": test.pvalue * 0.9999, ">": test.pvalue * 1.0001}
    assert fp.dtable(df, "y", by="late", signif_code=marks).to_frame().loc["y", "Difference"].endswith(">")


@pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cluster", ["firm", "~firm + year", "state^g"])
def test_the_clustered_difference_is_a_regressions(panel, weights, cluster):
    df = panel.assign(high=(panel.x1 > 0) * 1)
    m = fp.feols("y ~ high", df, weights=weights, cluster=cluster)
    table = fp.dtable(df, "y", by="high", weights=weights, cluster=cluster, digits=9)
    assert values(table, "y")[-2:] == pytest.approx([m.coef()["high"], m.se()["high"]], abs=1e-9)


def test_a_group_inside_one_cluster_gets_no_error(panel):
    table = fp.dtable(panel.assign(one=panel.firm == 3), "y", by="one", cluster="firm")
    assert table.to_frame().loc["y", "Std. error"] == ""


def test_analytic_weights_by_hand():
    df = pd.DataFrame({"x": [1.0, 2, 4, 8, 9], "w": [0.1, 0.1, 0.2, 0.4, 0]})
    table = fp.dtable(df, weights="w", digits=9)
    assert values(table, "x") == pytest.approx(
        [4, 5.375, np.sqrt(np.cov(df.x, aweights=df.w, ddof=0) * 4 / 3), 3, 6, 8]
    )
    assert "1 row with a missing or zero weight" in words(table)


def test_frequency_weights_are_expanded_data(panel):
    df = panel.assign(n=panel["count"] + 1, late=panel.year > 2004)
    m = fp.feols("y ~ x1", df, weights="n", weights_type="frequency", index=INDEX)
    expanded = df.loc[df.index.repeat(df.n)]
    for options in ({}, {"by": "late"}, {"by": "late", "cluster": "firm"}):
        own, plain = (
            fp.dtable(m, digits=8, **options),
            fp.dtable(expanded, ["y", "x1"], index=INDEX, digits=8, **options),
        )
        assert own.to_frame().equals(plain.to_frame())


@pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
@pytest.mark.parametrize(
    "fit",
    [
        lambda df: fp.feols("log(w) ~ l(x1) + g + factor(year) | firm", df, index=INDEX, subset="year > 2001"),
        lambda df: fp.plm("log(w) ~ l(x1)", df, INDEX, model="fd"),
        lambda df: fp.pgmm("log(w) ~ l(x1) | l(w, 2:3)", df, INDEX),
    ],
)
def test_a_model_gives_its_own_sample_untransformed(panel, fit):
    m = fit(panel)
    table, used = fp.dtable(m, stats=["n", "mean"], digits=9), m.resid().notna()
    assert list(table.to_frame().index) == ["log(w)", "x1 (t−1)"]
    assert values(table, "log(w)") == pytest.approx([m.nobs, np.log(panel.w[used]).mean()], abs=1e-9)
    assert values(fp.dtable(m, "z", stats="max", digits=9), "z") == pytest.approx([panel.z[used].max()], abs=1e-9)


def test_levels_odd_names_and_infinities(panel):
    df = panel.assign(**{"a:b (%)": panel.z.where(panel.z < 1, np.inf)})
    table = fp.dtable(df, ["g", "a:b (%)"], digits=9)
    assert values(table, "g = b") == pytest.approx([len(df), (df.g == "b").mean()])
    assert values(table, "a:b (%)")[0] == (df.z < 1).sum()
    assert f"{(df.z >= 1).sum()} infinite values of a:b (%)" in words(table)


@pytest.mark.parametrize("method", ["pearson", "spearman", "kendall"])
def test_correlations_are_those_of_pandas(panel, method):
    df = panel[["y", "x1", "count"]].assign(x1=panel.x1.where(panel.z > -1))
    table = fp.cortable(df, method=method, digits=9)
    assert values(table, "count") == pytest.approx(df.corr(method).loc["count"].tolist(), abs=1e-9)
    assert f"{df.x1.count()} to {len(df)} complete pairs" in words(table)


def test_both_correlations_share_a_table(panel):
    table = fp.cortable(panel, ["y", "w"], "both", digits=9).to_frame()
    expected = [panel.y.corr(panel.w), panel.y.corr(panel.w, "spearman")]
    assert [number(table.loc["w", "y"]), number(table.loc["y", "w"])] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda df: fp.dtable(df, stats="std"), "Write 'sd'"),
        (lambda df: fp.dtable(df, stats="sd_within"), "index="),
        (lambda df: fp.dtable(df, by="g", cluster="firm"), "two groups"),
        (lambda df: fp.dtable(df, by="z"), "too many"),
        (lambda df: fp.dtable(df, weights="z"), "not negative"),
        (lambda df: fp.dtable(df, "x11"), "Did you mean"),
        (lambda df: fp.dtable(df.iloc[:0]), "no rows"),
        (lambda df: fp.dtable(fp.feols("y ~ x1", df, lean=True)), "dtable is not available"),
        (lambda df: fp.cortable(df, ["y", "g"]), "text or categories"),
        (lambda df: fp.cortable(df, "y"), "at least two"),
    ],
)
def test_bad_input(panel, call, message):
    with pytest.raises(fp.FepanelError, match=message):
        call(panel)


def test_a_ratio_or_a_comparison_needs_no_wrapping(panel):
    table = fp.dtable(panel, ["y/w", "x1 > 0"], stats="mean", digits=9).to_frame()
    assert list(map(number, table.Mean)) == pytest.approx([(panel.y / panel.w).mean(), (panel.x1 > 0).mean()], abs=1e-9)


def test_a_lone_index_that_repeats_is_not_ignored(panel):
    with pytest.raises(fp.errors.OptionError, match=r'index=\("firm", None\)'):
        fp.dtable(panel, "y", index="firm")
    assert str(fp.dtable(panel, "y", index=("firm", None))) == str(fp.dtable(panel, "y", index=INDEX))


@pytest.mark.parametrize("method", ["cs", "imputation", "did2s", "lp"])
def test_every_did_method_describes_its_sample(method):
    df = fp.datasets.investment(firms=60, years=6)
    df["start"] = (df.firm % 3).map({0: 2003, 1: 2005, 2: 0})
    m, used = fp.did("I ~ 1", df, INDEX, cohort="start", method=method, subset="firm > 6"), df[df.firm > 6]
    assert values(fp.dtable(m, stats=["n", "mean"], digits=9), "I") == pytest.approx([len(used), used.I.mean()])
    assert m.aggregate().fitstat("my") == pytest.approx(used.I.mean())
    assert str(fp.dtable(m.aggregate())) == str(fp.dtable(m))
    assert "Outcome mean" not in fp.etable(m).to_frame().index


def test_weighted_correlations_are_those_of_repeated_rows(panel):
    df = panel.assign(count=panel.firm % 3, x1=panel.x1.where(panel.z > -1))
    repeated = df.loc[df.index.repeat(df["count"])].dropna(subset="x1").reset_index(drop=True)
    table = fp.cortable(df, ["y", "x1"], weights="count", digits=9)
    assert values(table, "x1")[0] == pytest.approx(repeated.y.corr(repeated.x1), abs=1e-9)
    options = {"digits": 6, "signif_code": np.arange(1, 20) / 20}
    m = fp.feols("y ~ x1 + z", df, weights="count", weights_type="frequency")
    assert fp.cortable(m, **options).to_frame().equals(fp.cortable(repeated, ["y", "x1", "z"], **options).to_frame())
    with pytest.raises(fp.errors.OptionError, match="no weights"):
        fp.cortable(df, ["y", "x1"], "spearman", weights="count")


@pytest.mark.parametrize("describe", [fp.dtable, fp.cortable])
@pytest.mark.parametrize("dtype", [object, "string"])
def test_a_column_with_one_text_cell_is_named(panel, describe, dtype):
    df = panel[["y", "x1"]].assign(size=panel.w.astype(object).where(panel.index != 3, "#DIV/0!").astype(dtype))
    with pytest.warns(fp.errors.DataWarning, match="'size' is text.*#DIV/0!"):
        assert "not shown: size." in words(describe(df))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("describe", [fp.dtable, fp.cortable])
def test_every_column_that_is_left_out_is_named(panel, describe):
    df = panel[["y", "x1", "g"]].assign(day=pd.Timestamp("2020-01-01"), grade=panel.year.astype("category"))
    assert "not shown: g, day, grade." in words(describe(df))
    assert "not shown: g, factor(year)." in words(describe(fp.feols("y ~ x1 + g + factor(year)", panel)))
    assert "not shown" not in words(describe(df, ["y", "x1"]))
    with pytest.raises(fp.errors.OptionError, match="Not numeric: g, day"):
        describe(df[["g", "day"]])


@pytest.fixture(scope="module")
def ragged():
    """Units that enter and leave, one that is long, holes in each column, ties, and rows with no group or weight."""
    rng = np.random.default_rng(24)
    lengths = [*rng.integers(1, 9, 40), 60]
    df = pd.DataFrame({"firm": np.repeat(np.arange(41), lengths)})
    n = len(df)
    df["year"] = df.groupby("firm").cumcount() * 2 + df.firm % 5
    df["a"] = 1e6 + rng.normal(size=41)[df.firm] + rng.normal(size=n)
    df["b"] = (df.a - 1e6 + rng.normal(size=n)).round()
    df["c"], df["whole"] = rng.lognormal(size=n), rng.normal(size=n)
    df["w"], df["side"] = rng.integers(0, 4, n), np.where(df.firm % 3, "p", "q")
    for name in ("a", "b", "c", "w", "side"):
        df[name] = df[name].where(rng.random(n) > 0.15)
    df.loc[df.index[::37], "c"] = np.inf
    return df.sample(frac=1, random_state=1)


@pytest.mark.parametrize("name", ["a", "b", "c"])
def test_groups_of_a_ragged_panel_are_those_of_pandas(ragged, name):
    chosen = ["n", "n_units", "mean", "sd", "sd_between", "sd_within", "min", "p10", "median", "max"]
    table = fp.dtable(ragged, name, "side", chosen, index=INDEX, digits=9, signif_code=None)
    expected = []
    for _, rows in ragged[np.isfinite(ragged[name])].groupby("side"):
        x, units = rows[name], rows.groupby("firm")[name]
        expected += [x.size, units.ngroups, x.mean(), x.std(), units.mean().std(), (x - units.transform("mean")).std()]
        expected += x.quantile([0, 0.1, 0.5, 1]).tolist()
    assert values(table, name)[:-1] == pytest.approx([*expected, expected[12] - expected[2]], abs=1e-8)
    assert f"{ragged.side.isna().sum()} rows with no side" in words(table)


@pytest.mark.parametrize("name", ["a", "b", "c"])
def test_weighted_groups_of_a_ragged_panel_are_those_of_repeated_rows(ragged, name):
    table = fp.dtable(ragged, name, "side", ["n", "mean", "sd", "median"], weights="w", digits=9)
    expected = []
    for _, rows in ragged[np.isfinite(ragged[name]) & (ragged.w > 0)].groupby("side"):
        x, n = rows[name].repeat(rows.w.astype(int)), len(rows)
        expected += [n, x.mean(), x.std(ddof=0) * np.sqrt(n / (n - 1)), x.median()]
    assert values(table, name)[:-2] == pytest.approx(expected, abs=1e-8)
    counts = re.findall(r"(\d+) rows with", words(table))
    assert sum(map(int, counts)) == (ragged.side.isna() | ~(ragged.w > 0)).sum()


@pytest.mark.parametrize("method", ["pearson", "spearman", "kendall"])
def test_correlations_of_a_ragged_panel_are_those_of_pandas(ragged, method):
    df = ragged[["whole", "a", "b", "c", "year"]]
    table, known = fp.cortable(df, method=method, digits=9), df.replace(np.inf, np.nan)
    for j, name in enumerate(df):
        assert values(table, name) == pytest.approx(known.corr(method).loc[name].tolist()[: j + 1], abs=1e-8)
    pair = known[["b", "c"]].dropna()
    test = {"pearson": stats.pearsonr, "spearman": stats.spearmanr, "kendall": stats.kendalltau}[method]
    p = test(pair.b, pair.c).pvalue
    marked = fp.cortable(df, method=method, signif_code={"<": p * 0.9999, ">": p * 1.0001})
    assert marked.to_frame().loc["c", "b"].endswith(">")


def test_spearman_sorts_each_column_once(ragged, monkeypatch):
    calls, unique = [], np.unique
    monkeypatch.setattr(np, "unique", lambda *args, **options: calls.append(1) or unique(*args, **options))
    fp.cortable(ragged, ["whole", "a", "b", "c", "year"], "spearman")
    assert len(calls) == 5
