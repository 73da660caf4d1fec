"""What a dynamic panel's fit keeps for its specification tests, and the two that its summary shows."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fepanel._estimators.gmm.regressors import Regressors
from fepanel._estimators.gmm.solve import Moments
from fepanel._results import Core, HypothesisTest, chi2_test, normal_test
from fepanel._rows import group_sums
from fepanel._support import Array
from fepanel.errors import EstimationError

TOO_FEW = "The units are too few for the two-step estimate that this test needs."


class Differences(NamedTuple):
    """What the tests of serial correlation need."""

    regressors: Regressors
    resid: Array
    """Of the differenced equations."""
    influence: Array
    """(units, k)."""


class Validity(NamedTuple):
    """What the tests of the instruments need."""

    hansen: float | None
    sargan: float | None
    """The statistic for iid errors, after one step outside a system."""
    moments: Moments
    sources: Mapping[str, list[int]]
    caveats: tuple[str, ...]


class Evidence(NamedTuple):
    """All that the tests need beyond a result's core."""

    validity: Validity
    differences: Differences
    robust: Array
    uncorrected: Array | None
    """The covariance after two steps, without Windmeijer's correction."""


def overidentification_test(core: Core, validity: Validity, robust: bool = True) -> HypothesisTest:
    """Give Hansen's test, or Sargan's."""
    df = core.stats["n_instruments"] - len(core.names)
    if not df:
        raise EstimationError("The model is exactly identified, so it has no restriction to test. Add instruments.")
    if robust:
        if validity.hansen is None:
            raise EstimationError(TOO_FEW)
        return chi2_test("Sargan-Hansen test", "the instruments are valid", validity.hansen, df, validity.caveats)
    if validity.sargan is None:
        core.refuse("robust=False", 'it needs model="onestep", and no equations in levels')
    return chi2_test("Sargan test", "the instruments are valid, and the errors iid", validity.sargan, df)


def serial_test(core: Core, evidence: Evidence, order: int, robust: bool = True) -> HypothesisTest:
    """Give Arellano and Bond's test."""
    x, changes, influence = evidence.differences
    covariance = evidence.robust if robust else evidence.uncorrected
    if covariance is None:
        core.refuse("robust=False", 'it undoes Windmeijer\'s correction, which needs model="twosteps"')
    later, in_levels = x.equations.later, np.zeros(x.equations.levels.size)
    clock = core.kept_design("mtest").sample.clock("mtest")
    resid = np.zeros(clock.unit.codes.size)
    resid[later] = changes
    lagged = np.nan_to_num(clock.lag(resid, order))
    if not lagged[later].any():
        raise EstimationError(
            f"No unit has two differenced residuals {order} periods apart, so that order cannot be tested. "
            "Use a lower order, or a longer panel."
        )
    products, slope = group_sums(clock.unit, [lagged], resid)[0], x.products(np.append(lagged[later], in_levels))
    variance = products @ products - 2 * slope @ (products @ influence)
    variance += slope @ covariance @ slope
    if not variance > 0:
        raise EstimationError("The variance of this test is not positive, as with few units. Use fewer instruments.")
    null = f"the differenced errors have no autocorrelation of order {order}"
    notes = ("Differencing makes errors correlated at order 1, so a rejection is expected.",) * (order == 1)
    return normal_test(f"Arellano-Bond AR({order}) test", null, products.sum() / np.sqrt(variance), notes=notes)
