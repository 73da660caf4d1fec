"""A saved fit answers as the fitted model did, in this release and in every later one."""

import datetime
import decimal
import inspect
import json
import os
import pickle
import re
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import fepanel as fp
from fepanel._results.result import saved_parts_of
from fepanel._results.saved_values import checksum, read_value, write_value
from fepanel.errors import DataError, OptionError
from tests.every_estimator.models import MODELS, STUDIES
from tests.results.saved_kinds import FOLDER, KINDS, partitioned, short, values_of

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")

ATTRIBUTES = (
    *("arma", "arma_se", "arma_vcov", "by_group", "by_group_se", "converged", "factors", "ic_table", "is_stationary"),
    *("iterations", "kappa", "lags", "loadings", "model", "rho", "sigma", "sigma2", "starts", "starts_agree"),
    *("theta", "variance", "variance_se"),
)
METHODS = ("ercomp", "impacts", "pretrends")
NEED_ROWS = ("anderson_rubin", "bias_corrected", "fixef_se", "ranef")
KEPT = {
    folder / f"{kind}.json": values
    for folder in sorted(FOLDER.iterdir())
    for kind, values in (line.split(" ", 1) for line in (folder / "values.txt").read_text("utf-8").splitlines())
}


@cache
def fitted(kind):
    return KINDS[kind]()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.json"


def reloaded(m, path):
    m.save(path)
    return fp.load(path)


def answer(ask, m):
    try:
        return ask(m)
    except fp.FepanelError:
        return "refused"


def assert_identical(got, want):
    if isinstance(want, pd.DataFrame | pd.Series):
        (pd.testing.assert_frame_equal if want.ndim == 2 else pd.testing.assert_series_equal)(
            got, want, check_exact=True
        )
    else:
        assert json.dumps(write_value(got)) == json.dumps(write_value(want))


def assert_same_answers(got, want):
    asks = [str, fp.Result.tidy, fp.Result.vcov, lambda m: repr(m.info), lambda m: m.wald(drop="x2")]
    asks += [lambda m, name=name: m.fitstat(name) for name in saved_parts_of(want).statistics]
    asks += [lambda m, name=name: getattr(m, name, "absent") for name in ATTRIBUTES]
    asks += [lambda m, name=name: getattr(m, name, str)() for name in METHODS]
    for ask in asks:
        assert_identical(answer(ask, got), answer(ask, want))
    for name, stage in getattr(want, "first_stage", {}).items():
        assert_same_answers(got.first_stage[name], stage)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "cells-sunab"])  # Its root is right to rounding.
def test_a_loaded_fit_answers_as_the_fitted_one(kind, path):
    want = fitted(kind)
    got = reloaded(want, path)
    json.loads(path.read_text("ascii"), parse_constant=pytest.fail)
    assert fp.etable(got).to_latex() == fp.etable(want).to_latex()
    for pair in zip(got, want, strict=True) if isinstance(want, fp.Results) else [(got, want)]:
        assert_same_answers(*pair)
    first = path.read_bytes()
    pickle.loads(pickle.dumps(got)).save(path)
    assert path.read_bytes() == first


