"""Covariances for errors that are correlated over time: Newey-West and Driscoll-Kraay."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal, get_args

import numpy as np

from fepanel._algebra.bartlett import bartlett_sum
from fepanel._boundary import check_choice, check_integer
from fepanel._data import PanelIndex
from fepanel._rows import gram
from fepanel._support import Array, caveat
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov._base import Covariance, Defaults, check_column_names
from fepanel.vcov._estimate import Estimate
from fepanel.vcov._fit import Fit
from fepanel.vcov._repair import repaired

Kernel = Literal["bartlett", "uniform", "parzen"]


@dataclass(frozen=True)
class NeweyWest(Covariance):
    """The Newey-West sandwich, for errors correlated over time within a unit, or along a single series.

    Two rows of one unit, s periods apart, have the weight 1 - s/(lag+1). With T periods the factor is
    T/(T-1) (N-1)/(N-K), and t tests have T-1 df. The default lag is floor(T^(1/4)), or floor(0.75 T^(1/3))
    for a single series. `unit` and `time` default to the model's index. With z = s/(lag+1) < 1,
    `kernel="uniform"` weighs 1, and "parzen" 1 - 6z^2 + 6z^3 up to z = 1/2 and 2(1 - z)^3 above.

    Example:
        >>> df = fp.datasets.grunfeld()
        >>> m = fp.feols("invest ~ value | firm", df, vcov=fp.vcov.NeweyWest(lag=3), index=("firm", "year"))
    """

    lag: int | None = None
    _: KW_ONLY
    unit: str | None = None
    time: str | None = None
    kernel: Kernel = "bartlett"

    def __post_init__(self) -> None:
        check_choice("kernel", self.kernel, get_args(Kernel))
        _check_lag(self.lag)
        check_column_names(unit=self.unit, time=self.time)

    @property
    def columns(self) -> Sequence[str]:
        """The unit and time columns."""
        return [name for name in (self.unit, self.time) if name is not None]

    def with_defaults(self, defaults: Defaults) -> "NeweyWest":
        """Fill in the columns that were left to the model."""
        index = bound_index(self.unit, self.time, defaults.index, "NW")
        return replace(self, unit=index.unit, time=index.time)

    def estimate(self, fit: Fit) -> Estimate:
        """Weigh the products of each unit's scores by their distance in time."""
        index = bound_index(self.unit, self.time, fit.sample.index, "NW")
        clock = fit.clock(index, "Newey-West")
        n_periods, single = _count_periods(clock.ticks, index.time), clock.unit.n_levels == 1
        lag = _default_lag(n_periods, single) if self.lag is None else int(self.lag)
        order = clock.order
        steps = np.diff(clock.period[order]).astype(float)
        # All units go on one line, each out of reach of the last.
        steps[np.diff(clock.unit.codes[order]) != 0] = np.inf
        matrix, notes = _kernel_sum(fit.influence.T[:, order], steps, lag, self.kernel)
        notes += _long_lag_note(lag, clock.ticks) if single else ()
        return _scaled(fit, matrix, n_periods, _label("Newey-West", lag, self.kernel), notes)


@dataclass(frozen=True)
class DriscollKraay(Covariance):
    """The Driscoll-Kraay sandwich, for errors correlated across all units and over time.

    It is Newey-West on the scores summed by period: sums s periods apart have the weight 1 - s/(lag+1).
    With T periods the factor is T/(T-1) (N-1)/(N-K), t tests have T-1 df, and the default lag is
    floor(T^(1/4)). `time` defaults to that of the model's index. `kernel` is as in `NeweyWest`.

    Example:
        >>> m = fp.feols("invest ~ value | firm", fp.datasets.grunfeld(), vcov=fp.vcov.DriscollKraay(2, time="year"))
    """

    lag: int | None = None
    _: KW_ONLY
    time: str | None = None
    kernel: Kernel = "bartlett"

    def __post_init__(self) -> None:
        check_choice("kernel", self.kernel, get_args(Kernel))
        _check_lag(self.lag)
        check_column_names(time=self.time)

    @property
    def columns(self) -> Sequence[str]:
        """The time column."""
        return [] if self.time is None else [self.time]

    def with_defaults(self, defaults: Defaults) -> "DriscollKraay":
        """Fill in the columns that were left to the model."""
        if self.time is None and not (defaults.index and defaults.index.has_time):
            raise OptionError(
                'vcov="DK" needs the time column. Pass index=("unit", "time"), or name it, as in vcov="DK ~ year".'
            )
        return replace(self, time=defaults.index.time) if self.time is None and defaults.index else self

    def estimate(self, fit: Fit) -> Estimate:
        """Weigh the products of the periods' summed scores by their distance in time."""
        (time,) = self.columns or self.with_defaults(Defaults(fit.sample.index, ())).columns
        sums, ticks = period_sums(fit, time)
        n_periods = _count_periods(ticks, time)
        lag = _default_lag(n_periods, single=False) if self.lag is None else int(self.lag)
        matrix, notes = _kernel_sum(sums.T, np.diff(ticks), lag, self.kernel)
        notes += _long_lag_note(lag, ticks)
        return _scaled(fit, matrix, n_periods, _label("Driscoll-Kraay", lag, self.kernel), notes)


