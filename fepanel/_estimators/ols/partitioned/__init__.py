"""Least squares on Parquet files and Dask frames: partitions are reduced to sums, and the usual code does the rest."""

from typing import Any

from fepanel._fitting.options import Options
from fepanel._support import optional_import

__all__ = ["feols_partitioned"]


def feols_partitioned(formula: str, data: Any, options: Options) -> Any:
    """Fit `feols` on partitioned data, once it is known that the extra is installed."""
    for module in ("dask", "fsspec", "pyarrow.parquet"):
        optional_import(module, "dask", "Fitting Parquet paths and Dask frames")
    from fepanel._estimators.ols.partitioned.call import fit_call

    return fit_call(formula, data, options)
