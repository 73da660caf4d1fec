"""What a method of `did` is: a record, and a function from the study to its cells and their influence."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fepanel._boundary import check_choice
from fepanel._estimators.did.cells import Cells, Influence
from fepanel._estimators.did.sample import Staggered
from fepanel._results import Result
from fepanel._results.summary import Facts
from fepanel._support import Array
from fepanel.errors import OptionError


@dataclass(frozen=True)
class ByInfluence:
    """Estimates, each cluster's influence on them, and what could not be estimated."""

    study: Staggered
    """On the rows that were used, with any notes."""
    cells: Cells
    influence: Influence
    unknown: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The names of the cells that were left out, by the reason."""
    facts: Facts = field(default_factory=list)
    collinear: Sequence[str] = ()
    lone: Sequence[str] = ()
    """The estimates whose treated or controls are in effect one cluster, though their whole cohort is not."""


class ByRegression(NamedTuple):
    """Estimates that are some of a regression's coefficients."""

    model: Result
    cells: Cells
    columns: Array
    """Each cell's position among the coefficients."""


Found = ByInfluence | ByRegression


class Method(NamedTuple):
    """One value of `method=`. The sample, averages, tests of pre-trends, notes and plots are shared."""

    label: str
    estimate: Callable[[Staggered], Found | tuple[Found, Found]]
    """Gives the cells; or, if it `pools_cohorts`, the relative periods and then its own overall effect."""
    controls: tuple[str, ...] = ()
    """The values of `control=`, the default first."""
    options: Mapping[str, tuple[str, ...]] = {}
    """The values of each keyword of its own, the default first."""
    more_effects: bool = False
    """Whether it takes fixed effects beside the units' and the periods'."""
    pools_cohorts: bool = False
    may_end: bool = False
    """Whether a treatment may be switched off again."""


def chosen_options(methods: Mapping[str, Method], name: str, **given: Any) -> dict[str, str]:
    """Give the value of each option that a method has, and refuse those that it cannot honour."""
    offered = {key: {"control": method.controls, **method.options} for key, method in methods.items()}
    own = {option: values for option, values in offered[name].items() if values}
    for option, value in given.items():
        if value is None or (isinstance(value, str) and value in own.get(option, ())):
            continue
        check_choice(option, value, dict.fromkeys(x for options in offered.values() for x in options.get(option, ())))
        able = " or ".join(f'"{key}"' for key, options in offered.items() if len(options.get(option, ())) > 1)
        if option != "control":
            raise OptionError(f"{option}= is for method={able} only. Leave it out.")
        uses = (
            f'takes only control="{own[option][0]}"'
            if option in own
            else "compares with every unit, and takes no control="
        )
        raise OptionError(f'method="{name}" {uses}. For a choice of controls, use {able}.')
    return {option: given.get(option) or values[0] for option, values in own.items()}
