"""Least squares and two-stage least squares with absorbed fixed effects."""

from typing import Any

from fepanel._algebra.partial import Partialled
from fepanel._data import IndexSpec, TimeStep, is_partitioned
from fepanel._design import Design
from fepanel._estimators.ols.partitioned import feols_partitioned
from fepanel._fitting.absorbed import Prepared, fit_designs, partial_out_together, plan_designs
from fepanel._fitting.estimator import estimator
from fepanel._fitting.iv import excluded_instruments, fit_iv
from fepanel._fitting.iv_methods import IVMethod, IVMethodName, iv_result
from fepanel._fitting.linear import fit_ols, net_outcome
from fepanel._fitting.options import FixefRm, Options, WeightsType
from fepanel._results import Fitted, LinearResult
from fepanel._rows import thread_limit
from fepanel._rows.deferred import Source, sources_of
from fepanel.vcov import SmallSample
from fepanel.vcov._resolve import ClusterSpec, VcovSpec


@estimator(own_plan=True)
def feols(
    formula: str,
    data: Any,
    vcov: VcovSpec = None,
    *,
    cluster: ClusterSpec = None,
    ssc: SmallSample | str | None = None,
    weights: Any = None,
    weights_type: WeightsType = "analytic",
    offset: Any = None,
    subset: Any = None,
    split: str | None = None,
    fsplit: str | None = None,
    split_keep: Any = None,
    split_drop: Any = None,
    index: IndexSpec = None,
    panel_id: IndexSpec = None,
    time_step: TimeStep = None,
    fixef_rm: FixefRm = "perfect_fit",
    fixef_tol: float = 1e-9,
    fixef_iter: int = 10_000,
    nthreads: int | None = None,
    lean: bool = False,
    iv_method: IVMethodName = "2sls",
    fuller: float = 0,
) -> Fitted:
    """Fit y = Xb + fixed effects + e by least squares, or by two-stage least squares.

    b = (X'WX)^-1 X'Wy, after the effects are projected out of X and y. K counts the slopes and the levels of
    the effects, less one for each effect after the first. t tests have N-K df, or G-1 with G clusters.
    With instruments Z, X is replaced by its projection on Z, and the result has `first_stage` and the fit
    statistics "ivf", "ivwald", "kpr", "cd", "swf", "effective_f", "wh", "sargan" and "hansen".
    With `sunab`, it has `aggregate`.

    Args:
        formula: `y ~ regressors | effects | endogenous ~ instruments`; the last two parts are optional. It can
            run Python, so it must come from someone you trust.
        data: A pandas frame, whose index levels count as columns, a polars frame or an Arrow table. Data too
            large for memory may be Parquet paths or a Dask frame, which are read a partition at a time.
        vcov: "iid" (the default), "hetero", "cluster", "twoway", a formula such as "~firm + year", an
            object from `fepanel.vcov`, a matrix, or a function that makes one from the fit under "iid".
        cluster: A column, an array or a list of them to cluster by, in place of `vcov`.
        ssc: The small-sample rules, from `fepanel.ssc`, or the preset "plm", "areg" or "linearmodels".
        offset: A column's name or an array that enters with a coefficient of one.
        index: `(unit, time)`, or `time` for a single series. By default, a named two-level MultiIndex.
        fixef_rm: "perfect_fit" drops singletons, repeatedly; "none" keeps them.
        fixef_tol: The relative residual at which the effects count as removed.
        fixef_iter: The most steps that the solver may take before it raises ConvergenceError.
        nthreads: The most threads to use on large data; by default, one for each core.
        lean: Keep only the estimates and fit statistics, and nothing that grows with the rows.
        iv_method: With instruments, "2sls", "liml", or "gmm" for two-step GMM that is efficient under `vcov`.
        fuller: With "liml", Fuller's constant: kappa falls by it over the first stage's N-K.

    Returns:
        A `Result`; for a multiple estimation, a sequence of them.

    Example:
        >>> m = fp.feols("invest ~ value + capital | firm + year", fp.datasets.grunfeld(), vcov="twoway")
        >>> m.coef().round(3).to_dict()
        {'value': 0.117, 'capital': 0.351}
    """
    options = Options.of("feols", locals())
    method = IVMethod.of(iv_method, fuller)
    with thread_limit(nthreads):
        if is_partitioned(data):
            method.require_default("is not supported on partitioned data. Use 2SLS, or load the data into memory")
            return feols_partitioned(formula, data, options)
        plan = plan_designs(formula, data, options)
        shared = partial_out_together([ready.design for ready in plan.values], _columns, options.stopping)
        plan.values = list(zip(plan.values, shared, strict=True))
        return fit_designs(plan, lambda pair: _fit(pair[0], pair[1], method), options)


def _fit(ready: Prepared, columns: Partialled, method: IVMethod) -> LinearResult:
    design, settings = ready
    if not design.formula.endogenous:
        method.require_default('needs instruments, as in "y ~ x | p ~ z"')
        return LinearResult(*fit_ols(design, columns, settings))
    return iv_result(fit_iv(design, columns, settings), columns, settings, method)


def _columns(design: Design) -> dict[object, Source]:
    """Give the outcome, the regressors and the instruments, under keys that are equal only where the columns are."""
    x = (
        design.endogenous.joined(design.x).joined(excluded_instruments(design))
        if design.formula.endogenous
        else design.x
    )
    columns: dict[object, Source] = {(design.formula.outcome, design.formula.offsets): net_outcome(design)}
    for name, column in zip(x.names, sources_of(x.columns), strict=True):
        key = (name, design.origins.get(name))
        columns[(*key, "instrument") if key in columns else key] = column
    return columns
