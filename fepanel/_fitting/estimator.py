"""`@estimator`: all that a function which fits a formula gets beside its own mathematics."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from fepanel._boundary import check_flag, public
from fepanel._design import Designer
from fepanel._design.doubts import formula_notes
from fepanel._design.subset import missing_note, tilde_note
from fepanel._fitting.keywords import with_shared_descriptions
from fepanel._fitting.options import Options
from fepanel._fitting.plan import Fits, Job, Plan
from fepanel._fitting.split import split_samples
from fepanel._formula import Formula, parse_expression, parse_models
from fepanel._results import Result, Results, made_lean
from fepanel._results.refit.call import SPLIT, Call
from fepanel._results.result import core_of, marked, with_call
from fepanel._support import Array
from fepanel.errors import FormulaError, OptionError
from fepanel.vcov._resolve import is_bootstrap

Estimator = TypeVar("Estimator", bound=Callable[..., Any])


def estimator(
    *, plm_style: bool = False, own_covariance: bool = False, own_plan: bool = False
) -> Callable[[Estimator], Estimator]:
    """Make a function of `formula, data` public, with multiple estimation, `update` and `vcov="bootstrap"`.

    With `plm_style`, the parts after `|` list instruments. With `own_covariance`, the model has no scores, and takes
    no other `vcov` than the bootstrap. With `own_plan`, it fits all the models itself, so that they can share
    work; otherwise it is called for each, with a sample of a split as `subset=`.
    """

    def decorate(function: Estimator) -> Estimator:
        signature = inspect.signature(function)

        @public
        @functools.wraps(function)
        def fit(*args: Any, **keywords: Any) -> Any:
            arguments = dict(zip(signature.parameters, args, strict=False)) | keywords
            if len(args) != 2 or not own_plan or len(arguments) < len(args) + len(keywords):
                signature.bind(*args, **keywords)  # `public` explains what does not fit.
            arguments, later = _split_bootstrap(arguments)
            if own_covariance and (vcov := arguments.get("vcov")) is not None:
                raise OptionError(
                    f'{function.__name__} does not take vcov={vcov!r:.60}: it has its own, or "bootstrap".'
                )
            fits = function(**arguments) if own_plan else _fit_each(function, arguments, plm_style)
            call = Call.of(fit, plm_style, arguments, core_of(fits.pairs[0][1]))
            models = [_finished(model, call, text, **later) for text, model in fits.pairs]
            return Results(models) if fits.several else models[0]

        fit.__doc__ = with_shared_descriptions(function.__doc__, signature.parameters)
        return cast(Estimator, fit)

    return decorate


def _split_bootstrap(arguments: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Set aside the keywords that apply once the model is fitted."""
    if not is_bootstrap(arguments.get("vcov")):
        return arguments, {}
    later = ("vcov", "cluster", "ssc", "lean")
    return {name: x for name, x in arguments.items() if name not in later}, {
        name: arguments.get(name) for name in later
    }


def _finished(
    model: Result, call: Call, text: str, vcov: Any = None, cluster: Any = None, ssc: Any = None, lean: Any = None
) -> Result:
    model = with_call(model, call.of_model(text, core_of(model)))
    model = model if vcov is None else model.with_vcov(vcov, ssc, cluster=cluster)
    return made_lean(model) if lean is not None and check_flag("lean", lean) else model


def _fit_each(function: Callable[..., Result], arguments: Mapping[str, Any], plm_style: bool) -> Fits:
    steps = _steps(arguments["formula"], plm_style)
    if len(steps) == 1 and all(arguments.get(name) is None for name in SPLIT):
        return Fits([(arguments["formula"], function(**arguments))], False)
    options = Options.of(function.__name__, arguments)
    designer = replace(options, weights=None, weights_type="analytic").designer(arguments["data"])
    shared = {name: value for name, value in arguments.items() if name not in SPLIT} | {"data": designer.frame}

    def fit(job: Job, _: None) -> Result:
        subset, notes = (options.subset, []) if job.rows is None else _as_subset(designer, job.rows)
        model = function(**shared | {"formula": job.text, "subset": subset})
        # Written out, a/b no longer shows that a ratio may have been meant.
        doubts = formula_notes(job.formula, designer.evaluator) if job.formula and job.formula.nestings else ()
        return marked(model, job.sample, (*designer.notes, *notes, *doubts))

    plan = Plan(steps, True, split_samples(designer, options, len(steps)))
    plan.each(fit)
    return cast(Fits, plan.results())


def _steps(text: Any, plm_style: bool) -> list[tuple[str, Formula | None]]:
    """Write out each model of a formula. One model stays as it was typed."""
    if not isinstance(text, str):
        return [(text, None)]
    try:
        right = parse_expression(text).args[-1:]
        has_parts = plm_style and right and right[0].kind == "chain" and right[0].value[0] == "|"
        end = right[0].args[0].stop if has_parts else len(text)
        models, _ = parse_models(text[:end], plm_style)
    except FormulaError:  # The estimator says what is wrong, in its own terms.
        return [(text, None)]
    return [(text, None)] if len(models) == 1 else [(f"{m}{text[end:]}".rstrip(), m) for m in models]


def _as_subset(designer: Designer, rows: Array) -> tuple[Array, list[str]]:
    """Mark the rows of one sample that the call's own subset keeps, and give that subset's caveats."""
    mask, given = np.zeros(designer.frame.n_rows, bool), designer.subset
    mask[rows] = True
    if given is None:
        return mask, []
    notes = tilde_note(given.condition, designer.frame) + missing_note(given.condition, given.doubtful_in(rows))
    return mask & given.mask, notes
