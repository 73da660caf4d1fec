"""Choose each model's rows, and count those that are left out."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fepanel._absorb import singleton_rows
from fepanel._data import Factor, combine
from fepanel._design.evaluate import Evaluator
from fepanel._design.sample import Sample, no_rows_error
from fepanel._design.values import Dummies, Variable, numeric_parts
from fepanel._formula import EffectTerm, Expr, Formula
from fepanel._rows import all_finite, map_rows
from fepanel._support import Array, counted, listing, warn
from fepanel.errors import DataError, DataWarning

RowFilter = Callable[[Array, Sequence[Factor]], Array | None]
"""From the outcome and the effects' groups, a mask of rows that are fitted perfectly, or None."""


class RowSelector:
    """The samples of one call's models. Models with the same rows get the same `Sample`."""

    def __init__(
        self,
        all_rows: Sample,
        evaluator: Evaluator,
        subset: Array | None,
        weights: Array | None,
        frequency: bool,
        offset: Array | None,
    ) -> None:
        self.all_rows, self.frame, self.evaluator = all_rows, all_rows.frame, evaluator
        self._subset, self._weights, self._frequency, self._offset = subset, weights, frequency, offset
        self._finite: dict[int, tuple[Array, bool]] = {}
        self._samples: dict[object, Sample] = {}

    def admit(self, rows: Array) -> None:
        """Add some rows to the subset."""
        if self._subset is not None:
            self._subset, self._samples = self._subset.copy(), {}
            self._subset[rows] = True

    def complete_rows(
        self, variables: Mapping[Expr, Variable], groupings: Sequence[Expr], within: Array | None
    ) -> Sample:
        """Keep the rows of the subset, `within` any positions, with every variable and grouping and some weight."""
        names = dict.fromkeys(expr.value for expr in groupings if expr.kind == "name")
        map_rows(self.frame.twins, names, self.frame.n_rows)  # Coded and checked side by side; the frame remembers.
        groups = {expr: self.evaluator.factor(expr) for expr in groupings}
        numbers = [(expr.name, part) for expr, value in variables.items() for part in numeric_parts(value)]
        numbers += [(n, x) for n, x in (("weights", self._weights), ("offset", self._offset)) if x is not None]
        factors = {**{e: v.factor for e, v in variables.items() if isinstance(v, Dummies)}, **groups}
        faulty = self._not_finite(numbers)
        gappy = [(expr.name, factor) for expr, factor in factors.items() if factor.has_missing]
        # Models whose rows are ruled out by the same columns get the same object, and so share a solver.
        key = (frozenset(id(item) for _, item in [*faulty, *gappy]), None if within is None else within.tobytes())
        if key not in self._samples:
            self._samples[key] = self._select(faulty, gappy, within)
        return self._samples[key]

    def _not_finite(self, numbers: list[tuple[str, Array]]) -> list[tuple[str, Array]]:
        fresh = [x for _, x in numbers if id(x) not in self._finite]
        for x, finite in zip(fresh, map_rows(all_finite, fresh, self.frame.n_rows), strict=True):
            self._finite[id(x)] = (x, finite)
        return [(name, x) for name, x in numbers if not self._finite[id(x)][1]]

    def _select(self, faulty: list[tuple[str, Array]], gappy: list[tuple[str, Factor]], within: Array | None) -> Sample:
        start = self.all_rows if within is None else self.all_rows.only(within, "subset")
        n, faulty = start.n_rows, [(name, start.take(x)) for name, x in faulty]
        gaps = [(name, start.take(factor.codes) < 0) for name, factor in gappy]
        marks = [] if self._subset is None else [("subset", ~start.take(self._subset))]
        marks += [("missing", np.isnan(x)) for _, x in faulty] + [("missing", gap) for _, gap in gaps]
        marks += [("infinite", np.isinf(x)) for _, x in faulty]
        marks += [] if self._weights is None else [("zero weight", start.take(self._weights) == 0)]
        removed, counts = np.zeros(n, bool), dict[str, int]()
        for reason, mark in marks:
            removed |= mark
            counts[reason] = counts.get(reason, 0) + int(np.count_nonzero(removed)) - sum(counts.values())
        if sum(counts.values()) == n:
            culprits = [(name, int((~np.isfinite(x)).sum())) for name, x in faulty]
            raise no_rows_error(n, counts, culprits + [(name, int(gap.sum())) for name, gap in gaps])
        if counts.get("infinite"):
            gone = np.any([mark for reason, mark in marks if reason in ("subset", "missing")], axis=0)
            names = listing(dict.fromkeys(name for name, x in faulty if (np.isinf(x) & ~gone).any()))
            warn(f"Dropped {counted(counts['infinite'], 'row')} with infinite values, in {names}.", DataWarning)
        sample = start.without(removed, counts) if marks else start
        if self._weights is not None:
            _check_weights(sample.take(self._weights), self._frequency)
        return sample

    def informative_rows(
        self, sample: Sample, formula: Formula, singletons: bool, perfect_fit: RowFilter | None
    ) -> Sample:
        """Drop singletons and perfectly fitted groups in turn, until neither is left."""
        terms = tuple(effect for effect in formula.effects if effect.intercept)
        key = (sample, terms, singletons, perfect_fit and formula.outcome)
        while terms and key not in self._samples:
            if singletons:
                frequencies = sample.take(self._weights) if self._frequency and self._weights is not None else None
                sample = self._without(sample, singleton_rows(self.groups(terms, sample), frequencies), "singleton")
            before = sample
            if perfect_fit:
                y = sample.take(self.evaluator.numbers(formula.outcome))
                sample = self._without(sample, perfect_fit(y, self.groups(terms, sample)), "perfect fit")
            if sample is before:
                self._samples[key] = sample
        return self._samples.get(key, sample)

    def _without(self, sample: Sample, removed: Array | None, reason: str) -> Sample:
        sample = sample if removed is None else sample.without(removed, reason)
        if not sample.n_rows:
            raise no_rows_error(self.frame.n_rows, sample.dropped)
        return sample

    def groups(self, terms: Sequence[EffectTerm], sample: Sample) -> list[Factor]:
        """Code the effects on a sample's rows."""

        def coded(term: EffectTerm) -> Factor:
            if all(expr.kind == "name" for expr in term.factors):
                return sample.factor(tuple(expr.value for expr in term.factors))
            return combine([self.evaluator.factor(expr).take(sample.rows) for expr in term.factors])

        return map_rows(coded, terms, sample.n_rows)


def _check_weights(weights: Array, frequency: bool) -> None:
    if weights.min() < 0:
        raise DataError(
            f"The weights are negative in {counted(int((weights < 0).sum()), 'row')}. Fix or drop those rows."
        )
    if frequency and (weights % 1).any():
        raise DataError('Frequency weights count rows, so they must be whole numbers. Use weights_type="analytic".')
