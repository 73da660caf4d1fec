"""The instruments Z of a dynamic panel, as a dense block for each cell of equations.

A cell has few of the instruments, and most of its equations have all of those. So the blocks hold little but what
is not zero, and their products are dense ones.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import repeat
from typing import NamedTuple

import numpy as np

from fepanel._algebra.least_squares import floors_of
from fepanel._data import Clock
from fepanel._design import Design, Designer
from fepanel._estimators.gmm.forward_dummies import ForwardDummies
from fepanel._estimators.gmm.regressors import Regressors
from fepanel._estimators.gmm.system import Equations, GmmTerm
from fepanel._formula import Term
from fepanel._support import Array, require_memory
from fepanel.errors import EstimationError

MAX_INSTRUMENTS = 5_000
LEVELS = " levels"
_FEWER = "Pass collapse=True, or use fewer lags, as in l(y, 2:4)."


class Block(NamedTuple):
    """The instruments of one cell: its equations, the columns that it has, and their (columns, equations) values."""

    at: slice
    columns: Array
    values: Array


class Instruments(NamedTuple):
    """Z, with `width` columns."""

    equations: Equations
    blocks: list[Block]
    width: int
    sources: dict[str, list[int]]
    """The columns made of each variable, by its name without spaces; `LEVELS` has the level equations' GMM ones."""
    forward: ForwardDummies | None = None
    """The last columns, which are in no block."""

    def products(self, v: Array) -> Array:
        """Give Z'v, for one column or a (k, equations) block."""
        out = np.zeros((self.width, *v.shape[:-1]))
        for at, columns, values in self.blocks:
            out[columns] += values @ v[..., at].T
        if self.forward is not None:
            out[-self.forward.periods.size :] = np.apply_along_axis(self.forward.products, -1, v).T
        return out

    def regressor_products(self, x: Regressors, by_unit: Array) -> Array:
        """Give Z' diag(factor) X, for a factor of each unit."""
        factor = by_unit[self.equations.units.codes]
        if self.forward is not None:
            return np.hstack([self.products(x.slopes * factor), self._forward_products(self.forward, by_unit)])
        by_cell = np.zeros((self.width, len(self.blocks)))
        for cell, (at, columns, values) in enumerate(self.blocks):
            by_cell[columns, cell] = values @ factor[at]
        return np.hstack([self.products(x.slopes * factor), by_cell @ x.dummies.T])

    def _forward_products(self, dummies: ForwardDummies, by_unit: Array) -> Array:
        out, codes = np.zeros((self.width, dummies.periods.size)), self.equations.units.codes
        for (at, columns, values), cell in zip(self.blocks, self.equations.cells, strict=True):
            out[columns] += dummies.cell_products(cell, values * by_unit[codes[at]])
        out[-dummies.periods.size :] = dummies.gram(by_unit)
        return out

    def combination(self, weights: Array) -> Array:
        """Give Z times `weights`."""
        total = np.concatenate([weights[columns] @ values for _, columns, values in self.blocks])
        if self.forward is not None:
            total += self.forward.combination(weights[-self.forward.periods.size :])
        return total

    def unit_squares(self, weights: Array) -> Array:
        """Give each unit's sums of the squares of Z times (width, k) `weights`."""
        units, forward = self.equations.units, self.forward
        out = np.zeros((units.n_levels, weights.shape[1]))
        dummies = repeat(0.0) if forward is None else forward.combinations(weights[-forward.periods.size :])
        for (at, columns, values), rest in zip(reversed(self.blocks), dummies, strict=False):
            out[units.codes[at]] += np.square(values.T @ weights[columns] + rest)
        return out

    def by_unit(self, resid: Array) -> Array:
        """Give each unit's Z'e, as (units, width)."""
        units = self.equations.units
        out = np.zeros((self.width, units.n_levels))
        for at, columns, values in self.blocks:
            _add(out, columns, units.codes[at], values * resid[at])
        if self.forward is not None:
            out[-self.forward.periods.size :] = self.forward.by_unit(resid)
        return out.T

    def gram_in_levels(self) -> Array:
        """Give Z'FF'Z, from one period's rows of F'Z at a time."""
        equations, by_period = self.equations, defaultdict[int, list[tuple[Block, int]]](list)
        for block, cell in zip(self.blocks, equations.cells, strict=True):
            by_period[cell.period].append((block, 1))
            if (
                not cell.in_levels and equations.forward is None
            ):  # The period before is observed, so it has the code before.
                by_period[cell.period - 1].append((block, -1))
        total, codes = np.zeros((self.width, self.width)), equations.units.codes
        for parts in by_period.values():
            columns = np.unique(np.concatenate([block.columns for block, _ in parts]))
            units = np.unique(np.concatenate([codes[block.at] for block, _ in parts]))
            piece = np.zeros((columns.size, units.size))
            for (at, own, values), sign in parts:
                _add(piece, np.searchsorted(columns, own), np.searchsorted(units, codes[at]), sign * values)
            total[np.ix_(columns, columns)] += piece @ piece.T
        if self.forward is not None:
            products = self._forward_products(self.forward, np.ones(equations.units.n_levels))
            total[:, -products.shape[1] :], total[-products.shape[1] :] = products, products.T
        return total


