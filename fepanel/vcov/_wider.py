"""The wider of two published intervals, for errors with common shocks that may persist."""

from dataclasses import dataclass, replace

import numpy as np

from fepanel._support import Array
from fepanel._support.scipy import special
from fepanel.errors import OptionError
from fepanel.vcov._base import Defaults
from fepanel.vcov._cluster import Groupings
from fepanel.vcov._cosine import EWC, PanelCosines
from fepanel.vcov._estimate import Estimate
from fepanel.vcov._fit import Fit
from fepanel.vcov._jackknife import jackknife, rescaled


@dataclass(frozen=True)
class Wider(PanelCosines):
    """For each coefficient, the variance and df of the two-way jackknife or of `EWC`: whichever is wider at 95%.

    The jackknife misses shocks that persist, and the cosines miss what is constant within a unit. Taking the wider
    is fepanel's own rule. The correlations between coefficients are the jackknife's.
    """

    @property
    def groupings(self) -> Groupings:
        """The jackknife's two ways."""
        return tuple((name,) for name in self.columns)

    def with_defaults(self, defaults: Defaults) -> "Wider":
        """Fill in the columns that were left to the model."""
        unit, time = defaults.index or (None, None)
        bound = replace(self, unit=self.unit or unit, time=self.time or time or None)
        if len(bound.columns) < 2:
            raise OptionError(
                'vcov="wider" needs a panel. Pass index=("unit", "time"), or write vcov="wider ~ firm + year".'
            )
        return bound

    def estimate(self, fit: Fit) -> Estimate:
        """Compute both, and choose."""
        return _wider(jackknife(self.groupings).estimate(fit), EWC(self.terms, time=self.time).estimate(fit))


def half_widths(estimate: Estimate) -> Array:
    """Give half the width of each 95% interval."""
    return np.sqrt(estimate.matrix.diagonal()) * special.stdtrit(np.minimum(estimate.df, 1e9), 0.975)


def _wider(jack: Estimate, waves: Estimate) -> Estimate:
    chosen = half_widths(waves) > half_widths(jack)
    matrix = rescaled(jack.matrix, np.where(chosen, waves.matrix.diagonal(), jack.matrix.diagonal()))
    label = f"Wider of two-way jackknife and {waves.df} cosines (fepanel's own rule)"
    return _Both(matrix, np.where(chosen, waves.df, jack.df), label, jack.clusters, jack.notes, _parts=(jack, waves))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Both(Estimate):
    """A combination of coefficients chooses for itself."""

    _parts: tuple[Estimate, Estimate]

    def combined(self, weights: Array) -> Estimate:
        return _wider(*(part.combined(weights) for part in self._parts))

    def lean(self) -> Estimate:
        return replace(self, _parts=(self._parts[0].lean(), self._parts[1]))
