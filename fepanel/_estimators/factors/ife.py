"""Bai's interactive fixed effects."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from fepanel._absorb import Effect
from fepanel._algebra.dummies import dummy_block
from fepanel._algebra.least_squares import Basis, find_basis
from fepanel._boundary import check_integer
from fepanel._data import Clock, IndexSpec, TimeStep
from fepanel._design import Design, known_positions
from fepanel._estimators.factors.search import Found, LowRankSearch, leading_vectors
from fepanel._fitting import assemble
from fepanel._fitting.error_model import ErrorModelResult, error_core
from fepanel._fitting.estimator import estimator
from fepanel._fitting.grid import balanced_clock, lies_within
from fepanel._fitting.nickell import nickell_note
from fepanel._fitting.options import Options
from fepanel._fitting.panel import open_panel, read_formula
from fepanel._fitting.start import Start, start_fit
from fepanel._rows import is_nested
from fepanel._support import Array, caveat, counted, listing
from fepanel.errors import ConvergenceError, EstimationError, OptionError
from fepanel.vcov import Estimate, SmallSample
from fepanel.vcov._resolve import ClusterSpec, VcovSpec
from fepanel.vcov._traits import LINEAR

_MAX_FACTORS, _MAX_DUMMIES = 8, 100
# Below this share of the SSR of OLS, only the search's own error is left.
_SEARCH_ERROR = 1e-14


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class IFEResult(ErrorModelResult):
    """A model fitted by `ife`: y = Xb + effects + loadings @ factors' + residual."""

    _factors: pd.DataFrame
    _loadings: pd.DataFrame
    _ic_table: pd.DataFrame | None

    @property
    def factors(self) -> pd.DataFrame:
        """The factors by period, strongest first, with F'F/T = I. Only their span is identified."""
        return self._factors.copy()

    @property
    def loadings(self) -> pd.DataFrame:
        """The loadings by unit. Their columns are orthogonal."""
        return self._loadings.copy()

    @property
    def ic_table(self) -> pd.DataFrame | None:
        """Under factors="auto", the SSR and the criterion for each number of factors."""
        return None if self._ic_table is None else self._ic_table.copy()

    def _common_part(self, units: Array, periods: Array) -> Array:
        part = np.einsum("ij,ij->i", self._loadings.to_numpy()[units], self._factors.to_numpy()[periods])
        return np.where((units >= 0) & (periods >= 0), part, np.nan)

    def _linear_predictor(self) -> Array:
        sample = self._core.kept_design("fixef").sample
        codes = [sample.factor(table.index.name).codes for table in (self._loadings, self._factors)]
        return super()._linear_predictor() - self._common_part(*codes)

    def _linear_prediction(self, newdata: Any) -> pd.Series:
        frame = self._core.kept_structure("predict").recipe.new_sample(newdata).frame
        indexes = self._loadings.index, self._factors.index
        positions = [known_positions(labels.name, frame.factor(labels.name), labels) for labels in indexes]
        return super()._linear_prediction(newdata) + self._common_part(*positions)


class _Effects(NamedTuple):
    absorbed: list[Effect]
    hidden: Array
    free_units: int
    """N, less what the absorbed effects fit in each period."""
    free_periods: int


