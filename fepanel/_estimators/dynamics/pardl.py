"""Panel error-correction models: pooled mean group, mean group and dynamic fixed effects."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from fepanel._algebra.by_group import regress_by_group
from fepanel._algebra.least_squares import is_perfect_fit
from fepanel._boundary import check_choice, check_integer
from fepanel._data import IndexSpec, TimeStep, level_text
from fepanel._design import Design, Designer, Matrix
from fepanel._estimators.dynamics.lags import dynamic_terms, lagged
from fepanel._estimators.dynamics.pooled_long_run import LongRunLikelihood
from fepanel._fitting import assemble
from fepanel._fitting.assemble import Inference
from fepanel._fitting.error_correction import ErrorCorrectionResult
from fepanel._fitting.error_model import error_core
from fepanel._fitting.estimator import estimator
from fepanel._fitting.groups import Grouped, fit_in_groups, mean_group
from fepanel._fitting.options import Options
from fepanel._fitting.panel import panel_design, panel_designer, panel_of, read_formula
from fepanel._fitting.size_caveats import dependence_caveat, short_caveat, typical_periods
from fepanel._fitting.start import start_fit
from fepanel._fitting.transforms import with_effects
from fepanel._formula import EffectTerm, Expr, Formula, column_expr, fail, parse_expression
from fepanel._results import Core, ModelInfo
from fepanel._rows import group_sums
from fepanel._support import Array, caveat, listing
from fepanel.errors import DataError, EstimationError, FormulaError, OptionError
from fepanel.vcov import Covariance, Estimate, SmallSample
from fepanel.vcov._resolve import ClusterSpec, VcovSpec
from fepanel.vcov._traits import Traits

_ESTIMATORS = {"pmg": "Pooled mean group", "mg": "Mean group (error correction)", "dfe": "Dynamic fixed effects"}


@estimator()
def pardl(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    model: Literal["pmg", "mg", "dfe"] = "pmg",
    order: Sequence[int] = (1, 1),
    *,
    vcov: VcovSpec = None,
    cluster: ClusterSpec = None,
    ssc: SmallSample | str | None = None,
    subset: Any = None,
    split: str | None = None,
    fsplit: str | None = None,
    split_keep: Any = None,
    split_drop: Any = None,
    panel_id: IndexSpec = None,
    time_step: TimeStep = None,
) -> ErrorCorrectionResult:
    """Fit dy(t) = phi [y(t-1) - theta'x(t)] + lagged dy + dx and its lags + a unit's intercept + error.

    The coefficients are the long run theta, under the regressors' names; `ec`, which is phi; and the short run.
    Tests are z tests. "pmg" and "mg" drop and count a unit with no more rows than coefficients, or a collinear
    regressor.

    Args:
        formula: `y ~ x1 + x2`, in levels and without the lags. Factors and interactions enter the short run as they
            are, and are not lagged.
        model: "mg" averages the units' own estimates, with their covariance over N. "pmg" (Pesaran, Shin and Smith
            1999) has one theta, by Gaussian ML from many starts, with the inverse information as its covariance; the
            rest is averaged as in "mg". "dfe" is the within regression on all the units, with the delta method.
        order: (p, q), or (p, q1, ..., qk), for p lags of y and q of x in levels: p - 1 lags of dy and q terms in dx.
        vcov: For "dfe", any covariance of `feols`; by default "iid".
        ssc: The small-sample rules of "dfe".

    Returns:
        A `Result` whose `by_group` holds each unit's coefficients. `phtest(mg, pmg)` tests for a common long run.

    Example:
        >>> m = fp.pardl("log(invest) ~ log(value)", fp.datasets.grunfeld(), ("firm", "year"), model="mg")
        >>> m.coef().index.tolist()
        ['log(value)', 'ec', 'd(log(value), 1)', 'Intercept']
    """
    options = Options.of("pardl", locals())
    check_choice("model", model, _ESTIMATORS)
    if model != "dfe":
        options.refuse_covariance('Only model="dfe" takes them.', f'(model="{model}")')
    given, designer = read_formula("pardl", formula, "instruments", "offsets"), panel_designer(data, options)
    levels = _long_run_terms(given, designer)
    equation = _Equation(given, levels, _orders(order, len(levels), designer), model)
    covariance = options.covariance(given, designer)
    design = panel_design(designer, equation.expanded(), needs=covariance.columns)
    if model == "dfe":
        return ErrorCorrectionResult(_within(equation, design, covariance, options), model=model, _by_group=None)
    grouped = fit_in_groups(design, "individual", 1, lambda rows: (_change(rows), rows.x))
    assemble.warn_collinear(grouped.collinear)
    core, units = (_pooled_mean_group if model == "pmg" else _mean_group)(equation, grouped)
    by_group = pd.DataFrame(units, grouped.groups.labels.rename(grouped.by), list(core.names))
    return ErrorCorrectionResult(core, model=model, _by_group=by_group)


def _long_run_terms(formula: Formula, designer: Designer) -> list[Expr]:
    assert designer.index is not None and designer.index.unit is not None
    if formula.effects not in ((), (EffectTerm((column_expr(designer.index.unit),)),)) or not formula.intercept:
        raise FormulaError("pardl gives each unit an intercept, and takes no other effects and no -1. Write y ~ x.")
    levels = dynamic_terms(formula, designer, "pardl")
    if not levels:
        raise FormulaError("pardl needs a numeric regressor for the long run. Add one, or fit the lags by adl.")
    for variable in levels:
        if variable.name == "ec":
            fail(variable, "ec is the name of the error-correction coefficient here. Rename that column.")
    return levels


def _orders(order: Any, k: int, designer: Designer) -> list[int]:
    if not isinstance(order, tuple | list) or len(order) not in (2, k + 1):
        raise OptionError(f"order must be (p, q), or p and then a q for each of the {k} regressors, not {order!r}.")
    orders = [check_integer("order's p", order[0], 1), *(check_integer("order's q", q) for q in order[1:])]
    if max(orders) >= (n_periods := designer.all_rows.frame_clock("pardl").time.n_levels):
        raise DataError(f"order={tuple(orders)} leaves no rows: the data has {n_periods:,} periods. Lower it.")
    return orders if len(orders) == k + 1 else orders[:1] + orders[1:] * k


def _change(design: Design) -> Array:
    return design.y - design.x.columns[design.x.names[0] == "Intercept"]


class _Equation(NamedTuple):
    """What the call asked for."""

    formula: Formula
    levels: list[Expr]
    """The regressors of the long run."""
    orders: list[int]
    model: str

    def expanded(self) -> Formula:
        """List y(t-1), x(t), the changes and any other terms, in that order."""
        y = self.formula.outcome
        changes = [
            lagged(parse_expression(f"d({variable.code}, 1)"), j)
            for variable, order in zip([y, *self.levels], self.orders, strict=True)
            for j in range(variable is y, order)
        ]
        if repeated := [x for x in self.levels if x in changes]:
            fail(repeated[0], "pardl adds each regressor's changes itself. List the regressors in levels.")
        terms = [(x,) for x in [lagged(y, 1), *self.levels, *changes]]
        return dataclasses.replace(self.formula, effects=(), terms=tuple(dict.fromkeys([*terms, *self.formula.terms])))

    def split(self, kept: Sequence[str]) -> tuple[int, tuple[str, ...]]:
        """Count the long run among the regression's slopes, and name the coefficients that are reported."""
        k = len({variable.name for variable in self.levels}.intersection(kept))
        if not k or kept[0] != lagged(self.formula.outcome, 1).name:
            raise EstimationError("pardl needs an outcome and a regressor that both vary within units. Check them.")
        return k, (*kept[1 : k + 1], "ec", *kept[k + 1 :])

    def describe(self, design: Design, resid: Array, phi: float, notes: Sequence[str] = ()) -> ModelInfo:
        """Describe the model, with the caveats on its tests."""
        panel, notes = panel_of(design.sample), list(notes)
        periods = panel.unit.counts + max(self.orders)
        if not -2 < phi < 0:
            notes.append(caveat(f"ec = {phi:.3g}, so the outcome does not return to a long run. Check pcointtest."))
        if self.model == "pmg" and typical_periods(periods) <= 100:
            note = (
                "With 100 periods or fewer, the pooled mean group's standard errors for the long run are too small, "
                'and its tests reject too often. Those of model="mg" hold their size better.'
            )
            notes.append(caveat(note))
        if self.model == "dfe":
            notes += short_caveat(periods, 'The estimates have a bias of order 1/T. Use model="mg", or hpj.')
        notes += dependence_caveat(design.sample.clock("pardl"), resid, "residuals", "Fit the lags by pcce.")
        fitstats = ("ll",) * (self.model == "pmg") + ("rmse", "n_units", "n_periods")
        info = assemble.describe(design, _ESTIMATORS[self.model], fitstats, notes)
        return dataclasses.replace(info, formula=str(self.formula), effects=panel.sizes("individual"))

    def core(
        self,
        design: Design,
        info: ModelInfo,
        coef: dict[str, float],
        inference: Inference,
        resid: Array,
        **stats: float,
    ) -> Core:
        """Give the core. A regressor that the design has, and the coefficients lack, was collinear."""
        collinear = tuple(name for name in design.x.names if name not in (*coef, "Intercept"))[1:]
        long_run = listing(list(coef)[: list(coef).index("ec")], 12)
        facts = [("Equation", f"ARDL({', '.join(map(str, self.orders))}) in changes; long run: {long_run}")]
        core = error_core(design, info, coef, inference, resid, facts, stats, collinear, has_mean=False)
        # On the outcome's levels an R-squared is near one, whatever the model.
        return dataclasses.replace(core, stats={name: value for name, value in core.stats.items() if name != "r2"})


