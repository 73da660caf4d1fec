"""Sun and Abraham's event study: averages of the effects of each cohort in each period."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from fepanel._advice import unknown_member
from fepanel._caveats import retract
from fepanel._data import level_text
from fepanel._design import FactorTerm
from fepanel._design.cohorts import place_of
from fepanel._results.core import Averaging
from fepanel._results.info import ModelInfo
from fepanel._results.result import Result, core_of, facts_of, made_lean
from fepanel._results.summary import Facts
from fepanel._support import check_choice
from fepanel.errors import EstimationError
from fepanel.vcov import SmallSample
from fepanel.vcov._resolve import ClusterSpec, VcovSpec

_DESCRIPTIONS = {
    "period": "averaged by relative period",
    "cohort": "averaged by cohort, from treatment on",
    "att": "averaged from treatment on",
    "none": "not averaged",
}


class Cell(NamedTuple):
    """One cohort in one relative period."""

    name: str
    period: Any
    cohort: Any
    size: float
    """Its rows, or the sum of their weights."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SunabResult(Result):
    """A model whose coefficients are averages of its cells. All that concerns rows or fit is the full model's."""

    _full: Result

    _cells: tuple[Cell, ...]
    _period: str
    _references: tuple[float, ...]
    _by: str

    def aggregate(self, by: str = "att") -> "SunabResult":
        """Give the same fit with the cells averaged another way, each weighted by its share of the rows.

        `by` is "att" (one average from treatment on), "cohort" (the same for each cohort), "period" or "none".

        Example:
            >>> df = fp.datasets.investment()
            >>> df["start"] = (df["firm"].rank(method="dense") % 3).map({0: 2005, 1: 2010, 2: 9999})
            >>> m = fp.feols("I ~ sunab(start, year) | firm + year", df, vcov="cluster")
            >>> list(m.aggregate("cohort").coef().index)
            ['cohort::2005', 'cohort::2010']
        """
        by = by.lower() if isinstance(by, str) else by
        check_choice("by", by, _DESCRIPTIONS)
        return aggregated(self._full, self._cells, self._period, self._references, by)

    @property
    def info(self) -> ModelInfo:
        """The estimator, outcome, effects, covariance and caveats, for tables and reports."""
        own, cells = self._core.estimate.sight, core_of(self._full)
        replaced = cells.estimate.sight.notes if cells.estimate.sight else ()
        notes = [str(note) for note in cells.info.notes + cells.estimate.notes if note not in replaced]
        notes += [*map(str, own.notes if own else ()), *self._core.cluster_notes]
        return dataclasses.replace(super().info, notes=tuple(notes))

    def with_vcov(
        self, spec: VcovSpec = None, ssc: SmallSample | str | None = None, *, cluster: ClusterSpec = None
    ) -> "SunabResult":
        """Give the same fit under another covariance or other small-sample rules, with no refit."""
        return aggregated(
            self._full.with_vcov(spec, ssc, cluster=cluster), self._cells, self._period, self._references, self._by
        )

    def _statistic(self, name: str) -> Any:
        """Give a fit statistic of the full model; "wald" tests the coefficients as they are shown."""
        return self._stat_wald() if isinstance(name, str) and name == "wald" else self._full.fitstat(name)

    def resid(self) -> pd.Series:
        """Give the residuals on the data's own index, with NaN in the rows not used."""
        return self._full.resid()

    def fitted(self) -> pd.Series:
        """Give the fitted values on the data's own index, with NaN in the rows not used."""
        return self._full.fitted()

    def predict(self, newdata: Any = None, **options: Any) -> pd.Series:
        """Predict with each cohort's own effects. A cell that the fit did not see gives NaN."""
        return self._full.predict(newdata, **options)

    def fixef(self) -> dict[str, pd.Series]:
        """Give the estimated effects by level."""
        return self._full.fixef()

    def margins(self, variables: str | Sequence[str] | None = None, at: Mapping[str, Any] | None = None) -> Result:
        """Give the average marginal effects of columns that are not in `sunab`."""
        return self._full.margins(variables, at)

    def __getattr__(self, name: str) -> Any:
        if name in ("theta", "first_stage", "kappa", "anderson_rubin"):
            return getattr(self._full, name)
        raise unknown_member(self, name)

    def _facts(self) -> Facts:
        references = ", ".join(map(level_text, self._references))
        cells = f"{len(self._cells):,} cohort-by-period effects, {_DESCRIPTIONS[self._by]} (reference: {references})"
        return [*facts_of(self._full), ("Sun-Abraham", cells)]

    def _lean(self) -> Self:
        return dataclasses.replace(self, _core=self._core.without_rows(), _full=made_lean(self._full))


