"""Read the arguments of feols for partitioned data, and refuse what partitions cannot honour."""

from collections.abc import Mapping
from typing import Any

from fepanel._boundary.variable_lists import written_out
from fepanel._data import Frame, panel_index
from fepanel._design import Designer
from fepanel._design.scope import Scope
from fepanel._estimators.ols.partitioned.estimate import Estimation, choose_rows, outline_of
from fepanel._estimators.ols.partitioned.fit import check_supported
from fepanel._estimators.ols.partitioned.reduce import Scanner
from fepanel._estimators.ols.partitioned.rows import Model, key_of
from fepanel._estimators.ols.partitioned.rowwise import formula_columns, subset_inputs
from fepanel._estimators.ols.partitioned.source import open_source
from fepanel._fitting.options import Options
from fepanel._formula import Expr, Formula, column_expr, fail, parse_expression, parse_models
from fepanel._results import Result, Results, made_lean
from fepanel._rows import thread_limit
from fepanel._support import caller_variables
from fepanel._support.progress import Progress
from fepanel.errors import OptionError
from fepanel.vcov import Cluster, Covariance
from fepanel.vcov._resolve import defaults_of, is_by_row, resolve


def fit_call(formula: str, data: Any, options: Options) -> Result | Results:
    """Fit `feols` on Parquet paths or a Dask frame. Every model is checked before any row is read."""
    _check_options(options)
    with thread_limit(options.nthreads):
        source, variables, progress = open_source(data), caller_variables(), Progress()
        formulas, several = parse_models(written_out(formula, source.header))
        panel, planned, results = panel_index(source.header, options.index, options.panel_id), [], []
        for one in formulas:
            covariance = resolve(options.vcov, options.cluster, defaults_of(one, panel), source.header)
            check_supported(covariance, options.rules)
            model, columns = _model(one, covariance, source.header, variables, options)
            planned.append((model, covariance, Scanner(source, columns, options.nthreads, progress)))
        for model, covariance, scanner in planned:
            model, survey = choose_rows(scanner, model, options.drop_singletons)
            designer = Designer(survey.skeleton, offset=options.offset, is_whole=False)
            designer.notes += survey.notes(model, source.header)
            outline = outline_of(designer, model, survey, panel)
            result = Estimation(
                scanner, model, survey, outline, options.settings(covariance), options.time_step
            ).result()
            results.append(made_lean(result) if options.lean else result)
    return Results(results) if several else results[0]


def _check_options(options: Options) -> None:
    for argument, given in {"weights": options.weights, "offset": options.offset, "subset": options.subset}.items():
        if not isinstance(given, str | None):
            query = ' or a condition such as "year > 2000"' if argument == "subset" else ""
            raise OptionError(
                f"On partitioned data, {argument} must be a column's name{query}: "
                "an array cannot be matched to the rows."
            )
    if is_by_row(options.cluster):
        raise OptionError("On partitioned data, cluster must name columns: an array cannot be matched to the rows.")
    if options.split is not None or options.fsplit is not None:
        raise OptionError("split= and fsplit= are not supported on partitioned data. Fit each sample with subset=.")


def _model(
    formula: Formula, covariance: Covariance, header: Frame, variables: Mapping[str, Any], options: Options
) -> tuple[Model, list[str]]:
    """Describe one model to the workers, and list the columns that they read."""
    weights, offset, subset = options.weights, options.offset, options.subset
    for effect in formula.effects:
        for slope in effect.slopes:
            fail(slope, "Varying slopes are not supported on partitioned data. For a few levels, use i(group, x).")
    by = covariance.groupings if isinstance(covariance, Cluster) else covariance.columns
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
    model = Model(
        formula, weight, options.frequency, offsets, subset, clusters, reads, scope.captured, subset_variables
    )
    return model, list(dict.fromkeys(model.columns_of(reads) + filtered))


def _expression(text: str, header: Frame) -> Expr:
    return parse_expression(text[1:]) if text.startswith("~") and text not in header else column_expr(text)
