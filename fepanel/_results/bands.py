"""Simultaneous confidence bands, which cover a whole set of coefficients at once."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fepanel._boundary import check_seed
from fepanel._results.core import Core
from fepanel._results.hypothesis import check_level
from fepanel._results.wald import Patterns, matching
from fepanel._support import Array, listing
from fepanel._support.scipy import special
from fepanel.errors import OptionError

_DRAWS, _BATCH = 40_000, 2_000
_POINTS = 500


def banded_names(core: Core, keep: Patterns) -> list[str]:
    """Choose the coefficients that `keep` matches, else those of the first event study, else all but the intercept."""
    if keep is not None:
        if not (names := matching(core.names, keep, "keep")):
            raise OptionError(f"keep={keep!r} matches no coefficient. The model has: {listing(core.names, 12)}.")
        return names
    events = [set(factor.coefficients) for factor in core.info.factors if factor.explicit]
    candidates = [*([name for name in core.names if name in own] for own in events), list(core.slopes)]
    return next(filter(None, candidates), [])


def simultaneous_band(core: Core, names: Sequence[str], level: float, seed: int | None) -> pd.DataFrame:
    """Give the sup-t band of Montiel Olea and Plagborg-Møller: each estimate, plus or minus c standard errors."""
    level = check_level(level)
    rng = np.random.default_rng(check_seed(seed))
    position = {name: j for j, name in enumerate(core.names)}
    at = np.array([position[name] for name in names], int)
    se = np.sqrt(core.estimate.matrix.diagonal()[at])
    margin, varies = se.copy(), se > 0
    if varies.any():
        used = at[varies]
        correlation = core.estimate.matrix[np.ix_(used, used)] / se[varies] / se[varies, None]
        df = np.broadcast_to(core.estimate.df, len(core.names))[used].min()
        margin *= critical_value(correlation, float(df), level, rng)
    limits = {"conf_low": core.coef[at] - margin, "conf_high": core.coef[at] + margin}
    return pd.DataFrame(limits, pd.Index(list(names), dtype=object))


def critical_value(correlation: Array, df: float, level: float, rng: np.random.Generator) -> float:
    """Give the `level` quantile of the largest |t| of a multivariate t, or of a normal if `df` is infinite.

    A draw is a direction times a length, and the length's distribution is known. So only directions are drawn,
    which leaves far less noise, and none for one coefficient.
    """
    from scipy.optimize import brentq

    values, vectors = np.linalg.eigh(correlation)
    root, k = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T, values.size
    batches = (rng.standard_normal((_BATCH, k)) for _ in range(_DRAWS // _BATCH))
    largest = np.concatenate([np.abs(z @ root).max(axis=1) / np.linalg.norm(z, axis=1) for z in batches])
    largest = np.sort(largest).reshape(_POINTS, -1).mean(axis=1)  # Neighbours are as good as their mean.

    def excess(c: float) -> float:
        length = (c / largest) ** 2
        return float(np.mean(special.chdtr(k, length) if np.isinf(df) else special.fdtr(k, df, length / k))) - level

    def pointwise(tail: float) -> float:
        return -float(special.ndtri(tail) if np.isinf(df) else special.stdtrit(df, tail))

    # It lies between the value for one coefficient and Bonferroni's.
    low, high = pointwise((1 - level) / 2), pointwise((1 - level) / 2 / k)
    return low if excess(low) >= 0 else high if excess(high) <= 0 else float(brentq(excess, low, high))
