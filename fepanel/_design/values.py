"""What a variable of a formula can evaluate to.

Besides these types there are plain constants, float arrays with NaN for missing, and a pandas
Series for a column of text, categories or dates.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fepanel._data import Factor
from fepanel._rows.deferred import Deferred
from fepanel._support import Array


@dataclass(frozen=True)
class Logical:
    """True or false by row, held as 1, 0 or NaN so that a missing value stays missing."""

    values: Array


class Expansion(NamedTuple):
    """Several numeric columns from one call, such as a polynomial; `values` is (k, n)."""

    names: list[str]
    values: Array


@dataclass(frozen=True)
class Dummies:
    """A factor that becomes columns once the sample, and so its levels, are known."""

    names: tuple[str, ...]
    """The variable's name; two names for `i(g, i.h)`."""
    factor: Factor
    slope: tuple[str, Array] | None = None
    excluded: tuple[list[Any], ...] = field(default_factory=tuple)
    """For each of `names`, the levels that get no column."""
    kept: list[Any] | None = None
    reference: Any = None
    """The level to leave out where R's rules leave one out; by default, the first."""
    contrast: Callable[[list[Any]], Array] | None = None
    explicit: bool = False
    """Whether `i()` chose the columns, so that R's rules for interactions do not apply."""
    drops_first: bool = False
    """Whether the first level, or the first pair of levels, gets no column."""
    kept_second: list[Any] | None = None
    """The only levels of the second factor that get columns."""


Variable = Array | Deferred | Expansion | Dummies


def is_by_row(value: Any) -> bool:
    """Tell a value that varies by row from a constant."""
    return isinstance(value, np.ndarray | pd.Series | Logical | Expansion | Dummies)


def on_rows(value: Any, rows: Array) -> Any:
    """Take some rows of a function's value. A constant stays."""
    if isinstance(value, Expansion):
        return Expansion(value.names, value.values[:, rows])
    if isinstance(value, Logical):
        return Logical(value.values[rows])
    if isinstance(value, pd.Series):
        return value.take(rows).reset_index(drop=True)
    return value[rows] if isinstance(value, np.ndarray) else value


def missing_rows(value: Any) -> Array:
    """Mark the rows where a by-row value is missing."""
    if isinstance(value, Dummies):
        return value.factor.codes < 0
    if isinstance(value, Expansion):
        return np.asarray(np.isnan(value.values).any(axis=0))
    return np.asarray(pd.isna(value.values if isinstance(value, Logical) else value))


def numeric_parts(variable: Variable) -> list[Array]:
    """List the numeric columns that a variable holds."""
    if isinstance(variable, Dummies):
        return [variable.slope[1]] if variable.slope else []
    return list(variable.values) if isinstance(variable, Expansion) else [np.asarray(variable)]
