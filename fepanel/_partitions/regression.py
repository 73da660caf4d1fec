"""One weighted regression: sums by level, the effects that they give, and a triangular factor in place of the rows.

Each partition computes its own outcome and weights, so an iteration can take this step again and again.
A model without effects is centred in the same way, as if it had one effect with one level.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from fepanel._absorb import LevelSystem, Stopping, Tables
from fepanel._algebra.least_squares import noise_floors, safe_inverse, triangular_factor
from fepanel._algebra.partial import POLISHED, near_collinear
from fepanel._data import Frame
from fepanel._design import Design, Matrix
from fepanel._design.columns import Layout, materialise
from fepanel._formula import Term
from fepanel._partitions.coded import CodedRows, changed_error
from fepanel._partitions.crossings import Crossings, Request
from fepanel._partitions.rows import Key, Model, positions
from fepanel._partitions.sample import PartitionedSample
from fepanel._partitions.scan import Scanner, Sums
from fepanel._rows import gram, subtract_effects
from fepanel._support import Array
from fepanel.errors import DataError

# Cross-products found by subtracting sums are trusted while that loses at most this factor of precision.
_MAX_CANCELLATION = 1e4


@dataclass(frozen=True)
class Builder:
    """Makes a partition's block: the outcome and the named columns, less their shifts and their effects."""

    model: Model
    labels: Mapping[Key, pd.Index]
    terms: Sequence[Term]
    layout: Layout
    names: Sequence[str]
    shifts: Array
    """A typical value of each column: sums about it keep their digits under a large mean."""
    effects: Mapping[Key, Array] = field(default_factory=dict)
    working: Callable[[CodedRows], tuple[Array, Array]] | None = None
    """Gives the outcome and the weights on a partition's used rows, in place of the model's own."""

    @classmethod
    def of(cls, model: Model, sample: PartitionedSample, design: Design, columns: Matrix) -> Self:
        """Describe some columns of a design that was built on the sample's typical rows."""
        formula, recipe = model.formula, design.recipe
        y = design.y if design.offset is None else design.y - design.offset
        typical = [np.sort(column)[column.size // 2] for column in [y, *columns.columns]]
        terms, layout = formula.terms + formula.endogenous + formula.instruments, recipe.instrument_layout or []
        return cls(model, sample.labels, terms, recipe.layout + layout, columns.names, np.array(typical))

    def build(self, frame: Frame) -> tuple[CodedRows, Array]:
        """Give a partition's rows, and their (columns, n) block."""
        rows, outcome = CodedRows(self.model, frame, self.labels), None
        if rows.n and self.working:
            outcome, rows.weights = self.working(rows)
        return rows, self._block(rows, outcome)

    def fitted(self, slopes: Array, rows: CodedRows) -> Array:
        """Give Xb plus the effects on a partition's rows."""
        block = self._block(rows, np.zeros(rows.n))
        return np.asarray(slopes @ block[1:] - block[0])

    def _block(self, rows: CodedRows, outcome: Array | None) -> Array:
        block = np.empty((len(self.shifts), rows.n))
        if rows.n:
            own = [(rows.factor(key), values.take(rows.places(key), axis=1)) for key, values in self.effects.items()]
            for j, column in enumerate(self._columns(rows)):
                used = rows.take(column) if j or outcome is None else outcome
                subtract_effects(used, self.shifts[j], [(f, values[j]) for f, values in own], block[j])
        return block

    def _columns(self, rows: CodedRows) -> list[Array]:
        for coding in filter(None, (coding for codings in self.layout for coding in codings)):
            positions(coding.labels[:1], coding.labels)  # Builds its hash table safely, before threads share it.
        with np.errstate(invalid="ignore", over="ignore"):  # Rows that are dropped may be infinite.
            matrix = materialise(self.terms, rows.variables, self.layout)
            y = rows.evaluator.numbers(self.model.formula.outcome)
            for offset in self.model.offsets:
                y = y - rows.evaluator.numbers(offset)
        by_name = dict(zip(matrix.names, matrix.columns, strict=True))
        return [y, *(by_name[name] for name in self.names)]


class Within(NamedTuple):
    """The columns with the effects removed."""

    builder: Builder
    factor: Array
    """R in their weighted QR factorisation."""
    floors: Array
    centred_ss: Array
    means: Array
    mass: float
    system: LevelSystem
    crossings: Crossings

    def predictor(self, slopes: Array) -> Callable[[CodedRows], Array]:
        """Give Xb plus the effects as a function of a partition, for the next step's workers."""
        return partial(dataclasses.replace(self.builder, working=None).fitted, slopes)


class Triangle(NamedTuple):
    """The triangular factor of some rows."""

    factor: Array

    @staticmethod
    def merged(parts: Sequence["Triangle"]) -> "Triangle":
        """Give the factor of all their rows together."""
        return Triangle(triangular_factor(np.vstack([part.factor for part in parts]).T, None))


def checked_scan(scanner: Scanner, purpose: str, reduce: partial[Sums], width: int, sample: PartitionedSample) -> Sums:
    """Make a pass, which must find the rows that the first one found."""
    sums = scanner.scan(purpose, reduce, width)
    if sums.get("rows") != sample.n_rows:
        raise changed_error()
    return sums


def regress(scanner: Scanner, builder: Builder, sample: PartitionedSample, stopping: Stopping) -> Within:
    """Make the pass and solve for the effects; make one more if the sums alone are not accurate enough."""
    crossings = Crossings(builder.model, sample, bool(builder.working or builder.model.weights))
    keys, width = crossings.effects or [()], len(builder.shifts)
    sums = checked_scan(scanner, "sums", partial(_sum_levels, builder, keys, crossings.requests), width, sample)
    products, squares = sums["products"], sums["products"].diagonal()
    if not np.isfinite(products).all():
        raise DataError("A variable is too large to be squared in floating point. Rescale it.")
    for request in crossings.requests:
        crossings.receive(request, sums.pop(request))
    totals = [sums.pop(("totals", key)).dense() for key in keys]
    masses = [sums["mass", key].dense()[0] if ("mass", key) in sums else sample.counts[key] * 1.0 for key in keys]
    system = _level_system(keys, masses, crossings)

    mass = masses[0].sum()
    offsets = totals[0].sum(axis=1) / mass
    means, centred_ss = builder.shifts + offsets, np.maximum(squares - mass * offsets**2, 0.0)
    floors = noise_floors(centred_ss, centred_ss + mass * means**2)

    def solved(rule: Stopping) -> Builder:
        lead, rest = system.solve(totals[0], totals[1:], squares, rule)
        return dataclasses.replace(builder, effects=dict(zip(keys, [lead, *rest], strict=True)))

    def factored(fitted: Builder) -> Array:
        return checked_scan(scanner, "factorisation", partial(_factor, fitted), width, sample)["factor"].factor

    fitted = solved(stopping)
    left = products - sum(fitted.effects[key] @ total.T for key, total in zip(keys, totals, strict=True))
    if system.is_exact and safe_inverse(left, squares / _MAX_CANCELLATION) is not None:
        return Within(fitted, np.linalg.cholesky(left).T, floors, centred_ss, means, mass, system, crossings)
    factor = factored(fitted)
    if not system.is_exact and stopping.tol > POLISHED and near_collinear(factor.T @ factor, floors):
        # The solver's error differs from column to column, and could hide an exact collinearity.
        fitted = solved(stopping._replace(tol=POLISHED))
        factor = factored(fitted)
    return Within(fitted, factor, floors, centred_ss, means, mass, system, crossings)


def _level_system(keys: Sequence[Key], masses: list[Array], crossings: Crossings) -> LevelSystem:
    lead, *rest = keys
    cross = {(j, k): crossings.tables[rest[j], rest[k]] for j, k in combinations(range(len(rest)), 2)}
    return LevelSystem(Tables(masses[0], [crossings.tables[lead, key] for key in rest], masses[1:], cross))


def _sum_levels(builder: Builder, keys: Sequence[Key], requests: Sequence[Request], frame: Frame) -> Sums:
    rows, block = builder.build(frame)
    if not rows.n:
        return Sums()
    sums = Sums(rows=rows.n, products=gram(block, rows.weights))
    for key in keys:
        sums["totals", key] = rows.level_sums(key, block, rows.weights)
        if rows.weights is not None:
            sums["mass", key] = rows.level_sums(key, [rows.weights])
    for request in requests:
        sums[request] = rows.cross(request.keys, rows.weights if request.is_weighted else None, request.dtype)
    return sums


def _factor(builder: Builder, frame: Frame) -> Sums:
    rows, block = builder.build(frame)
    return Sums(rows=rows.n, factor=Triangle(triangular_factor(block, rows.weights))) if rows.n else Sums()
