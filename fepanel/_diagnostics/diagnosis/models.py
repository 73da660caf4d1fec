"""What the findings say about the model itself, each with the call that acts on it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from fepanel._diagnostics._linear_model import LinearModel
from fepanel._diagnostics.diagnosis.calls import call, gmm_call
from fepanel._diagnostics.diagnosis.examination import Examination
from fepanel._diagnostics.diagnosis.layout import Axis, Dimensions
from fepanel._diagnostics.diagnosis.refits import Refit
from fepanel._diagnostics.diagnosis.treated import few_treated
from fepanel._results import Result, core_of
from fepanel._support import Array, listing, withheld
from fepanel.errors import FepanelError
from fepanel.vcov._wider import half_widths

# A bias of this many standard errors turns 95% into 93%.
_TOLERABLE_BIAS = 0.4
# A refit costs little, and is called for at 5%. Declaring the fit biased takes more.
_ALARM_LEVEL = 0.01
_WEAK_F = 10


class Remark(NamedTuple):
    """A sentence or two on the model."""

    text: str
    call: str = ""
    urgent: bool = False
    """Whether it comes before the advice on standard errors, so that its call is the one to make."""
    alarm: str = ""
    """Why no interval of this fit can be trusted. The report opens with it, and `recommended_vcov` warns of it."""


class ModelAdvice:
    """The remarks on one model. `robust` is the model under the recommended covariance."""

    def __init__(self, lm: LinearModel, layout: Dimensions, examination: Examination, robust: Result) -> None:
        self._lm, self._layout, self._examination, self._robust = lm, layout, examination, robust
        core = core_of(robust)
        columns = [core.coef, np.sqrt(core.estimate.matrix.diagonal()), half_widths(core.estimate)]
        rows = np.transpose(columns)[list(layout.focus.values())]
        self._slopes = pd.DataFrame(rows, list(layout.focus), ["estimate", "error", "half_width"])

    def remarks(self) -> list[Remark]:
        """List the remarks, the urgent ones first."""
        first = [remark for remark in (self._dynamics(), self._unit_effects(), self._spatial()) if remark]
        # A report has one call to make, so time effects get their own only if none of those has one.
        time = self._time_effects(any(remark.urgent and remark.call for remark in first))
        last = self._few_treated(), self._instruments(), self._unequal_slopes(), self._differences()
        found = filter(None, [*first, time, *last])
        return sorted(found, key=lambda remark: not remark.urgent)

    def _dynamics(self) -> Remark | None:
        lagged, unit, kind = self._layout.lagged, self._layout.unit, self._lm.kind
        if lagged is None:
            return None
        opening, gmm = f"{lagged} is a lag of the outcome", gmm_call(self._lm, self._layout)
        if unit and kind in ("fd", "random", "between"):
            alarm = f"{opening}, so it is correlated with the transformed error and the estimates are inconsistent."
            return Remark("Use GMM (Arellano and Bond 1991), for the lag of the outcome.", gmm, True, alarm)
        if unit and unit.has_effects:
            return self._nickell(unit, lagged, gmm)
        if self._examination.rejects("serial", "unit effects"):
            text = f"{opening} and the errors are correlated over time, so the estimates are inconsistent."
            alarm = text * (self._examination.pvalue("serial", "unit effects") < _ALARM_LEVEL)
            if unit is None:
                return Remark(f"{text} Add lags until the correlation is gone; fp.adl chooses them.", alarm=alarm)
            return Remark(f"{text} Add lags, or use GMM if the cause is a {unit.name} effect.", gmm, True, alarm)
        return Remark(f"{opening}, which is sound only while the errors are not correlated over time.")

    def _nickell(self, unit: Axis, lagged: str, gmm: str) -> Remark:
        opening = f"{lagged} is a lag of the outcome, beside {unit.name} effects"
        size, ratio = "of order 1/T", np.inf
        if lagged in self._slopes.index:
            bias = _nickell_bias(self._lm, unit, self._layout.focus[lagged], self._slopes["estimate"][lagged])
            ratio = abs(bias) / self._slopes["error"][lagged]
            size = f"of about {bias:.2g}, or {ratio:.1f} standard errors"
        text = f"{opening}, and has a Nickell (1981) bias {size}"
        if ratio < _TOLERABLE_BIAS:
            return Remark(f"{text}, which is too small to matter.")
        alarm = f"{text}. No covariance mends that."
        if unit.size < unit.depth:
            cure = "For Nickell bias with so few units, take the half-panel jackknife (Dhaene and Jochmans 2015)"
            return Remark(f"{cure}: fp.hpj takes the same formula.", alarm=alarm)
        return Remark("Use GMM (Arellano and Bond 1991), which has no Nickell bias.", gmm, True, alarm)

    def _unit_effects(self) -> Remark | None:
        unit, examination, kind = self._layout.unit, self._examination, self._lm.kind
        if unit is None or self._layout.lagged or kind not in ("pooling", "within", "random"):
            return None
        correlated, present = examination.rejects("hausman"), examination.rejects("unit effects")
        cause = f"the {unit.name} effects are correlated with the regressors"
        if self._lm.has_means:
            return Remark("Keep Mundlak's form: what varies within units has the slopes of fixed effects.")
        if unit.has_effects:
            why = f"{cause}, so random effects would be biased" if correlated else "they are safe whatever a test says"
            return Remark(f"Keep the fixed effects: {why}.")
        refit = Refit(self._lm, self._layout, [unit])
        if not examination.tests("hausman"):
            present = present or bool(self._moved_by(refit))
        if not (correlated or present or kind == "random"):
            return None
        if set(self._layout.focus) <= set(refit.lost):
            return Remark(f"The estimates assume that the {unit.name} effects are uncorrelated with the regressors.")
        if self._time_refit and not self._time_refit.lost:
            refit = Refit(self._lm, self._layout, [unit, *self._time_refit.added])
        why = (
            f"{cause}, so these estimates are biased"
            if correlated
            else f"this fit assumes that the {unit.name} effects are uncorrelated with the regressors, and to keep it "
            "whenever the Hausman test does not reject spoils the intervals (Guggenberger 2010)"
        )
        text = f"Refit with {' and '.join(axis.name for axis in refit.added)} fixed effects: {why}."
        alarm = f"The estimates are biased: {cause}." * (examination.pvalue("hausman") < _ALARM_LEVEL)
        mundlak = refit.mundlak_call() if refit.lost else ""
        text += f" They would absorb {listing(refit.lost)}." * bool(refit.lost)
        text += " Mundlak's (1978) form keeps that, and has the same slopes for the rest." * bool(mundlak)
        return Remark(text, mundlak or refit.call(), True, alarm)

    @cached_property
    def _time_refit(self) -> Refit | None:
        """The model with time effects, if it lacks them and may need them."""
        time = self._layout.time
        if time is None or time.has_effects or any(time.name in term.variable for term in self._lm.design.factors):
            return None
        wanted = self._examination.wants_time_effects
        return Refit(self._lm, self._layout, [time]) if wanted else None

    def _time_effects(self, is_in_a_call: bool) -> Remark | None:
        refit = self._time_refit
        if refit is None:
            return None
        name = refit.added[0].name
        if refit.lost:
            text = f"Shocks by {name} may bias the slopes, but {name} effects would absorb {listing(refit.lost)}."
            return Remark(text)
        moved = self._moved_by(refit)
        alarm = f"Shocks by {name} bias the estimates: {name} effects move {listing(moved, 3)} beyond its interval."
        text = f"Add {name} effects: the units' errors or regressors share shocks, which may bias the slopes."
        return Remark(text, "" if is_in_a_call else refit.call(), True, alarm * bool(moved))

    def _moved_by(self, refit: Refit) -> list[str]:
        """Name the slopes that a refit takes out of their recommended intervals."""
        gaps = (pd.Series(refit.coef, dtype=float).reindex(self._slopes.index) - self._slopes["estimate"]).abs()
        return gaps.index[gaps > self._slopes["half_width"]].tolist()

    def _few_treated(self) -> Remark | None:
        found, cluster = few_treated(self._lm, self._layout), self._layout.cluster
        if found is None or cluster is None:
            return None
        alarm = f"{found.name} is zero in all but {found.n_treated} of the {cluster.size:,} clusters by {cluster.name}."
        text = (
            f"Test {found.name} by randomization inference, with fp.ritest (Conley and Taber 2011; MacKinnon and Webb "
            "2020). Its conf_low and conf_high invert the test. It assumes that any cluster could have been treated."
        )
        return Remark(text, found.call, bool(found.call), alarm)

    def _instruments(self) -> Remark | None:
        if not self._lm.fit.traits.instrumented:
            return None
        try:
            with withheld():
                tests = self._robust.fitstat("ivwald")
        except FepanelError:  # Not every model keeps its first stages.
            return None
        weak = [f"{name} (F = {test.statistic:.1f})" for name, test in tests.items() if test.statistic < _WEAK_F]
        if not weak:
            return None
        alarm = f"The instruments are weak for {listing(weak, 3)}, so 2SLS is biased and its tests are unreliable."
        text = "Use m.anderson_rubin(), whose test and confidence set stand weak instruments (Anderson and Rubin 1949)."
        return Remark(text, alarm=alarm)

    def _spatial(self) -> Remark | None:
        examination, lm = self._examination, self._lm
        if not examination.rejects("moran", "spatial lag", "spatial error"):
            return None
        lag, error = (
            max((t.statistic for t in examination.tests(f"spatial {k}")), default=0.0) for k in ("lag", "error")
        )
        is_lag = examination.rejects("spatial lag") and lag > error
        refit = call(lm, "spml", lm.design.formula, f'W=W, spatial="{"lag" if is_lag else "error"}"')
        if is_lag:
            cause = "Neighbours' outcomes move one another, which biases these estimates."
            alarm = cause * (examination.pvalue("spatial lag") < _ALARM_LEVEL)
            return Remark(f"{cause} Fit a spatial lag.", refit, True, alarm)
        return Remark(
            "Neighbours' errors are correlated. Fit a spatial error model, and compare it with the lag model.", refit
        )

    def _unequal_slopes(self) -> Remark | None:
        unit = self._layout.unit
        if unit is None or not self._examination.rejects("slopes"):
            return None
        return Remark(
            f"The coefficients may differ by {unit.name}, though the Chow test also rejects when errors are not iid. "
            "Compare with the mean-group estimator, fp.pmg."
        )

    def _differences(self) -> Remark | None:
        if (
            self._examination.tests("levels")
            and self._examination.rejects("serial")
            and not self._examination.rejects("levels")
        ):
            return Remark(
                'The errors look uncorrelated in levels, so model="within" is more efficient than differences.'
            )
        return None


def _nickell_bias(lm: LinearModel, unit: Axis, j: int, rho: float) -> float:
    """Give the bread times the expected score: for T rows, -s^2 (1 - (1 - rho^T) / (T (1 - rho))) / (1 - rho)."""
    fit, periods, rho = lm.fit, unit.groups.counts, float(np.clip(rho, -0.99, 0.99))
    shares: Array = (1 - (1 - rho**periods) / (periods * (1 - rho))) / (1 - rho)
    variance = fit.weighted_resid @ fit.resid / max(fit.resid.size - unit.size - fit.n_coef, 1)
    return float(-variance * shares.sum() * fit.bread[j, j])
