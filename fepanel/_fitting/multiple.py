"""Turn one call into its models: the formula's steps, on each sample of a split."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fepanel._absorb import Stopping
from fepanel._algebra.partial import Partialled, partial_out
from fepanel._data import Factor, level_text
from fepanel._design import Design, Designer
from fepanel._design.bins import with_patterns
from fepanel._design.selection import RowFilter
from fepanel._fitting.options import Options
from fepanel._fitting.sunab import sunab_term, with_aggregation
from fepanel._formula import Expr, Formula, column_expr, fail, parse_models
from fepanel._formula.parser import MAX_MODELS
from fepanel._results import Result, Results, core_of, made_lean, with_core
from fepanel._results.refit import FULL_SAMPLE
from fepanel._results.result import marked
from fepanel._rows.deferred import Source
from fepanel._support import Array, caveat, listing
from fepanel.errors import ConvergenceError, DataError, DataWarning, EstimationError, FepanelError, OptionError
from fepanel.vcov import IID, Covariance
from fepanel.vcov._resolve import is_function


class Job(NamedTuple):
    """One model that is ready to be fitted."""

    design: Design
    covariance: Covariance
    sample: str | None
    vcov_function: Any = None
    """Gives the covariance, from the fit under "iid"."""


def plan_jobs(
    formula: str, designer: Designer, options: Options, *, sunab: bool = False, perfect_fit: RowFilter | None = None
) -> tuple[list[Job], bool]:
    """Build every model's design, and say whether the call asked for a sequence of results.

    `sunab` allows that term, whose cells `fit_jobs` then averages.
    """
    designer.evaluator.allows_sunab = sunab
    formulas, several = parse_models(formula)
    for model in formulas:
        sunab_term(model)
    samples = split_samples(designer, options, len(formulas))
    jobs, failures = [], Failures()
    function = options.vcov if is_function(options.vcov) and options.cluster is None else None
    for label, within in samples:
        for model in formulas:
            covariance = options.covariance(model, designer) if function is None else IID()
            with failures.attempt(model, label):
                design = designer.build(
                    model,
                    needs=covariance.columns,
                    within=within,
                    drop_singletons=options.drop_singletons,
                    perfect_fit=perfect_fit,
                )
                jobs.append(Job(design, covariance, label, function))
    if notes := failures.notes():
        jobs = [job._replace(design=dataclasses.replace(job.design, notes=job.design.notes + notes)) for job in jobs]
    return jobs, several or samples[0][0] is not None


class Failures:
    """The samples of a split that could not be fitted. A model that fails in every sample is an error."""

    def __init__(self) -> None:
        self._errors: list[tuple[Formula | str, str, FepanelError]] = []
        self._fitted: set[Formula | str] = set()

    @contextmanager
    def attempt(self, formula: Formula | str, label: str | None) -> Iterator[None]:
        """Record an error that is due to one sample's rows; raise any other, saying which sample it comes from."""
        try:
            yield
            self._fitted.add(formula)
        except FepanelError as error:
            if label is None:
                raise
            is_due_to_rows = isinstance(error, DataError | EstimationError) and not isinstance(error, ConvergenceError)
            if label == FULL_SAMPLE or not is_due_to_rows:
                raise _in_sample(label, error) from None
            self._errors.append((formula, label, error.with_traceback(None)))

    def notes(self) -> tuple[str, ...]:
        """Warn of the samples that are left out, and give a note for each model that lacks some."""
        by_model: dict[Formula | str, dict[str, FepanelError]] = {}
        for formula, label, error in self._errors:
            if formula not in self._fitted:
                raise _in_sample(label, error)
            by_model.setdefault(formula, {})[label] = error
        return tuple(
            caveat(
                f"{formula} could not be fitted, and is left out, for {listing(errors, 12)}.",
                DataWarning,
                str(_in_sample(*next(iter(errors.items())))),
            )
            for formula, errors in by_model.items()
        )


def _in_sample(label: str, error: FepanelError) -> FepanelError:
    return type(error)(f"In the sample {label}: {error}")


