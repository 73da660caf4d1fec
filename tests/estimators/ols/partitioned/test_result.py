"""The result of a fit on partitions, the number of passes, and the progress bar."""

import io
import pickle
import shutil
import sys

import numpy as np
import pandas as pd
import pytest

import fepanel as fp
from fepanel._partitions import effects
from fepanel._partitions import scan as reduce
from fepanel._support import progress
from fepanel.errors import DataWarning, OptionError
from tests.estimators.ols.partitioned.support import assert_same_fit, fit_both, rich_panel, write_parts

FORMULA = "y ~ x1 + x2 | firm + year"


def test_the_result_outlives_its_files(tmp_path):
    df = rich_panel()
    found, expected = fit_both(FORMULA, write_parts(df, tmp_path / "panel"), df, weights="w", index=("firm", "year"))
    shutil.rmtree(tmp_path / "panel")
    found = pickle.loads(pickle.dumps(found))
    for vcov in ("hetero", "cluster", "~year", "twoway", "DK(2)"):
        assert_same_fit(found.with_vcov(vcov, ssc="areg"), expected.with_vcov(vcov, ssc="areg"))
    assert str(found) == str(expected)


def test_the_result_does_not_grow_with_the_rows(tmp_path):
    sizes = []
    for copies in (1, 50):
        path = write_parts(pd.concat([rich_panel()] * copies), tmp_path / str(copies))
        sizes.append(len(pickle.dumps(fp.feols(FORMULA, path, vcov="twoway"))))
    assert sizes[1] < 1.1 * sizes[0]


@pytest.mark.parametrize(
    "formula",
    ["y ~ x1 + g | year + name", "y ~ log(w) + offset(z) | firm + state^year + city", "y ~ x1 | firm + year | e ~ z"],
)
def test_effects_and_predictions(stored, formula):
    found, expected = fit_both(formula, *stored, weights="w", fixef_rm="none")
    pairs = [(found, expected), *zip(*(getattr(m, "first_stage", {}).values() for m in (found, expected)), strict=True)]
    for ours, theirs in pairs:
        pd.testing.assert_series_equal(ours.predict(stored[1]), theirs.fitted(), check_names=False, rtol=0, atol=1e-9)
        for name, series in theirs.fixef().items():
            pd.testing.assert_series_equal(ours.fixef()[name], series, rtol=0, atol=1e-9)


def test_effects_in_separate_connected_sets(tmp_path, monkeypatch):
    monkeypatch.setattr(effects, "_CHUNK_CELLS", 100)
    df = rich_panel().assign(year=lambda d: d.year + 100 * (d.firm % 3))
    found, expected = fit_both(FORMULA, write_parts(df, tmp_path), df)
    for name, series in expected.fixef().items():
        pd.testing.assert_series_equal(found.fixef()[name], series, rtol=0, atol=1e-9)
    with pytest.warns(DataWarning, match="does not identify"):
        predicted = found.predict(pd.DataFrame({"firm": [0, 1], "year": 2000, "x1": 0.0, "x2": 0.0}))
    assert predicted.isna().tolist() == [False, True]


def test_what_needs_rows_is_refused(stored):
    m = fp.feols(FORMULA, stored[0], index=("firm", "year"))
    for member in (m.resid, m.fitted, m.predict, lambda: fp.pcdtest(m), lambda: m.with_vcov("NW")):
        with pytest.raises(OptionError, match="partitioned data"):
            member()
    with pytest.raises(OptionError, match="has none by state"):
        m.with_vcov("~state")


def test_lean(stored):
    found, _ = fit_both("y ~ x1 | firm | e ~ z", *stored, vcov="cluster", lean=True)
    with pytest.raises(OptionError, match="lean=True"):
        found.fixef()


class ByYear(fp.vcov.Covariance):
    columns = ("year",)

    def estimate(self, fit):
        sums = fit.influence_sums("year")
        return fp.vcov.Estimate(sums.T @ sums, fit.df_resid, "By year")


def test_a_users_covariance_may_use_sums(stored):
    found, _ = fit_both("y ~ x1 | firm", *stored, vcov=ByYear())
    for read in (lambda f: f.scores, lambda f: f.influence, lambda f: f.column("x1"), lambda f: f.frequencies):
        on_rows = type("OnRows", (fp.vcov.Covariance,), {"estimate": lambda _, fit, read=read: np.asarray(read(fit))})
        with pytest.raises(OptionError, match="keeps only sums"):
            found.with_vcov(on_rows())


@pytest.mark.parametrize(
    ("formula", "passes"),
    [
        (FORMULA, ["levels", "sums", "scores"]),
        ("y ~ x1 | firm | e ~ z", ["levels", "sums", "scores"]),
        ("y ~ x1 + I(x1 + z/1000) | firm", ["levels", "sums", "factorisation", "scores"]),
        ("y ~ x1 | firm^g + year", ["levels", "singletons", "levels", "sums", "scores"]),
    ],
)
def test_number_of_passes(stored, monkeypatch, formula, passes):
    made, scan = [], reduce.Scanner.scan
    monkeypatch.setattr(reduce.Scanner, "scan", lambda self, *given: made.append(given[0]) or scan(self, *given))
    fp.feols(formula, stored[0], vcov="~firm + year")
    assert made == passes


@pytest.mark.parametrize(("is_terminal", "wait", "shown"), [(True, 0, True), (True, 1e6, False), (False, 0, False)])
def test_progress_bar(stored, monkeypatch, capsys, is_terminal, wait, shown):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda _: is_terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "QUIET_SECONDS", wait)
    fp.feols(FORMULA, stored[0])
    assert capsys.readouterr().out == ""
    if shown:
        assert f"pass 3 (scores): [{'#' * 30}] 100%" in stream.getvalue()
        assert stream.getvalue().endswith(" \r")
    else:
        assert stream.getvalue() == ""


@pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x1 + factor(a) * factor(b)",
        "y ~ 0 + factor(a) * factor(b) + I(x1 + 1e4)",
        "y ~ x1 + factor(a) * factor(b) | firm + year",
        "y ~ x1 + size | firm + year",
        "y ~ x1 + twin",
        "y ~ x1 + twin | firm | e ~ z",
    ],
)
def test_predict_gives_nan_where_the_sample_does_not_determine_it(tmp_path, formula):
    whole = rich_panel().assign(a=lambda d: d.city % 3, b=lambda d: d.z2 > 0, size=lambda d: d.firm**2)
    whole["twin"], is_new = 3 * whole.x1 + 2, (whole.a == 1) & whole.b
    seen = whole[~is_new]
    whole.loc[is_new, ["twin", "size"]] += 1
    found = fp.feols(formula, write_parts(seen, tmp_path, 2), weights="w").predict(whole)
    assert found.isna().equals(is_new)
    pd.testing.assert_series_equal(found, fp.feols(formula, seen, weights="w").predict(whole), atol=1e-7)
