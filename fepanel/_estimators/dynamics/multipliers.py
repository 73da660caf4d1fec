"""Dynamic, cumulative and long-run multipliers of a model with lags, with delta-method errors."""

from html import escape
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import lapack

from fepanel._boundary import check_flag, check_integer, public
from fepanel._estimators.dynamics.arma import ArmaResult
from fepanel._estimators.dynamics.lags import largest_root, nonstationary_note
from fepanel._fitting.error_correction import ErrorCorrectionResult
from fepanel._fitting.lag_terms import column_names, split_lag
from fepanel._formula import Expr, term_name
from fepanel._results import Result, core_of, markdown
from fepanel._results.hypothesis import check_level
from fepanel._support import Array, listing, optional_import
from fepanel._support.console import for_console
from fepanel.errors import EstimationError, OptionError

MAX_HORIZON = 100_000


class Multipliers(pd.DataFrame):
    """A frame of multipliers by horizon, with `long_run`, `long_run_std_error` and `is_stationary` as attributes."""

    _metadata: ClassVar[list[str]] = ["long_run", "long_run_std_error", "is_stationary"]
    long_run: float
    long_run_std_error: float
    is_stationary: bool

    @public
    def plot(self, *, cumulative: bool = False, level: float = 0.95, ax: Any = None) -> Any:
        """Draw the multipliers, or their running sum and its limit, with a pointwise normal band; give the Axes."""
        names = (
            ["cumulative", "cumulative_std_error"]
            if check_flag("cumulative", cumulative)
            else ["multiplier", "std_error"]
        )
        values, errors = self[names].to_numpy().T
        margin = errors * special.ndtri((1 + check_level(level)) / 2)
        if ax is not None and not hasattr(ax, "fill_between"):
            raise OptionError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
        ax = optional_import("matplotlib.pyplot", "plot", "Plotting").subplots()[1] if ax is None else ax
        (line,) = ax.plot(self.index, values, marker="o", markersize=4)
        ax.fill_between(self.index, values - margin, values + margin, color=line.get_color(), alpha=0.2, linewidth=0)
        ax.axhline(0, color="0.3", linewidth=0.8)
        if cumulative and self.is_stationary:
            ax.axhline(self.long_run, color=line.get_color(), linestyle="--", linewidth=1, label="Long run")
            ax.legend(frameon=False)
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.set(xlabel="Periods after the change", ylabel="Cumulative multiplier" if cumulative else "Multiplier")
        ax.set_title(self.attrs["title"], parse_math=False)
        return ax

    def _footer(self) -> str:
        if not self.is_stationary:
            return f"{self.attrs['title']}. No long run: the process is not stationary."
        return f"{self.attrs['title']}. Long run: {self.long_run:.5g} (std. error {self.long_run_std_error:.5g})"

    def __repr__(self) -> str:
        return for_console(f"{pd.DataFrame(self)!r}\n\n{self._footer()}")

    def _repr_html_(self) -> str:
        table = pd.DataFrame(self)._repr_html_() or ""
        return f'{table}<p class="tex2jax_ignore mathjax_ignore">{escape(self._footer())}</p>'

    def _repr_markdown_(self) -> str:
        header = [str(self.index.name or ""), *map(str, self.columns)]
        rows = [[f"{x:.5g}" if isinstance(x, float) else str(x) for x in row] for row in self.itertuples(name=None)]
        table = markdown.table(header, rows, ["right"] * len(header))
        return markdown.document([table, markdown.paragraph(markdown.escape(self._footer()))])


@public
def multipliers(m: Any, variable: str | None = None, horizon: int = 12) -> Multipliers:
    """Trace the outcome's response to a change of one in a regressor, or in the outcome's own shock.

    With a_j the coefficients on the outcome's lags and d_h those on the regressor's, the multiplier is
    m_h = d_h + sum_j a_j m_(h-j), and the long run is sum(d) / (1 - sum(a)). For the own shock d is 1, 0, 0, ...,
    which gives the moving-average weights; after `arma`, a and d are its phi and theta. Errors come from the model's
    covariance by the delta method. A process that is not stationary warns, and its long run is NaN.

    Args:
        m: A fit from `adl` or `arma`, or any linear model whose formula has the lags as `l(y, 1)` or `l(z, 0:2)`.
        variable: The regressor, as in the formula. None, or the outcome's name, is the outcome's own shock.
        horizon: The last period after the change.

    Returns:
        A DataFrame indexed by h = 0..horizon, with `multiplier`, `std_error`, `cumulative` and
        `cumulative_std_error`. It also has the attributes `long_run` and `long_run_std_error`, and its own `plot()`.

    Example:
        >>> m = fp.adl("invest ~ value | firm", fp.datasets.grunfeld(), index=("firm", "year"), max_lag=1)
        >>> fp.multipliers(m, "value", 4).shape
        (5, 4)
    """
    if check_integer("horizon", horizon) > MAX_HORIZON:
        raise OptionError(f"horizon is past the limit of {MAX_HORIZON:,}. The attribute long_run gives the limit.")
    terms = _Terms(m)
    impulse = terms.find(variable)
    own, direct, coef, covariance = _polynomials(m, terms, impulse)
    a, d = own @ coef, direct @ coef
    d[0] += impulse is None
    path = _recursion(a, _cut(d[:, None], horizon))[:, 0]
    if not np.abs(path).max() < 1e140:
        raise EstimationError("The process is explosive, and its multipliers overflow. Use a shorter horizon.")
    # Differentiating the recursion gives the same recursion, driven by d's derivative and the lagged path.
    driven = _cut(direct, horizon)
    for j in np.flatnonzero(own[: horizon + 1].any(axis=1)):
        driven[j:] += np.outer(path[: horizon + 1 - j], own[j])
    slopes = _recursion(a, driven)

    def errors(jacobian: Array) -> Array:
        return np.sqrt(np.maximum((jacobian @ covariance * jacobian).sum(axis=-1), 0))

    columns = {"multiplier": path, "std_error": errors(slopes)}
    columns |= {"cumulative": path.cumsum(), "cumulative_std_error": errors(slopes.cumsum(axis=0))}
    out = Multipliers(columns, pd.RangeIndex(horizon + 1, name="h"))
    out.attrs["title"] = f"Response of {terms.outcome.name} to {'its own shock' if impulse is None else impulse.name}"
    out.is_stationary = not nonstationary_note(largest_root(a[1:]))
    gain = 1 / (1 - a.sum()) if out.is_stationary else np.nan
    out.long_run = float(d.sum() * gain)
    out.long_run_std_error = float(errors(gain * (direct.sum(axis=0) + out.long_run * own.sum(axis=0))))
    return out


