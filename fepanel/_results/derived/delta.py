"""Functions of the coefficients, with the delta method's covariance. Derivatives are exact."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fepanel._formula import Expr, parse_expression
from fepanel._results.core import Core
from fepanel._results.derived.parts import derived
from fepanel._results.info import ModelInfo
from fepanel._results.wald import numbered, unknown_coefficient
from fepanel._support import Array, listing
from fepanel.errors import EstimationError, FormulaError, OptionError

_FUNCTIONS: dict[str, Callable[[float], tuple[float, float]]] = {
    "exp": lambda x: (np.exp(x), np.exp(x)),
    "log": lambda x: (np.log(x), 1 / x),
    "sqrt": lambda x: (np.sqrt(x), 0.5 / np.sqrt(x)),
}


class _Dual(NamedTuple):
    """A value, and its gradient in the coefficients."""

    value: Any
    gradient: Array


def functions_of(core: Core, info: ModelInfo, expressions: Any) -> Core:
    """Estimate each expression, with the covariance J V J'."""
    named = _named(expressions)
    found = [_estimate(text, core) for text in named.values()]
    estimate = core.estimate.combined(np.array([dual.gradient for dual in found]))
    return derived(core, info, "delta method", list(named), np.array([dual.value for dual in found]), estimate, ())


def _named(given: Any) -> Mapping[str, str]:
    texts = [given] if isinstance(given, str) else given
    pairs = list(texts.items()) if isinstance(texts, Mapping) else []
    pairs = [(text, text) for text in texts] if isinstance(texts, list | tuple) else pairs
    if not pairs or not all(isinstance(text, str) for pair in pairs for text in pair):
        raise OptionError('estimate takes an expression such as "a/b", a list of them, or a dict of them by name.')
    return dict(pairs)


def _estimate(text: str, core: Core) -> _Dual:
    try:
        with np.errstate(all="ignore"):
            found = _evaluate(parse_expression(numbered(text, core.names)), core.names, core.coef)
    except FormulaError:
        raise OptionError(
            f"{text!r:.200} cannot be read. Use the coefficients ({listing(core.names, 12)}), numbers, "
            "+ - * / ^, exp, log and sqrt."
        ) from None
    if not np.isfinite([found.value, *found.gradient]).all():
        raise EstimationError(
            f"{text!r} has no finite value or derivative at the estimates, as with the log of a negative number."
        )
    if not found.gradient.any():
        raise OptionError(f"{text!r} does not vary with any coefficient. Choose from {listing(core.names, 12)}.")
    return found


def _evaluate(expr: Expr, names: Sequence[str], coef: Array) -> _Dual:
    if expr.kind == "number":
        return _Dual(np.float64(expr.value), np.zeros(coef.size))
    if expr.kind == "name" and expr.value[0] == "#" and expr.value[1:].isdigit():
        return _Dual(coef[int(expr.value[1:])], np.eye(1, coef.size, int(expr.value[1:]))[0])
    if expr.kind == "name":
        raise unknown_coefficient(expr.value, names)
    is_function = expr.kind == "call" and expr.value.removeprefix("np.") in _FUNCTIONS and len(expr.args) == 1
    if not (is_function or expr.kind in ("group", "chain", "power") or (expr.kind == "unary" and expr.value in "+-")):
        raise FormulaError("not arithmetic")
    found, *others = (_evaluate(arg, names, coef) for arg in expr.args)
    if is_function:
        value, slope = _FUNCTIONS[expr.value.removeprefix("np.")](found.value)
        return _Dual(value, _scaled(found.gradient, slope))
    if expr.kind == "unary" and expr.value == "-":
        return _Dual(-found.value, -found.gradient)
    for symbol, other in zip(expr.value or "^", others, strict=False):
        found = _combined(symbol, found, other)
    return found


def _combined(symbol: str, left: _Dual, right: _Dual) -> _Dual:
    a, b = left.value, right.value
    rules = {
        "+": (a + b, 1, 1),
        "-": (a - b, 1, -1),
        "*": (a * b, b, a),
        "/": (a / b, 1 / b, -a / b / b),
        "^": (a**b, b * a ** (b - 1), a**b * np.log(a)),
    }
    if symbol not in rules:
        raise FormulaError("not arithmetic")
    value, by_left, by_right = rules[symbol]
    return _Dual(value, _scaled(left.gradient, by_left) + _scaled(right.gradient, by_right))


def _scaled(gradient: Array, slope: float) -> Array:
    """Apply the chain rule. A constant has no gradient, even where the slope in it is not finite."""
    return np.where(gradient != 0, gradient * slope, 0.0)
