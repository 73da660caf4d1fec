"""Linear restrictions on the coefficients, and their Wald test."""

import re
from collections.abc import Sequence
from itertools import permutations
from typing import Any

import numpy as np

from fepanel._formula import Expr, parse_expression
from fepanel._results.hypothesis import HypothesisTest, chi2_test, f_test
from fepanel._support import Array, listing, suggestion
from fepanel.errors import EstimationError, FormulaError, OptionError
from fepanel.vcov import Estimate

Patterns = str | Sequence[str] | None

_SINGULAR = 1e-11
_COLON, _MOST_REORDERED = re.compile(r"(?<!:):(?!:)"), 3
_LAG, _LAG_WORDS = re.compile(r"(?<![\w.])[lfd]\("), {"l(": "lag(", "f(": "lead(", "d(": "diff("}
_FIRST_LAG = re.compile(r"(?<![\w.])([lfd]\((?:[^()]|\([^()]*\))*), 1\)")


def read_pattern(pattern: Any, names: Sequence[str]) -> tuple[Any, bool, bool]:
    """Take off fixest's marks, "!" for all but and "%" for names and not labels, and say which of them it had.

    They are no marks in a pattern that is part of a name as it stands, such as "% change".
    """
    if not isinstance(pattern, str) or any(pattern in name for name in names):
        return pattern, False, False
    rest = pattern.removeprefix("!")
    if rest in ("", "%") or any(rest in name for name in names):
        return rest or pattern, rest not in ("", pattern), False
    return rest.removeprefix("%"), rest != pattern, rest.startswith("%")


def matching(names: Sequence[str], patterns: Patterns, argument: str) -> list[str]:
    """List the names that equal one of the patterns, or contain it as a regular expression; after "!", the others."""
    try:
        texts = [patterns] if isinstance(patterns, str) else [] if patterns is None else list(patterns)
        read = [read_pattern(text, names) for text in texts]
        return [n for n in names if any(_matches(n, text) != negated for text, negated, _ in read)]
    except (re.error, TypeError) as error:
        raise OptionError(f"{argument}={patterns!r} is not a regular expression ({error}). Use re.escape.") from None


def _matches(name: str, pattern: Any) -> bool:
    return (isinstance(pattern, str) and name == pattern) or re.search(pattern, name) is not None


def restrictions(text: str | Sequence[str], names: Sequence[str]) -> tuple[Array, Array]:
    """Read "a = 0, b = 2*c" as R and r in R beta = r."""
    if not isinstance(text, str | list | tuple) or not all(isinstance(part, str) for part in text):
        raise OptionError('Give restrictions as text, such as "x1 = 0, x2 = 2*x3".')
    joined = text if isinstance(text, str) else ", ".join(text)
    try:
        tree = parse_expression(f"[{re.sub(r'=+', '==', numbered(joined, names))}]")
        rows = [row for equation in tree.args for row in _equation(equation, names)]
    except (FormulaError, ZeroDivisionError):
        rows = []
    if not rows:
        raise OptionError(
            f'{joined!r} cannot be read as linear restrictions such as "x1 = 0, x2 = 2*x3". '
            f"The coefficients are {listing(names, 12)}."
        )
    return np.array(rows)[:, :-1], -np.array(rows)[:, -1]


def coefficient_position(name: object, names: Sequence[str], function: str) -> int:
    """Find one coefficient, written as in `wald`."""
    if isinstance(name, str) and name in names:
        return names.index(name)
    if isinstance(name, str):
        weights, targets = restrictions(name, names)
        if np.count_nonzero(weights) == 1 and weights.sum() == 1 and not targets.any():
            return int(weights[0].argmax())
    raise OptionError(f"{function} takes one coefficient's name, not {name!r:.60}. Choose from {listing(names, 12)}.")


def numbered(text: str, names: Sequence[str]) -> str:
    """Replace each coefficient's name, which may hold any symbol, by `#position`."""
    exact, packed = {name: j for j, name in enumerate(names)}, "".join(text.replace("`", "").split())
    spelt = {"".join(other.split()): j for j, name in enumerate(names) for other in _other_spellings(name)}
    spelt |= {"".join(name.split()): j for j, name in reversed(list(enumerate(names)))}
    order = sorted((name for name in spelt if name in packed), key=len, reverse=True)
    loose = ("(" + r"\s*".join(map(re.escape, name)) + ")" for name in order)
    pattern = rf"(?<![\w.])(?:{'|'.join(loose) or '(?!)'})(?![\w.(:])"
    return re.sub(
        pattern, lambda found: f"`#{exact.get(found[0], spelt[''.join(found[0].split())])}`", text.replace("`", "")
    )


