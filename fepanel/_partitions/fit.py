"""What a covariance sees of a fit on partitions: sums where it would have rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NoReturn

import numpy as np
import pandas as pd

from fepanel._absorb import Effect
from fepanel._data import Frame, TimeStep, time_ticks
from fepanel._design import Grouping
from fepanel._partitions.rows import Key, key_of
from fepanel._partitions.scores import Scores
from fepanel._rows import Groups, gram
from fepanel._support import Array
from fepanel.errors import OptionError
from fepanel.vcov import HC, IID, Cluster, Covariance, DriscollKraay, Fit, SmallSample
from fepanel.vcov._given import GivenMatrix

_SUPPORTED = 'Choose "iid", "hetero", clustering or "DK", or load the data into memory.'


def check_supported(covariance: Covariance, rules: SmallSample) -> None:
    """Refuse what needs more than sums. A user's own covariance is refused only if it asks for rows."""
    on_sums = isinstance(covariance, IID | Cluster | DriscollKraay | GivenMatrix) or covariance in (HC(0), HC(1))
    if not on_sums and type(covariance).__module__.startswith("fepanel."):
        raise OptionError(f"{covariance!r} is not supported on partitioned data. {_SUPPORTED}")
    if rules.k_exact:
        raise OptionError("k_exact=True is not supported on partitioned data. Leave it False.")


class LevelsOnly(Groups):
    """The levels of an effect, without its rows."""

    def __init__(self, key: Key, n_levels: int) -> None:
        super().__init__(np.arange(0), n_levels)
        self.key = key


@dataclass(frozen=True, eq=False, kw_only=True)
class SummedFit(Fit):
    """A `Fit` whose sandwiches come from sums made during the fit."""

    _scores: Scores
    _n_cells: Mapping[frozenset[Key], int]
    _times: Mapping[Key, tuple[pd.Index, pd.DataFrame]]
    """For a grouping by one column, its levels in the sample and its values on all rows."""
    _time_step: TimeStep
    has_rows: ClassVar[bool] = False
    limits: ClassVar[str] = (
        f"This needs a value for each row, and a fit on partitioned data keeps only sums. {_SUPPORTED}"
    )

    @property
    def frequencies(self) -> NoReturn:
        """Not kept on partitions."""
        raise OptionError(self.limits)

    def column(self, name: str) -> NoReturn:
        """Not kept on partitions."""
        raise OptionError(self.limits)

    def _sums(self, grouping: Grouping) -> Array:
        if key_of(grouping) not in self._scores.by_level:
            _refuse_unsummed([grouping])
        return self._scores.by_level[key_of(grouping)]

    def variance_parts(self, slopes: Sequence[int], groupings: Sequence[Grouping]) -> list[Array | None]:
        kept = (self._scores.variance_parts.get(key_of(grouping)) for grouping in groupings)
        return [None if parts is None else parts[list(slopes)] for parts in kept]

    def summed_concentration(self, grouping: Grouping | None) -> Array:
        true = self.bread.diagonal()
        if grouping is None:
            # Fourth powers can overflow where variances do not.
            return np.nan_to_num(self._scores.squared_parts, posinf=0.0) / true / true
        parts = self._scores.variance_parts.get(key_of(grouping))
        return np.zeros(true.size) if parts is None else np.square(parts / true[:, None]).sum(axis=1)

    def hetero_meat(self) -> Array:
        return self._scores.hetero

    def n_groups(self, grouping: Grouping) -> int:
        return self._sums(grouping).shape[1]

    def cluster_meats(self, intersections: Sequence[Sequence[Grouping]]) -> list[tuple[Array, int]]:
        return [self._cluster_meat(groupings) for groupings in intersections]

    def _cluster_meat(self, groupings: Sequence[Grouping]) -> tuple[Array, int]:
        keys = frozenset(map(key_of, groupings))
        if len(keys) == 1:
            meat, n_groups = gram(self._sums(groupings[0])), self.n_groups(groupings[0])
        elif keys in self._scores.by_cell:
            meat, n_groups = self._scores.by_cell[keys], self._n_cells[keys]
        else:
            _refuse_unsummed(groupings)
        return meat, n_groups

    def _is_nested(self, effect: Effect, grouping: Grouping) -> bool:
        own, n_levels = effect.groups.key, effect.groups.n_levels  # type: ignore[attr-defined]
        if own == key_of(grouping) or n_levels < self.n_groups(grouping):
            return own == key_of(grouping)
        return self._n_cells[frozenset([own, key_of(grouping)])] == n_levels

    def ticks(self, time: str) -> Array:
        used, examples = self._times[key_of(time)]
        frame = Frame(examples)
        return time_ticks(frame, time, self._time_step)[frame.factor(time).labels.get_indexer(used)]


def _refuse_unsummed(groupings: Sequence[Grouping]) -> NoReturn:
    names = " and ".join("^".join(expr.name for expr in key_of(grouping)) for grouping in groupings)
    raise OptionError(
        f"A fit on partitioned data keeps only sums, and has none by {names}. Fit again with this covariance as vcov=."
    )
