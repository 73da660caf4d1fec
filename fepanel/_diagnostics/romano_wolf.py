"""Romano and Wolf's step-down adjustment of the p-values of several models."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from fepanel._boundary import check_choice, check_reps, check_seed, public
from fepanel._diagnostics.resampling.inversion import TIE
from fepanel._diagnostics.wildboot import SUPPORTS, Restriction, pose, weight_draws
from fepanel._results import Result
from fepanel._support import Array, listing, require_memory
from fepanel._support.progress import counting
from fepanel.errors import OptionError


@public
def romano_wolf(
    models: Iterable[Result] | Mapping[str, Result],
    name: str,
    reps: int = 9999,
    seed: int | None = 0,
    weights: Literal["rademacher", "webb"] = "rademacher",
    cluster: str | None = None,
) -> pd.DataFrame:
    """Adjust the p-values of one coefficient in several models, so that the chance of any false rejection is held.

    Each model gets `wildboot`'s test that the coefficient is zero, and a cluster has the same weight in all of
    them. With the models sorted by falling |t|, the k-th is compared with the largest |t*| of models k, k + 1, ...;
    the adjusted p-value is the running maximum of those p-values. There is no df.

    Args:
        models: Linear models without instruments, as a list, a dict by name, or from a multiple estimation.
        name: The coefficient, which every model must have.
        reps: The number of bootstrap samples.
        seed: Fixes the draws; None gives new ones each time.
        weights: "rademacher" (two values), or "webb" (six), which suits fewer than 12 clusters.
        cluster: The column to cluster by. By default the models' own, which must be the same.

    Returns:
        A frame with a row for each model, and the columns `estimate`, `pvalue` and `adjusted`.

    Example:
        >>> models = fp.feols("c(invest, capital) ~ value | firm", fp.datasets.grunfeld(), vcov="~firm")
        >>> list(fp.romano_wolf(models, "value").index)
        ['invest', 'capital']
    """
    check_choice("weights", weights, SUPPORTS)
    reps, support = check_reps(reps), SUPPORTS[weights]
    seeds = np.random.SeedSequence(check_seed(seed))
    fits = _listed(models.values() if isinstance(models, Mapping) else models)
    problems = [pose(model, name, cluster, "romano_wolf") for model in fits]
    labels = _all_clusters(problems)
    exhaustive = support.size ** min(labels.size, 64) <= reps
    observed, drawn = [], []
    total = len(fits) * (support.size**labels.size if exhaustive else reps)
    require_memory(4 * total, f"Keeping {total:,} bootstrap statistics", "A few thousand reps are enough.")
    with counting("romano_wolf", total) as progress:
        for problem in problems:
            draws = weight_draws(support, labels.size, reps, None if exhaustive else np.random.default_rng(seeds))
            own = labels.get_indexer(problem.labels)
            bootstrap = problem.run((v.take(own, axis=1) for v in draws), exhaustive, progress)
            t = (problem.estimate - problem.target) / bootstrap.spread
            observed.append(t**2)
            drawn.append(bootstrap.squared(t))
    pvalue, adjusted = _step_down(np.array(observed), np.array(drawn), added=not exhaustive)
    columns = {"estimate": [problem.estimate for problem in problems], "pvalue": pvalue, "adjusted": adjusted}
    return pd.DataFrame(columns, list(models) if isinstance(models, Mapping) else _row_names(fits))


def _listed(models: Any) -> list[Result]:
    fits = list(models) if isinstance(models, Iterable) else [models]
    if not fits or not all(isinstance(model, Result) for model in fits):
        raise OptionError('romano_wolf takes a list of fitted models, or a multiple estimation like "c(y1, y2) ~ x".')
    return fits


def _all_clusters(problems: Sequence[Restriction]) -> pd.Index:
    groupings = list(dict.fromkeys("^".join(problem.covariance.groupings[0]) for problem in problems))
    if len(groupings) > 1:
        raise OptionError(f"The models are clustered differently ({listing(groupings)}). Name one column in cluster=.")
    labels = problems[0].labels
    for problem in problems[1:]:
        labels = labels if labels.equals(problem.labels) else labels.union(problem.labels)
    return labels


def _step_down(observed: Array, drawn: Array, added: bool) -> tuple[Array, Array]:
    """Give each model's own p-value and its adjusted one, from squared t statistics."""

    def pvalues(statistics: Array, reference: Array) -> Array:
        return ((reference >= (1 - TIE) * statistics[:, None]).sum(axis=1) + added) / (reference.shape[1] + added)

    rising, adjusted = np.argsort(observed), np.empty(observed.size)
    steps = pvalues(observed[rising], np.maximum.accumulate(drawn[rising]))
    adjusted[rising[::-1]] = np.maximum.accumulate(steps[::-1])
    return pvalues(observed, drawn), adjusted


def _row_names(models: Sequence[Result]) -> pd.Index:
    """Name the rows by the least that tells the models apart."""
    infos = [model.info for model in models]
    for field in ("outcome", "sample", "formula"):
        names = pd.Index([getattr(info, field) for info in infos], name=field)
        if names.is_unique and not names.hasnans:
            return names
    return pd.RangeIndex(len(infos), name="model")
