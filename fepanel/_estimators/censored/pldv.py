"""The random-effects tobit."""

import copy
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from fepanel._algebra.least_squares import LinearFit, find_basis, floors_of
from fepanel._data import IndexSpec, TimeStep
from fepanel._design import Design
from fepanel._design.restrict import without_rows
from fepanel._estimators.censored.tobit import CensoredMean, LatentMean, Tobit
from fepanel._fitting import assemble
from fepanel._fitting.error_model import likelihood_stats
from fepanel._fitting.estimator import estimator
from fepanel._fitting.lag_terms import outcome_lags
from fepanel._fitting.likelihood import Maximum, maximise
from fepanel._fitting.linear import check_not_empty
from fepanel._fitting.options import Options
from fepanel._fitting.panel import panel_design, panel_of, read_formula, static_designer
from fepanel._fitting.residual_fit import fits_perfectly
from fepanel._fitting.transforms import demeaned, in_levels, with_effects
from fepanel._results.ercomp import ErrorComponents, variances_text
from fepanel._results.fitted import OneOrSeveral
from fepanel._results.saving import saved
from fepanel._rows import thread_limit
from fepanel._support import Array, caveat, counted, listing
from fepanel.errors import DataWarning, EstimationError, FormulaError, OptionError
from fepanel.vcov import SmallSample
from fepanel.vcov._resolve import ClusterSpec, VcovSpec

# The effect's standard deviation counts as zero below this share of the noise's.
_ZERO = 1e-6


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TobitResult(OneOrSeveral):
    """A model from `pldv`: a `Result` that also has `ercomp()`. Xb is the mean of the latent, uncensored outcome."""

    _components: ErrorComponents

    @saved
    def ercomp(self) -> ErrorComponents:
        """Give the variances of the noise and of the unit effects, as `sigma2`."""
        return copy.deepcopy(self._components)


@estimator()
def pldv(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    *,
    lower: float | None = 0,
    upper: float | None = None,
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
) -> TobitResult:
    """Fit the random-effects tobit by maximum likelihood.

    The latent outcome is Xb + a_i + e_it, with a and e independent and normal, and it is seen only between the
    limits. a_i is integrated out by adaptive Gauss-Hermite quadrature, with nodes added until the estimates stay put.
    The covariance is the inverse of the observed information, and tests are z tests. A clustered one puts that
    around the clusters' summed scores, times G/(G-1).

    Args:
        formula: `y ~ regressors`. It can run Python, so it must come from someone you trust.
        index: `(unit, time)`, or `(unit, None)`. By default, a named two-level MultiIndex.
        lower: Outcomes at or below this are censored; None for no such limit.
        upper: Outcomes at or above this are censored.
        vcov: "iid" (the default), "cluster" or "bootstrap". Scores belong to units, so "hetero" means "cluster".
        cluster: A column, or a list of them, whose groups hold whole units.

    Returns:
        A `Result` that also has `ercomp()`. Its slopes, fitted values and predictions are for the latent outcome;
        `predict` and `margins` take `type="censored"` for the outcome as it is seen.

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
    designer = static_designer(data, options, "random", "individual", "bvk")
    covariance = options.covariance(parsed, designer)
    options.refuse_idle_ssc(covariance)
    design = panel_design(designer, parsed, needs=covariance.columns)
    check_not_empty(design)
    limits = _as_stored(limits[0], design.y), _as_stored(limits[1], design.y)
    y, side = np.clip(design.y, *limits), (design.y <= limits[0]) * 1.0 - (design.y >= limits[1])
    with thread_limit(None):
        levels = in_levels(design)
        levels.block[0] = y
        start = levels.solve()
        assemble.warn_collinear(start.collinear)
        _check_identified(design, start, side == 0)
        found = _maximum(design, start, side)
    coef, (sigma, sigma_u) = found.parameters[:-2], found.parameters[-2:].tolist()
    sigma_u = sigma_u if sigma_u > _ZERO * sigma else 0.0
    notes = found.notes + _notes(design, y, side, sigma_u) + _missed_limits(y, side, limits)
    components = ErrorComponents({"idios": sigma**2, "id": sigma_u**2}, None, "maximum likelihood")
    panel, ancillary = panel_of(design.sample), {"sigma_e": sigma, "sigma_u": sigma_u}
    stats = {"sigma_u": sigma_u, "sigma_e": sigma, "rho_u": sigma_u**2 / (sigma**2 + sigma_u**2)}
    core = assemble.core_from(
        design,
        assemble.describe(design, "Random-effects tobit", ("ll",), notes),
        start.names,
        coef,
        (found.fit(design, start, None if ssc is None else options.rules), covariance),
        ancillary=ancillary,
        means={"response": LatentMean(), "censored": CensoredMean(limits, (sigma, sigma_u))},
        collinear=start.collinear,
        stats=likelihood_stats(found.ll, coef.size + 1, design.nobs) | stats | {"n_units": panel.unit.n_levels},
        facts=(
            ("Panel", panel.shape()),
            ("Censored", _censored(side, limits)),
            ("Variances", variances_text(components)),
        ),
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
    if fits_perfectly(uncensored, demeaned(with_effects(uncensored, "individual")).solve().ssr):
        raise EstimationError(
            "The regressors and the unit effects fit the uncensored outcomes perfectly, so the effects cannot be told "
            "from the noise. pldv needs units with several uncensored rows, in which the outcome varies."
        )


def _maximum(design: Design, start: LinearFit, side: Array) -> Maximum:
    """Climb on the standardised residuals of least squares. Give the slopes and the two standard deviations."""
    scale = np.sqrt(start.ssr / start.resid.size)
    found = maximise("pldv", design, start, Tobit(start.resid / scale, side))
    *b, h, s = found.parameters
    scaled = np.array([*b, 1.0, s]) * scale / h
    jacobian = np.eye(scaled.size) * scale / h
    jacobian[:, -2] = -scaled / h
    scaled[:-2] += start.coef
    return found.restated(scaled, jacobian)._replace(ll=found.ll - float((side == 0).sum() * np.log(scale)))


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


def _notes(design: Design, clipped: Array, side: Array, sigma_u: float) -> list[str]:
    notes: list[str] = []
    if beyond := int((clipped != design.y).sum()):
        note = f"The outcome lies beyond a limit in {counted(beyond, 'row')}, taken as censored at that limit."
        notes.append(caveat(note, DataWarning, "Check lower= and upper=."))
    if not side.any():
        notes.append(caveat("No outcome is censored, so this is the linear model.", advice="Check lower= and upper=."))
    if not sigma_u:
        notes.append(caveat("The variance of the unit effect was estimated as 0, so the model is the pooled tobit."))
    if lags := outcome_lags(design.formula):
        notes.append(f"{lags[0].name} is a lag of the outcome, so it is correlated with any unit effect: expect bias.")
    return notes
