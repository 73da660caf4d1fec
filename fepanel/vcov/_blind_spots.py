"""Find, from the design, the coefficients whose variance a sandwich cannot see.

A coefficient's error is q'u, and a sandwich sums the squares of q_g'e over the clusters, with e = (I - H)u. What
lies in the model's own span of q_g, the part of q in cluster g, is lost: all of it where the cluster has leverage
one. So under independent errors the sandwich is on average the sum of |(I - H) q_g|^2, and the truth is |q|^2.

H is out of reach for large effects, so that mean is taken over seeded draws of u: a mean of zero is still exact.
Cheap screens come first, and an ordinary fit ends at one of them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from fepanel._absorb import Absorber
from fepanel._design import Grouping
from fepanel._rows import Groups
from fepanel._support import Array, withheld
from fepanel.vcov._base import Covariance
from fepanel.vcov._cluster import Cluster
from fepanel.vcov._conley import Conley
from fepanel.vcov._cosine import EWC, DriscollKraayCosine
from fepanel.vcov._design_check import FAINT, DesignCheck
from fepanel.vcov._fit import Fit
from fepanel.vcov._independent import HC
from fepanel.vcov._pcse import PCSE
from fepanel.vcov._regression_fit import SAMPLED_ROWS, RegressionFit
from fepanel.vcov._score_fit import ScoreFit
from fepanel.vcov._serial import DriscollKraay, NeweyWest

# Shares of a variance that the solvers' tolerances, and rounding alone, can leave of a sum that is zero.
_TOLERANCE, _ROUNDING = 1e-14, 1e-25
# A closer look is taken at a coefficient whose weights have this Herfindahl index over the clusters, unless the
# regressors take less than the second share of its variance; and at one that is this small beside the classical.
_CONCENTRATED, _TAKEN, _SMALL = 0.3, 0.48, 0.1
_SCREENED_SINGLY, _FEW = 8, 4
_ROWS_OF_LEVEL, _MERGED = 16, 509
# Draws come in batches, until each mean is this many of its standard errors from the line, or the rows run out.
_BATCH, _MAX_BATCHES, _CLEAR, _MAX_DRAWN_ROWS = 8, 16, 6.0, 4e6
# Without rows, a variance this far below White's is a sign of what the bound on the ratio misses.
_FAR_BELOW_WHITE = 0.05


class _Way(NamedTuple):
    """One way in which a covariance sums the scores."""

    grouping: Grouping | None
    """None for single rows."""
    sandwich: Callable[[Sequence[Any]], Array]
    """The sum of the sandwiches of fits that differ only in their residuals."""


def check_design(covariance: Covariance, fit: Fit, matrix: Array) -> DesignCheck | None:
    """Examine the `matrix` that a covariance gave; None if there is nothing to report."""
    fit = fit.proxy if isinstance(fit, ScoreFit) and fit.proxy else fit
    variances, classical = np.abs(matrix.diagonal()), fit.classical_variances()
    part, ways = _ways(covariance)
    small = variances < _SMALL * classical
    true = np.diag(classical) if isinstance(fit, ScoreFit) else fit.bread
    if not isinstance(fit, RegressionFit):
        expected = [_from_sums(fit, way, true) for way in ways]
    elif ways and fit.n_coef and (doubted := _doubted(fit, ways, bool(small.any()), classical)):
        drawn = iter(_expected(fit, doubted))
        expected = [next(drawn) if way in doubted else fit.bread for way in ways]
    elif small.any():
        expected = []
    else:
        return None
    rounding = _rounding(fit, variances, classical)
    return DesignCheck(matrix, rounding, true, np.reshape(expected, (len(expected), *matrix.shape)), part)


def _ways(covariance: Covariance) -> tuple[str, list[_Way]]:
    """Name what a covariance sums within. Those that correct for leverage need no look; a user's is unknown."""
    own = partial(_own, covariance)
    if isinstance(covariance, Cluster):
        return "cluster", [_Way(by, partial(_one_way, by)) for by in covariance.groupings]
    if isinstance(covariance, DriscollKraay | DriscollKraayCosine | EWC) and covariance.time:
        return "period", [_Way((covariance.time,), partial(_one_way, (covariance.time,)))]
    if isinstance(covariance, PCSE) and covariance.time:
        return "period", [_Way((covariance.time,), own)]
    if isinstance(covariance, Conley):
        return "place", [_Way((covariance.lat, covariance.lon), own)]
    if isinstance(covariance, NeweyWest) or covariance in (HC(0), HC(1)):
        return "row", [_Way(None, _by_row)]
    return "cluster or period", []