def _add(table: Array, rows: Array, places: Array, values: Array) -> None:
    """Add values to a table at distinct rows and places. Places that are a run need no scattering."""
    if (np.diff(places) == 1).all():
        table[rows, places[0] : places[-1] + 1] += values
    else:
        table[np.ix_(rows, places)] += values


class _Builder:
    """Gathers each cell's columns, and leaves out those that are zero in it."""

    def __init__(self, equations: Equations) -> None:
        self._equations, self.width = equations, 0
        self._found: list[dict[int, Array]] = [{} for _ in equations.cells]
        self._sources = defaultdict[str, list[int]](list)

    def add(self, values: Array, in_levels: bool | None, made_of: Iterable[str], shared: bool = True) -> None:
        """Add an instrument for the equations of one kind, or both: the same for all their cells, or one for each."""
        start = self.width
        for cell, found in zip(self._equations.cells, self._found, strict=True):
            if in_levels in (None, cell.in_levels) and values[cell.at].any():
                column = start if shared else self.width
                found[column], self.width = values[cell.at].copy(), column + 1
        for name in made_of:
            self._sources[name] += range(start, self.width)

    def add_by_cell(self, table: Array) -> None:
        """Add the instruments that a (k, cells) table gives a value in each cell."""
        for j, position in zip(*np.nonzero(table), strict=True):
            at = self._equations.cells[position].at
            self._found[position][self.width + j] = np.full(at.stop - at.start, table[j, position])
        self.width += len(table)

    def finished(self, forward: ForwardDummies | None) -> Instruments:
        blocks = []
        for cell, found in zip(self._equations.cells, self._found, strict=True):
            values = np.array([*found.values()]).reshape(len(found), cell.at.stop - cell.at.start)
            blocks.append(Block(cell.at, np.array([*found], int), values))
            found.clear()
        width = self.width + (0 if forward is None else forward.periods.size)
        return Instruments(self._equations, blocks, width, dict(self._sources), forward)


