"""Sun and Abraham's event study: averages of the effects of each cohort in each period."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from fepanel._boundary import check_choice
from fepanel._data import level_text
from fepanel._design import FactorTerm
from fepanel._design.cohorts import place_of
from fepanel._results.averaged import AveragedResult, Averages, averaged_core, by_pattern
from fepanel._results.result import Result, core_of
from fepanel._results.saving import SavedParts
from fepanel.errors import EstimationError

_DESCRIPTIONS = {
    "period": "averaged by relative period",
    "cohort": "averaged by cohort, from treatment on",
    "att": "averaged from treatment on",
    "none": "not averaged",
}


class CohortCell(NamedTuple):
    """One cohort in one relative period."""

    name: str
    period: Any
    cohort: Any
    size: float
    """Its rows, or the sum of their weights."""


class Study(NamedTuple):
    """The cells of a sunab term."""

    cells: tuple[CohortCell, ...]
    """Those that are identified."""
    hidden: frozenset[str]
    """The others that have a coefficient in the regression, which means nothing and is never shown."""
    period: str
    references: tuple[float, ...]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SunabResult(AveragedResult):
    """A model whose coefficients are averages of its cells."""

    _cells: tuple[CohortCell, ...]
    _period: str
    _references: tuple[float, ...]
    _hidden: frozenset[str] = frozenset()

    def _saved_parts(self) -> SavedParts:
        weights = {cell.name: cell.size for cell in self._cells}
        return super()._saved_parts()._replace(aggregations=list(_DESCRIPTIONS), cell_weights=weights)

    def _averaged(self, by: Any) -> Result:
        if isinstance(by, Mapping) or (isinstance(by, str) and "(" in by):
            sizes = {cell.name: cell.size for cell in self._cells}
            return self._showing(by_pattern(core_of(self._full), by, sizes, self._hidden))
        by = by.lower() if isinstance(by, str) else by
        check_choice("by", by, _DESCRIPTIONS)
        return self._showing(_averages(Study(self._cells, self._hidden, self._period, self._references), by))


def aggregated(full: Result, study: Study, by: str) -> SunabResult:
    """Show a model with its cells replaced by their averages, where the first cell stood."""
    averages = _averages(study, by)
    parts: dict[str, Any] = {f"_{name}": value for name, value in study._asdict().items()}
    return SunabResult(averaged_core(core_of(full), averages), _full=full, _averages=averages, **parts)


def _averages(study: Study, by: str) -> Averages:
    cells, hidden, period, references = study
    groups = _groups(cells, period, by)
    if not groups:
        raise EstimationError(
            "No effect is estimated from treatment on, so there is none to average. Check the sample."
        )
    listed = ", ".join(map(level_text, references))
    return Averages(
        {name: {cell.name: cell.size for cell in members} for name, (_, members) in groups.items()},
        hidden.union(cell.name for cell in cells),
        tuple(_factor_terms(groups, period, references, by)),
        ("Sun-Abraham", f"{len(cells):,} cohort-by-period effects, {_DESCRIPTIONS[by]} (reference: {listed})"),
    )


_Groups = dict[str, tuple[Any, list[CohortCell]]]
"""For each average's name, its level and its cells."""


def _groups(cells: tuple[CohortCell, ...], period: str, by: str) -> _Groups:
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
