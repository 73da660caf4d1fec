"""Place the values of a time column on a calendar, counted in periods."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fepanel._data.dates import iso_dates
from fepanel._data.factor import level_text
from fepanel._data.frame import Frame, Redrawn
from fepanel._data.holes import periods_between
from fepanel._data.periods import FREQUENCIES, month_numbers, names_periods, ordinals, periods_for, required_dates
from fepanel._data.text_times import are_in_time_order, contradict_their_order
from fepanel._support import Array, caveat, counted, listing, warn
from fepanel.errors import DataError, DataWarning, OptionError

TimeStep = float | str | None

# Dates on a monthly grid wander by up to a week, as last trading days and third Fridays do.
_WANDER_DAYS = 7
_TIMES = pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex


class Calendar(NamedTuple):
    """A time column's sorted values, and the place of each, in periods from the first."""

    labels: pd.Index
    ticks: Array


def check_time_step(step: object) -> None:
    """Raise unless `step` is None, a positive number, "consecutive" or the name of a period."""
    is_number = isinstance(step, int | float | np.number) and not isinstance(step, bool)
    is_name = isinstance(step, str) and step in (*FREQUENCIES, "consecutive")
    if not (step is None or is_name or (is_number and 0 < step < np.inf)):  # type: ignore[operator]
        names = ", ".join(f'"{name}"' for name in FREQUENCIES)
        raise OptionError(f'time_step must be None, a positive number, {names} or "consecutive", not {step!r}.')


def time_ticks(frame: Frame, name: str, step: TimeStep, fitted: Calendar | None = None) -> Array:
    """Give the place of each level of a time column. New data keeps the period of the `fitted` calendar."""
    if frame.redrawn is not None:
        return _redrawn_ticks(frame.redrawn, frame.factor(name).labels, name, step)
    labels, dtype = frame.factor(name).labels, frame.column(name).dtype
    is_ordered = isinstance(dtype, pd.CategoricalDtype) and dtype.ordered and name not in frame.periods
    order = dtype.categories if is_ordered else None  # type: ignore[union-attr]
    if names_periods(step):
        return _period_ticks(frame, name, str(step))
    if len(labels) < 2:
        return np.arange(len(labels))
    if order is None:
        labels, fitted = _read_dates(labels), fitted and fitted._replace(labels=_read_dates(fitted.labels))
        _check_sorted(labels if fitted is None else _with_known_text(labels, fitted.labels), name, step)
    if step != "consecutive" and _are_numbers(labels):
        size = step or (fitted and _are_numbers(fitted.labels) and _period_length(fitted.labels, fitted.ticks))
        return _numeric_ticks(labels.to_numpy(), name, float(size) if size else None)
    if step not in (None, "consecutive"):
        raise OptionError(f'A numeric time_step needs numeric time, and {name!r} is not. Use None or "consecutive".')
    if step is None and (grid := _monthly_grid(labels if fitted is None else fitted.labels)) is not None:
        return _month_ticks(labels, name, int(np.gcd.reduce(np.diff(grid))))
    times = labels if fitted is None else _among(labels, fitted.labels, order, name)
    ticks = np.arange(len(times))
    if step is None and isinstance(times, _TIMES) and times.is_monotonic_increasing:
        ticks = _dated_ticks(times, None if fitted is None else fitted.labels, name)
    return ticks if fitted is None else ticks[times.get_indexer(labels)]


def _period_ticks(frame: Frame, name: str, length: str) -> Array:
    time = frame.factor(name)
    if name in frame.periods:
        places = ordinals(time.labels)
        return np.asarray(places - places[:1])
    # A column that the fit did not count by period, as in a later covariance.
    places = periods_for(time, name, length).places(required_dates(time.labels, name, length))
    if (np.diff(places) <= 0).any():
        raise OptionError(f"{name!r} has several dates in one {length}. Refit with it as the time of index=.")
    return np.asarray(places - places[:1])


def _dated_ticks(times: pd.Index, known: pd.Index | None, name: str) -> Array:
    """Count from one observed date to the next, but for holes, which the `known` dates of a fit define."""
    dates, usual = (_starts(labels) for labels in (times, times if known is None else known))
    steps = periods_between(dates, usual)
    if known is None and steps.max() > 1:
        gap, more = int(steps.argmax()), int((steps > 1).sum()) - 1
        others = f", as do {counted(more, 'more pair')} of dates" if more else ""
        warn(
            f"No unit is observed between {name} {level_text(times[gap])} and {level_text(times[gap + 1])}, so they "
            f'count as {steps[gap]:,} periods apart{others}. If they are adjacent, pass time_step="consecutive".',
            DataWarning,
        )
    return np.append(0, np.cumsum(steps))


def _starts(labels: pd.Index) -> pd.DatetimeIndex:
    if isinstance(labels, pd.TimedeltaIndex):
        return pd.Timestamp(0) + labels
    return labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else pd.DatetimeIndex(labels)