def _other_spellings(name: str) -> set[str]:
    """Spell a coefficient as a formula may: `l(x)` and `lag(x)` for `l(x, 1)`, `**` for `^`, and `b:a` for `a:b`."""
    found = {name}
    if ":" in name and len(parts := _COLON.split(name)) <= _MOST_REORDERED:
        found = set(map(":".join, permutations(parts)))
    if "(" in name:
        found |= {_FIRST_LAG.sub(r"\1)", text) for text in found}
        found |= {_LAG.sub(lambda call: _LAG_WORDS[call[0]], text) for text in found}
        found |= {text.replace("^", "**") for text in found}
    return found


def unknown_coefficient(name: str, names: Sequence[str]) -> OptionError:
    """Give the error for a name that `numbered` left. One of the model's own is left only inside an interaction."""
    if name in names:
        return OptionError(f"The model has no such interaction with {name!r}. Choose from {listing(names, 12)}.")
    hint = suggestion(name, names) or f" Choose from {listing(names, 12)}."
    return OptionError(f"The model has no coefficient {name!r}.{hint}")


def _equation(expr: Expr, names: Sequence[str]) -> list[Array]:
    if expr.kind != "chain" or set(expr.value) != {"=="}:
        return [_linear(expr, names)]
    sides = [_linear(side, names) for side in expr.args]
    return [side - sides[-1] for side in sides[:-1]]


def _linear(expr: Expr, names: Sequence[str]) -> Array:
    """Give an expression's weight on each coefficient, then its constant."""
    form = np.zeros(len(names) + 1)
    if expr.kind == "number":
        form[-1] = expr.value
    elif expr.kind == "name" and expr.value.startswith("#"):
        form[int(expr.value[1:])] = 1.0
    elif expr.kind == "name":
        raise unknown_coefficient(expr.value, names)
    elif expr.kind == "group" or (expr.kind == "unary" and expr.value in "+-"):
        form = _linear(expr.args[0], names) * (-1 if expr.value == "-" else 1)
    elif expr.kind == "chain":
        form = _linear(expr.args[0], names)
        for symbol, operand in zip(expr.value, expr.args[1:], strict=True):
            form = _combined(symbol, form, _linear(operand, names))
    else:
        raise FormulaError("not linear")
    return form


def _combined(symbol: str, left: Array, right: Array) -> Array:
    if symbol in ("+", "-"):
        return left + right if symbol == "+" else left - right
    if symbol in ("*", "/") and not right[:-1].any():
        return left * (right[-1] if symbol == "*" else 1 / float(right[-1]))
    if symbol == "*" and not left[:-1].any():
        return right * left[-1]
    raise FormulaError("not linear")


def wald_test(coef: Array, covariance: Estimate, weights: Array, targets: Array, null: str) -> HypothesisTest:
    """Test `weights @ coef = targets` by F = d' (R V R')^-1 d / q."""
    used = np.flatnonzero(weights.any(axis=0))
    q, part = len(weights), weights[:, used]
    if not used.size or np.linalg.matrix_rank(part / np.abs(part).max(axis=0)) < q:
        raise OptionError("The restrictions repeat or contradict one another. Remove the redundant ones.")
    variance = part @ covariance.block(used) @ part.T
    if covariance.check is not None and not np.isnan(variance).any() and covariance.check.combined(weights).blind.any():
        raise EstimationError("The scores of a combination in this test cancel exactly. Use another covariance.")
    scale = _checked_scale(variance, q)
    distance = (part @ coef[used] - targets) / scale
    statistic = distance @ np.linalg.solve(variance / scale / scale[:, None], distance) / q
    factor, df = covariance.f_reference(weights)
    return f_test("Wald test", null, factor * statistic, q, df)


def check_testable(covariance: Estimate, chosen: Array) -> None:
    """Refuse a test of more coefficients than clusters from its first few, if their covariance is singular already."""
    enough = max(covariance.clusters.values(), default=chosen.size) + 1
    if chosen.size > enough:
        _checked_scale(covariance.block(chosen[:enough]), chosen.size)


def _checked_scale(variance: Array, q: int) -> Array:
    if np.isnan(variance).any():
        raise EstimationError("A coefficient in this test has no standard error. Leave it out, or change covariance.")
    scale = np.sqrt(np.abs(variance.diagonal()))
    if not (scale > 0).all() or np.linalg.eigvalsh(variance / scale / scale[:, None])[0] < _SINGULAR:
        raise EstimationError(
            f"The covariance of these {q} restrictions is singular, as it is with fewer clusters than restrictions. "
            "Test fewer at once, or use another covariance."
        )
    return scale


def as_chi2(test: HypothesisTest) -> HypothesisTest:
    """Refer q times an F statistic to chi-squared."""
    return chi2_test(test.name, test.null, test.df[0] * test.statistic, test.df[0], test.notes)
