"""Conley's covariance, for errors that are correlated between places near one another."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from fepanel._boundary import check_choice
from fepanel._data import example_rows
from fepanel._support import Array
from fepanel.errors import DataError, EstimationError, OptionError
from fepanel.vcov._base import Covariance
from fepanel.vcov._estimate import Estimate
from fepanel.vcov._fit import Fit
from fepanel.vcov._repair import repaired

# fixest's radius, so that the same pairs fall within a cutoff.
_EARTH_KM = 6376.0
_DEGREE_KM = 111.0
_LEAF_PLACES, _CHUNK_PLACES = 64, 4096
# On the unit sphere: far above rounding error, and far below any cutoff.
_MARGIN = 1e-13


@dataclass(frozen=True)
class Conley(Covariance):
    """Conley's spatial sandwich: it sums the products of the scores of all rows within `cutoff_km` of each other.

    `lat` and `lon` are columns in degrees. Rows of any periods are paired. Distances are great circles, or with
    `distance="triangular"` fixest's default, 111 km times sqrt(dlat^2 + (dlon cos(mean lat))^2).
    The factor is N/(N-K), and t tests have N-K df.

    Example:
        >>> df = fp.datasets.investment().eval("lat = 30 + firm % 17").eval("lon = -120 + firm % 41")
        >>> m = fp.feols("I ~ CF | firm", df, vcov=fp.vcov.Conley("lat", "lon", cutoff_km=200))
    """

    lat: str
    lon: str
    cutoff_km: float
    distance: Literal["spherical", "triangular"] = "spherical"

    def __post_init__(self) -> None:
        if not isinstance(self.lat, str) or not isinstance(self.lon, str) or self.lat == self.lon:
            raise OptionError("Conley takes the names of two columns: the latitude, then the longitude.")
        check_choice("distance", self.distance, ("spherical", "triangular"))
        cutoff: object = self.cutoff_km
        if isinstance(cutoff, bool) or not isinstance(cutoff, numbers.Real) or not 0 <= float(cutoff) < np.inf:
            raise OptionError(f"cutoff_km must be a distance in kilometres, such as 100, not {cutoff!r}.")

    @property
    def columns(self) -> Sequence[str]:
        """The latitude and longitude columns."""
        return (self.lat, self.lon)

    def estimate(self, fit: Fit) -> Estimate:
        """Sum the scores by place, and then over each place's neighbours."""
        (lat, lon), sums = self._places(fit), fit.influence_sums(self.lat, self.lon)
        points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        chord, are_near = 2 * np.sin(min(self.cutoff_km / _EARTH_KM, np.pi) / 2) + _MARGIN, None
        if self.distance == "triangular":
            # In radians that distance is never below the chord, so the search by chords misses no pair.
            chord = np.radians(self.cutoff_km / _DEGREE_KM) + _MARGIN
            are_near = partial(_near_on_the_plane, lat, lon, chord)
        # A column of ones counts the neighbours.
        near = _neighbour_sums(points, np.column_stack([sums, np.ones(len(sums))]), chord, are_near)
        if near[:, -1].min() == len(points):
            raise EstimationError(
                f"All rows lie within {self.cutoff_km:g} km of one another, so they form one cluster and Conley's "
                "covariance is zero. Choose a smaller cutoff."
            )
        k, matrix = fit.count_parameters(), sums.T @ near[:, :-1]
        matrix, notes = repaired((matrix + matrix.T) / 2 * fit.k_factor(k, fit.nobs), "Conley")
        label = f"Conley ({self.cutoff_km:g} km{', triangular' * (self.distance == 'triangular')})"
        return Estimate(matrix, fit.t_df(k), label, notes=notes)

    def _places(self, fit: Fit) -> tuple[Array, Array]:
        """Give each distinct place's latitude and longitude in radians, in the order of `influence_sums`."""
        lat, lon = fit.sample.numbers(self.lat, "latitude"), fit.sample.numbers(self.lon, "longitude")
        for name, values, low, high in ((self.lat, lat, -90, 90), (self.lon, lon, -180, 360)):
            if values.min() < low or values.max() > high:
                raise DataError(
                    f"{name!r} runs from {values.min():g} to {values.max():g}, outside {low} to {high}. "
                    "Conley takes the latitude, then the longitude, both in degrees."
                )
        row = example_rows(fit.sample.factor((self.lat, self.lon)))
        return np.radians(lat[row]), np.radians(lon[row])


def _near_on_the_plane(lat: Array, lon: Array, limit: float, own: Array, others: Array) -> Array:
    across = np.abs(lon[own, None] - lon[others])
    across = np.minimum(across, np.abs(2 * np.pi - across)) * np.cos((lat[own, None] + lat[others]) / 2)
    return np.square(lat[own, None] - lat[others]) + np.square(across) <= limit**2


def _neighbour_sums(
    points: Array, values: Array, radius: float, are_near: Callable[[Array, Array], Array] | None = None
) -> Array:
    """Sum the rows of `values` within `radius` of each point, a leaf of a k-d tree at a time.

    Points that are near the whole leaf are summed once. Only those in the ring around them are measured.
    `are_near` is a stricter test of pairs, by their positions, which all within the radius must then pass.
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
        inside &= are_near is None
        total, ring = values.take(found[inside], axis=0).sum(axis=0), found[~inside]
        for start in range(0, ring.size, _CHUNK_PLACES):
            others = ring[start : start + _CHUNK_PLACES]
            if are_near is None:
                near = distance.cdist(own, points.take(others, axis=0), "sqeuclidean") <= radius**2
            else:
                near = are_near(leaf, others)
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