def split_samples(designer: Designer, options: Options, n_formulas: int) -> list[tuple[str | None, Array | None]]:
    """Give each sample's label, and the positions of its rows; None for all of them."""
    samples = _samples(designer, options)
    if len(samples) * n_formulas > MAX_MODELS:
        raise OptionError(
            f"This call would fit {len(samples) * n_formulas:,} models, past the limit of {MAX_MODELS:,}."
        )
    return samples


def _samples(designer: Designer, options: Options) -> list[tuple[str | None, Array | None]]:
    split, fsplit = options.split, options.fsplit
    text = fsplit if split is None else split
    if text is None:
        return [(None, None)]
    if not isinstance(text, str) or (split is not None and fsplit is not None):
        raise OptionError('Give one of split= and fsplit=, as a column\'s name or an expression such as "~age > 44".')
    expr = _split_expression(text, designer)
    factor, name = designer.evaluator.factor(expr), expr.name if expr.kind in ("name", "call") else f"({expr.name})"
    if expr.kind == "name":
        designer.notes += designer.row_notes.twins(expr.value)
    order = np.argsort(factor.codes, kind="stable")
    edges = np.searchsorted(factor.codes[order], np.arange(factor.n_levels + 1))
    levels = [
        (f"{name} = {level_text(factor.labels[code])}", order[edges[code] : edges[code + 1]])
        for code in _chosen(designer.levels_in_subset(factor), factor, options)
    ]
    if not levels:
        raise DataError(
            f"No rows are left to split by {expr.name!r}. Check that it has values, and that subset= keeps some."
        )
    return [*([] if fsplit is None else [(FULL_SAMPLE, None)]), *levels]


def _chosen(codes: list[int], factor: Factor, options: Options) -> list[int]:
    """Apply `split_keep` and `split_drop`, in which every value must be one of the variable's."""
    for argument, given in (("split_keep", options.split_keep), ("split_drop", options.split_drop)):
        if given is None or not codes:
            continue
        texts = [level_text(label) for label in factor.labels]
        values = with_patterns(list(given) if pd.api.types.is_list_like(given) else [given], factor.labels)
        named = set(map(level_text, values))
        if unknown := sorted(named.difference(texts)):
            raise OptionError(f"{argument}: the split has no value {listing(unknown)}. It has {listing(texts, 12)}.")
        codes = [code for code in codes if (texts[code] in named) == (argument == "split_keep")]
        if not codes:
            raise OptionError(f"{argument} leaves no sample to fit. The split has {listing(texts, 12)}.")
    return codes


def _split_expression(text: str, designer: Designer) -> Expr:
    """Read a column's name, or fixest's `~industry` and `~age > 44`."""
    name = text.removeprefix("~").strip()
    expr = column_expr(name) if text not in designer.frame and name in designer.frame else designer.expression(text)
    joins = expr.kind == "power" or (expr.kind == "chain" and expr.value[0] in ("+", "*", ":"))
    if joins and all(arg.kind == "name" for arg in expr.args):
        fail(
            expr,
            "A split takes one variable. For pairs of levels, make a column of them; for arithmetic, write I(...).",
        )
    return expr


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


def fit_jobs(jobs: Sequence[Job], fits: Sequence[Callable[[], Result]], several: bool, lean: bool) -> Any:
    """Run each job's fit, and give the one result or the sequence of them, each marked with its sample."""
    fitted, results, failures = [], [], Failures()
    for job, fit in zip(jobs, fits, strict=True):
        with failures.attempt(job.design.formula, job.sample):
            result = fit() if job.vcov_function is None else fit().with_vcov(job.vcov_function)
            if job.sample is not None:
                result = marked(result, job.sample, ())
            results.append(_finished(result, job.design.formula, (), lean))
            fitted.append((result, job.design.formula))
    if notes := failures.notes():
        results = [_finished(result, formula, notes, lean) for result, formula in fitted]
    return Results(results) if several else results[0]


def _finished(result: Result, formula: Formula, notes: tuple[str, ...], lean: bool) -> Result:
    if notes:
        result = with_core(result, core_of(result).noting(*notes))
    if call := sunab_term(formula):
        result = with_aggregation(result, call)
    return made_lean(result) if lean else result
