"""The derivatives of the regressors in one column of the data."""

import numpy as np

from fepanel._design.altered import Changes, Rebuilder, columns_in
from fepanel._formula import Expr
from fepanel._support import Array

# A central difference over this share of a value is good to some ten digits.
_STEP = 1e-5
# A value nearer to zero than this share of the column's spread takes the step of one that is this far.
_NEAR_ZERO = 1e-3
_STEPWISE = {"<", "<=", ">", ">=", "==", "!=", "%in%", "%", "//", "floor", "ceiling", "round", "sign", "as.integer"}


def has_jumps(rebuild: Rebuilder, name: str) -> bool:
    """Tell whether a term compares or rounds the column."""

    def is_stepwise(node: Expr) -> bool:
        symbols = (
            node.value if node.kind == "chain" else [node.value.removeprefix("np.")] if node.kind == "call" else []
        )
        return not _STEPWISE.isdisjoint(symbols) and name in columns_in([node], rebuild.frame)

    return any(is_stepwise(node) for expr in rebuild.moving for node in expr.walk())


def derivatives(rebuild: Rebuilder, name: str, observed: Array, setting: Changes) -> dict[str, Array]:
    """Differentiate the regressors that `rebuild` makes, on the model's rows, with some columns set."""
    readers = [expr for expr in rebuild.moving if name in columns_in([expr], rebuild.frame)]
    if all(expr.kind == "name" for expr in readers):  # Each term is then the column times something else.
        return rebuild({**setting, name: np.ones(observed.size)})
    x, spread = np.asarray(setting.get(name, observed)), float(rebuild.sample.take(observed).std()) or 1.0

    def between(low: Array, high: Array) -> dict[str, Array]:
        below, above = rebuild({**setting, name: low}), rebuild({**setting, name: high})
        width = rebuild.sample.take(high - low)
        return {column: (above[column] - below[column]) / width for column in above}

    with np.errstate(all="ignore"):
        step = _STEP * np.clip(np.abs(x), _NEAR_ZERO * min(spread, 1.0), spread)
        if has_jumps(rebuild, name):  # A value may sit on a jump, so the slopes on its two sides are averaged.
            left, right = between(x - 2 * step, x - step), between(x + step, x + 2 * step)
            return {column: (left[column] + right[column]) / 2 for column in left}
        found, used = between(x - step, x + step), rebuild.sample.take(x)
        if not 0 < used.min() < _NEAR_ZERO * min(spread, 1.0):
            return found
        # A log or a power of a tiny value needs a step that is tiny too. Elsewhere that would be all rounding error.
        near, levels = between(x * (1 - _STEP), x * (1 + _STEP)), rebuild({**setting, name: x})
        for column, slope in found.items():
            rounding = 1e-9 * (np.abs(levels[column]) + np.abs(levels[column]).mean()) / used
            found[column] = np.where(np.abs(slope - near[column]) <= rounding, slope, near[column])
        return found
