"""The steps that every estimator takes between its solution and its result."""

from collections.abc import Sequence

import numpy as np

from fepanel._algebra.least_squares import LinearFit
from fepanel._design import Design
from fepanel._fitting.options import Settings
from fepanel._results import Core, ModelInfo
from fepanel._support import caveat, counted, listing, warn
from fepanel.errors import CollinearityWarning, EstimationError
from fepanel.vcov import Fit, SmallSample
from fepanel.vcov._resolve import estimate_covariance


def describe(design: Design, estimator: str, fitstats: Sequence[str], notes: Sequence[str] = ()) -> ModelInfo:
    """Describe a model; the result fills in its covariance."""
    formula = design.formula
    pairs = zip(formula.effects, design.effects, strict=True)
    return ModelInfo(
        estimator=estimator,
        formula=str(formula),
        outcome=formula.outcome.name,
        effects={name: effect.groups.n_levels for term, effect in pairs for name in term.parameter_names},
        vcov="",
        clusters={},
        df=np.inf,
        fitstats=tuple(fitstats),
        factors=design.factors,
        weights=None if design.weights is None else "frequency" if design.frequency else "analytic",
        sample=None,
        notes=tuple(dict.fromkeys((*design.notes, *notes))),
    )


def fit_of(design: Design, solution: LinearFit, ssc: SmallSample, family: str = "ols", z_tests: bool = False) -> Fit:
    """Hand a least-squares solution on the design's rows to the covariances."""
    return Fit(
        nobs=design.nobs,
        ssc=ssc,
        sample=design.sample,
        resid=solution.resid,
        weights=design.weights,
        effects=design.effects,
        dispersion=solution.ssr / max(design.nobs - 1, 1),
        family=family,
        z_tests=z_tests,
        names=solution.names,
        _basis_block=solution.basis.values,
        _to_coef=solution.basis.to_coef,
        _basis_bread=solution.basis.bread,
        _frequencies=design.weights if design.frequency else None,
    )


def solved_core(design: Design, solution: LinearFit, fit: Fit, settings: Settings, info: ModelInfo) -> Core:
    """Estimate the covariance, and give the core of a result of least squares."""
    return Core(
        info=info,
        nobs=fit.nobs,
        names=solution.names,
        coef=solution.coef,
        estimate=estimate_covariance(settings.covariance, fit),
        dropped=design.sample.dropped,
        collinear=solution.collinear,
        design=design,
        resid=solution.resid,
        fit=fit,
        covariance=settings.covariance,
        stopping=settings.stopping,
    )


def check_enough_rows(nobs: int, n_parameters: int) -> None:
    """Raise unless some degrees of freedom are left."""
    if nobs <= n_parameters:
        raise EstimationError(
            f"The model has {counted(n_parameters, 'parameter')}, effects included, and only {counted(nobs, 'row')}. "
            "Use fewer regressors or effects, or more data."
        )


def warn_collinear(collinear: Sequence[str], absorbed: Sequence[str] = ()) -> None:
    """Name the regressors that were removed; `absorbed` are those that the effects alone explain."""
    others = [name for name in collinear if name not in absorbed]
    causes = [f"{listing(absorbed, 12)}: absorbed by (collinear with) the fixed effects"] if absorbed else []
    causes += [f"{listing(others, 12)}: collinear with other regressors"] if others else []
    if causes:
        warn(f"Removed {'; '.join(causes)}. See .collinear.", CollinearityWarning)


def perfect_fit_note(ssr: float, floor: float, outcome: str) -> list[str]:
    """Warn, and give a note, when the residuals are nothing but rounding error."""
    if ssr > floor:
        return []
    note = f"The model fits {outcome} perfectly, so its standard errors and tests mean nothing."
    return [caveat(note, advice="Check that the outcome varies, and that no regressor or effect is built from it.")]
