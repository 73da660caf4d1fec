"""What everything that takes a panel asks of its index."""

import re

import numpy as np
import pandas as pd

from fepanel._data.clock import Clock
from fepanel._data.factor import Factor
from fepanel._data.frame import Frame
from fepanel._data.index import PanelIndex, required_index
from fepanel._data.spellings import note_of_twins
from fepanel._support import Array, warn
from fepanel.errors import DataError, DataWarning, OptionError

_TIME_NAME = re.compile(r"(?i)f?year|yr|date|datadate|month|quarter|qtr|week|day|time|period|wave")
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d)?|\d{4}-?Q[1-4]")


def panel_columns(function: str, frame: Frame, index: PanelIndex | None) -> tuple[str, str]:
    """Give the names of the unit and time columns, which `function` needs, and in that order."""
    if index is None or index.unit is None:
        raise OptionError(
            f'{function} needs the panel\'s index. Pass index=("unit", "time") with the names of those two columns, '
            "or give the data a named two-level MultiIndex."
        )
    check_order(frame, index.unit, required_index(index, function).time)
    return index.unit, index.time


def check_unique(unit: Factor, time: Factor, names: tuple[str, str]) -> None:
    """Raise for duplicate (unit, time) pairs. This needs no calendar, and so takes labels in any order."""
    Clock(unit, time, np.arange(time.n_levels), names)


def placed_rows(frame: Frame, names: tuple[str, str]) -> tuple[Array, Factor, Factor]:
    """Give the rows that have a unit and a time, each pair once, and the two factors on those rows."""
    unit, time = map(frame.factor, names)
    rows = np.flatnonzero((unit.codes >= 0) & (time.codes >= 0))
    if not rows.size:
        raise DataError(f"No row of the data has both a {names[0]!r} and a {names[1]!r}. Check index=.")
    for name in names:
        note_of_twins(name, frame.factor(name).labels, frame.twins(name))
    unit, time = unit.take(rows), time.take(rows)
    check_unique(unit, time, names)
    return rows, unit, time


def check_order(frame: Frame, unit: str, time: str) -> None:
    """Raise, or warn, if the index looks like (time, unit)."""
    times = frame.factor(time).labels
    if _are_dates(times) or _suggests_time(time, times):
        return
    units = frame.factor(unit).labels
    advice = f'The index must be in (unit, time) order: pass index=("{time}", "{unit}").'
    if _are_dates(units):
        raise OptionError(
            f"The first level of the index, {unit!r}, holds dates and the second does not. {advice} "
            "If the dates do name the units, convert them to numbers."
        )
    if _suggests_time(unit, units):
        warn(f"{unit!r} is taken as the unit, but looks like time. {advice} If it is the unit, rename it.", DataWarning)


def is_time_name(name: object) -> bool:
    """Tell a name such as "year"."""
    return isinstance(name, str) and bool(_TIME_NAME.fullmatch(name))


def _are_dates(labels: pd.Index) -> bool:
    return isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)


def _suggests_time(name: str, labels: pd.Index) -> bool:
    return is_time_name(name) or bool(len(labels) and all(_ISO_DATE.fullmatch(str(x)) for x in labels[:5]))
