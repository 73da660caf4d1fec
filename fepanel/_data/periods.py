"""Put dates in their calendar periods: years, quarters, months, weeks or days."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fepanel._data.dates import iso_dates
from fepanel._data.factor import Factor, from_codes, level_text
from fepanel._support import Array, caveat, counted, listing
from fepanel.errors import DataWarning, OptionError

FREQUENCIES = {"year": "Y", "quarter": "Q", "month": "M", "week": "W-SUN", "day": "D"}
MONTHS = {"year": 12, "quarter": 3, "month": 1}

_EDGE_DAYS = 7
_NEVER = 9999
_ZONE = re.compile(r"(?<=:\d\d)(\.\d+)?(Z|[-+]\d\d:?\d\d)$")


class Periods(NamedTuple):
    """The rule that gives each date its period."""

    length: str
    closes: bool = False
    """Whether the dates close their periods, so that one in a month's first week counts in the month before."""
    for_cohorts: bool = False
    zone: Any = None
    """The time zone of the periods, in which cohorts are read."""

    def dates_of(self, labels: pd.Index, name: str) -> pd.DatetimeIndex:
        """Read the labels of the column `name`, or raise if they are no dates."""
        if self.zone and getattr(labels, "tz", None):
            labels = pd.DatetimeIndex(labels).tz_convert(self.zone)
        dates = _cohort_dates(labels, self.length) if self.for_cohorts else None
        return required_dates(labels, name, self.length) if dates is None else dates

    def moves(self, dates: pd.DatetimeIndex) -> Array:
        """Mark the dates that count in the month before."""
        return np.asarray(dates.day <= _EDGE_DAYS) & self.closes

    def of(self, dates: pd.DatetimeIndex) -> pd.PeriodIndex:
        """Give each date's period."""
        moved = dates.where(~self.moves(dates), dates - pd.Timedelta(days=_EDGE_DAYS)) if self.closes else dates
        return moved.to_period(FREQUENCIES[self.length])

    def places(self, dates: pd.DatetimeIndex) -> Array:
        """Give the number of each date's period."""
        return ordinals(self.of(dates))


class InPeriods(Factor):
    """A time column coded by period. It keeps the rows' own dates, to name them in messages."""

    def __init__(self, coded: Factor, rule: Periods, dates: Factor, rows: Array | None = None) -> None:
        super().__init__(coded, coded.labels, coded.has_missing)
        self.rule, self._dates, self._rows = rule, dates, rows

    @classmethod
    def of(cls, dates: Factor, rule: Periods, name: str) -> "InPeriods":
        """Code the column `name`, or raise if it holds no dates."""
        codes, periods = pd.factorize(rule.of(rule.dates_of(dates.labels, name)), sort=True)
        return cls(from_codes(np.append(codes, -1)[dates.codes], periods), rule, dates)

    @property
    def dates(self) -> Factor:
        """The same rows, coded by date."""
        return self._dates.take(self._rows)

    def take(self, rows: Array | None) -> "InPeriods":
        """Keep the given rows, and only the periods that they have."""
        if rows is None:
            return self
        return InPeriods(super().take(rows), self.rule, self._dates, rows if self._rows is None else self._rows[rows])


def ordinals(periods: pd.Index) -> Array:
    """Number Periods, so that adjacent ones differ by one."""
    return np.asarray(periods.array.astype(np.int64))


def month_numbers(dates: pd.DatetimeIndex | pd.PeriodIndex) -> Array:
    """Number the dates' months, so that adjacent ones differ by one."""
    return np.asarray(dates.year, np.int64) * 12 + np.asarray(dates.month)


def names_periods(step: object) -> bool:
    """Tell a `time_step` such as "year"."""
    return isinstance(step, str) and step in FREQUENCIES


def local_dates(labels: pd.Index) -> pd.DatetimeIndex | None:
    """Read dates, Periods or ISO text as local time; None for anything else. A Period stands for its last day."""
    if isinstance(labels, pd.PeriodIndex):
        return labels.asfreq("D", "end").to_timestamp()
    if isinstance(labels, pd.DatetimeIndex):
        return labels.tz_localize(None)
    if not len(labels):
        return pd.DatetimeIndex([])
    if labels.inferred_type == "string":
        return iso_dates(pd.Index([_ZONE.sub("", label) for label in labels]))
    if labels.inferred_type in ("date", "datetime"):  # Objects, perhaps in several time zones.
        return pd.DatetimeIndex([pd.Timestamp(label).tz_localize(None) for label in labels])
    return None


