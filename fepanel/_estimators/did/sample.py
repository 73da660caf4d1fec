"""The one sample that every method uses, with each row's cohort and period."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fepanel._data import Calendar, Clock, Factor, by_level, level_text
from fepanel._design import Design, Designer, Sample
from fepanel._design.event_time import length_notes, period_length
from fepanel._estimators.did.timing import NEVER, Timing
from fepanel._fitting.options import Settings
from fepanel._fitting.panel import index_effects, panel_design
from fepanel._formula import Formula
from fepanel._rows import Groups, code_integers, is_nested
from fepanel._support import Array, caveat, counted, listing, withheld
from fepanel.errors import DataError, DataWarning
from fepanel.vcov import Cluster


class Window(NamedTuple):
    """The first and the last relative period that are shown."""

    first: float = -np.inf
    last: float = np.inf

    def holds(self, relative: Any) -> Any:
        """Mark the relative periods inside it. The never treated, at minus infinity, are outside."""
        return np.isfinite(relative) & (relative >= self.first) & (relative <= self.last)


class CellRows(NamedTuple):
    """The pairs of a cohort and a period that have rows."""

    groups: Groups
    """Each row's cell."""
    cohort: Array
    period: Array
    relative: Array
    """Periods since treatment; minus infinity for the never treated."""


@dataclass(frozen=True, eq=False)
class Staggered:
    """A design whose units are treated from different periods on."""

    design: Design
    timing: Timing
    settings: Settings
    window: Window
    label: str
    """The method's name in tables."""
    choices: Mapping[str, str]
    """The value of each option that the method has, `control` among them."""

    @property
    def clock(self) -> Clock:
        """The rows' places."""
        return self.design.sample.clock("did")

    @property
    def index(self) -> tuple[str, ...]:
        """The names of the unit and time columns."""
        return self.clock.names

    @property
    def unit(self) -> Factor:
        """Each row's unit."""
        return self.clock.unit

    @property
    def time(self) -> Factor:
        """Each row's period."""
        return self.clock.time

    @property
    def ticks(self) -> Array:
        """Each period's place on the clock."""
        return self.clock.ticks

    @property
    def period_length(self) -> str | None:
        """How long a relative period is, where the names do not tell."""
        return period_length(Calendar(self.timing.time.labels, self.timing.ticks), self.index[1])

    @property
    def grouping(self) -> tuple[str, ...]:
        """The columns whose groups the influence is summed in: the one way of clustering, or else the unit."""
        covariance = self.settings.covariance
        ways = covariance.groupings if isinstance(covariance, Cluster) else ()
        return ways[0] if len(ways) == 1 else self.index[:1]

    @property
    def cluster(self) -> Factor:
        """Each row's cluster."""
        return self.design.sample.factor(self.grouping)

    @cached_property
    def _cohorts(self) -> tuple[Array, Array]:
        start = self.timing.start
        if self.unit.n_levels < start.size:
            start = start[by_level(self.unit, self.design.sample.take(self.timing.unit.codes))]
        return np.unique(start, return_inverse=True)

    @property
    def starts(self) -> Array:
        """Each cohort's first treated tick, rising, with the never treated last."""
        return self._cohorts[0]

    @property
    def cohort(self) -> Array:
        """Each unit's cohort, as a position in `starts`."""
        return self._cohorts[1]

    @cached_property
    def table(self) -> CellRows:
        """The cells, by cohort and then by period."""
        n_periods = self.time.n_levels
        pairs = (self.cohort * n_periods)[self.unit.codes]
        pairs += self.time.codes
        groups, present = code_integers(pairs, 0, self.starts.size * n_periods)
        cohort, period = np.divmod(present, n_periods)
        return CellRows(groups, cohort, period, self.ticks[period] - self.starts[cohort])

    @cached_property
    def in_one_cluster(self) -> Array:
        """Mark the cohorts that lie in one cluster."""
        cluster = self.cluster
        if cluster is self.unit:
            return np.asarray(np.bincount(self.cohort) == 1)
        cohorts = Groups(self.cohort[self.unit.codes], self.starts.size)
        spread = cohorts.codes[by_level(cohorts, cluster.codes)[cohorts.codes] != cluster.codes]
        return np.asarray(np.bincount(spread, minlength=cohorts.n_levels) == 0)

    @property
    def treated(self) -> Array:
        """Mark the treated rows."""
        return np.asarray((self.table.relative >= 0)[self.table.groups.codes])

    def cohort_names(self, cohorts: Sequence[int] | Array) -> list[str]:
        """Write some cohorts as the data does."""
        return ["never treated" if at == NEVER else level_text(self.timing.labels[at]) for at in self.starts[cohorts]]

    def noting(self, *notes: str) -> "Staggered":
        """Add notes for the summary."""
        return self.on(replace(self.design, notes=(*self.design.notes, *notes))) if notes else self

    def on(self, design: Design) -> "Staggered":
        """Give the same study on another design. What is known of its rows is kept, if they are the same."""
        other = replace(self, design=design)
        if design.sample is self.design.sample:
            vars(other).update({name: value for name, value in vars(self).items() if name != "design"})
        return other


