"""The confidence interval of the values that a resampling test does not reject."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fepanel._results import HypothesisTest

TIE = 1e-9
"""Statistics this close are equal but for rounding."""
# The search for an end of the interval doubles its distance this many times, then halves its step.
_DOUBLINGS, _HALVINGS = 20, 45


@dataclass(frozen=True, repr=False, kw_only=True)
class ResamplingTest(HypothesisTest):
    """A bootstrap or randomization test, with the confidence interval of the values that it does not reject."""

    estimate: float
    """The estimate of the coefficient, or of the combination, that was tested."""
    conf_low: float
    conf_high: float
    level: float
    reps: int
    """The number of samples or assignments used."""

    def _details(self) -> list[str]:
        interval = f"{100 * self.level:g}% confidence interval [{self.conf_low:.5g}, {self.conf_high:.5g}]"
        return [f"Estimate {self.estimate:.5g}, {interval}"]


def last_accepted(rejects: Callable[[float], bool], side: int) -> float:
    """Find how many standard errors from the estimate, on one side, a test begins to reject."""
    inner = 0.0
    for outer in 2.0 ** np.arange(_DOUBLINGS):
        if rejects(side * outer):
            break
        inner = outer
    else:
        return np.inf
    for _ in range(_HALVINGS):
        middle = (inner + outer) / 2
        inner, outer = (inner, middle) if rejects(side * middle) else (middle, outer)
    return float(inner)
