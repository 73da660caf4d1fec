"""Every estimator against every shared keyword, covariance, result member, table format and kind of frame.

Each cell is right or refuses with one of our errors. `REQUIRED` lists the cells that may not refuse.
"""

import pickle
import zipfile
from functools import partial

import pytest

import fepanel as fp
from tests.every_estimator.frames import BAD_FRAMES, FRAMES, bad_frame, dates, frame, odd_names, origin, units
from tests.every_estimator.keywords import (
    cluster,
    covariance,
    frequency_weights,
    lean,
    offset,
    panel_id,
    several,
    ssc,
    subset,
    time_step,
    unknown_keyword,
    weights,
)
from tests.every_estimator.members import (
    aggregate,
    bias_corrected,
    cluster_array,
    decompose,
    estimate,
    fitstat,
    fixef,
    given_covariance,
    hatvalues,
    inference,
    margins,
    model_matrix,
    obs,
    owns_its_data,
    pickled,
    predict,
    predict_errors,
    resid,
    ritest,
    romano_wolf,
    scaled_resid,
    summary,
    table,
    update,
    variable_lists,
    weak_instruments,
)
from tests.every_estimator.models import MODELS, STUDIES, assert_same, base, fit

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")


def each(check, names):
    return {f"{check.__name__}:{name}": partial(check, name) for name in names}


def named(*checks):
    return {check.__name__: check for check in checks}


COVARIANCES = ["iid", "hetero", "HC0", "HC2", "HC3", "cluster", "twoway", "~state", "CR2", "CR3"]
COVARIANCES += ["NW(2)", "DK(2)", "DKC(6)", "PCSE", "conley(100) ~ lat + lon", "jackknife", "EWC(6)"]
REQUIRED = {
    **named(subset, panel_id, time_step, unknown_keyword, inference, summary, pickled, units, odd_names),
    **named(update, variable_lists, several),
    **named(estimate),
    **each(table, ["__str__", "to_latex", "to_markdown", "to_html", "to_typst", "to_frame"]),
    **each(frame, FRAMES),
    **each(bad_frame, BAD_FRAMES),
}
OPTIONAL = {
    **named(
        weights, frequency_weights, cluster, ssc, offset, lean, resid, predict, fixef, owns_its_data, dates, origin
    ),
    **named(obs, model_matrix, hatvalues, scaled_resid, aggregate, given_covariance, cluster_array),
    **each(fitstat, ["n", "my", "g", "sq.cor", "apr2", "wpr2", "f", "wf", "wald.p"]),
    **named(margins, decompose, bias_corrected, ritest, romano_wolf, weak_instruments),
    **each(covariance, COVARIANCES),
    **each(fitstat, ["r2", "ar2", "wr2", "war2", "pr2", "rmse", "ssr", "ll", "aic", "bic", "wald"]),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("check", REQUIRED | OPTIONAL)
def test_cell(check, model):
    try:
        (REQUIRED | OPTIONAL)[check](model)
    except fp.FepanelError:
        # Least squares with absorbed effects has every feature.
        if check in REQUIRED or model == "feols":
            raise


def updated(model):
    m = pickle.loads(pickle.dumps(base(model))).aggregate()
    assert_same(m.update(". ~ . - x1").update(". ~ . + x1", cluster="state"), fit(model, cluster="state").aggregate())


OF_STUDIES = named(subset, panel_id, time_step, unknown_keyword, pickled, units, weights, updated, several)
OF_THEIR_SAMPLE = each(frame, FRAMES) | each(bad_frame, BAD_FRAMES)
OF_REGRESSION_STUDIES = named(resid, predict, fixef, owns_its_data, obs)


@pytest.mark.parametrize("check", OF_THEIR_SAMPLE)
def test_study_sample(check):
    OF_THEIR_SAMPLE[check]("did-cs")  # The methods share one sample.


@pytest.mark.parametrize("model", STUDIES)
@pytest.mark.parametrize("check", OF_STUDIES | OF_REGRESSION_STUDIES)
def test_study(check, model):
    if check in OF_STUDIES or model in ("did-twfe", "did-sunab"):
        (OF_STUDIES | OF_REGRESSION_STUDIES)[check](model)
    else:
        with pytest.raises(fp.errors.OptionError, match="not one regression"):
            OF_REGRESSION_STUDIES[check](model)


@pytest.mark.parametrize("model", MODELS)
def test_errors_of_predictions(model):
    try:
        predict_errors(model)
    except fp.FepanelError:
        assert model not in ("feols-pooled", "probit", "plm-pooling", "plm-random")


@pytest.mark.parametrize("model", MODELS)
def test_word(model, tmp_path):
    fp.etable(base(model)).save(tmp_path / "table.docx")
    assert "x1" in zipfile.ZipFile(tmp_path / "table.docx").read("word/document.xml").decode()
