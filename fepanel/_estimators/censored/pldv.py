"""The random-effects tobit."""

import copy
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from fepanel._algebra.least_squares import LinearFit, find_basis, floors_of
from fepanel._boundary import public
from fepanel._data import IndexSpec, TimeStep
from fepanel._design import Design
from fepanel._design.restrict import without_rows
from fepanel._estimators.censored.likelihood import Point, Tobit
from fepanel._fitting import assemble
from fepanel._fitting.error_model import likelihood_stats
from fepanel._fitting.lag_terms import outcome_lags
from fepanel._fitting.linear import check_not_empty
from fepanel._fitting.options import Options
from fepanel._fitting.panel import panel_design, panel_of, read_formula, static_designer
from fepanel._fitting.residual_fit import perfect_fit_floor
from fepanel._fitting.several import one_or_several
from fepanel._fitting.transforms import demeaned, in_levels, with_effects
from fepanel._results import Core
from fepanel._results.ercomp import ErrorComponents, variances_text
from fepanel._results.fitted import OneOrSeveral
from fepanel._rows import thread_limit
from fepanel._support import Array, caveat, counted, listing
from fepanel.errors import ConvergenceError, DataWarning, EstimationError, FormulaError, OptionError
from fepanel.vcov import Estimate

# The effect's standard deviation counts as zero below this share of the noise's.
_ZERO = 1e-6


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TobitResult(OneOrSeveral):
    """A model from `pldv`: a `Result` that also has `ercomp()`. Xb is the mean of the latent, uncensored outcome."""

    _components: ErrorComponents

    def ercomp(self) -> ErrorComponents:
        """Give the variances of the noise and of the unit effects, as `sigma2`."""
        return copy.deepcopy(self._components)


@public
@one_or_several
def pldv(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    *,
    lower: float | None = 0,
    upper: float | None = None,
    subset: Any = None,
    split: str | None = None,
    fsplit: str | None = None,
    split_keep: Any = None,
    split_drop: Any = None,
    panel_id: IndexSpec = None,
    time_step: TimeStep = None,
) -> TobitResult:
    """Fit the random-effects tobit by maximum likelihood.

    The latent outcome is Xb + a_i + e_it, with a and e independent and normal, and it is seen only between the
    limits. a_i is integrated out by adaptive Gauss-Hermite quadrature, with nodes added until the estimates stay put.
    The covariance is the inverse of the observed information, and tests are z tests.

    Args:
        formula: `y ~ regressors`. It can run Python, so it must come from someone you trust.
        data: A pandas frame, whose index levels count as columns, a polars frame or an Arrow table.
        index: `(unit, time)`, or `(unit, None)`. By default, a named two-level MultiIndex.
        lower: Outcomes at or below this are censored; None for no such limit.
        upper: Outcomes at or above this are censored.
        subset: A boolean array or a `DataFrame.query` string. Lags are taken before it applies.
        split: A column or an expression, for one model in each of its values. With it, `sw`, `csw` or `c(y1, y2)`,
            the result is a sequence of models.
        fsplit: The same, with the full sample first.
        split_keep: The values of the split to fit.
        split_drop: The values of the split to skip.
        panel_id: Another name for `index`.
        time_step: The length of one period, or "consecutive" to count the observed times as adjacent.

    Returns:
        A `Result` that also has `ercomp()`. Its slopes, fitted values and predictions are for the latent outcome.

    Example:
        >>> df = fp.datasets.grunfeld().assign(capped=lambda d: d.invest.clip(upper=150))
        >>> m = fp.pldv("capped ~ value", df, ("firm", "year"), lower=None, upper=150)
        >>> list(m.ercomp().sigma2)
        ['idios', 'id']
    """
    options = Options.of("pldv", locals())
    limits = _limit("lower", lower, -np.inf), _limit("upper", upper, np.inf)
    if not limits[0] < limits[1]:
        raise OptionError(f"lower={lower} must be below upper={upper}. For no lower limit, pass lower=None.")
    parsed = read_formula("pldv", formula, "effects", "instruments")
    if parsed.offsets:  # Subtracting it from the outcome would move the limits.
        raise FormulaError("pldv does not take an offset. Make it a regressor, and test its coefficient with wald.")
    design = panel_design(static_designer(data, options, "random", "individual", "bvk"), parsed)
    check_not_empty(design)
    limits = _as_stored(limits[0], design.y), _as_stored(limits[1], design.y)
    y, side = np.clip(design.y, *limits), (design.y <= limits[0]) * 1.0 - (design.y >= limits[1])
    with thread_limit(None):
        levels = in_levels(design)
        levels.block[0] = y
        start = levels.solve()
        assemble.warn_collinear(start.collinear)
        _check_identified(design, start, side == 0)
        point, notes = _maximum(design, start, side)
    coef, matrix, sigma = _in_own_units(point, start)
    ratio = point.theta[-1] ** 2 * (abs(point.theta[-1]) > _ZERO)
    notes += _notes(design, y, side, ratio) + _missed_limits(y, side, limits)
    components = ErrorComponents({"idios": sigma**2, "id": float(ratio * sigma**2)}, None, "maximum likelihood")
    panel, ll = panel_of(design.sample), point.value - int((side == 0).sum()) * np.log(sigma * point.theta[-2])
    spreads = {"sigma_u": float(sigma * ratio**0.5), "sigma_e": sigma, "rho_u": float(ratio / (1 + ratio))}
    core = Core(
        info=assemble.describe(design, "Random-effects tobit", ("ll",), notes),
        nobs=design.nobs,
        names=start.names,
        coef=coef,
        estimate=Estimate(matrix, np.inf, "Observed information"),
        dropped=design.sample.dropped,
        collinear=start.collinear,
        stats=likelihood_stats(float(ll), coef.size + 1, design.nobs) | spreads | {"n_units": panel.unit.n_levels},
        facts=(
            ("Panel", panel.shape()),
            ("Censored", _censored(side, limits)),
            ("Variances", variances_text(components)),
        ),
        design=design,
        resid=design.y - coef @ levels.x[start.basis.kept],
    )
    return TobitResult(core, _components=components)


