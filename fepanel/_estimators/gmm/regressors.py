"""The regressors of a dynamic panel, with its period dummies, and the columns that instrument themselves."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fepanel._algebra.least_squares import find_basis, floors_of
from fepanel._data import level_text
from fepanel._design import Design, Matrix
from fepanel._estimators.gmm.system import Equations
from fepanel._fitting.panel import panel_of
from fepanel._support import Array
from fepanel.errors import OptionError

_MAX_DUMMY_CELLS = 200_000_000


class Regressors(NamedTuple):
    """The independent columns in levels, slopes first, as a (k, n) block."""

    block: Array
    names: list[str]
    collinear: list[str]
    n_slopes: int


def regressors_of(design: Design, equations: Equations, period_effects: bool) -> Regressors:
    """Add the period dummies, and remove the slopes that they, differencing or other slopes leave nothing of."""
    dummies = _period_dummies(design, equations) if period_effects else Matrix([], [])
    both, width = dummies.joined(without_intercept(design.x)), len(dummies.names)
    block = both.block(design.y.size)
    kept = find_basis(np.ascontiguousarray((equations.matrix() @ block.T).T), None, floors_of(block)).kept
    order = np.append(kept[kept >= width], kept[kept < width])
    collinear = [name for j, name in enumerate(both.names) if j not in kept]
    return Regressors(block[order], [both.names[j] for j in order], collinear, int((kept >= width).sum()))


def without_intercept(x: Matrix) -> Matrix:
    """Leave out the intercept, which the effects replace."""
    first = int(x.names[:1] == ["Intercept"])
    return Matrix(x.names[first:], x.columns[first:])


def standard_instruments(exogenous: Array, dummies: Array, equations: Equations) -> list[sparse.csr_array]:
    """Give a column of differences and one of levels for each variable; in a system, dummies have only the second."""
    matrix, is_level = equations.matrix(), np.arange(equations.rows.size) >= equations.later.size
    own, periods = matrix @ exogenous.T, matrix @ dummies.T
    changes = own * ~is_level[:, None]
    changes[:, (changes**2).sum(axis=0) <= floors_of(exogenous)] = 0.0  # A constant differences to rounding error.
    blocks = [changes, own * is_level[:, None], periods * is_level[:, None]] if is_level.any() else [changes, periods]
    return [sparse.csr_array(block) for block in blocks]


def _period_dummies(design: Design, equations: Equations) -> Matrix:
    """Give a dummy for each period with an equation; in a system, an intercept takes the place of the first."""
    panel, is_system = panel_of(design.sample), bool(equations.levels.size)
    periods = np.unique(panel.time.codes[equations.rows])[int(is_system) :]
    if periods.size * design.y.size > _MAX_DUMMY_CELLS:
        raise OptionError(
            f'effect="twoways" would add {periods.size:,} period dummies of {design.y.size:,} rows, past the limit of '
            f'{_MAX_DUMMY_CELLS:,} values. Use effect="individual", after removing the period means with demean().'
        )
    names = [f"{panel.names[1]}::{level_text(label)}" for label in panel.time.labels[periods]]
    dummies = Matrix(names, [(panel.time.codes == period).astype(float) for period in periods])
    return Matrix(["Intercept"], [np.ones(design.y.size)]).joined(dummies) if is_system else dummies
