"""Two-stage least squares on rows in memory."""

import dataclasses
from typing import NamedTuple

import numpy as np

from fepanel._algebra.conditioning import coded_factor
from fepanel._algebra.least_squares import Basis, LinearFit, floors_of, sum_of_squares, triangular_factor
from fepanel._algebra.partial import Partialled
from fepanel._algebra.reduced_form import ReducedForm
from fepanel._design import Design, Matrix
from fepanel._fitting import assemble
from fepanel._fitting.iv_algebra import Equation, gram_factor, iv_fitstats, iv_tests, solve_two_stage
from fepanel._fitting.linear import Linear, absorbed_names, linear_parts
from fepanel._fitting.options import Settings
from fepanel._formula import Formula, column_expr
from fepanel._rows import Block, Mixed
from fepanel._rows.coded_block import CodedBlock
from fepanel._rows.deferred import ColumnList, sources_of
from fepanel._support import Array
from fepanel.errors import DataError

_TWO_STAGE = dataclasses.replace(assemble.INSTRUMENTED, plain=True)


class Stages(NamedTuple):
    """The parts of an `IVResult`."""

    second: Linear
    first: dict[str, Linear]
    excluded: ReducedForm


def excluded_instruments(design: Design) -> Matrix:
    """Give the instruments, less any that are listed as exogenous regressors too."""
    sources = sources_of(design.instruments.columns)
    own = [j for j, name in enumerate(design.instruments.names) if name not in design.x.names]
    return Matrix([design.instruments.names[j] for j in own], ColumnList(sources[j] for j in own))


def first_stage_formula(formula: Formula, name: str) -> Formula:
    """Write the regression of one endogenous column on all the instruments."""
    whole = (term[0] for term in formula.endogenous if len(term) == 1 and term[0].name == name)
    terms = tuple(dict.fromkeys(formula.instruments + formula.terms))
    return Formula(next(whole, column_expr(name)), terms, formula.intercept, formula.effects)


def fit_iv(design: Design, columns: Partialled, settings: Settings) -> Stages:
    """Fit both stages to the columns [outcome, endogenous, exogenous, excluded instruments]."""
    block, weights, instruments = columns.block, design.weights, excluded_instruments(design)
    if not np.isfinite(columns.products).all():
        raise DataError("A variable is too large to be squared in floating point. Rescale it.")
    floors = floors_of(block, weights) if columns.floors is None else columns.floors
    if isinstance(block, CodedBlock):
        factor = coded_factor(block, weights, floors, columns.products)
    else:
        factor = gram_factor(columns.products, floors)
    if factor is None:
        block = np.asarray(block)
        factor = triangular_factor(block, weights)
    stages = solve_two_stage(factor, floors, design.endogenous.names, design.x.names, instruments.names)

    # The first stages differ only in their outcome, so they share one basis.
    any_first = next(iter(stages.first.values()))
    basis, first = _mixed(any_first.mixing, block), {}
    for name, equation in stages.first.items():
        own, solution = _first_stage_design(design, name, instruments), _on_rows(equation, block, basis, weights)
        first[name] = linear_parts(own, solution, columns, settings, outcome=equation.outcome)
    solution = _on_rows(stages.second, block, _mixed(stages.second.mixing, block), weights)
    core, squares = linear_parts(
        design, solution, columns, settings, estimator="2SLS", tests=iv_fitstats(stages), traits=_TWO_STAGE
    )
    assemble.warn_collinear(
        list(dict.fromkeys(solution.collinear + any_first.collinear)),
        absorbed_names(design, columns, stages.names[1:]),
    )
    tests, excluded = iv_tests(stages, design.nobs, squares.n_parameters - len(solution.names))
    return Stages(Linear(dataclasses.replace(core, stats=tests), squares), first, excluded)


def _mixed(mixing: Array, block: Block) -> Block:
    return block.mixed(mixing) if isinstance(block, CodedBlock) else Mixed(mixing, block)


def _on_rows(equation: Equation, block: Block, basis: Block, weights: Array | None) -> LinearFit:
    whole = block if isinstance(block, CodedBlock) else Mixed(np.eye(len(block)), block)
    resid = whole.combination(equation.residual)
    k = len(basis)
    return LinearFit(
        equation.names,
        equation.collinear,
        equation.coef,
        resid,
        sum_of_squares(resid, weights),
        Basis(np.arange(k), basis, equation.to_coef, np.eye(k)),
    )


def _first_stage_design(design: Design, name: str, instruments: Matrix) -> Design:
    formula = first_stage_formula(design.formula, name)
    recipe, nothing = design.recipe.of_first_stage(formula), Matrix([], [])
    exogenous_factors = [term for term in design.factors if set(term.coefficients) & set(design.x.names)]
    return dataclasses.replace(
        design,
        formula=formula,
        y=design.endogenous.columns[design.endogenous.names.index(name)],
        x=design.x.joined(instruments),
        endogenous=nothing,
        instruments=nothing,
        offset=None,
        recipe=recipe,
        factors=(*design.recipe.instrument_factors, *exogenous_factors),
        notes=(),
    )
