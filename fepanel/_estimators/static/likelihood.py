"""The Gaussian likelihood of one random effect, as a function of the ratio of its variance to the noise's.

With the slopes and the noise concentrated out, -2 log L is n log SSR + sum of log(1 + mass ratio), plus a constant.
It can have two minima (Maddala 1971), so every change in the sign of its slope along a grid is followed up.
"""

from itertools import pairwise

import numpy as np

from fepanel._algebra.by_group import group_masses, group_means
from fepanel._fitting.transforms import Regression
from fepanel._rows import Groups, gram, take
from fepanel._support import Array

# Values of the ratio times the mean mass of a group.
_GRID = np.append(0.0, np.logspace(-3, 14, 52))


def most_likely_variances(levels: Regression, groups: Groups) -> Array:
    """Give the variances of the noise and of the effect. The first is zero if the likelihood has no maximum."""
    from scipy.optimize import brentq

    pooled, weights, n = levels.solve(), levels.weights, groups.codes.size
    block = np.vstack([pooled.resid, np.linalg.cholesky(pooled.basis.bread).T @ np.asarray(pooled.basis.values)])
    masses, means = group_masses(groups, weights), group_means(groups, block, weights)
    within = gram(block - take(means, groups.codes), weights)

    def profile(ratio: float) -> tuple[float, float, float]:
        """Give -2 log L, its slope, and the SSR."""
        shrunk = masses / (1 + masses * ratio)
        products = within + gram(means, shrunk)
        scale = np.sqrt(products.diagonal()[1:])
        coef = np.linalg.lstsq(products[1:, 1:] / scale / scale[:, None], products[0, 1:] / scale, None)[0] / scale
        mix = np.append(1.0, -coef)
        ssr = max(mix @ products @ mix, np.finfo(float).tiny)
        slope = shrunk.sum() - n * ((shrunk * (mix @ means)) ** 2).sum() / ssr
        return n * np.log(ssr) + np.log1p(masses * ratio).sum(), slope, ssr

    points = [(ratio, profile(ratio)[1]) for ratio in _GRID / masses.mean()]
    if not points[-1][1] > 0:
        return np.zeros(2)
    minima = [0.0] * bool(points[0][1] >= 0) + [
        brentq(lambda ratio: profile(ratio)[1], low, high, xtol=1e-14 * high)
        for (low, before), (high, after) in pairwise(points)
        if before < 0 <= after
    ]
    best = min(minima, key=profile)
    return profile(best)[2] / n * np.array([1.0, best])


def log_likelihood(sigma2: dict[str, float], groups: Groups, weights: Array | None) -> float:
    """Give the maximum, from the variances at which it is reached."""
    idios, effect = sigma2.values()
    scale = 0.0 if weights is None else np.log(weights).sum()
    spread = np.log1p(group_masses(groups, weights) * effect / idios).sum()
    return float(scale - spread - groups.codes.size * (np.log(2 * np.pi * idios) + 1)) / 2