def required_dates(labels: pd.Index, name: str, length: str) -> pd.DatetimeIndex:
    """Read the labels of the column `name` as dates, or raise that periods of this length need them."""
    dates = local_dates(labels)
    if dates is None:
        way = "leave time_step out, or give a number" if labels.dtype.kind in "iuf" else "write the year first"
        raise OptionError(
            f'time_step="{length}" needs dates, and {name!r} holds {listing(map(level_text, labels), 3)}. '
            f"Convert it with pandas.to_datetime and its format=, or {way}."
        )
    if isinstance(labels, pd.PeriodIndex) and len(labels) and _is_longer(labels[0], length):
        raise OptionError(
            f'time_step="{length}" is shorter than the Periods in {name!r}, such as {labels[0]}. Leave it out.'
        )
    return dates


def _is_longer(period: Any, length: str) -> bool:
    most_days = {"year": 366, "quarter": 92, "month": 31, "week": 7, "day": 1}[length]
    return bool((period.end_time - period.start_time).days >= most_days)


def periods_for(times: Factor, name: str, length: str) -> Periods:
    """Choose the rule for a column. A year of 52 or 53 weeks can end on 2 January, and is still the year before."""
    dates = required_dates(times.labels, name, length)
    if length not in MONTHS or isinstance(times.labels, pd.PeriodIndex):
        return Periods(length)
    counts = rows_by_level(times)
    early, late = (counts[edge].sum() for edge in (dates.day <= _EDGE_DAYS, dates.days_in_month - dates.day < 7))
    return Periods(length, bool(late and 10 * (early + late) >= 9 * counts.sum() and 4 * late >= counts.sum()))


def periods_like(time: InPeriods, cohort: Factor) -> Periods | None:
    """Choose the rule for cohorts, if they are times. An early date is moved only if it closes its own units' rows."""
    known = local_dates(time.dates.labels)
    if known is None or _cohort_dates(cohort.labels, time.rule.length) is None:
        return None
    rule = Periods(time.rule.length, for_cohorts=True, zone=getattr(time.dates.labels, "tz", None))
    dates, moved = rule.dates_of(cohort.labels, ""), rule._replace(closes=True)
    early = dates[time.rule.moves(dates) & (dates >= known.min()) & (dates <= known.max())]
    closes = (
        len(early) and early.isin(known).all() and _premature(time, cohort, moved) <= _premature(time, cohort, rule)
    )
    return moved if closes else rule


def premature_note(time: Factor, cohort: Factor, name: str) -> list[str]:
    """Warn of rows that count as treated, by their period, before the date of their cohort."""
    if not (isinstance(time, InPeriods) and isinstance(cohort, InPeriods)):
        return []
    if not (count := _premature(time, cohort.dates, cohort.rule)):
        return []
    length = time.rule.length
    note = f"{counted(count, 'row')} before the date in {name} count as treated, since they lie in its {length}."
    return [caveat(note, DataWarning, "If they were untreated, give each unit the date of its first treated row.")]


def _premature(time: InPeriods, cohort: Factor, rule: Periods) -> int:
    """Count the rows in their cohort's period that are dated before it. Years and Periods name no date."""
    dated, known = time.dates, local_dates(time.dates.labels)
    if known is None or cohort.labels.dtype.kind in "iuf" or isinstance(cohort.labels, pd.PeriodIndex):
        return 0
    starts, placed = rule.dates_of(cohort.labels, ""), (cohort.codes >= 0) & (dated.codes >= 0)
    own, at = cohort.codes[placed], dated.codes[placed]
    is_before = known.normalize().to_numpy()[at] < starts.normalize().to_numpy()[own]
    return int((is_before & (time.rule.places(known)[at] == rule.places(starts)[own])).sum())


def _cohort_dates(labels: pd.Index, length: str) -> pd.DatetimeIndex | None:
    """Read dates or, beside years, numbers too, of which 0 and infinity mean never."""
    if (dates := local_dates(labels)) is not None:
        return dates
    if length != "year" or labels.dtype.kind not in "iuf":
        return None
    years = np.where(labels == 0, _NEVER, np.minimum(labels.to_numpy(float), _NEVER))
    if (years % 1).any() or years.min() < 1000 or ((labels > 10_000) & (labels < 10**8) & (labels != 99_999)).any():
        return None  # Such as 20100630.
    return pd.DatetimeIndex((years.astype(np.int64) - 1970).astype("M8[Y]").astype("M8[s]") + np.timedelta64(180, "D"))


def moved_note(time: InPeriods, name: str) -> list[str]:
    """Count the rows whose closing dates were moved."""
    if not time.rule.closes or time.rule.for_cohorts:
        return []
    dates = time.dates
    moved = int(rows_by_level(dates)[time.rule.moves(time.rule.dates_of(dates.labels, name))].sum())
    note = f"{name} holds closing dates, by fepanel's own rule, so the first seven days of a month count in the month"
    return [f"{note} before. That moves {counted(moved, 'row')}."] if moved else []


def rows_by_level(factor: Factor) -> Array:
    """Count each level's rows, leaving out the missing."""
    return np.bincount(factor.codes + 1, minlength=factor.n_levels + 1)[1:] if factor.has_missing else factor.counts
