"""Count the clusters that carry a coefficient, which may be far fewer than the clusters there are."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from fepanel._absorb.effects import reciprocal
from fepanel._rows import Groups
from fepanel._rows.backend import row_ranges
from fepanel._support import Array, listing
from fepanel.vcov._base import Covariance
from fepanel.vcov._cluster import FEW_CLUSTERS, Cluster
from fepanel.vcov._fit import Fit

FEW_EFFECTIVE = 15
"""Below this many, plain clustering rejects too often."""
TOO_FEW_EFFECTIVE = 3
"""Below this many, no covariance can be trusted."""


def effective_numbers(fit: Fit, slopes: Iterable[int], groupings: Sequence[Groups]) -> Array:
    """Give G* for each grouping and slope, after Carter, Schnepel and Steigerwald (2017), in one pass.

    With z the regressor net of everything else, and p the sum of w z^2 in a cluster, G* = (sum of p)^2 / sum of p^2.
    """
    chosen = list(slopes)
    loading = fit.loading[chosen]
    loading = loading * reciprocal(np.sqrt(fit.bread.diagonal()[chosen]))[:, None]  # Keeps fourth powers in range.
    sums = [np.zeros((len(chosen), groups.n_levels)) for groups in groupings]
    for start, stop in row_ranges(fit.resid.size, loading.shape[1]):
        squares = np.square(loading @ fit.basis_on(slice(start, stop)))
        if fit.weights is not None:
            squares *= fit.weights[start:stop]
        for groups, totals in zip(groupings, sums, strict=True):
            for total, column in zip(totals, squares, strict=True):
                np.add.at(total, groups.codes[start:stop], column)
    return np.array([p.sum(axis=1) ** 2 * reciprocal(np.square(p).sum(axis=1)) for p in sums])


def effective_clusters_notes(covariance: Covariance, fit: Fit, slopes: Mapping[str, int]) -> tuple[str, ...]:
    """Give a note for each way of clustering in which few clusters carry one of the `slopes`."""
    ways = getattr(covariance, "groupings", ())
    if not (ways and slopes and fit.has_rows):
        return ()
    groupings, notes = [fit.sample.factor(way) for way in ways], []
    counts = effective_numbers(fit, slopes.values(), groupings)
    for way, groups, own in zip(ways, groupings, counts, strict=True):
        # A handful of clusters is plain from their count, unless they are very uneven too.
        line = FEW_EFFECTIVE if groups.n_levels >= FEW_CLUSTERS else groups.n_levels / 2
        few = [f"{name} ({count:.1f})" for name, count in zip(slopes, own, strict=True) if count < line]
        if few:
            notes.append(
                f"Few of the {groups.n_levels:,} clusters by {'^'.join(way)} carry the estimates. Their effective "
                f"number is small for {listing(few, 4)}. {_consequence(covariance, own.min())}"
            )
    return tuple(notes)


def _consequence(covariance: Covariance, fewest: float) -> str:
    if fewest < TOO_FEW_EFFECTIVE:
        return f"Below {TOO_FEW_EFFECTIVE}, no clustered error can be trusted: see diagnose()."
    if isinstance(covariance, Cluster):
        return "Plain clustering then rejects too often: consider CR2 errors or wildboot()."
    return "Check any p-value that matters with wildboot()."
