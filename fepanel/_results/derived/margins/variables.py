"""The columns of the data that a model's regressors are made of, and the values that they can be set to."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import product
from math import prod
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from fepanel._data import Factor, as_numbers, level_text
from fepanel._design import Design
from fepanel._design.altered import Changes, Rebuilder, Recoded, columns_in, constant_column, lagged_columns
from fepanel._design.cohorts import SUNAB_CALLS
from fepanel._design.factors import I_PARAMETERS, bind
from fepanel._design.means import MEAN_CALLS
from fepanel._design.values import Dummies
from fepanel._formula import Expr
from fepanel._results.derived.margins.slopes import is_stepwise
from fepanel._support import Array, listing, suggestion
from fepanel.errors import OptionError

Kind = Literal["levels", "binary", "numbers"]
_MOST_LEVELS = 500
_MOST_SETTINGS = 100_000


class Setting(NamedTuple):
    """Columns that are set in every row, and the words that this adds to a name."""

    suffix: str
    changes: Changes


class _Levels(NamedTuple):
    """The levels of a factor that one column makes."""

    variable: str
    values: dict[Any, Any]
    """For each level, a value of the column that gives it."""
    groups: Factor


class Variables:
    """The columns in one model's regressors."""

    def __init__(self, design: Design) -> None:
        self._design, self._frame, formula = design, design.sample.frame, design.formula
        terms = formula.terms + formula.endogenous
        self._exprs = [expr for term in terms for expr in term]
        self.names = columns_in(self._exprs, self._frame)
        self._kinds: dict[str, Kind] = {}
        self._coded: dict[str, Factor] = {}
        self._merged: dict[str, _Levels | None] = {}
        pairs = (pair for row in zip(terms, design.recipe.layout, strict=True) for pair in zip(*row, strict=True))
        grouped = [(expr, part) for expr, coding in pairs if coding for part in _grouped(expr)]
        self._factors = columns_in((part for _, part in grouped), self._frame)
        self._groupings = columns_in((part for expr, part in grouped if not _merges(expr)), self._frame)

    def chosen(self, given: Any) -> list[str]:
        """Read `variables=`."""
        names = self.names if given is None else [given] if isinstance(given, str) else given
        if not isinstance(names, Iterable) or isinstance(names, Mapping) or not (names := list(names)):
            raise OptionError(
                f"margins needs columns of the regressors. The model has: {listing(self.names) or 'none'}."
            )
        return list(dict.fromkeys(map(self._checked, names)))

    def _checked(self, name: Any) -> str:
        if not isinstance(name, str) or name not in self.names:
            raise OptionError(
                f"{name!r:.60} is not a column in the regressors.{suggestion(name, self.names)} margins moves columns "
                f"of the data, not terms. Choose from {listing(self.names, 12)}."
            )
        if name in self._lagged:
            others = listing(other for other in self.names if other not in self._lagged)
            raise OptionError(
                f"{name!r} enters with a lag, so it has no one marginal effect. Use estimate for a sum of its "
                "coefficients, or make the lag a column of the data." + f" Or name others: {others}." * bool(others)
            )
        if name in columns_in((x for x in self._exprs if x.kind == "call" and x.value in SUNAB_CALLS), self._frame):
            raise OptionError(f"{name!r} is part of sunab(), whose effects aggregate() averages. Name other variables.")
        if Rebuilder(self._design, [name]).mixes_rows(name):
            raise OptionError(
                f"A function in the formula reads other rows of {name!r}, as a rank or a mean does, so one row's "
                "effect is not defined. Make that term a column of the data, and refit."
            )
        return name

    @cached_property
    def _lagged(self) -> list[str]:
        return lagged_columns(self._exprs, self._frame)

    def numbers(self, name: str) -> Array | None:
        """Give a numeric or boolean column on every row of the frame; None for any other."""
        plain = self._frame.plain_numbers(name)
        if plain is not None:
            return np.asarray(plain, float)
        return as_numbers(self._frame.column(name))

    def kind(self, name: str) -> Kind:
        """Tell how a column moves."""
        if name not in self._kinds:
            self._kinds[name] = self._find_kind(name)
        return self._kinds[name]

    def _find_kind(self, name: str) -> Kind:
        is_category = isinstance(self._frame.column(name).dtype, pd.CategoricalDtype)
        values = None if is_category else self.numbers(name)
        if values is None:
            return "levels"
        used = self._design.sample.take(values)
        if name in self._factors:
            # In x*factor(x > 0), a continuous x has a slope, as it does in x*I(x > 0).
            is_grouped = name in self._groupings or (used == np.round(used)).all() or self._bins(name)
            return "levels" if is_grouped else "numbers"
        return "binary" if ((used == 0) | (used == 1)).all() else "numbers"

    def contrasts(self, name: str) -> tuple[Any, dict[str, Any]]:
        """Give a discrete column's reference, and its other values by the names of their effects.

        If the model sees the column only through bins, one value stands for each bin.
        """
        if self.kind(name) == "binary":
            return 0, {name: 1}
        bins = self._bins(name)
        variable = bins.variable if bins else name
        values = bins.values if bins else {level: level for level in self.levels(name).labels}
        levels = list(values)
        if len(levels) > _MOST_LEVELS:
            raise OptionError(
                f"{name!r} is a factor with {len(levels):,} values. Make a column of its groups, and refit."
            )
        terms = (term for term in self._design.factors if term.variable == variable and list(term.levels) == levels)
        omitted = (term.levels[term.coefficients.index(None)] for term in terms if None in term.coefficients)
        reference = next(omitted, levels[0])
        others = {f"{variable}::{level_text(level)}": values[level] for level in levels if level != reference}
        return values[reference], others

    def n_effects(self, name: str) -> int:
        """Count a column's effects at one setting."""
        return 1 if self.kind(name) == "numbers" else len(self.contrasts(name)[1])

    def _bins(self, name: str) -> _Levels | None:
        if name not in self._merged:
            self._merged[name] = self._find_bins(name)
        return self._merged[name]

    def _find_bins(self, name: str) -> _Levels | None:
        """Find the one factor, such as `i(g, bin=...)` or `factor(x > 0)`, through which all terms read a column."""
        rebuild, rows, found = Rebuilder(self._design, [name]), self._design.sample.rows, []
        if any(expr.kind == "name" for expr in rebuild.moving):
            return None
        for expr, variable in rebuild.observed().items():
            if not isinstance(variable, Dummies) or len(variable.names) > 1:
                return None
            if columns_in(_grouped(expr), self._frame) != [name] or name in columns_in(_slopes(expr), self._frame):
                return None
            found.append((variable.names[0], variable.factor.take(rows)))
        (label, bins), own = found[0], self._own_levels(name)
        if not all(np.array_equal(other.codes, bins.codes) for _, other in found):
            return None
        members = np.zeros(bins.n_levels, np.intp)
        members[bins.codes] = own.codes
        return _Levels(label, dict(zip(bins.labels, own.labels[members], strict=True)), bins)

    def levels(self, name: str) -> Factor:
        """Code a column on the model's rows. Where the model sees it only through bins, one value stands for each."""
        own, bins = self._own_levels(name), self._bins(name)
        return own if bins is None else Factor(bins.groups, pd.Index(list(bins.values.values())), False)

    def _own_levels(self, name: str) -> Factor:
        if name not in self._coded:
            self._coded[name] = self._frame.factor(name).take(self._design.sample.rows)
        return self._coded[name]

    def smooth_forms(self, name: str) -> list[Array]:
        """Give a numeric column on the model's rows, and the terms' functions of it that move with it."""
        forms = [self.numbers(name)]
        for expr, variable in Rebuilder(self._design, [name]).observed().items():
            is_held = any(is_stepwise(x) or (x.kind == "call" and x.value in MEAN_CALLS) for x in expr.walk())
            if expr.kind != "name" and isinstance(variable, np.ndarray) and not is_held:
                forms.append(variable)
        taken = (self._design.sample.take(np.asarray(form, float)) for form in forms)
        return [form for form in taken if np.isfinite(form).all()]

    def at_level(self, name: str, value: Any) -> Array | Recoded:
        """Give a column that has one of the values of `contrasts` in every row."""
        return constant_column(self._frame, name, value) if self.kind(name) == "levels" else self.column(name, value)

    def column(self, name: str, value: Any) -> Array | Recoded:
        """Give a column that has the user's value in every row, or a value in the bin of that name."""
        if self.kind(name) != "levels":
            if not isinstance(value, Real | np.bool_) or not np.isfinite(float(value)):
                raise OptionError(f"{name!r} holds numbers, and cannot be set to {value!r:.60}.")
            return np.full(self._frame.n_rows, float(value))
        bins = self._bins(name)
        known = {level_text(level): member for level, member in (bins.values if bins else {}).items()}
        known |= {level_text(level): level for level in self._own_levels(name).labels}
        if isinstance(value, Real | np.bool_) and value in (0, 1) and level_text(value) not in known:
            value = bool(value) if "True" in known else int(float(value))
        if level_text(value) not in known:
            raise OptionError(f"{name!r} has no level {value!r:.60} in the sample. Choose from {listing(known, 12)}.")
        return constant_column(self._frame, name, known[level_text(value)])

    def grid(self, at: Any) -> dict[str, list[Any]]:
        """Read `at=`: the values of each column."""
        if not isinstance(at, Mapping | None):
            raise OptionError('at must be a dict of columns and their values, as in at={"z": [1, 2]}.')
        choices = {self._checked(name): _values(name, given) for name, given in (at or {}).items()}
        _check_settings(prod(map(len, choices.values())))
        return choices

    def settings(self, choices: Mapping[str, list[Any]]) -> Iterable[Setting]:
        """Give each combination of a grid's values."""
        for values in product(*choices.values()):
            pairs = list(zip(choices, values, strict=True))
            words = ", ".join(f"{name}={level_text(value)}" for name, value in pairs)
            yield Setting(f" at {words}" * bool(pairs), {name: self.column(name, value) for name, value in pairs})

    def held_fixed(self, name: str) -> str | None:
        """Name a part of the model, besides the regressors, that reads a column."""
        formula = self._design.formula
        if name in columns_in((x for effect in formula.effects for x in effect.factors + effect.slopes), self._frame):
            return "the absorbed effects"
        means = (x for expr in self._exprs for x in expr.walk() if x.kind == "call" and x.value in MEAN_CALLS)
        if name in columns_in(means, self._frame):
            return "a unit's or a period's mean"
        return "the offset" if name in columns_in(self._design.recipe.offsets or formula.offsets, self._frame) else None


