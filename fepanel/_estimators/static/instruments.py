"""What a static model with instruments reports about them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from fepanel._algebra.least_squares import find_basis, sum_of_squares, triangular_factor
from fepanel._algebra.reduced_form import ReducedForm
from fepanel._design import Design, Matrix
from fepanel._fitting.iv_algebra import iv_tests, solve_two_stage
from fepanel._fitting.transforms import Regression, all_instruments
from fepanel._formula import column_expr
from fepanel._results import HypothesisTest, chi2_test
from fepanel.vcov import Fit


def first_stage_design(design: Design, name: str) -> Design:
    """Give the design of one regressor on all the instruments."""
    own, regressors = design.formula, design.x.joined(design.endogenous)
    outcome = next((term[0] for term in own.terms if len(term) == 1 and term[0].name == name), column_expr(name))
    terms = own.terms + own.instruments if own.endogenous else own.instruments
    formula = dataclasses.replace(own, outcome=outcome, terms=terms, endogenous=(), instruments=(), offsets=())
    return dataclasses.replace(
        design,
        formula=formula,
        y=regressors.columns[regressors.names.index(name)],
        x=all_instruments(design),
        endogenous=Matrix([], []),
        instruments=Matrix([], []),
        offset=None,
        recipe=design.recipe.of_first_stage(formula),
        factors=design.recipe.instrument_factors,
        notes=(),
    )


def first_stage_tests(
    regression: Regression, kept: Sequence[str], instruments: list[str], nobs: int, n_parameters: int
) -> tuple[dict[str, Any], ReducedForm]:
    """Give the tests that feols makes of its instruments, for the regressors `kept` of a transformed regression."""
    endogenous = [name for name in kept if name not in instruments]
    exogenous = [name for name in kept if name in instruments]
    excluded = [name for name in instruments if name not in kept]
    at = [0, *(1 + regression.names.index(name) for name in endogenous + exogenous)]
    at += [1 + len(regression.names) + instruments.index(name) for name in excluded]
    factor = triangular_factor(regression.block[at], regression.weights)
    stages = solve_two_stage(factor, regression.floors[at], endogenous, exogenous, excluded)
    return iv_tests(stages, nobs, n_parameters - len(kept))


def overidentification(regression: Regression, fit: Fit) -> dict[str, HypothesisTest]:
    """Give Sargan's test, n times the share of the residuals that the instruments explain, where it exists."""
    basis, ssr = (
        find_basis(regression.z, regression.weights, regression.z_floors),
        sum_of_squares(fit.resid, fit.weights),
    )
    df, products = basis.kept.size - len(fit.basis), basis.values @ fit.weighted_resid
    if df < 1 or ssr <= 0:
        return {}
    statistic = fit.nobs * (products @ basis.bread @ products) / ssr
    return {"sargan": chi2_test("Sargan test", "the instruments are uncorrelated with the error", statistic, df)}
