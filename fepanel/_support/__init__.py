"""Plain utilities that any layer may need: caveats, wording, memory, files, progress and plots."""

from typing import Any

from numpy.typing import NDArray

from fepanel._support.callers import caller_variables, out_of_reach
from fepanel._support.caveats import caveat, retract, warn, withheld
from fepanel._support.memory import require_memory
from fepanel._support.messages import counted, listing, optional_import, preformatted, suggestion

Array = NDArray[Any]
