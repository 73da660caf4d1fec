"""The methods that compare the treated with their predictions: imputation, and Gardner's two stages."""

import numpy as np

from fepanel._design.restrict import without_rows
from fepanel._estimators.did.cells import Cells, InfluenceSums
from fepanel._estimators.did.method import ByInfluence
from fepanel._estimators.did.regression import cluster_influence, on_dummies, relative_columns, unidentified_note
from fepanel._estimators.did.sample import Staggered
from fepanel._estimators.did.untreated import UntreatedFit, cross_sums, unseen_rows
from fepanel._rows import group_sums
from fepanel._support import Array, caveat, counted, withheld
from fepanel.errors import DataWarning, EstimationError
from fepanel.vcov import IID


def imputation(study: Staggered) -> ByInfluence:
    """Average the prediction errors from treatment on, and take the leads from a regression on the untreated."""
    study, fit = _predicted(study)
    relative = study.table.relative
    chosen = np.flatnonzero(study.window.holds(relative) & (relative >= 0))
    leads = np.unique(relative[study.window.holds(relative) & (relative < -1)])
    sums = InfluenceSums(chosen.size + leads.size, study.cluster.n_levels, with_sizes=False)
    cells, collinear = _cell_means(study, fit, chosen, sums, with_sizes=False), fit.collinear
    del fit  # The next regression needs its memory.
    if leads.size:
        more, notes = _leads(study, sums)
        cells, study = cells.joined(more), study.noting(*notes)
    return ByInfluence(study, cells, sums.finish(), collinear=collinear)


def two_stage(study: Staggered) -> ByInfluence:
    """Average the prediction errors in every relative period, with the cells' sizes as estimates too."""
    study, fit = _predicted(study)
    relative = study.table.relative
    chosen = np.flatnonzero(study.window.holds(relative) & (relative != -1))
    sums = InfluenceSums(chosen.size, study.cluster.n_levels, with_sizes=True)
    cells = _cell_means(study, fit, chosen, sums, with_sizes=True)
    return ByInfluence(study, cells, sums.finish(), collinear=fit.collinear)


def _predicted(study: Staggered) -> tuple[Staggered, UntreatedFit]:
    """Fit the untreated rows, and drop the treated ones that they cannot predict."""
    before = study.design.nobs
    study = _without(study, unseen_rows(study.design, study.treated))
    fit = UntreatedFit(study.design, study.treated)
    if (undetermined := fit.undetermined_rows()).any():
        study = _without(study, undetermined)
        fit = UntreatedFit(study.design, study.treated)
    if study.design.nobs < before:
        note = (
            f"Dropped {counted(before - study.design.nobs, 'treated row')} that the untreated rows cannot predict, "
            "as in a period or a level of an effect with no untreated unit."
        )
        study = study.noting(caveat(note, DataWarning))
    return study, fit


def _without(study: Staggered, removed: Array) -> Staggered:
    if not removed.any():
        return study
    if removed[study.treated].all():
        raise EstimationError(
            "The untreated rows cannot predict any treated row. Remove the effects and controls that vary only under "
            "treatment, such as the treatment itself or cohort by period."
        )
    return study.on(without_rows(study.design, removed, "no prediction"))


def _cell_means(study: Staggered, fit: UntreatedFit, chosen: Array, sums: InfluenceSums, with_sizes: bool) -> Cells:
    table, cluster = study.table, study.cluster
    groups = table.groups
    weights = np.ones(fit.resid.size) if study.design.weights is None else study.design.weights
    size = group_sums(groups, [weights])[0]
    share = weights / size[groups.codes]
    mean = group_sums(groups, [fit.resid], share)[0]
    own = cross_sums(groups, cluster, share * (fit.resid - mean[groups.codes]))
    sizes = cross_sums(groups, cluster, weights) if with_sizes else None
    for cell, error in zip(chosen, fit.prediction_errors(groups, chosen, share, cluster), strict=True):
        sums.add(own[[cell]].toarray()[0] - error, None if sizes is None else sizes[[cell]].toarray()[0])
    relative = table.relative[chosen].astype(int)
    return Cells(relative, table.cohort[chosen], table.period[chosen], size[chosen], mean[chosen])


def _leads(study: Staggered, sums: InfluenceSums) -> tuple[Cells, list[str]]:
    """Run the two-way event study on the untreated rows, singletons included."""
    treated = study.treated
    rows = study.on(without_rows(study.design, treated, "treated"))
    relative, column = relative_columns(rows.table.relative)
    names = [f"{study.index[1]}::{e}" for e in relative]
    with withheld():
        core = on_dummies(rows, column, names, rows.settings._replace(covariance=IID())).core
    assert core.fit is not None
    influence = cluster_influence(core.fit, study, np.flatnonzero(~treated))
    found = [(e, core.names.index(name)) for e, name in zip(relative, names, strict=True) if name in core.names]
    shown = {e: j for e, j in found if study.window.holds(e)}
    for j in shown.values():
        sums.add(influence[j])
    notes = unidentified_note([name for name in names if name not in core.names])
    return Cells.pooled(list(shown), core.coef[list(shown.values())]), notes
