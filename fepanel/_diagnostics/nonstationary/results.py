"""The tests' results: a `HypothesisTest` with its sample, and a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from scipy import special

from fepanel._boundary import public_class
from fepanel._results import HypothesisTest


@public_class
@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class SeriesTest(HypothesisTest):
    """A test on the data's own series."""

    _sample: str

    def _details(self) -> list[str]:
        return [f"Sample: {self._sample}"]


@public_class
@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class UnitsTest(SeriesTest):
    """A test that combines a statistic from each unit."""

    _by_group: pd.DataFrame

    @property
    def by_group(self) -> pd.DataFrame:
        """Each unit's own figures, by sorted unit."""
        return self._by_group.copy()


@public_class
@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class UnitRootTest(UnitsTest):
    """The result of `purtest`."""

    exo: str
    """Each unit's deterministic terms."""


@public_class
@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class CipsTest(UnitsTest):
    """The result of `cipstest`."""

    _critical: tuple[float, ...]

    @property
    def critical_values(self) -> pd.Series:
        """The values below which the test rejects at 1%, 5% and 10%."""
        return pd.Series(self._critical, ["1%", "5%", "10%"], name="critical_value")

    def _details(self) -> list[str]:
        values = ", ".join(f"{v:.3f} at {level}" for level, v in self.critical_values.items())
        return [f"Critical values: {values}", *super()._details()]


@public_class
@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class CointegrationTest(SeriesTest):
    """The result of `pcointtest`."""

    _table: pd.DataFrame

    @property
    def table(self) -> pd.DataFrame:
        """A row for each of the test's statistics, with its `value`, `z` and `pvalue`."""
        return self._table.copy()


def lower_normal(name: str, null: str, z: float) -> HypothesisTest:
    """Refer a statistic to the normal distribution's lower tail."""
    return HypothesisTest(name, null, float(z), float(special.ndtr(z)), (), "z")


def fields_of(test: HypothesisTest, notes: Sequence[str]) -> dict[str, Any]:
    """Give a plain test's fields, with more notes, for one of the classes here."""
    return vars(test) | {"notes": tuple(map(str, (*notes, *test.notes)))}
