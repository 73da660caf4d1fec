"""The result of a static panel model."""

import copy
import dataclasses
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd

from fepanel._absorb import Absorber, Effect
from fepanel._algebra.by_group import group_masses, group_means
from fepanel._boundary import check_choice
from fepanel._design import Matrix, Sample
from fepanel._estimators.static.fixed import KINDS, effect_errors, normalised
from fepanel._estimators.static.random_effects import EffectPredictor
from fepanel._estimators.static.restated import Restatement
from fepanel._fitting.linear import net_outcome
from fepanel._fitting.panel import panel_of
from fepanel._results import HypothesisTest, LinearResult, core_of, with_core
from fepanel._results.core import Static
from fepanel._results.ercomp import ErrorComponents, theta_text, variances_text
from fepanel._results.fitted import OneOrSeveral
from fepanel._results.iv import IVResult
from fepanel._results.saving import saved
from fepanel._results.summary import Facts
from fepanel._results.wald import as_chi2
from fepanel._rows import gram, is_nested
from fepanel._support import Array
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov import IID, Covariance, Fit, SmallSample
from fepanel.vcov._given import GivenMatrix
from fepanel.vcov._resolve import ClusterSpec, VcovSpec, is_function

_LIKELIHOOD = ("ll", "pr2", "aic", "bic")
_OF_EFFECTS = ("sigma_u", "sigma_e", "rho_u")
# What is left of a column's sum of squares, as a share, when it is nothing but rounding.
_FLAT = 1e-24


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PanelResult(LinearResult, OneOrSeveral):
    """A model from `plm`: a `Result` that also has `ercomp()`, `ranef()`, `fixef_se()` and `rho`.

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
    _transform: EffectPredictor | None = field(default=None, kw_only=False)

    if TYPE_CHECKING:

        @property
        def first_stage(self) -> dict[str, LinearResult]:
            """With instruments: each endogenous regressor's regression on them."""

    @property
    def _static(self) -> Static:
        assert self._core.static is not None
        return self._core.static

    @property
    def rho(self) -> float | None:
        """The AR(1) coefficient of the errors; None without `ar=`."""
        return self._core.stats.get("rho")

    def tstat(self) -> pd.Series:
        """Give each coefficient over its standard error; NaN for one that `restrict=` fixes."""
        return super().tstat().mask((self._se == 0) & (self._static.inner is not None))

    def _wald(self, weights: Array, targets: Array, null: str) -> HypothesisTest:
        restate = self._static.restate
        if isinstance(restate, Restatement) and restate.settles(weights):
            self._core.refuse("This test", "restrict= already settles part of it. Test only what is left free")
        return super()._wald(weights, targets, null)

    def _with_vcov(self, spec: VcovSpec, ssc: SmallSample | str | None, cluster: ClusterSpec) -> Self:
        inner, restate = self._static.inner, self._static.restate
        if inner is None or restate is None:
            return super()._with_vcov(spec, ssc, cluster)
        if callable(spec) and is_function(spec) and cluster is None:  # It should see the coefficients that users do.
            spec = GivenMatrix.of(spec(self.with_vcov("iid", ssc)))
        changed = with_core(self, inner).with_vcov(spec, ssc, cluster=cluster)
        return with_core(changed, restate(core_of(changed)))

    def fixef(self, type: Literal["level", "dfirst", "dmean"] = "level") -> dict[str, pd.Series]:
        """Give the effects of a within model, such that Xb + effects + residual = y.

        With two effects, the first holds the constant. `type="dfirst"` subtracts the first level, and leaves it out;
        "dmean" subtracts the mean over rows.
        """
        check_choice("type", type, KINDS)
        found, design = super().fixef(), self._core.kept_design("fixef")
        pairs = zip(found.items(), design.effects, strict=True)
        return {name: normalised(values, effect.groups, design.weights, type) for (name, values), effect in pairs}

    def fixef_se(self, type: Literal["level", "dfirst", "dmean"] = "level") -> dict[str, pd.Series]:
        """Give the standard errors of `fixef(type)`, for one effect and iid errors.

        A level has the variance s^2/T_i + m_i' V m_i, where m_i holds the unit's means of the regressors.
        """
        (name, values), *others = self.fixef(type).items()
        if others or self.rho is not None or not isinstance(self._core.covariance, IID):
            self._core.refuse("fixef_se", 'it needs one effect, vcov="iid" and no ar=. Or fit factor() of the unit')
        slopes = self.vcov().drop(index="Intercept", columns="Intercept", errors="ignore")
        errors = effect_errors(self._core.kept_design("fixef_se"), slopes, self._stat_sigma_e() ** 2, type)
        return {name: pd.Series(errors, values.index, name=name)}

    @saved
    def ercomp(self) -> ErrorComponents:
        """Give the variance components of a random-effects model: `sigma2`, a dict, and `theta`."""
        if self._components is None:
            self._core.refuse("ercomp", 'it has no random effects. Fit it with model="random"')
        return copy.deepcopy(self._components)

    def ranef(self, effect: str | None = None) -> pd.Series:
        """Predict the random effects: each group's mean of y - Xb, times T_i id / (T_i id + idios).

        A two-way model gives the joint best linear unbiased predictor, of `effect="individual"` or "time"; a
        nested one, of "individual" or "group".
        """
        if self._transform is None:
            self._core.refuse("ranef", 'it has no random effects. Fit it with model="random"')
        choices = ("individual", "time") if self._static.effect == "twoways" else (self._static.effect,)
        effect, group = choices[0] if effect is None else effect, self._static.group
        check_choice("effect", effect, (*choices, "group") if group else choices)
        sample = self._core.kept_design("ranef").sample
        along = {group: sample.factor(group)} if group and effect == "group" else panel_of(sample).along(effect)
        ((name, groups),), key = along.items(), {"individual": "id", "time": "time", "group": "gp"}[effect]
        values = self._transform.effects(self._core.kept_resid("ranef"))[key]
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
            facts.append(("Variances", variances_text(self._components)))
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
        offered = {
            _LIKELIHOOD: has_likelihood and self.rho is None,
            _OF_EFFECTS: self._static.model in ("within", "random", "ht"),
            ("corr_u_xb",): self._static.model == "within",
            ("mundlak",): self._static.has_means,
            ("r2", "ar2"): self._static.model != "within" or self.rho is None,
        }
        lacking = {name for names, has in offered.items() if not has for name in names} - self._core.stats.keys()
        return [name for name in super()._fitstat_names() if name not in lacking]

    def _slope_part(self, x: Matrix, n_rows: int) -> Array:
        if self._static.model == "within":  # The effects hold any constant that is reported.
            x = x.joined(Matrix(["Intercept"], [np.zeros(n_rows)]))
        return super()._slope_part(x, n_rows)

    @property
    def _is_projection(self) -> bool:
        return super()._is_projection and self.rho is None

    def _unit_squares(self, type: str) -> Array:
        if self.rho is not None:
            self._core.refuse(f'resid(type="{type}")', "its errors are correlated. Use resid()")
        return super()._unit_squares(type)

    def _stat_war2(self) -> float:
        slopes = (self._static.inner or self._core).names
        return self._adjusted(self._stat_wr2(), self.nobs - self._squares.n_parameters + len(slopes))

    def _stat_sigma_e(self) -> float:
        if self._components is not None:
            return self._components.sigma2["idios"] ** 0.5
        return (self._squares.ssr / (self.nobs - self._squares.n_parameters)) ** 0.5

    def _stat_sigma_u(self) -> float:
        if self._components is not None:
            return list(self._components.sigma2.values())[1] ** 0.5
        return float(next(iter(self.fixef().values())).std())

    def _stat_rho_u(self) -> float:
        between, noise = self._stat_sigma_u() ** 2, self._stat_sigma_e() ** 2
        return between / (between + noise) if between + noise > 0 else np.nan

    def _stat_corr_u_xb(self) -> float:
        """Correlate the first effect with the rest of the fitted value, which holds any period effects."""
        design = self._core.kept_design("fitstat")
        effect = next(iter(self.fixef().values())).to_numpy()[design.effects[0].groups.codes]
        pair = np.array([effect, net_outcome(design) - self._core.kept_resid("fitstat") - effect])
        sign = np.sign(np.cov(pair, aweights=design.weights, ddof=0)[0, 1])
        return float(sign * np.sqrt(squared_correlation(pair, design.weights))) if self._correlation else 0.0

    def _stat_mundlak(self) -> HypothesisTest:
        # By name, so that a mean which the formula wrote out is tested too.
        means, names = {f"Between({name})" for name in self._core.kept_design("fitstat").x.names}, self._core.names
        added = [j for j, name in enumerate(names) if name in means]
        if not added:
            raise EstimationError("No regressor has unit means of its own, so the Mundlak test has nothing to test.")
        null = "the effects are uncorrelated with the regressors, so random effects are consistent"
        test = as_chi2(self._wald(np.eye(len(names))[added], np.zeros(len(added)), null))
        return dataclasses.replace(test, name="Mundlak test")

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
