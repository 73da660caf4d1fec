"""What a result keeps of its bootstrap."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fepanel._support import Array
from fepanel.vcov._base import Covariance
from fepanel.vcov._blind_spots import check_design
from fepanel.vcov._bootstrap import Bootstrap
from fepanel.vcov._cluster import clustered
from fepanel.vcov._estimate import Estimate
from fepanel.vcov._fit import Fit
from fepanel.vcov._independent import HC
from fepanel.vcov._regression_fit import RegressionFit


class Draws(NamedTuple):
    """Each draw's estimates, from which the covariance of any function of them follows."""

    bootstrap: Bootstrap
    values: Array
    """(draws, estimates): the coefficients, and then any ancillary parameters."""
    described: Estimate
    """The covariance's label, df, clusters and notes."""

    def estimate(self, values: Array) -> Estimate:
        """Give the covariance of some (draws, k) estimates."""
        centred = values - values[0]  # What never moves then has no variance at all.
        centred -= centred.mean(axis=0)
        return replace(self.described, matrix=centred.T @ centred / (len(values) - 1))

    def coefficients(self, names: Sequence[str], fit: Fit | None, own: Estimate) -> Estimate:
        """Give the coefficients' covariance. A variance that the design hides is hidden from the draws too."""
        estimate = self.estimate(self.values[:, : len(names)])
        if fit is None:
            variances = own.matrix.diagonal()
            scale = np.where(np.isnan(variances), np.nan, variances > 0)
            return replace(estimate, matrix=estimate.matrix * scale * scale[:, None])
        check = check_design(self.sandwich, fit, estimate.matrix) if isinstance(fit, RegressionFit) else None
        return estimate if check is None else replace(estimate, matrix=check.matrix, check=check).described(names)

    @property
    def sandwich(self) -> Covariance:
        """The covariance that the bootstrap tends to."""
        return clustered(self.bootstrap.groupings) if self.bootstrap.cluster else HC(1)
