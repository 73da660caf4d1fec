"""Effects as explicit columns, for the few models and effects that no projection serves."""

from collections.abc import Sequence

import numpy as np

from fepanel._absorb import Effect
from fepanel._support import Array, require_memory
from fepanel.errors import EstimationError

MAX_COLUMNS, MAX_CELLS = 1_000, 30_000_000


def dummy_block(effects: Sequence[Effect], n_rows: int, purpose: str, most: int = MAX_COLUMNS) -> Array:
    """Give an (L, n) block that spans the effects, or refuse if it would be large."""
    width = sum(effect.groups.n_levels * effect.width for effect in effects)
    if width > most or width * n_rows > MAX_CELLS:
        raise EstimationError(
            f"{purpose} cannot absorb some of these effects, and would have to hold them as {width:,} dummies on "
            f"{n_rows:,} rows. The limits are {most:,} dummies and {MAX_CELLS:,} cells. Use coarser effects."
        )
    require_memory(5 * width * n_rows, f"{purpose}, with {width:,} dummies for effects,", "Use coarser effects.")
    block, start = np.zeros((width, n_rows)), 0
    for effect in effects:
        for loading in [1.0] * effect.intercept + list(effect.slopes):
            block[start + effect.groups.codes, np.arange(n_rows)] = loading
            start += effect.groups.n_levels
    return block
