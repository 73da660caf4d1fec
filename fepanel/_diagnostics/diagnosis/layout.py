"""The ways in which a model's rows are grouped, as far as the fit tells."""

import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

from fepanel._data import Clock, Factor, PanelIndex
from fepanel._diagnostics._lagged import lagged_outcome
from fepanel._diagnostics._linear_model import LinearModel
from fepanel._diagnostics.diagnosis.timing import is_plainly_time
from fepanel._formula import column_expr
from fepanel._results import Result, core_of
from fepanel._rows import all_distinct, is_nested
from fepanel._support import counted
from fepanel.errors import FepanelError
from fepanel.vcov._resolve import defaults_of


class Axis(NamedTuple):
    """One grouping of the residuals."""

    columns: tuple[str, ...]
    groups: Factor
    has_effects: bool
    """Whether the model fits a constant to each group."""

    @property
    def name(self) -> str:
        """The grouping in words."""
        return "^".join(self.columns)

    @property
    def code(self) -> str:
        """The grouping as a formula writes it."""
        return "^".join(column_expr(column).code for column in self.columns)

    @property
    def size(self) -> int:
        """The number of groups."""
        return self.groups.n_levels

    @property
    def depth(self) -> float:
        """The mean number of rows in a group."""
        return self.groups.codes.size / self.groups.n_levels


class Dimensions(NamedTuple):
    """With no index, the fit's clusters and effects stand in for `unit` and `time`, and `clock` is None."""

    unit: Axis | None
    time: Axis | None
    cluster: Axis | None
    """The unit, or the coarser groups that the user clustered by."""
    others: tuple[Axis, ...]
    """Whatever else the user clustered by."""
    clock: Clock | None
    no_clock: str
    """Why the rows cannot be placed in time."""
    lagged: str | None
    """The regressor that lags the outcome."""
    focus: dict[str, int]
    """The positions of the coefficients that the advice is for: not the intercept or control dummies."""
    has_calendar: bool
    """Whether `time` is known to be time, and not just a second grouping."""
    why_cluster: str = ""
    """Why `cluster` is coarser than the unit."""
    hint: str = ""
    """A coarser clustering that the design may call for."""
    doubt: str = ""
    """Why even `cluster` is too fine."""

    def with_effects(self, added: Sequence[Axis]) -> "Dimensions":
        """Give the layout of the model with effects for these groupings too."""

        def updated(axis: Axis | None) -> Axis | None:
            has_effects = axis and any(is_nested(new.groups, axis.groups) for new in added)
            return axis._replace(has_effects=True) if axis and has_effects else axis

        return self._replace(unit=updated(self.unit), time=updated(self.time), cluster=updated(self.cluster))

    @property
    def is_series(self) -> bool:
        """Whether the rows are one time series."""
        return self.clock is not None and self.clock.unit.n_levels == 1

    def describe(self, nobs: int) -> str:
        """Give the shape of the sample in one line."""
        rows = counted(nobs, "observation")
        if self.clock is None:
            return "; ".join([rows, *(f"{axis.name} ({axis.size:,})" for axis in (self.unit, self.time) if axis)])
        periods = f"{counted(self.clock.time.n_levels, 'period')} ({self.clock.names[-1]})"
        if self.is_series:
            return f"one series of {periods}"
        sizes = self.clock.unit.counts
        balance = "balanced" if self.clock.is_balanced else f"unbalanced ({sizes.min():,} to {sizes.max():,} rows each)"
        return f"{rows}; {counted(sizes.size, 'unit')} ({self.clock.names[0]}) by {periods}, {balance}"


def evident_index(m: Result, lm: LinearModel) -> PanelIndex | None:
    """Give the index of a fit that has none, if of its two groupings one is plainly time and the other units."""
    if lm.sample.index is not None or lm.kind == "between":
        return None
    unit, time = _guessed_axes(m, lm)
    if unit and time and len(unit.columns) == 1 and _is_time(time) and not _is_time(unit):
        return PanelIndex(unit.name, time.name) if all_distinct(unit.groups, time.groups) else None
    return None


