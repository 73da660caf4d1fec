"""A model shown with some of its coefficients replaced by their averages."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from fepanel._boundary import found_by
from fepanel._boundary.advice import unknown_member
from fepanel._design import FactorTerm
from fepanel._results.core import Averaging, Core
from fepanel._results.info import ModelInfo
from fepanel._results.prediction.members import ResidualType
from fepanel._results.result import (
    Result,
    averaged_by,
    bootstrapped,
    core_of,
    facts_of,
    made_lean,
    marked,
    saved_parts_of,
    with_core,
)
from fepanel._results.summary import Facts
from fepanel._support import listing, retract
from fepanel.errors import OptionError
from fepanel.vcov import SmallSample
from fepanel.vcov._draws import Draws
from fepanel.vcov._resolve import ClusterSpec, VcovSpec

_OF_THE_FULL_MODEL = ("theta", "first_stage", "kappa", "anderson_rubin")


class Averages(NamedTuple):
    """Which averages are shown, in place of which coefficients."""

    sizes: Mapping[str, Mapping[str, float]]
    """For each average, the weight of each of its coefficients."""
    replaced: frozenset[str]
    factors: tuple[FactorTerm, ...]
    fact: tuple[str, str]
    """What the summary says of them."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AveragedResult(Result):
    """A model whose coefficients are averages. All that concerns rows or fit is the full model's."""

    _full: Result
    _averages: Averages

    @property
    def info(self) -> ModelInfo:
        """The estimator, outcome, effects, covariance and caveats, for tables and reports."""
        own, cells = self._core.estimate.check, core_of(self._full)
        replaced = cells.estimate.check.notes if cells.estimate.check else ()
        full = with_core(self._full, dataclasses.replace(cells, counts_clusters=False))
        notes = [note for note in full.info.notes if note not in replaced]
        notes += [*map(str, own.notes if own else ()), *self._core.cluster_notes]
        return dataclasses.replace(super().info, notes=tuple(notes))

    def _with_vcov(self, spec: VcovSpec, ssc: SmallSample | str | None, cluster: ClusterSpec) -> Self:
        return self._of(self._full.with_vcov(spec, ssc, cluster=cluster))

    def _bootstrapped(self, draws: Draws) -> Self:
        return self._of(bootstrapped(self._full, draws))

    def _of(self, full: Result) -> Self:
        return dataclasses.replace(self, _core=averaged_core(core_of(full), self._averages), _full=full)

    def resid(self, type: ResidualType = "response") -> pd.Series:
        """Give the residuals on the data's own index, with NaN in the rows not used."""
        return self._full.resid(type)

    def fitted(self) -> pd.Series:
        """Give the fitted values on the data's own index, with NaN in the rows not used."""
        return self._full.fitted()

    def predict(self, newdata: Any = None, **options: Any) -> Any:
        """Predict with the coefficients before they are averaged. A cell that the fit did not see gives NaN."""
        return self._full.predict(newdata, **options)

    def fixef(self) -> dict[str, pd.Series]:
        """Give the estimated effects by level."""
        return self._full.fixef()

    def _margins(self, variables: Any, at: Any, type: str) -> Result:
        return self._full.margins(variables, at, type=type)

    def __getattr__(self, name: str) -> Any:
        if name in _OF_THE_FULL_MODEL:
            return getattr(self._full, name)
        raise unknown_member(self, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *(name for name in _OF_THE_FULL_MODEL if hasattr(self._full, name))]

    def _statistic(self, name: str) -> Any:
        """Give a fit statistic of the full model; "wald" tests the coefficients as they are shown."""
        return self._stat_wald() if isinstance(name, str) and name == "wald" else self._full.fitstat(name)

    def _fitstat_names(self) -> list[str]:
        return list(saved_parts_of(self._full).statistics)

    def _facts(self) -> Facts:
        return [*facts_of(self._full), self._averages.fact]

    def _marked(self, sample: str | None, notes: Sequence[str]) -> Self:
        return dataclasses.replace(super()._marked(sample, notes), _full=marked(self._full, sample, notes))

    def _lean(self) -> Self:
        return dataclasses.replace(self, _core=self._core.without_rows(), _full=made_lean(self._full))

    def _showing(self, averages: Averages) -> Self:
        return dataclasses.replace(self, _core=averaged_core(core_of(self._full), averages), _averages=averages)

    def _averaged(self, by: Any) -> Result:
        return self._showing(by_pattern(core_of(self._full), by))