def _own(covariance: Covariance, fits: Sequence[RegressionFit]) -> Array:
    with withheld():
        return np.sum([np.nan_to_num(covariance.estimate(fit).matrix) for fit in fits], axis=0)


def _one_way(by: Grouping, fits: Sequence[RegressionFit]) -> Array:
    loading, total = fits[0].loading, np.zeros(())
    for fit in fits:
        ((meat, n_groups),) = fit.cluster_meats([(by,)])
        total = total + meat * (n_groups / (n_groups - 1))
    return loading @ total @ loading.T


def _by_row(fits: Sequence[RegressionFit]) -> Array:
    fit = fits[0]
    left = fit.nobs - fit.count_parameters(rule="full")
    sizes = np.sqrt(sum(np.square(drawn.resid) for drawn in fits))
    return replace(fit, resid=sizes).row_sandwich() * (fit.nobs / max(left, 1))


def _doubted(fit: RegressionFit, ways: list[_Way], any_small: bool, classical: Array) -> list[_Way]:
    """Choose the ways to draw for. With many indicators draws are dear, so a way that passes its screens is spared."""
    if fit.coded is None or len(ways) == 1:
        return ways if any_small or any(_may_rest_on_few(fit, way.grouping) for way in ways) else []
    return [
        way
        for way in ways
        if _may_rest_on_few(fit, way.grouping)
        or (any_small and (way.sandwich([fit]).diagonal() < _SMALL * classical).any())
    ]


def _may_rest_on_few(fit: RegressionFit, grouping: Grouping | None) -> bool:
    """Screen the design: first on a few thousand rows, and then on all of them for the coefficients that stand out."""
    groups = None if grouping is None else fit.sample.factor(grouping)
    true = fit.bread.diagonal()
    screen = _concentration if fit.coded is None else _coded_concentration
    suspects = np.flatnonzero(screen(fit, groups, true) > _CONCENTRATED)
    if suspects.size > _SCREENED_SINGLY:
        return True
    responses = ((fit.response(j), true[j]) for j in suspects.tolist())
    return any(
        fit.taken_by_regressors(q, groups) > _TAKEN * whole and _lost_in_heaviest(fit, q, groups) > (1 - FAINT) * whole
        for q, whole in responses
    )


def _lost_in_heaviest(fit: RegressionFit, response: Array, groups: Groups | None) -> float:
    """Give the exact sum of |H q_g|^2 over the few groups that weigh most."""
    codes = np.arange(response.size) if groups is None else groups.codes
    masses = np.bincount(codes, np.square(fit.whitened(response)))
    heaviest = np.argpartition(-masses, min(_FEW, masses.size - 1))[:_FEW]
    left = _residuals(fit, _absorber(fit), response * (codes == heaviest[:, None]))
    return masses[heaviest].sum() - np.square(fit.whitened(left)).sum()


def _absorber(fit: RegressionFit) -> Absorber | None:
    # Feasible GLS has transformed its rows, so that the effects are no longer dummies.
    return Absorber(fit.effects, fit.weights) if fit.effects and not fit.traits.whitened else None


def _residuals(fit: RegressionFit, absorber: Absorber | None, columns: Array) -> Array:
    columns = columns if absorber is None else absorber.demean(columns, overwrite=True).values
    return fit.less_regressors(columns, overwrite=True)


def _concentration(fit: RegressionFit, groups: Groups | None, true: Array) -> Array:
    """Give the sum of the squares of the groups' shares in each coefficient's variance.

    What a sample of the rows misses of the known total counts as one more group.
    """
    rows, squares = fit.sampled_squares
    shares = squares * (fit.resid.size / squares.shape[1] / true[:, None])
    if groups is not None:
        codes = groups.codes[rows]
        codes = np.unique(codes, return_inverse=True)[1] if groups.n_levels > 4 * SAMPLED_ROWS else codes
        shares = np.array([np.bincount(codes, share) for share in shares])
    return _herfindahl(shares)


def _herfindahl(shares: Array) -> Array:
    return np.square(shares).sum(axis=1) + np.square(np.maximum(1 - shares.sum(axis=1), 0.0))


