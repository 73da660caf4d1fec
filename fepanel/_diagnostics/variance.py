"""Is the error variance constant?"""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pandas as pd

from fepanel._absorb import Effect
from fepanel._algebra.least_squares import find_basis, floors_of, independent_columns, is_perfect_fit, triangular_factor
from fepanel._boundary import check_choice, check_integer, public
from fepanel._data import Factor, encode, from_codes
from fepanel._design.sample import row_array
from fepanel._diagnostics._linear_model import LinearModel, residuals_of
from fepanel._diagnostics._refit import Residual, caveat_if, left_by, regress, slopes, unnamed
from fepanel._fitting.panel import panel_of
from fepanel._results import HypothesisTest, chi2_test, f_test, normal_test
from fepanel._rows import group_sums
from fepanel._support import Array
from fepanel.errors import DataError, EstimationError, OptionError

_CONSTANT = "the error variance is constant"
_MAX_WHITE_COLUMNS = 2_000
_PIECE_CELLS = 1 << 21
# An auxiliary column is redundant when less than this share of its sum of squares is its own.
_REDUNDANT = 1e-14
_SHORT = 10


@public
def bptest(m: Any) -> HypothesisTest:
    """Test for a variance that moves with the regressors: the Breusch-Pagan test, in Koenker's studentised form.

    The statistic is n R^2 of the squared residuals on a constant and the regressors in levels, chi-squared on their
    rank. It does not assume normal errors.

    Example:
        >>> fp.bptest(fp.feols("invest ~ value + capital | firm", fp.datasets.grunfeld())).df
        (2,)
    """
    lm = residuals_of(m, "bptest")
    return _against_regressors(lm, "Breusch-Pagan test", lm.resid**2)


@public
def glejser_test(m: Any) -> HypothesisTest:
    """Test as `bptest` does, on the absolute residuals. It assumes that the errors are symmetric.

    Example:
        >>> fp.glejser_test(fp.feols("invest ~ value + capital", fp.datasets.grunfeld())).verdict
        'rejected at 5%'
    """
    lm = residuals_of(m, "glejser_test")
    return _against_regressors(lm, "Glejser test", np.abs(lm.resid))


@public
def white_test(m: Any) -> HypothesisTest:
    """Test as `bptest` does, against the regressors, their squares and their cross-products.

    Redundant columns, such as the square of a dummy, add no df.

    Example:
        >>> fp.white_test(fp.feols("invest ~ value + capital | firm", fp.datasets.grunfeld())).df
        (5,)
    """
    lm = residuals_of(m, "white_test")
    x = _standardised(lm)
    first, second = np.triu_indices(len(x))
    width = len(x) + first.size
    if width > _MAX_WHITE_COLUMNS:
        lm.refuse(f"would need {width:,} auxiliary columns for {len(x)} regressors. Use bptest")

    def columns(rows: slice) -> Array:
        return np.vstack([x[:, rows], x[first, rows] * x[second, rows]])

    statistic, df = _n_r2(lm, lm.resid**2, columns, width)
    return chi2_test("White test", _CONSTANT, statistic, df, _two_period_caveat(lm))


@public
def gqtest(m: Any, order_by: Any, fraction: float = 0) -> HypothesisTest:
    """Test for a variance that rises with `order_by`, by refitting on the low and the high rows (Goldfeld-Quandt).

    F = s^2_high / s^2_low in the upper tail, each with its rows less its rank, effects included, as df.
    It assumes normal errors.

    Args:
        m: A result of `feols` or `plm`.
        order_by: A column, a regressor's name or an array. Ties go by unit and time, or by row with no index.
        fraction: The share of the rows to leave out in the middle.

    Example:
        >>> m = fp.feols("invest ~ value + capital", fp.datasets.grunfeld())
        >>> fp.gqtest(m, "value", fraction=0.2).df
        (85, 85)
    """
    if isinstance(fraction, bool) or not isinstance(fraction, int | float | np.number) or not 0 <= fraction < 1:
        raise OptionError(f"fraction must be a share of the rows, at least 0 and below 1, not {fraction!r}.")
    lm = residuals_of(m, "gqtest")
    name, key = _ordering(lm, order_by)
    n, sample = key.codes.size, lm.sample
    ties = [sample.factor(column).codes for column in sample.index.columns] if sample.index else []
    order = np.lexsort([*ties[::-1], key.codes])
    low_end, high_start = (int(n * share / 2 + 1e-9) for share in (1 - fraction, 1 + fraction))
    high, low = _left_on(lm, order[high_start:]), _left_on(lm, order[:low_end])
    ratio = (high.ssr / high.df) / (low.ssr / low.df)
    return f_test("Goldfeld-Quandt test", f"the error variance does not rise with {name}", ratio, high.df, low.df)


