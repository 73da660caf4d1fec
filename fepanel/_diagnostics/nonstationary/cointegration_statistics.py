"""The statistics of Kao, Pedroni and Westerlund, each as its value and its z."""

from typing import NamedTuple

import numpy as np

from fepanel._algebra.least_squares import LinearFit, is_perfect_fit, least_squares
from fepanel._diagnostics.nonstationary.adf import adf
from fepanel._diagnostics.nonstationary.runs import N_TERMS, Runs
from fepanel._diagnostics.nonstationary.tabled import cointegration_moments
from fepanel._support import Array
from fepanel.errors import EstimationError

_POWERS = {"panel_pp": 1, "panel_adf": 1, "Pt": 1, "Pa": 2}


class Statistic(NamedTuple):
    """A value, and its mean and standard deviation under the null."""

    value: float
    mean: float
    sd: float
    power: int = 0
    """1 for a pooled t ratio and 2 for a pooled coefficient, whose moments are for units of one length."""

    @property
    def z(self) -> float:
        """The standardised value."""
        return (self.value - self.mean) / self.sd

    def pull(self, periods: Array) -> float:
        """Give what unequal lengths add to z under the null: a unit's numerator grows as T, and its squares as T^2."""
        shrinkage = periods.mean() / np.sqrt(np.mean(periods.astype(float) ** 2))
        return float((shrinkage**self.power - 1) * self.mean / self.sd)


class Statistics(NamedTuple):
    """A test's statistics, the residuals that they test, and the degrees of freedom of any regressions by unit."""

    rows: dict[str, Statistic]
    resid: Array | None
    df: Array | None


def kao(runs: Runs, lags: int, q: int) -> Statistics:
    """Give Kao's five statistics, as Stata defines them, and the within residuals."""
    runs.require_periods(2 * lags + 4, f"lags={lags}")
    within = runs.demeaned(np.where(runs.step > 0, runs.values, np.nan))
    resid = within[0] - _pooled(list(within)).coef @ within[1:]
    past = runs.lag(runs.values)
    slopes = np.nansum(runs.values * past, axis=1) / np.nansum(past**2, axis=1)
    shocks = runs.demeaned(runs.values - slopes[:, None] * past)
    short, long = (_conditional(runs.long_run(shocks, width).mean(axis=0)) for width in (0, q))
    n, ratio = runs.n_units, float(short / long)
    (slope, t), t_lagged = _pooled_adf(runs, resid, 0), _pooled_adf(runs, resid, lags)[1]
    g = (runs.periods.mean() - 2) * slope

    def corrected(t: float) -> Statistic:
        return Statistic(t, -np.sqrt(1.5 * n * ratio), np.sqrt(0.5 / ratio + 0.3 * ratio), 1)

    rows = {
        "DF_rho": Statistic(g, -3, np.sqrt(10.2 / n), 2),
        "DF_t": Statistic(t, -np.sqrt(1.5 * n), np.sqrt(0.8), 1),
        "DF_rho_star": Statistic(g, -3 * ratio, np.sqrt((3 + 7.2 * ratio**2) / n), 2),
        "DF_t_star": corrected(t),
        "ADF": corrected(t_lagged),
    }
    return Statistics(rows, resid, None)


def pedroni(runs: Runs, exo: str, lags: int, q: int) -> Statistics:
    """Give Pedroni's seven statistics, and the residuals of the units' own regressions."""
    k = len(runs.names) - 1
    moments = cointegration_moments("pedroni", exo, k)
    runs.require_periods(max(k + 3, k + N_TERMS[exo] + 2), f"{k} regressors")
    resid = runs.regress_fully(runs.values[0], [*runs.terms(exo), *runs.values[1:]]).resid
    lagged, plain = adf(runs, resid, "none", lags), runs.regress(runs.diff(resid), [runs.lag(resid)])
    changes = runs.diff(runs.values)
    runs.regress_fully(changes[0], [*runs.terms("intercept"), *changes[1:]])  # Else their covariance has no inverse.
    weight, shocks = 1 / _conditional(runs.long_run(runs.demeaned(changes), q)), runs.demeaned(plain.resid)
    long, (rho, b), n = runs.long_run(shocks, q), plain.slope(0), runs.periods - 1.0
    a = rho * b - n * (long - runs.long_run(shocks, 0)) / 2

    def pooled(values: Array) -> float:
        return (weight * values).mean()

    values = {
        "panel_v": 1 / pooled(b / n**2),
        "panel_rho": pooled(a / n) / pooled(b / n**2),
        "panel_pp": pooled(a) / np.sqrt(pooled(long) * pooled(b)),
        "panel_adf": pooled(lagged.rho * lagged.level_ss) / np.sqrt(pooled(lagged.variance) * pooled(lagged.level_ss)),
        "group_rho": (n * a / b).mean(),
        "group_pp": (a / np.sqrt(long * b)).mean(),
        "group_adf": lagged.t.mean(),
    }
    tabled = {name: moments[name.replace("_pp", "_t").replace("_adf", "_t")] for name in values}
    rows = {name: _tabled(runs, name, value, tabled[name]) for name, value in values.items()}
    return Statistics(rows, resid, lagged.df - k - N_TERMS[exo])


