"""Conley's covariance, for errors that are correlated between places near one another."""

import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fepanel._support import Array
from fepanel.errors import DataError, EstimationError, OptionError
from fepanel.vcov._base import Covariance
from fepanel.vcov._estimate import Estimate
from fepanel.vcov._fit import Fit
from fepanel.vcov._repair import repaired

# fixest's radius, so that the same pairs fall within a cutoff.
_EARTH_KM = 6376.0
_LEAF_PLACES, _CHUNK_PLACES = 64, 4096
# On the unit sphere: far above rounding error, and far below any cutoff.
_MARGIN = 1e-13


@dataclass(frozen=True)
class Conley(Covariance):
    """Conley's spatial sandwich: it sums the products of the scores of all rows within `cutoff_km` of each other.

    `lat` and `lon` are columns in degrees. Distances are great circles, and rows of any periods are paired.
    The factor is N/(N-K), and t tests have N-K df.

    Example:
        >>> df = fp.datasets.investment().eval("lat = 30 + firm % 17").eval("lon = -120 + firm % 41")
        >>> m = fp.feols("I ~ CF | firm", df, vcov=fp.vcov.Conley("lat", "lon", cutoff_km=200))
    """

    lat: str
    lon: str
    cutoff_km: float

    def __post_init__(self) -> None:
        if not isinstance(self.lat, str) or not isinstance(self.lon, str) or self.lat == self.lon:
            raise OptionError("Conley takes the names of two columns: the latitude, then the longitude.")
        cutoff: object = self.cutoff_km
        if isinstance(cutoff, bool) or not isinstance(cutoff, numbers.Real) or not 0 <= float(cutoff) < np.inf:
            raise OptionError(f"cutoff_km must be a distance in kilometres, such as 100, not {cutoff!r}.")

    @property
    def columns(self) -> Sequence[str]:
        """The latitude and longitude columns."""
        return (self.lat, self.lon)

    def estimate(self, fit: Fit) -> Estimate:
        """Sum the scores by place, and then over each place's neighbours."""
        points, sums = self._places(fit), fit.influence_sums(self.lat, self.lon)
        chord = 2 * np.sin(min(self.cutoff_km / _EARTH_KM, np.pi) / 2) + _MARGIN
        # A column of ones counts the neighbours.
        near = _neighbour_sums(points, np.column_stack([sums, np.ones(len(sums))]), chord)
        if near[:, -1].min() == len(points):
            raise EstimationError(
                f"All rows lie within {self.cutoff_km:g} km of one another, so they form one cluster and Conley's "
                "covariance is zero. Choose a smaller cutoff."
            )
        k, matrix = fit.count_parameters(), sums.T @ near[:, :-1]
        matrix, notes = repaired((matrix + matrix.T) / 2 * fit.k_factor(k, fit.nobs), "Conley")
        return Estimate(matrix, fit.t_df(k), f"Conley ({self.cutoff_km:g} km)", notes=notes)

    def _places(self, fit: Fit) -> Array:
        """Put each distinct place on the unit sphere, in the order of `influence_sums`."""
        lat, lon = fit.sample.numbers(self.lat, "latitude"), fit.sample.numbers(self.lon, "longitude")
        for name, values, low, high in ((self.lat, lat, -90, 90), (self.lon, lon, -180, 360)):
            if values.min() < low or values.max() > high:
                raise DataError(
                    f"{name!r} runs from {values.min():g} to {values.max():g}, outside {low} to {high}. "
                    "Conley takes the latitude, then the longitude, both in degrees."
                )
        places = fit.sample.factor((self.lat, self.lon))
        row = np.empty(places.n_levels, np.intp)
        row[places.codes] = np.arange(lat.size)
        lat, lon = np.radians(lat[row]), np.radians(lon[row])
        return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _neighbour_sums(points: Array, values: Array, radius: float) -> Array:
    """Sum the rows of `values` within `radius` of each point, a leaf of a k-d tree at a time.

    Points that are near the whole leaf are summed once. Only those in the ring around them are measured.
    """
    from scipy.spatial import cKDTree, distance

    points, values = np.ascontiguousarray(points), np.ascontiguousarray(values)  # Else each `take` copies them whole.
    tree, out = cKDTree(points, leafsize=_LEAF_PLACES), np.empty(values.shape)
    for leaf in _leaves(tree.tree):
        own = points[leaf]
        centre = (own.min(axis=0) + own.max(axis=0)) / 2
        reach = np.linalg.norm(own - centre, axis=1).max() + _MARGIN
        found = np.array(tree.query_ball_point(centre, radius + reach, return_sorted=False))
        inside = distance.cdist(centre[None], points.take(found, axis=0))[0] < radius - reach
        total, ring = values.take(found[inside], axis=0).sum(axis=0), found[~inside]
        for start in range(0, ring.size, _CHUNK_PLACES):
            others = ring[start : start + _CHUNK_PLACES]
            near = distance.cdist(own, points.take(others, axis=0), "sqeuclidean") <= radius**2
            total = total + near.astype(float) @ values.take(others, axis=0)
        out[leaf] = total
    return out


def _leaves(root: Any) -> Iterator[Array]:
    nodes = [root]
    while nodes:
        node = nodes.pop()
        if node.lesser is None:
            yield node.indices
        else:
            nodes += [node.lesser, node.greater]
