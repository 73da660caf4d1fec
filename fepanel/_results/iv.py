"""The result of two-stage least squares."""

import dataclasses
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from fepanel._results.hypothesis import HypothesisTest
from fepanel._results.info import ModelInfo
from fepanel._results.linear import LinearResult
from fepanel._results.result import core_of, made_lean
from fepanel._results.summary import Facts
from fepanel._results.wald import wald_test
from fepanel._support import listing
from fepanel.errors import FepanelError
from fepanel.vcov import Covariance, Fit

# Staiger and Stock's rule of thumb.
_WEAK_F = 10


class Excluded(NamedTuple):
    """The excluded instruments that were used, and their conditional F for each endogenous regressor."""

    names: tuple[str, ...]
    conditional_f: Mapping[str, float]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class IVResult(LinearResult):
    """A model fitted by two-stage least squares. Residuals and fit statistics use the regressors as observed."""

    _first_stage: Mapping[str, LinearResult]
    _excluded: Excluded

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
        return dataclasses.replace(info, notes=(*info.notes, *self._weakness_note(), *inherited))

    def _facts(self) -> Facts:
        roles = [("Endogenous", listing(self._first_stage, 12)), ("Instruments", listing(self._excluded.names, 12))]
        return super()._facts() + roles

    def _weakness_note(self) -> list[str]:
        label = "first-stage F" if len(self._first_stage) == 1 else "conditional first-stage F"
        weak = {name: f"{label} = {f:.3g}" for name, f in self._excluded.conditional_f.items() if f < _WEAK_F}
        with suppress(FepanelError):  # The Wald test needs more clusters than instruments.
            for name, test in self.fitstat("ivwald").items():
                if test.statistic < _WEAK_F:
                    weak.setdefault(name, f"first-stage Wald = {test.statistic:.3g}")
        if not weak:
            return []
        return [
            f"The instruments are weak for {listing(f'{name} ({figure})' for name, figure in weak.items())}. "
            f"Below {_WEAK_F}, 2SLS is biased towards OLS and its tests are unreliable."
        ]

    def _stat_ivwald(self) -> dict[str, HypothesisTest]:
        tests = {}
        for name, stage in self._first_stage.items():
            core = core_of(stage)
            chosen = np.eye(len(core.names))[[core.names.index(z) for z in self._excluded.names]]
            null = f"the excluded instruments do not explain {name}"
            test = wald_test(core.coef, core.estimate, chosen, np.zeros(len(chosen)), null)
            tests[name] = dataclasses.replace(test, name="First-stage Wald test")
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

    def _lean(self) -> Self:
        stages = {name: made_lean(stage) for name, stage in self._first_stage.items()}
        return dataclasses.replace(super()._lean(), _first_stage=stages)