def _redrawn_ticks(redrawn: Redrawn, labels: pd.Index, name: str, step: TimeStep) -> Array:
    """Keep the source's calendar, so that a period which no drawn unit has is still a gap."""
    if redrawn.breaks_time:
        raise OptionError(
            f"The model uses the order of {name!r}, as lags do, and these clusters break up each unit's history. "
            "Draw units, or groups of whole units."
        )
    ticks = time_ticks(redrawn.source, name, step)[redrawn.source.factor(name).labels.get_indexer(labels)]
    return np.asarray(ticks - ticks[0])


def _read_dates(labels: pd.Index) -> pd.Index:
    dates = iso_dates(labels) if labels.inferred_type == "string" else None
    return labels if dates is None else dates


def _with_known_text(labels: pd.Index, known: pd.Index) -> pd.Index:
    """Add the labels that the fit saw: new text must sort in time order among those too."""
    are_text = labels.inferred_type == known.inferred_type == "string"
    return known.union(labels) if are_text and labels.is_monotonic_increasing else labels


def _check_sorted(labels: pd.Index, name: str, step: TimeStep) -> None:
    is_text = labels.inferred_type == "string"
    has_order = isinstance(labels, pd.PeriodIndex) or labels.dtype.kind in "iufmM"
    is_sorted = are_in_time_order(labels.tolist()) if is_text else labels.is_monotonic_increasing and labels.is_unique
    if is_sorted and (has_order or step == "consecutive"):
        return
    if is_text and step == "consecutive" and not contradict_their_order(labels.tolist()):
        shown = listing(map(repr, labels), 6)
        note = f"The labels of {name!r} do not show their order in time, and are taken in this one: {shown}."
        caveat(note, DataWarning, "Make the column an ordered Categorical, to confirm that order or to give another.")
        return
    consecutive = ' Or pass time_step="consecutive", to count them as adjacent in this order.' if is_sorted else ""
    raise DataError(
        f"The time column {name!r} holds labels ({listing(map(repr, labels), 4)}) whose order in time is not "
        "known. Convert it to numbers, to dates with pandas.to_datetime and its format=, or to an ordered "
        f"Categorical.{consecutive}"
    )


def _are_numbers(labels: pd.Index) -> bool:
    return labels.dtype.kind in "iuf" and labels.is_monotonic_increasing


def _period_length(times: pd.Index, ticks: Array) -> float:
    return (float(times[-1]) - float(times[0])) / ticks[-1] if ticks[-1] else 0.0


def _monthly_grid(labels: pd.Index) -> Array | None:
    """Count each date's month, if there are several, one to a month and at about the same point in it."""
    dates = labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 2 or not dates.is_monotonic_increasing:
        return None
    months = month_numbers(dates)
    return months if np.diff(months).all() and np.ptp(np.asarray(dates.day)) <= _WANDER_DAYS else None


def _month_ticks(labels: pd.Index, name: str, size: int) -> Array:
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        months = month_numbers(labels)
        ticks, left = np.divmod(months - months[0], size)
        if not left.any() and (np.diff(ticks) > 0).all():
            return ticks
    raise DataError(f"The model was fitted with {name!r} as dates {size} months apart. Give the new data such dates.")


def _among(labels: pd.Index, known: pd.Index, order: pd.Index | None, name: str) -> pd.Index:
    """Count the times that the fit saw too, so that a lag does not jump those that the new data lacks."""
    times = known.append(labels).unique()
    try:
        return times.sort_values() if order is None else order[order.isin(times)]
    except TypeError:
        raise DataError(f"{name!r} has another type than it had at the fit. Give it the same type.") from None


def _numeric_ticks(times: Array, name: str, step: float | None) -> Array:
    if not np.isfinite(times).all():
        raise DataError(f"The time column {name!r} has infinite values. Drop those rows.")
    times = times.astype(float if times.dtype.kind == "f" else np.int64)
    elapsed = times - times[0]
    whole = bool((elapsed % 1 == 0).all())
    # Fractional times, such as 2001 + 1/12, carry rounding; their smallest gap stands in for the divisor.
    size = step or (np.gcd.reduce(elapsed.astype(np.int64)) if whole else _fractional_step(elapsed))
    ticks = np.rint(elapsed / size).astype(np.int64)
    if np.abs(elapsed / size - ticks).max() > (1e-9 if whole and size % 1 == 0 else 0.02) or not np.diff(ticks).all():
        raise DataError(
            f"The values of {name!r} are not whole steps of {size:g} apart. Give the right time_step, "
            'or time_step="consecutive" to count the observed times as adjacent.'
        )
    if step is None and ticks[-1] >= ticks.size:
        gap = int(np.argmax(np.diff(ticks) > 1))
        warn(
            f"No unit is observed between {name} {level_text(times[gap])} and {level_text(times[gap + 1])}, so they "
            'count as more than one period apart. If they are adjacent, pass time_step="consecutive".',
            DataWarning,
        )
    return ticks


def _fractional_step(elapsed: Array) -> float:
    gaps = np.diff(elapsed)
    return float(elapsed[-1] / np.rint(gaps / gaps.min()).sum())
