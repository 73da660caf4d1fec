"""R's algebra of terms: sums, interactions, crossing, nesting and removal."""

from collections.abc import Iterable, Mapping

from fepanel._formula.model import Nesting, Term
from fepanel._formula.syntax import Expr, fail

MAX_TERMS = 5_000
LAG_OPERATORS = {"l": "l", "lag": "l", "f": "f", "lead": "f", "d": "d", "diff": "d"}
STEPWISE = ("sw", "sw0", "csw", "csw0", "mvsw")

Choices = Mapping[Expr, tuple[Expr, ...]]
"""For each stepwise call, the arguments that stand in its place in one model."""

_Terms = dict[frozenset[Expr], None]
# Pairs that one product may try; many coincide, so this is above the limit on terms.
_MAX_PAIRS = 20 * MAX_TERMS


class TermList:
    """The terms of one part of a formula, in R's order: main effects first, then by degree."""

    def __init__(self, expr: Expr, choices: Choices, dot: tuple[Term, ...] | None = None) -> None:
        self.intercept = True
        self.offsets: list[Expr] = []
        self.nestings: list[Nesting] = []
        self._choices, self._dot = choices, dot
        self._seen: dict[Expr, int] = {}
        found = sorted(self._expand(expr), key=len)
        self.terms = tuple(tuple(sorted(term, key=self._seen.__getitem__)) for term in found)

    def _expand(self, expr: Expr) -> _Terms:
        if expr.kind == "group":
            return self._expand(expr.args[0])
        if expr.kind == "chain" and expr.value[0] in ("+", "-"):
            return self._sum(expr, zip(("+", *expr.value), expr.args, strict=True))
        if expr.kind == "chain" and expr.value[0] in ("*", "/", ":"):
            return self._product(expr)
        if expr.kind == "number":
            return self._sum(expr, [("+", expr)])
        if expr.kind == "unary" and expr.value in "+-":
            return self._sum(expr, [(expr.value, expr.args[0])])
        if expr.kind == "power":
            return self._power(expr)
        if expr.code == ".":
            return self._all_regressors(expr)
        if expr.kind in ("call", "name") or (
            expr.kind == "chain" and expr.value[0] in ("<", "<=", ">", ">=", "==", "!=")
        ):
            return self._variables(expr)
        slopes = " Varying slopes go after '|'." if expr.kind == "index" else ""
        fail(expr, f"This is not a term. Wrap arithmetic in I(...), and quote column names with backticks.{slopes}")

    def _variables(self, expr: Expr) -> _Terms:
        if expr.kind == "chain" and any(arg.kind == "chain" for arg in expr.args):
            fail(expr, "A comparison takes in all that is around it. Wrap it as I(x > 0).")
        if expr in self._choices:
            return self._sum(expr, [("+", arg) for arg in self._choices[expr]])
        if expr.kind == "call" and expr.value == "offset" and len(expr.args) == 1:
            self.offsets.append(expr.args[0])
            return {}
        return {self._term([variable]): None for variable in expand_lags(expr)}

    def _term(self, variables: Iterable[Expr]) -> frozenset[Expr]:
        for variable in variables:
            self._seen.setdefault(variable, len(self._seen))
        return frozenset(variables)

    def _all_regressors(self, expr: Expr) -> _Terms:
        if self._dot is None:
            fail(expr, "'.' is not supported here. List the regressors by name.")
        return {self._term(term): None for term in self._dot}

    def _sum(self, whole: Expr, signed: Iterable[tuple[str, Expr]]) -> _Terms:
        found: _Terms = {}
        for sign, expr in signed:
            if expr.kind == "number":
                if expr.value not in (0, 1):
                    fail(expr, "A number cannot be a term; 1, 0 and -1 set the intercept. Wrap arithmetic in I(...).")
                self.intercept = (expr.value == 1) == (sign == "+")
            elif sign == "+":
                found |= self._expand(expr)
            else:
                self._remove(found, expr)
            _check_size(whole, len(found), MAX_TERMS)
        return found

    def _remove(self, found: _Terms, expr: Expr) -> None:
        if (expr.kind, expr.value) == ("call", "offset") and len(expr.args) == 1 and expr.args[0] in self.offsets:
            self.offsets.remove(expr.args[0])
            return
        removed = [term for term in self._factor(expr) if term in found]
        if not removed:
            fail(expr, "'-' removes a term, and this one is not in the model. For a difference, write I(a - b).")
        for term in removed:
            del found[term]

    def _factor(self, expr: Expr) -> _Terms:
        """Expand an operand that must not hold an intercept or an offset."""
        before = (self.intercept, len(self.offsets))
        terms = self._expand(expr)
        if before != (self.intercept, len(self.offsets)) or not (terms or expr in self._choices):
            fail(expr, "A number or an offset cannot be part of an interaction. Wrap arithmetic in I(...).")
        return terms

    def _product(self, expr: Expr) -> _Terms:
        found = self._factor(expr.args[0])
        for operator, operand in zip(expr.value, expr.args[1:], strict=True):
            right = self._factor(operand)
            if operator == "/":
                self.nestings.append(Nesting(expr, tuple(frozenset().union(*found, *right))))
                found |= _interact(expr, {frozenset().union(*found): None}, right)
            else:
                found = (found | right if operator == "*" else {}) | _interact(expr, found, right)
            _check_size(expr, len(found), MAX_TERMS)
        return found

    def _power(self, expr: Expr) -> _Terms:
        base, exponent = expr.args
        while base.kind == "group" and base.args[0].kind == "group":
            base = base.args[0]
        if base.kind != "group" or base.args[0].kind != "chain":
            return self._variables(expr.made("call", "I", (expr,), f"I({expr.code})"))
        found = terms = self._factor(base)
        is_ratio = "/" in base.args[0].value
        if (
            len(terms) < 2
            or is_ratio
            or not isinstance(exponent.value, int)
            or exponent.kind != "number"
            or exponent.value < 1
        ):
            fail(expr, f"(a + b)^2 means all interactions up to that whole degree. For a power, write I({expr.code}).")
        for _ in range(min(exponent.value, len(terms)) - 1):
            found = found | _interact(expr, found, terms)
            _check_size(expr, len(found), MAX_TERMS)
        return found


