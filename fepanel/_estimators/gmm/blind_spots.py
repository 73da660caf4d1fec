"""Find, from the design, the coefficients whose variance the units' moments cannot show."""

import numpy as np

from fepanel._estimators.gmm.solve import Gmm, Step
from fepanel._support import Array
from fepanel.vcov._design_check import DesignCheck

# A closer look is taken if the units' shares in some coefficient have this Herfindahl index.
_CONCENTRATED = 0.3
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWN_MOMENTS = 4, 128, 2e7


def check_gmm_design(gmm: Gmm, first: Step, matrix: Array, n_rows: int) -> DesignCheck | None:
    """Set a robust covariance beside the first step's mean sandwich over seeded draws of iid errors on the rows."""
    if not _rests_on_few(gmm, first):
        return None
    rng, total = np.random.default_rng(0), np.zeros(matrix.shape)
    n_draws = int(np.clip(_DRAWN_MOMENTS / first.moments.size, _FEWEST_DRAWS, _MOST_DRAWS))
    for _ in range(n_draws):
        errors = gmm.x.equations.transform(rng.standard_normal(n_rows))
        resid = errors - gmm.x.combination(first.loading @ gmm.z.products(errors))
        influence = gmm.z.by_unit(resid) @ first.loading.T
        total += influence.T @ influence
    return DesignCheck(matrix, np.zeros(len(matrix)), first.bread, total[None] / n_draws, "cluster")


def _rests_on_few(gmm: Gmm, first: Step) -> bool:
    """Screen by each unit's share in the squares of the weights that a coefficient gives the equations."""
    masses = gmm.z.unit_squares(first.loading.T)
    return bool((np.square(masses / masses.sum(axis=0)).sum(axis=0) > _CONCENTRATED).any())
