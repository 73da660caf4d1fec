"""Run the tests that are valid for a model's shape, and record why the others are not."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from fepanel._absorb import Effect
from fepanel._absorb.leverage import levels_beside_lead
from fepanel._algebra.pairs import UnitSeries
from fepanel._diagnostics._linear_model import LinearModel, exogenous_model, same_groups
from fepanel._diagnostics._refit import slopes
from fepanel._diagnostics.dependence import pcdtest
from fepanel._diagnostics.diagnosis.covariances import LONG_PANEL
from fepanel._diagnostics.diagnosis.layout import Axis, Dimensions
from fepanel._diagnostics.diagnosis.shocks import FEW_PERIODS, Shocks
from fepanel._diagnostics.durbin_watson import pdwtest
from fepanel._diagnostics.effects import effects_f_test, pooltest
from fepanel._diagnostics.hausman import mundlak_test
from fepanel._diagnostics.serial import FEW_UNITS, pbgtest, pwartest, pwfdtest
from fepanel._diagnostics.variance import arch_test, bptest, white_test
from fepanel._results import HypothesisTest, Result
from fepanel._rows import Groups, is_nested
from fepanel._support import withheld
from fepanel._support.caveats import Caveat
from fepanel.errors import FepanelError
from fepanel.vcov._base import Defaults
from fepanel.vcov._resolve import resolve

_MANY_CLUSTERS = 50
# Each is a few seconds of work.
_WHITE_COST, _CD_COST, _RANKED_LEVELS = 3e9, 1.5e10, 5_000


class Finding(NamedTuple):
    """One test: its result, or the reason that it has none. `topic` is what the advice looks it up by."""

    topic: str
    question: str
    name: str
    test: HypothesisTest | None
    reason: str = ""


class Examination:
    """The findings on one model."""

    def __init__(self, m: Result, lm: LinearModel, layout: Dimensions, shocks: Shocks, W: Any) -> None:
        self._m, self._lm, self._layout, self._shocks = m, lm, layout, shocks
        self.findings: list[Finding] = []
        self._effects()
        self._variance()
        self._over_time()
        if not layout.is_series:
            self._across_units()
        self._persistence()
        if W is not None:
            self._spatial(W)

    @property
    def wants_time_effects(self) -> bool:
        """Whether the errors show shocks by period, or a regressor is exposed to any that they may hold."""
        return self.rejects("time effects") or self._shocks.matter or self._shocks.could_bias

    def pvalue(self, *topics: str) -> float:
        """Give the smallest p-value on these topics; 1 if no test ran."""
        return min((f.test.pvalue for f in self.findings if f.topic in topics and f.test), default=1.0)

    def rejects(self, *topics: str) -> bool:
        """Tell whether any test on these topics rejects at 5%."""
        return self.pvalue(*topics) < 0.05

    def tests(self, topic: str) -> list[HypothesisTest]:
        """List the tests on a topic that ran."""
        return [f.test for f in self.findings if f.topic == topic and f.test]

    def _run(
        self,
        topic: str,
        question: str,
        name: str,
        call: Callable[[], HypothesisTest],
        *obstacles: Any,
        strict: bool = True,
    ) -> None:
        """Record a test, unless one of the `obstacles` is a reason not to, or it refuses, or it distrusts itself."""
        test, reason = None, next(filter(None, obstacles), "")
        if not reason:
            with withheld():
                try:
                    test = call()
                except FepanelError as error:
                    reason = str(error)
            doubts = [note.message for note in (test.notes if test else ()) if isinstance(note, Caveat)]
            if strict and test and doubts:
                test, reason = None, doubts[0]
        self.findings.append(Finding(topic, question, name, test, reason))

    @property
    def _not_ols(self) -> str:
        if self._lm.fit.traits.instrumented:
            return "The model has instruments, and tests on residuals assume exogenous regressors."
        return "" if self._lm.design.weights is None else "The fit is weighted, and these tests assume it is not."

    @property
    def _dynamic(self) -> str:
        return f"Not valid with a lag of the outcome ({self._layout.lagged})." if self._layout.lagged else ""

    def _effects(self) -> None:
        layout, lm, m = self._layout, self._lm, self._m
        if layout.is_series or lm.kind == "between":
            return
        unit = layout.unit if lm.kind != "fd" else None
        short_dynamic = self._dynamic if unit and unit.depth < LONG_PANEL else ""
        effects = lm.design.effects
        slow = len(effects) > 1 and levels_beside_lead(effects) > _RANKED_LEVELS and "Its df are slow to count here."
        for topic, axis, obstacle in (("unit effects", unit, short_dynamic), ("time effects", layout.time, "")):
            if axis:
                call = partial(self._effects_test, axis)
                question, name = f"{axis.name} effects?", f"F test for {axis.name} effects"
                self._run(topic, question, name, call, self._not_ols, obstacle, slow)
                if (self._not_ols or slow) and not axis.has_effects:
                    call = partial(self._shocks.scores.residual_test, axis, None if axis is unit else layout.cluster)
                    self._run(topic, question, f"Residual test by {axis.name}", call)
        if unit:
            call = partial(self._hausman, unit)
            self._run("hausman", "Fixed, not random?", "Hausman test (clustered)", call, self._not_ols, self._dynamic)
        if unit and lm.kind in ("pooling", "within") and slopes(lm.design).names:
            needed = max(20, 3 * len(slopes(lm.design).names))
            short = unit.depth < needed and f"A regression for each {unit.name} needs about {needed} periods."
            obstacles = self._not_ols, layout.no_clock, short
            self._run("slopes", "Slopes differ?", "Chow test (pooltest)", partial(pooltest, m), *obstacles)

    def _effects_test(self, axis: Axis) -> HypothesisTest:
        """Test one set of effects, given the model's others. Random or differenced unit effects count as fixed."""
        lm, unit = self._lm, self._layout.unit
        kept = [effect for effect in lm.design.effects if not same_groups(effect, axis.groups)]
        if unit and unit is not axis and lm.kind in ("random", "fd"):
            kept = [Effect(self._level_groups(unit))]
        return effects_f_test(lm, axis.name, kept, [Effect(self._level_groups(axis))])

    def _level_groups(self, axis: Axis) -> Groups:
        return self._lm.design.sample.factor(axis.columns)

    def _hausman(self, unit: Axis) -> HypothesisTest:
        lm, cluster = exogenous_model(self._m, "The Hausman test"), self._layout.cluster or unit
        kept = tuple(effect for effect in lm.design.effects if not same_groups(effect, unit.groups))
        if any(is_nested(effect.groups, unit.groups) for effect in kept):
            lm.refuse(f"is not defined beside other effects within a {unit.name}")
        time = self._layout.time
        # Common shocks that were left in would pass for a difference between the within and between slopes.
        if time and not time.has_effects and self.rejects("time effects"):
            kept += (Effect(time.groups),)
        few = cluster.size < _MANY_CLUSTERS * len(slopes(lm.design).names) ** 0.5
        covariance = resolve(f"{'CR3 ' * few}~{cluster.code}", None, Defaults(None, ()))
        return mundlak_test(lm, Effect(unit.groups), kept, covariance)

    def _variance(self) -> None:
        m, n, k = self._m, self._lm.resid.size, len(slopes(self._lm.design).names)
        question, width = "Heteroskedastic?", k * (k + 3) // 2
        wide = (5 * width > n or n * width**2 > _WHITE_COST) and f"It would need {width:,} auxiliary columns."
        self._run("variance", question, "Breusch-Pagan test", partial(bptest, m), self._not_ols)
        self._run("variance", question, "White test", partial(white_test, m), self._not_ols, wide)
        if self._layout.is_series:
            self._run("variance", question, "ARCH test", partial(arch_test, m), self._not_ols)

    def _over_time(self) -> None:
        layout, m, kind = self._layout, self._m, self._lm.kind
        unit, run = layout.unit, partial(self._run, "serial", "Serially correlated?")
        obstacles = self._not_ols, layout.no_clock
        if kind == "fd":
            run("Wooldridge test, in differences", partial(pwfdtest, m), *obstacles, self._dynamic)
            levels = partial(pwfdtest, m, "fe")
            self._run("levels", "Serially correlated?", "Wooldridge test, in levels", levels, *obstacles, self._dynamic)
        elif unit is None or not (unit.has_effects or kind == "random"):
            run("Breusch-Godfrey test", partial(pbgtest, m), *obstacles)
            if layout.is_series:
                run("Durbin-Watson test", partial(pdwtest, m), *obstacles, self._dynamic)
        elif unit.size >= FEW_UNITS:
            run("Wooldridge test", partial(pwartest, m), *obstacles, self._dynamic)
        else:
            # Unit effects bias it away from positive correlation, so its rejections can be trusted.
            run("Durbin-Watson test", partial(pdwtest, m), *obstacles, self._dynamic, strict=False)
        if layout.cluster:
            self._score_test(layout.cluster, partial(self._shocks.scores.clustering_test, layout.cluster))

    def _across_units(self) -> None:
        layout, time = self._layout, self._layout.time
        absorbed = time and time.has_effects and "Time effects make it reject whether or not units are dependent."
        self._run(
            "cd", "Dependent across units?", "Pesaran CD test", self._cd, self._not_ols, layout.no_clock, absorbed
        )
        if time:
            self._score_test(time, lambda: self._shocks.score_test)
        if time and layout.cluster:
            self._run("factors", "Shocks bear on slopes?", "Factor test", lambda: self._shocks.factor_test)

    def _persistence(self) -> None:
        layout, time, clock = self._layout, self._layout.time, self._layout.clock
        question = "Scores persist?" if layout.is_series else "Common shocks persist?"
        if time is None or clock is None:
            reason = layout.no_clock or "There is only one period."
        elif time.size < FEW_PERIODS:
            reason = f"It needs at least {FEW_PERIODS} periods."
        elif not (layout.is_series or self._shocks.matter):
            reason = "No common shocks that bear on the slopes were found."
        else:
            self._run("persistence", question, "Autocorrelation of scores", lambda: self._shocks.score_persistence)
            if not layout.is_series:
                self._run("persistence", question, "Autocorrelation of shocks", lambda: self._shocks.shock_persistence)
            return
        self.findings.append(Finding("persistence", question, "Autocorrelation of scores", None, reason))

    def _score_test(self, axis: Axis, call: Callable[[], HypothesisTest]) -> None:
        self._run("scores", f"Correlated by {axis.name}?", f"Score test by {axis.name}", call)

    def _cd(self) -> HypothesisTest:
        lm = exogenous_model(self._m, "The CD test")
        if UnitSeries(lm.panel, lm.resid).cd_cost > _CD_COST:
            lm.refuse("is slow with this many units seen in different periods. Call pcdtest to run it")
        return pcdtest(self._m)

    def _spatial(self, W: Any) -> None:
        from fepanel._diagnostics.spatial.lagrange import slmtest
        from fepanel._diagnostics.spatial.moran import moran_test

        self._run("moran", "Spatially dependent?", "Moran's I", partial(moran_test, self._m, W))
        for what, call in {"lag": partial(slmtest, test="rlml"), "error": partial(slmtest, test="rlme")}.items():
            self._run(
                f"spatial {what}", f"Spatial {what}?", f"Robust LM test, spatial {what}", partial(call, self._m, W)
            )
