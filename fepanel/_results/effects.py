"""The estimated fixed effects: as Series, and on new rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fepanel._absorb import Absorber, Effect, Stopping
from fepanel._absorb.structure import evaluate, free_direction, normalise
from fepanel._caveats import warn
from fepanel._data import Factor
from fepanel._design import Design, NewRows, known_positions
from fepanel._formula import EffectTerm
from fepanel._rows import Groups
from fepanel._support import Array, counted
from fepanel.errors import DataWarning

# The free direction is of order one wherever it does not vanish.
_IDENTIFIED = 1e-5


class FixedEffects(NamedTuple):
    """A (levels, width) array for each effect, with its labels and its free direction."""

    terms: tuple[EffectTerm, ...]
    labels: list[pd.Index]
    values: list[Array]
    free: list[Array]

    def series(self) -> dict[str, pd.Series]:
        """Give a Series by level for each constant and each slope."""
        found = {}
        for term, labels, values in zip(self.terms, self.labels, self.values, strict=True):
            index = labels.set_names([factor.name for factor in term.factors])
            for name, column in zip(term.parameter_names, values.T, strict=True):
                found[name] = pd.Series(column, index, name=name, copy=True)
        return found

    def on_rows(self, new: NewRows) -> Array:
        """Sum the effects on new rows; NaN where a level is unseen or the sum is not identified."""
        effects, known = [], np.ones(new.sample.n_rows, bool)
        for term, labels, factor, slopes in zip(self.terms, self.labels, new.groups, new.slopes, strict=True):
            positions = known_positions(term.name, factor, labels)
            known &= positions >= 0
            effects.append(Effect(Groups(np.maximum(positions, 0), len(labels)), tuple(slopes), term.intercept))
        free = known & (np.abs(np.sum(evaluate(effects, self.free), axis=0)) > _IDENTIFIED)
        if free.any():
            warn(
                f"The sample does not identify the sum of the effects in {counted(int(free.sum()), 'new row')}, "
                "as when no chain of observations links their levels. Those predictions will be NaN.",
                DataWarning,
            )
        return np.where(known & ~free, np.sum(evaluate(effects, self.values), axis=0), np.nan)


def recover(design: Design, summed: Array, stopping: Stopping) -> FixedEffects:
    """Split the sum of the effects in each row into the effects themselves."""
    # The sum lies in the effects' span, so weights change nothing and would only worsen the conditioning.
    absorber = Absorber(design.effects, None, stopping)
    values = absorber.coefficients(summed)
    normalise(design.effects, values)
    labels = [effect.groups.labels for effect in design.effects if isinstance(effect.groups, Factor)]
    return FixedEffects(design.formula.effects, labels, values, free_direction(absorber))
