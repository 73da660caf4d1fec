"""The derivatives of the regressors in one column of the data."""

import numpy as np

from fepanel._design.altered import Changes, Rebuilder, columns_in
from fepanel._formula import Expr
from fepanel._support import Array

# A central difference over this share of a value is good to some ten digits.
_STEP = 1e-5
_AT_ZERO, _ROUNDING = 1e-3, 1e-15
_STEPWISE = {"<", "<=", ">", ">=", "==", "!=", "%in%", "%", "//"}
_STEPWISE |= {"floor", "ceiling", "round", "sign", "as.integer", "bin"}


def is_stepwise(node: Expr) -> bool:
    """Tell whether an operation compares, rounds or bins."""
    if node.kind != "call":
        return node.kind == "chain" and not _STEPWISE.isdisjoint(node.value)
    return node.value.removeprefix("np.") in _STEPWISE or ("keyword", "bin") in (
        (arg.kind, arg.value) for arg in node.args
    )


def has_jumps(rebuild: Rebuilder, name: str) -> bool:
    """Tell whether a term compares or rounds the column."""
    steps = (node for expr in rebuild.moving for node in expr.walk() if is_stepwise(node))
    stepped = (node.args[0] if node.value == "i" else node for node in steps)  # The slope of i(g, x) is smooth.
    return name in columns_in(stepped, rebuild.frame)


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

    def over(step: Array | float) -> dict[str, Array]:
        if not has_jumps(rebuild, name):
            return between(x - step, x + step)
        # A value may sit on a jump, so the slopes on its two sides are averaged.
        left, right = between(x - 2 * step, x - step), between(x + step, x + 2 * step)
        return {column: (left[column] + right[column]) / 2 for column in left}

    with np.errstate(all="ignore"):
        short = _STEP * np.where(x == 0, _AT_ZERO * min(spread, 1.0), np.minimum(np.abs(x), spread))
        fine, coarse, levels = over(short), over(_STEP * spread), rebuild({**setting, name: x})
        # A log of a small value needs a step as small. In most other terms such a step would be lost in rounding,
        # so the longer one is taken wherever rounding can explain their difference.
        noise = _ROUNDING / rebuild.sample.take(short)
        for column, slope in fine.items():
            sizes = np.abs(levels[column])
            agree = np.abs(coarse[column] - slope) <= noise * (sizes + sizes.mean())
            fine[column] = np.where(agree, coarse[column], slope)
    return fine
