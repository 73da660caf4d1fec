"""A result that was read from a file. One class serves every estimator."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from fepanel._boundary import check_choice
from fepanel._boundary.advice import unknown_member
from fepanel._design import Design
from fepanel._results.averaged import AveragedResult, averaged_core, by_pattern
from fepanel._results.core import Core
from fepanel._results.fitted import OneOrSeveral
from fepanel._results.info import ModelInfo
from fepanel._results.result import Result, core_of, with_core
from fepanel._results.saved_values import Refusal
from fepanel._results.saving import SavedParts, saved
from fepanel._results.summary import Facts
from fepanel._support import Array
from fepanel.vcov import Estimate

NO_ROWS = "it was loaded from a file, which keeps no rows. Ask the fitted model, before it is saved"


class LoadedCore(Core):
    """Estimates without their rows."""

    def kept_structure(self, member: str) -> Design:
        self.refuse(member, NO_ROWS)

    def kept_resid(self, member: str) -> Array:
        self.refuse(member, NO_ROWS)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LoadedResult(OneOrSeveral):
    """A saved model. It answers as the fitted one did, but for what needs rows."""

    _in_summary: tuple[str, ...]
    _members: Mapping[str, Any]
    _methods: frozenset[str]
    """The members that are called."""
    _needing_rows: tuple[str, ...]
    _is_restricted: bool
    _aggregations: Mapping[str, "LoadedResult | Refusal"] = field(default_factory=dict)
    _cell_weights: Mapping[str, float] | None = None

    @property
    def info(self) -> ModelInfo:
        """The estimator, outcome, effects, covariance and caveats, for tables and reports."""
        return replace(super().info, notes=self._core.info.notes)

    def tstat(self) -> pd.Series:
        """Give each coefficient over its standard error; NaN for one that a restriction fixed."""
        return super().tstat().mask((self._se == 0) & self._is_restricted)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in (*self._members, *self._needing_rows):
            raise unknown_member(self, name)
        if name in self._needing_rows:
            return partial(self._refuse_rows, name)
        if name == "impacts":
            return self._impacts
        return saved(partial(self._kept, name)) if name in self._methods else self._kept(name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._members, *self._needing_rows]

    def _refuse_rows(self, name: str, *args: Any, **keywords: Any) -> NoReturn:
        self._core.refuse(name, NO_ROWS)

    def _kept(self, name: str) -> Any:
        return copy.deepcopy(_answered(self._members[name]))

    @saved
    def _impacts(self, level: float = 0.95) -> pd.DataFrame:
        saved = self._kept("impacts")
        estimate = Estimate(np.diag(saved["std_error"].to_numpy() ** 2), np.inf, "")
        names = tuple(map(str, range(len(saved))))
        core = replace(self._core, names=names, coef=saved["estimate"].to_numpy(), estimate=estimate)
        return Result(core).tidy(level).set_axis(saved.index)

    def _fitstat_names(self) -> list[str]:
        return list(self._core.stats)

    def _statistic(self, name: str) -> Any:
        return _answered(super()._statistic(name))

    def _summary_statistics(self) -> tuple[str, ...]:
        return self._in_summary

    def _facts(self) -> Facts:
        return list(self._core.facts)

    def _saved_parts(self) -> SavedParts:
        return super()._saved_parts()._replace(aggregations=list(self._aggregations), cell_weights=self._cell_weights)

    def _averaged(self, by: Any) -> Result:
        if not self._aggregations:
            self._core.refuse("aggregate", NO_ROWS)
        if self._cell_weights and (isinstance(by, Mapping) or (isinstance(by, str) and "(" in by)):
            cells = _answered(self._aggregations["none"])
            core = core_of(cells)
            averages = by_pattern(core, by, self._cell_weights)
            full = with_core(cells, replace(core, facts=core.facts[:-1]))  # The last line says "not averaged".
            return AveragedResult(averaged_core(core, averages), _full=full, _averages=averages)
        by = by.lower() if isinstance(by, str) else by
        check_choice("by", by, list(self._aggregations))
        view = _answered(self._aggregations[by])
        return replace(view, _aggregations=self._aggregations, _cell_weights=self._cell_weights)


def _answered(value: Any) -> Any:
    return value.repeat() if isinstance(value, Refusal) else value
