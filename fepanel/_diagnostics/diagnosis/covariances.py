"""Compare the standard errors, and choose one covariance from the findings."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fepanel._caveats import withheld
from fepanel._diagnostics.diagnosis.layout import Axis, Layout
from fepanel._diagnostics.diagnosis.survey import FEW_PERIODS, LONG_PANEL, Survey
from fepanel._results import Result
from fepanel.errors import FepanelError
from fepanel.vcov._cosine import default_terms

_FEW_CLUSTERS, _TOO_FEW_CLUSTERS = 30, 5
# Missing persistence costs much more coverage than imagining it costs precision.
_PERSISTENCE_LEVEL = 0.10
_STRONG_PERSISTENCE = 0.3
_SHORT_GROUPS = 20
# Standard errors closer than this ratio are alike.
_MARGIN = 1.05


class Choice(NamedTuple):
    """A covariance as `vcov=` takes it, the advice in words, and what it rests on."""

    spec: str
    words: str
    reason: str
    caveats: tuple[str, ...] = ()
    needs_time_effects: bool = False
    """Whether the periods are so few that time effects are the better cure."""
    shortfall: str = ""
    """Why even this covariance is known to be too small."""


class Errors:
    """The standard errors of one model under each covariance that is asked for, or why there are none."""

    def __init__(self, m: Result) -> None:
        self._m = m
        self._found: dict[str, pd.Series] = {}
        self.failures: dict[str, str] = {}

    def under(self, spec: str) -> pd.Series:
        """Give the standard errors; NaN where the covariance does not exist."""
        if spec not in self._found:
            with withheld():
                try:
                    self._found[spec] = self._m.with_vcov(spec).se()
                except FepanelError as error:
                    self._found[spec], self.failures[spec] = self._m.coef() * np.nan, str(error)
        return self._found[spec]


def compared(layout: Layout) -> dict[str, str]:
    """Name the covariances of the table."""
    unit, time, cluster = layout.unit, layout.time, layout.cluster
    specs = {"iid": "iid", "White": "hetero"}
    if layout.is_series:
        return specs | {"Newey-West": "NW"}
    specs |= {f"by {axis.name}": f"~{axis.code}" for axis in (unit, cluster, time, *layout.others) if axis}
    if cluster and time:
        specs["two-way"] = f"~{cluster.code} + {time.code}"
    return specs | ({"Driscoll-Kraay": "DK"} if layout.clock else {})


def choose(layout: Layout, survey: Survey, errors: Errors, kind: str) -> Choice:
    """Give the best covariance that exists for this model."""
    options = _for_series(layout, survey, errors) if layout.is_series else _for_panel(layout, survey, errors, kind)
    unjudged = [
        f"Your clustering by {a.name} is not judged here: keep it if the design calls for it." for a in layout.others
    ]
    for choice in options:
        if (errors.under(choice.spec)[list(layout.focus)] > 0).all():
            return choice._replace(caveats=(*choice.caveats, *unjudged))
    caveat = f'The errors call for vcov="{options[0].spec}", which cannot be computed here, so these may be too small.'
    return _white("no better covariance exists for this fit")._replace(shortfall=caveat)


def _for_series(layout: Layout, survey: Survey, errors: Errors) -> list[Choice]:
    persistent = survey.pvalue("persistence") < _PERSISTENCE_LEVEL
    if not (persistent or survey.rejects("serial")):
        return [_independent(layout, survey, errors)]
    newey_west = Choice("NW", "Use Newey-West errors", "the errors are serially correlated")
    if _persistence(survey) < _STRONG_PERSISTENCE:
        return [newey_west]
    return [_cosines(layout, survey, "the scores are so persistent that Newey-West errors are too small"), newey_west]


def _for_panel(layout: Layout, survey: Survey, errors: Errors, kind: str) -> list[Choice]:
    cluster, time = layout.cluster, layout.time
    within = _within_reason(layout, survey, errors, kind)
    by_unit = _one_way(layout, cluster, within) if cluster and within else [_independent(layout, survey, errors)]
    if time is None or not survey.rejects("time scores", "cd"):
        return by_unit
    needs_effects = time.size < FEW_PERIODS and not time.has_effects
    return [
        c._replace(needs_time_effects=needs_effects)
        for c in _under_shocks(layout, time, survey, errors, within, by_unit)
    ]


def _under_shocks(
    layout: Layout, time: Axis, survey: Survey, errors: Errors, within: str, by_unit: list[Choice]
) -> list[Choice]:
    """List the covariances for errors that are correlated within periods, the best first."""
    cluster = layout.cluster
    if not _matters_by_time(survey, cluster, time):
        caveat = f"There are signs of dependence within a {time.name}, but the slopes' errors show little of it."
        return [choice._replace(caveats=(*choice.caveats, caveat)) for choice in by_unit]
    if time.size < _TOO_FEW_CLUSTERS and cluster:
        return _too_few_periods(cluster, time, layout)
    options = _two_way(layout, cluster, time, errors, within) if cluster and within else []
    options += _one_way(layout, time, _correlated(time))
    if survey.pvalue("persistence") < _PERSISTENCE_LEVEL:
        reason = "common shocks persist over time, which makes clustered and plain Driscoll-Kraay errors too small"
        return [_cosines(layout, survey, reason), *options]
    return options


def _matters_by_time(survey: Survey, cluster: Axis | None, time: Axis) -> bool:
    """The fewer the clusters, the more noise they add, and the more clearly the scores must call for them."""
    if time.size < FEW_PERIODS:
        return survey.pvalue("time scores") < 0.01
    plenty = min(axis.size for axis in (cluster, time) if axis) >= _FEW_CLUSTERS
    return plenty or survey.rejects("time scores") or any(t.statistic > _MARGIN**2 for t in survey.tests("time scores"))


def _two_way(layout: Layout, cluster: Axis, time: Axis, errors: Errors, within: str) -> list[Choice]:
    both = within == _correlated(cluster)
    reason = f"{within} and within each {time.name}" if both else f"{_correlated(time)}; also, {within}"
    fewest = min(cluster, time, key=lambda axis: axis.size)
    caveats = (f"With {fewest.size} clusters by {fewest.name}, the intervals may still be a little too narrow.",)
    words = f"Cluster by {cluster.name} and by {time.name}"
    options = [Choice(f"~{cluster.code} + {time.code}", words, reason, caveats * (fewest.size < _FEW_CLUSTERS))]
    if _is_long_and_narrow(layout, cluster, 2 * _TOO_FEW_CLUSTERS):
        options.insert(
            0, Choice("DK", "Use Driscoll-Kraay errors", f"{reason}, and {cluster.size} clusters are too few")
        )
    # Two-way clustering can leave no positive variance; then the wider of its halves is the nearest thing.
    wider = max(cluster, time, key=lambda axis: errors.under(f"~{axis.code}")[next(iter(layout.focus))])
    return options + _one_way(layout, wider, f"{reason}, but two-way clustering gives no positive variance here")


def _correlated(axis: Axis) -> str:
    return f"the errors are correlated within each {axis.name}"


def _within_reason(layout: Layout, survey: Survey, errors: Errors, kind: str) -> str:
    """Say why the rows of one unit cannot be taken as independent; nothing if they can."""
    cluster, unit = layout.cluster, layout.unit
    if cluster is None or unit is None:
        return ""
    # Shocks that the model leaves in the residuals make the tests of serial correlation over-reject.
    shocks = survey.rejects("time scores", "cd")
    if survey.rejects("unit scores") or (survey.rejects("serial") and (not shocks or cluster.size < _FEW_CLUSTERS)):
        return _correlated(cluster)
    if cluster is not unit:
        return f"you chose {cluster.name}, and a test that finds nothing is no reason to cluster more finely"
    if kind in ("pooling", "within") and not unit.has_effects and survey.rejects("unit effects"):
        return f"the errors hold a {unit.name} effect"
    variance = _variance_reason(layout, survey, errors)
    if not survey.tests("serial") and unit.size >= _FEW_CLUSTERS and unit.depth > 1:
        return f"serial correlation cannot be ruled out, and {unit.size:,} clusters are enough to allow for it"
    if variance and unit.has_effects and unit.depth < _SHORT_GROUPS <= unit.size:
        return f"{variance}, and White's errors are biased under effects in short groups"
    return ""


def _variance_reason(layout: Layout, survey: Survey, errors: Errors) -> str:
    """Say why the error variance cannot be taken as constant; nothing if it can."""
    if survey.rejects("variance"):
        return "the error variance is not constant"
    if not survey.tests("variance"):
        return "no test can show that the error variance is constant"
    if (errors.under("hetero") > _MARGIN * errors.under("iid"))[list(layout.focus)].any():
        return "the classical standard errors are below White's"
    return ""


def _independent(layout: Layout, survey: Survey, errors: Errors) -> Choice:
    if not any(survey.tests(topic) for topic in ("unit scores", "time scores", "serial")):
        caveat = "If the rows come in groups, pass index= or cluster= and diagnose again."
        return _white("no correlation could be tested")._replace(caveats=(caveat,))
    uncorrelated, variance = "no test finds the errors correlated", _variance_reason(layout, survey, errors)
    if variance:
        return _white(f"{variance}, and {uncorrelated}")
    return Choice("iid", "Use the classical (iid) errors", f"the error variance looks constant, and {uncorrelated}")


def _white(reason: str) -> Choice:
    return Choice("hetero", "Use White's heteroskedasticity-robust errors", reason)


def _one_way(layout: Layout, axis: Axis, reason: str) -> list[Choice]:
    plain = Choice(f"~{axis.code}", f"Cluster by {axis.name}", reason)
    if axis.size >= _FEW_CLUSTERS:
        return [plain]
    few = f"There are only {axis.size} clusters: check any p-value that matters with fp.wildboot."
    corrected = Choice(
        f"CR2 ~ {axis.code}", f"{plain.words} with the CR2 correction", f"{reason}, and the clusters are few", (few,)
    )
    options = [corrected, plain._replace(caveats=(f"With only {axis.size} clusters, these may be too small.",))]
    if axis is layout.unit and _is_long_and_narrow(layout, axis, _TOO_FEW_CLUSTERS):
        return [Choice("NW", "Use Newey-West errors", f"{reason}, and {axis.size} clusters are too few"), *options]
    return options


def _is_long_and_narrow(layout: Layout, axis: Axis, fewest: int) -> bool:
    """Tell whether time, and not the number of units, must carry the inference."""
    return layout.clock is not None and axis.has_effects and axis.size < fewest and axis.depth >= LONG_PANEL


def _too_few_periods(cluster: Axis, time: Axis, layout: Layout) -> list[Choice]:
    options = _one_way(layout, cluster, f"{time.size} values of {time.name} are too few to cluster by")
    shortfall = (
        f"These errors are too small, since {_correlated(time)}. "
        f"Read the results as holding for these {time.size} values of {time.name} alone."
    )
    return [choice._replace(shortfall=shortfall) for choice in options]


def _persistence(survey: Survey) -> float:
    return max((test.statistic for test in survey.tests("persistence")), default=0.0)


def _cosines(layout: Layout, survey: Survey, reason: str) -> Choice:
    """Take no more cosines than lie where the spectrum of an AR(1) with the scores' persistence is nearly flat."""
    cluster, time, r = layout.cluster, layout.time, _persistence(survey)
    assert time is not None
    terms = int(np.clip(time.size * (1 - r) / 7, 2, default_terms(time.size)))
    by = f" ~ {cluster.code} + {time.code}" if cluster and cluster is not layout.unit else ""
    caveats = [
        f"{time.size} periods hold little independent information, so the t tests have as few as {terms} df and the "
        "intervals are wide. Under very persistent shocks they are still too narrow."
    ]
    if not survey.rejects("persistence"):
        caveats.append("Persistence is judged at 10%, because missing it is the costly mistake.")
    kind = "long-run" if layout.is_series else "Driscoll-Kraay"
    return Choice(f"DKC({terms}){by}", f"Use {kind} errors with {terms} cosine weights", reason, tuple(caveats))
