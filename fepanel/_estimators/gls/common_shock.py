"""Exact maximum likelihood where each unit's error is a shared AR(1) shock plus its own noise."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fepanel._absorb import Effect
from fepanel._algebra.dummies import dummy_block
from fepanel._algebra.least_squares import find_basis
from fepanel._algebra.search import Minimum
from fepanel._data import Clock, IndexSpec, TimeStep, level_text
from fepanel._design import Design
from fepanel._estimators.gls.shock_likelihood import ShockLikelihood
from fepanel._fitting import assemble
from fepanel._fitting.error_model import ErrorModelResult, error_core, likelihood_stats
from fepanel._fitting.estimator import estimator
from fepanel._fitting.grid import check_balanced, spans
from fepanel._fitting.options import Options
from fepanel._fitting.panel import panel_design, panel_designer, read_formula
from fepanel._fitting.start import start_fit
from fepanel._results.summary import Facts
from fepanel._rows import is_nested
from fepanel._support import Array, caveat
from fepanel.errors import DataError, EstimationError
from fepanel.vcov import Estimate
from fepanel.vcov._traits import LINEAR

_PARAMETERS = ("rho", "lambda", "sigma2")
_NEAR_UNIT_ROOT = 0.98
# Starts agree when their log-likelihoods are this close.
_SAME_MAXIMUM = 1e-4
_NOTHING_LEFT = 1e-14
_NO_SHOCK_LEFT = (
    "The model fits the mean of every period, as time effects do, so nothing is left of a common shock. "
    "Remove the time effects, or keep them and use feols."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CommonShockResult(ErrorModelResult):
    """A model fitted by `common_shock`."""

    starts_agree: bool
    """Whether the search reached the same maximum from every start."""
    _variance: Array
    _variance_se: Array
    _starts: pd.DataFrame

    @property
    def variance(self) -> pd.Series:
        """The shock's autocorrelation `rho`, its innovations' variance `sigma2`, and `lambda` = var(noise)/sigma2."""
        return pd.Series(self._variance, _PARAMETERS, name="estimate", copy=True)

    @property
    def variance_se(self) -> pd.Series:
        """The standard errors of `variance`, from the observed information; NaN at an edge."""
        return pd.Series(self._variance_se, _PARAMETERS, name="std_error", copy=True)

    @property
    def starts(self) -> pd.DataFrame:
        """Where each search started and ended, with its log-likelihood."""
        return self._starts.copy()


@estimator()
def common_shock(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    *,
    vcov: Any = None,
    cluster: Any = None,
    ssc: Any = None,
    subset: Any = None,
    split: str | None = None,
    fsplit: str | None = None,
    split_keep: Any = None,
    split_drop: Any = None,
    panel_id: IndexSpec = None,
    time_step: TimeStep = None,
) -> CommonShockResult:
    """Fit y = Xb + effects + v by exact Gaussian ML, where v_it = rho vbar_(t-1) + alpha_t + mu_it.

    vbar is the mean over units, and starts from its stationary law. sigma2 = var(alpha) and lambda =
    var(mu)/sigma2. The likelihood is maximised over rho and lambda from eight starts; b is GLS there, with
    V = sigma2 (X' Omega^-1 X)^-1 and z tests. It warns if |rho| > 0.98, if lambda has no bound (there is no
    common shock), or if the starts disagree.

    Args:
        formula: `y ~ regressors | effects`, with no time effects, which would absorb the shock.
        data: A balanced panel of two or more units with no gap, as a pandas or polars frame or an Arrow table.
        vcov: The model's own, "iid", or "bootstrap".
        cluster: Refused: the covariance comes from the likelihood.
        ssc: Refused: the covariance has no small-sample factor.

    Returns:
        A `Result` with `variance`, `variance_se`, `starts` and `starts_agree`.

    Example:
        >>> df = fp.datasets.grunfeld()
        >>> m = fp.common_shock("log(invest) ~ log(value) | firm", df, index=("firm", "year"))
        >>> list(m.variance.index), m.starts_agree
        (['rho', 'lambda', 'sigma2'], True)
    """
    options = Options.of("common_shock", locals())
    options.refuse_covariance('For a sandwich, use feols with vcov="DK".')
    model = read_formula("common_shock", formula, "instruments")
    design = panel_design(panel_designer(data, options), model)
    grid = _checked_grid(design.sample.clock("common_shock"))
    absorbed, hidden, common = _split_effects(design, grid)
    start = start_fit(design, absorbed, hidden)
    ols, k = start.ols, len(start.ols.names)
    # OLS residuals on a well-conditioned basis: the search then finds only a correction to the coefficients.
    tables = grid.tables(np.vstack([ols.resid, ols.basis.values]))
    _check_both_parts(tables[0])
    likelihood = ShockLikelihood(tables, common)
    point, starts, ends = likelihood.search()
    best, ll = likelihood.profile(point), likelihood.log_likelihood(likelihood.loss(point)[0])
    root = (ols.basis.to_coef @ np.linalg.inv(best.factor)[:k])[start.n_hidden :]
    coef = (ols.coef + ols.basis.to_coef @ best.coef[:k])[start.n_hidden :]
    resid = ols.resid - best.coef[:k] @ ols.basis.values - (best.coef[k:] @ common)[grid.time.codes]
    values, errors = likelihood.parameters(point), likelihood.standard_errors(point)
    table = _starts_table(likelihood, starts, ends)
    n_agreeing = int((table["ll"] > ll - _SAME_MAXIMUM).sum())
    traits = replace(LINEAR, serial_errors=True, correlated_units=True)
    core = error_core(
        design,
        assemble.describe(design, "Common shock ML", ("rho", "ll", "aic"), _caveats(values, n_agreeing, len(ends))),
        dict(zip(start.names, coef, strict=True)),
        (traits, Estimate(root @ root.T * (best.ssr / design.nobs), np.inf, "GLS")),
        resid,
        _details(values, errors, n_agreeing, len(ends)),
        {"rho": float(values[0])} | likelihood_stats(ll, start.n_parameters + 2, design.nobs),
        start.collinear,
    )
    return CommonShockResult(
        core,
        starts_agree=n_agreeing == len(ends),
        _variance=values,
        _variance_se=errors,
        _starts=table,
    )


def _checked_grid(clock: Clock) -> Clock:
    if clock.unit.n_levels < 2:
        raise DataError('A common shock needs at least two units. For one series, use fgls with ar="common".')
    check_balanced(clock, "common_shock")
    if (gaps := np.flatnonzero(np.diff(clock.ticks) > 1)).size:
        before, after = map(level_text, clock.time.labels[gaps[0] : gaps[0] + 2])
        raise DataError(
            f"common_shock needs consecutive periods, and there is a gap between {before} and {after}. Keep one "
            'unbroken stretch, or pass time_step="consecutive" if those periods are adjacent.'
        )
    return clock


def _split_effects(design: Design, grid: Clock) -> tuple[list[Effect], Array, Array]:
    """Give the effects to absorb, dummies for the others, and a (m, T) basis of the absorbed ones' period means.

    An effect by units, or groups of units, with slopes on functions of time, splits into its period means and the
    deviations from them, as the errors do. GLS then differs from its projection in those few means alone.
    """
    absorbed, others, means = [], [], []
    for effect in design.effects:
        if spans(effect, grid.time):
            raise EstimationError(_NO_SHOCK_LEFT)
        slopes = [grid.tables(slope) for slope in effect.slopes]
        if is_nested(grid.unit, effect.groups) and all((table == table[0]).all() for table in slopes):
            absorbed.append(effect)
            means += [np.ones(grid.shape[1])] * effect.intercept + [table[0] for table in slopes]
        else:
            others.append(effect)
    common = find_basis(np.array(means), None).values if means else np.empty((0, grid.shape[1]))
    return absorbed, dummy_block(others, design.y.size, "common_shock"), common


def _check_both_parts(resid: Array) -> None:
    """Raise unless the residuals have both a common part and parts of their own."""
    means, total = resid.mean(axis=0), np.vdot(resid, resid)
    if len(resid) * (means @ means) <= _NOTHING_LEFT * total:
        raise EstimationError(_NO_SHOCK_LEFT)
    if np.sum((resid - means) ** 2) <= _NOTHING_LEFT * total:
        raise EstimationError(
            'Every unit has the same residuals, so there is only one series. Fit it by fgls with ar="common".'
        )


def _starts_table(likelihood: ShockLikelihood, starts: list[Array], ends: list[Minimum]) -> pd.DataFrame:
    rows = [
        [*likelihood.parameters(start)[:2], *likelihood.parameters(end.point), likelihood.log_likelihood(end.value)]
        for start, end in zip(starts, ends, strict=True)
    ]
    return pd.DataFrame(rows, columns=["start_rho", "start_lambda", *_PARAMETERS, "ll"])


def _caveats(values: Array, n_agreeing: int, n_starts: int) -> list[str]:
    notes = []
    if abs(values[0]) > _NEAR_UNIT_ROOT:
        notes.append(
            f"rho = {values[0]:.4f} is at the edge of stationarity, so constants and trends are poorly determined "
            "and the tests unreliable. Consider a trend, or differences."
        )
    if np.isinf(values[1]):
        notes.append(
            "lambda is at its edge, without bound: the data show no common shock (sigma2 = 0), and neither has a "
            "standard error. Unit effects that are left out can hide a shock; if they are in, consider feols."
        )
    if n_agreeing < n_starts:
        notes.append(
            f"Only {n_agreeing} of {n_starts} starts reached this maximum, so the likelihood has others. See .starts."
        )
    return list(map(caveat, notes))


def _details(values: Array, errors: Array, n_agreeing: int, n_starts: int) -> Facts:
    shown = [
        f"{name} = {value:.4g}" + ("" if np.isnan(error) else f" (s.e. {error:.3g})")
        for name, value, error in zip(_PARAMETERS, values, errors, strict=True)
    ]
    return [("Errors", ", ".join(shown)), ("Estimation", f"converged; {n_agreeing} of {n_starts} starts agree")]
