"""Count the periods between dates that lie on no grid of months. The rules are fepanel's own."""

import numpy as np
import pandas as pd

from fepanel._data.periods import month_numbers
from fepanel._support import Array

# Markets close for up to a fortnight, at the Chinese New Year.
_LONGEST_HOLIDAY = 14
_FEWEST_GAPS, _FEWEST_MONTHS = 3, 7


def periods_between(dates: pd.DatetimeIndex, usual: pd.DatetimeIndex) -> Array:
    """Give the periods from each sorted date to the next: one, but across a hole in the rhythm of the `usual` dates."""
    gaps, known = _gaps_in_days(dates), _gaps_in_days(usual)
    steps = np.ones(gaps.size, np.int64)
    if known.size < _FEWEST_GAPS:
        return steps
    typical, upper = np.quantile(known, [0.5, 0.75], method="lower")
    is_steady = typical > 0 and np.mean(np.abs(known - typical) <= typical / 4) >= 0.75
    if is_steady and (typical > 5 or _never_closes(usual, typical)):
        holes, lengths = gaps >= 1.75 * typical, gaps / typical
    elif _are_monthly(usual):
        lengths = np.diff(month_numbers(dates))
        holes = lengths > 1
    else:
        longest = max(_LONGEST_HOLIDAY, 6 * upper)
        holes, lengths = gaps > longest, gaps / max(known[known <= longest].mean(), 1e-9)
        if typical == 1 and (usual.day_of_week < 5).all():
            days = dates.tz_localize(None).to_numpy().astype("M8[D]")
            lengths = np.busday_count(days[:-1], days[1:])
    steps[holes] = np.maximum(np.rint(lengths[holes]), 2)
    return steps


def _gaps_in_days(dates: pd.DatetimeIndex) -> Array:
    """Measure whole days by the local clock, and shorter gaps by the time that passes, which summer time leaves be."""
    passed, local = (
        np.diff(x.to_numpy()) / np.timedelta64(1, "D") for x in (_universal(dates), dates.tz_localize(None))
    )
    return np.where(passed > 0.9, local, passed)


def _universal(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return dates if dates.tz is None else dates.tz_convert(None)


def _never_closes(dates: pd.DatetimeIndex, typical: float) -> bool:
    """Tell dates that skip no day of the week, nor the night, as those of a market do."""
    by_day = np.bincount(dates.day_of_week, minlength=7)
    # A few stray dates at weekends do not open a market.
    return bool(3 * by_day.min() >= by_day.max()) and (typical >= 1 or dates.hour.nunique() == 24)


def _are_monthly(dates: pd.DatetimeIndex) -> bool:
    """Tell dates that come once a month on any day, with a few months missing."""
    months = np.diff(month_numbers(dates))
    return bool(months.size >= _FEWEST_MONTHS and months.all() and np.mean(months == 1) >= 0.85)
