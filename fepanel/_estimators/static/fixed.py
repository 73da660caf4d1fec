"""A within model's effects: their other normalisations, their standard errors, and Stata's summary of them."""

import numpy as np
import pandas as pd

from fepanel._algebra.by_group import group_masses, group_means
from fepanel._design import Design
from fepanel._rows import Groups
from fepanel._support import Array

KINDS = ("level", "dfirst", "dmean")


def normalised(values: pd.Series, groups: Groups, weights: Array | None, kind: str) -> pd.Series:
    """Give the effects as they are, less the first, which is left out, or less their mean over rows."""
    if kind == "dfirst":
        return values.iloc[1:] - values.iloc[0]
    return values - np.average(values, weights=group_masses(groups, weights)) if kind == "dmean" else values


def effect_errors(design: Design, covariance: pd.DataFrame, s2: float, kind: str) -> Array:
    """Give the standard errors of one set of effects, whose noise is independent of the slopes' error."""
    groups, columns = design.effects[0].groups, dict(zip(*design.x, strict=True))
    masses = group_masses(groups, design.weights)
    x = np.array([columns[name] for name in covariance.index]).reshape(-1, design.y.size)
    means, noise = group_means(groups, x, design.weights), 1 / masses
    if kind == "dfirst":
        means, noise = means[:, 1:] - means[:, :1], noise[1:] + noise[0]
    elif kind == "dmean":
        means, noise = means - (means @ masses / masses.sum())[:, None], noise - 1 / masses.sum()
    return np.sqrt(s2 * noise + (means * (covariance.to_numpy() @ means)).sum(axis=0))
