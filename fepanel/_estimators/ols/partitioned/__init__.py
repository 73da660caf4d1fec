"""Least squares on Parquet files and Dask frames: partitions are reduced to sums, and the usual code does the rest."""

from typing import Any

from fepanel._boundary.variable_lists import written_out
from fepanel._fitting.options import Options
from fepanel._fitting.plan import Job, Plan, parsed_steps
from fepanel._results import Result
from fepanel._support import optional_import
from fepanel.vcov import Covariance


def feols_partitioned(formula: str, data: Any, options: Options) -> Any:
    """Fit `feols` on partitioned data. Every model is checked before any row is read."""
    for module in ("dask", "fsspec", "pyarrow.parquet"):
        optional_import(module, "dask", "Fitting Parquet paths and Dask frames")
    from fepanel._estimators.ols.partitioned.estimate import Estimation
    from fepanel._fitting.partitioned import Partitions

    def fit(job: Job, covariance: Covariance) -> Result:
        return Estimation(
            partitions.scan(job.formula, covariance), options.settings(covariance), options.time_step
        ).result()

    partitions = Partitions(data, options)
    plan = Plan(*parsed_steps(written_out(formula, partitions.header)), [(None, None)])
    plan.each(lambda job, _: partitions.check(job.formula))
    plan.each(fit)
    return plan.results(options.lean)
