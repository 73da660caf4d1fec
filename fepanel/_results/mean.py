"""A model's mean as a function of Xb. It is all that `predict` and `margins` need to know of the model."""

from collections.abc import Mapping

import numpy as np

from fepanel._support import Array


class Mean:
    """The mean is Xb itself, unless a subclass says otherwise."""

    certain: tuple[str, ...] = ()
    """The reasons for dropping a row that leave its mean at a bound, where nothing moves it."""
    note = ""
    """What the effects are on, where a reader could mistake it."""

    @property
    def is_linear(self) -> bool:
        """Whether the mean is Xb."""
        return type(self).value is Mean.value

    def value(self, eta: Array) -> Array:
        """Give the mean."""
        return eta

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        """Give its first and second derivative."""
        return np.ones_like(eta), np.zeros_like(eta)

    def by_ancillary(self, eta: Array) -> tuple[Array, Array]:
        """Give the (q, n) derivatives of the mean and of its slope in the ancillary parameters, if it has any."""
        return np.zeros((0, eta.size)), np.zeros((0, eta.size))


LINEAR_MEAN: Mapping[str, Mean] = {"response": Mean()}
