"""The entry point."""

from typing import Any

import numpy as np
import pandas as pd

from fepanel._diagnostics._subject import linear_model
from fepanel._diagnostics.diagnosis.assignment import regrouped
from fepanel._diagnostics.diagnosis.covariances import Chooser, Errors, compared
from fepanel._diagnostics.diagnosis.layout import Layout, evident_index, layout_of
from fepanel._diagnostics.diagnosis.models import ModelAdvice
from fepanel._diagnostics.diagnosis.report import Diagnosis
from fepanel._diagnostics.diagnosis.scores import Scores
from fepanel._diagnostics.diagnosis.shocks import Shocks
from fepanel._diagnostics.diagnosis.survey import Survey
from fepanel._diagnostics.diagnosis.timing import indexed
from fepanel._public import public
from fepanel._results import Result, core_of
from fepanel.errors import EstimationError
from fepanel.vcov import Estimate
from fepanel.vcov._wider import half_widths


@public
def diagnose(m: Any, *, W: Any = None) -> Diagnosis:
    """Run the specification tests that are valid for a model, and recommend its standard errors.

    The result shows the findings, the standard errors under each usual covariance, and one recommendation with its
    reason and the call to make. A test that cannot run, or cannot be trusted at this N and T, is listed with the
    reason. The advice is for the slopes, not the intercept. Where no interval can be trusted, the report opens with a
    warning, and `recommended_vcov` gives it too.

    Args:
        m: A linear model from `feols` or `plm`. With no index, its clusters and effects are the groupings, and one
            that is plainly time is taken as time. With weights or instruments, only the tests on the scores run.
        W: Spatial weights, as `moran_test` takes them, to add the spatial tests.

    Returns:
        An object with `findings`, `tests`, `skipped`, `standard_errors`, `recommendation`, `recommended_vcov`,
        `call` and `plot()`.

    Example:
        >>> m = fp.feols("I ~ CF + Q | firm + year", fp.datasets.investment(), index=("firm", "year"))
        >>> report = fp.diagnose(m)
        >>> robust = m.with_vcov(report.recommended_vcov)
    """
    subject, guessed = linear_model(m, "diagnose"), ""
    errors = Errors(lambda spec: core_of(m.with_vcov(spec)).estimate, len(core_of(m).names))
    placed = m
    if index := evident_index(m, subject):
        placed, guessed = (
            indexed(m, index),
            f"The fit has no index, so {index.unit} is taken as the unit and {index.time} as time.",
        )
        subject = linear_model(placed, "diagnose")
    layout, averaging = layout_of(placed, subject), core_of(m).averaging
    if not layout.focus:
        raise EstimationError("diagnose advises on coefficients, and this model has none. Add a regressor.")
    fit = subject.fit.combined(averaging.shares) if averaging else subject.fit
    scores = Scores(fit, list(layout.focus.values()))
    layout = regrouped(subject, layout, scores)
    shocks = Shocks(scores, layout)
    survey, choice = Survey(placed, subject, layout, shocks, W), Chooser(fit, layout, shocks, errors).choice()
    specs = compared(layout)
    if choice.spec not in specs.values():
        specs[choice.spec.partition(" ~")[0]] = choice.spec
    failures = {f"Standard errors, {label}": errors.failures[s] for label, s in specs.items() if s in errors.failures}
    return Diagnosis(
        _title=f"Diagnosis of {m.info.estimator}: {m.info.formula}",
        _shape=tuple(filter(None, [layout.describe(m.nobs), guessed, _own_covariance(core_of(m).estimate)])),
        _findings=tuple(survey.findings),
        _failures=failures,
        _table=_table(m, {label: errors.under(spec) for label, spec in specs.items()}),
        _chosen=next(label for label, spec in specs.items() if spec == choice.spec),
        _choice=choice,
        _remarks=tuple(ModelAdvice(subject, layout, survey, _slopes(m, layout, errors.under(choice.spec))).remarks()),
        _resid=subject.resid,
        _layout=layout,
    )


def _own_covariance(estimate: Estimate) -> str:
    return f"Standard errors as fitted: {estimate.label}" + f" by {' and '.join(estimate.clusters)}" * bool(
        estimate.clusters
    )


def _table(m: Result, estimates: dict[str, Estimate]) -> pd.DataFrame:
    core = core_of(m)
    errors = {
        label: np.sqrt(found.matrix.diagonal()) for label, found in ({"as fitted": core.estimate} | estimates).items()
    }
    return pd.DataFrame({"estimate": core.coef} | errors, m.coef().index)


def _slopes(m: Result, layout: Layout, estimate: Estimate) -> pd.DataFrame:
    columns = [core_of(m).coef, np.sqrt(estimate.matrix.diagonal()), half_widths(estimate)]
    rows = np.transpose(columns)[list(layout.focus.values())]
    return pd.DataFrame(rows, list(layout.focus), ["estimate", "error", "half_width"])
