"""The estimated fixed effects: as Series, and on new rows."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from fepanel._absorb import Absorber, Effect, Stopping
from fepanel._absorb.structure import evaluate, free_direction, has_one_set, normalise
from fepanel._data import Factor
from fepanel._design import Design, NewRows, known_positions
from fepanel._formula import EffectTerm
from fepanel._rows import Groups
from fepanel._support import Array, counted, warn
from fepanel.errors import DataWarning

# The free direction is of order one wherever it does not vanish.
_IDENTIFIED = 1e-5


class FixedEffects(NamedTuple):
    """A (levels, width) array for each effect, with its labels and its free direction."""

    terms: tuple[EffectTerm, ...]
    labels: list[pd.Index]
    values: list[Array]
    free: Callable[[], list[Array]] | None
    """None if every sum of the effects is identified."""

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
        effects, known = [], []
        for term, labels, factor, slopes in zip(self.terms, self.labels, new.groups, new.slopes, strict=True):
            groups: Groups = factor
            if factor.has_missing or not factor.labels.equals(labels):
                positions = known_positions(term.name, factor, labels)
                known.append(positions >= 0)
                groups = Groups(np.maximum(positions, 0), len(labels))
            effects.append(Effect(groups, tuple(slopes), term.intercept))
        total = evaluate(effects, self.values)
        for seen in known:
            total[~seen] = np.nan
        if self.free is not None:
            free = reduce(np.logical_and, known, np.abs(evaluate(effects, self.free())) > _IDENTIFIED)
            if free.any():
                total[free] = np.nan
                warn(
                    f"The sample does not identify the sum of the effects in {counted(int(free.sum()), 'new row')}, "
                    "as when no chain of observations links their levels. Those predictions will be NaN.",
                    DataWarning,
                )
        return total


class _FreeDirection:
    """Drawn when a prediction first needs it, since that takes as long as finding the effects."""

    def __init__(self, effects: Sequence[Effect], stopping: Stopping) -> None:
        self._effects, self._stopping, self._drawn = effects, stopping, list[Array]()

    def __call__(self) -> list[Array]:
        self._drawn = self._drawn or free_direction(Absorber(self._effects, None, self._stopping))
        return self._drawn


def recover(design: Design, summed: Array, stopping: Stopping) -> FixedEffects:
    """Split the sum of the effects in each row into the effects themselves."""
    # The sum lies in the effects' span, so weights change nothing and would only worsen the conditioning.
    absorber = Absorber(design.effects, None, stopping)
    values = absorber.coefficients(summed)
    connected = has_one_set(absorber)
    normalise(design.effects, values, connected)
    labels = [effect.groups.labels for effect in design.effects if isinstance(effect.groups, Factor)]
    free = None if connected else _FreeDirection(design.effects, stopping)
    return FixedEffects(design.formula.effects, labels, values, free)
