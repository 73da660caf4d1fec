"""Recognise time that is counted from an event, so that event studies of any method line up."""

import re
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import NamedTuple

from fepanel._design import FactorTerm
from fepanel._results import ModelInfo


class Event(NamedTuple):
    """A coefficient for one period since treatment."""

    period: float
    variable: str
    is_own: bool = False
    """Whether the variable is the user's own column of such periods, and not the calendar's."""
    cohort: str | None = None
    """The name of the cohort's level, if it is for one cohort."""
    length: str | None = None
    """How long a period is, such as "4 years", if it is not one unit of the calendar."""

    @property
    def order(self) -> tuple[str, float]:
        """What sorts the periods of each length together."""
        return self.length or "", self.period


def is_written(factor: FactorTerm, info: ModelInfo) -> bool:
    """Tell a factor that the formula has in `i()` from one that an estimator made."""
    variable = re.escape(factor.variable.replace(" ", ""))
    return bool(re.search(rf"\bi\((\w+=)?`?{variable}`?[,)]", info.formula.replace(" ", "")))


def counts_from_treatment(factor: FactorTerm, info: ModelInfo) -> bool:
    """Tell the periods since treatment that an estimator made, and named after the calendar's column, as sunab does."""
    return factor.explicit and not is_written(factor, info) and _is_numeric(factor) and min(factor.levels) <= 0


def looks_relative(factor: FactorTerm) -> bool:
    """Tell an `i()` whose levels lie on both sides of zero, with a reference before or at it."""
    if not (factor.explicit and _is_numeric(factor) and min(factor.levels) < 0 <= max(factor.levels)):
        return False
    return any(at <= 0 for at, name in zip(factor.levels, factor.coefficients, strict=True) if name is None)


def events_of(infos: Sequence[ModelInfo], coefficients: Sequence[Iterable[str]]) -> list[dict[str, Event]]:
    """Find each model's periods since treatment. A user's `i()` counts beside an estimator's, if it has no rival.

    Beside periods of several years it does not, since its levels may count either those or the years.
    """
    made = [[factor for factor in info.factors if counts_from_treatment(factor, info)] for info in infos]
    lengths = {info.period_length for own, info in zip(made, infos, strict=True) if own}
    found = []
    for own, info, names in zip(made, infos, coefficients, strict=True):
        factors = own or [factor for factor in info.factors if lengths == {None} and looks_relative(factor)]
        events = {
            name: Event(at, factor.variable, not own, length=info.period_length)
            for factor in factors * (len(factors) == 1)
            for at, name in zip(factor.levels, factor.coefficients, strict=True)
            if name
        }
        cells = (
            re.fullmatch(r"(.+?)::(-?[\d.]+):(cohort::.+)", name)
            for name in names
            if "sunab(" in info.formula or info.period_length
        )
        for cell in filter(None, cells):
            events[cell[0]] = Event(float(cell[2]), cell[1], cohort=cell[3], length=info.period_length)
        found.append(events)
    return found


def _is_numeric(factor: FactorTerm) -> bool:
    return bool(factor.levels) and all(isinstance(at, Real) and not isinstance(at, bool) for at in factor.levels)
