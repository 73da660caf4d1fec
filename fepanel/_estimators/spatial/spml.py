"""Maximum likelihood for a panel with a spatial lag or spatial errors."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from fepanel._boundary import check_choice, check_flag
from fepanel._data import IndexSpec, TimeStep
from fepanel._data.spatial_weights import SpatialWeights
from fepanel._design import Matrix
from fepanel._estimators.spatial.lee_yu import Removed, bias_notes, removed_by_lee_yu
from fepanel._estimators.spatial.likelihood import SpatialLikelihood, SpatialProfile
from fepanel._fitting import assemble
from fepanel._fitting.error_model import ErrorModelResult, error_core, likelihood_stats
from fepanel._fitting.estimator import estimator
from fepanel._fitting.grid import balanced_clock
from fepanel._fitting.nickell import nickell_note
from fepanel._fitting.options import Options
from fepanel._fitting.panel import panel_design, panel_designer, read_formula
from fepanel._fitting.start import start_fit
from fepanel._results import Core, Result
from fepanel._results.saving import saved
from fepanel._support import Array
from fepanel.errors import EstimationError, FormulaError, OptionError
from fepanel.vcov import Estimate
from fepanel.vcov._traits import LINEAR

_IMPACTS = ("direct", "indirect", "total")
_IMPACTS_NOTE = "A coefficient is not the regressor's effect, which spreads through W. See .impacts()."
_NO_INFORMATION = 1e-10


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SpatialResult(ErrorModelResult):
    """A model fitted by `spml`. Its last coefficient is the spatial one."""

    sigma2: float
    """The variance of the independent errors, SSR/n, with n as the likelihood counts it."""
    _impact_factors: Array
    """(2, 3): what multiplies a coefficient in each impact, and the derivatives by p."""
    _spillover: Array | None
    """pWy on the rows used; None in the error model."""

    @saved
    def impacts(self, level: float = 0.95) -> pd.DataFrame:
        """Give each regressor's average direct, indirect and total impact, as `tidy` gives coefficients.

        With S = (I - pW)^-1, the direct impact is b tr(S)/N, the total is b sum(S)/N, and the indirect is their
        difference (LeSage and Pace 2009). Errors come by the delta method. In the error model the direct and total
        impacts are b, and the indirect one is zero.
        """
        slopes = [j for j, name in enumerate(self._core.names[:-1]) if name != "Intercept"]
        values, derivatives = self._impact_factors
        jacobian = np.kron(np.eye(len(self._core.names))[slopes], values[:, None])
        jacobian[:, -1] = np.kron(self._core.coef[slopes], derivatives)
        rows = pd.MultiIndex.from_product([[self._core.names[j] for j in slopes], _IMPACTS], names=["term", "impact"])
        derived = Core(
            nobs=self.nobs,
            info=self._core.info,
            names=tuple(map(str, range(len(rows)))),
            coef=np.kron(self._core.coef[slopes], values) + 0.0,  # Adding zero turns -0.0 into 0.0.
            estimate=Estimate(jacobian @ self._core.estimate.matrix @ jacobian.T, np.inf, ""),
        )
        return Result(derived).tidy(level).set_axis(rows)

    def _slope_part(self, x: Matrix, n_rows: int) -> Array:
        return super()._slope_part(x.joined(Matrix([self._core.names[-1]], [np.zeros(n_rows)])), n_rows)

    def _linear_predictor(self) -> Array:
        return super()._linear_predictor() - (0.0 if self._spillover is None else self._spillover)

    def _linear_prediction(self, newdata: Any) -> pd.Series:
        if self._spillover is not None:
            self._core.refuse(
                "predict on new data", "each outcome depends on all the others. Use fitted() or impacts()"
            )
        return super()._linear_prediction(newdata)


@estimator()
def spml(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    *,
    W: Any = None,
    spatial: Literal["lag", "error"] = "lag",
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
    lee_yu: bool = False,
) -> SpatialResult:
    """Fit a spatial lag, y = pWy + Xb + effects + e, or spatial errors, u = pWu + e, by Gaussian ML.

    ll = -n/2 (log(2 pi SSR/n) + 1) + T log det(I - pW) is maximised between the reciprocals of the smallest and
    largest real parts of W's eigenvalues. The effects are fitted as dummies would be, as in R's splm.
    V is the inverse of the expected information, with z tests.

    Args:
        formula: `y ~ regressors | effects`.
        data: A balanced panel, as a pandas or polars frame or an Arrow table.
        vcov: The model's own, "iid", or "bootstrap".
        W: The spatial weights, used as given: a DataFrame labelled by unit, libpysal weights, or an array or
            SciPy sparse matrix in sorted-unit order.
        spatial: "lag" or "error".
        cluster: Refused: the covariance comes from the likelihood.
        ssc: Refused: the covariance has no small-sample factor.
        lee_yu: Transform the unit and period effects away (Lee and Yu 2010), which removes their bias. Unit effects
            make T into T - 1. Period effects make N into N - 1, and take log(1 - p) from log det(I - pW); they need
            a W whose rows have one sum.

    Returns:
        A `Result` whose coefficients end with `spatial_lag` or `spatial_error`, with `impacts()` and `sigma2`.
        Residuals are y - pWy - Xb - effects in the lag model, and u in the error model.

    Example:
        >>> ring = np.roll(np.eye(11), 1, axis=1)
        >>> m = fp.spml("invest ~ value | firm", fp.datasets.grunfeld(), index=("firm", "year"), W=(ring + ring.T) / 2)
        >>> list(m.coef().index)
        ['value', 'spatial_lag']
    """
    options = Options.of("spml", locals())

    options.refuse_covariance("The spatial weights go in W=.")
    check_choice("spatial", spatial, ("lag", "error"))
    if W is None:
        raise OptionError("spml needs the spatial weights. Pass W=, a matrix with a row and a column for each unit.")
    model, name, is_lag = (
        read_formula("spml", formula, "instruments", "offsets"),
        f"spatial_{spatial}",
        spatial == "lag",
    )
    design = panel_design(panel_designer(data, options), model)
    if name in design.x.names:
        raise FormulaError(f"{name} names the spatial coefficient, and so cannot name a regressor. Rename the column.")
    grid = balanced_clock(design.sample, "spml")
    weights, start = SpatialWeights(W, grid.unit.labels), start_fit(design)
    assemble.check_enough_rows(design.nobs, start.n_parameters + 1)
    removed = removed_by_lee_yu(design, start, grid, weights) if check_flag("lee_yu", lee_yu) else Removed()
    likelihood = SpatialLikelihood(design, start, grid, weights, is_lag, removed)
    n_counted = likelihood.shape[0] * likelihood.shape[1]
    n_parameters = len(start.names) + 1 if lee_yu else start.n_parameters + 1
    notes = nickell_note(design) + ([] if lee_yu else bias_notes(design, start, grid)) + [_IMPACTS_NOTE] * is_lag
    p = likelihood.maximise()
    best, to_coef = likelihood.regression(p), start.ols.basis.to_coef
    innovations = likelihood.innovations(p, best.coef)
    spillover = p * likelihood.lag(design.y) if is_lag else None
    traces = (likelihood.spectrum.trace(p), *likelihood.spectrum.second_traces(p))
    mean = None if spillover is None else design.y - spillover - innovations
    low, high = likelihood.spectrum.bounds
    traits = replace(LINEAR, linear_in_lags=not is_lag, spatial=True, independent_periods=True)
    core = error_core(
        design,
        assemble.describe(design, f"Spatial {spatial} ML{' (Lee-Yu)' * lee_yu}", ("ll", "aic", "rmse"), notes),
        dict(zip((*start.names, name), (*(start.ols.coef + to_coef @ best.coef), p), strict=True)),
        (traits, Estimate(_covariance(likelihood, p, best, traces, mean, to_coef), np.inf, "ML")),
        innovations if is_lag else likelihood.unfilter(p, innovations),
        [("Spatial weights", _described(weights)), ("Estimation", f"converged, within ({low:.4g}, {high:.4g})")],
        likelihood_stats(likelihood.value(p), n_parameters, n_counted),
        start.collinear,
        has_mean=not is_lag,
    )
    return SpatialResult(
        core,
        sigma2=float(best.ssr / n_counted),
        _impact_factors=_impact_factors(likelihood, p, traces) if is_lag else np.array([[1.0, 0, 1], [0, 0, 0]]),
        _spillover=spillover,
    )


def _covariance(
    likelihood: SpatialLikelihood,
    p: float,
    best: SpatialProfile,
    traces: tuple[float, ...],
    mean: Array | None,
    to_coef: Array,
) -> Array:
    """Invert the information by blocks. `mean` is Xb + effects in the lag model, through which p also acts."""
    (n_units, n_periods), traces = likelihood.shape, likelihood.counted_traces(p, traces)
    variance, root = best.ssr / (n_units * n_periods), np.linalg.inv(best.factor)
    information = n_periods * (traces[1] + traces[2] - 2 * traces[0] ** 2 / n_units)
    shared = np.zeros(len(root))
    if mean is not None:
        column, x = likelihood.demean(likelihood.lag(likelihood.unfilter(p, mean[None])))[0], likelihood.columns[:-1]
        shared = root @ (root.T @ (x @ column))
        information += np.sum((column - shared @ x) ** 2) / variance
    if not information > _NO_INFORMATION * n_periods * traces[2]:
        raise EstimationError("The data carry no information on the spatial coefficient under this W. Check W.")
    direction = np.append(-to_coef @ shared, 1.0)
    matrix = np.outer(direction, direction) / information
    matrix[:-1, :-1] += variance * (to_coef @ root) @ (to_coef @ root).T
    return matrix


def _impact_factors(likelihood: SpatialLikelihood, p: float, traces: tuple[float, ...]) -> Array:
    """Use (I - pW)^-1 = I + pH, whose derivative is H + pHH."""
    size, solve = likelihood.weights.size, likelihood.spectrum.solver(p)
    reach = solve(np.ones((size, 1)), False)
    total = np.array([reach.mean(), solve(likelihood.weights.lag(reach), False).mean()])
    direct = np.array([size + p * traces[0], traces[0] + p * traces[1]]) / size
    return np.column_stack([direct, total - direct, total])


def _described(weights: SpatialWeights) -> str:
    alone = int((np.diff(weights.sparse.indptr) == 0).sum())
    sums = "rows sum to 1" if np.allclose(weights.row_sums[weights.row_sums != 0], 1) else "rows not standardised"
    return f"{weights.sparse.nnz / weights.size:.3g} neighbours on average, {sums}" + (
        f", {alone:,} with none" * bool(alone)
    )
