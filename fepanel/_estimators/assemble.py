"""The steps that every estimator takes between its solution and its result."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fepanel._design import Design
from fepanel._estimators.least_squares import LinearFit
from fepanel._results import ModelInfo
from fepanel._support import counted, listing, warn
from fepanel.errors import CollinearityWarning, EstimationError, InferenceWarning
from fepanel.vcov import Covariance, Fit, SmallSample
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
        notes=tuple(notes),
    )


def fit_of(design: Design, solution: LinearFit, ssc: SmallSample, **changes: Any) -> Fit:
    """Hand a least-squares solution on the design's rows to the covariances; `changes` override fields."""
    fields = {
        "nobs": design.nobs,
        "ssc": ssc,
        "_sample": design.sample,
        "_basis_block": solution.basis.values,
        "_to_coef": solution.basis.to_coef,
        "_basis_bread": solution.basis.bread,
        "_resid": solution.resid,
        "_weights": design.weights,
        "_frequencies": design.weights if design.frequency else None,
        "_effects": design.effects,
        "_dispersion": solution.ssr / max(changes.get("nobs", design.nobs) - 1, 1),
    }
    return Fit(**(fields | changes))


def result_fields(
    design: Design, solution: LinearFit, fit: Fit, covariance: Covariance, info: ModelInfo
) -> dict[str, Any]:
    """Estimate the covariance, and give the fields that all results of least squares share."""
    return {
        "nobs": fit.nobs,
        "_info": info,
        "_names": solution.names,
        "_coef": solution.coef,
        "_estimate": estimate_covariance(covariance, fit),
        "_dropped": design.sample.dropped,
        "_collinear": solution.collinear,
        "_design": design,
        "_resid": solution.resid,
        "_fit": fit,
        "_covariance": covariance,
    }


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
    warn(f"{note} Check that the outcome varies, and that no regressor or effect is built from it.", InferenceWarning)
    return [note]
