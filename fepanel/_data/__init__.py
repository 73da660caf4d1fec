"""Columns out of any frame, integer codes for identifiers, and the panel clock."""

from fepanel._data.calendar import Calendar, TimeStep, check_time_step, time_ticks
from fepanel._data.clock import Clock
from fepanel._data.factor import Factor, by_level, combine, encode, example_rows, from_codes, level_text
from fepanel._data.frame import Frame, is_partitioned
from fepanel._data.index import IndexSpec, PanelIndex, panel_index, required_index
from fepanel._data.numbers import as_numbers, check_not_numbers_as_text
