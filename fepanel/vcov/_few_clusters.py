"""Clustered covariances that correct for leverage, which matters when clusters are few or unequal: CR2 and CR3."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from fepanel._rows import Groups, group_sums
from fepanel._support import Array, caveat, counted
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov._base import Covariance, Defaults, check_column_names
from fepanel.vcov._blocks import corrected_responses, jackknife_changes
from fepanel.vcov._cluster import Groupings, cluster_sizes, default_groupings
from fepanel.vcov._estimate import Estimate
from fepanel.vcov._fit import Fit
from fepanel.vcov._hat import NULL, ClusterHat, check_projection
from fepanel.vcov._regression_fit import RegressionFit
from fepanel.vcov._repair import without_variances
from fepanel.vcov._satterthwaite import moments, wishart_df


@dataclass(frozen=True, init=False, repr=False)
class _OneWay(Covariance):
    _by: tuple[str, ...]

    def __init__(self, by: str | None = None) -> None:
        check_column_names(by=by)
        object.__setattr__(self, "_by", () if by is None else tuple(by.split("^")))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({repr('^'.join(self._by)) if self._by else ''})"

    @property
    def columns(self) -> Sequence[str]:
        """The columns that define the clusters."""
        return self._by

    def with_defaults(self, defaults: Defaults) -> Self:
        """Fill in the columns that were left to the model."""
        return self if self._by else one_way(type(self), default_groupings(defaults, 1, type(self).__name__)[0])

    @property
    def groupings(self) -> Groupings:
        """The one way, as the columns whose combinations are its clusters."""
        return (self._by,)


_Kind = TypeVar("_Kind", bound=_OneWay)


def one_way(kind: type[_Kind], grouping: tuple[str, ...]) -> _Kind:
    """Make a one-way covariance from a grouping already parsed."""
    covariance = kind()
    object.__setattr__(covariance, "_by", grouping)
    return covariance


def _hat(covariance: _OneWay, fit: RegressionFit) -> ClusterHat:
    return ClusterHat(fit, fit.sample.factor(covariance.groupings[0]), type(covariance).__name__)


class CR2(_OneWay):
    """Bell and McCaffrey's clustered sandwich, which is unbiased if the errors are in fact independent.

    Each cluster's residuals are multiplied by (I - H_gg)^(-1/2), with H the hat matrix, effects included. There
    is no other factor. Each t test has its own Satterthwaite df, and `wald` is Hotelling's approximate test.
    With no variable: by the index's unit, else by the first fixed effect.

    Example:
        >>> m = fp.feols("invest ~ value + capital | firm", fp.datasets.grunfeld(), vcov=fp.vcov.CR2("firm"))
    """

    def estimate(self, fit: Fit) -> Estimate:
        """Correct each coefficient's weights on the residuals, and find the df of its variance."""
        fit = check_projection(fit, "CR2", 'vcov="cluster"', glm=True)
        sizes, hat, k = cluster_sizes(fit, (self._by,)), _hat(self, fit), fit.n_coef
        corrected, lost = corrected_responses(hat, np.eye(k), 0.5)
        sums, unknown = group_sums(hat.clusters, corrected, hat.resid), lost >= 1 - NULL
        df = _dfs(hat, corrected, unknown)
        matrix, notes = without_variances(sums @ sums.T, unknown, "CR2", "is estimated within single clusters")
        notes += _understated_note(int(((lost > NULL) & ~unknown).sum()))
        return _Hotelling(matrix, df, "CR2", sizes, notes, (self, fit))


class CR3(_OneWay):
    """The cluster jackknife: (G-1)/G times the sum of (b_g - b)(b_g - b)', with b_g the estimate without cluster g.

    It is exact and needs no refit. There is no other factor, and t tests have G-1 df.
    With no variable: by the index's unit, else by the first fixed effect.

    Example:
        >>> m = fp.feols("invest ~ value + capital | firm", fp.datasets.grunfeld(), vcov=fp.vcov.CR3("firm"))
    """

    def estimate(self, fit: Fit) -> Estimate:
        """Use b - b_g = (X'X)^-1 X_g' (I - H_gg)^-1 e_g."""
        fit = check_projection(fit, "CR3", 'vcov="cluster"')
        sizes, clusters = cluster_sizes(fit, (self._by,)), fit.sample.factor(self._by)
        matrix, lost = jackknife_sandwich(fit, clusters, "CR3")
        matrix, notes = without_variances(matrix, lost, "CR3", "cannot be estimated without one of the clusters")
        return Estimate(matrix, fit.t_df(fit.count_parameters((self._by,)), clusters.n_levels), "CR3", sizes, notes)


def jackknife_sandwich(fit: RegressionFit, clusters: Groups, purpose: str) -> tuple[Array, Array]:
    """Give CR3's matrix, and mark the coefficients that cannot be estimated without one of the clusters."""
    changes, lost = jackknife_changes(ClusterHat(fit, clusters, purpose))
    return changes @ changes.T * ((clusters.n_levels - 1) / clusters.n_levels), lost


def _understated_note(count: int) -> tuple[str, ...]:
    if not count:
        return ()
    note = (
        f"CR2 is too small for {counted(count, 'coefficient')} that one cluster alone identifies, such as that of a "
        'single treated cluster or of a cluster\'s own dummy. vcov="CR3" shows which, as NaN.'
    )
    return (caveat(note),)


@dataclass(frozen=True, eq=False)
class _Hotelling(Estimate):
    """An estimate whose df depend on the restrictions, and so are found when they are known."""

    _source: tuple[CR2, RegressionFit] | None = None

    def f_reference(self, weights: Array) -> tuple[float, float]:
        q, used = len(weights), np.flatnonzero(weights.any(axis=0))
        if used.size == 1:
            return super().f_reference(weights)
        covariance, fit = self._rows()
        hat = _hat(covariance, fit)
        df = wishart_df(hat, corrected_responses(hat, weights, 0.5)[0])
        if not df - q + 1 > 0:
            raise EstimationError(
                f"The clusters leave no degrees of freedom to test {q} restrictions under CR2. Test fewer at once."
            )
        return (df - q + 1) / df, df - q + 1

    def combined(self, weights: Array) -> Estimate:
        covariance, fit = self._rows()
        hat, combined = _hat(covariance, fit), super().combined(weights)
        df = _dfs(hat, corrected_responses(hat, weights, 0.5)[0], np.isnan(combined.matrix.diagonal()))
        source = covariance, fit.combined(weights)
        return replace(self, matrix=combined.matrix, check=combined.check, df=df, _source=source)

    def _rows(self) -> tuple[CR2, RegressionFit]:
        if self._source is None:
            raise OptionError("CR2 needs the rows to find the df of a combination, and lean=True keeps none. Refit.")
        return self._source

    def asymptotic(self) -> Estimate:
        """Keep the df even for a model that otherwise has z tests: they are half of the correction."""
        return self

    def lean(self) -> Estimate:
        return replace(self, _source=None)


def _dfs(hat: ClusterHat, corrected: Array, unknown: Array) -> Array:
    return np.array([1.0 if skip else moments(hat, column).df for column, skip in zip(corrected, unknown, strict=True)])
