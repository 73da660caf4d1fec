"""The opening of a call on partitioned data: what cannot be honoured is refused before any row is read."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from fepanel._data import Frame, panel_index
from fepanel._data.periods import names_periods
from fepanel._design.scope import Scope
from fepanel._fitting.options import Options
from fepanel._formula import Expr, Formula, column_expr, fail, parse_expression
from fepanel._partitions.design import PartitionedDesign
from fepanel._partitions.fit import check_supported
from fepanel._partitions.rows import Model, key_of
from fepanel._partitions.rowwise import formula_columns, subset_inputs
from fepanel._partitions.sample import PartitionedSample
from fepanel._partitions.scan import Scanner
from fepanel._partitions.singletons import choose_rows
from fepanel._partitions.source import open_source
from fepanel._support import caller_variables
from fepanel._support.progress import Progress
from fepanel.errors import OptionError
from fepanel.vcov import Cluster, Covariance
from fepanel.vcov._resolve import defaults_of, is_by_row, resolve


class Scanned(NamedTuple):
    """One model, once its rows and levels are known."""

    scanner: Scanner
    model: Model
    sample: PartitionedSample
    design: PartitionedDesign


class Partitions:
    """The data of one call, as `Designer` is for data in memory."""

    def __init__(self, data: Any, options: Options) -> None:
        _check_options(options)
        self._source, self._options = open_source(data), options
        self.header, self._progress = self._source.header, Progress(options.function)
        self._index, self._variables = panel_index(self.header, options.index, options.panel_id), caller_variables()

    def check(self, formula: Formula) -> Covariance:
        """Give a model's covariance, or raise for anything in either that partitions cannot do."""
        options = self._options
        covariance = resolve(options.vcov, options.cluster, defaults_of(formula, self._index), self.header)
        check_supported(covariance, options.rules)
        _model(formula, covariance, self.header, self._variables, options)
        return covariance

    def scan(self, formula: Formula, covariance: Covariance) -> Scanned:
        """Make the passes that find a model's rows and levels."""
        options = self._options
        model, columns = _model(formula, covariance, self.header, self._variables, options)
        scanner = Scanner(self._source, columns, options.nthreads, self._progress)
        model, sample = choose_rows(scanner, model, options.drop_singletons)
        return Scanned(
            scanner, model, sample, PartitionedDesign.of(model, sample, self.header, self._index, options.offset)
        )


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
    if names_periods(options.time_step):
        raise OptionError(
            f'time_step="{options.time_step}" is not supported on partitioned data. Add a column that counts the '
            "periods, and use it as the time."
        )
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
