"""The real package reads our results."""

import pytest

import fepanel as fp

maketables = pytest.importorskip("maketables")


def rows(*models, **options):
    table = maketables.ETable(list(models), **options).df
    return {
        label[-1]: [cell.strip() for cell in cells] for label, cells in zip(table.index, table.to_numpy(), strict=True)
    }


def test_default_table(models):
    table = rows(*models)
    assert [cell.replace("*", "").split() for cell in table["x1"]] == [
        [f"{m.coef()['x1']:.3f}", f"({m.se()['x1']:.3f})"] for m in models
    ]
    assert (table["firm"], table["year"]) == (["-", "x", "x"], ["-", "-", "x"])
    assert table["Observations"] == [str(m.nobs) for m in models]
    assert list(map(float, table["R²"])) == [round(m.fitstat("r2"), 3) for m in models]
    assert table["Within R²"][0] == "-"
    assert float(table["Within R²"][2]) == round(models[2].fitstat("wr2"), 3)
    assert maketables.ETable(list(models)).df.columns[0][0] == "y"


def test_other_statistics(panel):
    m = fp.feols("y ~ x2 | firm + year | x1 ~ z", panel, vcov="twoway")
    table = rows(m, model_stats=["se_type", "n_clusters", "fstat_1st", "concordance"], coef_fmt="ci95l:.4f ci95u:.4f")
    assert table["S.E. type"] == ["by: firm+year"]
    assert table["Clusters"] == ["30, 8"]
    assert float(table["First-stage F"][0]) == pytest.approx(m.fitstat("ivf")["x1"].statistic, abs=1e-3)
    assert table["Concordance"] == ["-"]
    assert list(map(float, table["x2"][0].split())) == m.confint().loc["x2"].round(4).tolist()


def test_renders(models):
    assert "x1" in maketables.ETable(list(models)).make(type="tex")
