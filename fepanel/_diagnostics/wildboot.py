"""The restricted wild cluster bootstrap of a t statistic."""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from fepanel._boundary import check_choice, check_reps, check_seed, public
from fepanel._diagnostics.resampling.inversion import TIE, ResamplingTest, last_accepted
from fepanel._results import Core, Result, Results, core_of
from fepanel._results.hypothesis import check_level
from fepanel._results.wald import restrictions
from fepanel._support import Array, caveat
from fepanel._support.progress import Progress, counting
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov import CR2, CR3, Bootstrap, Cluster, Covariance, Fit
from fepanel.vcov._cluster import cluster_sizes, clustered
from fepanel.vcov._hat import NULL, ClusterHat, Shares, check_projection
from fepanel.vcov._lanczos import inverse_power
from fepanel.vcov._resolve import defaults_of, resolve

SUPPORTS = {
    "rademacher": np.array([-1.0, 1.0]),
    "webb": np.sqrt([1.5, 1.0, 0.5, 0.5, 1.0, 1.5]) * np.repeat([-1, 1], 3),
}
_CHUNK_ENTRIES = 1 << 20
_FEW_FOR_RADEMACHER = 12


class BootstrapTest(ResamplingTest):
    """A bootstrap test, with the confidence interval of the values that it does not reject."""


@public
def wildboot(
    m: Result,
    hypothesis: str,
    *,
    reps: int = 9999,
    seed: int | None = 0,
    weights: Literal["rademacher", "webb"] = "rademacher",
    cluster: str | None = None,
    level: float = 0.95,
) -> BootstrapTest:
    """Test one linear restriction on a least-squares model by the restricted wild cluster bootstrap.

    Each sample multiplies the residuals under the null by one random weight for each cluster, and gives a
    clustered t statistic t*. The p-value is (1 + the number of |t*| >= |t|) / (1 + reps). If there are no more
    than `reps` possible samples, each is used once and the p-value is their share. There is no df.

    Args:
        m: A linear model without instruments.
        hypothesis: A coefficient's name, to test that it is zero, or a restriction such as "x1 - x2 = 1".
        reps: The number of bootstrap samples.
        seed: Fixes the draws; None gives new ones each time.
        weights: "rademacher" (two values), or "webb" (six), which suits fewer than 12 clusters.
        cluster: The column to cluster by. By default the model's own, else as for `vcov="cluster"`.
        level: The level of the confidence interval.

    Returns:
        A `HypothesisTest` that also has `estimate`, `conf_low`, `conf_high`, `level` and `reps`.

    Example:
        >>> m = fp.feols("invest ~ value + capital | firm", fp.datasets.grunfeld(), vcov="~firm")
        >>> fp.wildboot(m, "capital").reps  # Eleven firms allow only 2^11 samples.
        2048
    """
    check_choice("weights", weights, SUPPORTS)
    reps, level = check_reps(reps), check_level(level)
    rng = np.random.default_rng(check_seed(seed))
    problem = pose(m, hypothesis, cluster, "wildboot")
    hat, contrast, estimate, target = problem.hat, problem.contrast, problem.estimate, problem.target
    sandwich = problem.covariance.estimate(problem.fit)
    ((by, n_clusters),) = sandwich.clusters.items()

    exhaustive = SUPPORTS[weights].size ** min(n_clusters, 64) <= reps
    draws = weight_draws(SUPPORTS[weights], n_clusters, reps, None if exhaustive else rng)
    with counting("wildboot", SUPPORTS[weights].size ** n_clusters if exhaustive else reps) as progress:
        bootstrap, alpha = problem.run(draws, exhaustive, progress), round(1 - level, 12)
    margins = [bootstrap.spread * last_accepted(lambda t: bootstrap.pvalue(t) < alpha, side) for side in (1, -1)]
    count = bootstrap.constant.size
    return BootstrapTest(
        f"Wild cluster bootstrap by {by} ({n_clusters:,}): {'all ' * exhaustive}{count:,} {weights.title()} samples",
        hypothesis if "=" in hypothesis and hypothesis not in core_of(m).names else f"{hypothesis} = 0",
        (estimate - target) / float(np.sqrt(contrast @ sandwich.matrix @ contrast)),
        bootstrap.pvalue((estimate - target) / bootstrap.spread),
        (),
        "t",
        _notes(weights, n_clusters, np.inf in margins) + _lone_cluster_note(hat, contrast),
        estimate=estimate,
        conf_low=estimate - margins[0],
        conf_high=estimate + margins[1],
        level=level,
        reps=count,
    )


