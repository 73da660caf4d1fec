"""The results of least squares on partitions: the ordinary ones, without a value for each row."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from fepanel._partitions.fit import check_supported
from fepanel._results import LinearResult
from fepanel._results.iv import IVResult
from fepanel._results.prediction.effects import FixedEffects
from fepanel.vcov import Covariance, Fit


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PartitionedResult(LinearResult):
    """A model fitted by least squares on Parquet files or a Dask frame."""

    _effects: FixedEffects | None = field(kw_only=False)
    _mass: float = field(kw_only=False)
    """The sum of the weights."""
    _log_weights: float = field(kw_only=False)

    @property
    def _fixed_effects(self) -> FixedEffects:  # type: ignore[override]
        if self._effects is None:
            self._core.refuse("fixef", "it absorbs no effects")
        return self._effects

    def _stat_rmse(self) -> float:
        return float(np.sqrt(self._squares.ssr / self._mass))

    def _log_likelihood(self, ssr: float) -> float:
        return super()._log_likelihood(ssr) + self._log_weights / 2

    def _under(self, covariance: Covariance, fit: Fit) -> Self:
        check_supported(covariance, fit.ssc)
        return super()._under(covariance, fit)

    def _lean(self) -> Self:
        return replace(super()._lean(), _effects=None)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PartitionedIVResult(PartitionedResult, IVResult):
    """A model fitted by two-stage least squares on Parquet files or a Dask frame."""
