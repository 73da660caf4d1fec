"""Read text into an expression tree, with R's operators and precedence."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple, NoReturn

from fepanel.errors import FormulaError

MAX_LENGTH = 200_000
MAX_NESTING = 60

_SPECIAL = r"""\s~|+\-*/^:()\[\],=<>!&%'"`{}@#$;?\\"""
_NAME = rf"[^{_SPECIAL}\d][^{_SPECIAL}]*"
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)|(?P<name>{_NAME})|(?P<quoted>`[^`]+`)"""
    r"""|(?P<text>'[^']*'|"[^"]*")|(?P<symbol>\*\*|//|%in%|%/%|%%|[<>=!]=|[~|+\-*/^:()\[\],=<>!&%])|(?P<other>\S)"""
)
_ALIASES = {"**": "^", "%%": "%", "%/%": "//"}
_COMPARISONS = dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), 5)
_BINDING = {"~": 1, "|": 2, "&": 3, **_COMPARISONS, "+": 6, "-": 6, "*": 7, "/": 7, "%": 8, "//": 8, "%in%": 8, ":": 9}
_NOT, _SIGN = 4, 10


@dataclass(frozen=True, slots=True)
class Expr:
    """A node of the tree. Nodes that differ only in spacing are equal.

    | kind | value | args |
    |---|---|---|
    | name, number, text | the name or literal | |
    | call | the function's name | the arguments; a named one is a `keyword` node |
    | keyword, unary | its name, or the operator | the operand |
    | chain | the operators, all of one precedence | the operands |
    | power, group, list | | base and exponent; the content; the items |
    | index | 1 for `a[x]`, 2 for `a[[x]]` | the subject, then the items |
    """

    kind: str
    value: Any
    args: tuple["Expr", ...]
    code: str = field(compare=False)
    """The node as typed, which parses back to it."""
    start: int = field(compare=False)
    stop: int = field(compare=False)
    source: str = field(compare=False, repr=False)

    @property
    def name(self) -> str:
        """The node as it appears in output: as typed, without backticks."""
        return self.value if self.kind == "name" else self.code.replace("`", "")

    def operands(self, operator: str) -> list["Expr"]:
        """Split a chain of this operator. Any other node is the only operand."""
        return list(self.args) if self.kind == "chain" and self.value[0] == operator else [self]

    def walk(self) -> Iterator["Expr"]:
        """Yield this node and all below it."""
        yield self
        for arg in self.args:
            yield from arg.walk()

    def made(self, kind: str, value: Any, args: tuple["Expr", ...], code: str) -> "Expr":
        """Make a node that stands for this one, so that errors still point at what was typed."""
        return Expr(kind, value, args, code, self.start, self.stop, self.source)


class _Token(NamedTuple):
    kind: str
    text: str
    start: int
    stop: int


def fail(where: Expr, message: str) -> NoReturn:
    """Raise a FormulaError that points at a node."""
    fail_at(where.source, where.start, where.stop, message)


def fail_at(source: str, start: int, stop: int, message: str) -> NoReturn:
    """Raise a FormulaError that underlines part of the text."""
    left = max(start - 60, 0)
    shown = re.sub(r"\s", " ", source[left : left + 120])
    raise FormulaError(
        f"{message}\n    {shown}\n    {' ' * (start - left)}{'^' * min(max(stop - start, 1), 60)}"
    ) from None


def quote(name: str) -> str:
    """Write a column's name as a formula needs it."""
    return name if re.fullmatch(_NAME, name) and not re.match(r"\.(\d|$)", name) else f"`{name}`"


def column_expr(name: str) -> Expr:
    """Make the node of a column."""
    code = quote(name)
    return Expr("name", name, (), code, 0, len(code), code)


