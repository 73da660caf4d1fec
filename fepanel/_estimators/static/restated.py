"""Coefficients that are not those of the regression itself: under restrictions, or with a within model's constant.

The regression keeps its own core, so that every covariance works on it, and a `Restatement` gives what is shown.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, qr

from fepanel._algebra.least_squares import LinearFit, least_squares
from fepanel._fitting.linear import net_outcome
from fepanel._fitting.transforms import Regression
from fepanel._results import Core
from fepanel._results.wald import restrictions
from fepanel._support import Array, withheld
from fepanel.errors import OptionError
from fepanel.vcov import EWC, HC, IID, PCSE, Cluster, Conley, DriscollKraay, DriscollKraayCosine, Estimate, NeweyWest
from fepanel.vcov._cluster import cluster_sandwich
from fepanel.vcov._given import GivenMatrix
from fepanel.vcov._repair import without_variances
from fepanel.vcov._rescaled import rescaled

_ROUNDING = 1e-12
# These need only the scores. Leverages and refits are not defined for a constant that the effects span.
_OF_SCORES = (IID, Cluster, NeweyWest, DriscollKraay, DriscollKraayCosine, EWC, PCSE, Conley)


@dataclass(frozen=True, eq=False)
class Restatement:
    """The coefficients `names` are `shift` plus `mixing` times the regression's; `constant` puts one before them."""

    names: tuple[str, ...]
    shift: Array
    mixing: Array
    constant: bool = False

    def settles(self, weights: Array) -> bool:
        """Tell whether the restrictions fix some combination of the hypotheses in the rows of `weights`."""
        mixing = block_diag(1.0, self.mixing) if self.constant else self.mixing
        free, sizes = weights @ mixing, np.abs(weights) @ np.abs(mixing)
        free = np.where(np.abs(free) > _ROUNDING * sizes, free, 0.0)
        return len(mixing) > mixing.shape[1] and _rank(free) < _rank(weights)

    def __call__(self, inner: Core) -> Core:
        """Give the core that users see."""
        assert inner.static is not None
        names, coef, mixing, estimate = self.names, self.shift + self.mixing @ inner.coef, self.mixing, inner.estimate
        if self.constant:
            design = inner.kept_design("intercept")
            columns = dict(zip(*design.x, strict=True))
            means = np.array([np.average(columns[name], weights=design.weights) for name in names])
            level = np.average(net_outcome(design), weights=design.weights) - means @ coef
            names, coef = ("Intercept", *names), np.append(level, coef)
            estimate, mixing = _with_constant(inner, means @ mixing), block_diag(1.0, mixing)
        if len(self.names) > len(inner.names):
            estimate = _mixed(estimate, mixing)
        static = inner.static._replace(inner=inner, restate=self)
        return dataclasses.replace(inner, names=names, coef=coef, estimate=estimate, fit=None, static=static)


def restricted(
    regression: Regression, whole: LinearFit, text: str | Sequence[str]
) -> tuple[LinearFit, LinearFit, Restatement]:
    """Substitute restrictions into a regression. Give the fit of the free coefficients, that of all, and the link."""
    weights, targets = restrictions(text, whole.names)
    q, k = weights.shape
    x, floors = regression.x[whole.basis.kept], regression.x_floors[whole.basis.kept]
    if _rank(weights) < q:
        raise OptionError("The restrictions repeat or contradict one another. Remove the redundant ones.")
    if q == k:
        raise OptionError("restrict= fixes every coefficient, which leaves nothing to estimate. Test it with .wald().")
    # Solving for the columns that weigh most, for their size, keeps the substitution well conditioned.
    order = qr(weights / np.linalg.norm(x, axis=1), pivoting=True)[2]
    bound, free = order[:q], np.sort(order[q:])
    shift, mixing = np.zeros(k), np.eye(k)[:, free]
    shift[bound] = np.linalg.solve(weights[:, bound], targets)
    inverse = np.linalg.inv(weights[:, bound])
    shares, terms = inverse @ weights[:, free], np.abs(inverse) @ np.abs(weights[:, free])
    mixing[bound] = np.where(np.abs(shares) > _ROUNDING * terms, -shares, 0.0)
    block = np.vstack([regression.block[0] - shift @ x, mixing.T @ x])
    fit = least_squares(block, [whole.names[j] for j in free], regression.weights, floors[free])
    mixing = mixing[:, fit.basis.kept]
    imposed = whole._replace(coef=shift + mixing @ fit.coef, resid=fit.resid, ssr=fit.ssr)
    return fit._replace(collinear=whole.collinear), imposed, Restatement(whole.names, shift, mixing)


def _rank(weights: Array) -> int:
    """Give a rank that the coefficients' units do not alter."""
    sizes = np.abs(weights).max(axis=0, initial=0.0)
    return int(np.linalg.matrix_rank(weights / np.where(sizes > 0, sizes, 1.0))) if weights.any() else 0


def _mixed(estimate: Estimate, mixing: Array) -> Estimate:
    """Combine the free coefficients. A fixed one has no variance, and borrows its df from the last of those."""
    fixed: Array = np.asarray(~mixing.any(axis=1))
    stand_ins = np.outer(fixed, np.eye(mixing.shape[1])[-1])
    found = dataclasses.replace(estimate, check=None).combined(mixing + stand_ins)
    unknown: Array = np.asarray(mixing[:, np.isnan(estimate.matrix.diagonal())].any(axis=1))
    matrix = np.where(unknown | unknown[:, None], np.nan, found.matrix)
    return dataclasses.replace(found, matrix=np.where(fixed | fixed[:, None], 0.0, matrix))


def _with_constant(inner: Core, means: Array) -> Estimate:
    """Put first the variance of the outcome's mean less `means` times the slopes, and its covariances with them."""
    slopes, k = inner.estimate, means.size
    matrix, notes = _bordered(inner, means), tuple[str, ...]()
    scale = np.sqrt(slopes.matrix.diagonal())
    # A repair of negative eigenvalues that the constant alone made necessary must not reach the slopes.
    if not matrix[0, 0] > 0 or (np.abs(matrix[1:, 1:] - slopes.matrix) > 1e-7 * np.outer(scale, scale)).any():
        cause = "stands for the mean of the fixed effects"
        matrix, notes = without_variances(matrix, np.arange(k + 1) == 0, "This covariance", cause)
    matrix[1:, 1:] = slopes.matrix
    widened = slopes.combined(np.vstack([-means, np.eye(k)]))
    check = widened.check and dataclasses.replace(widened.check, computed=matrix)
    return dataclasses.replace(widened, matrix=matrix, check=check, notes=slopes.notes + notes)


def _bordered(inner: Core, means: Array) -> Array:
    """Run the covariance on the regression that has the means added back; NaN if that is not defined."""
    covariance, slopes, k = inner.covariance, inner.kept_regression("intercept"), means.size
    assert covariance is not None
    if isinstance(covariance, GivenMatrix) and covariance.labels and "Intercept" in covariance.labels[0]:
        named = dataclasses.replace(slopes.with_constant(means), names=("Intercept", *inner.names))
        return covariance.estimate(named).matrix
    if type(covariance) not in _OF_SCORES and covariance not in (HC(0), HC(1)):
        return np.full((k + 1, k + 1), np.nan)
    fit = rescaled(slopes, covariance).with_constant(means)
    if isinstance(covariance, Cluster):  # The constant's own multiway sum is often negative, and needs no repair.
        return cluster_sandwich(fit, covariance.groupings)
    with withheld():
        return np.array(covariance.estimate(fit).matrix, float)
