"""Describe a panel: its shape, and where its variables vary."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fepanel._boundary import public, public_class
from fepanel._data.calendar import TimeStep, check_time_step
from fepanel._data.factor import Factor, by_level, from_codes, level_text
from fepanel._data.frame import Frame
from fepanel._data.index import NO_TIME, IndexSpec, PanelIndex, panel_index
from fepanel._data.numbers import as_numbers
from fepanel._data.panel import panel_columns, placed_rows
from fepanel._data.spacing import own_periods_note
from fepanel._data.spellings import note_of_twins
from fepanel._data.timeline import counted_in, inferred_periods, timeline
from fepanel._rows import group_sums
from fepanel._support import Array, counted, preformatted, warn
from fepanel.errors import DataError, DataWarning, OptionError

_SPREADS = (
    "sd_overall",
    "sd_between",
    "sd_within",
    "min",
    "max",
    "min_between",
    "max_between",
    "min_within",
    "max_within",
)
_COLUMNS = ("nobs", "n_units", "mean", *_SPREADS, "varies_over_time", "varies_across_units")


@public_class
@dataclass(frozen=True, repr=False, eq=False)
class PanelShape:
    """The shape of a panel, as `pdim` gives it."""

    nobs: int
    n_units: int
    n_periods: int
    """The number of distinct times; 0 if the index has no time."""
    balanced: bool
    """Whether every unit is seen at every one of those times; with no time, whether all are equally long."""
    gaps: int | None
    """The periods missing between a unit's first and last, summed over units; None if time has no known order."""
    by_unit: pd.Series
    """The number of rows of each unit."""
    by_period: pd.Series
    """The number of rows in each period."""
    dropped: dict[str, int]
    """The rows that have no unit or no time, as in a result's `dropped`."""

    @property
    def gamma(self) -> float:
        """Ahrens and Pincus's measure of balance: the harmonic over the plain mean of the units' lengths."""
        return float(1 / (self.by_unit.mean() * (1 / self.by_unit).mean()))

    @property
    def nu(self) -> float:
        """Their other measure: the square of the units' mean length, over their mean squared length."""
        return float(self.by_unit.mean() ** 2 / (self.by_unit**2).mean())

    def __repr__(self) -> str:
        def span(sizes: pd.Series) -> str:
            return " to ".join(dict.fromkeys(f"{size:,}" for size in (sizes.min(), sizes.max())))

        lines = [
            f"{'Balanced' if self.balanced else 'Unbalanced'} panel: {counted(self.nobs, 'row')}",
            f"Units:   {self.n_units:,} ({self.by_unit.index.name}); rows in each: {span(self.by_unit)}",
        ]
        times = self.by_period.index
        calendar = "" if self.gaps is None else f", {level_text(times[0])} to {level_text(times[-1])}"
        gaps = "unknown, as the times have no known order" if self.gaps is None else counted(self.gaps, "period")
        if self.n_periods:
            lines.append(f"Periods: {self.n_periods:,} ({times.name}{calendar}); rows in each: {span(self.by_period)}")
            lines.append(f"Gaps:    {'none' if self.gaps == 0 else gaps}")
        return "\n".join(lines + [f"Dropped: {counted(n, 'row')} with no unit or time" for n in self.dropped.values()])

    def _repr_html_(self) -> str:
        return preformatted(repr(self))


@public
def pdim(data: Any, index: IndexSpec = None, *, panel_id: IndexSpec = None, time_step: TimeStep = None) -> PanelShape:
    """Count a panel's units, periods and gaps, and say whether it is balanced.

    Args:
        data: A pandas frame, whose index levels count as columns, a polars frame or an Arrow table.
        index: `(unit, time)`, or `(unit, None)`. By default, a named two-level MultiIndex.
        panel_id: Another name for `index`.
        time_step: One period: a number, "year", "quarter", "month", "week" or "day"; or "consecutive".

    Returns:
        An object that prints the shape, with `nobs`, `n_units`, `n_periods`, `balanced`, `gaps`, `dropped`,
        the row counts `by_unit` and `by_period`, and `gamma` and `nu`, which are 1 if the units are equally long.

    Example:
        >>> fp.pdim(fp.datasets.grunfeld().drop(3), ("firm", "year"))
        Unbalanced panel: 219 rows
        Units:   11 (firm); rows in each: 19 to 20
        Periods: 20 (year, 1935 to 1954); rows in each: 10 to 11
        Gaps:    1 period
    """
    check_time_step(time_step)
    frame = Frame(data)
    found = panel_index(frame, index, panel_id)
    frame = counted_in(frame, found.time if found else None, time_step)
    if time_step is None and found and (rule := inferred_periods(frame, found)):
        frame = frame.by_periods({found.time: rule})
        own_periods_note(rule, found.time, groups_too=True)
    names, rows, unit, time = _placed("pdim", frame, found)
    by_unit, by_period = (
        pd.Series(factor.counts.astype(np.int64), factor.labels.rename(name), name="rows")
        for factor, name in zip((unit, time), names, strict=True)
    )
    has_time = names[1] != NO_TIME
    return PanelShape(
        nobs=rows.size,
        n_units=unit.n_levels,
        n_periods=time.n_levels if has_time else 0,
        balanced=unit.n_levels * (time.n_levels if has_time else int(by_unit.max())) == rows.size,
        gaps=_count_gaps(frame, names, rows, unit, time_step) if has_time else None,
        by_unit=by_unit,
        by_period=by_period if has_time else by_period.iloc[:0],
        dropped={"missing": frame.n_rows - rows.size} if rows.size < frame.n_rows else {},
    )


