"""General feasible GLS for wide panels: one unrestricted covariance across periods, shared by all units."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from fepanel._absorb.effects import reciprocal
from fepanel._algebra.dummies import dummy_block
from fepanel._algebra.least_squares import least_squares
from fepanel._boundary import check_choice
from fepanel._data import Factor, IndexSpec, TimeStep
from fepanel._design import Design, Matrix
from fepanel._design.restrict import without_rows
from fepanel._fitting import assemble
from fepanel._fitting.error_model import ErrorModelResult, error_core
from fepanel._fitting.estimator import estimator
from fepanel._fitting.grid import lies_within
from fepanel._fitting.linear import net_outcome
from fepanel._fitting.nickell import nickell_note
from fepanel._fitting.options import Options
from fepanel._fitting.panel import panel_design, panel_designer, read_formula
from fepanel._fitting.start import Start, start_fit
from fepanel._fitting.transforms import adjacent_rows
from fepanel._formula import EffectTerm, column_expr
from fepanel._support import Array, caveat, counted, listing, require_memory
from fepanel.errors import CovarianceWarning, EstimationError, OptionError
from fepanel.vcov import Estimate
from fepanel.vcov._traits import LINEAR

_MODELS = {"within": "within", "pooling": "pooled", "fd": "first differences"}
# A pivot at or below this share of the largest variance eliminates nothing.
_PIVOT = 1e-10
_CHUNK_CELLS = 1 << 21
# The table of units by periods is dense while it has at most this many cells to a row.
_DENSE_FILL = 4
_INDEFINITE = (
    "The covariance across periods is not positive semi-definite, as can happen in an unbalanced panel. "
    "The combinations of periods with a negative variance were given no weight."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PGGLSResult(ErrorModelResult):
    """A model fitted by `pggls`."""

    _sigma: pd.DataFrame
    _differenced: bool

    @property
    def sigma(self) -> pd.DataFrame:
        """The estimated covariance of a unit's errors across periods; NaN for two periods that no unit shares."""
        return self._sigma.copy()

    def fixef(self) -> dict[str, pd.Series]:
        """Give the estimated effects by level, such that Xb + effects + residual = y."""
        if self._differenced:
            self._core.refuse("fixef", "differences do not identify the levels of the effects")
        return super().fixef()

    def _linear_prediction(self, newdata: Any) -> pd.Series:
        if self._differenced:
            self._core.refuse("predict on new data", "it describes differences, not levels. Use fitted()")
        return super()._linear_prediction(newdata)


@estimator()
def pggls(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    *,
    model: Literal["within", "pooling", "fd"] = "within",
    effect: Literal["individual", "time"] = "individual",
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
) -> PGGLSResult:
    """Fit general feasible GLS, where all units share one unrestricted covariance of the errors across periods.

    After the transform and OLS, Omega[s, t] is the mean of e_is e_it over the units seen in both periods. With A_i a
    generalised inverse of unit i's block, V = (sum X_i' A_i X_i)^-1 and b = V sum X_i' A_i y_i, with z tests. It
    needs at least as many units as periods, warns with under twice as many, and is reliable only with many more.

    Args:
        formula: `y ~ regressors | effects`. Effects are held as dummies, up to 1,000 of them.
        vcov: The model's own, "iid", or "bootstrap".
        model: "within", "pooling", or "fd", which keeps its intercept unless the formula says `- 1`.
        effect: "individual", or "time" to swap the roles of units and periods.
        cluster: Refused: the error model already allows any correlation within a unit.
        ssc: Refused: the covariance has no small-sample factor.

    Returns:
        A `Result` with `sigma`, the estimated Omega.

    Example:
        >>> m = fp.pggls("I ~ CF + Q", fp.datasets.investment(firms=200, years=5), index=("firm", "year"))
        >>> m.sigma.shape
        (5, 5)
    """
    options = Options.of("pggls", locals())
    options.refuse_covariance("For a sandwich, use plm or feols.")
    check_choice("model", model, _MODELS)
    check_choice("effect", effect, ("individual", "time"))
    if (model, effect) == ("fd", "time"):
        raise OptionError('Units have no order to take differences in. Use effect="individual" with model="fd".')
    parsed = read_formula("pggls", formula, "instruments")
    designer = panel_designer(data, options)
    step = -1 if effect == "time" else 1
    across, along = (designer.index.columns if designer.index else ())[::step]
    if model == "within":
        own = EffectTerm((column_expr(across),))
        parsed = dataclasses.replace(parsed, effects=tuple(dict.fromkeys((own, *parsed.effects))))
    design = panel_design(designer, parsed)
    notes = _check_size(design.sample.factor(across), design.sample.factor(along), model, effect) + nickell_note(design)
    design, start = _transformed(design, design.sample.factor(across), model)
    groups, periods = design.sample.factor(across), design.sample.factor(along)
    sigma, white, is_indefinite = _whiten(start, groups, periods)
    solution = least_squares(white, start.ols.names)
    if solution.collinear:
        lost = listing(dict.fromkeys(name or "the effects" for name in solution.collinear))
        raise EstimationError(f"The estimated covariance leaves no information on {lost}. Use plm, with clusters.")
    if is_indefinite:
        notes.append(caveat(_INDEFINITE, CovarianceWarning))
    info = assemble.describe(design, f"General FGLS ({_MODELS[model]})", ("r2", "rmse"), notes)
    if model == "fd":  # Differences remove the unit effects, and a table must say so.
        info = dataclasses.replace(info, effects={across: groups.n_levels} | info.effects)
    shown = solution.basis.to_coef[start.n_hidden :]
    traits = dataclasses.replace(LINEAR, correlated_units=effect == "time", independent_periods=effect == "time")
    core = error_core(
        design,
        info,
        dict(zip(start.names, solution.coef[start.n_hidden :], strict=True)),
        (traits, Estimate(shown @ solution.basis.bread @ shown.T, np.inf, "GLS")),
        start.block[0] - solution.coef @ start.block[1:],
        [("Errors", f"any covariance across {along}, the same for each {across}")],
        {},
        start.collinear,
        has_mean=model != "fd",
    )
    labels = periods.labels.set_names(along)
    frame = pd.DataFrame(sigma, labels, labels)
    return PGGLSResult(core, _sigma=frame, _differenced=model == "fd")


