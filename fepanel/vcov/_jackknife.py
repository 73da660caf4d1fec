"""Cluster jackknives: Hansen's, with its adjustments, and the two-way one of MacKinnon, Nielsen and Webb."""

from dataclasses import dataclass, replace

import numpy as np

from fepanel._absorb.effects import reciprocal
from fepanel._rows import gram, group_sums
from fepanel._support import Array
from fepanel.errors import OptionError
from fepanel.vcov._base import Defaults
from fepanel.vcov._blocks import corrected_responses
from fepanel.vcov._cluster import ByClusters, Groupings, cluster_sizes, default_groupings
from fepanel.vcov._estimate import Estimate
from fepanel.vcov._few_clusters import jackknife_sandwich
from fepanel.vcov._fit import Fit
from fepanel.vcov._hat import NULL, ClusterHat, check_projection, leverage
from fepanel.vcov._regression_fit import RegressionFit
from fepanel.vcov._repair import without_variances
from fepanel.vcov._satterthwaite import moments

_NAME, _CAUSE = "The jackknife", "cannot be estimated without one of the clusters"


@dataclass(frozen=True, init=False, repr=False)
class Jackknife(ByClusters):
    """The cluster jackknife, by one variable or by two. It is exact, and needs no refit.

    One way (Hansen 2025): v^2 is the sum of (b_g - b)^2, with b_g the estimate without cluster g. Under independent
    errors its mean is a^2 times the true variance. The standard error is v/a, and each t test has its own
    Satterthwaite df. With no variable: by the index's unit, else by the first fixed effect.

    Two ways (MacKinnon, Nielsen and Webb 2024): each variance is the largest of V_1, V_2 and V_1 + V_2 - V_12, the
    CR3 variances by each variable and by their pairs. t tests have the smaller G-1 df. The paper defines no
    covariances between coefficients; `wald` takes their correlations from V_1 + V_2, which is fepanel's own choice.

    Example:
        >>> m = fp.feols("invest ~ value | firm", fp.datasets.grunfeld(), vcov=fp.vcov.Jackknife("firm", "year"))
        >>> m.info.df
        10.0
    """

    def __init__(self, *by: str) -> None:
        if len(by) > 2 or not all(isinstance(name, str) for name in by):
            raise OptionError('The jackknife takes one variable or two by name, as in vcov="jackknife ~ firm + year".')
        super().__init__(*by)

    def with_defaults(self, defaults: Defaults) -> "Jackknife":
        """Fill in the columns that were left to the model."""
        return self if self._by else jackknife(default_groupings(defaults, 1, "jackknife"))

    def estimate(self, fit: Fit) -> Estimate:
        """Find how far each coefficient moves when each cluster is left out."""
        fit = check_projection(fit, _NAME, 'vcov="cluster"')
        sizes = cluster_sizes(fit, self._by)
        matrix, df, lost = _adjusted(fit, self._by[0]) if len(self._by) == 1 else _two_way(fit, self._by)
        matrix, notes = without_variances(matrix, lost, _NAME, _CAUSE)
        label = "Jackknife (Hansen)" if len(self._by) == 1 else "Two-way jackknife"
        return _Recomputed(matrix, df, label, sizes, notes, _source=(self, fit))


def jackknife(by: Groupings) -> Jackknife:
    """Make a `Jackknife` from groupings already parsed."""
    covariance = Jackknife(*map("^".join, by))
    object.__setattr__(covariance, "_by", tuple(dict.fromkeys(by)))
    return covariance


def _adjusted(fit: RegressionFit, by: tuple[str, ...]) -> tuple[Array, Array, Array]:
    hat, contrasts = ClusterHat(fit, fit.sample.factor(by), _NAME), np.eye(fit.n_coef)
    corrected, lost = corrected_responses(hat, contrasts, 1.0)
    scale, df = np.ones((2, fit.n_coef))
    for j in np.flatnonzero(lost <= NULL):
        mean, df[j] = moments(hat, corrected[j])
        scale[j] = np.linalg.norm(hat.response(contrasts[j])) / np.sqrt(mean)
    return gram(group_sums(hat.clusters, corrected, hat.resid) * scale[:, None]), df, lost > NULL


def _two_way(fit: RegressionFit, by: Groupings) -> tuple[Array, float, Array]:
    ways = [fit.sample.factor(grouping) for grouping in by]
    (first, lost), (second, more) = (jackknife_sandwich(fit, groups, _NAME) for groups in ways)
    cells = fit.sample.intersection(by)
    both = _by_rows(fit) if cells is None else jackknife_sandwich(fit, cells, _NAME)[0].diagonal()
    summed = first + second
    variances = np.max([first.diagonal(), second.diagonal(), summed.diagonal() - both], axis=0)
    df = fit.t_df(fit.count_parameters(by), min(groups.n_levels for groups in ways))
    return rescaled(summed, variances), df, lost | more


def _by_rows(fit: RegressionFit) -> Array:
    """Give the CR3 variances where each cluster is one row, with all the observations that it stands for."""
    left, n = 1 - leverage(fit, _NAME) * (1 if fit.frequencies is None else fit.frequencies), fit.resid.size
    return fit.row_sandwich(reciprocal(left * (left > NULL)) ** 2).diagonal() * (n - 1) / n


def rescaled(matrix: Array, variances: Array) -> Array:
    """Give the matrix with these variances and its own correlations."""
    scale = np.sqrt(variances * reciprocal(matrix.diagonal()))
    return scale[:, None] * matrix * scale


@dataclass(frozen=True, eq=False, kw_only=True)
class _Recomputed(Estimate):
    """Neither jackknife is linear in the coefficients, so a combination of them is estimated anew."""

    _source: tuple[Jackknife, RegressionFit] | None

    def combined(self, weights: Array) -> Estimate:
        if self._source is None:
            raise OptionError(f"{_NAME} needs the rows to combine coefficients, and lean=True keeps none. Refit.")
        covariance, fit = self._source
        return covariance.estimate(fit.combined(weights))

    def lean(self) -> Estimate:
        return replace(self, _source=None)
