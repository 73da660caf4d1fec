"""The ways in which a model's rows are grouped, as far as the fit tells."""

import json
from contextlib import suppress
from typing import NamedTuple

from fepanel._data import Clock, Factor
from fepanel._diagnostics._lagged import lagged_outcome
from fepanel._diagnostics._subject import Subject
from fepanel._formula import column_expr
from fepanel._results import Result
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
    """The unit, or the coarser groups of units that the user clustered by."""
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
    own = [_axis(subject, by) for by in getattr(m._covariance, "_by", ())]
    if subject.kind == "between":
        no_clock, axes = "A between model has one row for each group, and no time.", own
    elif index is None:
        no_clock = 'The fit has no index. Refit with index=("unit", "time"), or index="time" for one series.'
        axes = _crossed([*own, *(_axis(subject, by) for by in defaults_of(subject.design.formula, None).effects if by)])
    else:
        axes = [_axis(subject, (name,)) if name else None for name in index]
        try:
            clock = subject.clock
        except FepanelError as error:
            no_clock = str(error)
    unit, time = [*axes, None, None][:2]
    coarser = [a for a in own if a and unit and a.size < unit.size and is_nested(unit.groups, a.groups)]
    lagged = lagged_outcome(subject.design, clock and subject.design.sample.clock(subject.function))
    return Layout(unit, time, coarser[0] if coarser else unit, clock, no_clock, lagged, _focus(m))


def quoted(text: str) -> str:
    """Write text as a Python string."""
    return json.dumps(text, ensure_ascii=False)


def _axis(subject: Subject, columns: tuple[str, ...]) -> Axis | None:
    with suppress(FepanelError):  # The column is missing in some rows.
        groups = subject.sample.factor(columns)
        if groups.n_levels > 1:
            return Axis(columns, groups, subject.has_constants(groups))
    return None


def _crossed(axes: list[Axis | None]) -> list[Axis | None]:
    """Keep the groupings that neither lie in nor contain an earlier one."""
    kept: list[Axis] = []
    for axis in filter(None, axes):
        if not any(is_nested(axis.groups, k.groups) or is_nested(k.groups, axis.groups) for k in kept):
            kept.append(axis)
    return list(kept)


def _focus(m: Result) -> dict[str, int]:
    controls = {name for term in m.info.factors if not term.explicit for name in term.coefficients}
    for left_out in ({"Intercept", *controls}, {"Intercept"}, set()):
        if focus := {name: j for j, name in enumerate(m._names) if name not in left_out}:
            return focus
    raise EstimationError("diagnose advises on coefficients, and this model has none. Add a regressor.")