def _limit(name: str, value: object, absent: float) -> float:
    if value is None:
        return absent
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or np.isnan(float(value)):
        raise OptionError(f"{name} must be one number, or None for no limit; not {value!r:.60}.")
    return float(value)


def _as_stored(limit: float, y: Array) -> float:
    """Round a limit as the outcome was, if that is in single precision, as Stata's files usually are."""
    with np.errstate(over="ignore"):
        rounded = float(np.float32(limit))
        return rounded if (y == rounded).any() and (y == y.astype(np.float32)).all() else limit


def _check_identified(design: Design, start: LinearFit, seen: Array) -> None:
    """The rows that are not censored must pin down every slope and the noise, or the likelihood may rise for ever."""
    if not start.names or not seen.any() or panel_of(design.sample).unit.n_levels < 2:
        raise EstimationError(
            "pldv needs a regressor, two units and some outcomes between the limits. Check index=, lower= and upper=."
        )
    uncensored = without_rows(design, ~seen, "censored")
    x = uncensored.x.block(uncensored.y.size)[start.basis.kept]
    if lost := np.delete(start.names, find_basis(x, None, floors_of(x)).kept).tolist():
        raise EstimationError(
            f"The uncensored rows cannot identify {listing(lost)}, as when every outcome of some level is at the "
            "limit, so its coefficient may be infinite. Remove it, or those rows."
        )
    if demeaned(with_effects(uncensored, "individual")).solve().ssr <= perfect_fit_floor(uncensored):
        raise EstimationError(
            "The regressors and the unit effects fit the uncensored outcomes perfectly, so the effects cannot be told "
            "from the noise. pldv needs units with several uncensored rows, in which the outcome varies."
        )


def _standardising(start: LinearFit) -> tuple[float, Array]:
    """Give the size of the least-squares residuals, and the matrix that gives the basis unit covariance."""
    n = start.resid.size
    return np.sqrt(start.ssr / n), np.linalg.cholesky(start.basis.bread) * np.sqrt(n)


def _maximum(design: Design, start: LinearFit, side: Array) -> tuple[Point, list[str]]:
    """Climb on standardised columns, from least squares."""
    scale, whitening = _standardising(start)
    model = Tobit(start.resid / scale, whitening.T @ np.asarray(start.basis.values), side, panel_of(design.sample).unit)
    return model.maximise(np.append(np.zeros(len(start.names)), [1.0, 0.7]))


def _in_own_units(point: Point, start: LinearFit) -> tuple[Array, Array, float]:
    """Give the slopes, their covariance, and the noise's standard deviation."""
    (scale, whitening), k = _standardising(start), len(start.names)
    if np.linalg.eigvalsh(point.information)[0] <= 0:
        raise ConvergenceError("The tobit's likelihood is flat at its maximum. Use fewer regressors, or more units.")
    b, h = point.theta[:k], point.theta[k]
    back = start.basis.to_coef @ whitening * scale
    jacobian = back @ np.column_stack([np.eye(k) / h, -b / h**2, np.zeros(k)])
    matrix = jacobian @ np.linalg.solve(point.information, jacobian.T)
    return start.coef + back @ b / h, (matrix + matrix.T) / 2, float(scale / h)


def _censored(side: Array, limits: tuple[float, float]) -> str:
    ends = zip((1, -1), ("below", "above"), limits, strict=True)
    counts = [f"{(side == sign).sum():,} at or {word} {limit:g}" for sign, word, limit in ends if np.isfinite(limit)]
    return ", ".join(counts) or "none"


def _missed_limits(y: Array, side: Array, limits: tuple[float, float]) -> list[str]:
    """Warn of a limit that censors nothing, though rows pile up at that end; `_notes` speaks if neither does."""
    return [
        caveat(
            f"No outcome reaches {name}={limit:.10g}, but {n:,} lie at {end:.10g} and count as uncensored.",
            advice=f"If they are censored, pass {name}={end!r}.",
        )
        for name, limit, end in zip(("lower", "upper"), limits, (float(y.min()), float(y.max())), strict=True)
        if side.any() and np.isfinite(limit) and end != limit and (n := int((y == end).sum())) > 1
    ]


def _notes(design: Design, clipped: Array, side: Array, ratio: float) -> list[str]:
    notes: list[str] = []
    if beyond := int((clipped != design.y).sum()):
        note = f"The outcome lies beyond a limit in {counted(beyond, 'row')}, taken as censored at that limit."
        notes.append(caveat(note, DataWarning, "Check lower= and upper=."))
    if not side.any():
        notes.append(caveat("No outcome is censored, so this is the linear model.", advice="Check lower= and upper=."))
    if not ratio:
        notes.append(caveat("The variance of the unit effect was estimated as 0, so the model is the pooled tobit."))
    if lags := outcome_lags(design.formula):
        notes.append(f"{lags[0].name} is a lag of the outcome, so it is correlated with any unit effect: expect bias.")
    return notes
