"""Covariances for errors that are independent from row to row."""

from dataclasses import dataclass

import numpy as np

from fepanel._boundary import check_choice
from fepanel._support import Array
from fepanel.errors import OptionError
from fepanel.vcov._base import Covariance
from fepanel.vcov._estimate import Estimate
from fepanel.vcov._fit import Fit
from fepanel.vcov._hat import NULL, check_projection, leverage
from fepanel.vcov._repair import without_variances
from fepanel.vcov._score_fit import ScoreFit
from fepanel.vcov._small_sample import peer_rules


@dataclass(frozen=True)
class IID(Covariance):
    """The classical covariance, SSR/(N-K) (X'WX)^-1, with t tests on N-K df.

    Example:
        >>> m = fp.feols("invest ~ value | firm", fp.datasets.grunfeld(), vcov=fp.vcov.IID())
    """

    def estimate(self, fit: Fit) -> Estimate:
        """Scale the bread by the error variance."""
        if fit.model_based is not None:
            return fit.model_based
        if not (fit.traits.additive_errors or fit.traits.reweighted):
            robust = f"robust by {'^'.join(fit.owner)}" if isinstance(fit, ScoreFit) and fit.owner else "robust"
            raise OptionError(f'This model has no covariance for iid errors. Use vcov="cluster", which is {robust}.')
        k = fit.count_parameters()
        factor = fit.k_factor(k, fit.nobs - 1)
        if peer_rules(fit.ssc).sandwich_only:
            factor = 1.0 if fit.traits.reweighted and fit.dispersion == 1 else (fit.nobs - 1) / (fit.nobs - k)
        return Estimate(fit.bread * (fit.dispersion * factor), fit.t_df(k), "IID", is_classical=True)


@dataclass(frozen=True)
class HC(Covariance):
    """White's heteroskedasticity-robust sandwich, with t tests on N-K df.

    HC0 has no factor, and HC1 has N/(N-K). HC2 divides each squared residual by 1 - h, and HC3 by (1 - h)^2,
    where h is the row's leverage, effects included.

    Example:
        >>> m = fp.feols("invest ~ value | firm", fp.datasets.grunfeld(), vcov=fp.vcov.HC(1))
    """

    kind: int = 1

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, (0, 1, 2, 3))
        object.__setattr__(self, "kind", int(self.kind))

    def estimate(self, fit: Fit) -> Estimate:
        """Sum the squared scores of the rows."""
        k, label = fit.count_parameters(), f"HC{self.kind}"
        factor = fit.k_factor(k, fit.nobs) ** (self.kind == 1)
        matrix, notes = (fit.hetero_sandwich(), ()) if self.kind < 2 else _by_leverage(fit, self.kind - 1, label)
        return Estimate(matrix * factor, fit.t_df(k), label, notes=notes)


def _by_leverage(fit: Fit, power: int, label: str) -> tuple[Array, tuple[str, ...]]:
    fit = check_projection(fit, label, 'vcov="hetero"', glm=True)
    left = 1 - leverage(fit, label)
    # A row that is fitted perfectly says nothing of its variance. That matters only to coefficients that use it.
    exact = left <= NULL
    left[exact] = np.inf
    scale = np.reciprocal(left if power == 1 else np.square(left, out=left), out=left)
    matrix = fit.row_sandwich(scale if fit.frequencies is None else scale / fit.frequencies)
    if not exact.any():
        return matrix, ()
    on_exact = np.square(fit.loading @ fit.whitened(fit.basis)[:, exact]).sum(axis=1)
    return without_variances(matrix, on_exact > NULL * fit.bread.diagonal(), label, "rests on a row of leverage one")