@estimator()
def ife(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    *,
    factors: int | Literal["auto"] = 2,
    max_factors: int | None = None,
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
) -> IFEResult:
    """Fit y_it = x_it'b + effects + loading_i' factor_t + e_it by least squares (Bai 2009), with no bias correction.

    b minimises the sum of the squared singular values of Y - Xb beyond the first r. That has local minima, so a
    quasi-Newton search runs from 13 starts, and from more if those disagree. With Z the regressors less their
    projections on the factors and the loadings, V = SSR/df (Z'Z)^-1, with t tests on
    df = (N - r - [time effects]) (T - r - [unit effects]) - k. Sandwiches are those of OLS on Z, with the factors and
    loadings counted in K.

    Args:
        formula: `y ~ regressors | effects`. With no effects, the intercept is a regressor like any other.
        data: A balanced panel, as a pandas or polars frame or an Arrow table.
        factors: Their number r, or "auto" to minimise Bai and Ng's IC_p2, log(SSR/NT) + r (N + T)/(NT) log min(N, T).
        max_factors: The most that "auto" tries: by default 8, or a third of min(N, T) if that is less.
        vcov: "iid" (the default), "hetero", "cluster" or another sandwich.
        ssc: The small-sample rules of a sandwich.

    Returns:
        A `Result` with `factors`, `loadings` and `ic_table`; `fitstat("n_factors")` is r.

    Example:
        >>> m = fp.ife("invest ~ value + capital | firm", fp.datasets.grunfeld(), index=("firm", "year"), factors=1)
        >>> m.factors.shape, m.loadings.shape
        ((20, 1), (11, 1))
    """
    options = Options.of("ife", locals())
    design, covariance = open_panel(read_formula("ife", formula, "instruments"), data, options)
    options.refuse_idle_ssc(covariance)
    grid = balanced_clock(design.sample, "ife")
    effects = _split_effects(design, grid)
    start = start_fit(design, effects.absorbed, effects.hidden)
    counts = _candidates(factors, max_factors, effects, len(start.ols.names))
    ols, length = start.ols, np.sqrt(start.ols.ssr)
    root = np.linalg.cholesky(ols.basis.bread)
    tables = grid.tables(np.vstack([ols.resid / length, root.T @ ols.basis.values]))
    to_coef = ols.basis.to_coef @ root
    searches = _search(tables, -np.linalg.solve(to_coef, ols.coef) / length, counts)
    r, ic_table, notes = _choose(searches, grid, ols.ssr) if factors == "auto" else (counts[0], None, [])
    found = searches[r]
    _check_found(found, r, start)
    left = length * (tables[0] - np.tensordot(found.point, tables[1:], 1))
    by_unit, by_period = _singular_vectors(left, r)
    loadings = left @ by_period
    resid = grid.rows(left - loadings @ by_period.T)
    z = tables[1:] - by_unit @ (by_unit.T @ tables[1:])
    basis = _reported_basis(grid.rows(z - z @ by_period @ by_period.T), to_coef, start)
    df = (effects.free_units - r) * (effects.free_periods - r) - len(ols.names)
    ssr, traits = float(resid @ resid), dataclasses.replace(LINEAR, family="ife")
    fit = assemble.fit_of(design, ols._replace(resid=resid, ssr=ssr, basis=basis), options.rules, traits)
    extra = design.nobs - df - fit.count_parameters(rule="full")
    fit = dataclasses.replace(fit, _extra_parameters=extra, model_based=Estimate(fit.bread * (ssr / df), df, "IID"))
    core = error_core(
        design,
        assemble.describe(design, "Interactive effects", ("n_factors", "r2", "rmse"), notes + nickell_note(design)),
        dict(zip(start.names, (ols.coef + length * to_coef @ found.point)[start.n_hidden :], strict=True)),
        (fit, covariance),
        resid,
        [("Estimation", f"converged; {found.n_agreeing} of {found.n_starts} starts reached this minimum")],
        {"n_factors": r},
        start.collinear,
    )
    scale, names = np.sqrt(grid.shape[1]), [f"factor_{j + 1}" for j in range(r)]
    return IFEResult(
        core,
        _factors=pd.DataFrame(by_period * scale, grid.time.labels.set_names(grid.names[1]), names),
        _loadings=pd.DataFrame(loadings / scale, grid.unit.labels.set_names(grid.names[0]), names),
        _ic_table=ic_table,
    )


def _split_effects(design: Design, grid: Clock) -> _Effects:
    """Absorb the effects that fit the same few series to each unit, or the same few patterns to each period.

    Only those commute with the factors. Any other effect is a set of regressors.
    """
    series: list[Array] = []
    patterns: list[Array] = []
    absorbed, others = [], []
    for effect in design.effects:
        codes, loadings = grid.tables(effect.groups.codes), [np.ones(grid.shape)] * effect.intercept
        loadings += [grid.tables(slope) for slope in effect.slopes]
        for found, groups, turn in ((series, grid.unit, np.asarray), (patterns, grid.time, np.transpose)):
            if is_nested(effect.groups, groups) and (shared := _shared_rows(turn(codes), map(turn, loadings))):
                found += shared
                absorbed.append(effect)
                break
        else:
            others.append(effect)
    covered = [effect.groups for effect in absorbed if effect.intercept]
    others = [effect for effect in others if not any(lies_within(effect, groups) for groups in covered)]
    used = [len(find_basis(np.array(rows), None).kept) if rows else 0 for rows in (patterns, series)]
    hidden = dummy_block(others, design.y.size, "ife", _MAX_DUMMIES)
    return _Effects(absorbed, hidden, grid.shape[0] - used[0], grid.shape[1] - used[1])