def cohort_facts(study: Staggered) -> tuple[tuple[str, str], ...]:
    """Describe the cohorts, for the summary."""
    sizes = np.bincount(study.cohort)
    names = study.cohort_names(np.arange(sizes.size))
    *treated, never = (f"{name} ({size:,})" for name, size in zip(names, sizes, strict=True))
    return (("Cohorts (units)", f"{listing(treated)}; {never}"),)


def uncompared_facts(study: Staggered, n_compared: int) -> tuple[tuple[str, str], ...]:
    """Count the treated rows inside the window that are in the sample, but in no effect."""
    table = study.table
    n_treated = int(table.groups.counts[study.window.holds(table.relative) & (table.relative >= 0)].sum())
    if n_compared == n_treated:
        return ()
    return (("In no effect", f"{n_treated - n_compared:,} of {n_treated:,} treated rows, which have no comparison"),)


def with_two_way_effects(formula: Formula, designer: Designer) -> Formula:
    """Put the unit and period effects first, unless the formula has them."""
    own = [effect.factors for effect in formula.effects if effect.intercept]
    implied = [effect for effect in index_effects(designer.all_rows, "twoways") if effect.factors not in own]
    return replace(formula, effects=(*implied, *formula.effects))


def open_study(
    designer: Designer,
    formula: Formula,
    timing: Timing,
    settings: Settings,
    window: Window,
    label: str,
    choices: Mapping[str, str],
) -> Staggered:
    """Choose the rows: every unit is seen untreated, and every period has controls."""
    needs = [timing.column, *settings.covariance.columns]
    first = Staggered(panel_design(designer, formula, needs=needs), timing, settings, window, label, choices)
    study, notes = first, []
    for without in (_without_undated, _without_always_treated):
        sample, said = without(study)
        study = study if sample is study.design.sample else study.on(replace(study.design, sample=sample))
        notes += said
    if study.starts[-1] != NEVER:
        sample, timing, note = _with_last_cohort_as_control(study)
        notes.append(note)
        study = replace(study, timing=timing)
    if sample is not first.design.sample:
        with withheld():  # It is built again so that a factor has only the levels that are left.
            design = panel_design(designer, formula, needs=needs, within=sample.rows)
        study = replace(study, design=replace(design, sample=sample, notes=first.design.notes))
    if not (study.table.relative >= 0).any():
        raise DataError(
            f"No row of the sample is treated. Check {timing.column!r}, the subset and the missing values. A cohort "
            f"is the first {study.index[1]} in which a unit is treated."
        )
    return study.noting(*notes, *_cluster_notes(study), *length_notes(study.period_length, study.index[1]))