def layout_of(m: Result, lm: LinearModel) -> Dimensions:
    """Find the groupings that the errors may be correlated in."""
    index, clock, no_clock, own = lm.sample.index, None, "", _own_axes(m, lm)
    if lm.kind == "between":
        no_clock = "A between model has one row for each group, and no time."
        unit, time = next(iter(own), None), None
    elif index is None:
        no_clock = 'The fit has no index. Refit with index=("unit", "time"), or index="time" for one series.'
        unit, time = _guessed_axes(m, lm)
    else:
        unit, time = (next(iter(axes_of(lm, [(name,)])), None) if name else None for name in index)
        if not index.has_time:
            time = next((axis for axis in _guessed_axes(m, lm) if axis and _is_time(axis)), None)
        try:
            clock = lm.clock
        except FepanelError as error:
            no_clock = str(error)
    cluster = next((a for a in own if unit and a.size < unit.size and not (time and _overlap(a, time))), unit)
    judged = {axis.columns for axis in (unit, time, cluster) if axis}
    lagged = lagged_outcome(lm.design, clock and lm.design.sample.clock(lm.function))
    others = tuple(axis for axis in own if axis.columns not in judged)
    has_calendar = time is not None and (index is not None or _is_time(time))
    why = (
        f"you chose {cluster.name}, and no test can tell how a treatment was assigned"
        if cluster is not unit and cluster
        else ""
    )
    only_periods = index is None and unit is not None and _is_time(unit)
    hint = "If the rows also follow units over time, pass index= and diagnose again." * only_periods
    return Dimensions(unit, time, cluster, others, clock, no_clock, lagged, core_of(m).slopes, has_calendar, why, hint)


def _own_axes(m: Result, lm: LinearModel) -> list[Axis]:
    core = core_of(m)
    return axes_of(lm, getattr((core.averaging.full if core.averaging else core).covariance, "groupings", ()))


def _guessed_axes(m: Result, lm: LinearModel) -> tuple[Axis | None, Axis | None]:
    """Take the fit's clusters and effects for the units and the periods, with what is plainly time second."""
    effects = axes_of(lm, defaults_of(lm.design.formula, None).effects)
    finest = [next((e for e in effects if is_nested(e.groups, axis.groups)), axis) for axis in _own_axes(m, lm)]
    axes = _crossed(finest + effects)
    times = [axis for axis in axes if _is_time(axis)]
    if len(times) == 1 and len(axes) > 1:
        return next(axis for axis in axes if axis is not times[0]), times[0]
    return axes[0] if axes else None, axes[1] if len(axes) > 1 else None


def _is_time(axis: Axis) -> bool:
    return len(axis.columns) == 1 and is_plainly_time(axis.name, axis.groups)


def quoted(text: str) -> str:
    """Write text as a Python string."""
    return json.dumps(text, ensure_ascii=False)


def axes_of(lm: LinearModel, groupings: Iterable[tuple[str, ...]]) -> list[Axis]:
    """Code the groupings that have two or more groups, and no missing value."""
    found = []
    for columns in filter(None, groupings):
        with suppress(FepanelError):
            groups = lm.sample.factor(columns)
            found += [Axis(columns, groups, lm.has_constants(groups))] * (groups.n_levels > 1)
    return found


def _overlap(first: Axis, second: Axis) -> bool:
    return is_nested(first.groups, second.groups) or is_nested(second.groups, first.groups)


def _crossed(axes: list[Axis]) -> list[Axis]:
    """Keep the groupings that neither lie in nor contain an earlier one."""
    kept: list[Axis] = []
    for axis in axes:
        if not any(_overlap(axis, earlier) for earlier in kept):
            kept.append(axis)
    return kept
