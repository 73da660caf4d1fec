"""Passes over the rows. Everything above this package is written once, on these primitives.

A block of columns is a (k, n) array, or a sequence of 1-D arrays: each column is contiguous.
"""

from fepanel._rows.deferred import take
from fepanel._rows.groups import Groups, PairCodes, all_distinct, cells, code_integers, code_keys, extent, is_nested
from fepanel._rows.passes import (
    Columns,
    all_finite,
    centred_sums,
    dense_table,
    gram,
    group_sums,
    residuals,
    score_sums,
)
from fepanel._rows.streamed import Block, Mixed, Streamed, subtract_effects, subtract_slope
from fepanel._rows.threads import current_limit, each_range, map_rows, thread_limit