def _solved(slopes: Array, k: int) -> Array:
    """Turn the regression's slopes, on the last axis, into theta, phi and the short run."""
    return np.concatenate([-slopes[..., 1 : k + 1] / slopes[..., :1], slopes[..., :1], slopes[..., k + 1 :]], axis=-1)


def _within(equation: _Equation, design: Design, covariance: Covariance, options: Options) -> Core:
    design = with_effects(design, "individual")
    ols = start_fit(dataclasses.replace(design, y=_change(design))).ols
    k, names = equation.split(ols.names)
    coef, jacobian = _solved(ols.coef, k), np.eye(len(names))
    jacobian[: k + 1] = np.roll(jacobian[: k + 1], -1, axis=0)
    jacobian[:k, 0] = coef[:k]
    jacobian[:k] /= -ols.coef[0]
    # With the delta method in the map to the coefficients, every covariance applies it.
    solution = ols._replace(names=names, coef=coef, basis=ols.basis._replace(to_coef=jacobian @ ols.basis.to_coef))
    traits = dataclasses.replace(assemble.PROJECTION, linear_in_lags=False)
    fit = assemble.fit_of(design, solution, options.rules, traits, z_tests=True)
    info, named = equation.describe(design, ols.resid, coef[k]), dict(zip(names, coef, strict=True))
    return equation.core(design, info, named, (fit, covariance), ols.resid)


