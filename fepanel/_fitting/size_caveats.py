"""Where the tests and estimators for long panels reject too often.

The thresholds are our own. They are rough, and mark a size over about 10% in benchmarks/nonstationary_size.py.
"""

import numpy as np
import pandas as pd

from fepanel._algebra.pairs import UnitSeries
from fepanel._data import Clock, level_text
from fepanel._support import Array, caveat, counted, listing
from fepanel._support.scipy import special

SHORT = 20
_FEWEST_DF = 5
# Past this much work, dependence is judged from evenly spaced units.
_MOST_WORK, _MOST_UNITS = 2e9, 1_000


def typical_periods(periods: Array | float) -> float:
    """Give the harmonic mean of the units' lengths. Biases go as 1/T, so long units do not make up for short ones."""
    return round(float(1 / np.mean(1 / np.asarray(periods))), 9)


def short_caveat(periods: Array | float, instead: str, least: float = SHORT) -> list[str]:
    """Warn if the units, of these lengths, typically have fewer than `least` periods."""
    typical = typical_periods(periods)
    if typical >= least:
        return []
    shown = f"{typical:.1f} periods (the units' harmonic mean)" if np.ptp(periods) else f"{typical:.0f} periods"
    return [
        caveat(
            f"With {shown} the panel is too short to trust this p-value: by fepanel's own rough rule, it "
            f"takes {np.ceil(least):.0f}. {instead}"
        )
    ]


def short_units_caveat(df: Array, labels: pd.Index) -> list[str]:
    """Warn of units whose own regressions leave so few degrees of freedom that one wild t ratio can decide a test."""
    short = np.asarray(df) < _FEWEST_DF
    if not short.any():
        return []
    return [
        caveat(
            f"The regression leaves fewer than {_FEWEST_DF} degrees of freedom in {counted(short.sum(), 'unit')} "
            f"({listing(map(level_text, labels[short]))}). By fepanel's own rough rule, one such unit can decide the "
            "test by chance. Drop those units, or use fewer lags."
        )
    ]


def dependence_caveat(clock: Clock, values: Array, what: str, instead: str) -> list[str]:
    """Warn if Pesaran's CD rejects at 5% on `values`, which has one for each of the clock's rows, or NaN."""
    rows = np.flatnonzero(np.isfinite(values))
    clock, values = (clock, values) if rows.size == values.size else (clock.take(rows), values[rows])
    if clock.unit.n_levels < 2 or not np.ptp(values):
        return []
    series = UnitSeries(clock, values)
    if series.cd_cost > _MOST_WORK:
        rows = np.flatnonzero(clock.unit.codes % -(-clock.unit.n_levels // _MOST_UNITS) == 0)
        series = UnitSeries(clock.take(rows), values[rows])
    sums = series.correlation_sums()
    cd = sums.total / np.sqrt(max(sums.pairs, 1))
    if special.ndtr(-abs(cd)) >= 0.025:
        return []
    return [
        caveat(
            f"The {what} are correlated across units (Pesaran's CD = {cd:.2f}). This method takes the units to be "
            f"independent, and rejects too often under a common factor. {instead}"
        )
    ]


def serial_caveat(resid: Array, before: Array, bias: float, what: str, instead: str) -> list[str]:
    """Warn of a positive first autocorrelation, given last period's values and what demeaning takes off it."""
    r = np.nansum(resid * before) / np.nansum(resid**2)
    if np.sqrt(np.isfinite(resid).sum()) * (r + bias) <= 2:
        return []
    return [
        caveat(
            f"The {what} have serial correlation ({r:.2f} at the first lag), which distorts this test's size. {instead}"
        )
    ]
