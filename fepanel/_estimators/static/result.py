"""The result of a static panel model."""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from fepanel._absorb import Absorber, Effect
from fepanel._algebra.by_group import group_masses, group_means
from fepanel._design import Sample
from fepanel._estimators.static.ercomp import ErrorComponents, theta_text
from fepanel._estimators.static.quasi import QuasiDemeaning
from fepanel._fitting.linear import net_outcome
from fepanel._fitting.panel import panel_of
from fepanel._results import LinearResult
from fepanel._results.core import Static
from fepanel._results.iv import IVResult
from fepanel._results.summary import Facts
from fepanel._rows import gram, is_nested
from fepanel._support import Array, check_choice
from fepanel.errors import OptionError
from fepanel.vcov import Covariance, Fit

_LIKELIHOOD = ("ll", "pr2", "aic", "bic")
# What is left of a column's sum of squares, as a share, when it is nothing but rounding.
_FLAT = 1e-24


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PanelResult(LinearResult):
    """A model from `plm`: a `Result` that also has `ercomp()` and `ranef()`.

    Example:
        >>> m = fp.plm("invest ~ value", fp.datasets.grunfeld(), index=("firm", "year"), model="random")
        >>> m.ranef().size
        11
    """

    # The core's `design` is in levels, whatever the model, and its `fit` is the transformed regression. Its `resid`
    # is y - Xb in levels, less fixed effects; for "fd", differences.
    _correlation: float = field(kw_only=False)
    """Squared, of the transformed y with the transformed Xb."""
    _components: ErrorComponents | None = field(default=None, kw_only=False)
    _transform: QuasiDemeaning | None = field(default=None, kw_only=False)
    """Quasi-demeans a (k, n) block on the design's rows."""

    if TYPE_CHECKING:

        @property
        def first_stage(self) -> dict[str, LinearResult]:
            """With instruments: each endogenous regressor's regression on them."""

    @property
    def _static(self) -> Static:
        assert self._core.static is not None
        return self._core.static

    def ercomp(self) -> ErrorComponents:
        """Give the variance components of a random-effects model: `sigma2`, a dict, and `theta`."""
        if self._components is None:
            self._core.refuse("ercomp", 'it has no random effects. Fit it with model="random"')
        return copy.deepcopy(self._components)

    def ranef(self, effect: str | None = None) -> pd.Series:
        """Predict the random effects: each group's mean of y - Xb, times T_i id / (T_i id + idios).

        A two-way model gives the joint best linear unbiased predictor, of `effect="individual"` or "time".
        """
        if self._transform is None:
            self._core.refuse("ranef", 'it has no random effects. Fit it with model="random"')
        choices = ("individual", "time") if self._static.effect == "twoways" else (self._static.effect,)
        effect = choices[0] if effect is None else effect
        check_choice("effect", effect, choices)
        ((name, groups),) = panel_of(self._core.kept_design("ranef").sample).along(effect).items()
        values = self._transform.effects(self._core.kept_resid("ranef"))["time" if effect == "time" else "id"]
        return pd.Series(values, groups.labels.rename(name), name=name)

    def _predicted(self, newdata: Any) -> pd.Series:
        """Give Xb plus any fixed effects, but no random ones; for first differences, the change in it."""
        predicted = super()._predicted(newdata)
        if newdata is None or self._static.model != "fd":
            return predicted
        recipe = self._core.kept_design("predict").recipe
        clock = recipe.new_sample(newdata).frame_clock("A first difference")
        drift = self.coef().get("Intercept", 0.0)
        return predicted - clock.lag(predicted.to_numpy(), 1) + drift

    def fitted(self) -> pd.Series:
        """Give the fitted values on the data's own index; for first differences, the fitted changes."""
        if self._static.model != "fd":
            return super().fitted()
        design = self._core.kept_design("fitted")
        change = design.y - design.sample.clock("A first difference").lag(design.y, 1)
        return design.sample.spread(change - self._core.kept_resid("fitted"), "fitted")

    def _facts(self) -> Facts:
        facts = super()._facts()
        facts.insert(1, ("Panel", panel_of(self._core.kept_design("summary").sample).shape()))
        if self._components is not None:
            sigma2 = self._components.sigma2
            shares = [f"{key} {value:.5g} ({value / sum(sigma2.values()):.1%})" for key, value in sigma2.items()]
            facts.append(("Variances", f"{', '.join(shares)}; {self._components.method}"))
            facts.append(("Theta", theta_text(self._components)))
        return facts

    def _under(self, covariance: Covariance, fit: Fit) -> Self:
        if self._static.model == "between":
            check_between_covariance(covariance, self._core.kept_design("with_vcov").sample, self._static.effect)
        return super()._under(covariance, fit)

    def _fitstat_names(self) -> list[str]:
        design = self._core.kept_design("fitstat")
        regrouped = self._static.model in ("between", "fd") and design.weights is not None
        has_likelihood = self._static.model not in ("random", "ht") and not design.instruments.names and not regrouped
        return [name for name in super()._fitstat_names() if has_likelihood or name not in _LIKELIHOOD]

    def _stat_rmse(self) -> float:
        weights = None if self._core.fit is None else self._core.fit.weights
        return float(np.sqrt(self._squares.ssr / (self.nobs if weights is None else weights.sum())))

    def _stat_r2(self) -> float:
        return super()._stat_r2() if self._static.model == "within" else self._correlation

    def _stat_wr2(self) -> float:
        return self._correlation if self._static.model == "within" else super()._stat_wr2()

    def _stat_r2_within(self) -> float:
        return self._three_r2[0]

    def _stat_r2_between(self) -> float:
        return self._three_r2[1]

    def _stat_r2_overall(self) -> float:
        return self._three_r2[2]

    @cached_property
    def _three_r2(self) -> tuple[float, float, float]:
        design = self._core.kept_design("fitstat")
        groups, weights = list(panel_of(design.sample).along(self._static.effect).values()), design.weights
        pair = np.array([net_outcome(design), self._slope_part(design.x.joined(design.endogenous), design.y.size)])
        floors = _FLAT * gram(pair, weights).diagonal()
        deviations = Absorber([Effect(g) for g in groups], weights).demean(pair).values
        masses = group_masses(groups[0], weights)
        group_weights = masses if design.frequency else masses / groups[0].counts
        return (
            squared_correlation(deviations, weights, floors),
            squared_correlation(group_means(groups[0], pair, weights), group_weights),
            squared_correlation(pair, weights),
        )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PanelIVResult(PanelResult, IVResult):
    """A model from `plm` with instruments, which also has `first_stage` and the tests of `feols`."""


def squared_correlation(pair: Array, weights: Array | None, floors: Array | None = None) -> float:
    """Give the squared correlation of an outcome and its prediction: 0 if the prediction is flat, NaN if y is."""
    means = np.average(pair, axis=1, weights=weights)
    products = gram(pair - means[:, None], weights)
    mass = pair.shape[1] if weights is None else weights.sum()
    varies = products.diagonal() > (_FLAT * mass * means**2 if floors is None else floors)
    if not varies.all():
        return 0.0 if varies[0] else np.nan
    return float(products[0, 1] / products[0, 0] * products[0, 1] / products[1, 1])


def check_between_covariance(covariance: Covariance, sample: Sample, effect: str) -> None:
    """Raise if a covariance reads a column that a row of group means has no one value of."""
    ((name, groups),) = panel_of(sample).along(effect).items()
    for column in covariance.columns:
        if not is_nested(groups, sample.factor(column)):
            raise OptionError(
                f"A between model has one row for each {name}, and this covariance needs {column!r}, which varies "
                f'within a {name}. Use vcov="hetero", or cluster by a variable that does not.'
            )
