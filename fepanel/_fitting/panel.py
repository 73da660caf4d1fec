"""The opening that every panel estimator shares: the index, its checks, and the design."""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import pandas as pd

from fepanel._data import Factor, encode, level_text
from fepanel._data.index import NO_TIME, no_time_error
from fepanel._data.panel import check_unique, panel_columns
from fepanel._data.timeline import date_groups_note
from fepanel._design import Design, Designer, Sample
from fepanel._fitting.options import Options
from fepanel._formula import EffectTerm, Formula, Term, column_expr, fail, parse, term_name
from fepanel._support import counted
from fepanel.errors import DataError, FormulaError, OptionError
from fepanel.vcov import Covariance

EffectName = Literal["individual", "time", "twoways"]
EFFECTS = {"individual": (0,), "time": (1,), "twoways": (0, 1)}
"""The places in the index that each value of `effect=` means."""
_INSTEAD = {
    "effects": "fixed effects after '|'. Write them as factor() regressors, or use feols",
    "instruments": "instruments. Remove that part, or use plm or feols",
    "offsets": "an offset. Subtract it from the outcome, as in I(y - z)",
}


class Panel(NamedTuple):
    """The unit and the period of each row of a sample, and the names of their columns.

    With no time column, a row's place in its unit stands for the period, but only to tell whether sizes are equal.
    """

    unit: Factor
    time: Factor
    names: tuple[str, str]

    @property
    def is_balanced(self) -> bool:
        """Whether every unit is seen in every period."""
        return self.unit.n_levels * self.time.n_levels == self.unit.codes.size

    def along(self, effect: str) -> dict[str, Factor]:
        """Give the groupings that "individual", "time" or "twoways" means, by their columns' names."""
        if self.names[1] == NO_TIME and effect != "individual":
            raise no_time_error(f'effect="{effect}"', self.names[0])
        return {self.names[j]: (self.unit, self.time)[j] for j in EFFECTS[effect]}

    def sizes(self, effect: str | None) -> dict[str, int]:
        """Count the levels of effects that a model removes, as `ModelInfo.effects` lists them."""
        return {} if effect is None else {name: groups.n_levels for name, groups in self.along(effect).items()}

    def shape(self) -> str:
        """Describe the panel in one line."""
        units, periods = counted(self.unit.n_levels, "unit"), counted(self.time.n_levels, "period")
        times = "no time column" if self.names[1] == NO_TIME else f"{periods} ({self.names[1]})"
        text = f"{units} ({self.names[0]}), {times}"
        if self.is_balanced:
            return f"{text}, balanced"
        sizes = self.unit.counts
        return f"{text}, unbalanced ({sizes.min():,} to {sizes.max():,} rows per unit)"


def read_formula(function: str, text: str, *refused: str, plm_style: bool = False) -> Formula:
    """Read one model, and raise if it has any of the `refused` parts: "effects", "instruments" or "offsets"."""
    formula = parse(text, plm_style)
    for part in refused:
        if getattr(formula, part):
            raise FormulaError(f"{function} does not take {_INSTEAD[part]}.")
    return formula


def panel_designer(data: Any, options: Options) -> Designer:
    """Open the data of a call that needs a (unit, time) index."""
    designer = options.designer(data, by_period=True)
    panel_columns(options.function, designer.frame, designer.index)
    return designer


def static_designer(data: Any, options: Options, model: str, effect: str, inst_method: str) -> Designer:
    """Open the data of a static model, of which some need only the units."""
    designer = options.designer(data)
    index = designer.index
    uses_time = {f'model="{model}"': model == "fd", f'effect="{effect}"': effect != "individual"}
    uses_time[f'inst_method="{inst_method}"'] = inst_method in ("am", "bms")
    purpose = next((name for name, applies in uses_time.items() if applies), None)
    if index and index.unit is None and not purpose:
        raise OptionError(
            f"{options.function} needs the panel's index, and one name alone means the time of a single series. Pass "
            f'index=("unit", "time"), or index=("{index.time}", None) if these are units that have no time column.'
        )
    if not index or index.has_time:
        panel_columns(options.function, designer.frame, index)
    elif purpose:
        raise no_time_error(purpose, index.columns[0])
    if effect != "individual":
        designer.notes += date_groups_note(designer.frame, index, options.time_step)
    return designer


def open_panel(formula: Formula, data: Any, options: Options, default: str | None = None) -> tuple[Design, Covariance]:
    """Build one panel model, on rows that its covariance can use too."""
    designer = panel_designer(data, options)
    covariance = options.covariance(formula, designer, default)
    return panel_design(designer, formula, needs=covariance.columns), covariance


def panel_design(designer: Designer, formula: Formula, *, needs: Iterable[str] = (), **options: Any) -> Design:
    """Build a model on rows that have a unit and a period, each pair once. `options` go to `Designer.build`."""
    columns = designer.index.columns if designer.index else ()
    check_instruments(formula, columns)
    design = designer.build(formula, needs=[*columns, *needs], **options)
    check_panel(design.sample)
    return design


def panel_of(sample: Sample) -> Panel:
    """Give the units and periods of a sample's rows."""
    if sample.index is None or sample.index.unit is None:
        raise OptionError('This needs the panel\'s index. Fit the model with index=("unit", "time").')
    unit, time = sample.index.unit, sample.index.time
    units = sample.factor(unit)
    if not sample.index.has_time:
        return Panel(units, encode(pd.Series(units.codes).groupby(units.codes).cumcount().to_numpy()), (unit, time))
    return Panel(units, sample.factor(time), (unit, time))


def index_effects(sample: Sample, effect: str) -> tuple[EffectTerm, ...]:
    """Give the terms that absorb an `effect=`, as a formula would list them."""
    columns = sample.index.columns if sample.index else ()
    return tuple(EffectTerm((column_expr(columns[j]),)) for j in EFFECTS[effect])


def check_panel(sample: Sample) -> None:
    """Raise for duplicate (unit, time) pairs, and for a single period."""
    panel = panel_of(sample)
    if panel.names[1] == NO_TIME:
        return
    check_unique(*panel)
    if panel.time.n_levels < 2:
        causes = "missing values and lags" if "missing" in sample.dropped else "index= and subset="
        raise DataError(
            f"The estimation sample has a single period ({panel.names[1]} = {level_text(panel.time.labels[0])}), and "
            f"a panel model needs at least two. Check {causes}, or fit the cross-section with feols."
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


def _is_made_of(term: Term, index: tuple[str, ...]) -> bool:
    """Tell `firm`, `firm:year` and `firm^year`, which the parser has read as a power."""
    first = term[0]
    is_power = first.kind == "call" and first.value == "I" and first.args and first.args[0].kind == "power"
    return all(part.kind == "name" and part.value in index for part in (first.args[0].args if is_power else term))
