"""Regression with ARMA errors, by exact maximum likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fepanel._absorb import Effect
from fepanel._algebra.by_group import regress_by_group
from fepanel._algebra.dummies import dummy_block
from fepanel._boundary import check_integer
from fepanel._data import Clock, IndexSpec, TimeStep
from fepanel._design import Design
from fepanel._estimators.dynamics.arma_covariance import BandedSystem
from fepanel._estimators.dynamics.arma_likelihood import ArmaLikelihood
from fepanel._estimators.dynamics.lags import largest_root
from fepanel._fitting import assemble
from fepanel._fitting.error_model import ErrorModelResult, error_core, likelihood_stats
from fepanel._fitting.estimator import estimator
from fepanel._fitting.lag_terms import outcome_lags
from fepanel._fitting.options import Options
from fepanel._fitting.panel import read_formula
from fepanel._fitting.start import start_fit
from fepanel._results.summary import Facts
from fepanel._rows import is_nested
from fepanel._support import Array, caveat
from fepanel.errors import DataError, OptionError
from fepanel.vcov import Estimate
from fepanel.vcov._resolve import VcovSpec
from fepanel.vcov._traits import LINEAR

_NEAR_UNIT_ROOT, _LONG_PANEL, _SAME_MAXIMUM = 0.98, 30, 1e-3


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ArmaResult(ErrorModelResult):
    """A model fitted by `arma`."""

    sigma2: float
    """The variance of the shocks e, with divisor n."""
    _arma: pd.Series
    _arma_vcov: Array

    @property
    def arma(self) -> pd.Series:
        """The errors' coefficients: `ar1`, `ar2` and so on, then `ma1`, `ma2` and so on."""
        return self._arma.copy()

    @property
    def arma_vcov(self) -> pd.DataFrame:
        """The covariance of `arma`, from the Hessian of the profile likelihood; NaN where that is flat."""
        return pd.DataFrame(self._arma_vcov, self.arma.index, self.arma.index, copy=True)

    @property
    def arma_se(self) -> pd.Series:
        """The standard errors of `arma`."""
        return pd.Series(np.sqrt(self._arma_vcov.diagonal()), self.arma.index, name="std_error")

    def _facts(self) -> Facts:
        shown = [f"{name} = {self._arma[name]:.4g} (s.e. {error:.3g})" for name, error in self.arma_se.items()]
        return [*super()._facts(), ("Errors", ", ".join([*shown, f"sigma2 = {self.sigma2:.4g}"]))]


@estimator(own_covariance=True)
def arma(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    order: Sequence[int] = (0, 1),
    *,
    vcov: VcovSpec = None,
    subset: Any = None,
    split: str | None = None,
    fsplit: str | None = None,
    split_keep: Any = None,
    split_drop: Any = None,
    panel_id: IndexSpec = None,
    time_step: TimeStep = None,
) -> ArmaResult:
    """Fit y = Xb + effects + u by exact Gaussian ML, where u(t) = sum phi(j) u(t-j) + e(t) + sum theta(j) e(t-j).

    Units are independent, share all parameters, and start from the stationary law. Gaps keep their length. The
    likelihood is maximised from several starts over stationary phi and invertible theta; b is GLS there, with the
    covariance (X' V^-1 X)^-1 and z tests. It warns of a root within 0.02 of the unit circle, and of the bias that
    unit effects give phi and theta with under 30 periods.

    Args:
        formula: `y ~ regressors | effects`; `y ~ 1` is a plain ARMA model. Effects give what dummies would.
        index: `time` for a single series, or `(unit, time)`.
        order: (p, q), the numbers of phi and of theta.

    Returns:
        A `Result` with `arma`, `arma_se`, `arma_vcov` and `sigma2`. `fepanel.multipliers` gives its Wold weights.

    Example:
        >>> m = fp.arma("log(invest) ~ log(value)", fp.datasets.grunfeld(), ("firm", "year"), order=(1, 1))
        >>> m.arma.index.tolist()
        ['ar1', 'ma1']
    """
    options = Options.of("arma", locals())
    if not isinstance(order, tuple | list) or len(order) != 2:
        raise OptionError(f"order must be (p, q), not {order!r}. For differences, write d(y) in the formula.")
    p, q = (check_integer("Each of order's p and q", value) for value in order)
    model, designer = read_formula("arma", formula, "instruments"), options.designer(data)
    design = designer.build(model, needs=designer.all_rows.frame_clock("arma").names)
    clock = design.sample.clock("arma")
    _check_identified(clock, p, q)
    own = [e for e in design.effects if is_nested(e.groups, clock.unit) and is_nested(clock.unit, e.groups)]
    others = [effect for effect in design.effects if not any(effect is e for e in own)]
    start = start_fit(design, own, dummy_block(others, design.y.size, "arma"))
    assemble.check_enough_rows(design.y.size, start.n_parameters + p + q)
    # OLS residuals on a well-conditioned basis: the search then finds only a correction to the coefficients.
    ols, layout = start.ols, BandedSystem(clock, p, q)
    block = layout.filled(np.vstack([ols.resid, ols.basis.values]))
    likelihood = ArmaLikelihood(layout, (p, q), block, layout.filled(_unit_columns(own, clock)))
    point, ends = likelihood.search() if p + q else (np.zeros(0), [])
    best, values = likelihood.profile(point), likelihood.parameters(point)
    errors = likelihood.covariance(point) if p + q else np.zeros((0, 0))
    sigma2, shown = best.ssr / design.nobs, ols.basis.to_coef[start.n_hidden :]
    ll = likelihood.log_likelihood(likelihood.loss(point)[0])
    notes = _caveats(design, clock, values, p, errors) + _disagreement(ends)
    estimate = Estimate(sigma2 * shown @ np.linalg.inv(best.products) @ shown.T, np.inf, "GLS")
    core = error_core(
        design,
        assemble.describe(design, f"ARMA({p}, {q}) errors ML", ("ll", "aic", "bic"), notes),
        dict(zip(start.names, ols.coef[start.n_hidden :] + shown @ best.coef, strict=True)),
        (replace(LINEAR, serial_errors=True), estimate),
        best.resid[layout.places],
        [],
        likelihood_stats(ll, start.n_parameters + p + q, design.nobs),
        start.collinear,
    )
    names = [f"{part}{j + 1}" for part, count in (("ar", p), ("ma", q)) for j in range(count)]
    return ArmaResult(core, sigma2=sigma2, _arma=pd.Series(values, names, name="estimate"), _arma_vcov=errors)


