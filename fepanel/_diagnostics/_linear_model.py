"""A fitted linear model as the specification tests see it. Every other model is refused here."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

from fepanel._absorb import Effect
from fepanel._algebra.least_squares import sum_of_squares
from fepanel._data import Clock, Factor, required_index
from fepanel._design import Design, Sample
from fepanel._fitting.panel import Panel, panel_of
from fepanel._fitting.residual_fit import fits_perfectly
from fepanel._fitting.transforms import adjacent_rows, net_outcome
from fepanel._results import Result, Results, core_of, with_core
from fepanel._results.loaded import NO_ROWS, LoadedResult
from fepanel._rows import Groups, group_sums, is_nested
from fepanel._support import Array, listing
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov._regression_fit import RegressionFit

# Below this share of a sum of squares, only a solver's error is left.
_SOLVED = 1e-12


@dataclass(frozen=True, eq=False)
class LinearModel:
    """A least-squares fit under test. `function` names the test in messages."""

    function: str
    kind: str
    """"pooling", "within", "random", "ht", "fd" or "between"; feols is one of the first two."""
    design: Design
    """The variables in levels. Only a within fit has effects."""
    fit: RegressionFit
    collinear: tuple[str, ...] = ()
    """The regressors that the fit removed."""
    has_means: bool = False
    """Whether a "random" model is in Mundlak's form."""

    @property
    def sample(self) -> Sample:
        """The rows of `resid` and `basis`: the design's, less those that differencing loses."""
        return self.fit.sample

    @property
    def resid(self) -> Array:
        """The model's own residuals, after its transform."""
        return self.fit.resid

    @property
    def basis(self) -> Array:
        """A (k, n) block that spans the transformed regressors."""
        return self.fit.basis

    @property
    def outcome(self) -> Array:
        """The outcome in levels, less any offset."""
        return net_outcome(self.design)

    @property
    def clock(self) -> Clock:
        """The residuals' places in time; a single series has one unit."""
        return self.sample.clock(self.function)

    @property
    def panel(self) -> Clock:
        """The clock, for a test that needs at least two units and two periods."""
        return self._as_panel(self.clock)

    @property
    def level_panel(self) -> Clock:
        """The same for the design's rows, before any differencing or averaging."""
        return self._as_panel(self.design.sample.clock(self.function))

    @cached_property
    def has_unit_effects(self) -> bool:
        """Whether each unit of a panel has its own constant, absorbed or as a dummy."""
        index = self.sample.index
        return index is not None and index.unit is not None and self.has_constants(self.sample.factor(index.unit))

    @cached_property
    def has_time_effects(self) -> bool:
        """Whether each period has its own constant, absorbed or as a dummy."""
        index = self.sample.index
        return index is not None and index.has_time and self.has_constants(self.sample.factor(index.time))

    def along(self, effect: str) -> dict[str, Factor]:
        """Give the design's groupings that an `effect=` means, for a test that needs no order in time."""
        sample = self.design.sample
        panel = panel_of(sample) if sample.index and not sample.index.has_time else self.level_panel
        return Panel(panel.unit, panel.time, (panel.names[0], panel.names[1])).along(effect)

    def has_constants(self, groups: Groups) -> bool:
        """Tell whether the model fits a constant to each of several groups, so that their residuals sum to zero."""
        sums = group_sums(groups, [self.fit.weighted_resid])[0]
        squares = self.fit.weighted_resid @ self.fit.weighted_resid
        return bool(groups.n_levels > 1 and (sums**2 / groups.counts).sum() <= _SOLVED * squares)

    def on_own_rows(self, values: Array) -> Array:
        """Keep the residuals' rows of an array that has the design's rows on its last axis."""
        return values[..., adjacent_rows(self.design.sample)[1]] if self.kind == "fd" else values

    def require_periods(self, count: int) -> None:
        """Refuse a sample in which no unit has this many periods in a row."""
        clock = self.clock
        if clock.unit.counts.max() < count or not (clock.source(1) >= 0).any():
            raise EstimationError(
                f"{self.function} needs {count:,} periods in a row here, and the sample has no such run. "
                "Check index= and time_step=, and any order=."
            )

    def require_index_effects(self) -> None:
        """Refuse a fit that absorbs anything but constants by the index's units and periods."""
        sample = self.design.sample
        names = (sample.index or required_index(None, self.function)).columns
        plain = [any(same_groups(e, sample.factor(name)) for name in names) for e in self.design.effects]
        if not all(plain):
            others = [term.code for term, ok in zip(self.design.formula.effects, plain, strict=False) if not ok]
            self.refuse(
                f"is defined for effects by {' and '.join(names)} only, and the model absorbs "
                f"{listing(others)}. Refit without them, or with them among the regressors"
            )

    def require_kind(self, *kinds: str) -> None:
        """Refuse the fits whose residuals the test is not defined for."""
        if self.kind not in kinds:
            self.refuse(f"is not defined for a {self.kind!r} model. Refit with model={listing(map(repr, kinds))}")

    def refuse(self, reason: str) -> NoReturn:
        """Raise OptionError with the test's name and a `reason` that continues the sentence."""
        raise OptionError(f"{self.function} {reason}.")

    def _as_panel(self, clock: Clock) -> Clock:
        if min(clock.unit.n_levels, clock.time.n_levels) < 2:
            self.refuse('needs a panel of at least two units and two periods, with index=("unit", "time")')
        return clock


