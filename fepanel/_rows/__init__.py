"""Passes over the rows. Everything above this package is written once, on these primitives.

A block of columns is a (k, n) array, or a sequence of 1-D arrays: each column is contiguous.
"""

from fepanel._rows.groups import Cells, Groups, all_distinct, cells, code_integers, is_nested
from fepanel._rows.passes import (
    Columns,
    centred_sums,
    dense_table,
    gram,
    group_sums,
    residuals,
    subtract_effects,
    take,
)
from fepanel._rows.threads import map_rows, thread_limit

__all__ = [
    "Cells",
    "Columns",
    "Groups",
    "all_distinct",
    "cells",
    "centred_sums",
    "code_integers",
    "dense_table",
    "gram",
    "group_sums",
    "is_nested",
    "map_rows",
    "residuals",
    "subtract_effects",
    "take",
    "thread_limit",
]
