"""The pairs cluster bootstrap (Efron 1979; Cameron, Gelbach and Miller 2008), by refits."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fepanel._results.core import Core
from fepanel._results.refit.call import Call
from fepanel._results.refit.resampling import Refitted, Resampler, Statistics
from fepanel._support import caveat, counted
from fepanel.errors import DataError, EstimationError, OptionError
from fepanel.vcov import Bootstrap, Estimate
from fepanel.vcov._cluster import FEW_CLUSTERS
from fepanel.vcov._draws import Draws
from fepanel.vcov._resolve import defaults_of

# The failures are a warning, and not only a note, above this share of the draws. It is fepanel's own line.
_MANY_FAILURES = 0.05


def bootstrap_draws(
    core: Core, call: Call | None, bootstrap: Bootstrap, statistics: Statistics, own: Mapping[str, float]
) -> Draws:
    """Refit a model on draws of its clusters, and record the `statistics`, whose `own` values are given."""
    if core.design is None or core.on_partitions:
        core.kept_design("The bootstrap")
    if call is None or not core.traits.resamples:
        core.refuse("The bootstrap", "no one call gives these estimates from resampled rows. Choose another covariance")
    bootstrap = bootstrap if bootstrap.cluster else replace(bootstrap, cluster=_default_cluster(core))
    _check_complete(core, bootstrap)
    resampler = Resampler(core, call, tuple(bootstrap.columns), "The bootstrap")
    size, notes = resampler.clusters.n_levels, _design_notes(core, resampler, bootstrap)
    refitted = resampler.run(resampler.drawn(bootstrap.reps, bootstrap.seed), bootstrap.reps, statistics, own)
    notes += _failure_notes(refitted)
    fit = core.fitted.fit
    has_z_tests = fit.z_tests if fit else np.isinf(core.estimate.df).all()
    label = f"Bootstrap ({len(refitted.values):,} draws{'' if bootstrap.cluster else ' of rows'})"
    clusters = {bootstrap.cluster: size} if bootstrap.cluster else {}
    described = Estimate(np.zeros((0, 0)), np.inf if has_z_tests else size - 1, label, clusters, tuple(notes))
    return Draws(bootstrap, refitted.values, described)


def _default_cluster(core: Core) -> str | None:
    assert core.design is not None
    index, effects = core.design.sample.index, defaults_of(core.design.formula, None).effects
    if index and index.unit:
        return index.time if core.traits.independent_periods else index.unit
    return "^".join(effects[0]) or None if effects else None


def _check_complete(core: Core, bootstrap: Bootstrap) -> None:
    assert core.design is not None
    sample = core.design.sample
    for name in bootstrap.columns:
        if n_missing := int((sample.take(sample.frame.factor(name).codes) < 0).sum()):
            raise DataError(
                f"{name!r} is missing in {counted(n_missing, 'row')} of the sample, which no cluster would hold. Fill "
                f'it in, or fit with subset="{name}.notna()".'
            )


def _design_notes(core: Core, resampler: Resampler, bootstrap: Bootstrap) -> list[str]:
    """Refuse the clusters that cannot be drawn, and warn of those that give too small a variance."""
    size, traits, notes = resampler.clusters.n_levels, core.traits, list[str]()
    if size < 2:
        raise EstimationError(f"{bootstrap.cluster!r} has only one cluster in the sample. Draw a finer variable.")
    if core.design is not None and core.design.frequency and not bootstrap.cluster:
        raise OptionError('Under frequency weights a row is several observations. Name clusters, or use vcov="hetero".')
    if traits.spatial and not resampler.holds_periods:
        raise OptionError("Each unit has its own place in W, so none can be drawn twice. Draw whole periods.")
    if traits.correlated_units and not resampler.holds_periods:
        note = (
            "The model takes a period's units to be correlated, and these draws do not, so the errors may be too small."
        )
        notes.append(caveat(note, advice="Compare them with the model's own."))
    if size < FEW_CLUSTERS:
        notes.append(caveat(f"With only {size} clusters to draw, bootstrap errors are too small."))
    return notes


def _failure_notes(refitted: Refitted) -> list[str]:
    n_failed, n_fitted = refitted.failures.total(), len(refitted.values)
    if not n_failed:
        return []
    cause = refitted.failures.most_common(1)[0][0]
    note = f"{n_failed:,} of the bootstrap's {n_failed + n_fitted:,} draws failed"
    if n_fitted < max(n_failed, 2):
        raise EstimationError(
            f"{note}, most often thus: {cause} Draw clusters that hold whole units, and absorb or pool any dummy that "
            "lies in few of them."
        )
    note += f" and are left out, most often thus: {cause}"
    if n_failed <= _MANY_FAILURES * (n_failed + n_fitted):
        return [note]
    return [caveat(note, advice="The others are no random sample, so the standard errors may be too small.")]