@lru_cache(maxsize=64)  # Trees are frozen, and a simulation fits one formula many times.
def parse_expression(text: str) -> Expr:
    """Read a whole formula, or any expression."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"The formula is longer than the limit of {MAX_LENGTH:,} characters.")
    return _Parser(text).read()


class _Parser:
    def __init__(self, source: str) -> None:
        self.source, self.depth, self.at = source, 0, 0
        self.tokens = [
            _Token(
                _ALIASES.get(found[0], found[0]) if found.lastgroup == "symbol" else found.lastgroup or "",
                found[0],
                *found.span(),
            )
            for found in _TOKEN.finditer(source)
        ]
        self.tokens.append(_Token("end", "", len(source), len(source)))

    def read(self) -> Expr:
        tree = self.expression(0)
        if self.tokens[self.at].kind != "end":
            self.unexpected("an operator such as + or ~")
        return tree

    def node(self, kind: str, value: Any, args: tuple[Expr, ...], start: int) -> Expr:
        stop = self.tokens[self.at - 1].stop
        code = self.source[start:stop]
        return Expr(
            kind, value, args, " ".join(code.split()) if "\n" in code and args else code, start, stop, self.source
        )

    def accept(self, kind: str) -> bool:
        found = self.tokens[self.at].kind == kind
        self.at += found
        return found

    def expect(self, kind: str) -> None:
        if not self.accept(kind):
            self.unexpected(repr(kind))

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.tokens[self.at]
        found = "the formula ends" if token.kind == "end" else f"found {token.text!r}"
        odd_name = token.kind in ("name", "number", "other", "text")
        advice = " Put a column name with spaces or symbols in backticks: `my column`." if odd_name else ""
        fail_at(self.source, token.start, token.stop, f"Expected {wanted}, but {found}.{advice}")

    def descend(self) -> None:
        self.depth += 1
        if self.depth > MAX_NESTING:
            token = self.tokens[self.at]
            message = f"The formula is nested deeper than the limit of {MAX_NESTING}. Compute the column first."
            fail_at(self.source, token.start, token.stop, message)

    def expression(self, floor: int) -> Expr:
        depth = self.depth
        self.descend()
        left = self.operand()
        while (binding := _BINDING.get(self.tokens[self.at].kind, 0)) > floor:
            self.descend()
            operands, operators = [left], []
            while _BINDING.get(self.tokens[self.at].kind) == binding:
                operators.append(self.tokens[self.at].kind)
                self.at += 1
                operands.append(self.expression(binding))
            left = self.node("chain", tuple(operators), tuple(operands), left.start)
        self.depth = depth
        return left

    def operand(self) -> Expr:
        token = self.tokens[self.at]
        if token.kind in ("-", "+", "!", "~"):
            self.at += 1
            inner = self.expression(_SIGN if token.kind in "+-" else _NOT)
            return self.node("unary", token.kind, (inner,), token.start)
        base = self.atom()
        if self.accept("["):
            brackets = 1 + self.accept("[")
            items = self.items("]")
            if brackets == 2:
                self.expect("]")
            base = self.node("index", brackets, (base, *items), token.start)
        if self.accept("^"):
            return self.node("power", None, (base, self.expression(_SIGN)), token.start)
        return base

    def atom(self) -> Expr:
        start = self.tokens[self.at].start
        if [token.kind for token in self.tokens[self.at : self.at + 5]] == ["name", ":", ":", "name", "("]:
            self.at += 3  # R's package prefix, as in splines::bs(x), changes nothing.
        token = self.tokens[self.at]
        if token.kind not in ("name", "quoted", "number", "text", "(", "["):
            self.unexpected("a column, a number or '('")
        self.at += 1
        if token.kind == "name" and self.accept("("):
            return self.node("call", token.text, self.items(")"), start)
        if token.kind == "(":
            inner = self.expression(0)
            self.expect(")")
            return self.node("group", None, (inner,), token.start)
        if token.kind == "[":
            return self.node("list", None, self.items("]"), token.start)
        if token.kind == "number":
            digits = token.text.rstrip("L")
            return self.node(
                "number", int(digits) if digits.isdigit() and len(digits) < 20 else float(digits), (), token.start
            )
        value = token.text if token.kind == "name" else token.text[1:-1]
        return self.node("text" if token.kind == "text" else "name", value, (), token.start)

    def items(self, closing: str) -> tuple[Expr, ...]:
        found = []
        while not self.accept(closing):
            token = self.tokens[self.at]
            if token.kind in ("name", "number", "quoted", "text") and self.tokens[self.at + 1].kind == "=":
                self.at += 2
                name = token.text[1:-1] if token.kind in ("quoted", "text") else token.text
                found.append(self.node("keyword", name, (self.expression(1),), token.start))
            else:
                found.append(self.expression(1))
            if not self.accept(",") and self.tokens[self.at].kind != closing:
                self.unexpected(f"',' or {closing!r}")
        return tuple(found)
