"""Every unit's series, end to end, so that one pass serves all the units.

An array always has every row. Where a lag or a residual does not exist it holds NaN, which sums and regressions skip.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from fepanel._algebra.bartlett import bartlett_windows
from fepanel._algebra.by_group import GroupFits, regress_by_group
from fepanel._algebra.least_squares import is_perfect_fit
from fepanel._data import Clock, level_text
from fepanel._design import Design, Designer
from fepanel._fitting.options import Options
from fepanel._fitting.panel import read_formula
from fepanel._fitting.size_caveats import SHORT, dependence_caveat, short_caveat, short_units_caveat, typical_periods
from fepanel._formula import Formula, quote
from fepanel._rows import Groups, group_sums
from fepanel._support import Array, caveat, counted, listing
from fepanel.errors import DataError, FormulaError, OptionError

Exo = Literal["none", "intercept", "trend"]
N_TERMS = {"none": 0, "intercept": 1, "trend": 2}
# What is left of a series is rounding error below these shares of its size, and of its sum of squares.
_FLAT = 1e-13


class UnitFits(NamedTuple):
    """A regression in each unit. `resid` has every row of the runs."""

    fits: GroupFits
    rows: Array
    resid: Array

    @property
    def df(self) -> Array:
        """The residual degrees of freedom."""
        return self.rows - self.fits.rank

    def slope(self, j: int) -> tuple[Array, Array]:
        """Give a column's coefficients, and its sums of squares once the other columns are taken out."""
        return self.fits.coef[:, j], 1 / self.fits.bread[:, j, j]


@dataclass(frozen=True, eq=False)
class Runs:
    """Units with no gaps, sorted by unit and time. `function` names the test in messages."""

    function: str
    clock: Clock
    names: list[str]
    values: Array
    """The outcome, then any regressors."""
    sample: str = ""
    notes: tuple[str, ...] = ()

    @property
    def periods(self) -> Array:
        """Each unit's T."""
        return self.clock.unit.counts

    @property
    def n_units(self) -> int:
        """N."""
        return self.clock.unit.n_levels

    @cached_property
    def step(self) -> Array:
        """Each row's place in its unit, from 0."""
        return np.arange(self.values.shape[1]) - self.spread(self._starts)

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum(self.periods) - self.periods

    def spread(self, by_unit: Array) -> Array:
        """Repeat each unit's value on its rows."""
        return np.repeat(by_unit, self.periods, axis=-1)

    def lag(self, values: Array, lag: int = 1) -> Array:
        """Shift within units; a negative `lag` is a lead."""
        absent = self.step < lag if lag >= 0 else self.step - lag >= self.spread(self.periods)
        return np.where(absent, np.nan, np.roll(values, lag, axis=-1))

    def diff(self, values: Array) -> Array:
        """Give the changes."""
        return values - self.lag(values)

    def sums(self, values: Array) -> Array:
        """Sum within units."""
        return np.add.reduceat(np.where(np.isnan(values), 0.0, values), self._starts, axis=-1)

    def demeaned(self, values: Array) -> Array:
        """Subtract the units' means."""
        return values - self.spread(self.sums(values) / self.sums(np.isfinite(values)))

    def terms(self, exo: str) -> list[Array]:
        """Give the deterministic regressors."""
        return [np.ones(self.step.size), self.step + 1.0][: N_TERMS[exo]]

    def regress(self, y: Array, x: Sequence[Array]) -> UnitFits:
        """Regress in each unit, on the rows that have every column."""
        used = np.isfinite(sum(x, y))
        groups = Groups(self.clock.unit.codes[used], self.n_units)
        fits, resid = regress_by_group(groups, y[used], [column[used] for column in x]), np.full(y.size, np.nan)
        resid[used] = fits.resid
        return UnitFits(fits, groups.counts, resid)

    def regress_fully(self, y: Array, x: Sequence[Array], rank: Array | None = None) -> UnitFits:
        """Regress, and raise unless every unit identifies `rank` coefficients (by default all) and leaves an error."""
        found = self.regress(y, x)
        perfect = is_perfect_fit(found.fits.ssr, self.sums(y**2))
        self.refuse(
            perfect | (found.fits.rank < (len(x) if rank is None else rank)),
            "a regression that fits perfectly or has collinear columns, as when a series is an exact trend or its "
            "changes are constant,",
            "Drop those units, or use fewer lags.",
        )
        return found

    def long_run(self, values: Array, q: int) -> Array:
        """Give each unit's Bartlett variance of a series, or its (k, k) matrix of a block, about zero."""
        block = np.atleast_2d(values)
        rows, block = self.sums(np.isfinite(block[0])), np.nan_to_num(block)
        # Running totals pass through all the units, so each is first brought to one size.
        units, sizes = self.clock.unit, np.sqrt(self.sums(block**2)).reshape(len(block), -1) + 1e-300
        windows, weights, last = bartlett_windows(
            block / sizes[:, units.codes], np.where(self.step[1:], 1.0, np.inf), q
        )
        owners = Groups(units.codes[last], units.n_levels)
        products = np.array([group_sums(owners, windows, weights * window) for window in windows])
        matrices = (products * sizes * sizes[:, None] / rows).transpose(2, 0, 1)
        return matrices[:, 0, 0] if values.ndim == 1 else matrices

    def frame(self, **columns: Array) -> pd.DataFrame:
        """Give a row for each unit."""
        is_panel = len(self.clock.names) == 2
        return pd.DataFrame(columns, self.clock.unit.labels.rename(self.clock.names[0]) if is_panel else self.names[:1])

    def dependence(self, values: Array, what: str, instead: str) -> list[str]:
        """Warn if the units' `values` move together."""
        return dependence_caveat(self.clock, values, what, instead)

    def too_short(self, df: Array, instead: str, least: float = SHORT) -> list[str]:
        """Warn of a short panel or, failing that, of units whose regressions leave few degrees of freedom, `df`."""
        return short_caveat(self.periods, instead, least) or short_units_caveat(df, self.frame().index)

    def require_bandwidth(self, q: int | None) -> None:
        """Raise if Bartlett's window holds every series whole. The variance then says nothing of the data."""
        longest = int(self.periods.max())
        if q and q >= longest - 1:
            raise OptionError(
                f"q={q} lags span the whole series of {longest:,} periods, so the long-run variance is not estimated. "
                "Choose a q far below the number of periods, or leave it out."
            )

    def wide_bandwidth(self, q: int | None, share: float = 0.5) -> list[str]:
        """Warn if a given Bartlett window covers over a `share` of the typical series, or all of some unit's."""
        if not q or (q + 1 <= share * typical_periods(self.periods) and q + 1 < self.periods.min()):
            return []
        note = (
            f"q={q} lags are too many for a series of {self.periods.min():,} periods, by fepanel's own rough rule: "
            "the long-run variance is then too small, and the p-value cannot be trusted. Lower q=."
        )
        return [caveat(note)]

    def require_panel(self, instead: str = "") -> None:
        """Raise for a single series."""
        if self.n_units < 2:
            raise DataError(f'{self.function} needs two or more units, with index=("unit", "time"). {instead}'.strip())

    def require_periods(self, least: Array | int, setting: str) -> None:
        """Raise unless each unit has enough periods for a `setting`, such as "lags=2"."""
        short = self.periods < least
        needed = int(np.max(least * short))
        self.refuse(short, f"too few periods for {setting} (it takes {needed:,})", "Lower that, or drop those units.")

    def refuse(self, failed: Array, problem: str, advice: str) -> None:
        """Raise if any unit has `failed`, and name it."""
        if failed.any():
            units = f"{self.clock.names[0]} {listing(map(level_text, self.clock.unit.labels[failed]))}"
            where = units if len(self.clock.names) == 2 else "the series"
            raise DataError(f"{self.function} found {problem} in {where}. {advice}")


