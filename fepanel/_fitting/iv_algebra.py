"""Two-stage least squares and its tests, from a small matrix alone. Nothing here sees a row.

The columns are [outcome, endogenous, exogenous, excluded instruments], free of the effects. A `factor` is any
matrix whose own Gram matrix is theirs, such as R in their weighted QR factorisation.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fepanel._algebra.least_squares import independent_columns, safe_inverse
from fepanel._algebra.reduced_form import ReducedForm
from fepanel._results import HypothesisTest, chi2_test, f_test
from fepanel._support import Array, counted, listing
from fepanel._support.scipy import linalg
from fepanel.errors import EstimationError


class Equation(NamedTuple):
    """One stage, with its residual and its basis as combinations of the columns."""

    names: tuple[str, ...]
    collinear: tuple[str, ...]
    coef: Array
    ssr: float
    outcome: int
    """The position of its outcome among the columns."""
    residual: Array
    """The residuals are `residual @ block`."""
    mixing: Array
    """`mixing @ block` is an orthonormal basis of the (projected) regressors, so its bread is the identity."""
    to_coef: Array


class TwoStage(NamedTuple):
    """Both stages, with the positions of the independent columns of each kind."""

    second: Equation
    first: dict[str, Equation]
    factor: Array
    floors: Array
    names: list[str]
    endogenous: list[int]
    exogenous: list[int]
    instruments: list[int]


def gram_factor(products: Array, floors: Array) -> Array | None:
    """Factor a Gram matrix, or give None if it is too ill-conditioned to stand in for the rows."""
    return None if safe_inverse(products, floors) is None else np.linalg.cholesky(products).T


def solve_two_stage(
    factor: Array, floors: Array, endogenous: Sequence[str], exogenous: Sequence[str], instruments: Sequence[str]
) -> TwoStage:
    """Drop the collinear columns, check that the model is identified, and fit both stages."""
    names = ["", *endogenous, *exogenous, *instruments]
    edges = np.cumsum([1, len(endogenous), len(exogenous), len(instruments)])
    all_endog, all_exog, all_excluded = (list(range(edges[j], edges[j + 1])) for j in range(3))
    exog = _independent(factor, floors, [], all_exog)
    endog, excluded = (_independent(factor, floors, exog, more) for more in (all_endog, all_excluded))
    if not endog:
        raise EstimationError(
            f"Nothing is left to instrument: {listing(endogenous)} is collinear with the fixed effects or the "
            "exogenous regressors. Remove those, or use a regressor that varies within them."
        )
    span = exog + excluded
    projected = np.linalg.qr(factor[:, span])[0].T @ factor
    if len(_independent(projected, floors, exog, endog)) < len(endog):
        raise _unidentified(names, endog, excluded, all_excluded)

    def stage(outcome: int, leading: list[int], offered: list[int]) -> Equation:
        # As in fixest: the intercept, then what the stage is about, then the other regressors.
        regressors = sorted(leading + exog, key=lambda j: names[j] != "Intercept")
        removed = tuple(names[j] for j in offered + all_exog if j not in regressors)
        return _equation(factor, outcome, regressors, span, names)._replace(collinear=removed)

    first = {names[j]: stage(j, excluded, all_excluded) for j in endog}
    return TwoStage(stage(0, endog, all_endog), first, factor, floors, names, endog, exog, excluded)


def _independent(factor: Array, floors: Array, given: list[int], more: list[int]) -> list[int]:
    """Choose those of the columns `more` that add to the columns `given`."""
    order = given + more
    return [order[j] for j in independent_columns(factor[:, order], floors[order]) if j >= len(given)]


def _unidentified(names: list[str], endog: list[int], excluded: list[int], offered: list[int]) -> EstimationError:
    lost = [names[j] for j in offered if j not in excluded]
    cause = f" Collinear with the effects, regressors or other instruments: {listing(lost)}." if lost else ""
    return EstimationError(
        f"The model is not identified: it has {counted(len(endog), 'endogenous regressor')} "
        f"({listing(names[j] for j in endog)}) and {counted(len(excluded), 'usable excluded instrument')}.{cause} "
        "Each endogenous regressor needs an instrument that moves it apart from the others. Add an instrument."
    )


def _equation(factor: Array, outcome: int, regressors: list[int], span: list[int], names: list[str]) -> Equation:
    """Regress one column on the projections of others on the columns `span`."""
    directions, triangle = np.linalg.qr(factor[:, span])
    rotation, inner = np.linalg.qr(directions.T @ factor[:, regressors])
    coef = linalg.solve_triangular(inner, rotation.T @ (directions.T @ factor[:, outcome]))
    residual, mixing = np.zeros(len(names)), np.zeros((len(regressors), len(names)))
    residual[outcome], residual[regressors] = 1.0, -coef
    mixing[:, span] = linalg.solve_triangular(triangle, rotation).T
    to_coef = linalg.solve_triangular(inner, np.eye(len(regressors)))
    kept = tuple(names[j] for j in regressors)
    return Equation(kept, (), coef, _squares(factor @ residual), outcome, residual, mixing, to_coef)


def iv_tests(stages: TwoStage, nobs: int, n_absorbed: int) -> tuple[dict[str, Any], ReducedForm]:
    """Give the statistics that no covariance changes. `n_absorbed` is the effects' part of K."""
    q, df = len(stages.instruments), nobs - n_absorbed - len(stages.exogenous) - len(stages.instruments)
    ivf = {}
    for name, j in zip(stages.first, stages.endogenous, strict=True):
        statistic = _instrument_f(stages, stages.factor[:, j], q, df)
        ivf[name] = f_test("First-stage F test", f"the excluded instruments do not explain {name}", statistic, q, df)
    tests = {"ivf": ivf, "wh": _wu_hausman(stages, nobs - n_absorbed), "sargan": _sargan(stages, nobs)}
    return {name: test for name, test in tests.items() if test is not None}, _reduced_form(stages, df)