@averaged_by.register
def _averaged_by_pattern(result: Result, by: Any) -> Result:
    averages = by_pattern(core_of(result), by)
    return AveragedResult(averaged_core(core_of(result), averages), _full=result, _averages=averages)


def averaged_core(core: Core, averages: Averages) -> Core:
    """Put the averages where the first coefficient that they replace stood."""
    position = {name: j for j, name in enumerate(core.names)}
    rows: list[tuple[str, Mapping[str, float]]] = [(n, {n: 1.0}) for n in core.names if n not in averages.replaced]
    at = min(position[name] for name in averages.replaced)
    rows[at:at] = averages.sizes.items()
    shares = np.zeros((len(rows), len(position)))
    for row, (_, sizes) in zip(shares, rows, strict=True):
        row[[position[name] for name in sizes]] = np.array(list(sizes.values())) / sum(sizes.values())
    names = tuple(name for name, _ in rows)
    intact = [term for term in core.info.factors if averages.replaced.isdisjoint(term.coefficients)]
    if core.estimate.check is not None:  # What is said of the averages replaces what was said of the cells.
        retract(core.estimate.check.notes)
    return dataclasses.replace(
        core,
        info=dataclasses.replace(core.info, factors=(*averages.factors, *intact)),
        names=names,
        coef=shares @ core.coef,
        estimate=core.estimate.combined(shares).described(names),
        stats={},
        means={},
        kept_cluster_notes=(),
        fit=None,
        covariance=None,
        averaging=Averaging(core, shares),
    )


def by_pattern(
    core: Core, by: Any, known_sizes: Mapping[str, float] | None = None, hidden: frozenset[str] = frozenset()
) -> Averages:
    """Read `{"late": pattern}`, or one pattern whose groups name the averages. The `hidden` are left out."""
    members = _members([name for name in core.names if name not in hidden], by)
    replaced = frozenset(name for names in members.values() for name in names)
    if taken := [name for name in members if name in core.names and name not in replaced]:
        raise OptionError(f"A coefficient that stays is named {listing(taken)} too. Name the average otherwise.")
    size = {name: (known_sizes or {}).get(name) or _size(core, name) for name in replaced}
    sizes = {average: {name: size[name] for name in names} for average, names in members.items()}
    fact = ("Averaged", f"{len(replaced):,} coefficients, by their rows, into {listing(members)}")
    return Averages(sizes, replaced | hidden, _as_factor(list(members)) if isinstance(by, str) else (), fact)


def _members(names: Sequence[str], by: Any) -> dict[str, list[str]]:
    patterns = list(by.values()) if isinstance(by, Mapping) else [by]
    usage = 'Give a dict, as in {"late": "year::[3-6]"}, or a pattern with groups, as in r"(tier)::(\\d)".'
    if not patterns or not all(isinstance(pattern, str) for pattern in patterns):
        raise OptionError(f"aggregate cannot average by {by!r:.80}. {usage}")
    found = [found_by(pattern, names, "aggregate") for pattern in patterns]
    if isinstance(by, str) and not re.compile(by).groups:
        raise OptionError(f"{by!r} has no group in brackets to name its averages, and the model no sunab(). {usage}")
    for pattern, matched in zip(patterns, found, strict=True):
        if not matched:
            raise OptionError(f"No coefficient matches {pattern!r}. The model has {listing(names, 12)}.")
    if isinstance(by, Mapping):
        return dict(zip(map(str, by), found, strict=True))
    members: dict[str, list[str]] = {}
    for match in filter(None, map(re.compile(by).search, names)):
        members.setdefault("::".join(filter(None, match.groups())), []).append(match.string)
    return members


def _size(core: Core, name: str) -> float:
    """Sum the weights of the rows where a regressor is not zero."""
    design = core.kept_design("aggregate by a pattern")
    column = design.x.joined(design.endogenous).by_name().get(name)
    if column is None:
        core.refuse("aggregate", f"{name} belongs to no regressor in its formula, and so has no rows to weigh it by")
    nonzero = np.asarray(column) != 0
    return float(nonzero.sum() if design.weights is None else design.weights @ nonzero)


def _as_factor(names: list[str]) -> tuple[FactorTerm, ...]:
    """Let `iplot` draw averages that are named as the levels of one variable."""
    variables, _, texts = zip(*(name.partition("::") for name in names), strict=True)
    if len(set(variables)) > 1 or not all(texts):
        return ()
    levels = [int(text) if re.fullmatch(r"-?\d+", text) else text for text in texts]
    return (FactorTerm(variables[0], tuple(levels), tuple(names), True),)
