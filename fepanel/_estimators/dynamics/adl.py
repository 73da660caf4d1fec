"""Autoregressive distributed lags, with the orders chosen by an information criterion."""

import dataclasses
import itertools
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from fepanel._absorb.structure import exact_rank
from fepanel._algebra.least_squares import floors_of, independent_columns, triangular_factor
from fepanel._algebra.partial import partial_out
from fepanel._boundary import check_choice, check_flag, check_integer
from fepanel._data import IndexSpec, TimeStep
from fepanel._design import Design
from fepanel._estimators.dynamics.lags import dynamic_terms, lagged, largest_root, nonstationary_note
from fepanel._fitting.estimator import estimator
from fepanel._fitting.linear import fit_ols
from fepanel._fitting.options import Options, WeightsType
from fepanel._fitting.panel import read_formula
from fepanel._formula import Expr, Formula
from fepanel._results import LinearResult, Result
from fepanel._results.fitted import OneOrSeveral
from fepanel._results.summary import Facts
from fepanel._rows import thread_limit
from fepanel._support import Array
from fepanel.errors import DataError, EstimationError, OptionError
from fepanel.vcov import SmallSample
from fepanel.vcov._resolve import ClusterSpec, VcovSpec

MAX_CANDIDATES = 100_000


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ADLResult(LinearResult, OneOrSeveral):
    """The least-squares fit of the lag orders that `adl` chose."""

    is_stationary: bool
    """Whether every root of the estimated autoregression lies inside the unit circle."""

    _orders: tuple[int, ...]
    _ic_table: pd.DataFrame
    _choice: str
    _root: float
    _offered: tuple[str, ...]
    """The names of all the lags that a candidate may have."""

    @property
    def lags(self) -> dict[str, int]:
        """The order chosen for the outcome and for each regressor."""
        return {variable.name: order for variable, order in zip(self._core.candidates, self._orders, strict=True)}

    @property
    def ic_table(self) -> pd.DataFrame:
        """A row for each candidate: its orders, `aic` and `bic`, all on one common sample."""
        return self._ic_table.copy()

    def _recorded(self) -> dict[str, float]:
        own = super()._recorded()  # A refit chooses again, and a lag that it leaves out is zero.
        return own | {name: 0.0 for name in self._offered if name not in own}

    def _facts(self) -> Facts:
        orders = ", ".join(f"{name} {order}" for name, order in self.lags.items())
        root = [("Largest root", f"{self._root:.3f}")] if self._orders[0] else []
        return [*super()._facts(), ("Lag orders", f"{orders} ({self._choice})"), *root]


@estimator()
def adl(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    *,
    max_lag: int = 4,
    ic: Literal["aic", "bic"] = "bic",
    contemporaneous: bool = True,
    vcov: VcovSpec = None,
    cluster: ClusterSpec = None,
    ssc: SmallSample | str | None = None,
    weights: Any = None,
    weights_type: WeightsType = "analytic",
    subset: Any = None,
    split: str | None = None,
    fsplit: str | None = None,
    split_keep: Any = None,
    split_drop: Any = None,
    panel_id: IndexSpec = None,
    time_step: TimeStep = None,
) -> ADLResult:
    """Regress y on its own lags 1..p and on lags 0..q of each regressor, choosing p and each q.

    Every order runs over 0..max_lag. All candidates are scored on the T rows that the largest can use, by
    log(SSR/T) + kC/T, with C = 2 for AIC and log T for BIC. The winner is refitted on all the rows that it can use,
    so it equals `feols` of its formula, df included. A fitted process that is not stationary warns.

    Args:
        formula: `y ~ z1 + z2 | effects`, without the lags; `y ~ 1` is a pure autoregression. Factors and
            interactions are kept in every candidate, and are not lagged.
        index: `time` for a single series, or `(unit, time)`.
        max_lag: The longest lag to try.
        ic: "bic" or "aic".
        contemporaneous: False uses lags 1..q of the regressors, where q = 0 leaves one out.
        vcov: Any covariance of `feols`, such as "NW".

    Returns:
        A `Result` with `lags`, `ic_table` and `is_stationary`. `fepanel.multipliers` traces its dynamics.

    Example:
        >>> m = fp.adl("invest ~ value | firm", fp.datasets.grunfeld(), index=("firm", "year"), max_lag=1)
        >>> m.lags
        {'invest': 1, 'value': 1}
    """
    options = Options.of("adl", locals())
    check_choice("ic", ic, ("aic", "bic"))
    max_lag, first = check_integer("max_lag", max_lag), int(not check_flag("contemporaneous", contemporaneous))
    model = read_formula("adl", formula, "instruments", "offsets")
    designer = options.designer(data)
    n_periods = designer.all_rows.frame_clock("adl").time.n_levels
    family = _Family(model, dynamic_terms(model, designer, "adl"), first)
    _check_size(max_lag, len(family.variables), n_periods)
    covariance = options.covariance(model, designer)
    needs = covariance.columns
    try:
        common = designer.build(family.member([max_lag] * len(family.variables)), needs=needs, drop_singletons=True)
    except DataError as error:
        raise DataError(f"With max_lag={max_lag}: {error}") from None
    table = _score(family, common, max_lag)
    orders = table.iloc[int(table.iloc[:, -2:][ic].argmin()), :-2].astype(int).tolist()
    with thread_limit(None):
        design = designer.build(family.member(orders), needs=needs, drop_singletons=True)
        columns = partial_out(design, [design.y, *design.x.columns])
        core, squares = fit_ols(design, columns, options.settings(covariance))
    root, notes = _persistence(Result(core), [lag.name for lag in family.lags(orders)[0]])
    return ADLResult(
        dataclasses.replace(core.noting(*notes), candidates=tuple(family.variables)),
        squares,
        is_stationary=root < 1,
        _root=root,
        _offered=tuple(common.x.names),
        _orders=tuple(orders),
        _ic_table=table,
        _choice=f"by {ic.upper()}, among {len(table):,} candidates on {common.nobs:,} common rows",
    )


