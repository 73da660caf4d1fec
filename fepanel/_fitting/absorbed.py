"""The plan of `feols` and the GLMs, whose models share their evaluated columns and may share their demeaning."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from fepanel._absorb import Stopping
from fepanel._algebra.partial import Partialled, partial_out
from fepanel._design import Design
from fepanel._design.selection import RowFilter
from fepanel._fitting.options import Options, Settings
from fepanel._fitting.plan import Job, Plan, parsed_steps
from fepanel._fitting.split import split_samples
from fepanel._fitting.sunab import sunab_term, with_a_control, with_aggregation
from fepanel._results import Result
from fepanel._results.result import marked
from fepanel._rows.deferred import Source
from fepanel.vcov import IID
from fepanel.vcov._resolve import is_function


class Prepared(NamedTuple):
    """One model that is ready to be fitted."""

    design: Design
    settings: Settings


def plan_designs(formula: str, data: Any, options: Options, perfect_fit: RowFilter | None = None) -> Plan:
    """Give the call's plan, with each model `Prepared`."""
    designer = options.designer(data)
    designer.evaluator.allows_sunab = True
    steps, several = parsed_steps(formula)
    for step in steps:
        sunab_term(step.formula)

    def prepare(job: Job, _: None) -> Prepared:
        covariance = IID() if _covariance_function(options) else options.covariance(job.formula, designer)
        design = designer.build(
            job.formula,
            needs=covariance.columns,
            within=job.rows,
            drop_singletons=options.drop_singletons,
            perfect_fit=perfect_fit,
        )
        return Prepared(with_a_control(design), options.settings(covariance))

    plan = Plan(steps, several, split_samples(designer, options, len(steps)))
    plan.each(prepare)
    return plan


def fit_designs(plan: Plan, fit: Callable[[Any], Result], options: Options) -> Any:
    """Fit what the plan has made ready, average the cells of any `sunab`, and give the call's results."""
    function = _covariance_function(options)

    def finished(job: Job, ready: Any) -> Result:
        result = marked(fit(ready).with_vcov(function) if function else fit(ready), job.sample, ())
        return with_aggregation(result, call) if (call := sunab_term(job.formula)) else result

    plan.each(finished)
    return plan.results(options.lean)


def _covariance_function(options: Options) -> Any:
    return options.vcov if is_function(options.vcov) and options.cluster is None else None


def partial_out_together(
    designs: Sequence[Design], columns_of: Callable[[Design], dict[object, Source]], stopping: Stopping
) -> list[Partialled]:
    """Remove the effects once for all the models that have the same rows and effects."""
    batches: dict[object, list[int]] = {}
    for position, design in enumerate(designs):
        batches.setdefault((design.sample, design.formula.effects), []).append(position)
    found: dict[int, Partialled] = {}
    for positions in batches.values():
        own = {position: columns_of(designs[position]) for position in positions}
        union = {key: column for columns in own.values() for key, column in columns.items()}
        first = designs[positions[0]]
        used_once = len(positions) == 1 and not first.formula.endogenous
        partialled = partial_out(first, list(union.values()), stopping, stream=used_once, coded=True)
        place = {key: j for j, key in enumerate(union)}
        found |= {position: partialled.pick([place[key] for key in columns]) for position, columns in own.items()}
    return [found[position] for position in range(len(designs))]
