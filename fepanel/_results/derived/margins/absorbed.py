"""Find the variables whose own effect a model cannot tell from its fixed effects, or from its other terms.

In `x + x:z | unit`, with z constant in each unit, adding any multiple of z to the model changes no fitted value. So
the effect of z is not identified, though no regressor was removed: what `x:z` alone gives depends on the origin of x.
A variable is *absorbed* if it lies in the span of the effects and of the regressors that do not read it. For a factor,
two levels can be compared if every function of the factor in that span is the same at both.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fepanel._absorb import Effect, Stopping
from fepanel._algebra.by_group import group_means
from fepanel._algebra.least_squares import floors_of
from fepanel._algebra.partial import POLISHED, partial_out
from fepanel._design.altered import Rebuilder, columns_in
from fepanel._results.core import Core
from fepanel._results.derived.margins.variables import Variables
from fepanel._rows import Groups, is_nested
from fepanel._rows.deferred import Source, stack
from fepanel._rows.indicators import Coded, Indicator
from fepanel._support import Array

# Shares of a sum of squares that are only rounding: in what is left of a variable, and among the other regressors.
_NOTHING, _DEPENDENT = 1e-10, 1e-13
_SAME = 1e-6


class Absorbed:
    """What one model leaves undetermined of some variables."""

    def __init__(self, core: Core, known: Variables, names: Iterable[str]) -> None:
        self._core, self._known, self._design = core, known, core.kept_design("margins")
        self.names: list[str] = []
        """The variables that are absorbed, wholly or in some levels."""
        self._free: dict[str, Array] = {}
        names = list(dict.fromkeys(names))
        self.names += filter(self._moves_a_mean, names)
        forms = {name: self._forms(name) for name in names if name not in self.names and not self._is_settled(name)}
        if not forms:
            return
        regressors = self._regressors()
        columns = [*regressors.values(), *(column for own in forms.values() for column in own)]
        products, floors = _cross_products(core, columns, list(regressors))
        start = len(regressors)
        for name, own in forms.items():
            terms = Rebuilder(self._design, [name]).terms
            others = [j for j, column in enumerate(regressors) if self._design.origins.get(column) not in terms]
            self._examine(name, *_left(products, floors, others, list(range(start, start + len(own)))))
            start += len(own)

    def separates(self, name: str, first: Any, second: Any) -> bool:
        """Tell whether the difference between two values of a variable is not identified."""
        if name not in self._free:
            return name in self.names
        free, labels = self._free[name], self._known.levels(name).labels
        return bool(np.abs(free[labels.get_loc(first)] - free[labels.get_loc(second)]).max() > _SAME)

    def _moves_a_mean(self, name: str) -> bool:
        """Tell a unit's trait that multiplies a varying column: the product's unit mean takes its level's effect."""
        static, sample = self._core.static, self._design.sample
        if static is None or not static.has_means or sample.index is None:
            return False
        units = sample.factor(sample.index.unit or ())

        def is_trait(column: str) -> bool:
            return is_nested(units, sample.frame.factor(column).take(sample.rows))

        together = columns_in([x for term in Rebuilder(self._design, [name]).terms for x in term], sample.frame)
        return is_trait(name) and not all(map(is_trait, together))

    def _is_settled(self, name: str) -> bool:
        """Tell whether the fit has shown that a variable is not absorbed, by giving all its forms coefficients."""
        core, own = self._core, Rebuilder(self._design, [name])
        if core.collinear:
            return False
        alone = {term[0] for term in own.terms if len(term) == 1}
        if self._known.kind(name) == "levels":
            size = self._known.levels(name).n_levels
            factors = (term for term in self._design.factors if term.variable == name and not term.explicit)
            return any(len(term.levels) == size and term.coefficients.count(None) <= 1 for term in factors)
        return alone.issuperset(own.moving) and any(expr.kind == "name" for expr in alone)

    def _forms(self, name: str) -> list[Source]:
        """Give a factor's indicators; or a column, and the functions of it that the terms use."""
        if self._known.kind(name) != "levels":
            return list(self._known.smooth_forms(name))
        levels = self._known.levels(name)
        term = Coded(levels)
        return [Indicator(term, level) for level in range(levels.n_levels)]

    def _regressors(self) -> dict[str, Source]:
        """Give those of the terms that have a coefficient. A term that was removed whole is no part of the model."""
        origins, columns = self._design.origins, self._design.x.joined(self._design.endogenous).by_name()
        kept, terms = set(self._core.names), {origins[name] for name in self._core.names if name in origins}
        return {name: column for name, column in columns.items() if name in kept or origins.get(name) in terms}

    def _examine(self, name: str, left: Array, noise: Array) -> None:
        """Record what is absorbed, from the cross-products of what the rest of the model leaves of the forms."""
        if self._known.kind(name) != "levels":
            self.names += [name] * bool((left.diagonal() <= noise).any())
            return
        scale = np.sqrt(noise)
        sizes, directions = np.linalg.eigh(left / scale / scale[:, None])
        free = np.linalg.qr(directions[:, sizes <= 1] / scale[:, None])[0]
        if free.size and np.ptp(free, axis=0).max() > _SAME:
            self.names.append(name)
            self._free[name] = free


def _cross_products(core: Core, columns: Sequence[Source], names: list[str]) -> tuple[Array, Array]:
    """Give the products of the columns as the estimator sees them, and the noise in each. The first have `names`."""
    design, model = replace(core.kept_design("margins"), weights=None), core.static.model if core.static else None
    if model in ("fd", "between"):
        block = stack(columns)
        floors = floors_of(block, None)
        block = _differences(core, block) if model == "fd" else _means(core, block)
        if "Intercept" in names:
            block -= block.mean(axis=1, keepdims=True)
        return block @ block.T, floors
    if "Intercept" in names and not design.effects:  # Centring keeps the digits of a column with a large mean.
        design = replace(design, effects=(Effect(Groups(np.zeros(design.y.size, np.int32), 1)),))
    _, products, found, _ = partial_out(design, columns, Stopping(tol=POLISHED), coded=True)
    return products, np.zeros(len(columns)) if found is None else found


def _differences(core: Core, block: Array) -> Array:
    previous = core.kept_design("margins").sample.clock("A first difference").source(1)
    return np.asarray(block[:, previous >= 0] - block[:, previous[previous >= 0]])


def _means(core: Core, block: Array) -> Array:
    sample = core.kept_design("margins").sample
    assert core.static is not None
    assert sample.index is not None
    by = sample.index.time if core.static.effect == "time" else sample.index.unit
    return group_means(sample.factor(by or ()), block, core.kept_design("margins").weights)


def _left(products: Array, floors: Array, others: list[int], own: list[int]) -> tuple[Array, Array]:
    """Give the products of the columns `own` less their fit on the `others`, and what rounding could leave of each."""
    squares = products.diagonal()
    others = [j for j in others if squares[j] > floors[j]]
    scale = np.sqrt(squares[others])
    sizes, directions = np.linalg.eigh(products[np.ix_(others, others)] / scale / scale[:, None])
    spanned = sizes > _DEPENDENT * len(others)
    shared = products[np.ix_(own, others)] / scale @ directions[:, spanned] / np.sqrt(sizes[spanned])
    is_gone = squares[own] <= floors[own]
    left = (products[np.ix_(own, own)] - shared @ shared.T) * np.outer(~is_gone, ~is_gone)
    return left, _NOTHING * np.where(is_gone, 1.0, squares[own]) + floors[own]
