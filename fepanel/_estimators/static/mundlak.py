"""Correlated random effects: the unit means of the regressors, as further regressors (Mundlak 1978)."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fepanel._algebra.by_group import group_means
from fepanel._algebra.least_squares import find_basis, floors_of, sum_of_squares
from fepanel._design import Design, Matrix, NewRows, Recipe
from fepanel._design.means import replayed_means
from fepanel._fitting.panel import panel_of
from fepanel._rows import take
from fepanel._support import Array, listing
from fepanel.errors import FormulaError


@dataclass(frozen=True)
class RecipeWithMeans(Recipe):
    """Gives new rows the means that their unit had at the fit; a new unit has those of its own rows."""

    units: pd.Index = field(kw_only=True)
    means: dict[str, Array] = field(kw_only=True)
    """By the name of the regressor."""

    @property
    def added(self) -> list[str]:
        """The names of the means."""
        return [f"Between({name})" for name in self.means]

    def replay(self, data: Any) -> NewRows:
        """Evaluate the regressors and their means on new data."""
        new = super().replay(data)
        units, columns = new.sample.frame.factor(str(self.units.name)), dict(zip(*new.x, strict=True))
        complete = np.all([np.isfinite(column) for column in columns.values()], axis=0)
        means = [
            replayed_means(units, np.where(complete, columns[name], np.nan), self.units, known)
            for name, known in self.means.items()
        ]
        return new._replace(x=new.x.joined(Matrix(self.added, means)))


def with_unit_means(design: Design) -> Design:
    """Add the mean of each regressor that varies within units, unless earlier columns explain it."""
    panel, weights, k = panel_of(design.sample), design.weights, len(design.x.names)
    x, units = design.x.block(design.y.size), panel.unit
    means, floors = group_means(units, x, weights), floors_of(x, weights)
    spread = take(means, units.codes)
    varying = np.flatnonzero([sum_of_squares(left, weights) for left in x - spread] > floors)
    kept = find_basis(np.vstack([x, spread[varying]]), weights, np.append(floors, floors[varying])).kept
    chosen = varying[kept[kept >= k] - k]
    recipe = RecipeWithMeans(
        **vars(design.recipe),
        units=units.labels.rename(panel.names[0]),
        means={design.x.names[j]: means[j] for j in chosen},
    )
    if taken := [name for name in recipe.added if name in design.x.names]:
        raise FormulaError(f'model="cre" adds {listing(taken)} itself, over the rows that it uses. Remove that term.')
    return dataclasses.replace(design, x=design.x.joined(Matrix(recipe.added, list(spread[chosen]))), recipe=recipe)