def _interact(whole: Expr, left: _Terms, right: _Terms) -> _Terms:
    _check_size(whole, len(left) * len(right), _MAX_PAIRS)
    return {a | b: None for a in left for b in right}


def _check_size(expr: Expr, size: int, limit: int) -> None:
    if size > limit:
        fail(expr, f"This expands past the limit of {MAX_TERMS:,} terms. Use fewer terms, or absorb factors after '|'.")


def expand_lags(expr: Expr) -> list[Expr]:
    """Turn `l(x, 0:2)` into `x`, `l(x, 1)` and `l(x, 2)`; leave any other node as it is."""
    if expr.kind != "call" or expr.value not in LAG_OPERATORS or len(expr.args) not in (1, 2):
        return [expr]
    orders = [1] if len(expr.args) == 1 else _whole_numbers(expr.args[1])
    if orders is None or expr.args[0].kind == "keyword":
        return [expr]
    subjects = expand_lags(expr.args[0])
    _check_size(expr, len(orders) * len(subjects), MAX_TERMS)
    return [_shifted(expr, subject, order) for subject in subjects for order in orders]


def _shifted(call: Expr, subject: Expr, order: int) -> Expr:
    operator = LAG_OPERATORS[call.value]
    if operator == "d" and order < 1:
        fail(call, "A difference needs a lag of at least 1.")
    if order == 0:
        return subject if subject.kind in ("name", "call") else call.made("call", "I", (subject,), f"I({subject.code})")
    if order < 0:
        operator, order = {"l": "f", "f": "l"}[operator], -order
    number = call.made("number", order, (), str(order))
    return call.made("call", operator, (subject, number), f"{operator}({subject.code}, {order})")


def _whole_numbers(expr: Expr) -> list[int] | None:
    """Read `2`, `-1:3` or `c(1, 4)`; None for anything that needs evaluating."""
    if expr.kind == "number":
        return [expr.value] if isinstance(expr.value, int) else None
    parts = [_whole_numbers(arg) for arg in expr.args]
    if not parts or None in parts:
        return None
    numbers = [number for part in parts for number in part or ()]
    _check_size(expr, len(numbers), MAX_TERMS)
    if expr.kind in ("group", "list") or (expr.kind, expr.value) in (
        ("call", "c"),
        ("keyword", "k"),
        ("keyword", "lag"),
    ):
        return numbers
    if (expr.kind, expr.value) == ("unary", "-"):
        return [-number for number in numbers]
    if expr.value == (":",) and len(numbers) == 2:
        first, last = numbers
        _check_size(expr, abs(last - first), MAX_TERMS)
        return list(range(first, last + 1) if first <= last else range(first, last - 1, -1))
    return None