def _without_undated(study: Staggered) -> tuple[Sample, list[str]]:
    """Drop the units whose `treat` turns on while they are not seen: their periods since treatment are unknown."""
    sample, timing = study.design.sample, study.timing
    if timing.undated is None or timing.undated.min() == NEVER:
        return sample, []
    units = sample.take(timing.unit.codes)
    removed = timing.undated[units] < study.ticks[-1]  # A start after the sample's end does not matter.
    if not removed.any():
        return sample, []
    lost = np.unique(units[removed])
    example = f"{study.index[0]} {level_text(timing.unit.labels[lost[0]])}"
    why = (
        f"{timing.column!r} is not seen in the period before its first 1, as for {example} in "
        f"{level_text(timing.labels[timing.start[lost[0]]])}"
    )
    advice = 'Give the first treated periods as cohort=, or time_step="consecutive" if the observed times are adjacent.'
    if removed[study.treated].all():
        raise DataError(f"No treated unit has a known start: {why}. {advice}")
    note = f"Dropped {counted(lost.size, 'unit')} ({counted(int(removed.sum()), 'row')}) with an unknown start: {why}."
    return sample.without(removed, "unknown start"), [caveat(note, DataWarning, advice)]


def _without_always_treated(study: Staggered) -> tuple[Sample, list[str]]:
    sample, unit = study.design.sample, study.unit
    always = np.ones(unit.n_levels, bool)
    always[unit.codes[~study.treated]] = False
    if not always.any():
        return sample, []
    if always.all():
        raise DataError(
            f"Every unit is always treated, so none has a period to compare with. Check {study.timing.column!r}: a "
            f"cohort is the first {study.index[1]} in which a unit is treated."
        )
    removed = always[unit.codes]
    note = (
        f"Dropped {counted(int(always.sum()), 'unit')} ({counted(int(removed.sum()), 'row')}) as always treated: "
        "they have no untreated row in the sample."
    )
    advice = "If they are never treated, give them a cohort after the last period."
    return sample.without(removed, "always treated"), [caveat(note, DataWarning, advice * int(study.starts[0] < 0))]


def _with_last_cohort_as_control(study: Staggered) -> tuple[Sample, Timing, str]:
    last, timing = study.starts[-1], study.timing
    (name,) = study.cohort_names([-1])
    if study.starts.size == 1:
        raise DataError(
            f"There is no control group: no unit is never treated, and all that are seen untreated start in {name}. "
            "The effect cannot be told from the period effects. Add units that are treated later, or never."
        )
    removed = (study.ticks >= last)[study.time.codes]
    note = f"No unit is never treated, so cohort {name} counts as never treated"
    note += f", and the {counted(int(removed.sum()), 'row')} from {name} on are dropped." if removed.any() else "."
    timing = timing._replace(start=np.where(timing.start == last, NEVER, timing.start))
    return study.design.sample.without(removed, "no control"), timing, caveat(note, DataWarning)


def _cluster_notes(study: Staggered) -> list[str]:
    """Name the cohorts whose own shocks the clustered errors cannot see."""
    cluster, alone = study.cluster, np.flatnonzero(study.in_one_cluster)
    if cluster is not study.unit and cluster.n_levels > 1 and is_nested(study.time, cluster):
        note = (
            f"Each period lies in one cluster of {'^'.join(study.grouping)}, where a cohort's errors cancel, so the "
            "standard errors may be far too small."
        )
        return [caveat(note, advice="Cluster by the unit, or by groups of units.")]
    if not alone.size:
        return []
    which = "Cohort {} lies" if alone.size == 1 else "Cohorts {} each lie"
    note = (
        f"{which.format(listing(study.cohort_names(alone)))} in one cluster of {'^'.join(study.grouping)}, so "
        f"standard errors that rest on {'it' if alone.size == 1 else 'them'} may be far too small."
    )
    return [caveat(note)]