@public
def szroeter_test(m: Any, order_by: Any) -> HypothesisTest:
    """Test for a variance that rises or falls with `order_by`: a column, a regressor's name or an array.

    With h the centred ranks, ties averaged, z = sum h e^2 / (mean(e^2) sqrt(2 sum h^2)), two-sided normal.
    It assumes normal errors.

    Example:
        >>> fp.szroeter_test(fp.feols("invest ~ value + capital", fp.datasets.grunfeld()), "value").verdict
        'rejected at 5%'
    """
    lm = residuals_of(m, "szroeter_test")
    name, key = _ordering(lm, order_by)
    ranks = (np.cumsum(key.counts) - key.counts / 2 - key.codes.size / 2)[key.codes]
    squares = lm.resid**2
    z = ranks @ squares / (squares.mean() * np.sqrt(2 * ranks @ ranks))
    null = f"the error variance does not move with {name}"
    return normal_test("Szroeter test", null, z, notes=_two_period_caveat(lm))


@public
def groupwise_test(m: Any, kind: Literal["lm", "lr", "wald"] = "lm") -> HypothesisTest:
    """Test that all units have the same error variance. Every form assumes normal errors.

    Let m_i be a unit's rows, less one under unit effects, s_i = SSR_i / m_i and s = SSR / sum m_i.

    Args:
        m: A result of `feols` with an index, or of `plm`.
        kind: "lm" is sum m_i (s_i/s - 1)^2 / 2 and "lr" is sum m_i log(s/s_i), on N - 1 df. "wald" is Stata's
            xttest3, on N df; it over-rejects unless the panel is very long.

    Example:
        >>> m = fp.feols("invest ~ value + capital | firm", fp.datasets.grunfeld(), index=("firm", "year"))
        >>> fp.groupwise_test(m).df
        (10,)
    """
    check_choice("kind", kind, ("lm", "lr", "wald"))
    lm = residuals_of(m, "groupwise_test")
    clock, squares = lm.panel, lm.resid**2
    unit, periods = clock.unit, squares.size / clock.unit.n_levels
    ssr, free = group_sums(unit, [squares])[0], unit.counts - lm.has_unit_effects
    used = free > (kind == "wald")
    if used.sum() < 2:
        raise EstimationError("groupwise_test has fewer than two units that are long enough. Use bptest.")
    name = f"Groupwise {'Wald' if kind == 'wald' else kind.upper()} test"
    null = f"every {clock.names[0]} has the same error variance"
    if kind == "wald":
        each, rows = ssr / unit.counts, unit.counts[used].astype(float)
        noise = group_sums(unit, [(squares - each[unit.codes]) ** 2])[0][used] / (rows * (rows - 1))
        _check_every_unit(~is_perfect_fit(noise, squares.mean() ** 2))
        notes = caveat_if(periods < 10 * unit.n_levels, _over_rejects("Wald", "T is ten times N"))
        return chi2_test(name, null, ((each[used] - squares.mean()) ** 2 / noise).sum(), int(used.sum()), notes)
    free, ratios = free[used], ssr[used] / free[used] / (ssr.sum() / free.sum())
    if kind == "lm":
        return chi2_test(name, null, free @ (ratios - 1) ** 2 / 2, free.size - 1)
    _check_every_unit(~is_perfect_fit(ratios, 1.0))
    # Each unit adds about 1/(3 m_i) too much, which many units make significant in any panel.
    excess = (1 / (3 * free)).sum() / np.sqrt(2 * free.size)
    notes = caveat_if(
        periods < _SHORT or excess > 0.3, _over_rejects("LR", "the panel is long for its number of units")
    )
    return chi2_test(name, null, -free @ np.log(ratios), free.size - 1, notes)


@public
def arch_test(m: Any, order: int = 1) -> HypothesisTest:
    """Test for volatility that clusters in time, in a panel or a single series (Engle's ARCH test).

    The statistic is n R^2 of the squared residuals on a constant and their `order` lags within the unit, over the n
    rows that have them all; chi-squared on `order` df.

    Example:
        >>> m = fp.feols("invest ~ value", fp.datasets.grunfeld().query("firm == 'IBM'"), index="year")
        >>> fp.arch_test(m, order=2).df
        (2,)
    """
    order = check_integer("order", order, 1)
    lm = residuals_of(m, "arch_test")
    clock, squares = lm.clock, lm.resid**2
    lm.require_periods(order + 1)
    lags = np.array([clock.lag(squares, lag) for lag in range(1, order + 1)])
    complete = np.isfinite(lags).all(axis=0)
    lags = lags[:, complete]
    statistic, df = _n_r2(lm, squares[complete], lambda rows: lags[:, rows], order)
    # Demeaning correlates a unit's squared residuals by 1/(T-1)^2, which enough rows will detect.
    periods = squares.size / clock.unit.n_levels
    notes = caveat_if(
        lm.has_unit_effects and (periods < _SHORT or squares.size > 0.5 * (periods - 1) ** 4),
        "arch_test over-rejects under unit effects in a panel this short. Use bptest or white_test.",
    )
    return chi2_test("ARCH test", "the error variance does not depend on past errors", statistic, df, notes)