def _placed(function: str, frame: Frame, index: PanelIndex | None) -> tuple[tuple[str, str], Array, Factor, Factor]:
    """Give the index's names, the rows that it places, and their units and times. With no time, all share one."""
    if index is None or index.unit is None or index.has_time:
        names = panel_columns(function, frame, index)
        return names, *placed_rows(frame, names)
    unit = frame.factor(index.unit)
    rows = np.flatnonzero(unit.codes >= 0)
    if not rows.size:
        raise DataError(f"No row of the data has a {index.unit!r}. Check index=.")
    note_of_twins(index.unit, unit.labels, frame.twins(index.unit))
    return (index.unit, NO_TIME), rows, unit.take(rows), from_codes(np.zeros(rows.size, int), pd.Index([0]))


def _count_gaps(frame: Frame, names: tuple[str, str], rows: Array, unit: Factor, step: TimeStep) -> int | None:
    try:
        line = timeline(frame, *names, step)
    except DataError:
        if step is not None:
            raise
        return None
    spells = pd.Series(line.ticks[line.time.codes[rows]]).groupby(unit.codes)
    return int((spells.max() - spells.min() + 1 - spells.nunique()).sum())


@public
def xtsum(
    data: Any, index: IndexSpec = None, *, columns: str | Sequence[str] | None = None, panel_id: IndexSpec = None
) -> pd.DataFrame:
    """Split each variable's variation into its parts between and within units, as Stata's xtsum does.

    Overall figures describe x, between figures the N unit means, and within figures x - unit mean + overall mean.
    Standard deviations divide by one less than their count: n, N and n. Each variable uses its own finite rows.

    Args:
        data: A pandas frame, whose index levels count as columns, a polars frame or an Arrow table.
        index: `(unit, time)`, or `(unit, None)`. By default, a named two-level MultiIndex.
        columns: The variables to describe; by default, all but the index.
        panel_id: Another name for `index`.

    Returns:
        A row for each variable. `varies_over_time` is False for one that unit effects absorb, and
        `varies_across_units` for one that period effects absorb. Text has these and the counts alone.

    Example:
        >>> table = fp.xtsum(fp.datasets.investment(), ("firm", "year"))
        >>> table.index[~table.varies_over_time].tolist()
        ['industry']
    """
    frame = Frame(data)
    names, rows, unit, time = _placed("xtsum", frame, panel_index(frame, index, panel_id))
    if rows.size < frame.n_rows:
        warn(f"Left out {counted(frame.n_rows - rows.size, 'row')} with no unit or time.", DataWarning)
    chosen: Any = [name for name in frame.names if name not in names] if columns is None else columns
    chosen = list(chosen) if pd.api.types.is_list_like(chosen) else [chosen]
    if not all(isinstance(name, str) for name in chosen):
        raise OptionError(f"columns must be a column's name or a list of names, not {columns!r}.")
    lines = [_describe(frame, name, rows, unit, time) for name in chosen]
    return pd.DataFrame(lines, pd.Index(list(chosen), name="variable"), list(_COLUMNS))


def _describe(frame: Frame, name: str, rows: Array, unit: Factor, time: Factor) -> dict[str, Any]:
    numbers = as_numbers(frame.column(name))
    values = (frame.factor(name).codes if numbers is None else numbers)[rows]
    present = np.flatnonzero(values >= 0 if numbers is None else np.isfinite(values))
    values, unit, time = values[present], unit.take(present), time.take(present)
    line: dict[str, Any] = {"nobs": values.size, "n_units": unit.n_levels}
    line |= {"varies_over_time": _varies_within(unit, values), "varies_across_units": _varies_within(time, values)}
    if numbers is None or not values.size:
        return line
    mean = values.mean()
    means = mean + group_sums(unit, [values - mean])[0] / unit.counts
    within = values - means[unit.codes] + mean if line["varies_over_time"] else np.full(values.size, mean)
    for part, x in (("", values), ("_between", means), ("_within", within)):
        spread = np.std(x - x[0], ddof=1) if x.size > 1 else np.nan
        line |= {f"sd{part or '_overall'}": spread, f"min{part}": x.min(), f"max{part}": x.max()}
    return line | {"mean": mean}


def _varies_within(groups: Factor, values: Array) -> bool:
    return bool((by_level(groups, values)[groups.codes] != values).any())
