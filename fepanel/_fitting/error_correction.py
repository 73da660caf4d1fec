"""The result of an error-correction model, which the Hausman test reads too."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from fepanel._results.fitted import OneOrSeveral


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ErrorCorrectionResult(OneOrSeveral):
    """A model fitted by `pardl`. The coefficients before `ec` are the long run."""

    model: str
    """"pmg", "mg" or "dfe"."""
    _by_group: pd.DataFrame | None

    @property
    def by_group(self) -> pd.DataFrame:
        """Each unit's coefficients: a row for a unit, a column for a coefficient."""
        if self._by_group is None:
            self._core.refuse("by_group", 'its units share all their slopes. Use model="pmg" or "mg"')
        return self._by_group.copy()

    def fixef(self) -> dict[str, pd.Series]:
        """Refuse: the units' intercepts are in `by_group`."""
        self._core.refuse("fixef", 'the units\' intercepts are in by_group, under model="pmg" or "mg"')

    def _linear_prediction(self, newdata: Any) -> pd.Series:
        self._core.refuse("predict with new data", "its equation is not linear in its coefficients. See fitted()")
