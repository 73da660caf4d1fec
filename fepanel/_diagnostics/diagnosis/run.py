"""The entry point."""

from typing import Any

import pandas as pd

from fepanel._diagnostics._subject import linear_model
from fepanel._diagnostics.diagnosis.covariances import Errors, choose, compared
from fepanel._diagnostics.diagnosis.layout import layout_of
from fepanel._diagnostics.diagnosis.models import ModelAdvice
from fepanel._diagnostics.diagnosis.report import Diagnosis
from fepanel._diagnostics.diagnosis.survey import Survey
from fepanel._public import public


@public
def diagnose(m: Any, *, W: Any = None) -> Diagnosis:
    """Run the specification tests that are valid for a model, and recommend its standard errors.

    The result shows the findings, the standard errors under each usual covariance, and one recommendation with its
    reason and the call to make. A test that cannot run, or cannot be trusted at this N and T, is listed with the
    reason. The advice is for the slopes, not the intercept.

    Args:
        m: A linear model from `feols` or `plm`. With no index, its clusters and effects are the groupings, and the
            tests that need time are left out. With weights or instruments, only the tests on the scores run.
        W: Spatial weights, as `moran_test` takes them, to add the spatial tests.

    Returns:
        An object with `findings`, `tests`, `skipped`, `standard_errors`, `recommendation`, `recommended_vcov`,
        `call` and `plot()`.

    Example:
        >>> m = fp.feols("I ~ CF + Q | firm + year", fp.datasets.investment(), index=("firm", "year"))
        >>> report = fp.diagnose(m)
        >>> robust = m.with_vcov(report.recommended_vcov)
    """
    subject = linear_model(m, "diagnose")
    layout, errors = layout_of(m, subject), Errors(m)
    survey = Survey(m, subject, layout, W)
    choice, specs = choose(layout, survey, errors, subject.kind), compared(layout)
    if choice.spec not in specs.values():
        specs[choice.spec.partition(" ~")[0]] = choice.spec
    table = pd.DataFrame({"estimate": m.coef(), **{label: errors.under(spec) for label, spec in specs.items()}})
    failures = {f"Standard errors, {label}": errors.failures[s] for label, s in specs.items() if s in errors.failures}
    return Diagnosis(
        _title=f"Diagnosis of {m.info.estimator}: {m.info.formula}",
        _shape=layout.describe(m.nobs),
        _findings=tuple(survey.findings),
        _failures=failures,
        _table=table,
        _chosen=next(label for label, spec in specs.items() if spec == choice.spec),
        _choice=choice,
        _remarks=tuple(ModelAdvice(subject, layout, survey, choice).remarks()),
        _resid=subject.resid,
        _layout=layout,
    )
