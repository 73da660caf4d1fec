"""Feasible GLS for long panels and single series, from Prais-Winsten to Parks-Kmenta."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from fepanel._algebra.by_group import group_means
from fepanel._algebra.least_squares import LinearFit
from fepanel._algebra.partial import partial_out
from fepanel._boundary import check_choice, check_flag
from fepanel._data import Clock, Frame, IndexSpec, TimeStep, level_text, panel_index
from fepanel._design import Design
from fepanel._design.restrict import without_rows
from fepanel._estimators.gls.passes import Pass, Passes
from fepanel._estimators.gls.structure import USE_PCSE
from fepanel._fitting import assemble
from fepanel._fitting.error_model import ErrorModelResult, error_core
from fepanel._fitting.estimator import estimator
from fepanel._fitting.grid import check_balanced, ranked_clock, spans
from fepanel._fitting.lag_terms import outcome_lags
from fepanel._fitting.nickell import nickell_note
from fepanel._fitting.options import Options, WeightsType
from fepanel._fitting.panel import open_panel, read_formula
from fepanel._fitting.start import start_fit
from fepanel._results.summary import Facts
from fepanel._support import Array, caveat, counted, listing, warn
from fepanel.errors import DataWarning, EstimationError, OptionError
from fepanel.vcov import Covariance, Estimate, SmallSample
from fepanel.vcov._resolve import ClusterSpec, VcovSpec
from fepanel.vcov._traits import LINEAR

# Effects that leave less than this of standard normal noise leave only their solver's error.
_EXACT = 1e-10
_PANELS = {"iid": "one variance", "hetero": "a variance for each unit", "correlated": "correlated across units"}
_LONG_PANEL = 30


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FGLSResult(ErrorModelResult):
    """A model fitted by `fgls`."""

    iterations: int
    """The number of GLS passes; 1 for the two-step estimate."""
    _rho: float | pd.Series | None

    @property
    def rho(self) -> float | pd.Series | None:
        """The autocorrelation: a float if it is common, a Series by unit for ar="panel", and None with no AR term."""
        return self._rho.copy() if isinstance(self._rho, pd.Series) else self._rho


@estimator()
def fgls(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    *,
    panels: Literal["iid", "hetero", "correlated"] = "iid",
    ar: Literal["common", "panel"] | None = None,
    iterate: bool = False,
    keep_first: bool = True,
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
) -> FGLSResult:
    """Fit y = Xb + effects + e by feasible GLS, with errors that are AR(1) in time and unequal or correlated by unit.

    OLS residuals give rho. Every column becomes z_t - rho z_(t-1), and sqrt(1 - rho^2) z_t where the period before
    is absent. OLS on those gives the covariance Omega across units, and GLS gives b with V = (X' Omega^-1 X)^-1.
    Panels have z tests. A single series has the variance SSR/(n - k) and t tests on n - k df.

    Args:
        formula: `y ~ regressors | effects`. The effects are fitted as dummies would be.
        index: `(unit, time)`, or `time` for a single series.
        panels: "iid" for one variance, "hetero" for one by unit, "correlated" for a full matrix across units. The
            last needs a balanced panel with T >= N, and warns when T < 2N. "hetero" and ar="panel" warn when T < 30.
        ar: None, "common" for one rho, or "panel" for one by unit.
        iterate: Repeat until no coefficient moves by a relative 1e-9; ConvergenceError after 10,000 passes.
        keep_first: True is Prais-Winsten. False is Cochrane-Orcutt, which drops the rows with no period before.
        vcov: By default the GLS covariance. "PCSE", or any other sandwich, is computed on the transformed data;
            panels="correlated" takes none.
        ssc: The small-sample rules of a sandwich.
        weights: Analytic weights. The error model then describes sqrt(weight) times the error.
        weights_type: Only "analytic": a row that stood for several would repeat its period.

    Returns:
        A `Result` with `rho`, `iterations` and `converged`. Residuals are y - Xb - effects, not filtered.

    Example:
        >>> df = fp.datasets.grunfeld()
        >>> m = fp.fgls("invest ~ value + capital", df, index=("firm", "year"), panels="hetero", ar="common")
        >>> round(m.rho, 2)
        0.93
    """
    options = Options.of("fgls", locals())
    check_flag("iterate", iterate)
    _check_options(panels, ar, check_flag("keep_first", keep_first), weights_type)
    if panels == "correlated":
        options.refuse_covariance('A sandwich needs panels="iid".', ' with panels="correlated"')
    design, covariance, columns = _open(formula, data, options)
    options.refuse_idle_ssc(covariance)
    is_series = len(columns) == 1
    if is_series and (panels != "iid" or ar == "panel"):
        raise OptionError('A single series has no units to compare. Use panels="iid" and ar="common".')
    if panels == "hetero":
        design = _without_exact_units(design, columns[0])
    clock = design.sample.clock("fgls") if ar else ranked_clock(design.sample, columns)
    if iterate and not keep_first and any(spans(effect, clock.time) for effect in design.effects):
        raise OptionError(
            "Without the first rows, the first period's effect is not identified, and nor are the residuals that "
            "iteration needs. Use keep_first=True, or iterate=False."
        )
    start = start_fit(design)
    passes = Passes(design, start, clock, panels, ar, keep_first)
    assemble.check_enough_rows(int(passes.runs.used.sum()), start.n_parameters)
    notes = _check_parks(clock, passes) if panels == "correlated" else _short_panel_note(clock, panels, ar)
    design, solution, resid = _in_data_order(design, passes, passes.run(iterate))
    notes += _clipping_note(passes, ar) + (_lagged_outcome_note(design) if ar else []) + nickell_note(design)
    if panels == "correlated" and any(spans(effect, design.sample.factor(columns[1])) for effect in design.effects):
        notes.append(
            caveat(f"Time effects leave the covariance across units nearly singular, and unreliable. {USE_PCSE}")
        )
    df = design.nobs - start.n_parameters + len(solution.collinear) if is_series else np.inf
    traits = dataclasses.replace(LINEAR, family="gls", whitened=True, serial_errors=bool(ar))
    if panels == "correlated":
        traits = dataclasses.replace(traits, correlated_units=True, independent_periods=not ar)
    fit = assemble.fit_of(design, solution, options.rules, traits, z_tests=not is_series)
    own = Estimate((fit.bread + fit.bread.T) / 2 * (design.nobs / df if is_series else 1.0), df, "GLS")
    fit = dataclasses.replace(fit, weights=None, model_based=own)
    rho = _reported_rho(passes, ar, columns[0])
    stats = {"rho": rho} if isinstance(rho, float) else {}
    core = error_core(
        design,
        assemble.describe(design, _name(panels, ar, keep_first), (*stats, "r2", "rmse"), notes),
        dict(zip(solution.names, solution.coef, strict=True)),
        # Whitening across units mixes their rows, so that no sandwich by row or unit would mean anything.
        (traits, own) if panels == "correlated" else (fit, covariance),
        resid,
        _details(None if is_series else panels, rho, passes.count if iterate else None),
        stats,
        start.collinear + solution.collinear,
    )
    return FGLSResult(core, iterations=passes.count, _rho=rho)


def _check_options(panels: str, ar: str | None, keep_first: bool, weights_type: str) -> None:
    check_choice("panels", panels, _PANELS)
    check_choice("ar", ar, (None, "common", "panel"))
    if weights_type == "frequency":
        raise OptionError("fgls takes only analytic weights: a row that stood for several would repeat its period.")
    if ar is None and not keep_first:
        raise OptionError('keep_first=False drops the rows that an AR filter cannot lag. Add ar="common".')


def _open(formula: str, data: Any, options: Options) -> tuple[Design, Covariance, tuple[str, ...]]:
    """Build the design of a panel or of a single series; give the index's columns too."""
    model, index = (
        read_formula("fgls", formula, "instruments"),
        panel_index(Frame(data), options.index, options.panel_id),
    )
    if index is None:
        raise OptionError('fgls needs the index. Pass index=("unit", "time"), or index="time" for one series.')
    if index.unit is not None:
        return *open_panel(model, data, options), index.columns
    designer = options.designer(data)
    covariance = options.covariance(model, designer)
    return designer.build(model, needs=[index.time, *covariance.columns]), covariance, index.columns


def _without_exact_units(design: Design, unit: str) -> Design:
    """Drop the units that the effects would fit exactly whatever their outcome, which have no variance to estimate."""
    if not design.effects:
        return design
    units, noise = design.sample.factor(unit), np.random.default_rng(0).normal(size=(2, design.y.size))
    left = partial_out(dataclasses.replace(design, weights=None), list(noise)).block
    exact = group_means(units, left**2).sum(axis=0) < _EXACT
    if not exact.any() or exact.all():
        return design
    shown = listing(map(level_text, units.labels[exact]))
    warn(
        f"Dropped {counted(int(exact.sum()), 'unit')} that the effects fit exactly: {shown}. See .dropped.", DataWarning
    )
    return without_rows(design, exact[units.codes], "in units that the effects fit exactly")


def _name(panels: str, ar: str | None, keep_first: bool) -> str:
    """Name the model so that a table tells different error models apart."""
    named = "Parks-Kmenta" if panels == "correlated" else "Prais-Winsten" if keep_first else "Cochrane-Orcutt"
    features = {
        "heteroskedastic": panels == "hetero",
        "correlated": panels == "correlated" and ar is None,
        "rho by unit": ar == "panel",
        "no first rows": panels == "correlated" and not keep_first,
    }
    details = ", ".join(feature for feature, applies in features.items() if applies)
    return ("FGLS" if ar is None else named) + f" ({details})" * bool(details)


def _lagged_outcome_note(design: Design) -> list[str]:
    lags = outcome_lags(design.formula)
    if not lags:
        return []
    return [
        f"{lags[0].name} is a lag of the outcome, so under AR errors the OLS start is inconsistent and these "
        "standard errors ignore the estimation of rho. Consider adl(), which models the dynamics by lags alone."
    ]


def _short_panel_note(clock: Clock, panels: str, ar: str | None) -> list[str]:
    periods = float(np.median(clock.unit.counts))
    own = " and ".join(["variance"] * (panels == "hetero") + ["rho"] * (ar == "panel"))
    if not own or periods >= _LONG_PANEL:
        return []
    note = (
        f"With {periods:g} periods to estimate each unit's {own}, these standard errors are too small: they take "
        "noisy weights as known, and a sandwich does too."
    )
    return [caveat(note, advice='Use feols with vcov="CR2", which needs no weights.')]


def _check_parks(clock: Clock, passes: Passes) -> list[str]:
    check_balanced(clock, 'panels="correlated"', USE_PCSE)
    n_units = clock.unit.n_levels
    n_periods = int(passes.runs.used.sum()) // n_units
    if n_periods < n_units:
        raise EstimationError(
            f"The covariance across {n_units:,} units is singular with only {n_periods:,} periods: "
            f'panels="correlated" needs at least as many periods as units. {USE_PCSE}'
        )
    if n_periods >= 2 * n_units:
        return []
    note = (
        f"With {n_periods:,} periods for {n_units:,} units, the covariance across units is poorly estimated and "
        f"these standard errors are far too small (Beck and Katz 1995). {USE_PCSE}"
    )
    return [caveat(note)]


def _reported_rho(passes: Passes, ar: str | None, unit: str) -> float | pd.Series | None:
    if ar == "panel":
        return pd.Series(passes.rho, passes.runs.labels.set_names(unit), name="rho", copy=True)
    return float(passes.rho[0]) if ar else None


def _clipping_note(passes: Passes, ar: str | None) -> list[str]:
    if not passes.clipped.any():
        return []
    units = listing(map(level_text, passes.runs.labels[passes.clipped]))
    note = f"The autocorrelation rho was outside [-1, 1] for {units}, and was clipped to that range"
    if ar == "common":
        return [f"{note} before averaging."]
    return [caveat(f"{note}.", advice='Their errors may not be stationary: consider ar="common", or differences.')]


def _details(panels: str | None, rho: float | pd.Series | None, n_passes: int | None) -> Facts:
    parts = [] if panels is None else [_PANELS[panels]]
    if isinstance(rho, pd.Series):
        parts.append(f"AR(1) by unit, with rho from {rho.min():.3f} to {rho.max():.3f}")
    else:
        parts.append("no autocorrelation" if rho is None else "AR(1)")
    steps = "two-step" if n_passes is None else f"iterated; converged in {n_passes:,} passes"
    return [("Errors", "; ".join(parts)), ("Estimation", steps)]


def _in_data_order(design: Design, passes: Passes, last: Pass) -> tuple[Design, LinearFit, Array]:
    """Give the design, the whitened solution and the plain residuals, on the rows that the filter kept."""
    place = np.empty_like(passes.order)
    place[passes.order] = np.arange(place.size)
    used = passes.runs.used[place]
    if not used.all():
        design, place = without_rows(design, ~used, "no previous period"), place[used]
    solution = last.solution
    assemble.warn_collinear(solution.collinear)
    basis = solution.basis._replace(values=solution.basis.values.take(place, axis=1))
    return design, solution._replace(resid=solution.resid[place], basis=basis), (last.resid / passes.root)[place]