def _check_identified(clock: Clock, p: int, q: int) -> None:
    if p + q >= clock.unit.counts.max() or (p + q and not (clock.source(1) >= 0).any()):
        raise DataError(
            f"order=({p}, {q}) needs a unit with more than {p + q:,} periods, some of them adjacent. Lower it, or pass "
            'time_step="consecutive" if the observed times are meant to be adjacent.'
        )


def _unit_columns(effects: list[Effect], clock: Clock) -> Array:
    """Give the columns that each unit has its own coefficients on, orthogonal in each unit, and zero if redundant."""
    n, columns = clock.unit.codes.size, list[Array]()
    for column in (x for effect in effects for x in [np.ones(n)] * effect.intercept + list(effect.slopes)):
        is_new = regress_by_group(clock.unit, column, [*columns, column]).kept[:, -1]
        columns.append(
            regress_by_group(clock.unit, column, columns).resid * is_new[clock.unit.codes] if columns else column
        )
    return np.array(columns).reshape(-1, n)


def _caveats(design: Design, clock: Clock, values: Array, p: int, errors: Array) -> list[str]:
    notes, periods = [], clock.unit.counts.mean()
    for part, root, advice in (
        ("autoregressive", largest_root(values[:p]), "The errors may have a unit root: see purtest, or use d(y)."),
        ("moving-average", largest_root(-values[p:]), "The data may be differenced too often, or order= too high."),
    ):
        if root > _NEAR_UNIT_ROOT:
            notes.append(
                f"The largest {part} root has modulus {root:.4f}, at the edge of the unit circle, so the standard "
                f"errors are unreliable. {advice}"
            )
    if np.isnan(errors).any():
        notes.append("The likelihood is flat in the ARMA terms, so they have no standard errors. Lower order=.")
    if values.size and periods < _LONG_PANEL and _has_unit_constants(design, clock):
        notes.append(
            f"With unit effects and only {periods:.1f} periods on average, the ARMA coefficients have a bias of order "
            '1/T, and so have the standard errors. For tests of the slopes, use feols with vcov="cluster".'
        )
    if values.size and (lags := outcome_lags(design.formula)):
        notes.append(
            f"{lags[0].name} is a lag of the outcome, and these standard errors take the regressors to be strictly "
            "exogenous, so they are too small. Let order= carry the dynamics, or use adl."
        )
    return list(map(caveat, notes))


def _has_unit_constants(design: Design, clock: Clock) -> bool:
    """Tell whether a panel's units have constants, absorbed or as dummies."""
    dummies = any(term.variable in (clock.names[0], f"factor({clock.names[0]})") for term in design.factors)
    absorbed = any(effect.intercept and is_nested(effect.groups, clock.unit) for effect in design.effects)
    return clock.unit.n_levels > 1 and (absorbed or dummies)


def _disagreement(ends: list[float]) -> list[str]:
    agreeing = sum(ll > max(ends) - _SAME_MAXIMUM for ll in ends)
    return [f"{agreeing} of {len(ends)} starts reached this maximum; the others ended lower."] * (agreeing < len(ends))
