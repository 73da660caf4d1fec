"""The methods that compare the treated with their predictions: imputation, and Gardner's two stages."""

import numpy as np

from fepanel._design.restrict import without_rows
from fepanel._estimators.did.cells import Cells, InfluenceSums, names_in_table
from fepanel._estimators.did.lone import Sides, lone_in_levels
from fepanel._estimators.did.method import ByInfluence
from fepanel._estimators.did.regression import cluster_influence, on_dummies, relative_columns, unidentified_note
from fepanel._estimators.did.sample import Staggered
from fepanel._estimators.did.untreated import UntreatedFit, cross_sums, unseen_rows
from fepanel._fitting.identified import unidentified
from fepanel._rows import group_sums, is_nested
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
    sides = Sides(study)
    lone = _lone_cells(study, sides, chosen)
    if leads.size:
        more, notes = _leads(study, sums)
        cells, study = cells.joined(more), study.noting(*notes)
        lone = _lone_leads(study, sides, more.relative) + lone
    return ByInfluence(study, cells, sums.finish(), collinear=collinear, lone=lone)


def two_stage(study: Staggered) -> ByInfluence:
    """Average the prediction errors in every relative period, with the cells' sizes as estimates too."""
    study, fit = _predicted(study)
    relative = study.table.relative
    chosen = np.flatnonzero(study.window.holds(relative) & (relative != -1))
    sums = InfluenceSums(chosen.size, study.cluster.n_levels, with_sizes=True)
    cells = _cell_means(study, fit, chosen, sums, with_sizes=True)
    lone = _lone_cells(study, Sides(study), chosen)
    return ByInfluence(study, cells, sums.finish(), collinear=fit.collinear, lone=lone)


def _lone_cells(study: Staggered, sides: Sides, chosen: Array) -> list[str]:
    """Name the chosen cells whose own rows, or the untreated rows of whose period, are in effect one cluster."""
    table, alone = study.table, study.in_one_cluster
    lone = sides.lone(np.arange(table.cohort.size)) & ~alone[table.cohort]
    if not alone[-1]:
        lone |= sides.lone(np.where(table.relative < 0, table.period, -1))[table.period]
    for effect in study.design.effects:
        # An effect such as region^year narrows the controls further.
        if effect.intercept and not any(is_nested(own, effect.groups) for own in (study.unit, study.time)):
            lone |= lone_in_levels(study, effect.groups) & ~alone[table.cohort]
    return names_in_table(study, chosen[lone[chosen]])


def _lone_leads(study: Staggered, sides: Sides, leads: Array) -> list[str]:
    """Name the leads that are in effect one cluster's, or are measured against one cluster's period -1."""
    table = study.table
    is_lead = np.isfinite(table.relative) & (table.relative < 0)
    side = np.where(is_lead, -table.relative, -1).astype(int)
    lone = sides.lone(side) & (np.bincount(side[is_lead], ~study.in_one_cluster[table.cohort[is_lead]]) > 0)
    return [f"{study.index[1]}::{e}" for e in leads if lone[-e] or lone[1]]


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
    lost = unidentified(core.kept_design("did"), names, core.collinear)
    inside = {name: e for e, name in zip(relative, names, strict=True) if study.window.holds(e)}
    shown = {e: core.names.index(name) for name, e in inside.items() if name not in lost}
    for j in shown.values():
        sums.add(influence[j])
    notes = unidentified_note([name for name in inside if name in lost])
    return Cells.pooled(list(shown), core.coef[list(shown.values())]), notes
