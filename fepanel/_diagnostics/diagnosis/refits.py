"""The model with more fixed effects: what they would absorb, its slopes, and the covariance that it needs."""

import dataclasses
from functools import cached_property

from fepanel._absorb import Effect
from fepanel._algebra.least_squares import LinearFit
from fepanel._diagnostics._linear_model import LinearModel
from fepanel._diagnostics._refit import regress, slopes
from fepanel._diagnostics.diagnosis.calls import effects_call, keeps_plm, mundlak_call
from fepanel._diagnostics.diagnosis.covariances import Chooser, CovarianceMenu
from fepanel._diagnostics.diagnosis.layout import Axis, Dimensions
from fepanel._diagnostics.diagnosis.scores import RowInfluence
from fepanel._diagnostics.diagnosis.shocks import Shocks
from fepanel._fitting import assemble
from fepanel._results.core import control_dummies
from fepanel.vcov._base import Defaults
from fepanel.vcov._resolve import estimate_covariance, resolve


class Refit:
    """The least-squares fit with effects for the `added` groupings."""

    def __init__(self, lm: LinearModel, layout: Dimensions, added: list[Axis]) -> None:
        self._lm, self._layout, self.added = lm, layout, added
        design = lm.design
        effects = (*design.effects, *(Effect(design.sample.factor(axis.columns)) for axis in added))
        self._design = dataclasses.replace(design, effects=effects)
        self._x = slopes(design).joined(design.endogenous)

    @cached_property
    def _solution(self) -> LinearFit:
        return regress(self._design, self._lm.outcome, self._x, self._design.effects)

    @property
    def lost(self) -> list[str]:
        """The regressors, other than control dummies, that the effects would absorb."""
        known = {*self._solution.names, *control_dummies(self._design.factors), *self._lm.collinear}
        lost = [name for name in self._x.names if name not in known]
        return lost + ["Intercept"] * ("Intercept" in self._layout.focus)

    @property
    def coef(self) -> dict[str, float]:
        """The slopes, where least squares is the model's estimator."""
        is_same = self._lm.fit.traits.projection and not keeps_plm(self._lm, self._layout, self.added)
        return dict(zip(self._solution.names, self._solution.coef, strict=True)) if is_same else {}

    def call(self) -> str:
        """Write the refit, with the covariance that `diagnose` would choose for it."""
        return effects_call(self._lm, self._layout, self.added, self._spec())

    def mundlak_call(self) -> str:
        """Write Mundlak's form of the refit, which has the same slopes, or nothing if there is none."""
        return mundlak_call(self._lm, self._layout, self.added, self._spec())

    def _spec(self) -> str:
        layout, names = self._layout, list(self.coef)
        focus = {name: names.index(name) for name in layout.focus if name in names}
        if not focus or self._solution.ssr <= 0:
            prefix = "CR2 ~ " if self._lm.fit.traits.projection else "~"
            return prefix + layout.cluster.code if layout.cluster else "hetero"
        layout = layout.with_effects(self.added)._replace(focus=focus)
        fit = assemble.fit_of(self._design, self._solution, self._lm.fit.ssc, assemble.PROJECTION)
        errors = CovarianceMenu(
            lambda spec: estimate_covariance(resolve(spec, None, Defaults(None, ())), fit), fit.n_coef
        )
        return Chooser(fit, layout, Shocks(RowInfluence(fit, list(focus.values())), layout), errors).spec()