def _check_size(groups: Factor, periods: Factor, model: str, effect: str) -> list[str]:
    many, few = ("unit", "period") if effect == "time" else ("period", "unit")
    sizes = f"pggls estimates a covariance across {counted(periods.n_levels, many)} from only "
    sizes += counted(groups.n_levels, few)
    advice = 'Use fgls for a long panel, or feols with clustered errors or vcov="PCSE".'
    if groups.n_levels < periods.n_levels - (model != "pooling"):
        raise EstimationError(f"{sizes}, so it is singular. {advice}")
    if groups.n_levels >= 2 * periods.n_levels:
        return []
    note = f"{sizes}, so these standard errors are far too small. {advice}"
    return [caveat(note)]


def _transformed(design: Design, groups: Factor, model: str) -> tuple[Design, Start]:
    """Fit OLS after the model's transform, which also applies to the dummies of any further effects."""
    others = [effect for effect in design.effects if model == "pooling" or not lies_within(effect, groups)]
    hidden = dummy_block(others, design.y.size, "pggls")
    if model != "fd":
        return design, start_fit(design, design.effects[: model == "within"], hidden)
    source, later = adjacent_rows(design.sample)
    slopes = {name: x - x[source] for name, x in zip(*design.x, strict=True) if name != "Intercept"}
    columns = ({"Intercept": np.ones(source.size)} if design.formula.intercept else {}) | slopes
    y = net_outcome(design)
    changes = dataclasses.replace(design, y=y - y[source], offset=None, x=Matrix([*columns], [*columns.values()]))
    changes = without_rows(changes, source < 0, "no previous period")
    return changes, start_fit(changes, (), hidden[:, later] - hidden[:, source[later]])


def _whiten(start: Start, groups: Factor, periods: Factor) -> tuple[Array, Array, bool]:
    """Give Omega, the columns times a square root of each unit's weight, and whether any pivot was negative."""
    order = np.lexsort((periods.codes, groups.codes))
    starts = np.cumsum(groups.counts) - groups.counts
    omega = _covariance(start.ols.resid, groups, periods)
    white, floor, lowest = np.empty(start.block.shape), _PIVOT * omega.diagonal().max(), 0.0
    # Units with equally many rows go together, each on its own periods alone.
    for size in np.unique(groups.counts):
        rows = order[starts[groups.counts == size, None] + np.arange(size)]
        own = periods.codes[rows]
        _, first, pattern = np.unique(own.view(f"V{own[0].nbytes}").ravel(), return_index=True, return_inverse=True)
        step = max(_CHUNK_CELLS // size**2, 1)
        for low in range(0, first.size, step):
            seen, units = own[first[low : low + step]], (pattern >= low) & (pattern < low + step)
            part, local = start.block[:, rows[units]], pattern[units] - low
            pivots = _eliminate(omega[seen[:, :, None], seen[:, None, :]], part, local, floor)
            white[:, rows[units]] = part * np.sqrt(reciprocal(pivots * (pivots > floor)))[local]
            lowest = min(lowest, pivots.min())
    return omega, white, lowest < -floor


def _covariance(resid: Array, groups: Factor, periods: Factor) -> Array:
    """Average the residuals' products over the units that two periods share; NaN if they share none."""
    shape, at = (groups.n_levels, periods.n_levels), (groups.codes, periods.codes)
    require_memory(6 * shape[1] ** 2, f"A covariance across {shape[1]:,} periods", "Use feols with clustered errors.")

    def products(values: Array) -> Array:
        table = sparse.csr_array((values, at), shape)
        if shape[0] * shape[1] > _DENSE_FILL * values.size:
            return (table.T @ table).toarray()
        table = table.toarray()
        return table.T @ table

    shared = products(np.ones(resid.size))
    return products(resid) / np.where(shared > 0, shared, np.nan)


def _eliminate(blocks: Array, tables: Array, pattern: Array, floor: float) -> Array:
    """Factor each pattern's block as L D L', in time order; apply L^-1 to `tables` in place, and give D."""
    pivots = np.empty(blocks.shape[:2])
    for j in range(blocks.shape[1]):
        pivots[:, j] = pivot = blocks[:, j, j]
        column = blocks[:, j + 1 :, j]
        multipliers = column / np.where(np.abs(pivot) > floor, pivot, np.inf)[:, None]
        blocks[:, j + 1 :, j + 1 :] -= multipliers[:, :, None] * column[:, None, :]
        tables[:, :, j + 1 :] -= multipliers[pattern] * tables[:, :, j, None]
    return pivots
