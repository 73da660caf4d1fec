"""A fitted linear model as the specification tests see it. Every other model is refused here."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from fepanel._absorb import Effect
from fepanel._data import Clock
from fepanel._design import Design, Sample
from fepanel._results import LinearResult, Result, Results
from fepanel._rows import Groups, group_sums, is_nested
from fepanel._support import Array, listing
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov import Fit

# Shares of a sum of squares below which a solver's error, and rounding, are all that is left.
_SOLVED, _PERFECT = 1e-12, 1e-22


@dataclass(frozen=True, eq=False)
class Subject:
    """A least-squares fit under test. `function` names the test in messages."""

    function: str
    kind: str
    """"pooling", "within", "random", "fd" or "between"; feols is one of the first two."""
    design: Design
    """The variables in levels. Only a within fit has effects."""
    fit: Fit

    @property
    def sample(self) -> Sample:
        """The rows of `resid` and `basis`: the design's, less those that differencing loses."""
        return self.fit._sample

    @property
    def resid(self) -> Array:
        """The model's own residuals, after its transform."""
        return self.fit._resid

    @property
    def basis(self) -> Array:
        """A (k, n) block that spans the transformed regressors."""
        return self.fit._basis

    @property
    def outcome(self) -> Array:
        """The outcome in levels, less any offset."""
        return self.design.y if self.design.offset is None else self.design.y - self.design.offset

    @property
    def clock(self) -> Clock:
        """The residuals' places in time; a single series has one unit."""
        return self.sample.clock(self.function)

    @property
    def panel(self) -> Clock:
        """The clock, for a test that needs at least two units and two periods."""
        clock = self.clock
        if min(clock.unit.n_levels, clock.time.n_levels) < 2:
            self.refuse('needs a panel of at least two units and two periods, with index=("unit", "time")')
        return clock

    @cached_property
    def has_unit_effects(self) -> bool:
        """Whether each unit of a panel has its own constant, absorbed or as a dummy."""
        index = self.sample.index
        return index is not None and index.unit is not None and self.has_constants(self.sample.factor(index.unit))

    @cached_property
    def has_time_effects(self) -> bool:
        """Whether each period has its own constant, absorbed or as a dummy."""
        index = self.sample.index
        return index is not None and self.has_constants(self.sample.factor(index.time))

    def has_constants(self, groups: Groups) -> bool:
        """Tell whether the model fits a constant to each of several groups, so that their residuals sum to zero."""
        sums = group_sums(groups, [self.fit._weighted_resid])[0]
        squares = self.fit._weighted_resid @ self.fit._weighted_resid
        return bool(groups.n_levels > 1 and (sums**2 / groups.counts).sum() <= _SOLVED * squares)

    def require_index_effects(self) -> None:
        """Refuse a fit that absorbs anything but constants by the index's units and periods."""
        sample = self.design.sample
        clock = sample.clock(self.function)
        plain = [same_groups(e, clock.unit) or same_groups(e, clock.time) for e in self.design.effects]
        if not all(plain):
            others = [term.code for term, ok in zip(self.design.formula.effects, plain, strict=False) if not ok]
            self.refuse(
                f"is defined for effects by {' and '.join(clock.names)} only, and the model absorbs "
                f"{listing(others)}. Refit without them, or with them among the regressors"
            )

    def require_kind(self, *kinds: str) -> None:
        """Refuse the fits whose residuals the test is not defined for."""
        if self.kind not in kinds:
            self.refuse(f"is not defined for a {self.kind!r} model. Refit with model={listing(map(repr, kinds))}")

    def refuse(self, reason: str) -> NoReturn:
        """Raise OptionError with the test's name and a `reason` that continues the sentence."""
        raise OptionError(f"{self.function} {reason}.")


def same_groups(effect: Effect, groups: Groups) -> bool:
    """Tell whether an effect is just a constant for each of these groups."""
    return not effect.slopes and effect.groups.n_levels == groups.n_levels and is_nested(effect.groups, groups)


def subject_of(model: Any, function: str, *, weights: bool = False) -> Subject:
    """Read a result of feols or plm, or refuse it. `weights` says that the test is right for a weighted fit."""
    design, fit = rows_of(model, function)
    if design.formula.instruments or fit._family == "iv":
        raise OptionError(
            f"{function} assumes exogenous regressors, and this model has instruments. Test its least-squares "
            "version, or use a robust covariance, which needs no such test."
        )
    kind = _kind(model, design)
    if kind is None:
        raise OptionError(f"{function} tests a linear model from feols or plm, not this {model.info.estimator} model.")
    if design.weights is not None and not weights:
        raise OptionError(f"{function} is not defined for a weighted fit. Refit without weights= to run it.")
    subject = Subject(function, kind, design, fit)
    y = subject.outcome
    if fit._resid @ fit._resid <= _PERFECT * max(y.size * np.var(y), 1e-6 * (y @ y)):
        raise EstimationError(f"{function} has no residuals to test: the model fits its outcome perfectly.")
    return subject


def rows_of(model: Any, function: str) -> tuple[Design, Fit]:
    """Give the design and the scores of any one result that keeps them."""
    if isinstance(model, Results):
        raise OptionError(f"{function} takes one model, and this is a sequence of them. Pick one, as in models[0].")
    if not isinstance(model, Result):
        raise OptionError(f"{function} takes a model fitted by feols or plm, not {type(model).__name__}.")
    design = model._kept_design(function)
    if model._fit is None:
        raise OptionError(f"{function} tests a linear model from feols or plm, not this {model.info.estimator} model.")
    return design, model._fit


def _kind(model: Result, design: Design) -> str | None:
    if isinstance(model, LinearResult) and model.info.estimator == "OLS":
        return "within" if design.effects else "pooling"
    return None
