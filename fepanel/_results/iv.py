"""The results of models with instruments."""

import dataclasses
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from fepanel._algebra.reduced_form import ReducedForm
from fepanel._results.hypothesis import HypothesisTest
from fepanel._results.info import ModelInfo
from fepanel._results.instruments.weak import Identification, Summed
from fepanel._results.labels import FITSTAT_LABELS
from fepanel._results.linear import LinearResult
from fepanel._results.result import core_of, made_lean
from fepanel._results.summary import Facts
from fepanel._results.wald import wald_test
from fepanel._support import Array, listing
from fepanel.errors import FepanelError
from fepanel.vcov import Covariance, Fit
from fepanel.vcov._draws import Draws
from fepanel.vcov._given import GivenMatrix

# Staiger and Stock's rule of thumb.
_WEAK_F = 10


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class IVResult(LinearResult):
    """A model fitted by two-stage least squares. Residuals and fit statistics use the regressors as observed."""

    _first_stage: Mapping[str, LinearResult]
    _excluded: ReducedForm
    _summed: Summed = field(default_factory=dict)
    _two_stage_resid: Array | None = None

    @property
    def first_stage(self) -> dict[str, LinearResult]:
        """Each endogenous regressor's regression on all the instruments, under this model's covariance."""
        return dict(self._first_stage)

    @property
    def info(self) -> ModelInfo:
        """The estimator, outcome, effects, covariance and caveats, for tables and reports."""
        info = super().info
        inherited = [
            f"First stage of {name}: {note}"
            for name, stage in self._first_stage.items()
            for note in core_of(stage).estimate.notes
            if note not in info.notes
        ]
        return dataclasses.replace(info, notes=(*info.notes, *self._weakness_note, *inherited))

    def anderson_rubin(self, value: float | Mapping[str, float] = 0, level: float = 0.95) -> HypothesisTest:
        """Test the endogenous regressors' coefficients, however weak the instruments; see `fp.anderson_rubin`."""
        from fepanel._results.instruments.anderson_rubin import anderson_rubin_test

        if isinstance(self._core.covariance, GivenMatrix):
            self._core.refuse("anderson_rubin", "a given matrix is not about the reduced form. Name a covariance")
        return anderson_rubin_test(self._identification, value, level)

    def _summary_statistics(self) -> tuple[str, ...]:
        """Add the tests of the instruments' strength that suit the covariance."""
        shown = self._core.info.fitstats
        at = shown.index("ivwald") + 1 if "ivwald" in shown else len(shown)
        return (*shown[:at], *self._strength_tests, *shown[at:])

    @property
    def _identification(self) -> Identification:
        first = [core_of(self._first_stage[name]) for name in self._excluded.endogenous]
        return Identification(self._core, first, self._excluded, self._summed, self._two_stage_resid)

    @property
    def _strength_tests(self) -> list[str]:
        """Name those that suit the covariance, and say more than the classical first-stage F."""
        p, q = len(self._first_stage), len(self._excluded.instruments)
        if self._identification.is_classical:
            return ["cd"] * (p > 1)
        return ["kpr", *["effective_f"] * (p == 1 < q)]

    def _facts(self) -> Facts:
        roles = [
            ("Endogenous", listing(self._first_stage, 12)),
            ("Instruments", listing(self._excluded.instruments, 12)),
        ]
        return super()._facts() + roles

    @cached_property
    def _weakness_note(self) -> list[str]:
        form, names = self._excluded, self._excluded.endogenous
        label, df1 = "conditional " * (len(names) > 1) + "first-stage F", len(form.instruments) - len(names) + 1
        figures = [(name, label, form.classical_f(form.conditional(j), df1)) for j, name in enumerate(names)]
        with suppress(FepanelError):  # A robust test needs more clusters than instruments.
            figures += [(name, "first-stage Wald", test.statistic) for name, test in self.fitstat("ivwald").items()]
        for test in self._strength_tests:
            with suppress(FepanelError):
                figures.append((" and ".join(names), FITSTAT_LABELS[test], self.fitstat(test).statistic))
        weak: dict[str, str] = {}
        for name, label, figure in figures:
            if figure < _WEAK_F and (name in names or not weak):
                weak.setdefault(name, f"{name} ({label} = {figure:.3g})")
        if not weak:
            return []
        return [
            f"The instruments are weak for {listing(weak.values())}. Below {_WEAK_F}, 2SLS is biased towards OLS and "
            "t tests are unreliable. The Anderson-Rubin test, fp.anderson_rubin(m), holds however weak they are."
        ]

    def _stat_kpr(self) -> HypothesisTest:
        return self._identification.kleibergen_paap()

    def _stat_cd(self) -> HypothesisTest:
        return self._identification.cragg_donald()

    def _stat_swf(self) -> dict[str, HypothesisTest]:
        return self._identification.sanderson_windmeijer()

    def _stat_effective_f(self) -> HypothesisTest:
        return self._identification.effective_f()

    def _stat_hansen(self) -> HypothesisTest:
        return self._identification.hansen()

    def _stat_ivwald(self) -> dict[str, HypothesisTest]:
        tests = {}
        for name, stage in self._first_stage.items():
            core = core_of(stage)
            chosen = np.eye(len(core.names))[[core.names.index(z) for z in self._excluded.instruments]]
            null = f"the excluded instruments do not explain {name}"
            test = wald_test(core.coef, core.estimate, chosen, np.zeros(len(chosen)), null)
            notes = test.notes + self._identification.doubts
            tests[name] = dataclasses.replace(test, name="First-stage Wald test", notes=notes)
        return tests

    # These two are reached only where the test does not exist; otherwise it is among the core's `stats`.
    def _stat_sargan(self) -> HypothesisTest:
        self._core.refuse("The Sargan test", "it needs more excluded instruments than endogenous regressors")

    def _stat_wh(self) -> HypothesisTest:
        self._core.refuse("The Wu-Hausman test", "the first stage leaves no residual to test")

    def _under(self, covariance: Covariance, fit: Fit) -> Self:
        second = super()._under(covariance, fit)
        stages = {name: stage.with_vcov(covariance, fit.ssc) for name, stage in self._first_stage.items()}
        return dataclasses.replace(second, _first_stage=stages)

    def _bootstrapped(self, draws: Draws) -> Self:
        """Give the first stages, and so the tests of the instruments, the sandwich by the same clusters."""
        stages = {name: stage.with_vcov(draws.sandwich) for name, stage in self._first_stage.items()}
        return dataclasses.replace(super()._bootstrapped(draws), _first_stage=stages)

    def _lean(self) -> Self:
        stages = {name: made_lean(stage) for name, stage in self._first_stage.items()}
        return dataclasses.replace(super()._lean(), _first_stage=stages, _summed={}, _two_stage_resid=None)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LIMLResult(IVResult):
    """A model fitted by limited-information maximum likelihood, or Fuller's modification of it."""

    kappa: float
    """The k of the k-class estimator; 1 is 2SLS."""

    def _facts(self) -> Facts:
        return [*super()._facts(), ("Kappa", f"{self.kappa:.6g}")]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EfficientGMMResult(IVResult):
    """A model fitted by two-step efficient GMM."""

    def _under(self, covariance: Covariance, fit: Fit) -> Self:
        self._core.refuse("with_vcov", "its estimate depends on the covariance. Refit with the other vcov=")
