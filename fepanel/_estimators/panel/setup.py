"""The opening that every panel estimator shares: the index, its checks, and the design."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fepanel._data import Clock, Factor, level_text
from fepanel._design import Design, Designer, Sample
from fepanel._formula import EffectTerm, Formula, Term, column_expr, fail, term_name
from fepanel._support import counted, warn
from fepanel.errors import DataError, DataWarning, FormulaError, OptionError

EFFECTS = {"individual": (0,), "time": (1,), "twoways": (0, 1)}
"""The places in the index that each value of `effect=` means."""

_TIME_NAME = re.compile(r"(?i)f?year|yr|date|datadate|month|quarter|qtr|week|day|time|period|wave")
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d)?|\d{4}-?Q[1-4]")


class Panel(NamedTuple):
    """The unit and the period of each row of a sample, and the names of their columns."""

    unit: Factor
    time: Factor
    names: tuple[str, str]

    @property
    def is_balanced(self) -> bool:
        """Whether every unit is seen in every period."""
        return self.unit.n_levels * self.time.n_levels == self.unit.codes.size

    def along(self, effect: str) -> dict[str, Factor]:
        """Give the groupings that "individual", "time" or "twoways" means, by their columns' names."""
        return {self.names[j]: (self.unit, self.time)[j] for j in EFFECTS[effect]}

    def shape(self) -> str:
        """Describe the panel in one line."""
        units, periods = counted(self.unit.n_levels, "unit"), counted(self.time.n_levels, "period")
        text = f"{units} ({self.names[0]}), {periods} ({self.names[1]})"
        if self.is_balanced:
            return f"{text}, balanced"
        sizes = self.unit.counts
        return f"{text}, unbalanced ({sizes.min():,} to {sizes.max():,} rows per unit)"


def panel_designer(function: str, data: Any, **keywords: Any) -> Designer:
    """Make the `Designer` of a call to `function`, which needs a (unit, time) index."""
    designer = Designer(data, **keywords)
    if designer.index is None or designer.index.unit is None:
        raise OptionError(
            f'{function} needs the panel\'s index. Pass index=("unit", "time") with the names of those two columns, '
            "or give the data a named two-level MultiIndex."
        )
    unit, time = designer.index.columns
    _check_order(unit, designer.frame.factor(unit).labels, time, designer.frame.factor(time).labels)
    return designer


def panel_design(designer: Designer, formula: Formula, *, needs: Iterable[str] = (), **options: Any) -> Design:
    """Build a model on rows that have a unit and a period, each pair once. `options` go to `Designer.build`."""
    columns = designer.index.columns if designer.index else ()
    check_instruments(formula, columns)
    design = designer.build(formula, needs=[*columns, *needs], **options)
    check_panel(panel_of(design.sample))
    return design


def panel_of(sample: Sample) -> Panel:
    """Give the units and periods of a sample's rows."""
    if sample.index is None or sample.index.unit is None:
        raise OptionError('This needs the panel\'s index. Fit the model with index=("unit", "time").')
    unit, time = sample.index.columns
    return Panel(sample.factor(unit), sample.factor(time), (unit, time))


def index_effects(sample: Sample, effect: str) -> tuple[EffectTerm, ...]:
    """Give the terms that absorb an `effect=`, as a formula would list them."""
    columns = sample.index.columns if sample.index else ()
    return tuple(EffectTerm((column_expr(columns[j]),)) for j in EFFECTS[effect])


def check_panel(panel: Panel) -> None:
    """Raise for duplicate (unit, time) pairs, and for a single period."""
    # Periods by rank: a static model needs no calendar, and so takes labels in any order.
    Clock(panel.unit, panel.time, np.arange(panel.time.n_levels), panel.names)
    if panel.time.n_levels < 2:
        raise DataError(
            f"The estimation sample has a single period ({panel.names[1]} = {level_text(panel.time.labels[0])}), and "
            "a panel model needs at least two. Check index= and subset=, or fit the cross-section with feols."
        )


def check_instruments(formula: Formula, index: tuple[str, ...]) -> None:
    """Raise where an index column is listed as an instrument, as by someone who meant a fixed effect."""
    for term in formula.instruments:
        if term not in formula.terms and _is_made_of(term, index):
            fail(
                term[0],
                f"{term_name(term)} is part of the index, and here the part after '|' lists instruments, not fixed "
                'effects. Choose effects with effect="individual", "time" or "twoways", or absorb them with feols.',
            )


def refuse_parts(function: str, formula: Formula, *parts: str) -> None:
    """Raise if the formula has any of `parts`: "effects", "instruments" or "offsets"."""
    advice = {
        "effects": "fixed effects after '|'. Remove that part, or use feols",
        "instruments": "instruments. Remove that part, or use plm or feols",
        "offsets": "an offset. Subtract it from the outcome, as in I(y - z)",
    }
    for part in parts:
        if getattr(formula, part):
            raise FormulaError(f"{function} does not take {advice[part]}.")


def _is_made_of(term: Term, index: tuple[str, ...]) -> bool:
    """Tell `firm`, `firm:year` and `firm^year`, which the parser has read as a power."""
    first = term[0]
    is_power = first.kind == "call" and first.value == "I" and first.args and first.args[0].kind == "power"
    return all(part.kind == "name" and part.value in index for part in (first.args[0].args if is_power else term))


def _check_order(unit: str, units: pd.Index, time: str, times: pd.Index) -> None:
    if _are_dates(times) or _suggests_time(time, times):
        return
    advice = f'The index must be in (unit, time) order: pass index=("{time}", "{unit}").'
    if _are_dates(units):
        raise OptionError(
            f"The first level of the index, {unit!r}, holds dates and the second does not. {advice} "
            "If the dates do name the units, convert them to numbers."
        )
    if _suggests_time(unit, units):
        warn(f"{unit!r} is taken as the unit, but looks like time. {advice} If it is the unit, rename it.", DataWarning)


def _are_dates(labels: pd.Index) -> bool:
    return isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)


def _suggests_time(name: str, labels: pd.Index) -> bool:
    return bool(_TIME_NAME.fullmatch(name) or (len(labels) and all(_ISO_DATE.fullmatch(str(x)) for x in labels[:5])))