def bound_index(unit: str | None, time: str | None, index: PanelIndex | None, name: str) -> PanelIndex:
    """Complete the unit and time columns of the covariance called `name` from the model's index."""
    if index is not None:
        unit, time = unit or index.unit, time or index.time
    if not time or unit == time:
        raise OptionError(
            f'vcov="{name}" needs the panel\'s unit and time columns. Pass index=("unit", "time"), or name them, '
            f'as in vcov="{name} ~ firm + year".' + (' For one series, pass index="time".' if name == "NW" else "")
        )
    return PanelIndex(unit, time)


def _check_lag(lag: object) -> None:
    if lag is not None and check_integer("lag", lag) > 1e9:
        raise OptionError(f"lag={lag} is out of range. It counts periods, and should be well below their number.")


def period_sums(fit: Fit, time: str) -> tuple[Array, Array]:
    """Give the influence summed in each of the clock's periods, (T, k), and their places. Dates may share one."""
    ticks, first = np.unique(fit.ticks(time), return_index=True)
    return np.add.reduceat(fit.influence_sums(time), first, axis=0), ticks


def _count_periods(ticks: Array, time: str) -> int:
    n_periods = ticks.size
    if n_periods < 2:
        raise EstimationError(
            f"{time!r} has only one period in the estimation sample, and this covariance needs several. "
            'Use vcov="hetero".'
        )
    return n_periods


def _default_lag(n_periods: int, single: bool) -> int:
    """Take the roots in whole numbers: a floating-point cube root of 64 falls short of 4."""
    if not single:
        return math.isqrt(math.isqrt(n_periods))
    lag = round(0.75 * n_periods ** (1 / 3))
    return lag if 64 * lag**3 <= 27 * n_periods else lag - 1


def _label(name: str, lag: int, kernel: str) -> str:
    return f"{name} (lag {lag})" if kernel == "bartlett" else f"{name} (lag {lag}, {kernel} kernel)"


def _kernel_sum(values: Array, steps: Array, lag: int, kernel: str) -> tuple[Array, tuple[str, ...]]:
    """Sum the weighted v v' over all pairs of columns, which lie `steps` apart on a line, and give any note."""
    if kernel == "bartlett":
        return bartlett_sum(values, steps, lag), ()
    places, total = np.append(0.0, np.cumsum(np.minimum(steps, lag + 1))), gram(values)
    for offset in range(1, places.size):
        z = np.minimum((places[offset:] - places[:-offset]) / (lag + 1), 1.0)
        if z.min() == 1:
            break
        weights = z < 1 if kernel == "uniform" else np.where(z <= 0.5, 1 - 6 * z**2 + 6 * z**3, 2 * (1 - z) ** 3)
        part = (values[:, offset:] * weights) @ values[:, :-offset].T
        total += part + part.T
    # Equal weights need not give a positive semi-definite sum.
    return repaired(total, f"{kernel}-kernel") if (total.diagonal() < 0).any() else (total, ())


def _long_lag_note(lag: int, ticks: Array) -> tuple[str, ...]:
    """Scores sum to zero, so a window over the whole of one series shrinks the variance towards zero."""
    span = int(ticks[-1] - ticks[0]) + 1
    if lag < span:
        return ()
    note = f"A lag of {lag:,} reaches past all {span:,} periods, which makes the standard errors too small."
    return (caveat(note, advice="Choose a shorter lag."),)


def _scaled(fit: Fit, matrix: Array, n_periods: int, label: str, notes: tuple[str, ...]) -> Estimate:
    k = fit.count_parameters()
    factor = fit.g_factor(n_periods) * fit.k_factor(k, fit.nobs - 1)
    return Estimate(matrix * factor, fit.t_df(k, n_periods), label, notes=(*fit.sample.later_notes(), *notes))
