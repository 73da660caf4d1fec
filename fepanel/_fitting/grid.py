"""A balanced panel as tables of units by periods."""

import numpy as np

from fepanel._absorb import Effect
from fepanel._data import Clock, level_text, required_index
from fepanel._design import Sample
from fepanel._rows import Groups, is_nested
from fepanel._support import counted
from fepanel.errors import DataError, OptionError


def balanced_clock(sample: Sample, purpose: str) -> Clock:
    """Lay out a static model's sample, which needs no calendar."""
    if sample.index is None or sample.index.unit is None:
        raise OptionError(f'{purpose} needs the panel\'s index. Fit the model with index=("unit", "time").')
    clock = ranked_clock(sample, required_index(sample.index, purpose).columns)
    check_balanced(clock, purpose)
    return clock


def ranked_clock(sample: Sample, columns: tuple[str, ...]) -> Clock:
    """Place the periods by rank, so that a model with no lags takes any labels."""
    *unit, time = map(sample.factor, columns)
    return Clock(unit[0] if unit else None, time, np.arange(time.n_levels), columns)


def check_balanced(clock: Clock, purpose: str, advice: str = "") -> None:
    """Raise, naming an absent cell, unless every unit is seen in every period."""
    if clock.is_balanced:
        return
    unit, time = clock.unit, clock.time
    short = int(np.argmin(unit.counts))
    absent = np.setdiff1d(np.arange(time.n_levels), time.codes[unit.codes == short])[0]
    raise DataError(
        f"{purpose} needs a balanced panel, and this sample is unbalanced: it lacks "
        f"{counted(unit.n_levels * time.n_levels - unit.codes.size, 'row')}, such as "
        f"({level_text(unit.labels[short])}, {level_text(time.labels[absent])}); a row with a missing value counts "
        f"as absent. {advice or 'Keep the complete units or periods, as fp.make_balanced does.'}"
    )


def spans(effect: Effect, groups: Groups) -> bool:
    """Tell whether the effect includes a constant for each of the groups."""
    return effect.intercept and is_nested(effect.groups, groups)


def lies_within(effect: Effect, groups: Groups) -> bool:
    """Tell whether a constant for each of the groups would include the whole effect."""
    return not effect.slopes and is_nested(groups, effect.groups)
