"""The steps that every estimator takes between its solution and its result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fepanel._algebra.least_squares import LinearFit
from fepanel._design import Design
from fepanel._fitting.options import Settings
from fepanel._results import LINEAR_MEAN, Core, ModelInfo
from fepanel._support import Array, caveat, counted, listing, warn
from fepanel.errors import CollinearityWarning, EstimationError
from fepanel.vcov import Covariance, Estimate, Fit, SmallSample
from fepanel.vcov._regression_fit import RegressionFit
from fepanel.vcov._resolve import estimate_covariance
from fepanel.vcov._traits import LINEAR, Traits

Inference = tuple[Fit, Covariance] | tuple[Traits, Estimate]
"""A model's scores with the user's covariance, or its traits with a covariance of its own."""

PROJECTION = replace(LINEAR, family="ols", projection=True)
OLS = replace(PROJECTION, plain=True, ordinary=True)
INSTRUMENTED = replace(LINEAR, family="iv", instrumented=True)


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


def fit_of(
    design: Design, solution: LinearFit, ssc: SmallSample, traits: Traits, z_tests: bool = False
) -> RegressionFit:
    """Hand a least-squares solution on the design's rows to the covariances."""
    return RegressionFit(
        nobs=design.nobs,
        ssc=ssc,
        sample=design.sample,
        resid=solution.resid,
        weights=design.weights,
        effects=design.effects,
        dispersion=solution.ssr / max(design.nobs - 1, 1),
        traits=traits,
        z_tests=z_tests,
        names=solution.names,
        _basis_block=solution.basis.values,
        _to_coef=solution.basis.to_coef,
        _basis_bread=solution.basis.bread,
        _frequencies=design.weights if design.frequency else None,
    )


def core_from(
    design: Design,
    info: ModelInfo,
    names: Sequence[str],
    coef: Array,
    inference: Inference,
    **parts: Any,
) -> Core:
    """Make the core of any result. The `parts` are its other fields, such as `resid`, `stats` and `means`."""
    source, covariance = inference
    if isinstance(source, Fit) and isinstance(covariance, Covariance):
        estimate = estimate_covariance(covariance, source)
        parts |= {"traits": source.traits, "fit": source, "covariance": covariance, "estimate": estimate}
    else:
        parts |= {"traits": source, "estimate": covariance}
    parts = {"nobs": design.nobs, "dropped": design.sample.dropped, **parts}
    return Core(info=info, names=tuple(names), coef=coef, design=design, **parts)


def solved_core(design: Design, solution: LinearFit, fit: Fit, settings: Settings, info: ModelInfo) -> Core:
    """Give the core of a result of least squares."""
    return core_from(
        design,
        info,
        solution.names,
        solution.coef,
        (fit, settings.covariance),
        nobs=fit.nobs,
        collinear=solution.collinear,
        resid=solution.resid,
        stopping=settings.stopping,
        means=LINEAR_MEAN,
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


def perfect_fit_note(design: Design) -> list[str]:
    """Warn, and give a note, that the residuals are nothing but rounding error."""
    note = f"The model fits {design.formula.outcome.name} perfectly, so its standard errors and tests mean nothing."
    return [caveat(note, advice="Check that the outcome varies, and that no regressor or effect is built from it.")]