def read_series(x: Any, data: Any, options: Options) -> Runs:
    """Read one column or term."""
    if not isinstance(x, str):
        raise OptionError(f'{options.function} takes a column\'s name or a term, such as "log(y)", and then the data.')
    designer = options.designer(data)
    if x not in designer.frame and "~" in x:
        raise FormulaError(f'{options.function} takes one variable, such as "y" or "log(y)", and not a formula.')
    formula = read_formula(options.function, f"{quote(x) if x in designer.frame else x} ~ 1")
    return _read(options.function, designer, formula)


def read_equation(text: Any, data: Any, options: Options) -> Runs:
    """Read `y ~ x1 + x2`, for a panel."""
    function, formula = options.function, read_formula(options.function, text, "instruments", "offsets")
    if formula.effects or not formula.intercept or not formula.terms:
        raise FormulaError(
            f"{function} takes y ~ x, with no effects and no -1: it adds each unit's deterministic terms itself."
        )
    runs = _read(function, options.designer(data), formula)
    runs.require_panel()
    return runs


def _read(function: str, designer: Designer, formula: Formula) -> Runs:
    design = designer.build(formula, needs=designer.all_rows.frame_clock(function).names)
    if design.factors:
        raise FormulaError(f"{function} takes numeric series, and {design.factors[0].variable} is a factor.")
    clock = design.sample.clock(function)
    values = np.array([design.y, *design.x.columns[1:]])[:, clock.order]
    names = [formula.outcome.name, *design.x.names[1:]]
    runs = Runs(function, clock.take(clock.order), names, values, sample_text(design), design.notes)
    runs.refuse(
        runs.sums(runs.diff(runs.clock.period) > 1) > 0,
        "a gap, from a missing period or value,",
        'Fill it, keep an unbroken stretch, or pass time_step="consecutive" if the observed times are adjacent.',
    )
    runs.refuse(runs.periods < 3, "fewer than 3 periods", "Drop those units.")
    for name, series in zip(names, values, strict=True):
        flat = runs.sums(np.abs(runs.diff(series))) <= _FLAT * runs.sums(np.abs(series))
        runs.refuse(flat, f"{name} constant", "Drop those units, or that variable.")
    return runs


def sample_text(design: Design) -> str:
    """Count the rows used and dropped."""
    dropped = ", ".join(f"{count:,} {reason}" for reason, count in design.sample.dropped.items())
    index = design.sample.index
    units = f" of {counted(design.sample.factor(index.unit).n_levels, 'unit')}" if index and index.unit else ""
    return counted(design.y.size, "row") + units + (f" (rows dropped: {dropped})" if dropped else "")
