"""Recognise time that is counted from an event, so that event studies of any method line up."""

import re
from collections.abc import Sequence
from numbers import Real

from fepanel._design import FactorTerm
from fepanel._results import ModelInfo


def counts_from_treatment(factor: FactorTerm, info: ModelInfo) -> bool:
    """Tell the periods since treatment that an estimator made, and named after the calendar's column, as sunab does."""
    variable = re.escape(factor.variable.replace(" ", ""))
    is_written = re.search(rf"\bi\((\w+=)?`?{variable}`?[,)]", info.formula.replace(" ", ""))
    return factor.explicit and not is_written and _is_numeric(factor) and min(factor.levels) <= 0


def looks_relative(factor: FactorTerm) -> bool:
    """Tell an `i()` whose levels lie on both sides of zero, with a reference before or at it."""
    if not (factor.explicit and _is_numeric(factor) and min(factor.levels) < 0 <= max(factor.levels)):
        return False
    return any(at <= 0 for at, name in zip(factor.levels, factor.coefficients, strict=True) if name is None)


def event_factors(infos: Sequence[ModelInfo]) -> list[FactorTerm | None]:
    """Give each model's event time. A user's own `i()` counts only beside an estimator's, and if it has no rival."""
    made = [[factor for factor in info.factors if counts_from_treatment(factor, info)] for info in infos]
    if any(made):
        made = [own or list(filter(looks_relative, info.factors)) for own, info in zip(made, infos, strict=True)]
    return [own[0] if len(own) == 1 else None for own in made]


def _is_numeric(factor: FactorTerm) -> bool:
    return bool(factor.levels) and all(isinstance(at, Real) and not isinstance(at, bool) for at in factor.levels)
