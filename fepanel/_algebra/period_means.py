"""Period means that do not move when a unit with a level of its own enters or leaves."""

from collections.abc import Sequence

import numpy as np

from fepanel._absorb import Absorber, Effect
from fepanel._algebra.least_squares import noise_floors
from fepanel._algebra.partial import POLISHED
from fepanel._rows import Groups
from fepanel._support import Array


def period_effects(units: Groups, time: Groups, columns: Sequence[Array], weights: Array | None = None) -> Array:
    """Give the (k, periods) effects f(t) of least-squares fits x = a(i) + f(t), each known up to a constant.

    On a balanced panel with equal weights they are the period means.
    """
    absorber = Absorber([Effect(units), Effect(time)], weights)
    return np.array([absorber.coefficients(column)[1][:, 0] for column in columns])


def are_additive(units: Groups, time: Groups, columns: Sequence[Array]) -> Array:
    """Mark the columns that are a(i) + f(t) exactly."""
    left, solution = Absorber([Effect(units), Effect(time)]).demean(columns, tol=POLISHED)
    return np.square(left).sum(axis=1) <= noise_floors(solution.centred_ss, solution.raw_ss)