def _coded_concentration(fit: RegressionFit, groups: Groups | None, true: Array) -> Array:
    """Give the same for many indicators. A plain sample would miss the rare levels, so each has rows of its own."""
    assert fit.coded is not None
    responses, found = fit.coded.mixed(fit.loading), np.ones(fit.n_coef)
    # Among many coefficients a few stand out by chance, and a larger sample clears them.
    for size in (_ROWS_OF_LEVEL, 16 * _ROWS_OF_LEVEL):
        suspects = np.flatnonzero(found > _CONCENTRATED)
        if not suspects.size or (size > _ROWS_OF_LEVEL and suspects.size > _SCREENED_SINGLY + fit.n_coef // 10):
            break
        rows, chances = _rows_of_every_level([term.groups for term in responses.within.terms], size)
        weights = (1.0 if fit.weights is None else fit.weights[rows]) / chances
        # Merging groups at random overstates the index by about one over the number that are left.
        merged = Groups((np.arange(rows.size) if groups is None else groups.codes[rows]) % _MERGED, _MERGED)
        found[suspects] = _herfindahl(responses[suspects].squares_on_rows(merged, weights, rows) / true[suspects, None])
    return found


def _rows_of_every_level(terms: list[Groups], size: int) -> tuple[Array, Array]:
    """Draw about `size` rows or more from each level, and give each row's chance of being drawn."""
    n, rng = terms[0].codes.size, np.random.default_rng(0)
    least = min(max(SAMPLED_ROWS, size * sum(groups.n_levels for groups in terms)) / n, 1.0)
    by_level = [np.clip(size / np.where(groups.counts, groups.counts, np.inf), least, 1.0) for groups in terms]
    most = max(own.max() for own in by_level)
    rows = np.sort(rng.choice(n, round(most * n), replace=False, shuffle=False)) if most < 0.02 else np.arange(n)
    chances = reduce(np.maximum, (own[groups.codes[rows]] for own, groups in zip(by_level, terms, strict=True)))
    drawn = rng.random(rows.size) * (rows.size / n) < chances
    return rows[drawn], chances[drawn]


def _expected(fit: RegressionFit, ways: list[_Way]) -> Array:
    """(ways, k, k): each sandwich's mean over residuals of independent errors, whose true covariance is the bread."""
    n_batches = int(np.clip(_MAX_DRAWN_ROWS / (_BATCH * fit.resid.size * fit.n_coef), 1, _MAX_BATCHES))
    batches = ([replace(fit, resid=resid) for resid in batch] for batch in _null_residuals(fit))
    if n_batches == 1:
        only = next(batches)
        return np.array([way.sandwich(only) for way in ways]) / _BATCH
    true, total, shares = fit.bread.diagonal(), np.zeros((len(ways), fit.n_coef, fit.n_coef)), []
    for batch in islice(batches, n_batches):
        for drawn in batch:
            sandwiches = np.array([way.sandwich([drawn]) for way in ways])
            total += sandwiches
            shares.append(sandwiches.diagonal(axis1=1, axis2=2) / true)
        margin = _CLEAR * np.std(shares, axis=0) / np.sqrt(len(shares))
        if (np.abs(np.mean(shares, axis=0) - FAINT) > margin).all():
            break
    return total / len(shares)


def _null_residuals(fit: RegressionFit) -> Iterator[Array]:
    """Draw batches of errors with variances 1/w, and fit the model to them."""
    rng, n, absorber = np.random.default_rng(0), fit.resid.size, _absorber(fit)
    while True:
        errors = rng.standard_normal((_BATCH, n))
        if fit.weights is not None:
            errors /= np.sqrt(np.where(fit.weights > 0, fit.weights, np.inf))
        yield _residuals(fit, absorber, errors)


def _from_sums(fit: Fit, way: _Way, true: Array) -> Array:
    """Stand in for the expected sandwich where only sums were kept.

    The model spans q, so |H q_g|^2 is at least |q_g|^4 / |q|^2: the ratio is at most one less the Herfindahl index.
    """
    n_groups = fit.nobs if way.grouping is None else fit.n_groups(way.grouping)
    shares = np.clip((1 - fit.summed_concentration(way.grouping)) * n_groups / max(n_groups - 1, 1), 0.0, 1.0)
    if way.grouping and n_groups > _FEW:  # With a handful of groups, chance alone makes a variance that small.
        variances, white = np.abs(way.sandwich([fit]).diagonal()), fit.hetero_sandwich().diagonal()
        shares = np.where(variances < _FAR_BELOW_WHITE * white, np.minimum(shares, _FAR_BELOW_WHITE), shares)
    scale = np.sqrt(shares)
    return true * scale * scale[:, None]


def _rounding(fit: Fit, variances: Array, classical: Array) -> Array:
    """Give the standard errors that are only rounding, for an outcome that the model fits exactly in places."""
    floor = _ROUNDING * classical
    if (variances < np.sqrt(_TOLERANCE) * classical).any():
        # Errors of very unequal sizes can make a true variance tiny, but then the terms of its sum are as tiny.
        terms = np.abs(fit.loading) @ np.sqrt(fit.hetero_meat().diagonal())
        floor = np.maximum(floor, _TOLERANCE * terms**2)
    return np.sqrt(floor)
