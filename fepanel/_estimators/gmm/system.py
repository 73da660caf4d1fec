"""The equations and instruments of a dynamic panel.

Every equation is a row in levels, or the difference of two. So with F the sparse matrix that makes equations of
rows, the moments Z'e equal (F'Z)'u for the errors u in levels, and GMM is a problem on the rows themselves, with
the instruments F'Z. The first step's weight, (Z'FF'Z)^-1, makes it two-stage least squares.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fepanel._data import Clock
from fepanel._design import Design, Designer
from fepanel._fitting.lag_terms import split_lag
from fepanel._fitting.transforms import adjacent_rows
from fepanel._formula import LAG_OPERATORS, Expr, Term, fail, term_name
from fepanel._support import Array
from fepanel.errors import DataError, EstimationError

MAX_INSTRUMENTS = 5_000


class GmmTerm(NamedTuple):
    """A variable whose lags are instruments, period by period."""

    variable: Expr
    lags: list[int]


class Equations(NamedTuple):
    """The rows that have a differenced equation, the rows one period before those, and the rows in levels."""

    later: Array
    earlier: Array
    levels: Array
    n_rows: int

    @property
    def rows(self) -> Array:
        """The row of each equation: the differenced ones, then those in levels."""
        return np.append(self.later, self.levels)

    def matrix(self) -> sparse.csr_array:
        """Give F."""
        rows = self.rows
        at = (np.append(np.arange(rows.size), np.arange(self.later.size)), np.append(rows, self.earlier))
        signs = np.append(np.ones(rows.size), -np.ones(self.later.size))
        return sparse.csr_array((signs, at), shape=(rows.size, self.n_rows))


class Entries(NamedTuple):
    """Values of instruments: the equation of each, and its column."""

    equations: Array
    columns: Array
    values: Array


def gmm_terms(instruments: tuple[Term, ...]) -> list[GmmTerm]:
    """Gather the lags of each variable."""
    lags: dict[Expr, set[int]] = {}
    for term in instruments:
        variable, lag = split_lag(term[0])
        if len(term) > 1 or (variable.kind == "call" and LAG_OPERATORS.get(variable.value) in ("l", "f")):
            fail(term[0], f"{term_name(term)} cannot be a GMM instrument. Write it as l(x, 2:99) or l(I(a*b), 2:4).")
        lags.setdefault(variable, set()).add(lag)
    return [GmmTerm(variable, sorted(found)) for variable, found in lags.items()]


def equations_of(design: Design, terms: list[GmmTerm], with_levels: bool) -> Equations:
    """Choose the equations: differences from the first period that has a GMM instrument, levels one earlier."""
    previous, later = adjacent_rows(design.sample)
    period, first = design.sample.clock("pgmm").period, min(term.lags[0] for term in terms)
    later = later[period[later] >= first]
    if not later.size:
        raise DataError(
            f"No differenced equation has an instrument: the shortest GMM lag, {first}, reaches before the first "
            "period. Use shorter lags, or a longer panel."
        )
    levels = np.flatnonzero(period >= first - 1) if with_levels else later[:0]
    return Equations(later, previous[later], levels, period.size)


def gmm_instruments(
    designer: Designer, design: Design, terms: list[GmmTerm], equations: Equations, collapse: bool
) -> sparse.csr_array:
    """Give the lags as a matrix with a row for each equation. They come from all the data; a missing one is zero."""
    clock, rows = designer.all_rows.frame_clock("pgmm"), design.sample.take(np.arange(designer.frame.n_rows))
    history = _History(clock, rows[equations.rows])
    period, width = design.sample.clock("pgmm").time.codes[equations.rows], 0
    parts = [Entries(np.empty(0, int), np.empty(0, int), np.empty(0))]
    for term in terms:
        for at, values in _lags(term, designer.evaluator.numbers(term.variable), history, equations.later.size):
            used = np.isfinite(values) & (values != 0)
            own = np.zeros(used.sum(), int) if collapse else period[at[used]]
            columns = np.cumsum(np.bincount(own) > 0)
            parts.append(Entries(at[used], width + columns[own] - 1, values[used]))
            width += columns.max(initial=0)
            if width > MAX_INSTRUMENTS:
                raise EstimationError(
                    f"The lags give more instruments than the limit of {MAX_INSTRUMENTS:,}. Pass collapse=True, or "
                    "use fewer lags, as in l(y, 2:4). With this many periods, the within estimator has little bias."
                )
    at, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (at, columns)), shape=(period.size, width))


class _History:
    """Looks up the past of the equations' rows, once for each lag."""

    def __init__(self, clock: Clock, rows: Array) -> None:
        self._clock, self._rows, self._sources = clock, rows, dict[int, Array]()
        self.size, self.span = rows.size, clock.ticks[-1] - clock.ticks[0]

    def lag(self, values: Array, lag: int, at: Array) -> Array:
        if lag not in self._sources:
            self._sources[lag] = self._clock.source(lag)[self._rows]
        source = self._sources[lag][at]
        return np.where((source >= 0) & np.isfinite(values[source]), values[source], np.nan)


def _lags(term: GmmTerm, values: Array, history: _History, n_differenced: int) -> Iterator[tuple[Array, Array]]:
    """Yield equations and an instrument's values there: each lag for the differences, one change for the levels."""
    differenced, levels = np.split(np.arange(history.size), [n_differenced])
    for lag in term.lags:
        if abs(lag) <= history.span:
            yield differenced, history.lag(values, lag, differenced)
    if levels.size:
        # If lag a is valid for a difference, the change at lag a - 1 is the latest that is valid for a level.
        lag = max(term.lags[0] - 1, 0)
        yield levels, history.lag(values, lag, levels) - history.lag(values, lag + 1, levels)
