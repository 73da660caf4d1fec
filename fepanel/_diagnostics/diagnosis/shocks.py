"""Do shocks that the units share bear on the slopes, and how long do they last?"""

from contextlib import suppress
from functools import cached_property

import numpy as np

from fepanel._diagnostics.diagnosis.layout import Dimensions
from fepanel._diagnostics.diagnosis.scores import RowInfluence
from fepanel._results import HypothesisTest
from fepanel.errors import EstimationError

FEW_PERIODS = 10
# A variance this many times too small turns 95% into 94%, and into 92%.
_NOTICEABLE, _INFLATION = 1.1, 1.25
_COMMON_SHARE = 0.05
_FACTOR_LEVEL, _SCORE_LEVEL = 0.02, 0.005


class Shocks:
    """The evidence on one fit. A test that cannot run raises EstimationError."""

    def __init__(self, scores: RowInfluence, layout: Dimensions) -> None:
        self.scores, self._layout = scores, layout

    @cached_property
    def score_test(self) -> HypothesisTest:
        """Whether clustering by time raises the variance."""
        assert self._layout.time is not None
        return self.scores.clustering_test(self._layout.time, self._layout.cluster)

    @cached_property
    def score_persistence(self) -> HypothesisTest:
        """Whether the periods' summed scores are autocorrelated."""
        assert self._layout.clock is not None
        return self.scores.persistence_test(self._layout.clock)

    @cached_property
    def shock_persistence(self) -> HypothesisTest:
        """Whether the shocks in the errors and in a regressor both are."""
        assert self._layout.clock is not None
        assert self._layout.time is not None
        return self.scores.common_factor_test(self._layout.clock, self._layout.time.has_effects)

    @cached_property
    def factor_test(self) -> HypothesisTest:
        """Whether the units whose regressors move alike have errors that move alike."""
        assert self._layout.time is not None
        if self._layout.cluster is None or self._layout.lagged:
            raise EstimationError("It needs several units, and no lag of the outcome among the regressors.")
        return self.scores.factor_test(self._layout.cluster, self._layout.time)

    @cached_property
    def are_significant(self) -> bool:
        """Whether either test rejects. The factor test has far more power, so the other has less of the level."""
        try:
            if self.factor_test.pvalue < _FACTOR_LEVEL and self.factor_test.statistic > _NOTICEABLE:
                return True
            level = _SCORE_LEVEL
        except EstimationError:
            level = _FACTOR_LEVEL + _SCORE_LEVEL
        with suppress(EstimationError):
            return self.score_test.pvalue < level
        return False

    @cached_property
    def matter(self) -> bool:
        """Whether clustering by unit may not be enough: by a test, or by the estimated size of even shocks."""
        time, cluster = self._layout.time, self._layout.cluster
        if time is None:
            return False
        return self.are_significant or (not time.has_effects and self.scores.moulton_factor(time, cluster) > _INFLATION)

    @property
    def could_bias(self) -> bool:
        """Whether a regressor moves with the periods, so that shocks too weak for any test could bias its slope."""
        time = self._layout.time
        return time is not None and self.scores.common_share(time, self._layout.cluster) > _COMMON_SHARE

    @cached_property
    def persistence(self) -> float:
        """The largest estimate of the scores' first autocorrelation, or zero."""
        if self._layout.clock is None or self._layout.clock.time.n_levels < FEW_PERIODS:
            return 0.0
        with suppress(EstimationError):
            tests = [self.score_persistence] + ([] if self._layout.is_series else [self.shock_persistence])
            return float(np.clip(max(test.statistic for test in tests), 0.0, 1.0))
        return 0.0
