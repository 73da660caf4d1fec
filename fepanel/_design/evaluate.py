"""Evaluate a formula's expressions on every row of a frame."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fepanel._data import (
    Clock,
    Factor,
    Frame,
    PanelIndex,
    TimeStep,
    check_not_numbers_as_text,
    compare,
    encode,
    from_codes,
)
from fepanel._data.frame import Redrawn
from fepanel._data.numbers import partly_labelled_note
from fepanel._design import functions, stateful
from fepanel._design.by_group import BY_GROUP, by_group
from fepanel._design.cohorts import SUNAB_CALLS, sunab
from fepanel._design.factors import FACTOR_CALLS, bind
from fepanel._design.means import MEAN_CALLS, group_mean_call
from fepanel._design.operators import COMPARISONS, binary, from_series, logical, numeric
from fepanel._design.scope import ABSENT, Scope
from fepanel._design.values import Dummies, Expansion, Logical, Variable, is_by_row, on_rows
from fepanel._formula import LAG_OPERATORS, Expr, fail
from fepanel._support import Array, out_of_reach, suggestion
from fepanel.errors import DataError, FepanelError, OptionError

_MAX_EXPANDED = 50_000_000
LITERALS = {"TRUE": True, "FALSE": False, "True": True, "False": False, "NA": np.nan, "Inf": np.inf, "pi": np.pi}
BUILT_IN = {*functions.ROW_WISE, *functions.SUMMARIES, *stateful.STATEFUL, *FACTOR_CALLS, *SUNAB_CALLS, *LAG_OPERATORS}
BUILT_IN |= {*MEAN_CALLS}


class Evaluator:
    """Gives each expression's value once. `learn_from` marks the rows that stateful transforms learn from."""

    def __init__(
        self,
        frame: Frame,
        clock: Callable[[str], Clock],
        scope: Scope,
        variables: Mapping[str, Any],
        learn_from: Array | None = None,
    ) -> None:
        self.frame, self.scope = frame, scope
        self._clock, self._caller, self.learn_from = clock, variables, learn_from
        self.allows_sunab = False
        """Only an estimator that averages the term's cells afterwards sets this."""
        self.frequencies: Array | None = None
        """Frequency weights, by which a row counts when transforms learn from it."""
        self.index: PanelIndex | None = None
        self.time: str | None = None
        self.time_step: TimeStep = None
        """The index's time column, and the call's `time_step`."""
        self.notes: dict[Expr, list[str]] = {}
        """Caveats about how a variable was read."""
        self._variables: dict[Expr, Variable] = {}
        self._factors: dict[Expr, Factor] = {}

    def variable(self, expr: Expr) -> Variable:
        """Evaluate a regressor: numbers, several columns, or a factor."""
        if expr not in self._variables:
            value = self._by_row(expr)
            if isinstance(value, pd.Series):
                value = self._implicit_factor(expr, value)
            elif isinstance(value, Expansion):
                value = Expansion([expr.name + suffix for suffix in value.names], value.values)
            self._variables[expr] = value.values if isinstance(value, Logical) else value
        return self._variables[expr]

    def numbers(self, expr: Expr) -> Array:
        """Evaluate something that must be one numeric column."""
        value = self.variable(expr)
        if not isinstance(value, np.ndarray):
            what = "several columns" if isinstance(value, Expansion) else "text or categories"
            raise DataError(
                f"{expr.name!r} must be one numeric column here, but it is {what}. "
                "Convert it to numbers, or compare it with a level, as in I(g == 'a')."
            )
        return value

    def factor(self, expr: Expr) -> Factor:
        """Evaluate something as groups, whatever its type."""
        if expr.kind == "name":
            return self.frame.values(expr.value)
        if expr not in self._factors:
            self._factors[expr] = _as_factor(expr, self._by_row(expr))
        return self._factors[expr]

    def column(self, expr: Expr) -> Any:
        """Evaluate one column of any type, as an array."""
        value = self._by_row(expr)
        if isinstance(value, Expansion | Dummies):
            factor = _as_factor(expr, value) if isinstance(value, Dummies) and not value.explicit else None
            if factor is None:
                fail(expr, "This gives several columns, and a name takes one.")
            return pd.Categorical.from_codes(factor.codes, factor.labels)
        return value.array if isinstance(value, pd.Series) else value.values if isinstance(value, Logical) else value

    def value(self, expr: Expr) -> Any:
        """Evaluate any part of an expression."""
        with np.errstate(all="ignore"):
            return self._value(expr)

    def constant(self, expr: Expr) -> Any:
        """Evaluate an option of a call."""
        value = self._option(expr)
        if is_by_row(value):
            fail(expr, "A constant is needed here, not a column.")
        return value

    def holds_for(self, condition: Expr, levels: pd.Index, scope: Scope) -> Array:
        """Mark the levels that meet a condition, in which each is called x."""
        on_levels = Evaluator(Frame(pd.DataFrame({"x": levels})), self._clock, scope, self._caller)
        try:
            return on_levels.numbers(condition) == 1
        except DataError:
            fail(condition, "A bin's condition reads no column, and calls the level x, as in ~x >= 4.")

    def _option(self, expr: Expr) -> Any:
        """Read R's T and F only as options: anywhere else, they are more likely a column that is not there."""
        if expr.code in ("T", "F") and expr.code not in self.frame:
            own = self.scope.find(expr.code, self._caller, function=False)
            return expr.code == "T" if own is ABSENT else own
        return self._value(expr)

    def _by_row(self, expr: Expr) -> Any:
        if expr.kind == "name":
            plain = self.frame.plain_numbers(expr.value)
            return from_series(self.frame.column(expr.value)) if plain is None else np.ascontiguousarray(plain, float)
        value = self.value(expr)
        if isinstance(value, int | float | np.number):
            return np.full(self.frame.n_rows, float(value))
        if not is_by_row(value):
            fail(expr, "This does not give a value for each row.")
        return value

    def _implicit_factor(self, expr: Expr, column: pd.Series) -> Dummies:
        factor = self.factor(expr)
        if not isinstance(column.dtype, pd.CategoricalDtype):
            if factor.labels.dtype.kind in "mMc" or isinstance(factor.labels, pd.PeriodIndex):
                raise DataError(
                    f"{expr.name!r} holds {column.dtype} values, which are not plain numbers. Write "
                    f"factor({expr.code}) for a dummy per value, or make a numeric column of it."
                )
            check_not_numbers_as_text(expr.code, factor.labels)
        elif note := partly_labelled_note(expr.name, column.dtype):
            self.notes[expr] = note
        return Dummies((expr.name,), factor)

    def _value(self, expr: Expr) -> Any:
        try:
            value = self._compute(expr)
        except FepanelError:
            raise
        except Exception as error:  # The caller's functions may raise anything.
            cause = re.sub(r"^(_\w+|<lambda>)\(\)", "it", str(error)).rstrip(".")
            fail(expr, f"{expr.name[:80]} cannot be evaluated: {cause}.")
        return value.item() if isinstance(value, np.ndarray | np.generic) and not value.ndim else value

    def _compute(self, expr: Expr) -> Any:
        if expr.kind in ("number", "text"):
            return expr.value
        if expr.kind == "name":
            return self._name(expr)
        if expr.kind == "call":
            return self._call(expr)
        if expr.kind in ("keyword", "index"):
            fail(expr, "This has no meaning here.")
        operands = [self._value(arg) for arg in expr.args]
        if expr.kind == "list":
            return functions.ROW_WISE["c"](*operands)
        if expr.kind == "unary":
            negated = expr.value in "!~"
            return logical(numeric(operands[0]) == 0, operands[0]) if negated else binary(expr.value, 0, operands[0])
        if expr.kind == "chain" and expr.value[0] in (*COMPARISONS, "%in%"):
            operands = [self._as_stored(*pair) for pair in zip(expr.args, operands, strict=True)]
        value = operands[0]
        for symbol, operand in zip(expr.value or "^", operands[1:], strict=False):
            value = binary(symbol, value, operand)
        return value

    def _as_stored(self, expr: Expr, value: Any) -> Any:
        """Compare columns in their own precision: in single, a stored 0.2 is 0.2."""
        if not isinstance(value, np.ndarray):
            return value
        names = [node.value for node in expr.walk() if node.kind == "name" and node.value in self.frame]
        if names and expr.kind == "name" and np.nanmax(np.abs(value), initial=0.0) >= 2**53:
            return self.frame.column(expr.value)  # As floats, such identifiers would merge.
        is_single = names and all(compare.is_single(self.frame.column(name)) for name in names)
        return value.astype(np.float32) if is_single else value

    def _name(self, expr: Expr) -> Any:
        """Read a column; inside a call, a name that is no column may be one of the caller's constants."""
        name = expr.value
        if name not in self.frame or name in self.scope.captured:
            value = LITERALS[name] if name in LITERALS else self.scope.find(name, self._caller, function=False)
            if value is not ABSENT:
                return value
        return from_series(self.frame.column(name))

    def _call(self, call: Expr) -> Any:
        name = call.value
        function, learned = functions.ROW_WISE.get(name), self.scope.learned
        is_foreign = name not in BUILT_IN or self.scope.is_overridden(name, self._caller)
        if name in FACTOR_CALLS and not is_foreign:
            return FACTOR_CALLS[name](self, call)
        if name in MEAN_CALLS and not is_foreign:
            return group_mean_call(self, call, self.index, self.frequencies)
        if name in BY_GROUP and any(arg.kind == "keyword" and arg.value == "by" for arg in call.args):
            return by_group(self, call)
        if name in SUNAB_CALLS:
            return sunab(self, call)
        if name in LAG_OPERATORS:
            return self._shift(call)
        if is_foreign and call in learned:
            return learned[call]
        if is_foreign and self.frame.redrawn is not None:
            return _carried(call, self.frame.redrawn)
        foreign = self._foreign(call) if is_foreign else None
        args = [self._value(arg) for arg in call.args if arg.kind != "keyword"]
        keywords = {arg.value: self._option(arg.args[0]) for arg in call.args if arg.kind == "keyword"}
        if foreign is not None:
            value = functions.call_foreign(foreign, args, keywords, self.frame.index)
            if isinstance(value, int | float | np.number):  # Such as a quantile, which `predict` must not move.
                learned[call] = value
            return value
        return function(*args, **keywords) if function else self._learned(call, args, keywords)

    def _foreign(self, call: Expr) -> Callable[..., Any]:
        function = self.scope.find(call.value, self._caller, function=True)
        if function is ABSENT and call.value in self.scope.lost:
            fail(call, f"The function {call.value} could not be pickled with this result. Define it again, or refit.")
        if function is ABSENT:
            advice = (
                out_of_reach(call.value)
                or functions.INSTEAD.get(call.value)
                or (f"{suggestion(call.value, sorted(BUILT_IN))} A column name with brackets goes in backticks.")
            )
            fail(call, f"There is no function {call.value!r} here. {advice.strip()}")
        return function

    def _learned(self, call: Expr, args: list[Any], keywords: dict[str, Any]) -> Any:
        if not args or not is_by_row(args[0]):
            fail(call, f"{call.value} needs a column as its first argument.")
        x, name, learned = numeric(args[0]), call.value, self.scope.learned
        if call not in learned:
            sample = self._observations(call, x)
            if name in functions.SUMMARIES:
                if args[1:] or keywords.keys() - {"na.rm"}:
                    fail(call, f"{name} takes one column. For the row-wise extremes, use pmin and pmax.")
                learned[call] = functions.SUMMARIES[name](sample) if sample.size else np.nan
            else:
                stateful.transform(name, sample, args[1:], keywords, learned.setdefault(call, {}))
        if name in functions.SUMMARIES:
            return learned[call]
        return stateful.transform(name, x, args[1:], keywords, learned[call])

    def _observations(self, call: Expr, x: Array) -> Array:
        """Give the values that a transform learns from, each as often as it was observed."""
        used = np.isfinite(x) & (True if self.learn_from is None else self.learn_from)
        return x[self.observed_rows(call, used)]

    def observed_rows(self, call: Expr, used: Array) -> Array:
        """Index the `used` rows, each as often as it was observed."""
        if self.frequencies is None:
            return used
        used = used & np.isfinite(self.frequencies) & (self.frequencies > 0)
        counts = self.frequencies[used]
        if counts.sum() > _MAX_EXPANDED:
            fail(call, f"{call.value} learns from at most {_MAX_EXPANDED:,} observations. Compute the column first.")
        return np.repeat(np.flatnonzero(used), counts.astype(np.int64))

    def _shift(self, call: Expr) -> Any:
        operator = LAG_OPERATORS[call.value]
        given = bind(call, ("x", "k"))
        order = self.constant(given["k"]) if "k" in given else 1
        if not isinstance(order, int) or (operator == "d" and order < 1):
            fail(
                call,
                "The lag must be one whole number here. A range such as l(x, 1:3) must be a term of its own, and "
                "written in digits: use an f-string for a variable.",
            )
        clock, value = self._clock(call.name), self._by_row(given["x"])
        order = -order if operator == "f" else order
        if operator == "d":
            return numeric(value) - clock.lag(numeric(value), order)
        if isinstance(value, pd.Series):
            return pd.Series(value.array.take(clock.source(order), allow_fill=True), value.index, name=value.name)
        if isinstance(value, Expansion | Dummies):
            fail(call, "Lag the column itself, as in factor(l(x)) or poly(l(x), 2).")
        return Logical(clock.lag(value.values, order)) if isinstance(value, Logical) else clock.lag(value, order)


def _carried(call: Expr, redrawn: Redrawn) -> Any:
    """Let the values of a user's function go with their rows: it may read other rows, or vectors outside the data."""
    if any(node.kind == "name" and node.value in redrawn.dealt for node in call.walk()):
        raise OptionError(f"{call.name} passes a permuted column to your own function. Write it with built-in ones.")
    return on_rows(redrawn.fitted_value(call), redrawn.rows)


def _as_factor(expr: Expr, value: Any) -> Factor:
    if isinstance(value, Expansion) or (isinstance(value, Dummies) and value.slope):
        fail(expr, "This gives several columns, so it cannot define groups.")
    if isinstance(value, Logical):
        return from_codes(np.nan_to_num(value.values, nan=-1).astype(int), pd.Index([False, True]))
    if isinstance(value, Dummies):
        return value.factor
    factor = encode(value, expr.name)
    sizes = np.abs(factor.labels) if isinstance(value, np.ndarray) else np.zeros(0)
    if (np.isfinite(sizes) & (sizes > 2**53)).any():
        fail(expr, "A call computes in floats, which cannot tell identifiers this large apart. Make a column of it.")
    return factor