def _over_rejects(form: str, unless: str) -> str:
    return f'The groupwise {form} test over-rejects unless {unless}. Use kind="lm", or white_test.'


def _check_every_unit(varies: Array) -> None:
    if not varies.all():
        raise EstimationError(
            f"The residuals, or their squares, do not vary in {int((~varies).sum()):,} of the units, so this "
            'statistic is infinite. Use kind="lm".'
        )


def _two_period_caveat(lm: LinearModel) -> tuple[str, ...]:
    return caveat_if(
        lm.has_unit_effects and lm.resid.size < 3 * panel_of(lm.sample).unit.n_levels,
        f"{lm.function} over-rejects with under three rows per unit, since two within residuals have the same "
        'square. Test the model in first differences, or use vcov="cluster", which needs no test.',
    )


def _standardised(lm: LinearModel) -> Array:
    """Give independent, centred columns of unit variance that span the regressors in levels."""
    x = lm.on_own_rows(slopes(lm.design).block(lm.design.y.size))
    floors = floors_of(x)
    x -= x.mean(axis=1, keepdims=True)
    x = find_basis(x, None, floors).values if len(x) else x
    if not len(x):
        lm.refuse("needs a regressor that varies. To compare the units, use groupwise_test")
    x /= np.sqrt(np.einsum("ij,ij->i", x, x) / x.shape[1])[:, None]
    return x


def _against_regressors(lm: LinearModel, name: str, target: Array) -> HypothesisTest:
    x = _standardised(lm)
    statistic, df = _n_r2(lm, target, lambda rows: x[:, rows], len(x))
    return chi2_test(name, _CONSTANT, statistic, df, _two_period_caveat(lm))


def _n_r2(lm: LinearModel, target: Array, columns: Callable[[slice], Array], width: int) -> tuple[float, int]:
    """Give n R^2 of `target` on a constant and some columns, and their rank. The columns are made piece by piece."""
    n, factor = target.size, np.zeros((0, width + 2))
    step = max(_PIECE_CELLS // (width + 2), 4 * width)
    for rows in (slice(start, start + step) for start in range(0, n, step)):
        piece = np.vstack([np.ones(target[rows].size), columns(rows), target[rows]])
        factor = triangular_factor(np.hstack([factor.T, piece]), None)
    kept = independent_columns(factor[:, :-1], _REDUNDANT * (factor[:, :-1] ** 2).sum(axis=0))
    if kept.size >= n:
        raise EstimationError(
            f"{lm.function} has {n:,} usable rows, too few for its {width + 1:,} auxiliary columns. "
            "Use a test with fewer terms, such as bptest, or more data."
        )
    total = n * np.var(target)
    if kept.size < 2 or is_perfect_fit(total, target @ target):
        raise EstimationError(f"{lm.function} is not defined here: all the residuals are of the same size.")
    explained = np.linalg.qr(factor[:, kept])[0][:, 1:].T @ factor[:, -1]
    return float(n * (explained @ explained) / total), kept.size - 1


def _ordering(lm: LinearModel, order_by: Any) -> tuple[str, Factor]:
    """Read `order_by` as its name, and the rank of each residual's value among the distinct ones."""
    sample, x = lm.sample, lm.design.x
    if isinstance(order_by, str) and order_by in x.names and order_by not in sample.frame:
        name, values = order_by, pd.Series(lm.on_own_rows(x.columns[x.names.index(order_by)]))
    else:
        is_name = isinstance(order_by, str)
        name = order_by if is_name else "order_by"
        values = sample.frame.column(name) if is_name else row_array(sample.frame, order_by, name)
        values = values if sample.rows is None else values.take(sample.rows)
    key = encode(values, name)
    if key.has_missing:
        raise DataError(
            f"{name!r} is missing in some rows of the estimation sample. Fill it in, or refit without them."
        )
    if key.n_levels < 2 or (key.labels.inferred_type == "string" and not getattr(values.dtype, "ordered", False)):
        raise DataError(f"{name!r} cannot order the rows. Give numbers, dates or ordered labels that vary.")
    return name, key


def _left_on(lm: LinearModel, rows: Array) -> Residual:
    """Refit on some rows. The residuals stand in for the outcome, from which they differ by fitted terms alone."""
    effects = [_on_rows(effect, rows) for effect in lm.design.effects]
    left = Residual(0.0, 0)
    if rows.size:
        solution = regress(lm.design, lm.resid[rows], unnamed(lm.basis[:, rows]), effects)
        left = left_by(solution, effects, rows.size)
    if left.df < 1 or is_perfect_fit(left.ssr, lm.resid @ lm.resid):
        raise EstimationError(
            f"gqtest fits the {rows.size:,} rows at one end perfectly. Leave out a smaller fraction, or use bptest."
        )
    return left


def _on_rows(effect: Effect, rows: Array) -> Effect:
    groups = from_codes(effect.groups.codes[rows], pd.RangeIndex(effect.groups.n_levels))
    return effect._replace(groups=groups, slopes=tuple(slope[rows] for slope in effect.slopes))
