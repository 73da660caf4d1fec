"""The ways in which a model's rows are grouped, as far as the fit tells."""

import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

from fepanel._data import Clock, Factor
from fepanel._diagnostics._lagged import lagged_outcome
from fepanel._diagnostics._subject import Subject
from fepanel._formula import column_expr
from fepanel._results import Result, core_of
from fepanel._rows import is_nested
from fepanel._support import counted
from fepanel.errors import EstimationError, FepanelError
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


class Layout(NamedTuple):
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


def layout_of(m: Result, subject: Subject) -> Layout:
    """Find the groupings that the errors may be correlated in."""
    index, clock, no_clock = subject.sample.index, None, ""
    core = core_of(m)
    own = _axes(subject, getattr((core.averaging.full if core.averaging else core).covariance, "groupings", ()))
    axes: Sequence[Axis | None] = own
    if subject.kind == "between":
        no_clock = "A between model has one row for each group, and no time."
    elif index is None:
        no_clock = 'The fit has no index. Refit with index=("unit", "time"), or index="time" for one series.'
        effects = _axes(subject, defaults_of(subject.design.formula, None).effects)
        finest = [next((e for e in effects if is_nested(e.groups, axis.groups)), axis) for axis in own]
        axes = _crossed(finest + effects)
    else:
        axes = [next(iter(_axes(subject, [(name,)])), None) if name else None for name in index]
        try:
            clock = subject.clock
        except FepanelError as error:
            no_clock = str(error)
    unit, time = [*axes, None, None][:2]
    cluster = next((a for a in own if unit and a.size < unit.size and not (time and _overlap(a, time))), unit)
    judged = {axis.columns for axis in (unit, time, cluster) if axis}
    lagged = lagged_outcome(subject.design, clock and subject.design.sample.clock(subject.function))
    others = tuple(axis for axis in own if axis.columns not in judged)
    return Layout(unit, time, cluster, others, clock, no_clock, lagged, _focus(m))


def quoted(text: str) -> str:
    """Write text as a Python string."""
    return json.dumps(text, ensure_ascii=False)


def _axes(subject: Subject, groupings: Iterable[tuple[str, ...]]) -> list[Axis]:
    """Code the groupings that have two or more groups, and no missing value."""
    found = []
    for columns in filter(None, groupings):
        with suppress(FepanelError):
            groups = subject.sample.factor(columns)
            found += [Axis(columns, groups, subject.has_constants(groups))] * (groups.n_levels > 1)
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


def _focus(m: Result) -> dict[str, int]:
    controls = {name for term in m.info.factors if not term.explicit for name in term.coefficients}
    for left_out in ({"Intercept", *controls}, {"Intercept"}, set()):
        if focus := {name: j for j, name in enumerate(core_of(m).names) if name not in left_out}:
            return focus
    raise EstimationError("diagnose advises on coefficients, and this model has none. Add a regressor.")
