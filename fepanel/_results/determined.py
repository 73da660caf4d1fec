"""The new rows whose prediction the sample determines, when regressors were removed."""

import numpy as np

from fepanel._absorb import Stopping
from fepanel._algebra.least_squares import find_basis
from fepanel._algebra.partial import POLISHED, partial_out
from fepanel._caveats import warn, withheld
from fepanel._design import Design, Matrix, NewRows
from fepanel._results.core import Core
from fepanel._results.effects import recover
from fepanel._support import Array, counted, listing
from fepanel.errors import DataWarning

# As shares of a removed column's largest value: what may be left of it in the sample, and in a new row.
_COLLINEAR, _SAME = 1e-5, 1e-7


def undetermined_rows(core: Core, new: NewRows, predicted: Array) -> Array:
    """Mark, with a warning, the `predicted` rows whose value depends on which collinear regressor was removed.

    In the sample, a removed regressor is a combination of the others and the effects. A new row must agree with it.
    """
    marked = np.zeros(predicted.size, bool)
    if core.on_partitions:
        warn(
            f"These predictions take the coefficient of {listing(core.collinear, 4)}, removed as collinear, to be "
            "zero. They are arbitrary for a row unlike any in the sample, such as one in an empty cell.",
            DataWarning,
        )
        return marked
    design = core.kept_design("predict")
    shares, slack = _relation(design, core)
    if not shares:
        return marked
    terms = _terms(new.x, shares)
    gap = terms.sum(axis=0)
    if design.effects:
        summed = _terms(design.x.joined(design.endogenous), shares).sum(axis=0)
        with withheld():  # The prediction itself has warned of unseen levels.
            gap -= recover(design, summed, Stopping()).on_rows(new)
    marked = predicted & (np.abs(gap) > slack + _SAME * np.abs(terms).sum(axis=0))
    if marked.any():
        why = "has no finite coefficient" if "separated" in core.dropped else "the sample cannot tell from the others"
        warn(
            f"The prediction is NaN in {counted(int(marked.sum()), 'row')}, where it depends on a regressor that "
            f"{why}, as in a cell with no observations. Removed from the fit: {listing(core.collinear, 4)}.",
            DataWarning,
        )
    return marked


def _terms(x: Matrix, shares: dict[str, float]) -> Array:
    return np.array([shares[name] * column for name, column in zip(*x, strict=True) if name in shares])


def _relation(design: Design, core: Core) -> tuple[dict[str, float], float]:
    """Give a combination of the columns that the effects alone explain in the sample, and how closely they do."""
    own = dict(zip(*design.x.joined(design.endogenous), strict=True))
    kept, removed = ([name for name in names if name in own] for names in (core.names, core.collinear))
    if not removed:
        return {}, 0.0
    block = np.asarray(partial_out(design, [own[name] for name in kept + removed], Stopping(tol=POLISHED)).block)
    basis, lost = find_basis(block[: len(kept)], None), block[len(kept) :]
    on_basis = lost @ basis.values.T @ basis.bread
    sizes = np.array([np.abs(own[name]).max() or 1.0 for name in removed])
    left = np.abs(lost - on_basis @ basis.values).max(axis=1) / sizes
    # What only a transform removed, as differences do a constant, is removed from the prediction in the same way.
    holds = left < _COLLINEAR
    # One random mixture stands for all of them.
    mixture = np.random.default_rng(0).uniform(1, 2, len(removed)) * holds / sizes
    slopes = basis.to_coef @ (mixture @ on_basis)
    shares = dict(zip([*removed, *(kept[j] for j in basis.kept)], [*mixture, *-slopes], strict=True))
    return shares, _SAME + 10 * left[holds].sum()