def _mean_group(equation: _Equation, grouped: Grouped) -> tuple[Core, Array]:
    (k, names), fits = equation.split(grouped.x.names[1:]), grouped.fits
    _check_errors_left(grouped)
    units = np.hstack([_solved(fits.coef[:, 1:], k), fits.coef[:, :1]])
    coef, estimate = mean_group(units)
    info = equation.describe(grouped.design, fits.resid, coef[k])
    named = dict(zip((*names, "Intercept"), coef, strict=True))
    return equation.core(grouped.design, info, named, (Traits(resamples=True), estimate), fits.resid), units


def _pooled_mean_group(equation: _Equation, grouped: Grouped) -> tuple[Core, Array]:
    (k, names), (ones, past, *rest) = equation.split(grouped.x.names[1:]), grouped.x.columns
    _check_errors_left(grouped)
    slopes = Matrix(grouped.x.names[1:], [past, *rest])
    within = start_fit(dataclasses.replace(with_effects(grouped.design, "individual"), y=grouped.y, x=slopes)).ols
    likelihood = LongRunLikelihood(grouped.fits, slice(1, k + 2), grouped.groups.counts)
    best = likelihood.maximise(_solved(within.coef, k)[:k])
    fits = regress_by_group(grouped.groups, grouped.y, [ones, past - best.theta @ np.array(rest[:k]), *rest[k:]])
    units = np.hstack([np.tile(best.theta, (len(fits.coef), 1)), np.roll(fits.coef, -1, axis=1)])
    coef, estimate = mean_group(units)
    matrix = estimate.matrix.copy()
    matrix[:k], matrix[:, :k] = 0.0, 0.0
    coef[:k], matrix[:k, :k] = best.theta, best.covariance
    notes = [
        f"The starts disagree: the likelihood has {len(best.others) + 1} maxima. This is the highest, and the next "
        f"is {best.ll - other:.3g} lower."
        for other in best.others[:1]
    ]
    info = equation.describe(grouped.design, fits.resid, coef[k], notes)
    named, estimate = dict(zip((*names, "Intercept"), coef, strict=True)), Estimate(matrix, np.inf, "ML, mean group")
    return equation.core(grouped.design, info, named, (Traits(resamples=True), estimate), fits.resid, ll=best.ll), units


def _check_errors_left(grouped: Grouped) -> None:
    perfect = is_perfect_fit(grouped.fits.ssr, group_sums(grouped.groups, [grouped.y**2])[0])
    if perfect.any():
        raise EstimationError(
            f"The model fits {grouped.by} {listing(map(level_text, grouped.groups.labels[perfect]))} perfectly, as "
            "when the outcome is an exact trend or is built from the regressors. Drop those units."
        )
