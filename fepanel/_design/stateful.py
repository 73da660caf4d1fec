"""Transforms that learn from the data, and contrasts. This is the only module that imports formulaic."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fepanel._design.splines import natural_spline, polynomial_contrasts, sorted_knots
from fepanel._design.values import Expansion
from fepanel._support import Array
from fepanel.errors import FormulaError

STATEFUL = ("poly", "bs", "ns", "cr", "cc", "center", "scale")
CONTRASTS = ("contr.sum", "contr.helmert", "contr.poly", "contr.diff", "contr.SAS", "contr.treatment")

_SPLINES = ("bs", "ns", "cr", "cc")
_MAX_DEGREE = 200


def transform(
    name: str, x: Array, args: list[Any], keywords: dict[str, Any], state: dict[str, Any]
) -> Array | Expansion:
    """Apply a transform to the finite values of `x`. An empty `state` is learned from them."""
    sizes = [*args[:1], keywords.get("degree"), keywords.get("df")] if name not in ("center", "scale") else []
    if any(isinstance(size, np.ndarray) for size in sizes):
        raise TypeError("it takes one column, and then its degree")
    if any(isinstance(size, int | float) and size > _MAX_DEGREE for size in sizes):
        raise TypeError(f"its degree is above the limit of {_MAX_DEGREE}")
    if name in _SPLINES:
        args, keywords = _spline_arguments(name, args, keywords)
    if name == "bs":  # As R does. Rows outside `subset`, and new ones, may lie beyond the knots.
        keywords = {"extrapolation": "extend"} | keywords
    finite = np.isfinite(x)
    result = _function(name)(x[finite], *args, _state=state, **keywords)
    result = getattr(result, "__wrapped__", result)
    columns = np.array(list(result.values())) if isinstance(result, dict) else np.asarray(result, float).T
    out = np.broadcast_to(x, (*columns.shape[:-1], x.size)).copy()
    out[..., finite] = columns
    return out if out.ndim == 1 else Expansion([str(j + 1) for j in range(len(out))], out)


def _function(name: str) -> Any:
    if name == "ns":
        return natural_spline
    from formulaic.transforms import TRANSFORMS

    return TRANSFORMS[name]


def _spline_arguments(name: str, args: list[Any], keywords: dict[str, Any]) -> tuple[list[Any], dict[str, Any]]:
    """Put the knots in order, and read R's names for the options."""
    args, keywords = list(args), dict(keywords)
    if len(args) > 1:
        args[1] = sorted_knots(args[1])
    if "knots" in keywords:
        keywords["knots"] = sorted_knots(keywords["knots"])
    if "Boundary.knots" in keywords:
        bounds = sorted_knots(keywords.pop("Boundary.knots"))
        if len(bounds) != 2:
            raise TypeError("Boundary.knots must be two numbers")
        keywords["lower_bound"], keywords["upper_bound"] = bounds
    if "intercept" in keywords and name in ("bs", "ns"):
        keywords["include_intercept"] = keywords.pop("intercept")
    return args, keywords


def contrast(name: str) -> Callable[[list[Any]], Array]:
    """Give a function from levels to their (levels, levels - 1) coding matrix."""
    return partial(_coding_matrix, name.removeprefix("contr."))


def _coding_matrix(kind: str, levels: list[Any]) -> Array:
    if kind == "poly":
        if len(levels) > _MAX_DEGREE + 1:
            raise FormulaError(
                f"contr.poly on {len(levels):,} levels is past the limit of degree {_MAX_DEGREE}. "
                "Use poly(x, degree) for the first few."
            )
        return polynomial_contrasts(len(levels))
    from formulaic.transforms.contrasts import ContrastsRegistry

    return np.asarray(getattr(ContrastsRegistry, kind)().get_coding_matrix(list(range(len(levels)))), float)