def _shared_rows(codes: Array, loadings: Iterable[Array]) -> list[Array]:
    """Give the vectors that an effect fits to each row of a table, if they are the same for every row."""
    levels, first, position = np.unique(codes[0], return_index=True, return_inverse=True)
    loadings = list(loadings)
    same_split = (codes == codes[:, first[position]]).all() and np.unique(codes).size == levels.size * len(codes)
    if not same_split or any((table != table[0]).any() for table in loadings):
        return []
    return [table[0] * (position == level) for table in loadings for level in range(levels.size)]


def _candidates(factors: int | str, max_factors: int | None, effects: _Effects, k: int) -> list[int]:
    shortest = min(effects.free_units, effects.free_periods)
    if not isinstance(factors, str):
        if max_factors is not None:
            raise OptionError('max_factors limits the search of factors="auto". Leave out one of the two.')
        counts = [check_integer("factors", factors)]
    elif factors != "auto":
        raise OptionError(f'factors must be a whole number or "auto", not {factors!r}.')
    else:
        most = max(min(_MAX_FACTORS, shortest // 3), 1) if max_factors is None else max_factors
        counts = list(range(min(check_integer("max_factors", most, 1), shortest) + 1))
    if counts[-1] >= shortest or (effects.free_units - counts[-1]) * (effects.free_periods - counts[-1]) <= k:
        raise EstimationError(
            f"With {counted(counts[-1], 'factor')} there are no degrees of freedom: the effects leave "
            f"{counted(effects.free_units, 'unit')} by {counted(effects.free_periods, 'period')}. Use fewer factors."
        )
    return counts


def _search(tables: Array, zero: Array, counts: list[int]) -> dict[int, Found]:
    search, found = LowRankSearch(tables), dict[int, Found]()
    for r in counts:
        found[r] = search.run(r, zero, [found[r - 1].point] if r - 1 in found else [])
    return found


def _choose(searches: dict[int, Found], grid: Clock, scale: float) -> tuple[int, pd.DataFrame, list[str]]:
    n_units, n_periods = grid.shape
    n, counts = n_units * n_periods, pd.RangeIndex(len(searches), name="factors")
    ssr = scale * np.array([found.ssr for found in searches.values()])
    ic = np.log(np.maximum(ssr, _SEARCH_ERROR * scale) / n) + counts.to_numpy() * (n_units + n_periods) / n * np.log(
        min(grid.shape)
    )
    r, notes = int(np.argmin(ic)), []
    if r == counts[-1]:
        notes.append(
            f"The criterion chose {counted(r, 'factor')}, the most that it tried. It picks too many when the errors "
            "are serially correlated or the panel is small: see .ic_table, and compare the slopes across factors=."
        )

    return r, pd.DataFrame({"ssr": ssr, "ic": ic}, counts), list(map(caveat, notes))


def _check_found(found: Found, r: int, start: Start) -> None:
    factors = counted(r, "factor")
    if found.ssr <= _SEARCH_ERROR:
        raise EstimationError(f"With {factors} the model fits perfectly, so it has no standard errors. Use fewer.")
    if not found.converged:
        advice = "Absorb additive effects after '|', or drop the intercept with 0 +. " * ("Intercept" in start.names)
        raise ConvergenceError(
            f"ife did not converge: with {factors}, the sum of squares has no clear minimum. The factors may be "
            f"standing in for a regressor that varies only by unit or only by period. {advice}Try fewer factors."
        )


def _singular_vectors(table: Array, r: int) -> tuple[Array, Array]:
    """Give the leading vectors by unit and by period, each factor's largest value being positive."""
    is_wide = table.shape[0] <= table.shape[1]
    short = leading_vectors(table if is_wide else table.T, r)
    long = (table.T if is_wide else table) @ short
    by_unit, by_period = (short, long / np.linalg.norm(long, axis=0))[:: 1 if is_wide else -1]
    return by_unit, by_period * np.sign(by_period[np.abs(by_period).argmax(axis=0), np.arange(r)])


def _reported_basis(z: Array, to_coef: Array, start: Start) -> Basis:
    """Turn the projected orthonormal columns into a basis of the reported regressors, free of the hidden ones."""
    columns, hidden = np.linalg.solve(to_coef.T, z), start.n_hidden
    basis = find_basis(columns, None, start.floors)
    if basis.kept.size < len(z):
        lost = [name or "an effect" for j, name in enumerate(start.ols.names) if j not in basis.kept]
        raise EstimationError(
            f"The factors and loadings leave nothing of {listing(lost)}, so it is not identified. Remove it, or use "
            "fewer factors."
        )
    if hidden:
        columns = (
            columns[hidden:]
            - np.linalg.lstsq(columns[:hidden].T, columns[hidden:].T, rcond=None)[0].T @ columns[:hidden]
        )
        basis = find_basis(columns, None)
    return basis
