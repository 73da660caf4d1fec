"""The one description of each keyword that estimators share. A docstring describes only what differs."""

import functools
import re
import textwrap
from collections.abc import Iterable

SHARED = {
    "data": "A pandas frame, whose index levels count as columns, a polars frame or an Arrow table.",
    "index": "`(unit, time)`. By default, a named two-level MultiIndex.",
    "vcov": 'By default the model\'s own. "bootstrap" refits it on clusters drawn at random; see `vcov.Bootstrap`.',
    "cluster": "A column or a list of columns to cluster by, in place of `vcov`.",
    "ssc": "The small-sample rules, from `fepanel.ssc`.",
    "weights": "A column's name or an array.",
    "weights_type": '"analytic", or "frequency" to count each row as that many observations.',
    "subset": "A boolean array or a `DataFrame.query` string. Lags are taken before it applies.",
    "split": 'A column, or an expression such as "~age > 44", for one model in each of its values. With it, `sw`, '
    "`csw` or `c(y1, y2)`, the result is a sequence. A sample that cannot be fitted is left out, with a warning.",
    "fsplit": "The same, with the full sample first.",
    "split_keep": "The values of the split to fit.",
    "split_drop": "The values of the split to skip.",
    "panel_id": "Another name for `index`.",
    "time_step": 'One period: a number, "year", "quarter", "month", "week" or "day"; or "consecutive".',
}


def with_shared_descriptions(docstring: str | None, parameters: Iterable[str]) -> str | None:
    """Complete a docstring's list of arguments, in the order of the signature."""
    found = re.search(r"(?<=Args:\n)( +)(?s:.*?)(?=\n\n)", docstring or "")
    if not found:
        return docstring
    indent = found[1]
    own = {entry.split(":")[0].strip(): entry for entry in re.split(rf"\n(?={indent}\w)", found[0])}
    entries = (own.get(name) or _entry(name, indent) for name in parameters)
    return found.string[: found.start()] + "\n".join(entries) + found.string[found.end() :]


@functools.cache
def _entry(name: str, indent: str) -> str:
    return textwrap.fill(f"{name}: {SHARED[name]}", 120, initial_indent=indent, subsequent_indent=indent + "    ")
