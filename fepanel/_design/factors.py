"""The calls that read a column as levels: `factor`, `C`, `i`, `bin`, and `winsor` by groups."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from fepanel._data import Factor, combine
from fepanel._design.bins import binned, with_patterns
from fepanel._design.context import Context
from fepanel._design.operators import as_levels
from fepanel._design.stateful import CONTRASTS, contrast
from fepanel._design.values import Dummies
from fepanel._design.winsor import winsorised
from fepanel._formula import Expr, fail

I_PARAMETERS = ("factor_var", "var", "ref", "keep", "ref2", "keep2", "bin", "bin2")


def bind(call: Expr, parameters: tuple[str, ...], required: int = 1) -> dict[str, Expr]:
    """Match a call's arguments to parameter names, by position and by keyword."""
    named = {arg.value: arg.args[0] for arg in call.args if arg.kind == "keyword"}
    free = [name for name in parameters if name not in named]
    unnamed = [arg for arg in call.args if arg.kind != "keyword"]
    bound = named | dict(zip(free, unnamed, strict=False))
    if len(bound) != len(call.args) or not set(parameters[:required]) <= bound.keys() <= set(parameters):
        unknown = "".join(f"{name}= is not supported. " for name in named if name not in parameters)
        needed = " and ".join(parameters[:required])
        fail(call, f"{unknown}{call.value}() takes {', '.join(parameters)}, each once; it needs {needed}.")
    return bound


def _reference(evaluator: Context, expr: Expr) -> Any:
    """Read a reference level; None for R's TRUE, which is the first. Python's True names the level of a boolean."""
    level = evaluator.constant(expr)
    return None if level is True and expr.code in ("TRUE", "T") else level


def _factor(evaluator: Context, call: Expr) -> Dummies:
    given = bind(call, ("x", "contrast", "ref"))
    dummies = Dummies((given["x"].name,), evaluator.factor(given["x"]))
    if "ref" in given:
        dummies = dataclasses.replace(dummies, reference=_reference(evaluator, given["ref"]))
    if "contrast" not in given:
        return dummies
    coding = given["contrast"]
    if coding.value == "contr.treatment" and len(coding.args) == 1:
        return dataclasses.replace(dummies, reference=_reference(evaluator, bind(coding, ("base",))["base"]))
    if coding.value not in CONTRASTS or coding.args or "ref" in given:
        fail(coding, f"Give ref= for the reference level, or one contrast of {', '.join(CONTRASTS)}.")
    return (
        dummies if coding.value == "contr.treatment" else dataclasses.replace(dummies, contrast=contrast(coding.value))
    )


def _relevel(evaluator: Context, call: Expr) -> Dummies:
    given = bind(call, ("x", "ref"), required=2)
    inner = given["x"]
    named = evaluator.variable(inner) if inner.kind == "call" else None
    names = named.names if isinstance(named, Dummies) else (inner.name,)
    return Dummies(names, evaluator.factor(inner), reference=_reference(evaluator, given["ref"]))


def _indicators(evaluator: Context, call: Expr) -> Dummies:
    given = bind(call, I_PARAMETERS)
    if "var" in given and "ref" not in given and _is_literal(given["var"]):
        given["ref"] = given.pop("var")  # As in i(year, 2005): a constant cannot be meant as a slope.
    first, other = given["factor_var"], given.get("var")
    factor = binned(evaluator, first, given.get("bin"))
    references, kept = (_levels(evaluator, given.get(name), factor) for name in ("ref", "keep"))
    drops_first = "ref" in given and evaluator.constant(given["ref"]) is True
    if drops_first and any(map(pd.api.types.is_bool, factor.labels[:1])):
        drops_first = _reference(evaluator, given["ref"]) is None
    excluded = [] if drops_first else references or []
    dummies = Dummies((first.name,), factor, None, (excluded,), kept, explicit=True, drops_first=drops_first)
    if second := other and _second_factor(evaluator, other):
        levels = binned(evaluator, second, given.get("bin2"))
        return dataclasses.replace(
            dummies,
            names=(first.name, second.name),
            factor=combine([factor, levels]),
            excluded=(excluded, _levels(evaluator, given.get("ref2"), levels) or []),
            kept_second=_levels(evaluator, given.get("keep2"), levels),
        )
    for name in sorted(given.keys() & {"ref2", "keep2", "bin2"}):
        fail(given[name], f"{name} needs a second factor, as in i(g, i.h, {name}=...).")
    return dummies if other is None else dataclasses.replace(dummies, slope=(other.name, evaluator.numbers(other)))


def _levels(evaluator: Context, expr: Expr | None, factor: Factor) -> list[Any] | None:
    return None if expr is None else with_patterns(as_levels(evaluator.constant(expr)), factor.labels)


def _bin(evaluator: Context, call: Expr) -> Any:
    """Give the binned column: numbers if its levels still are, and otherwise categories."""
    given = bind(call, ("x", "bin"), required=2)
    factor = binned(evaluator, given["x"], given["bin"])
    if factor.labels.dtype.kind in "iuf":
        return np.append(factor.labels.to_numpy(float), np.nan)[factor.codes]
    return pd.Series(pd.Categorical.from_codes(factor.codes, factor.labels), evaluator.frame.index, name=call.name)


def _winsor(evaluator: Context, call: Expr) -> Any:
    return winsorised(evaluator, call, bind(call, ("x", "p", "by")))


def _is_literal(expr: Expr) -> bool:
    return not any(node.kind == "name" for node in expr.walk())


def _second_factor(evaluator: Context, expr: Expr) -> Expr | None:
    if expr.kind == "name" and expr.value.startswith("i.") and expr.value not in evaluator.frame:
        return expr.made("name", expr.value[2:], (), expr.code[2:])
    return expr if isinstance(evaluator.variable(expr), Dummies) else None


FACTOR_CALLS: dict[str, Callable[[Context, Expr], Any]] = {
    **dict.fromkeys(("factor", "as.factor", "C"), _factor),
    "relevel": _relevel,
    "i": _indicators,
    "bin": _bin,
    "winsor": _winsor,
}
