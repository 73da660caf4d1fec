"""Turn one call into its models: the formula's steps, on each sample of a split."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from fepanel._absorb import Stopping
from fepanel._algebra.partial import Partialled, partial_out
from fepanel._data import level_text
from fepanel._design import Design, Designer
from fepanel._design.selection import RowFilter
from fepanel._fitting.options import Options
from fepanel._fitting.sunab import sunab_term, with_aggregation
from fepanel._formula import parse_models
from fepanel._formula.parser import MAX_MODELS
from fepanel._results import Result, Results, core_of, made_lean, with_core
from fepanel._rows.deferred import Source
from fepanel._support import Array
from fepanel.errors import DataError, FepanelError, OptionError
from fepanel.vcov import Covariance


class Job(NamedTuple):
    """One model that is ready to be fitted."""

    design: Design
    covariance: Covariance
    sample: str | None


def plan_jobs(
    formula: str, designer: Designer, options: Options, *, sunab: bool = False, perfect_fit: RowFilter | None = None
) -> tuple[list[Job], bool]:
    """Build every model's design, and say whether the call asked for a sequence of results.

    `sunab` allows that term, whose cells `collect` then averages.
    """
    designer.evaluator.allows_sunab = sunab
    formulas, several = parse_models(formula)
    for model in formulas:
        sunab_term(model)
    split, fsplit = (_column_name(name, designer) for name in (options.split, options.fsplit))
    samples = _samples(designer, split, fsplit)
    if len(samples) * len(formulas) > MAX_MODELS:
        raise OptionError(
            f"This call would fit {len(samples) * len(formulas):,} models, past the limit of {MAX_MODELS:,}."
        )
    jobs = []
    for label, code in samples:
        within: Array | None = None if code is None else designer.frame.factor(split or fsplit or "").codes == code
        for model in formulas:
            covariance = options.covariance(model, designer)
            with naming_sample(label):
                design = designer.build(
                    model,
                    needs=covariance.columns,
                    within=within,
                    drop_singletons=options.drop_singletons,
                    perfect_fit=perfect_fit,
                )
            jobs.append(Job(design, covariance, label))
    return jobs, several or samples != [(None, None)]


@contextmanager
def naming_sample(label: str | None) -> Iterator[None]:
    """Say which sample of a split an error comes from."""
    try:
        yield
    except FepanelError as error:
        if label is None:
            raise
        raise type(error)(f"In the sample {label}: {error}") from None


def _column_name(given: Any, designer: Designer) -> Any:
    """Accept fixest's `~industry` too."""
    return given.removeprefix("~").strip() if isinstance(given, str) and given not in designer.frame else given


def _samples(designer: Designer, split: str | None, fsplit: str | None) -> list[tuple[str | None, int | None]]:
    name = fsplit if split is None else split
    if name is None:
        return [(None, None)]
    if not isinstance(name, str) or (split is not None and fsplit is not None):
        raise OptionError("Give one of split= and fsplit=, as a column's name.")
    factor = designer.frame.factor(name)
    levels = [(f"{name} = {level_text(factor.labels[code])}", code) for code in designer.levels_in_subset(factor)]
    if not levels:
        raise DataError(
            f"No rows are left to split by {name!r}. Check that it has values, and that subset= keeps some."
        )
    return [*([] if fsplit is None else [("Full sample", None)]), *levels]


def partial_out_together(
    designs: Sequence[Design], columns_of: Callable[[Design], dict[object, Source]], stopping: Stopping
) -> list[Partialled]:
    """Remove the effects once for all the models that have the same rows and effects."""
    batches: dict[object, list[int]] = {}
    for position, design in enumerate(designs):
        batches.setdefault((design.sample, design.formula.effects, _ambiguity(design)), []).append(position)
    found: dict[int, Partialled] = {}
    for positions in batches.values():
        own = {position: columns_of(designs[position]) for position in positions}
        union = {key: column for columns in own.values() for key, column in columns.items()}
        first = designs[positions[0]]
        used_once = len(positions) == 1 and not first.formula.endogenous
        partialled = partial_out(first, list(union.values()), stopping, stream=used_once)
        place = {key: j for j, key in enumerate(union)}
        found |= {position: partialled.pick([place[key] for key in columns]) for position, columns in own.items()}
    return [found[position] for position in range(len(designs))]


def _ambiguity(design: Design) -> object:
    """Set apart a model whose columns' names, by which columns are shared, could mean something else in another."""
    formula = design.formula
    nodes = [
        node for term in formula.terms + formula.endogenous + formula.instruments for x in term for node in x.walk()
    ]
    odd = any(node.code.startswith(("contr.", "`")) for node in nodes)
    return formula.terms if odd else None


def collect(jobs: Sequence[Job], results: Sequence[Result], several: bool, lean: bool) -> Any:
    """Give the one result, or the sequence of them, each marked with its sample."""
    finished = []
    for job, result in zip(jobs, results, strict=True):
        core, marked = core_of(result), result
        if job.sample is not None:
            marked = with_core(
                result, dataclasses.replace(core, info=dataclasses.replace(core.info, sample=job.sample))
            )
        if call := sunab_term(job.design.formula):
            marked = with_aggregation(marked, call)
        finished.append(made_lean(marked) if lean else marked)
    return Results(finished) if several else finished[0]