def _polynomials(m: Result, terms: "_Terms", impulse: Expr | None) -> tuple[Array, Array, Array, Array]:
    """Give the matrices that pick a and d from some estimates, those estimates, and their covariance."""
    core, own = core_of(m), terms.polynomial(terms.outcome)
    if impulse is None and isinstance(m, ArmaResult) and not own.any():
        picks, is_ar = np.eye(m.arma.size + 1)[:, 1:], np.array([name.startswith("ar") for name in m.arma.index], bool)
        return picks[np.append(True, is_ar)], picks[np.append(True, ~is_ar)], m.arma.to_numpy(), m.arma_vcov.to_numpy()
    if impulse is None and core.traits.serial_errors:
        core.refuse("The response to the outcome's own shock", "its errors carry a shock on too. Name a regressor")
    direct = np.zeros((1, own.shape[1])) if impulse is None else terms.polynomial(impulse)
    return own, direct, m.coef().to_numpy(), m.vcov().to_numpy()


class _Terms:
    """A linear model's regressors, read as lags of a few variables."""

    def __init__(self, model: Any) -> None:
        if not isinstance(model, Result):
            raise OptionError(f"multipliers takes one fitted model, as from adl, not {type(model).__name__}.")
        core = core_of(model)
        core.kept_design("multipliers")
        if isinstance(model, ErrorCorrectionResult):
            core.refuse("multipliers", "its coefficients are the long run already. For the path, fit the lags by adl")
        if not core.traits.linear_in_lags:
            core.refuse("multipliers", "its response is not that of a linear equation in its own lags")
        formula = core.kept_design("multipliers").formula
        self.outcome, self._names = formula.outcome, core.names
        self._terms = formula.terms + formula.endogenous
        self._offsets = tuple((x,) for x in (*formula.offsets, *(s for e in formula.effects for s in e.slopes)))
        self._removed = model.collinear
        plain = [term[0] for term in self._terms if len(term) == 1 and term[0].name in (*self._names, *self._removed)]
        self._lags = {variable: _as_lag(variable) for variable in plain}

        self._bases = list(dict.fromkeys([*(base for base, _ in self._lags.values()), *core.candidates]))

    def find(self, name: str | None) -> Expr | None:
        """Give the regressor with this name, or None for the outcome's own shock."""
        if name is not None and not isinstance(name, str):
            raise OptionError(f"variable must be a regressor's name, not {name!r}. Give the horizon as horizon=.")
        for base in (self.outcome, *self._bases):
            if name is None or name.replace(" ", "") in (base.name.replace(" ", ""), base.code.replace(" ", "")):
                return None if base == self.outcome else base
        known = listing(dict.fromkeys(base.name for base in (self.outcome, *self._bases)), 12)
        raise OptionError(f"The model has no numeric variable {name!r} to trace. Choose from {known}.")

    def polynomial(self, base: Expr) -> Array:
        """Give a (lags, k) matrix that picks the coefficient of each of the variable's lags."""
        found = {variable: order for variable, (other, order) in self._lags.items() if other == base}
        self._check_alone(base)
        if found and base != self.outcome and all(variable.name in self._removed for variable in found):
            raise EstimationError(f"{base.name} was removed as collinear, so its multipliers are not identified.")
        picks = np.zeros((max(found.values(), default=0) + 1, len(self._names)))
        for variable, order in found.items():
            if variable.name in self._names:
                picks[order, self._names.index(variable.name)] = 1.0
        return picks

    def _check_alone(self, base: Expr) -> None:
        """Raise if the variable also acts through a term that the recursion would miss."""
        sources = column_names(base)
        for term in self._terms + self._offsets:
            is_traced = len(term) == 1 and term[0] in self._lags and self._lags[term[0]][0] in (base, self.outcome)
            if not is_traced and any(sources <= column_names(variable) for variable in term):
                raise OptionError(
                    f"{base.name} also acts through {term_name(term)}, so its response is not a sum of plain lags. "
                    f"Write the model with {base.name} and l({base.name}, k) alone."
                )


def _as_lag(variable: Expr) -> tuple[Expr, int]:
    """Take a lead as a variable of its own, since the recursion cannot look ahead."""
    base, order = split_lag(variable)
    return (base, order) if order >= 0 else (variable, 0)


def _cut(rows: Array, horizon: int) -> Array:
    """Pad with zeros, or cut, to horizon + 1 rows."""
    return np.vstack([rows, np.zeros((horizon + 1, rows.shape[1]))])[: horizon + 1]


def _recursion(a: Array, inputs: Array) -> Array:
    """Solve m_h = inputs_h + sum_j a_j m_(h-j) for each column."""
    bands = np.repeat(np.append(1.0, -a[1:])[:, None], len(inputs), axis=1)
    return lapack.dtbtrs(bands, inputs, uplo="L")[0] if inputs.size else inputs
