"""Newton's search, apart from any model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fepanel._algebra.newton import Point, climb


@pytest.mark.parametrize("start", [0.0, 1e-5, -1e-5])
def test_it_does_not_stop_at_a_saddle(start):
    def value(theta):
        return -(theta[0] ** 2) - 25 * (theta[1] ** 2 - 1) ** 2

    def at(theta):
        b, s = theta
        return Point(theta, np.array([-2 * b, -100 * s * (s**2 - 1)]), np.diag([2, 100 * (3 * s**2 - 1)]))

    assert_allclose(abs(climb(at(np.array([1.0, start])), at, value).theta), [0, 1], atol=1e-7)
