"""Read `subset=`, and warn where a user of R would expect other rows."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fepanel._data import Frame
from fepanel._design.sample import row_array
from fepanel._support import Array, caveat, counted
from fepanel.errors import DataWarning, OptionError

_LEADING_TILDE = re.compile(r"\s*~\s*(?:`([^`]+)`|([\w.]+))\s*(.?)")


class Subset(NamedTuple):
    """The rows that are kept, and for each column of a `condition`, those in which its being missing decided."""

    mask: Array
    doubtful: Mapping[str, Array]
    condition: str | None
    matched: tuple[str, ...]

    def doubtful_in(self, rows: Array | None) -> dict[str, int]:
        """Count, among some rows, those that a missing value kept."""
        chosen = slice(None) if rows is None else rows
        return {name: int(np.count_nonzero(mark[chosen] & self.mask[chosen])) for name, mark in self.doubtful.items()}


def read_subset(frame: Frame, subset: Any, variables: Mapping[str, Any]) -> Subset:
    """Mark the rows that `subset=` keeps; a missing truth value does not keep its row."""
    doubtful: Mapping[str, Array] = {}
    matched: tuple[str, ...] = ()
    condition = subset if isinstance(subset, str) and subset not in frame else None
    if condition is not None:
        from fepanel._data.query import run_query

        _check_tilde(condition, frame)
        subset, doubtful, matched = run_query(frame, condition, variables)
    values = row_array(frame, frame.column(subset) if isinstance(subset, str) else subset, "subset")
    if values.dtype != bool:
        values = values.astype(object) if isinstance(values.dtype, pd.CategoricalDtype) else values
        if values.notna().any() and pd.api.types.infer_dtype(values.dropna()) != "boolean":
            raise OptionError('subset must be True or False for each row, or a condition such as "year > 2000".')
        values = values.astype("boolean").fillna(False)
    return Subset(values.to_numpy(bool), doubtful, condition, matched)


def _negated_column(condition: str | None, frame: Frame) -> tuple[str, str] | None:
    """Give the column that follows a leading ~, which to fixest only starts a formula, and the next character."""
    start = None if condition is None or condition in frame else _LEADING_TILDE.match(condition)
    return (start[1] or start[2], start[3]) if start and (start[1] or start[2]) in frame else None


def _check_tilde(condition: str, frame: Frame) -> None:
    if (found := _negated_column(condition, frame)) and found[1] in tuple("<>=!"):
        raise OptionError(
            f"subset={condition!r} is read as by DataFrame.query, where ~ means 'not'. Leave the ~ out, or put "
            "brackets around what it negates."
        )


def tilde_note(condition: str | None, frame: Frame) -> list[str]:
    """Warn of `~late`, which in fixest keeps the other rows."""
    if (found := _negated_column(condition, frame)) is None:
        return []
    note = f"In subset={condition!r}, ~ means 'not', as in DataFrame.query; in fixest it only starts a formula."
    return [caveat(note, DataWarning, f"To keep the rows where {found[0]} is true, leave it out; else write 'not'.")]


def missing_note(condition: str | None, counts: Mapping[str, int]) -> list[str]:
    """Warn of rows that are kept because a value is missing, which R would drop."""
    kept = {name: count for name, count in counts.items() if count}
    if not kept:
        return []
    where = " and ".join(f"{counted(count, 'row')} where {name} is missing" for name, count in kept.items())
    name = next(name if name.isidentifier() else f"`{name}`" for name in kept)
    note = f"subset={condition!r} keeps {where}, as a missing value is unequal to everything."
    return [caveat(note, DataWarning, f"Add 'and {name}.notna()' to drop them, or 'or {name}.isna()' to keep them.")]