def aggregated(
    full: Result, cells: tuple[Cell, ...], period: str, references: tuple[float, ...], by: str
) -> SunabResult:
    """Show a model with its cells replaced by their averages, where the first cell stood."""
    groups = _groups(cells, period, by)
    if not groups:
        raise EstimationError(
            "No effect is estimated from treatment on, so there is none to average. Check the sample."
        )
    core = core_of(full)
    position = {name: j for j, name in enumerate(core.names)}
    own = {cell.name for cell in cells}
    rows: list[tuple[str, dict[int, float]]] = [(n, {j: 1.0}) for n, j in position.items() if n not in own]
    at = min(position[name] for name in own)
    rows[at:at] = [
        (name, {position[cell.name]: cell.size for cell in members}) for name, (_, members) in groups.items()
    ]
    shares = np.zeros((len(rows), len(position)))
    for row, (_, sizes) in zip(shares, rows, strict=True):
        row[list(sizes)] = np.array(list(sizes.values())) / sum(sizes.values())
    factors = (*_factor_terms(groups, period, references, by), *core.info.factors)
    names = tuple(name for name, _ in rows)
    if core.estimate.sight is not None:  # What is said of the averages replaces what was said of the cells.
        retract(core.estimate.sight.notes)
    averaged = dataclasses.replace(
        core,
        info=dataclasses.replace(core.info, factors=factors),
        names=names,
        coef=shares @ core.coef,
        estimate=core.estimate.combined(shares).described(names),
        stats={},
        kept_cluster_notes=(),
        fit=None,
        covariance=None,
        averaging=Averaging(core, shares),
    )
    return SunabResult(averaged, _full=full, _cells=cells, _period=period, _references=references, _by=by)


_Groups = dict[str, tuple[Any, list[Cell]]]
"""For each average's name, its level and its cells."""


def _groups(cells: tuple[Cell, ...], period: str, by: str) -> _Groups:
    if by == "none":
        return {cell.name: (None, [cell]) for cell in cells}
    chosen = [cell for cell in cells if by == "period" or place_of(cell.period) >= 0]
    if by == "att":
        return {"ATT": (None, chosen)} if chosen else {}
    groups: _Groups = {}
    for cell in sorted(chosen, key=lambda cell: place_of(getattr(cell, by))):
        level = _whole(getattr(cell, by))
        groups.setdefault(f"{period if by == 'period' else by}::{level_text(level)}", (level, []))[1].append(cell)
    return groups


def _whole(level: Any) -> Any:
    return int(level) if isinstance(level, float) and level.is_integer() else level


def _factor_terms(groups: _Groups, period: str, references: tuple[float, ...], by: str) -> list[FactorTerm]:
    if by not in ("period", "cohort"):
        return []
    names: dict[Any, str | None] = {level: name for name, (level, _) in groups.items()}
    if by == "period":
        names |= dict.fromkeys(map(_whole, references))
    levels = tuple(sorted(names, key=place_of))
    return [FactorTerm(period if by == "period" else by, levels, tuple(names[level] for level in levels), True)]
