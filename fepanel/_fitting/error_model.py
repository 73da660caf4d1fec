"""The result that the error models share."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fepanel._design import Design
from fepanel._fitting.assemble import Inference, core_from
from fepanel._fitting.panel import panel_of
from fepanel._fitting.residual_fit import residual_stats
from fepanel._results import LINEAR_MEAN, Core, ModelInfo
from fepanel._results.fitted import OneOrSeveral
from fepanel._results.summary import Facts
from fepanel._support import Array


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ErrorModelResult(OneOrSeveral):
    """A model with structured errors. Its residuals and their statistics are on the outcome's own scale."""

    converged: bool = True
    """True for every result: an iteration that does not reach its tolerance raises ConvergenceError."""


def error_core(
    design: Design,
    info: ModelInfo,
    coef: dict[str, float],
    inference: Inference,
    resid: Array,
    details: Facts,
    stats: dict[str, Any],
    collinear: tuple[str, ...],
    has_mean: bool = True,
) -> Core:
    """Give the core of an `ErrorModelResult`, adding the panel's shape and the residuals' statistics.

    `has_mean` says that the outcome's mean is the regressors times these coefficients.
    """
    stats = residual_stats(design, resid) | stats
    if "n_units" in stats:
        details = [("Panel", panel_of(design.sample).shape()), *details]
    return core_from(
        design,
        info,
        list(coef),
        np.array(list(coef.values()), float),
        inference,
        resid=resid,
        collinear=collinear,
        stats=stats,
        facts=tuple(details),
        means=LINEAR_MEAN if has_mean else {},
    )


def likelihood_stats(ll: float, n_parameters: int, nobs: int) -> dict[str, float]:
    """Give the log-likelihood and its criteria. As in feols, the error variance is not counted as a parameter."""
    return {"ll": ll, "aic": 2 * (n_parameters - ll), "bic": float(np.log(nobs)) * n_parameters - 2 * ll}
