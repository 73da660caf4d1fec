"""What a term is, whatever its spelling: `x:w`, `w:x` and `I(w * x)` are one term, as are `l(x^2)` and `I(l(x)^2)`."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Iterator

from fepanel._formula.model import Term
from fepanel._formula.syntax import Expr
from fepanel._formula.terms import LAG_OPERATORS, expand_lags

Identity = frozenset[tuple[Hashable, float]]
"""The parts that a term multiplies, each with its power. Equal identities span the same columns."""

_FACTOR_CALLS = ("factor", "as.factor", "C", "relevel")
# A lag of one of these is the function of the lag.
_POINTWISE = frozenset({"log", "log1p", "log2", "log10", "exp", "expm1", "sqrt", "abs", "sign", "tanh", "asinh"})
_SYNONYMS = {"absolute": "abs", "arcsinh": "asinh"}


def identity(term: Term, lag: int = 0, factors: Collection[Expr] = ()) -> Identity:
    """Identify a term, moved `lag` periods back. `factors` are the columns known to hold text or categories."""
    return _product((_atom("factor", _identity(x, lag)) if x in factors else _identity(x, lag), 1) for x in term)


def undated(term: Term) -> Identity:
    """Identify a term up to a shift in time, so that `l(x, 2)` is `x`."""
    return identity(term, -min((lag for _, lag in readings(term)), default=0))


def multiplied(term: Term) -> list[Term]:
    """Split `x:w` and `I(x * w)` alike into `x` and `w`, leaving aside any lag of the whole product."""
    parts: list[Term] = []
    for variable in term:
        base = _bare(split_lag(variable)[0])
        is_product = base.kind == "chain" and set(base.value) == {"*"}
        parts += multiplied(base.args) if is_product else [(base,)]
    return parts


def readings(term: Term) -> set[tuple[str, int]]:
    """Give each name that a term reads, with each lag at which it does."""
    return {found for variable in term for found in _readings(variable, 0)}


def split_lag(variable: Expr) -> tuple[Expr, int]:
    """Give what a term is a lag of, and the order, through any nesting; a lead is negative, and anything else 0."""
    sign = {"l": 1, "f": -1}.get(LAG_OPERATORS.get(variable.value, "")) if variable.kind == "call" else None
    order = variable.args[1] if sign and len(variable.args) == 2 else None
    if sign is None or order is None or order.kind != "number" or not isinstance(order.value, int):
        return variable, 0
    base, inner = split_lag(variable.args[0])
    return base, inner + sign * order.value


def _readings(expr: Expr, lag: int) -> Iterator[tuple[str, int]]:
    expr, lag = _unlagged(expr, lag)
    if expr.kind == "name":
        yield expr.value, lag
    elif (expr.kind, expr.value) == ("call", "d") and len(expr.args) == 2 and isinstance(expr.args[1].value, int):
        yield from _readings(expr.args[0], lag + expr.args[1].value)
    for arg in expr.args:
        yield from _readings(arg, lag)


def _bare(expr: Expr) -> Expr:
    """Remove the brackets and the `I()` around an expression."""
    while len(expr.args) == 1 and (expr.kind, expr.value) in (("group", None), ("call", "I"), ("unary", "+")):
        expr = expr.args[0]
    return expr


def _unlagged(expr: Expr, lag: int) -> tuple[Expr, int]:
    expr = _bare(expr)
    expanded = expand_lags(expr)
    base, order = split_lag(expanded[0]) if len(expanded) == 1 else (expr, 0)
    return (base, lag) if base == expr else _unlagged(base, lag + order)


def _identity(expr: Expr, lag: int) -> Identity:
    expr, lag = _unlagged(expr, lag)
    if expr.kind == "name":
        return _atom("name", expr.value, lag)
    if expr.kind == "call":
        return _call(expr, lag)
    parts = [_identity(arg, lag) for arg in expr.args]
    if expr.kind == "power" and isinstance(power := _bare(expr.args[1]).value, int):
        return _product([(parts[0], power)])
    if expr.kind == "chain" and expr.value[0] in ("*", "/"):
        return _product(zip(parts, [1, *(1 if symbol == "*" else -1 for symbol in expr.value)], strict=True))
    if expr.kind == "chain" and expr.value[0] in ("+", "-"):
        return _atom("sum", frozenset(Counter(zip(("+", *expr.value), parts, strict=True)).items()))
    return _atom(expr.kind, expr.value, *parts)


def _call(call: Expr, lag: int) -> Identity:
    if call.value in _FACTOR_CALLS and call.args and call.args[0].kind != "keyword":
        inner = _bare(call.args[0])  # The reference level and the contrast change the columns, but not their span.
        is_factor = inner.kind == "call" and inner.value in _FACTOR_CALLS
        return _identity(inner, lag) if is_factor else _atom("factor", _identity(inner, lag))
    name = call.value.removeprefix("np.").removeprefix("numpy.")
    name = _SYNONYMS.get(name, name) if name != call.value else name
    inside, outside = (lag, 0) if name in _POINTWISE or name == "d" else (0, lag)
    named = frozenset(_identity(arg, inside) for arg in call.args if arg.kind == "keyword")
    unnamed = tuple(_identity(arg, inside) for arg in call.args if arg.kind != "keyword")
    return _atom("call", name if name in _POINTWISE else call.value, unnamed, named, outside)


def _atom(*key: Hashable) -> Identity:
    return frozenset({(key, 1)})


def _product(parts: Iterable[tuple[Identity, int]]) -> Identity:
    powers: dict[Hashable, float] = {}
    for part, exponent in parts:
        for atom, power in part:
            powers[atom] = powers.get(atom, 0) + power * exponent
    return frozenset(powers.items())