def instruments_of(
    designer: Designer, design: Design, terms: list[GmmTerm], x: Regressors, collapse: bool, stacked: bool
) -> Instruments:
    """Give the lags, the ordinary instruments and the dummies. Lags come from all the data; a missing one is zero."""
    equations, clock = x.equations, designer.all_rows.frame_clock("pgmm")
    rows = design.sample.take(np.arange(designer.frame.n_rows))[equations.rows]
    _require_room(clock, rows[: equations.later.size], terms)
    builder, is_system = _Builder(equations), bool(equations.levels.size)
    for term in terms:
        # A forward deviation is dated one period after its row.
        dated = term._replace(lags=[lag - (equations.forward is not None) for lag in term.lags])
        for values, in_levels in _lags(dated, designer.evaluator.numbers(term.variable), clock, rows, is_system):
            made_of = _made_of((term.variable,)) | ({LEVELS} if in_levels else set())
            builder.add(np.where(np.isfinite(values), values, 0.0), in_levels, made_of, shared=collapse)
            if builder.width > MAX_INSTRUMENTS:
                raise EstimationError(
                    f"The lags give more instruments than the limit of {MAX_INSTRUMENTS:,}. {_FEWER} "
                    "With this many periods, the within estimator has little bias."
                )
    _add_ordinary(builder, design, x, stacked)
    # In a system, the dummies instrument the level equations alone.
    builder.add_by_cell(x.dummies * [cell.in_levels == is_system for cell in equations.cells])
    if is_system and len(x.dummies) > 1:
        builder.add_by_cell(_unmatched_differences(equations))
    z = builder.finished(x.forward)
    width, n_units = z.width, equations.units.n_levels
    require_memory(
        width * (2 * n_units + 8 * width), f"pgmm, with {width:,} instruments for {n_units:,} units,", _FEWER
    )
    return z


def _add_ordinary(builder: _Builder, design: Design, x: Regressors, stacked: bool) -> None:
    """Give each a column for the differences and one for the levels or, if `stacked`, one for both."""
    equations = x.equations
    for name, column in zip(*design.instruments.without_intercept(), strict=True):
        values, made_of = equations.transform(column), _made_of(design.origins.get(name, ())) | {spaceless(name)}
        changes = values[: equations.later.size]
        if changes @ changes <= floors_of([column])[0]:  # A constant differences to rounding error.
            changes[:] = 0.0
        if "Intercept" in x.names:  # The mean then adds nothing, and a large one would hide the rest in rounding.
            values[changes.size :] -= values[changes.size :].mean()
        for in_levels in (None,) if stacked else (False, True):
            builder.add(values, in_levels, made_of)


def spaceless(name: str) -> str:
    """Give the key of a name among the instruments' sources."""
    return "".join(name.split()).replace("`", "")


def _made_of(term: Term) -> set[str]:
    """Name the columns and the calls within a term, such as `w`, `log(w)` and `l(log(w), 1)`."""
    return {spaceless(node.name) for variable in term for node in variable.walk() if node.kind in ("name", "call")}


def _unmatched_differences(equations: Equations) -> Array:
    """Mark each cell of differences from a period with no level equation, whose effect the levels cannot tell."""
    cells = equations.cells
    in_levels = {cell.period for cell in cells if cell.in_levels}
    unmatched = [at for at, cell in enumerate(cells) if not cell.in_levels and cell.period - 1 not in in_levels]
    return (np.array(unmatched, int)[:, None] == np.arange(len(cells))).astype(float)


def _require_room(clock: Clock, rows: Array, terms: list[GmmTerm]) -> None:
    """Count the lags that reach no further back than the data's first period."""
    counts = np.bincount(clock.time.codes[rows], minlength=clock.ticks.size)
    size = sum(counts @ np.searchsorted(term.lags, clock.ticks - clock.ticks[0], side="right") for term in terms)
    require_memory(size, f"The lags that instrument {rows.size:,} equations", "Use fewer lags, as in l(y, 2:4).")


def _lags(term: GmmTerm, values: Array, clock: Clock, rows: Array, is_system: bool) -> Iterator[tuple[Array, bool]]:
    """Yield an instrument at the equations' rows, and whether it is for the levels: each lag, then one change."""
    values = np.append(np.where(np.isfinite(values), values, np.nan), np.nan)  # An absent row is at -1.

    def lagged(lag: int) -> Array:
        return values[clock.source(lag)[rows]]

    for lag in term.lags:
        if abs(lag) <= clock.ticks[-1] - clock.ticks[0]:
            yield lagged(lag), False
    if is_system:
        # If lag a is valid for a difference, the change at lag a - 1 is the latest that is valid for a level.
        lag = max(term.lags[0] - 1, 0)
        yield lagged(lag) - lagged(lag + 1), True
