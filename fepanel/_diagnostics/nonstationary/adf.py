"""The augmented Dickey-Fuller regression of every unit, with its lags given or chosen."""

from typing import NamedTuple

import numpy as np

from fepanel._algebra.by_group import backward_gains
from fepanel._diagnostics.nonstationary.runs import N_TERMS, Runs
from fepanel._support import Array

CRITERIA = ("SIC", "AIC", "Hall")


class Adf(NamedTuple):
    """Each unit's regression of the change on the last level."""

    lags: Array
    rows: Array
    rho: Array
    level_ss: Array
    """The last level's sum of squares, once the other regressors are taken out."""
    ssr: Array
    variance: Array
    df: Array

    @property
    def t(self) -> Array:
        """The t ratios of `rho`."""
        return self.rho * np.sqrt(self.level_ss / self.variance)


def schwert(periods: Array | float, power: float = 0.25) -> Array:
    """Give the rule of thumb 4 (T/100)^power, rounded down."""
    return np.floor(4 * (np.asarray(periods) / 100) ** power).astype(int)


def adf(runs: Runs, y: Array, exo: str, lags: int | str, pmax: int | None = None, dfcor: bool = True) -> Adf:
    """Fit `lags` lags, or in each unit as many as that criterion chooses."""
    d = N_TERMS[exo]
    if isinstance(lags, str):
        most = schwert(runs.periods) if pmax is None else np.full(runs.n_units, pmax)
        runs.require_periods(2 * most + d + 3, f"pmax={most.max()}")
        orders = _choose(runs, y, exo, most, lags, dfcor) if most.any() else most
    else:
        runs.require_periods(2 * lags + d + 3, f"lags={lags}")
        orders = np.full(runs.n_units, lags)
    found = runs.regress_fully(*_columns(runs, y, exo, orders), d + 1 + orders)
    ssr = found.fits.ssr
    return Adf(orders, found.rows, *found.slope(d), ssr, ssr / (found.df if dfcor else found.rows), found.df)


def _columns(runs: Runs, y: Array, exo: str, orders: Array) -> tuple[Array, list[Array]]:
    """A lag beyond a unit's order is zero there, so that it costs the unit no row and no coefficient."""
    change, own = runs.diff(y), runs.spread(orders)
    lags = [np.where(own >= j, runs.lag(change, j), 0.0) for j in range(1, orders.max() + 1)]
    return change, [*runs.terms(exo), runs.lag(y), *lags]


def _choose(runs: Runs, y: Array, exo: str, most: Array, criterion: str, dfcor: bool) -> Array:
    """Score every order from the one regression with the most lags."""
    found, orders = runs.regress(*_columns(runs, y, exo, most)), np.arange(most.max() + 1)
    gains = np.pad(backward_gains(found.fits, orders[-1]), ((0, 0), (1, 0)))
    later = np.pad(gains[:, :0:-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))
    ssr, rows = found.fits.ssr[:, None] + later, found.rows[:, None]
    if criterion == "Hall":
        df = rows - dfcor * (N_TERMS[exo] + 1 + orders)
        return (orders * ((gains * df >= 1.96**2 * ssr) & (orders <= most[:, None]))).max(axis=1)
    with np.errstate(divide="ignore"):  # The refit names a unit that fits perfectly.
        scores = np.log(ssr) + orders * (np.log(rows) if criterion == "SIC" else 2) / rows
    return np.where(orders <= most[:, None], scores, np.inf).argmin(axis=1)
