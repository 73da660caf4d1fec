"""Count the clusters that carry a coefficient, which may be far fewer than the clusters there are."""

from collections.abc import Mapping

import numpy as np

from fepanel._absorb.effects import reciprocal
from fepanel._support import Array, listing
from fepanel.vcov._base import Covariance
from fepanel.vcov._cluster import FEW_CLUSTERS, Cluster
from fepanel.vcov._fit import Fit

FEW_EFFECTIVE = 15
"""Below this many, plain clustering rejects too often."""
TOO_FEW_EFFECTIVE = 3
"""Below this many, no covariance can be trusted."""


def effective_numbers(parts: Array) -> Array:
    """Give G* = (sum of p)^2 / sum of p^2 for each slope, after Carter, Schnepel and Steigerwald (2017).

    With z the regressor net of everything else, p is the sum of w z^2 in a cluster, as `Fit.variance_parts` gives it.
    """
    shares = (own * scale for own, scale in zip(parts, reciprocal(parts.sum(axis=1)), strict=True))
    return reciprocal(np.array([own @ own for own in shares]))


def effective_clusters_notes(covariance: Covariance, fit: Fit, slopes: Mapping[str, int]) -> tuple[str, ...]:
    """Give a note for each way of clustering in which few clusters carry one of the `slopes`."""
    ways = getattr(covariance, "groupings", ())
    if not (ways and slopes):
        return ()
    notes = []
    for way, parts in zip(ways, fit.variance_parts(list(slopes.values()), ways), strict=True):
        if parts is None:
            continue
        own, size = effective_numbers(parts), parts.shape[1]
        # A handful of clusters is plain from their count, unless they are very uneven too.
        line = FEW_EFFECTIVE if size >= FEW_CLUSTERS else size / 2
        few = [f"{name} ({count:.1f})" for name, count in zip(slopes, own, strict=True) if count < line]
        if few:
            clusters = f"{size:,} clusters by {'^'.join(way)}"
            cause = (
                f"There are only {clusters}" if own.min() > size / 2 else f"Few of the {clusters} carry the estimates"
            )
            notes.append(
                f"{cause}. Their effective number is small for {listing(few, 4)}. {_consequence(covariance, own.min())}"
            )
    return tuple(notes)


def _consequence(covariance: Covariance, fewest: float) -> str:
    if fewest < TOO_FEW_EFFECTIVE:
        return f"Below {TOO_FEW_EFFECTIVE}, no clustered error can be trusted: see diagnose()."
    if isinstance(covariance, Cluster):
        return "Plain clustering then rejects too often: consider CR2 errors or wildboot()."
    return "Check any p-value that matters with wildboot()."
