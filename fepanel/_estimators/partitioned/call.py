"""Read the arguments of feols for partitioned data, and refuse what partitions cannot honour."""

from collections.abc import Mapping
from typing import Any

from fepanel._data import Frame, IndexSpec, TimeStep, check_time_step, panel_index
from fepanel._design import Designer
from fepanel._design.scope import Scope, caller_variables
from fepanel._estimators.linear import Settings
from fepanel._estimators.partial import engine_options
from fepanel._estimators.partitioned.estimate import Estimation, choose_rows, outline_of
from fepanel._estimators.partitioned.fit import check_supported
from fepanel._estimators.partitioned.progress import Progress
from fepanel._estimators.partitioned.reduce import Scanner
from fepanel._estimators.partitioned.rows import Model, key_of
from fepanel._estimators.partitioned.rowwise import formula_columns, subset_inputs
from fepanel._estimators.partitioned.source import open_source
from fepanel._formula import Expr, Formula, column_expr, fail, parse_expression, parse_models
from fepanel._results import Result, Results
from fepanel._rows import thread_limit
from fepanel._support import check_choice, check_flag
from fepanel.errors import OptionError
from fepanel.vcov import Cluster, Covariance, SmallSample
from fepanel.vcov._resolve import ClusterSpec, VcovSpec, defaults_of, resolve
from fepanel.vcov._small_sample import small_sample


def fit_call(
    formula: str,
    data: Any,
    vcov: VcovSpec,
    *,
    cluster: ClusterSpec,
    ssc: SmallSample | str | None,
    weights: Any,
    weights_type: str,
    offset: Any,
    subset: Any,
    split: str | None,
    fsplit: str | None,
    index: IndexSpec,
    panel_id: IndexSpec,
    time_step: TimeStep,
    fixef_rm: str,
    fixef_tol: float,
    fixef_iter: int,
    nthreads: int | None,
    lean: bool,
) -> Result | Results:
    """Fit `feols` on Parquet paths or a Dask frame. Every model is checked before any row is read."""
    drop_singletons, stopping = engine_options(fixef_rm, fixef_tol, fixef_iter)
    rules, lean = small_sample(ssc), check_flag("lean", lean)
    check_time_step(time_step)
    _check_options(weights, weights_type, offset, subset, split if fsplit is None else fsplit)
    formulas, several = parse_models(formula)
    with thread_limit(nthreads):
        source, variables, progress = open_source(data), caller_variables(), Progress()
        panel, planned, results = panel_index(source.header, index, panel_id), [], []
        for one in formulas:
            covariance = resolve(vcov, cluster, defaults_of(one, panel), source.header)
            check_supported(covariance, rules)
            model, columns = _model(one, covariance, source.header, variables, weights, weights_type, offset, subset)
            planned.append((model, covariance, Scanner(source, columns, nthreads, progress)))
        for model, covariance, scanner in planned:
            model, survey = choose_rows(scanner, model, drop_singletons)
            outline = outline_of(Designer(survey.skeleton, offset=offset), model, survey, panel)
            result = Estimation(
                scanner, model, survey, outline, Settings(covariance, rules, stopping), time_step
            ).result()
            results.append(result._lean() if lean else result)
    return Results(results) if several else results[0]


def _check_options(weights: Any, weights_type: str, offset: Any, subset: Any, split: str | None) -> None:
    check_choice("weights_type", weights_type, ("analytic", "frequency"))
    if weights_type == "frequency" and weights is None:
        raise OptionError('weights_type="frequency" needs weights=.')
    for argument, given in {"weights": weights, "offset": offset, "subset": subset}.items():
        if not isinstance(given, str | None):
            query = ' or a condition such as "year > 2000"' if argument == "subset" else ""
            raise OptionError(
                f"On partitioned data, {argument} must be a column's name{query}: "
                "an array cannot be matched to the rows."
            )
    if split is not None:
        raise OptionError("split= and fsplit= are not supported on partitioned data. Fit each sample with subset=.")


def _model(
    formula: Formula,
    covariance: Covariance,
    header: Frame,
    variables: Mapping[str, Any],
    weights: str | None,
    weights_type: str,
    offset: str | None,
    subset: str | None,
) -> tuple[Model, list[str]]:
    """Describe one model to the workers, and list the columns that they read."""
    for effect in formula.effects:
        for slope in effect.slopes:
            fail(slope, "Varying slopes are not supported on partitioned data. For a few levels, use i(group, x).")
    by = covariance._by if isinstance(covariance, Cluster) else covariance.columns
    clusters = tuple(dict.fromkeys(map(key_of, by)))
    weight = None if weights is None else _expression(weights, header)
    offsets = formula.offsets + (() if offset is None else (_expression(offset, header),))
    groups = [
        *formula.terms,
        *formula.endogenous,
        *formula.instruments,
        *(e.factors for e in formula.effects),
        *clusters,
    ]
    exprs = [formula.outcome, *offsets, *([weight] if weight else []), *(expr for group in groups for expr in group)]
    scope = Scope()
    reads = {expr: formula_columns(expr, header, scope, variables) for expr in exprs}
    filtered, subset_variables = ([], {}) if subset is None else subset_inputs(subset, header, variables)
    frequency = weights_type == "frequency"
    model = Model(formula, weight, frequency, offsets, subset, clusters, reads, scope.captured, subset_variables)
    return model, list(dict.fromkeys(model.columns_of(reads) + filtered))


def _expression(text: str, header: Frame) -> Expr:
    return parse_expression(text[1:]) if text.startswith("~") and text not in header else column_expr(text)
