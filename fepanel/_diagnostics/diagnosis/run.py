"""The entry point."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from fepanel._boundary import public
from fepanel._data import PanelIndex
from fepanel._diagnostics._linear_model import linear_model, without_constant
from fepanel._diagnostics.diagnosis.assignment import regrouped
from fepanel._diagnostics.diagnosis.covariances import Chooser, CovarianceMenu, compared
from fepanel._diagnostics.diagnosis.examination import Examination
from fepanel._diagnostics.diagnosis.layout import evident_index, layout_of
from fepanel._diagnostics.diagnosis.models import ModelAdvice
from fepanel._diagnostics.diagnosis.report import Diagnosis
from fepanel._diagnostics.diagnosis.scores import RowInfluence
from fepanel._diagnostics.diagnosis.shocks import Shocks
from fepanel._diagnostics.diagnosis.spurious import integration_remarks
from fepanel._diagnostics.diagnosis.timing import indexed
from fepanel._results import core_of
from fepanel.errors import EstimationError
from fepanel.vcov import Estimate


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
    m = without_constant(m)
    lm, fitted = linear_model(m, "diagnose"), cache(m.with_vcov)
    index = evident_index(m, lm)
    placed = indexed(m, index) if index else m
    lm = linear_model(placed, "diagnose") if index else lm
    layout, core = layout_of(placed, lm), core_of(m)
    if not layout.focus:
        raise EstimationError("diagnose advises on coefficients, and this model has none. Add a regressor.")
    fit = lm.fit.combined(core.averaging.shares) if core.averaging else lm.fit
    scores = RowInfluence(fit, list(layout.focus.values()))
    layout = regrouped(lm, layout, scores)
    shocks, errors = Shocks(scores, layout), CovarianceMenu(lambda spec: core_of(fitted(spec)).estimate, fit.n_coef)
    examination, choice = Examination(placed, lm, layout, shocks, W), Chooser(fit, layout, shocks, errors).choice()
    specs = compared(layout)
    if choice.spec not in specs.values():
        specs[choice.spec.partition(" ~")[0]] = choice.spec
    estimates = {"as fitted": core.estimate} | {label: errors.under(spec) for label, spec in specs.items()}
    columns = {label: np.sqrt(estimate.matrix.diagonal()) for label, estimate in estimates.items()}
    failures = {f"Standard errors, {label}": errors.failures[s] for label, s in specs.items() if s in errors.failures}
    robust = m if choice.spec in errors.failures else fitted(choice.spec)
    remarks = integration_remarks(lm, layout) + ModelAdvice(lm, layout, examination, robust).remarks()
    return Diagnosis(
        _title=f"Diagnosis of {core.info.estimator}: {core.info.formula}",
        _shape=(layout.describe(m.nobs), *_facts(core.estimate, index)),
        _findings=tuple(examination.findings),
        _failures=failures,
        _table=pd.DataFrame({"estimate": core.coef} | columns, m.coef().index),
        _chosen=next(label for label, spec in specs.items() if spec == choice.spec),
        _choice=choice,
        _remarks=tuple(sorted(remarks, key=lambda remark: not remark.urgent)),
        _resid=lm.resid,
        _layout=layout,
    )


def _facts(own: Estimate, guessed: PanelIndex | None) -> list[str]:
    """Say what was taken for the index, and name the fit's own covariance."""
    facts = [f"Standard errors as fitted: {own.label}" + f" by {' and '.join(own.clusters)}" * bool(own.clusters)]
    if guessed:
        facts.insert(0, f"The fit has no index, so {guessed.unit} is taken as the unit and {guessed.time} as time.")
    return facts