class Restriction(NamedTuple):
    """One restriction on one model, ready for any weights on its clusters."""

    fit: Fit
    covariance: Cluster
    labels: pd.Index
    """The clusters, in the order of their weights."""
    hat: ClusterHat
    contrast: Array
    estimate: float
    target: float

    def run(self, draws: Iterator[Array], exhaustive: bool, progress: Progress) -> "_Bootstrap":
        """Find the statistic of each set of weights."""
        return _run(self.hat, self.contrast, draws, exhaustive, progress)


def pose(model: Result, hypothesis: str, cluster: str | None, function: str) -> Restriction:
    """Check a model, a restriction and the clusters, on behalf of the public `function`."""
    shown = _core(model, function)
    full = shown.fitted
    fit = check_projection(full.kept_regression(function), function, "its clustered standard errors")
    covariance = _clustering(full, cluster, function)
    contrast, target = _restriction(shown, hypothesis, function)
    cluster_sizes(fit, covariance.groupings)  # It refuses a single cluster.
    groups = fit.sample.factor(covariance.groupings[0])
    hat = ClusterHat(fit, groups, function)
    return Restriction(fit, covariance, groups.labels, hat, contrast, float(contrast @ full.coef), target)


def _core(model: Result, function: str) -> Core:
    if not isinstance(model, Result):
        hint = " Pick one, as in models[0]." if isinstance(model, Results) else ""
        raise OptionError(f"{function} takes one fitted model, not {type(model).__name__}.{hint}")
    return core_of(model)


def _restriction(model: Core, hypothesis: str, function: str) -> tuple[Array, float]:
    """Give the weights on the fitted coefficients, of which those shown may be averages, and the value tested."""
    if not isinstance(hypothesis, str):
        raise OptionError(f'{function} takes a coefficient\'s name, or one restriction such as "x1 = x2", as text.')
    weights, targets = restrictions(hypothesis, model.names)
    if len(weights) > 1 or not weights.any():
        raise OptionError(f'{function} tests one restriction. For several, use wald with vcov="CR2".')
    return weights[0] @ model.averaging.shares if model.averaging else weights[0], float(targets[0])


def _clustering(model: Core, cluster: str | None, function: str) -> Cluster:
    design, own = model.kept_design(function), model.covariance
    if cluster is None and isinstance(own, CR2 | CR3 | Bootstrap) and own.groupings:
        return clustered(own.groupings)
    if cluster is None and isinstance(own, Cluster):
        found: Covariance = own
    else:
        defaults = defaults_of(design.formula, design.sample.index)
        if cluster is None and not (any(defaults.effects[:1]) or (defaults.index and defaults.index.unit)):
            raise OptionError(f'{function} needs clusters, and the model has none. Name them, as in cluster="state".')
        found = resolve("cluster", cluster, defaults, design.sample.frame)
    if not isinstance(found, Cluster) or len(found.groupings) > 1:
        raise OptionError(f'{function} clusters one way. Name the variable with fewest clusters, as in cluster="year".')
    return found


