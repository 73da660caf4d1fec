"""A static model's columns, and the transforms that come before its one regression."""

import dataclasses
from typing import NamedTuple

import numpy as np

from fepanel._absorb import Effect
from fepanel._algebra.by_group import group_masses, group_means
from fepanel._algebra.least_squares import LinearFit, find_basis, floors_of, least_squares, two_stage
from fepanel._algebra.partial import partial_out
from fepanel._design import Design, Matrix, Sample
from fepanel._fitting.linear import net_outcome
from fepanel._fitting.panel import index_effects, panel_of
from fepanel._rows import Groups, take
from fepanel._support import Array, require_memory
from fepanel.errors import DataError


class Regression(NamedTuple):
    """The outcome, the regressors and then any instruments, as one block."""

    block: Array
    names: list[str]
    """Of the regressors."""
    floors: Array
    """The noise floor of each column, from before the transform."""
    weights: Array | None

    @property
    def x(self) -> Array:
        """The regressors."""
        return self.block[1 : 1 + len(self.names)]

    @property
    def x_floors(self) -> Array:
        """The regressors' floors."""
        return self.floors[1 : 1 + len(self.names)]

    @property
    def z(self) -> Array:
        """The instruments; no rows for least squares."""
        return self.block[1 + len(self.names) :]

    @property
    def z_floors(self) -> Array:
        """The instruments' floors."""
        return self.floors[1 + len(self.names) :]

    def instrumented(self, z: Array, floors: Array) -> "Regression":
        """Give the same equation with other instruments."""
        width = 1 + len(self.names)
        return self._replace(block=np.vstack([self.block[:width], z]), floors=np.append(self.floors[:width], floors))

    def solve(self) -> LinearFit:
        """Fit least squares, or two-stage least squares if there are instruments."""
        block = self.block[: 1 + len(self.names)]
        if not len(self.z):
            return least_squares(block, self.names, self.weights, self.x_floors)
        instruments = find_basis(self.z, self.weights, self.z_floors)
        return two_stage(block, self.names, instruments, self.weights, self.x_floors)


def with_effects(design: Design, effect: str | None) -> Design:
    """Give the design with the index's effects in place of its own; with None, an intercept replaces them."""
    factors = {} if effect is None else panel_of(design.sample).along(effect)
    had_constant = "Intercept" in design.x.names or any(own.intercept for own in design.effects)
    slopes = [j for j, name in enumerate(design.x.names) if name != "Intercept"]
    x = Matrix([design.x.names[j] for j in slopes], [design.x.columns[j] for j in slopes])
    if had_constant and not factors:
        x = design.x if "Intercept" in design.x.names else Matrix(["Intercept"], [np.ones(design.y.size)]).joined(x)
    terms = () if effect is None else index_effects(design.sample, effect)
    formula = dataclasses.replace(design.formula, effects=terms, intercept=had_constant or design.formula.intercept)
    recipe = dataclasses.replace(design.recipe, formula=formula)
    return dataclasses.replace(
        design, formula=formula, x=x, effects=tuple(map(Effect, factors.values())), recipe=recipe
    )


def all_instruments(design: Design) -> Matrix:
    """Give the instruments with the exogenous regressors that the formula need not list."""
    if design.endogenous.names:  # From feols, which lists only the excluded ones.
        return design.x.joined(design.instruments)
    if design.instruments.names and design.x.names[:1] == ["Intercept"]:
        return Matrix(design.x.names[:1], design.x.columns[:1]).joined(design.instruments)
    return design.instruments


def _columns(design: Design) -> tuple[list[Array], list[str]]:
    regressors = design.x.joined(design.endogenous)
    return [net_outcome(design), *regressors.columns, *all_instruments(design).columns], regressors.names


def in_levels(design: Design) -> Regression:
    """Leave the columns as they are."""
    columns, names = _columns(design)
    what = f"Transforming {len(columns):,} columns of {design.y.size:,} rows"
    require_memory(2 * len(columns) * design.y.size, what, "Use fewer regressors, or absorb dummies with feols.")
    with np.errstate(over="ignore"):  # Least squares names the cause.
        return Regression(np.array(columns, float), names, floors_of(columns, design.weights), design.weights)


def demeaned(design: Design) -> Regression:
    """Remove the design's effects."""
    columns, names = _columns(design)
    partialled = partial_out(design, columns)
    assert partialled.floors is not None
    return Regression(partialled.block, names, partialled.floors, design.weights)


def averaged(levels: Regression, groups: Groups, by_size: bool = False) -> Regression:
    """Give a row of means for each group. It weighs the mean of the group's weights, or `by_size` their sum."""
    masses = group_masses(groups, levels.weights)
    weights = masses if by_size else masses / groups.counts
    means = group_means(groups, levels.block, levels.weights)
    floors = levels.floors * (weights.sum() / masses.sum())
    return Regression(means, levels.names, floors, weights if by_size or levels.weights is not None else None)


def differenced(levels: Regression, sample: Sample) -> tuple[Regression, Sample]:
    """Difference adjacent periods, and give the later rows' sample. An intercept stays a column of ones."""
    previous, later = adjacent_rows(sample)
    block = take(levels.block, later) - take(levels.block, previous[later])
    if levels.names[:1] == ["Intercept"]:
        block[1] = 1.0
        block[1 + len(levels.names) :][:1] = 1.0
    weights = None if levels.weights is None else levels.weights[later]
    return Regression(block, levels.names, levels.floors, weights), sample.without(previous < 0, "no previous period")


def adjacent_rows(sample: Sample) -> tuple[Array, Array]:
    """Give each row's row one period earlier, or -1, and the rows that have one."""
    previous = sample.clock("A first difference").source(1)
    later = np.flatnonzero(previous >= 0)
    if not later.size:
        raise DataError(
            "No unit is observed in two adjacent periods, so there are no first differences. If the observed times "
            'are meant to be adjacent, pass time_step="consecutive".'
        )
    return previous, later