def _reduced_form(stages: TwoStage, df: int) -> ReducedForm:
    factor, second = stages.factor, stages.second
    columns = factor[:, stages.exogenous + stages.instruments], factor @ second.residual, factor[:, stages.endogenous]
    instruments = tuple(stages.names[j] for j in stages.instruments)
    slopes = -second.residual[stages.endogenous]
    return ReducedForm(instruments, tuple(stages.first), slopes, df, np.column_stack(columns))


def iv_fitstats(stages: TwoStage) -> tuple[str, ...]:
    """Name the tests that a summary shows."""
    return ("ivf", "ivwald", "wh", *["sargan"] * (len(stages.instruments) > len(stages.endogenous)))


def _squares(x: Array) -> float:
    return float(x @ x)


def _added_f(given: Array, added: Array, outcome: Array, df1: int, df2: int) -> float:
    """Give the F statistic of the columns `added`, in a regression that has the columns `given`."""
    directions = np.linalg.qr(np.hstack([given, added]))[0]
    loadings = directions.T @ outcome
    left = _squares(outcome - directions @ loadings)
    return _squares(loadings[given.shape[1] :]) / df1 / (left / df2) if left > 0 and df2 > 0 else np.inf


def _instrument_f(stages: TwoStage, outcome: Array, df1: int, df2: int) -> float:
    return _added_f(stages.factor[:, stages.exogenous], stages.factor[:, stages.instruments], outcome, df1, df2)


def _wu_hausman(stages: TwoStage, df_within: int) -> HypothesisTest | None:
    factor = stages.factor
    regressors = factor[:, stages.exogenous + stages.endogenous]
    # First-stage residuals can be collinear, as when experience is age less schooling and age is an instrument.
    controls = factor @ np.array([equation.residual for equation in stages.first.values()]).T
    controls = controls[:, independent_columns(controls, stages.floors[stages.endogenous])]
    df1 = controls.shape[1]
    df2 = df_within - regressors.shape[1] - df1
    if not df1 or df2 <= 0:
        return None
    null = f"{listing(stages.first)} {'is' if len(stages.first) == 1 else 'are'} exogenous, so OLS is consistent"
    return f_test("Wu-Hausman test", null, _added_f(regressors, controls, factor[:, 0], df1, df2), df1, df2)


def _sargan(stages: TwoStage, nobs: int) -> HypothesisTest | None:
    df = len(stages.instruments) - len(stages.endogenous)
    if not df or stages.second.ssr <= 0:
        return None
    directions = np.linalg.qr(stages.factor[:, stages.exogenous + stages.instruments])[0]
    share = _squares(directions.T @ (stages.factor @ stages.second.residual)) / stages.second.ssr
    return chi2_test("Sargan test", "the instruments are uncorrelated with the error", nobs * share, df)