def same_groups(effect: Effect, groups: Groups) -> bool:
    """Tell whether an effect is just a constant for each of these groups."""
    return not effect.slopes and effect.groups.n_levels == groups.n_levels and is_nested(effect.groups, groups)


def exogenous_model(model: Any, function: str, *, weights: bool = False) -> LinearModel:
    """Read a result of feols or plm, or refuse it. `weights` says that the test is right for a weighted fit."""
    lm = linear_model(model, function)
    if lm.fit.traits.instrumented:
        lm.refuse("assumes exogenous regressors, and this model has instruments. Test its least-squares version")
    if lm.design.weights is not None and not weights:
        lm.refuse("is not defined for a weighted fit. Refit without weights= to run it")
    return lm


def residuals_of(model: Any, function: str) -> LinearModel:
    """Read a model for a test of its own residuals, which must have a place in the panel."""
    lm = exogenous_model(model, function)
    lm.require_kind("pooling", "within", "random", "fd")
    return lm


def without_constant(model: Any) -> Any:
    """Give a within fit as it is without `intercept=True`, which changes no test; anything else as it is."""
    static = core_of(model).static if isinstance(model, Result) else None
    return with_core(model, static.inner) if static and static.inner and not static.variant else model


def linear_model(model: Any, function: str) -> LinearModel:
    """Read any result of feols or plm that keeps its rows, with weights and instruments or without."""
    if isinstance(model, Results):
        raise OptionError(f"{function} takes one model, and this is a sequence of them. Pick one, as in models[0].")
    if not isinstance(model, Result):
        raise OptionError(f"{function} takes a model fitted by feols or plm, not {type(model).__name__}.")
    if isinstance(model, LoadedResult):
        core_of(model).refuse(function, NO_ROWS)
    core = core_of(without_constant(model))
    if core.static and core.static.variant:
        raise OptionError(f"{function} is not defined for a model with {core.static.variant}. Test the fit without.")
    core = core.fitted  # The residuals of an event study are those of its cells' model.
    if not (core.traits.plain or core.static):
        if core.traits.instrumented and core.traits.additive_errors:
            core.refuse(function, "it reads the residuals of least squares or 2SLS. Refit without iv_method=")
        raise OptionError(f"{function} tests a linear model from feols or plm, not this {model.info.estimator} model.")
    design, fit = core.kept_design(function), core.kept_regression(function)
    kind = core.static.model if core.static else "within" if design.effects else "pooling"
    if fits_perfectly(design, sum_of_squares(fit.resid, fit.weights)):
        raise EstimationError(f"{function} has no residuals to test: the model fits its outcome perfectly.")
    return LinearModel(function, kind, design, fit, core.collinear, bool(core.static and core.static.has_means))