def _persistence(fitted: Result, own_lags: list[str]) -> tuple[float, list[str]]:
    """Give the largest root, with a note if it is, or may well be, one or more."""
    root = largest_root(fitted.coef().reindex(own_lags, fill_value=0.0).to_numpy())
    is_own = fitted.coef().index.isin(own_lags)
    total, variance = fitted.coef().to_numpy() @ is_own, is_own @ fitted.vcov().to_numpy() @ is_own
    # Least squares puts a true unit root below one, by as much as Dickey and Fuller's 2.9 standard errors.
    if root >= 1 or (1 - total) ** 2 >= 9 * variance:
        return root, nonstationary_note(root)
    return root, [
        f"The outcome's lags sum to {total:.3f}, within three standard errors of one, so the process may have a unit "
        "root. The long-run multiplier would then not exist."
    ]


class _Family:
    """The candidates of one formula. `variables` are the outcome, then the regressors that are lagged."""

    def __init__(self, model: Formula, dynamic: list[Expr], first: int) -> None:
        self._model, self.variables = model, [model.outcome, *dynamic]
        self._firsts = [1] + [first] * len(dynamic)
        self._controls = tuple(term for term in model.terms if len(term) > 1 or term[0] not in dynamic)

    def lags(self, orders: list[int]) -> list[list[Expr]]:
        """List each variable's lags, up to its order."""
        triples = zip(self.variables, self._firsts, orders, strict=True)
        return [[lagged(variable, j) for j in range(first, order + 1)] for variable, first, order in triples]

    def member(self, orders: list[int]) -> Formula:
        """Give the formula with these orders."""
        terms = tuple((lag,) for lags in self.lags(orders) for lag in lags)
        return dataclasses.replace(self._model, terms=terms + self._controls)


def _check_size(max_lag: int, n_variables: int, n_periods: int) -> None:
    if max_lag >= n_periods:
        raise DataError(f"max_lag={max_lag} leaves no rows: the data has {n_periods:,} periods. Lower it.")
    if (max_lag + 1) ** n_variables > MAX_CANDIDATES:
        raise OptionError(
            f"max_lag={max_lag} with {n_variables - 1} regressors gives more candidates than the limit of "
            f"{MAX_CANDIDATES:,}. Lower max_lag, or use fewer regressors."
        )


def _score(family: _Family, design: Design, max_lag: int) -> pd.DataFrame:
    """Score every candidate from one triangular factor of the largest."""
    n, names, count = design.nobs, design.x.names, len(family.variables)
    n_effects = exact_rank(design.effects) if design.effects else 0
    if n <= len(names) + n_effects:
        raise EstimationError(
            f"The largest candidate has {len(names) + n_effects:,} parameters and only {n:,} rows. Lower max_lag."
        )
    columns = partial_out(design, [*design.x.columns, design.y])
    floors = floors_of(columns.block, design.weights) if columns.floors is None else columns.floors
    factor = triangular_factor(columns.block, design.weights)
    is_regular = independent_columns(factor[:, :-1], floors).size == len(names)
    places = [[names.index(lag.name) for lag in lags] for lags in family.lags([max_lag] * count)]
    fixed = sorted(set(range(len(names))).difference(*places))
    grid, scores = list(itertools.product(range(max_lag + 1), repeat=count)), []
    for orders in grid:
        chosen = fixed + [
            j for own, order in zip(places, orders, strict=True) for j in own[: len(own) - max_lag + order]
        ]
        kept = chosen if is_regular else [chosen[j] for j in independent_columns(factor[:, chosen], floors[chosen])]
        # A perfect fit is held at the level of rounding, so that the shortest such model wins.
        ssr = max(_last_square(factor[:, [*kept, -1]]), 1e-9 * floors[-1], np.finfo(float).tiny * n)
        scores.append([np.log(ssr / n) + (len(chosen) + n_effects) * price / n for price in (2, np.log(n))])
    orders_table = pd.DataFrame(grid, columns=[variable.name for variable in family.variables])
    return pd.concat([orders_table, pd.DataFrame(scores, columns=["aic", "bic"])], axis=1)


def _last_square(columns: Array) -> float:
    """Give the SSR of the last column on the others."""
    factor = triangular_factor(columns.T, None)
    return float(factor[-1, -1] ** 2) if len(factor) == columns.shape[1] else 0.0
