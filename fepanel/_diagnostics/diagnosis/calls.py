"""Write the calls that refit a model."""

import dataclasses

import numpy as np

from fepanel._design import Sample
from fepanel._diagnostics._linear_model import LinearModel
from fepanel._diagnostics.diagnosis.layout import Axis, Dimensions, quoted
from fepanel._formula import EffectTerm, Formula, column_expr, parse_expression, term_name
from fepanel._support import Array, listing

# With more periods than this, an instrument for each period and lag would be too many.
_COLLAPSED_PERIODS = 10


def keeps_plm(lm: LinearModel, layout: Dimensions, added: list[Axis]) -> bool:
    """Tell whether the effects must enter a `plm` model as dummies, because `feols` cannot fit its transform."""
    formula = lm.design.formula
    is_plm = lm.kind in ("random", "ht", "fd") or bool(formula.instruments and not formula.endogenous)
    return is_plm and layout.unit not in added


def effects_call(lm: LinearModel, layout: Dimensions, added: list[Axis], spec: str) -> str:
    """Write the model with more fixed effects."""
    formula, vcov = lm.design.formula, f"vcov={quoted(spec)}"
    if keeps_plm(lm, layout, added):
        dummies = tuple((parse_expression(f"factor({axis.code})"),) for axis in added)
        instruments = formula.instruments and formula.instruments + dummies
        wider = dataclasses.replace(formula, terms=formula.terms + dummies, effects=(), instruments=instruments)
        return call(lm, "plm", wider, f'model="{"cre" if lm.has_means else lm.kind}", {vcov}')
    if formula.instruments and not formula.endogenous:
        effect = ', effect="twoways"' * (layout.time in added)
        return call(lm, "plm", formula, f'model="within"{effect}, {vcov}')
    effects = tuple(EffectTerm(tuple(map(column_expr, axis.columns))) for axis in added)
    return call(lm, "feols", dataclasses.replace(formula, effects=formula.effects + effects), vcov)


def mundlak_call(lm: LinearModel, layout: Dimensions, added: list[Axis], spec: str) -> str:
    """Write the model with the regressors' unit means, which keeps those that unit effects absorb; if it has one."""
    design, formula = lm.design, lm.design.formula
    if design.sample.index is None or formula.instruments or design.weights is not None:
        return ""
    if any(effect.slopes or len(effect.factors) > 1 for effect in formula.effects):
        return ""
    others = [effect.code for effect in formula.effects] + [axis.code for axis in added if axis is not layout.unit]
    dummies = tuple((parse_expression(f"factor({code})"),) for code in others)
    wider = dataclasses.replace(formula, terms=formula.terms + dummies, effects=())
    return call(lm, "plm", wider, f'model="cre", vcov={quoted(spec)}')


def gmm_call(lm: LinearModel, layout: Dimensions) -> str:
    """Write the Arellano-Bond model, with a lag that the user made beforehand spelled as a lag."""
    formula, lagged = lm.design.formula, layout.lagged
    if layout.clock is None or formula.instruments:
        return ""
    outcome, is_column = formula.outcome.code, lagged in lm.sample.frame
    lag = (parse_expression(f"l({outcome}, 1)"),)
    terms = tuple(lag if is_column and term_name(term) == lagged else term for term in formula.terms)
    instruments = ((parse_expression(f"l({outcome}, 2:4)"),),)
    options = 'model="twosteps"' + ", collapse=True" * (layout.clock.time.n_levels > _COLLAPSED_PERIODS)
    return call(lm, "pgmm", Formula(formula.outcome, terms, instruments=instruments), options)


def call(lm: LinearModel, estimator: str, formula: Formula, options: str) -> str:
    """Write a call on `data`, with the model's index."""
    design = lm.design
    index, step = design.sample.index, design.sample.time_step
    arguments = [quoted(str(formula)), "data"]
    names = [*map(quoted, index.columns), *["None"] * (not index.has_time)] if index else []
    arguments += [f"index=({', '.join(names)})"] if index else []
    arguments += [f"time_step={quoted(step) if isinstance(step, str) else step}"] if step else []
    own = {"weights": design.weights, "offset": None if design.formula.offsets else design.offset}
    columns = {name: _column_of(design.sample, values) for name, values in own.items() if values is not None}
    arguments += [f"{name}={quoted(column)}" for name, column in columns.items() if column]
    arguments += ['weights_type="frequency"'] * design.frequency
    unknown = [name for name, column in columns.items() if not column] + ["subset"] * (
        "subset" in design.sample.dropped
    )
    missing = listing(f"{name}=" for name in unknown)
    return f"fp.{estimator}({', '.join([*arguments, options])})" + (f"  # and your {missing}" if missing else "")


def _column_of(sample: Sample, values: Array) -> str:
    """Name a column of the data that holds these values, if there is one."""
    for name in sample.frame.names:
        column = sample.frame.plain_numbers(name)
        if column is not None and np.array_equal(sample.take(column), values):
            return name
    return ""
