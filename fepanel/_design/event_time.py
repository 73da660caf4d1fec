"""Periods since treatment, for `did` and `sunab`: where a cohort lies on the clock, and how long a period is."""

import numpy as np
import pandas as pd

from fepanel._data import Calendar, Factor, from_codes
from fepanel._data.dates import iso_dates, read_dates
from fepanel._data.periods import InPeriods, local_dates, ordinals, periods_like
from fepanel._support import Array
from fepanel.errors import DataError

# Fractional times, such as 2001 + 1/12, carry rounding.
_OFF_STEP = 0.02
_DAYS_IN_A_MONTH = 365.25 / 12
_WORDS = ("year", "quarter", "month", "week", "day")


def like_periods(cohort: Factor, time: Factor, name: str) -> Factor:
    """Code cohorts as the periods are: text as dates, and dates as calendar periods if the clock counts in those."""
    known = local_dates(time.dates.labels) if isinstance(time, InPeriods) else time.labels
    if isinstance(known, pd.DatetimeIndex) and cohort.labels.inferred_type == "string":
        try:
            codes, dates = pd.factorize(read_dates(cohort.labels, name, known), sort=True)
        except ValueError as error:
            raise DataError(
                f"The cohorts in {name!r} cannot be compared with the periods, which are dates: {error}. Convert them "
                "with pandas.to_datetime and its format=."
            ) from None
        cohort = from_codes(np.append(codes, -1)[cohort.codes], dates)
    if isinstance(time, InPeriods) and not isinstance(cohort, InPeriods):
        rule = periods_like(time, cohort)
        return cohort if rule is None else InPeriods.of(cohort, rule, name)
    return cohort


def steps_on(calendar: Calendar, times: pd.Index) -> Array:
    """Place times on an even clock, which has steps that no row shows. NaN is off the steps."""
    periods, ticks = calendar
    if isinstance(periods, pd.PeriodIndex) and times.dtype == periods.dtype:
        at, known = (ordinals(x).astype(float) for x in (times, periods))
        return _even_steps(at, known, ticks)
    if isinstance(periods, pd.DatetimeIndex) and isinstance(times, pd.DatetimeIndex):
        at, known = (np.asarray(dates.year * 12 + dates.month, float) for dates in (times, periods))  # May be NaT.
        if np.diff(known).all():
            at[np.isin(at, known)] = np.nan  # Another day of an observed month.
            return _even_steps(at, known, ticks)
        return _even_steps(_days(times), _days(periods), ticks)
    if periods.dtype.kind in "iuf" and times.dtype.kind in "iuf":
        return _even_steps(np.asarray(times, float), np.asarray(periods, float), ticks)
    return np.full(len(times), np.nan)


def _even_steps(at: Array, known: Array, ticks: Array) -> Array:
    size = (known[-1] - known[0]) / ((ticks[-1] - ticks[0]) or 1)
    if not size or np.abs((known - known[0]) / size - (ticks - ticks[0])).max() > _OFF_STEP:
        return np.full(at.size, np.nan)
    steps = (np.where(np.isfinite(at), at, np.nan) - known[0]) / size + ticks[0]
    slack = _OFF_STEP if size % 1 else 1e-9
    return np.where(np.abs(steps - np.rint(steps)) <= slack, np.rint(steps), np.nan)


def _days(dates: pd.DatetimeIndex) -> Array:
    return np.asarray(dates.tz_localize(None).to_numpy().astype("M8[s]").astype(np.int64) / 86_400)


def period_length(calendar: Calendar, name: str) -> str | None:
    """Say how long a step is, as "2 years". None if it is one unit of the column, or one period of the calendar."""
    labels, ticks = calendar
    if len(labels) < 2:
        return None
    if labels.dtype.kind in "iuf":
        lengths = np.diff(np.asarray(labels, float)) / np.diff(ticks)
        if np.allclose(lengths, 1) or _are_annual_codes(labels, lengths):
            return None
        return _span(lengths, f"{name.lower()}s" if name.lower() in _WORDS else f"units of {name}")
    dates = labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels
    dates = iso_dates(dates) if dates.inferred_type == "string" else dates
    dates = pd.DatetimeIndex(dates) if dates is not None and dates.inferred_type == "date" else dates
    if not isinstance(dates, pd.DatetimeIndex):
        return None
    days = np.diff(_days(dates)) / np.diff(ticks)
    if days.min() < 26:
        return _span(days, "days") if np.ptp(days) == 0 and days[0] > 1 and days[0] != 7 else None
    months = np.rint(days / _DAYS_IN_A_MONTH)
    if np.ptp(months) == 0 and months[0] in (1, 3, 12):
        return None
    return _span(months, "months") if (months % 12).any() else _span(months / 12, "years")


def length_notes(length: str | None, name: str) -> tuple[str, ...]:
    """Give the summary's note on periods of this length."""
    return () if length is None else (f"One period is {length}, and names such as {name}::1 count those periods.",)


def _are_annual_codes(labels: pd.Index, lengths: Array) -> bool:
    """Tell 200412, 200512 and 20041231, 20051231."""
    return any((lengths == step).all() and 1600 * step < labels[0] < 2200 * step for step in (100, 10_000))


def _span(lengths: Array, units: str) -> str:
    if np.ptp(lengths) <= 2 * _OFF_STEP * lengths.min():
        return f"{lengths.mean():.3g} {units}" if lengths.mean() < 100 else f"{lengths.mean():,.0f} {units}"
    return f"{lengths.min():g} to {lengths.max():g} {units}"
