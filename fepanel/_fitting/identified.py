"""Which coefficients of a collinear design the data determine.

Removing a collinear column sets its coefficient to zero, and that choice moves the coefficient of every column that
it is a combination of. Coefficient j is identified just if no vector v with X v = 0, net of the effects, has v_j != 0.
"""

from collections.abc import Collection

import numpy as np

from fepanel._absorb import Stopping
from fepanel._algebra.least_squares import LinearFit, least_squares
from fepanel._algebra.partial import POLISHED, partial_out
from fepanel._design import Design
from fepanel._rows.deferred import Source
from fepanel._rows.indicators import Indicator
from fepanel._support import Array

# A dummy's part in the mixture is of order one wherever it does not vanish.
_NO_PART = 1e-6


def unidentified(design: Design, dummies: Collection[str], removed: Collection[str] | None = None) -> set[str]:
    """Name the `dummies` that are collinear, or whose coefficients depend on which columns were `removed` as such.

    One random mixture of the removed columns is regressed on the others. With None, those are found first.
    """
    regressors = design.x.joined(design.endogenous)
    columns = regressors.by_name()
    if removed is None:
        removed = _regress(design, design.y, columns).collinear
    gone = [name for name in removed if name in columns]
    lost = set(gone).intersection(dummies)
    if not gone or len(lost) == len(dummies):
        return lost
    draws = np.random.default_rng(0).uniform(1, 2, len(gone))
    parts = {name: draw / _scale(columns.pop(name)) for name, draw in zip(gone, draws, strict=True)}
    mixture = _regress(design, regressors.times(parts, design.y.size), columns)
    moved = {name for name, part in zip(mixture.names, mixture.coef, strict=True) if abs(part) > _NO_PART}
    return lost | moved.intersection(dummies)


def _regress(design: Design, outcome: Array, columns: dict[str, Source]) -> LinearFit:
    block, products, floors, _ = partial_out(design, [outcome, *columns.values()], Stopping(tol=POLISHED), coded=True)
    return least_squares(block, list(columns), design.weights, None if floors is None else floors[1:], products)


def _scale(column: Source) -> float:
    if isinstance(column, Indicator):
        return 1.0
    values = np.asarray(column)
    return float(np.ptp(values) or abs(values[0]) or 1.0)
