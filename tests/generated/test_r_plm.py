"""Drawn models against R's plm, all in one run of R. The differences listed in docs/from-plm.md are not drawn."""

import shutil
import subprocess
from functools import cache
from pathlib import Path

import pandas as pd
import pytest

from tests.generated.cases import DRAWS, FIRST_SEED, Unsuitable, assert_estimates, draw, estimates, estimates_of
from tests.generated.estimators import ESTIMATORS

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")

COVARIANCES = {
    "iid": "vcov(m)",
    "hetero": "vcovHC(m, method = 'white1')",
    "~firm": "vcovHC(m)",
    "DK(2)": "vcovSCC(m, maxlag = 2)",
}
NO_GAPS, WHOLE = ("unbalanced",), ("unbalanced", "gaps", "missing")


def shared(name, options=(), **changes):
    """Narrow an estimator to what both packages define alike."""
    estimator = ESTIMATORS[name]
    terms = tuple(term for term in estimator.terms if term != "b")  # A logical is a factor in R.
    defaults = {"weights": False, "terms": terms, "vcov": tuple(v for v in estimator.vcov if v in COVARIANCES)}
    return estimator.but(options, **(defaults | changes))


SHARED = {
    "pooling": shared("pooling"),
    "within": shared("within"),
    "between": shared("between", vcov=("iid",)),
    "fd": shared("fd", flaws=NO_GAPS, vcov=("iid", "~firm")),
    "random": shared("random", {"effect": ("individual", "time")}),
    "random-twoways": shared("random", {"effect": ("twoways",)}, flaws=(), vcov=("iid",)),
    "within-iv": shared("within-iv"),
    "random-iv": shared("random-iv", vcov=("iid",)),
    "ht": shared("ht", flaws=(), vcov=("iid",), terms=("x3", "log(p)", "I(x4^2)", "x3*x4")),
    "fama_macbeth": shared("fama_macbeth", {"lag": (0,)}, flaws=WHOLE, terms=("x3", "log(p)", "x3*x4", "g")),
    "pvcm": shared("pvcm", flaws=WHOLE),
    "pmg": shared("pmg", flaws=WHOLE),
    "pcce": shared("pcce", {"model": ("mg",)}, flaws=WHOLE),
    "pcce-pooled": shared("pcce", {"model": ("p",)}, flaws=()),
    "pgmm": shared("pgmm", {"transformation": ("d", "ld")}, flaws=NO_GAPS, terms=("x3", "log(p)", "l(x3, 1)")),
    "pggls": shared("pggls", flaws=NO_GAPS),
}


def in_r(case):
    """Give the call and the expression of its covariance."""
    function = case.estimator.function.__name__
    formula = case.formula.replace("l(", "lag(").replace("d(", "diff(")
    options = {key.replace("_", "."): value for key, value in case.options.items() if key not in ("index", "ssc")}
    covariance = "vcovHC(m)" if function == "pgmm" else COVARIANCES[options.pop("vcov", "iid")]
    if function == "fama_macbeth":
        return f"pmg({formula}, as.data.frame(df), index = c('year', 'firm'))", covariance
    if options.get("model") == "ht":
        formula += " | " + " + ".join(["x1", *case.terms[1:]])  # R lists the correlated regressors that vary, too.
        options |= {"model": "random", "random.method": "ht", "inst.method": "baltagi"}
    keywords = [
        f"{key} = {str(value).upper() if isinstance(value, bool) else repr(value)}" for key, value in options.items()
    ]
    return f"{function}({formula}, df, {', '.join(keywords)})", covariance


@cache
def cases(name):
    """Give the first draws that we fit. R stops at a group that we would drop."""
    found = []
    for seed in range(FIRST_SEED, FIRST_SEED + 5 * DRAWS + 20):
        case = draw(name, seed, SHARED[name])
        if case.options.get("vcov", "iid") != "iid":
            case = case.but({"ssc": "plm"})
        try:
            if case.fit.dropped.keys() <= {"missing", "no previous period"}:
                found.append(case)
        except Unsuitable:
            continue
        if len(found) == DRAWS:
            break
    return found


@pytest.fixture(scope="module")
def r_fits(tmp_path_factory):
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(plm)"], capture_output=True).returncode:
        pytest.skip("R's plm is not installed")
    folder, lines = tmp_path_factory.mktemp("plm"), ["id\tcall\tcovariance"]
    for name in SHARED:
        for case in cases(name):
            case.data.to_csv(folder / f"{name}-{case.seed}.csv", index=False)
            lines.append("\t".join([f"{name}-{case.seed}", *in_r(case)]))
    (folder / "calls.tsv").write_text("\n".join(lines) + "\n")
    subprocess.run(["Rscript", Path(__file__).with_name("plm.R"), folder], check=True)
    return dict(list(pd.read_csv(folder / "fits.csv", index_col="name").groupby("id")))


def compare(case, fit):
    fit = fit.rename(lambda name: name.replace("diff(x4)", "d(x4, 1)"))
    ours, theirs = estimates_of(case.fit), estimates(fit.coef, fit.se)
    if case.estimator is SHARED["pgmm"]:  # The period dummies have other names.
        slopes = len(case.terms) + 2
        ours, theirs = ours[:slopes], theirs[:slopes]
    assert_estimates(ours, theirs, case.estimator.tolerance)


@pytest.mark.parametrize("name", SHARED)
def test_plm_agrees(name, r_fits):
    fitted = [case for case in cases(name) if f"{name}-{case.seed}" in r_fits]
    assert len(fitted) > DRAWS / 2
    for case in fitted:
        try:
            compare(case, r_fits[f"{name}-{case.seed}"])
        except AssertionError as failure:
            failure.add_note(f"{case}\nIn R: {in_r(case)}")
            raise