def weight_draws(support: Array, n_clusters: int, reps: int, rng: np.random.Generator | None) -> Iterator[Array]:
    """Give (samples, clusters) weights a piece at a time: at random, or with no generator every possible set."""
    total, step = support.size**n_clusters if rng is None else reps, max(_CHUNK_ENTRIES // n_clusters, 1)
    for start in range(0, total, step):
        samples = np.arange(start, min(start + step, total))
        if rng is None:
            yield support[samples[:, None] // support.size ** np.arange(n_clusters) % support.size]
        else:
            yield support.take(rng.integers(support.size, size=(samples.size, n_clusters), dtype=np.uint8))


class _Bootstrap(NamedTuple):
    """Each sample's statistic, as a function of the observed one, t, and so of the value under the null."""

    spread: float
    """The clustered standard error with no factor, which would cancel."""
    error: Array
    """(2, samples): the numerator is error[0] + error[1] t."""
    variance: Array
    """(3, samples): the squared denominator is variance[0] + variance[1] t + variance[2] t^2."""
    constant: Array
    """The samples with one weight for all clusters. They reproduce |t| exactly."""
    exhaustive: bool

    def squared(self, t: float) -> Array:
        """Give each sample's squared statistic, under the null that lies t unscaled standard errors below."""
        variance = np.maximum(self.variance[0] + t * (self.variance[1] + t * self.variance[2]), 0.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            squares = np.where(variance > 0, (self.error[0] + t * self.error[1]) ** 2 / variance, np.inf)
        return np.where(self.constant, t**2, squares)

    def pvalue(self, t: float) -> float:
        """Give the p-value of the null that lies t unscaled standard errors below the estimate."""
        beyond, observed = self.squared(t) >= (1 - TIE) * t**2, not self.exhaustive
        return (int(beyond.sum()) + observed) / (beyond.size + observed)


def _run(hat: ClusterHat, contrast: Array, draws: Iterator[Array], exhaustive: bool, progress: Progress) -> _Bootstrap:
    """Reduce the rows to sums by cluster, then each draw to five numbers.

    With q the contrast's response, the residuals under the null are e + t q spread / q'q. A sample's error is
    the sum of v_g q_g'u_g for residuals u, and its score in cluster h is q_h' [(I - H)(v u)]_h: linear in v.
    """
    response = hat.response(contrast)
    spread, length = float(np.linalg.norm(hat.sums(response, hat.resid))), response @ response
    if not spread > NULL * np.linalg.norm(response * hat.resid):
        raise EstimationError(
            "This estimate has no clustered variance, as when it is found within single clusters, so it cannot be "
            "bootstrapped. Cluster by another variable."
        )
    parts, shares = (hat.resid, response * (spread / length)), hat.shares(response)
    own = [hat.sums(response, part) for part in parts]
    refits = [_refit(shares, hat.shares(part)) for part in parts]
    found = []
    for v in draws:
        first, second = (v * sums - refit(v) for sums, refit in zip(own, refits, strict=True))
        variance = [np.einsum("ij,ij->i", *pair) for pair in ((first, first), (first, second), (second, second))]
        found.append([v @ own[0], v @ own[1], variance[0], 2 * variance[1], variance[2], np.ptp(v, axis=1)])
        progress.advance(len(v))
    numbers = np.concatenate(found, axis=1)
    return _Bootstrap(spread, numbers[:2], numbers[2:5], numbers[5] == 0, exhaustive)


def _refit(response: Shares, resid: Shares) -> Callable[[Array], Array]:
    """Give the map from weights v to q_h' [H (v u)]_h, which is what the refit takes from each cluster's score."""
    if response.few_clusters:
        matrix = resid.between(response)
        return lambda v: v @ matrix
    pairs = list(zip(resid.blocks, response.blocks, strict=True))
    return lambda v: np.sum([v @ left @ right.T for left, right in pairs], axis=0)


def _notes(weights: str, n_clusters: int, unbounded: bool) -> tuple[str, ...]:
    notes = ["The samples are too few to reject any value at this level, so the interval has no end."] * unbounded
    if weights == "rademacher" and n_clusters < _FEW_FOR_RADEMACHER:
        notes.append(
            f"With {n_clusters} clusters, Rademacher weights give only {2 ** (n_clusters - 1):,} distinct "
            'statistics. Consider weights="webb".'
        )
    return tuple(notes)


def _lone_cluster_note(hat: ClusterHat, contrast: Array) -> tuple[str, ...]:
    if inverse_power(hat, hat.response(contrast), 0.5)[1] <= NULL:
        return ()
    note = "One cluster alone identifies this estimate, as with a single treated cluster, so the test is unreliable."
    return (caveat(note),)
