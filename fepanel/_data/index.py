"""Name the columns that hold a panel's units and times."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from fepanel._data.frame import Frame
from fepanel.errors import OptionError

IndexSpec = str | Sequence[str] | tuple[str, None] | None
NO_TIME = ""
"""The time of an index that names units alone."""


class PanelIndex(NamedTuple):
    """The unit and time columns; a single time series has no unit."""

    unit: str | None
    time: str

    @property
    def has_time(self) -> bool:
        """Whether there is a time column."""
        return self.time != NO_TIME

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the one or two columns."""
        return (() if self.unit is None else (self.unit,)) + (self.time,) * self.has_time


def panel_index(frame: Frame, index: IndexSpec, panel_id: IndexSpec = None) -> PanelIndex | None:
    """Read `index=` or its alias `panel_id=`; by default, a named two-level MultiIndex."""
    if index is not None and panel_id is not None:
        raise OptionError("panel_id is another name for index. Give only one of them.")
    given = panel_id if index is None else index
    if given is None:
        levels = frame.index_names
        return PanelIndex(levels[0], levels[1]) if len(levels) == 2 and levels[0] and levels[1] else None
    names: Any = _split(given, frame) if isinstance(given, str) else given
    if isinstance(names, list | tuple) and len(names) == 2 and isinstance(names[0], str) and names[1] is None:
        frame.column(names[0])
        return PanelIndex(names[0], NO_TIME)
    valid = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if not valid or len(names) not in (1, 2) or len(set(names)) < len(names):
        raise OptionError(f'index must be ("unit", "time"), or "time" for a single series, not {given!r}.')
    for name in names:
        frame.column(name)
    return PanelIndex(names[0] if len(names) == 2 else None, names[-1])


def _split(text: str, frame: Frame) -> list[str]:
    """Accept fixest's `~firm + year` and `firm,year` too."""
    if text in frame:
        return [text]
    parts = text[1:].split("+") if text.startswith("~") else text.split(",")
    return [part.strip() for part in parts]


def required_index(index: PanelIndex | None, purpose: str) -> PanelIndex:
    """Give the index, or raise that `purpose` needs one."""
    if index is None:
        raise OptionError(
            f'{purpose} needs the panel\'s index. Pass index=("unit", "time"), or index="time" for one series.'
        )
    if not index.has_time:
        raise no_time_error(purpose, index.columns[0])
    return index


def no_time_error(purpose: str, unit: str) -> OptionError:
    """Say that `purpose` cannot do with an index of units alone."""
    return OptionError(f'{purpose} needs a time column, and the index has none. Pass index=("{unit}", "time").')
