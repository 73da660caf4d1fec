"""What a table holds, read through its DataFrame."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import fepanel as fp
from fepanel._report.numbers import StarRule
from fepanel.errors import OptionError
from tests.report.common import below, frame, number
from tests.support import random_panel

INDEX = ("firm", "year")


def test_rows_that_appear_by_themselves(models):
    table = frame(models)
    assert [label for label in table.index if label] == [
        *("Dependent variable", "x1", "x2", "Intercept", "firm fixed effects", "year fixed effects"),
        *("Standard errors", "firm clusters", "Observations", "R²", "Adj. R²", "Within R²", "RMSE"),
    ]
    assert table.loc["firm fixed effects"].tolist() == ["No", "Yes", "Yes"]
    assert table.loc["year fixed effects"].tolist() == ["No", "No", "Yes"]
    assert table.loc["firm clusters"].tolist() == ["30"] * 3
    assert table.loc["Observations"].tolist() == [str(m.nobs) for m in models]
    assert table.loc["Within R²"].tolist() == ["", *(f"{m.fitstat('wr2'):.3f}" for m in models[1:])]
    assert table.loc["Intercept"].tolist()[1:] == ["", ""]


@pytest.mark.parametrize(("coefstat", "column"), [("se", "std_error"), ("tstat", "statistic"), ("pvalue", "p_value")])
def test_cells_are_the_models_numbers(panel, coefstat, column):
    models = fp.feols("y ~ x1 + z | sw0(firm)", panel)
    table = frame(models, coefstat=coefstat, digits=6)
    assert list(map(number, table.loc["z"])) == [round(m.coef()["z"], 6) for m in models]
    assert list(map(number, below(table, "z"))) == [round(m.tidy().loc["z", column], 6) for m in models]


def test_intervals(models):
    low, high = models[0].confint(0.9).loc["x2"]
    table = fp.etable(models[0], coefstat="confint", level=0.9)
    assert below(table.to_frame(), "x2") == [f"[{low:.3f}, {high:.3f}]".replace("-", "−")]
    assert "90% confidence intervals" in str(table)


@pytest.mark.parametrize("power", range(-14, 15))
def test_a_coefficient_is_readable_in_any_unit(panel, power):
    m = fp.feols("y ~ x1 + x2", panel.assign(x1=panel.x1 * 10.0**power))
    table = frame(m)
    assert number(table.loc["x1"].item()) == pytest.approx(m.coef()["x1"], rel=0.01, abs=0)
    assert number(below(table, "x1")[0]) == pytest.approx(m.se()["x1"], rel=0.05, abs=0)
    assert len(table.loc["x1"].item()) <= 14


@pytest.mark.parametrize(
    ("slope", "digits", "shown"),
    [(3e-6, None, "3.00e−6"), (-4e7, None, "−40,000,000"), (3e-6, 3, "0.000"), (1234.5678, 3, "1,234.568")],
)
def test_number_formats(panel, slope, digits, shown):
    noise = fp.feols("z ~ x1", panel).resid()
    m = fp.feols("y ~ x1", panel.assign(y=slope * (panel.x1 + noise)))
    assert frame(m, digits=digits, signif_code=None).loc["x1"].item() == shown


def test_a_small_coefficient_beside_a_large_error_is_not_zero(panel):
    noise = fp.feols("z ~ x1", panel).resid()
    m = fp.feols("y ~ x1", panel.assign(y=2e-4 * panel.x1 + noise))
    assert frame(m).loc["x1"].item() == "0.0002"


def test_star_rule():
    rule = StarRule((0.10, 0.01, 0.05))
    assert [rule.mark(p) for p in (0.0099, 0.01, 0.0499, 0.05, 0.1, np.nan)] == ["***", "**", "**", "*", "", ""]


def test_stars_follow_the_rule_in_the_note(models):
    p = models[0].pvalue()["Intercept"]
    table = fp.etable(models[0], signif_code={"+": (1 + p) / 2, "!": 0.001})
    assert table.to_frame().loc[["x1", "Intercept"], "(1)"].str[-1].tolist() == ["!", "+"]
    assert "! p < 0.001, + p < " in " ".join(str(table).split())
    assert "*" not in str(fp.etable(models, signif_code=None))


def test_lists_dicts_and_multiple_estimations(models):
    assert frame(models).equals(frame(*models))
    assert frame(models).equals(frame([models[0], [models[1:]]]))
    assert frame(models).equals(frame(m for m in models))
    assert frame({"A": models[0], "B": models[1:]}).iloc[1].tolist() == ["A", "B", "B"]
    nested = frame({"A": {"a": models[0], "b": models[1]}}, models[2])
    assert nested.iloc[1:3].to_numpy().tolist() == [["A", "A", ""], ["a", "b", ""]]


def test_samples_and_weights(panel):
    table = frame(fp.feols("y ~ x1", panel, fsplit="g"), fp.feols("y ~ x1", panel, weights="w"), labels={"g": "Group"})
    assert table.loc["Sample"].tolist() == ["Full sample", "Group = a", "Group = b", "Group = c", ""]
    assert table.loc["Weights"].tolist() == [*["None"] * 4, "Analytic"]


def test_covariances(models):
    specs = ["iid", None, "~firm + year"]
    table = frame(models[2], vcov=specs, digits=6)
    assert list(map(number, below(table, "x1"))) == [round(models[2].with_vcov(v).se()["x1"], 6) for v in specs]
    assert table.loc["Standard errors"].tolist() == ["IID", "Clustered", "Clustered"]
    assert table.loc["year clusters"].tolist() == ["", "", "8"]
    assert frame(models, vcov="iid").equals(frame(models.with_vcov("iid")))
    assert frame(models, vcov=specs).equals(frame(m.with_vcov(v) for m, v in zip(models, specs, strict=True)))


LABELS = {"x1": "Size", "g": "Group", "l": "Labour", "firm": "Firm", "year": "Year", "x2": ""}


@pytest.mark.parametrize(
    ("term", "shown"),
    [
        ("x1:x2", "Size × x2"),
        ("l(x1)", "Size (t−1)"),
        ("l(l, 2)", "Labour (t−2)"),
        ("f(x1, 2):l", "Size (t+2) × Labour"),
        ("l(d(x1))", "ΔSize (t−1)"),
        ("d(log(w), 2)", "Δ₂log(w)"),
        ("x1^2", "Size²"),
        ("I(x1 * x2^2)", "Size * x2^2"),
        ("I(x1 > 0):l", "(Size > 0) × Labour"),
        ("abs(x1)", "abs(Size)"),
        ("x10", "x10"),
        ("x1.b", "x1.b"),
        ("i(g, x1, keep='b')", "Group = b × Size"),
        ("i(g, i.year, keep='b', ref2=2000:2006)", "Group = b × Year = 2007"),
        ("i(when, keep='9:30')", "when = 9:30"),
        ("i(when, keep='9:30'):x1", "when = 9:30 × Size"),
        ("i(lead, keep=-1)", "lead = −1"),
        ("`x1:(a`:x1", "x1:(a × Size"),
        ("l(`x1 per l`)", "x1 per l (t−1)"),
    ],
)
def test_labels_inside_terms(panel, term, shown):
    df = panel.assign(l=panel.z, x10=panel.z, when=np.where(panel.z > 0, "9:30", "16:00"), lead=panel.year - 2003)
    df[["x1.b", "x1:(a", "x1 per l"]] = np.tile(df[["z"]], 3)
    assert frame(fp.feols(f"y ~ {term}", df, index=INDEX), labels=LABELS).index[1] == shown


def test_labels_of_outcomes_effects_clusters_and_own_words(panel):
    m = fp.feols("d(x1) ~ x2 + l(x2) | g^year + firm[z]", panel, index=INDEX, cluster="firm^g")
    table = frame(m, labels=LABELS | {"l(x2, 1)": "Past", "Observations": "N", "fixed effects": "FE", "Yes": "X"})
    assert table.loc["Dependent variable"].item() == "ΔSize"
    assert table.loc[["Group × Year FE", "Firm FE", "Firm × z slopes"], "(1)"].tolist() == ["X"] * 3
    assert {"Past", "N", "Firm × Group clusters"} <= set(table.index)


def test_one_label_is_one_row_unless_that_would_hide_a_coefficient(panel, models):
    labels = {"x1": "Size", "x2": "Size"}
    apart = fp.feols("y ~ sw(x1, x2)", panel)
    assert list(map(number, frame(apart, labels=labels).loc["Size"])) == [round(m.coef().iloc[1], 3) for m in apart]
    assert frame(apart, models, labels=labels).loc["Size"].shape == (2, 5)


def test_stata_labels(panel, tmp_path):
    panel.to_stata(tmp_path / "panel.dta", variable_labels={"x1": "Firm size"})
    with pd.read_stata(tmp_path / "panel.dta", iterator=True) as file:
        df, labels = file.read(), file.variable_labels()
    assert frame(fp.feols("y ~ x1 + x2", df), labels=labels).index[[1, 3]].tolist() == ["Firm size", "x2"]


@pytest.mark.parametrize(
    ("options", "terms"),
    [
        ({"keep": "^x"}, ["Size", "x2"]),
        ({"keep": ["Size", "Inter"]}, ["Size", "Intercept"]),
        ({"keep": "x", "drop": "2"}, ["Size"]),
        ({"drop": "absent"}, ["Size", "x2", "Intercept"]),
        ({"order": ["Inter", "x2"]}, ["Intercept", "x2", "Size"]),
    ],
)
def test_keep_drop_order(models, options, terms):
    labels = [label for label in frame(models, labels=LABELS, **options).index if label]
    assert labels[1 : labels.index("Firm fixed effects")] == terms


@pytest.mark.parametrize(
    "headers", [["A", "A", "B"], {"A": 2, "B": 1}, [["A", "A", "B"]], [{"A": 2, "B": 1}], {"Row": ("A", "A", "B")}]
)
def test_headers(models, headers):
    assert frame(models, headers=headers).iloc[0].tolist() == ["A", "A", "B"]


def test_fit_statistics(models):
    assert frame(models, fitstat=[]).index[-1] == "Observations"
    assert frame(models, fitstat="n + wr2").equals(frame(models, fitstat=["wr2"]))
    table = frame(models, fitstat=["wald"])
    assert table.loc["Wald (all slopes)"].tolist() == [f"{m.wald().statistic:.2f}" for m in models]
    assert below(table, "Wald (all slopes)") == ["[<0.001]"] * 3
    with pytest.raises(OptionError, match=r"No model in the table has the statistic 'wr2'.*absorbs no effects"):
        fp.etable(models[0], fitstat="wr2")


def test_extra_lines(models):
    test = models[0].wald("x1 = 1.4")
    lines = {
        "Test": [test, None, "n/a"],
        "Mean": [-1234.56, np.nan, 12_000],
        "A": np.array([True, False, True]),
        "B": "Yes",
    }
    table = fp.etable(models, extralines=lines)
    cells = table.to_frame()
    assert cells.loc["Test"].tolist() == [f"{test.statistic:.2f}", "", "n/a"]
    assert below(cells, "Test") == [f"[{test.pvalue:.3f}]", "", ""]
    assert cells.loc["Mean"].tolist() == ["−1,234.6", "", "12,000"]
    assert cells.loc[["A", "B"]].to_numpy().tolist() == [["Yes", "No", "Yes"], ["Yes"] * 3]
    assert "p-values in square brackets" in " ".join(str(table).split())
    assert frame(models[0], extralines={"Test": test}).loc["Test"].item() == f"{test.statistic:.2f}"


def test_mixed_estimators(panel):
    iv = fp.feols("y ~ 1 | firm | x1 + x2 ~ z + w + count", panel)
    poisson = fp.fepois("count ~ x1 | firm", panel)
    table = fp.etable(fp.feols("y ~ x1 | firm", panel), iv, poisson, coefstat="tstat", labels=LABELS)
    cells = table.to_frame()
    assert cells.loc["Estimator"].tolist() == ["OLS", iv.info.estimator, poisson.info.estimator]
    assert all(cells.loc["Size"])
    assert cells.loc["First-stage F: Size"].tolist() == ["", f"{iv.fitstat('ivf')['x1'].statistic:.2f}", ""]
    assert cells.loc["Pseudo R²"].tolist() == ["", "", f"{poisson.fitstat('pr2'):.3f}"]
    assert "t- or z-statistics" in str(table)


def test_the_within_r2_of_plm_and_feols_share_a_row(panel):
    table = frame(fp.feols("y ~ x1 | firm", panel), fp.plm("y ~ x1", panel, index=INDEX))
    first, second = table.loc["Within R²"]
    assert first == second != ""
    assert list(table.index).count("Within R²") == 1


def test_coefficients_that_an_estimator_adds():
    m = fp.pmg("I ~ CF", fp.datasets.investment(20, 15), index=INDEX, model="cmg")
    assert {"Outcome (average)", "Cash flow (average)"} <= set(frame(m, labels={"CF": "Cash flow"}).index)


def test_models_without_rows_or_coefficients(panel):
    assert frame(fp.feols("y ~ x1 | firm", panel, lean=True)).equals(frame(fp.feols("y ~ x1 | firm", panel)))
    assert "firm fixed effects" in str(fp.etable(fp.feols("y ~ 1 | firm", panel)))


def test_pickles(awkward):
    assert pickle.loads(pickle.dumps(awkward)).to_latex() == awkward.to_latex()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coefstat": "stderr"}, "coefstat"),
        ({"digits": -1}, "digits"),
        ({"digits": 99}, "digits"),
        ({"level": 95}, "level"),
        ({"labels": ["a"]}, "labels must be a dict"),
        ({"label": {"x1": "Size"}}, "labels="),
        ({"label": "a}b"}, "cross-references"),
        ({"keep": "("}, "regular expression"),
        ({"keep": 3}, "regular expression"),
        ({"keep": "absent"}, "leave no coefficient"),
        ({"headers": ["A"]}, "3 columns"),
        ({"headers": {"A": "B"}}, "covers"),
        ({"extralines": ["A"]}, "must be a dict"),
        ({"extralines": {"A": [1, 2]}}, "3 columns"),
        ({"extralines": {"A": [[1], 2, 3]}}, "A cell holds"),
        ({"fitstat": "rsme"}, "Did you mean 'rmse'"),
        ({"fitstat": 2}, "fitstat must"),
        ({"signif_code": [1, 5, 10]}, "signif_code"),
        ({"signif_code": [0.1, 0.1]}, "signif_code"),
        ({"signif_code": "stars"}, "signif_code"),
        ({"vcov": ["iid", "hetero"]}, "2 covariances for 3 models"),
        ({"vcov": []}, "0 covariances"),
        ({"tex": True}, "does not take tex="),
    ],
)
def test_bad_options(models, options, message):
    with pytest.raises(OptionError, match=message):
        fp.etable(models, **options)


@pytest.mark.parametrize("given", [(), ([],), ("y ~ x",), (pd.DataFrame({"a": [1]}),), (None,)])
def test_bad_models(given):
    with pytest.raises(OptionError, match="model"):
        fp.etable(*given)


def test_a_table_loads_no_extra():
    code = "import sys, fepanel as fp; fp.etable; assert not {'matplotlib', 'docx', 'maketables'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_order_and_spacing_of_a_name_do_not_split_its_row():
    df = random_panel()
    first = fp.feols("y ~ x1:x2 + log(w+1) | state^g", df, vcov="~state^g", fixef_rm="none")
    second = fp.feols("y ~ x2:x1 + log(w + 1) | g^state", df, vcov="~g^state", fixef_rm="none")
    table = frame(first, second)
    assert table.iloc[:, 0].tolist() == table.iloc[:, 1].tolist()
    assert len(table) == len(frame(first))


def test_effects_with_one_label_share_a_row():
    df = random_panel().assign(key=lambda d: d.firm)
    models = [fp.feols(f"y ~ x1 | {unit}", df, vcov="cluster") for unit in ("firm", "key")]
    table = frame(models, labels={"firm": "Firm", "key": "Firm"})
    assert table.loc["Firm fixed effects"].tolist() == ["Yes", "Yes"]
    assert table.loc["Firm clusters"].tolist() == ["30", "30"]


@pytest.mark.parametrize(
    ("term", "answer"),
    [
        ("factor(year)", "Yes"),
        ("i(year, ref=2003)", "Yes"),
        ("i(year, ref=[2003, 2004])", "No"),
        ("i(year, x2)", "No"),
        ("year", "No"),
        ("sunab(cohort, year)", "No"),
    ],
)
def test_a_full_set_of_dummies_counts_as_the_effect(term, answer):
    df = random_panel().assign(cohort=lambda d: np.where(d.firm < 15, 2004, 3000))
    table = frame(fp.feols("y ~ x1 | year", df), fp.feols(f"y ~ x1 + {term}", df), keep="x1")
    assert table.loc["year fixed effects"].tolist() == ["Yes", answer]


@pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
def test_every_error_model_of_fgls_has_its_own_name():
    df = random_panel(firms=4, years=20, keep=1)
    filters = [(None, True), *((ar, keep) for ar in ("common", "panel") for keep in (True, False))]
    models = [
        fp.fgls("y ~ x1", df, INDEX, panels=panels, ar=ar, keep_first=keep)
        for panels in ("iid", "hetero", "correlated")
        for ar, keep in filters
    ]
    assert frame(models).loc["Estimator"].is_unique