def westerlund(runs: Runs, exo: str, lags: int, leads: int, q: int) -> Statistics:
    """Give Westerlund's four statistics, as Stata's xtwest defines them."""
    k, d = len(runs.names) - 1, N_TERMS[exo]
    moments = cointegration_moments("westerlund", exo, k)
    runs.require_periods(2 * lags + leads + d + 3 + k * (lags + leads + 2), f"lags={lags} and leads={leads}")
    changes = runs.diff(runs.values)
    own = [*runs.terms(exo), *runs.lag(runs.values), *(runs.lag(changes[0], j) for j in range(1, lags + 1))]
    others = [runs.lag(change, j) for change in changes[1:] for j in range(-leads, lags + 1)]
    found = runs.regress_fully(changes[0], [*own, *others])
    (alpha, level_ss), ssr, df = found.slope(d), found.fits.ssr, found.df
    net = changes[0] - sum(runs.spread(found.fits.coef[:, j]) * column for j, column in enumerate(own))
    total = runs.demeaned(changes[0]) if exo == "trend" else changes[0]
    scale = np.sqrt(runs.long_run(net, q) / runs.long_run(total, q))
    pooled = (alpha / scale) @ level_ss / level_ss.sum()
    values = {
        "Gt": (alpha * np.sqrt(level_ss * df / ssr)).mean(),
        "Ga": (df * alpha / scale).mean(),
        "Pt": pooled * np.sqrt(df.mean() * level_ss.sum() / (ssr / scale**2).mean()),
        "Pa": df.mean() * pooled,
    }
    return Statistics({name: _tabled(runs, name, value, moments[name]) for name, value in values.items()}, None, df)


def _tabled(runs: Runs, name: str, value: float, moments: tuple[float, float]) -> Statistic:
    """The tables are for a mean over units, and `Pt` is the root of N times one."""
    scale = np.sqrt(runs.n_units) if name == "Pt" else 1.0
    return Statistic(value, scale * moments[0], scale * np.sqrt(moments[1] / runs.n_units), _POWERS.get(name, 0))


def _conditional(covariances: Array) -> Array:
    """Give the variance of the first series given the others."""
    sd = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
    inverse = np.linalg.inv(covariances / sd[..., None] / sd[..., None, :])
    return sd[..., 0] ** 2 / inverse[..., 0, 0]


def _pooled(columns: list[Array]) -> LinearFit:
    """Regress the first column on the others, over all the complete rows."""
    block = np.array(columns)
    block = np.ascontiguousarray(block[:, np.isfinite(block).all(axis=0)])
    fit = least_squares(block, [""] * (len(block) - 1))
    if fit.collinear or is_perfect_fit(fit.ssr, block[0] @ block[0]):
        raise EstimationError("Kao's regression has collinear regressors, or fits perfectly. Remove the redundant one.")
    return fit


def _pooled_adf(runs: Runs, resid: Array, lags: int) -> tuple[float, float]:
    """Give the pooled coefficient of the last residual, and Stata's form of its t ratio."""
    change, level = runs.diff(resid), runs.lag(resid)
    lagged = [runs.lag(change, j) for j in range(1, lags + 1)]
    fit = _pooled([change, level, *lagged])
    level_ss = runs.regress(level, lagged).fits.ssr.sum() if lags else np.nansum(level**2)
    return fit.coef[0], fit.coef[0] * np.sqrt(np.isfinite(change).sum() * level_ss / fit.ssr)
