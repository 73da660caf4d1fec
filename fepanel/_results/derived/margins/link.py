"""What marginal effects need to know of a GLM."""

from collections.abc import Callable
from typing import NamedTuple

from fepanel._support import Array


class Link(NamedTuple):
    """How a GLM's mean depends on its linear predictor."""

    eta: Array
    mean: Callable[[Array], Array]
    derivatives: Callable[[Array], tuple[Array, Array]]
    """The mean's first and second."""
    certain: tuple[str, ...]
    """The reasons for dropping a row that leave its mean at a bound, where nothing moves it."""
