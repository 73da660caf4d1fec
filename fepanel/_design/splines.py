"""Natural cubic splines and orthogonal polynomial contrasts, and R's way to give a spline's knots."""

from typing import Any

import numpy as np

from fepanel._support import Array


def sorted_knots(knots: Any) -> list[float]:
    """Read one knot or several, in any order."""
    values = np.sort(np.array(knots, float, ndmin=1))
    if not np.isfinite(values).all():
        raise TypeError("its knots must be finite numbers")
    return values.tolist()


def natural_spline(
    x: Array,
    df: int | None = None,
    knots: list[float] | None = None,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    *,
    _state: dict[str, Any],
) -> Array:
    """Give an (n, df) basis of the cubic splines that are linear beyond the bounds, by default the range of x."""
    from scipy.interpolate import BSpline

    if not _state:
        low, high = x.min() if lower_bound is None else lower_bound, x.max() if upper_bound is None else upper_bound
        inner = _quantile_knots(x[(x >= low) & (x <= high)], df, include_intercept) if knots is None else knots
        if not all(low < knot < high for knot in inner) or low == high:
            raise TypeError(f"its knots must lie strictly between {low:g} and {high:g}; lower df, or give knots=")
        _state["knots"] = np.array([*[low] * 4, *inner, *[high] * 4], float)
    sequence = _state["knots"]
    splines = BSpline(sequence, np.eye(sequence.size - 4)[:, int(not include_intercept) :], 3)
    # The combinations with no curvature at either bound.
    free = np.linalg.qr(splines(sequence[[0, -1]], 2).T, mode="complete")[0][:, 2:]
    natural, inside = BSpline(sequence, splines.c @ free, 3), x.clip(sequence[0], sequence[-1])
    return np.asarray(natural(inside) + (x - inside)[:, None] * natural(inside, 1))


def _quantile_knots(x: Array, df: int | None, include_intercept: bool) -> list[float]:
    if df is None:
        return []
    if df != int(df) or df < 1 + include_intercept:
        raise TypeError(f"df must be a whole number of at least {1 + include_intercept}")
    return list(np.quantile(x, np.linspace(0, 1, int(df) + 1 - include_intercept)[1:-1]))


def polynomial_contrasts(n_levels: int) -> Array:
    """Give the orthonormal polynomials of degree 1 and up on equally spaced levels.

    Each comes from the one before it, because the powers themselves are collinear in floats beyond some twenty levels.
    """
    scores, basis = np.linspace(-1, 1, n_levels), np.full((n_levels, n_levels), n_levels**-0.5)
    for degree in range(1, n_levels):
        column, lower = scores * basis[degree - 1], basis[:degree]
        for _ in range(2):  # The second pass removes the rounding of the first.
            column -= (lower @ column) @ lower
        basis[degree] = column / np.linalg.norm(column)
    return basis[1:].T
