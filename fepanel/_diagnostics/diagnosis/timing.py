"""Tell which of a model's groupings is time, for a fit that was given no index."""

import copy
import dataclasses
import re

import pandas as pd

from fepanel._data import Factor, PanelIndex
from fepanel._results import Core, Result, core_of, with_core

_TIME_WORDS = {"year", "yr", "fyear", "date", "time", "period", "quarter", "qtr", "month", "week", "day", "wave", "t"}
_FIRST_YEAR, _LAST_YEAR = 1800, 2100


def is_plainly_time(name: str, groups: Factor) -> bool:
    """Tell dates, numbers under a name such as `year` or `fiscal_quarter`, and years under any name."""
    labels = groups.labels
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex) or labels.inferred_type == "date":
        return True
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)
    if words and words[-1].lower() in _TIME_WORDS:
        return True
    return bool(labels.dtype.kind in "iuf" and labels.min() >= _FIRST_YEAR and labels.max() <= _LAST_YEAR)


def indexed(m: Result, index: PanelIndex) -> Result:
    """Give the model as if it had been fitted with this index."""
    return with_core(m, _indexed(core_of(m), index))


def _indexed(core: Core, index: PanelIndex) -> Core:
    design = core.kept_design("diagnose")
    sample = copy.copy(design.sample)
    sample.index = index
    return dataclasses.replace(
        core,
        design=dataclasses.replace(design, sample=sample),
        fit=core.fit and dataclasses.replace(core.fit, sample=sample),
        averaging=core.averaging and core.averaging._replace(full=_indexed(core.averaging.full, index)),
    )
