"""Multiple estimation for an estimator that fits one model: it is called once for each formula and sample."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from fepanel._boundary.guards import remembering
from fepanel._design import Designer
from fepanel._design.doubts import formula_notes
from fepanel._design.subset import missing_note, tilde_note
from fepanel._fitting.multiple import Failures, split_samples
from fepanel._fitting.options import Options
from fepanel._formula import Formula, parse_expression, parse_models
from fepanel._results import Result, Results
from fepanel._results.refit import SPLIT, Call
from fepanel._results.result import core_of, marked, with_call
from fepanel._support import Array
from fepanel.errors import FormulaError

Estimator = TypeVar("Estimator", bound=Callable[..., Result])
# In these, the parts after `|` list instruments, and serve every step as they were typed.
_PLM_STYLE = ("plm", "pgmm")


class _Step(NamedTuple):
    text: str
    parsed: Formula | None = None


class _Fits(NamedTuple):
    """The models of one call, each after the formula that fits it alone. `public` makes `Results` of them."""

    pairs: list[tuple[str, Result]]


def one_or_several(estimator: Estimator) -> Estimator:
    """Give an estimator `sw`, `csw`, `c(y1, y2)` and `split=`. It goes below `@public`.

    A sample of a split is passed as `subset=`, so lags are taken before it applies.
    """
    signature = inspect.signature(estimator)

    @functools.wraps(estimator)
    def fit(*args: Any, **keywords: Any) -> Any:
        arguments = signature.bind(*args, **keywords).arguments
        steps = _steps(arguments["formula"], estimator.__name__ in _PLM_STYLE)
        if len(steps) == 1 and all(arguments.get(name) is None for name in SPLIT):
            return estimator(*args, **keywords)
        return _fit_each(estimator, steps, arguments)

    return cast(Estimator, fit)


def _steps(text: Any, plm_style: bool) -> list[_Step]:
    """Write out each model of a formula. One model stays as it was typed."""
    if not isinstance(text, str):
        return [_Step(text)]
    try:
        right = parse_expression(text).args[-1:]
        has_parts = plm_style and right and right[0].kind == "chain" and right[0].value[0] == "|"
        end = right[0].args[0].stop if has_parts else len(text)
        models, _ = parse_models(text[:end], plm_style)
    except FormulaError:  # The estimator says what is wrong, in its own terms.
        return [_Step(text)]
    return [_Step(text)] if len(models) == 1 else [_Step(f"{m}{text[end:]}".rstrip(), m) for m in models]


def _fit_each(estimator: Callable[..., Result], steps: list[_Step], arguments: Mapping[str, Any]) -> _Fits:
    options = Options.of(estimator.__name__, arguments)
    designer = replace(options, weights=None, weights_type="analytic").designer(arguments["data"])
    shared = {name: value for name, value in arguments.items() if name not in SPLIT} | {"data": designer.frame}
    fitted, failures = [], Failures()
    for label, rows in split_samples(designer, options, len(steps)):
        subset, notes = (options.subset, []) if rows is None else _as_subset(designer, rows)
        for text, parsed in steps:
            with failures.attempt(text, label):
                model = estimator(**shared | {"formula": text, "subset": subset})
                # Written out, a/b no longer shows that a ratio may have been meant.
                doubts = formula_notes(parsed, designer.evaluator) if parsed and parsed.nestings else ()
                fitted.append((text, model, label, (*designer.notes, *notes, *doubts)))
    left_out = failures.notes()
    return _Fits([(text, marked(model, label, (*notes, *left_out))) for text, model, label, notes in fitted])


def _as_subset(designer: Designer, rows: Array) -> tuple[Array, list[str]]:
    """Mark the rows of one sample that the call's own subset keeps, and give that subset's caveats."""
    mask, given = np.zeros(designer.frame.n_rows, bool), designer.subset
    mask[rows] = True
    if given is None:
        return mask, []
    notes = tilde_note(given.condition, designer.frame) + missing_note(given.condition, given.doubtful_in(rows))
    return mask & given.mask, notes


@remembering.register
def _with_their_calls(fits: _Fits, function: Callable[..., Any], arguments: Mapping[str, Any]) -> Results:
    call = Call.of(function, arguments, core_of(fits.pairs[0][1]))
    return Results(with_call(model, call.of_model(text, core_of(model).info.sample)) for text, model in fits.pairs)
