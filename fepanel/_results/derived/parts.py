"""What estimates that are derived from a fit have in common: their core, and their covariance from the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fepanel._absorb.effects import reciprocal
from fepanel._design import Design
from fepanel._results.core import Core
from fepanel._results.info import ModelInfo
from fepanel._support import Array
from fepanel.vcov import EWC, HC, Cluster, Conley, Covariance, DriscollKraay, Estimate, NeweyWest
from fepanel.vcov._hat import NULL, leverage
from fepanel.vcov._score_fit import scoring


@dataclass(frozen=True, kw_only=True, eq=False)
class DerivedCore(Core):
    """Estimates with a covariance, and no rows of their own."""

    def kept_structure(self, member: str) -> Design:
        self.refuse(member, "it is derived from a fit, and has no rows of its own. Ask the model that it came from")


def derived(
    model: Core, info: ModelInfo, kind: str, names: Sequence[str], coef: Array, estimate: Estimate, notes: Sequence[str]
) -> Core:
    """Give the core of estimates of some `kind`, which keeps the sample and the caveats of their model."""
    estimate = estimate.described(names)
    own = {*map(str, model.estimate.notes), *map(str, estimate.notes)}
    kept = (*(note for note in info.notes if note not in own), *notes)
    return DerivedCore(
        info=replace(info, estimator=f"{info.estimator}, {kind}", fitstats=(), factors=(), notes=kept),
        nobs=model.nobs,
        names=tuple(names),
        coef=coef,
        estimate=estimate,
        dropped=model.dropped,
    )


def summed_as_slopes(model: Core, covariance: Covariance, influence: Array, member: str) -> Estimate:
    """Sum and scale (m, n) influences as the covariance does those of the slopes. They are for one unit of weight."""
    fit = model.kept_regression(member)
    if not isinstance(covariance, HC | Cluster | NeweyWest | DriscollKraay | EWC | Conley):
        model.refuse(
            member,
            f"its covariance, {model.estimate.label}, is defined for the slopes alone. Choose clustering, "
            '"hetero", "NW", "DK" or "conley" with with_vcov first',
        )
    label = f"HC{covariance.kind}" if isinstance(covariance, HC) else model.estimate.label
    if isinstance(covariance, HC) and covariance.kind > 1:
        left = 1 - leverage(fit, label)
        influence, covariance = influence * reciprocal(left * (left > NULL)) ** ((covariance.kind - 1) / 2), HC(0)
    found = covariance.estimate(scoring(fit, influence if fit.weights is None else influence * fit.weights))
    notes = tuple(dict.fromkeys((*model.estimate.notes, *found.notes)))
    return replace(found, label=label, notes=notes)


def without_unknown(estimate: Estimate, unknown: Array) -> Estimate:
    """Show some estimates' variances as NaN."""
    return replace(estimate, matrix=np.where(unknown | unknown[:, None], np.nan, estimate.matrix))
