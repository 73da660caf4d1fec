"""What the findings say about the model itself, each with the call that acts on it."""

import dataclasses
from typing import NamedTuple

from fepanel._absorb import Effect
from fepanel._diagnostics._refit import refit, slopes
from fepanel._diagnostics._subject import Subject
from fepanel._diagnostics.diagnosis.covariances import Choice
from fepanel._diagnostics.diagnosis.layout import Axis, Layout, quoted
from fepanel._diagnostics.diagnosis.survey import LONG_PANEL, Survey
from fepanel._formula import EffectTerm, Formula, column_expr, parse_expression, term_name
from fepanel._support import listing


class Remark(NamedTuple):
    """A sentence or two on the model. It is `urgent` if no covariance can mend what it describes."""

    text: str
    call: str = ""
    urgent: bool = False


class ModelAdvice:
    """The remarks on one model."""

    def __init__(self, subject: Subject, layout: Layout, survey: Survey, choice: Choice) -> None:
        self._subject, self._layout, self._survey, self._choice = subject, layout, survey, choice

    def remarks(self) -> list[Remark]:
        """List the remarks, the urgent ones first."""
        first = [remark for remark in (self._dynamics(), self._unit_effects()) if remark]
        # The refit that those call for takes care of time effects too.
        time = None if any(remark.urgent for remark in first) else self._time_effects()
        found = filter(None, [*first, time, self._spatial(), self._slopes(), self._differences()])
        return sorted(found, key=lambda remark: not remark.urgent)

    def _dynamics(self) -> Remark | None:
        lagged, unit, kind = self._layout.lagged, self._layout.unit, self._subject.kind
        if lagged is None:
            return None
        opening = f"{lagged} is a lag of the outcome"
        if unit and kind in ("fd", "random", "between"):
            text = f"{opening}, so it is correlated with the transformed error and the estimates are inconsistent."
            return Remark(f"{text} Use GMM.", self._gmm_call(), True)
        if unit and unit.has_effects and unit.depth < LONG_PANEL:
            text = f"{opening}: with {unit.name} effects and {unit.depth:.3g} periods the estimates have Nickell bias"
            return Remark(f"{text}, which no standard error mends. Use GMM.", self._gmm_call(), True)
        if unit and unit.has_effects:
            return Remark(f"{opening}. With {unit.depth:.0f} periods its Nickell bias, of order 1/T, is small.")
        if self._survey.rejects("serial", "unit effects"):
            text = f"{opening} and the errors are correlated over time, so the estimates are inconsistent."
            if unit is None:
                return Remark(f"{text} Add lags until the correlation is gone; fp.adl chooses them.")
            return Remark(f"{text} Add lags, or use GMM if the cause is a {unit.name} effect.", self._gmm_call(), True)
        return Remark(f"{opening}, which is sound only while the errors are not correlated over time.")

    def _unit_effects(self) -> Remark | None:
        unit, survey, kind = self._layout.unit, self._survey, self._subject.kind
        if unit is None or not survey.tests("hausman"):
            return None
        correlated, present = survey.rejects("hausman"), survey.rejects("unit effects")
        cause = f"the {unit.name} effects are correlated with the regressors"
        if unit.has_effects and correlated:
            return Remark(f"Keep the fixed effects: {cause}, so random effects would be biased.")
        if unit.has_effects:
            doubt = (
                "the Hausman test does not rule out random effects" if present else "the F test finds no need for them"
            )
            return Remark(f"Keep the {unit.name} effects, which are safe either way, though {doubt}.")
        if correlated:
            time = self._layout.time
            added = [unit, time] if time and self._wants_time_effects() and not self._losses(time) else [unit]
            names = " and ".join(axis.name for axis in added)
            text = f"Refit with {names} fixed effects, and diagnose that: {cause}, so these estimates are biased."
            return Remark(text + self._losses(unit), self._refit_call(added), True)
        if kind == "random":
            return Remark(f"Keep the random effects: there is no sign that {cause}.")
        if present:
            return Remark(
                f"There are {unit.name} effects, but no sign that they bias the slopes. Fixed effects are optional."
            )
        return None

    def _wants_time_effects(self) -> bool:
        time = self._layout.time
        if time is None or time.has_effects or any(time.name in term.variable for term in self._subject.design.factors):
            return False
        return self._choice.needs_time_effects or self._survey.rejects("time effects")

    def _time_effects(self) -> Remark | None:
        time, urgent = self._layout.time, self._choice.needs_time_effects
        if time is None or not self._wants_time_effects():
            return None
        losses = self._losses(time)
        if losses:
            return Remark(f"There are {time.name} effects, and the model leaves them out.{losses}")
        if urgent:
            text = f"Add {time.name} effects: there are common shocks, and few periods to cluster by."
        else:
            text = (
                f"Consider {time.name} effects: they are significant, and would remove the shocks that all units share."
            )
        return Remark(text, self._refit_call([time]), urgent)

    def _spatial(self) -> Remark | None:
        survey, subject = self._survey, self._subject
        if not survey.rejects("moran", "spatial lag", "spatial error"):
            return None
        lag, error = (max((t.statistic for t in survey.tests(f"spatial {k}")), default=0.0) for k in ("lag", "error"))
        is_lag = survey.rejects("spatial lag") and lag > error
        options = f'W=W, spatial="{"lag" if is_lag else "error"}"'
        call = self._call("spml", subject.design.formula, options)
        if is_lag:
            return Remark(
                "Neighbours' outcomes move one another, which biases these estimates. Fit a spatial lag.", call, True
            )
        return Remark(
            "Neighbours' errors are correlated. Fit a spatial error model, and compare it with the lag model.", call
        )

    def _slopes(self) -> Remark | None:
        unit = self._layout.unit
        if unit is None or not self._survey.rejects("slopes"):
            return None
        return Remark(
            f"The coefficients may differ by {unit.name}, though the Chow test also rejects when errors are not iid. "
            "Compare with the mean-group estimator, fp.pmg."
        )

    def _differences(self) -> Remark | None:
        if self._survey.tests("levels") and self._survey.rejects("serial") and not self._survey.rejects("levels"):
            return Remark(
                'The errors look uncorrelated in levels, so model="within" is more efficient than differences.'
            )
        return None

    def _losses(self, axis: Axis) -> str:
        """Name the regressors in focus that one more set of effects would absorb."""
        design = self._subject.design
        kept = refit(self._subject, [*design.effects, Effect(design.sample.factor(axis.columns))]).names
        lost = [name for name in slopes(design).names if name in self._layout.focus and name not in kept]
        return f" Effects by {axis.name} would absorb {listing(lost)}." if lost else ""

    def _refit_call(self, axes: list[Axis]) -> str:
        subject, cluster = self._subject, self._layout.cluster
        formula, vcov = subject.design.formula, f"vcov={quoted(f'~{cluster.code}' if cluster else 'hetero')}"
        keeps_plm = subject.kind in ("random", "ht", "fd") or (formula.instruments and not formula.endogenous)
        if keeps_plm and self._layout.unit not in axes:
            dummies = tuple((parse_expression(f"factor({axis.code})"),) for axis in axes)
            instruments = formula.instruments and formula.instruments + dummies
            wider = dataclasses.replace(formula, terms=formula.terms + dummies, effects=(), instruments=instruments)
            return self._call("plm", wider, f'model="{subject.kind}", {vcov}')
        effects = tuple(EffectTerm(tuple(map(column_expr, axis.columns))) for axis in axes)
        return self._call("feols", dataclasses.replace(formula, effects=formula.effects + effects), vcov)

    def _gmm_call(self) -> str:
        """Write the Arellano-Bond model, with a lag that the user made beforehand spelled as a lag."""
        formula, lagged = self._subject.design.formula, self._layout.lagged
        if self._layout.clock is None or formula.instruments:
            return ""
        outcome, is_column = formula.outcome.code, lagged in self._subject.sample.frame
        lag = (parse_expression(f"l({outcome}, 1)"),)
        terms = tuple(lag if is_column and term_name(term) == lagged else term for term in formula.terms)
        instruments = ((parse_expression(f"l({outcome}, 2:4)"),),)
        return self._call("pgmm", Formula(formula.outcome, terms, instruments=instruments), 'model="twosteps"')

    def _call(self, estimator: str, formula: Formula, options: str) -> str:
        design = self._subject.design
        index, step = design.sample.index, design.sample.time_step
        arguments = [quoted(str(formula)), "data"]
        names = [*map(quoted, index.columns), *["None"] * (not index.has_time)] if index else []
        arguments += [f"index=({', '.join(names)})"] if index else []
        arguments += [f"time_step={quoted(step) if isinstance(step, str) else step}"] if step else []
        own = {"weights": design.weights is not None, "subset": "subset" in design.sample.dropped}
        own["offset"] = design.offset is not None and not design.formula.offsets
        missing = listing(f"{name}=" for name, used in own.items() if used)
        return f"fp.{estimator}({', '.join([*arguments, options])})" + (f"  # and your {missing}" if missing else "")
