"""Columns out of any frame, integer codes for identifiers, and the panel clock."""

from fepanel._data.calendar import Calendar, TimeStep, check_time_step, time_ticks
from fepanel._data.clock import Clock
from fepanel._data.factor import Factor, by_level, combine, encode, example_rows, from_codes, level_text
from fepanel._data.frame import Frame, is_partitioned
from fepanel._data.index import IndexSpec, PanelIndex, panel_index, required_index
from fepanel._data.numbers import as_numbers, check_not_numbers_as_text

__all__ = [
    "Calendar",
    "Clock",
    "Factor",
    "Frame",
    "IndexSpec",
    "PanelIndex",
    "TimeStep",
    "as_numbers",
    "by_level",
    "check_not_numbers_as_text",
    "check_time_step",
    "combine",
    "encode",
    "example_rows",
    "from_codes",
    "is_partitioned",
    "level_text",
    "panel_index",
    "required_index",
    "time_ticks",
]