@pytest.mark.parametrize("file", KEPT, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_the_files_of_every_version_open(file):
    m = fp.load(file)
    assert json.dumps(values_of(m)) == KEPT[file]
    assert "Observations" in str(m) and "Observations" in str(fp.etable(m))


def test_every_estimator_has_a_saved_kind():
    functions = {name: getattr(fp, name) for name in fp.__all__ if inspect.isfunction(getattr(fp, name))}
    returns = {name: inspect.signature(function).return_annotation for name, function in functions.items()}
    estimators = {n for n, kind in returns.items() if kind == fp.Fitted or fp.Result in getattr(kind, "__mro__", ())}
    assert estimators - {"load"} == {call.func.__name__ for call in (MODELS | STUDIES).values()}
    assert KINDS.keys() <= {file.stem for file in KEPT}, "Run python -m tests.results.saved_kinds."


def test_every_member_of_a_result_is_saved_or_refused():
    members = {name for kind in KINDS if isinstance(m := fitted(kind), fp.Result) for name in dir(m) if name[0] != "_"}
    assert members - set(dir(fp.Result)) == {*ATTRIBUTES, *METHODS, *NEED_ROWS, "first_stage"}


@pytest.mark.parametrize("kind", ["feols-sunab", *STUDIES])
def test_event_studies_are_averaged_again(kind, path):
    want = fitted(kind)
    got = reloaded(want.aggregate("att"), path)
    for by in ("period", "att", "cohort", "calendar", "none"):
        view = answer(lambda m, by=by: m.aggregate(by), want)
        if isinstance(view, str):
            with pytest.raises(OptionError):
                got.aggregate(by)
        else:
            assert_same_answers(got.aggregate(by), view)
    if kind == "feols-sunab":
        assert str(got.aggregate({"late": "::[12]"})) == str(want.aggregate({"late": "::[12]"}))


@pytest.mark.parametrize("plot", [fp.coefplot, fp.iplot])
@pytest.mark.parametrize("kind", ["levels", "did-cs"])
def test_plots(plot, kind, path):
    def drawn(m):
        ax = plot(m[0] if kind == "levels" else m, ax=plt.subplots()[1])
        lines = [line.get_xydata().tolist() for line in ax.lines]
        plt.close("all")
        return lines, [[part.tolist() for part in c.get_segments()] for c in ax.collections], str(ax.get_xticklabels())

    assert str(drawn(reloaded(fitted(kind), path))) == str(drawn(fitted(kind)))


LEVELS = [
    *(True, 2**70, 0.1, -0.0, np.inf, "NaN", "Infinity", "é\ud800", b"\xff", (1, ("a", 2.5)), decimal.Decimal("1.10")),
    *(pd.Timestamp("2020-01-01 00:00:00.000000001"), pd.Timestamp("2020-10-25 00:30Z").tz_convert("Europe/Paris")),
    *(datetime.date(1500, 1, 2), datetime.datetime(2020, 1, 2, 3), datetime.time(9, 30), pd.Timedelta(days=2)),
    *(pd.Period("2020Q3"), pd.Period("2020", "Y"), pd.Period("2020-03-02", "W"), pd.Interval(0.5, 2.0), pd.NA),
]


@pytest.mark.parametrize("level", LEVELS, ids=ascii)
def test_levels_keep_their_types(level):
    got = read_value(json.loads(json.dumps(write_value(level), allow_nan=False)))
    assert type(got) is type(level) and repr(got) == repr(level)


@pytest.mark.parametrize("vcov", ["cluster", "DKC(3)"])
def test_functions_of_a_loaded_fit(vcov, path):
    m = fp.feols("y ~ x1 + x2 | firm", short(), vcov=vcov, index=("firm", "year"))
    got = reloaded(m, path)
    assert str(got.estimate("x1 / x2")) == str(m.estimate("x1 / x2"))
    assert_identical(got.confint(simultaneous=True), m.confint(simultaneous=True))


def test_impacts_and_first_stages(path):
    assert_identical(reloaded(fitted("spml-lag"), path).impacts(0.8), fitted("spml-lag").impacts(0.8))
    assert str(fp.etable(reloaded(partitioned(), path), stage=(1, 2))) == str(fp.etable(partitioned(), stage=(1, 2)))


@pytest.mark.parametrize(
    ("kind", "ask"),
    [
        *(("feols", ask) for ask in (fp.Result.resid, fp.Result.fixef, fp.Result.margins, fp.Result.with_vcov)),
        ("feols", lambda m: m.predict(short())),
        ("feols", lambda m: m.aggregate({"both": "x"})),
        ("feols-iv", lambda m: m.anderson_rubin()),
        ("plm-random", lambda m: m.ranef()),
        ("pgmm", fp.mtest),
        ("cr2", lambda m: m.wald("x1 = 0, x2 = 0")),
        ("cr2", lambda m: m.estimate("x1 + x2")),
    ],
)
def test_what_needs_rows_refuses(kind, ask):
    with pytest.raises(OptionError, match=r"keeps no(ne| rows)"):
        ask(fp.load(FOLDER / "version-1" / f"{kind}.json"))


def test_damaged_foreign_and_newer_files(path):
    fitted("feols").save(path)
    text = path.read_text()
    spoilt = {
        text[:500]: "damaged",
        "": "damaged",
        re.sub(r'"estimates":\[0', '"estimates":[1', text): "checksum",
        text.replace('"version":2', '"version":3'): "Upgrade fepanel",
        text.replace('"version":2', '"version":"2"'): "damaged",
        "[1]": "not a saved fit",
        "[" * 100_000: "not a saved fit",
    }
    for content, message in spoilt.items():
        path.write_text(content)
        with pytest.raises(DataError, match=message):
            fp.load(path)
    with pytest.raises(DataError, match="Cannot read"):
        fp.load(path.with_name("absent.json"))


def test_a_file_with_a_right_checksum_and_a_missing_field(path):
    fitted("feols").save(path)
    saved = json.loads(path.read_text())
    for key in saved["models"][0]:
        models = [{name: value for name, value in saved["models"][0].items() if name != key}]
        path.write_text(json.dumps(saved | {"models": models, "sha256": checksum(models)}, indent=1))
        with pytest.raises(DataError, match=f"damaged.*{key}"):
            fp.load(path)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def full(*paths):
        raise OSError("No space left")

    path.write_text("old")
    monkeypatch.setattr(os, "replace", full)
    with pytest.raises(OSError, match="No space"):
        fitted("feols").save(path)
    assert path.read_text() == "old" and list(path.parent.iterdir()) == [path]
    with pytest.raises(OptionError, match=r"\.json"):
        fitted("feols").save(path.with_suffix(".tex"))


def test_the_file_does_not_grow_with_the_rows(path):
    sizes = []
    for df in (short(), pd.concat([short()] * 50)):
        fp.feols("y ~ x1 | firm", df, vcov="cluster").save(path)
        sizes.append(path.stat().st_size)
    assert sizes[1] < 1.1 * sizes[0]


def study(cohorts, method, **options):
    unit, year = np.divmod(np.arange(36 * 30), 30)
    df = pd.DataFrame(
        {"unit": unit, "year": year, "start": np.append(np.arange(cohorts) + 3, [99, 99])[unit % (cohorts + 2)]}
    )
    df["y"] = np.random.default_rng(0).normal(size=len(df))
    if method == "feols":
        return fp.feols("y ~ sunab(start, year) | unit + year", df, **{"vcov": "cluster"} | options)
    return fp.did("y ~ 1", df, ("unit", "year"), cohort="start", method=method, **options)


@pytest.mark.parametrize("method", ["cs", "imputation", "did2s", "sunab", "feols"])
def test_the_file_of_an_event_study_grows_with_its_cells(method, path):
    sizes = []
    for m in (study(4, method), study(16, method)):
        got, want = reloaded(m, path).aggregate("none"), m.aggregate("none")
        sizes.append(path.stat().st_size / len(want.coef()))
        assert_identical(got.tidy(), want.tidy())
        assert str(got) == str(want)
        np.testing.assert_allclose(got.vcov(), want.vcov(), atol=1e-8)
        assert got.wald(keep="::1:cohort::[34]").statistic == pytest.approx(
            want.wald(keep="::1:cohort::[34]").statistic
        )
    assert sizes[1] < 1.2 * sizes[0]


def test_a_large_matrix_of_full_rank_is_kept_to_the_last_bit(path):
    m = study(4, "feols", vcov="iid").aggregate("none")
    assert_identical(reloaded(m, path).vcov(), m.vcov())
    assert '"symmetric":true' in path.read_text()
