"""One sweep of alternating projections over the rows, for three effects whose tables compress nothing."""

import numpy as np

from fepanel._rows.backend import floats, kernels
from fepanel._rows.groups import Groups
from fepanel._rows.products import row_pieces
from fepanel._rows.threads import total_over
from fepanel._support import Array


class Sweep:
    """The rows grouped by the lead effect, with their levels of two others. It needs the compiled primitives."""

    def __init__(self, lead: Groups, first: Groups, second: Groups) -> None:
        order = kernels(lead.codes.size).order_by(lead.codes, lead.counts)
        self._order = order if order.size else slice(None)
        self._starts = np.append(0, np.cumsum(lead.counts)).astype(lead.codes.dtype)
        self._codes = (first.codes[self._order], second.codes[self._order] + np.int32(first.n_levels))
        self._pieces = row_pieces(lead.n_levels, lead.codes.size, first.n_levels + second.n_levels)

    def in_order(self, weights: Array | None) -> Array:
        """Put weights in the order that `multiply` takes."""
        return floats(None if weights is None else weights[self._order])

    def multiply(self, weights: Array, inverse_mass: Array, vectors: Array) -> Array:
        """Give D' W (I - P) D v, where D has the dummies of the two effects and P takes means by the lead."""
        from fepanel._rows.compiled_tables import sweep

        rows, vectors = (self._starts, *self._codes, weights, inverse_mass), floats(vectors)
        return total_over(lambda at: sweep(*rows, vectors, at.start, at.stop), self._pieces, self._codes[0].size)
