"""Least squares with absorbed fixed effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fepanel._absorb import Stopping
from fepanel._data import IndexSpec, TimeStep, is_partitioned
from fepanel._design import Design, Designer
from fepanel._estimators import assemble
from fepanel._estimators.least_squares import least_squares, sum_of_squares
from fepanel._estimators.multiple import Job, collect, plan_jobs
from fepanel._estimators.nickell import nickell_note
from fepanel._estimators.partial import Partialled, engine_options, partial_out
from fepanel._results import LinearResult
from fepanel._rows import thread_limit
from fepanel._support import Array, check_flag, refuse_options
from fepanel.errors import FormulaError
from fepanel.vcov import SmallSample
from fepanel.vcov._resolve import ClusterSpec, VcovSpec
from fepanel.vcov._small_sample import small_sample

# Residuals below this share of the outcome's sum of squares are rounding error.
_PERFECT = 1e-22


def feols(
    formula: str,
    data: Any,
    vcov: VcovSpec = None,
    *,
    cluster: ClusterSpec = None,
    ssc: SmallSample | str | None = None,
    weights: Any = None,
    weights_type: str = "analytic",
    offset: Any = None,
    subset: Any = None,
    split: str | None = None,
    fsplit: str | None = None,
    index: IndexSpec = None,
    panel_id: IndexSpec = None,
    time_step: TimeStep = None,
    fixef_rm: str = "perfect_fit",
    fixef_tol: float = 1e-9,
    fixef_iter: int = 10_000,
    nthreads: int | None = None,
    lean: bool = False,
    **unsupported: Any,
) -> Any:
    """Fit y = Xb + fixed effects + e by least squares.

    b = (X'WX)^-1 X'Wy, after the effects are projected out of X and y. K counts the slopes and the levels of
    the effects, less one for each effect after the first. t tests have N-K df, or G-1 with G clusters.

    Args:
        formula: `y ~ regressors | effects`. It can run Python, so it must come from someone you trust.
        data: A pandas frame, whose index levels count as columns, a polars frame or an Arrow table.
        vcov: "iid" (the default), "hetero", "cluster", "twoway", a formula such as "~firm + year", or an
            object from `fepanel.vcov`.
        cluster: A column or a list of columns to cluster by, in place of `vcov`.
        ssc: The small-sample rules, from `fepanel.ssc`, or the preset "plm", "areg" or "linearmodels".
        weights: A column's name or an array.
        weights_type: "analytic", or "frequency" to count each row as that many observations.
        offset: A column's name or an array that enters with a coefficient of one.
        subset: A boolean array or a `DataFrame.query` string. Lags are taken before it applies.
        split: A column; one model is fitted for each of its values.
        fsplit: The same, with the full sample first.
        index: `(unit, time)`, or `time` for a single series. By default, a named two-level MultiIndex.
        panel_id: Another name for `index`.
        time_step: The length of one period, or "consecutive" to count the observed times as adjacent.
        fixef_rm: "perfect_fit" drops singletons, repeatedly; "none" keeps them.
        fixef_tol: The relative residual at which the effects count as removed.
        fixef_iter: The most steps that the solver may take before it raises ConvergenceError.
        nthreads: The most threads to use on large data; by default, one for each core.
        lean: Keep only the estimates and fit statistics, and nothing that grows with the rows.
        **unsupported: Any other keyword raises OptionError.

    Returns:
        A `Result`; for a multiple estimation, a sequence of them.

    Example:
        >>> m = fp.feols("invest ~ value + capital | firm + year", fp.datasets.grunfeld(), vcov="twoway")
        >>> m.coef().round(3).to_dict()
        {'value': 0.117, 'capital': 0.351}
    """
    refuse_options("feols", unsupported)
    if is_partitioned(data):
        from fepanel._partitioned import feols_partitioned

        return feols_partitioned(
            formula,
            data,
            vcov,
            cluster=cluster,
            ssc=ssc,
            weights=weights,
            weights_type=weights_type,
            offset=offset,
            subset=subset,
            split=split,
            fsplit=fsplit,
            index=index,
            panel_id=panel_id,
            time_step=time_step,
            fixef_rm=fixef_rm,
            fixef_tol=fixef_tol,
            fixef_iter=fixef_iter,
            nthreads=nthreads,
            lean=lean,
        )
    drop_singletons, stopping = engine_options(fixef_rm, fixef_tol, fixef_iter)
    rules = small_sample(ssc)
    with thread_limit(nthreads):
        designer = Designer(
            data,
            index=index,
            panel_id=panel_id,
            time_step=time_step,
            weights=weights,
            weights_type=weights_type,
            subset=subset,
            offset=offset,
        )
        jobs, several = plan_jobs(formula, designer, vcov, cluster, split, fsplit, drop_singletons=drop_singletons)
        shared = _partial_out_together([job.design for job in jobs], stopping)
        results = [_fit(job, columns, rules, stopping) for job, columns in zip(jobs, shared, strict=True)]
        return collect(jobs, results, several, check_flag("lean", lean))


def _columns(design: Design) -> dict[object, Array]:
    """Give the outcome, then the regressors, under keys that are equal only where the columns are."""
    y = design.y if design.offset is None else design.y - design.offset
    return {
        (design.formula.outcome, design.formula.offsets): y,
        **dict(zip(design.x.names, design.x.columns, strict=True)),
    }


def _partial_out_together(designs: Sequence[Design], stopping: Stopping) -> list[Partialled]:
    """Remove the effects once for all the models that have the same rows and effects."""
    batches: dict[object, list[int]] = {}
    for position, design in enumerate(designs):
        batches.setdefault((design.sample, design.formula.effects), []).append(position)
    found: dict[int, Partialled] = {}
    for positions in batches.values():
        own = {position: _columns(designs[position]) for position in positions}
        union = {key: column for columns in own.values() for key, column in columns.items()}
        partialled = partial_out(designs[positions[0]], list(union.values()), stopping)
        place = {key: j for j, key in enumerate(union)}
        found |= {position: partialled.pick([place[key] for key in columns]) for position, columns in own.items()}
    return [found[position] for position in range(len(designs))]


def _fit(job: Job, columns: Partialled, rules: SmallSample, stopping: Stopping) -> LinearResult:
    design = job.design
    if design.formula.endogenous:
        raise FormulaError("feols does not fit instrumental variables.")
    if not design.x.names and not design.effects:
        raise FormulaError("The model has no regressor, intercept or fixed effect. Add one.")
    floors = None if columns.floors is None else columns.floors[1:]
    solution = least_squares(columns.block, design.x.names, design.weights, floors, columns.products)
    fit = assemble.fit_of(design, solution, rules, _stopping=stopping)
    n_parameters = fit._count_parameters(rule="full")
    assemble.check_enough_rows(fit.nobs, n_parameters)
    left = columns.products.diagonal()
    absorbed = [] if floors is None else [design.x.names[j] for j in np.flatnonzero(left[1:] <= floors)]
    assemble.warn_collinear(solution.collinear, absorbed)
    total_ss = _total_ss(design) if columns.centred_ss is None else float(columns.centred_ss[0])
    notes = assemble.perfect_fit_note(
        solution.ssr, _PERFECT * max(total_ss, 1e-6 * left[0]), design.formula.outcome.name
    )
    notes += nickell_note(design)
    info = assemble.describe(design, "OLS", ("r2", "ar2", *(["wr2"] if design.effects else []), "rmse"), notes)
    return LinearResult(
        **assemble.result_fields(design, solution, fit, job.covariance, info),
        _ssr=solution.ssr,
        _total_ss=total_ss,
        _within_ss=float(left[0]) if design.effects else None,
        _n_parameters=n_parameters,
    )


def _total_ss(design: Design) -> float:
    y = design.y if design.offset is None else design.y - design.offset
    return sum_of_squares(y - np.average(y, weights=design.weights), design.weights)