def _check_settings(count: int) -> None:
    if count > _MOST_SETTINGS:
        raise OptionError(
            f"at has {count:,} combinations of values, past the limit of {_MOST_SETTINGS:,}. Give each column a few "
            "values, or vary one column at a time."
        )


def _values(name: str, given: Any) -> list[Any]:
    if isinstance(given, range):
        _check_settings(len(given))
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    if not values:
        raise OptionError(f"at gives no value for {name!r}.")
    return list({level_text(value): value for value in values}.values())


def _grouped(expr: Expr) -> list[Expr]:
    """Give the parts of a factor that define its groups: in `i(g, x)`, x is a slope unless it is written `i.x`."""
    if expr.kind != "call" or expr.value != "i":
        return [expr]
    seconds = (part for part in _slopes(expr) if part.code.startswith(("i.", "factor(", "as.factor(", "C(")))
    return [bind(expr, I_PARAMETERS)["factor_var"], *seconds]


def _merges(expr: Expr) -> bool:
    """Tell whether a factor is made by comparing, rounding or binning."""
    return any(map(is_stepwise, expr.walk()))


def _slopes(expr: Expr) -> list[Expr]:
    """Give the x of `i(g, x)`, if there is one."""
    return [x for x in [bind(expr, I_PARAMETERS).get("var")] if x] if (expr.kind, expr.value) == ("call", "i") else []
