"""Compare the standard errors, and choose one covariance.

No test can take protection away: a panel is always clustered by unit, and evidence only ever adds to that.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fepanel._absorb.leverage import levels_beside_lead
from fepanel._diagnostics.diagnosis.layout import Axis, Dimensions
from fepanel._diagnostics.diagnosis.shocks import FEW_PERIODS, Shocks
from fepanel._rows import is_nested
from fepanel._support import Array, withheld
from fepanel.errors import FepanelError
from fepanel.vcov import Estimate, Fit
from fepanel.vcov._cosine import default_terms
from fepanel.vcov._effective import FEW_EFFECTIVE, TOO_FEW_EFFECTIVE, effective_numbers
from fepanel.vcov._wider import half_widths

LONG_PANEL = 30
_FEW_UNITS = 5
_PERSISTENT = 0.3
# With this many effective clusters, leverage is not worth more multiply-adds than this.
_MANY_EFFECTIVE, _MOST_WORK = 100, 1e10

_CR2 = "Bell and McCaffrey 2002; Imbens and Kolesár 2016"
_TWO_WAY = "MacKinnon, Nielsen and Webb 2024"
_COSINES = "Lazarus, Lewis, Stock and Watson 2018"


class Choice(NamedTuple):
    """A covariance as `vcov=` takes it, the advice in words, and what it rests on."""

    spec: str
    words: str
    source: str
    reason: str
    caveats: tuple[str, ...] = ()
    shortfalls: tuple[str, ...] = ()
    """Why even this covariance cannot be trusted."""


class Carriers(NamedTuple):
    """The slope that the fewest clusters carry, and their effective number."""

    name: str
    number: float


class CovarianceMenu:
    """One model's estimate under each covariance that is asked for, or why there is none."""

    def __init__(self, estimator: Callable[[str], Estimate], n_coef: int) -> None:
        self._estimator, self._none = estimator, Estimate(np.full((n_coef, n_coef), np.nan), 1.0, "")
        self._found: dict[str, Estimate] = {}
        self.failures: dict[str, str] = {}

    def under(self, spec: str) -> Estimate:
        """Give the estimate; NaN where the covariance does not exist."""
        if spec not in self._found:
            with withheld():
                try:
                    self._found[spec] = self._estimator(spec)
                except FepanelError as error:
                    self._found[spec], self.failures[spec] = self._none, str(error)
        return self._found[spec]


def compared(layout: Dimensions) -> dict[str, str]:
    """Name the covariances of the table."""
    unit, time, cluster = layout.unit, layout.time, layout.cluster
    specs = {"iid": "iid", "White": "hetero"}
    if layout.is_series:
        return specs | {"Newey-West": "NW"}
    specs |= {f"by {axis.name}": f"~{axis.code}" for axis in (unit, cluster, time, *layout.others) if axis}
    if cluster and time:
        specs["two-way"] = f"~{cluster.code} + {time.code}"
    return specs | ({"Driscoll-Kraay": f"DK ~ {time.code}"} if time and layout.clock else {})


class Chooser:
    """The choice of a covariance for one fit."""

    def __init__(self, fit: Fit, layout: Dimensions, shocks: Shocks, errors: CovarianceMenu) -> None:
        self._fit, self._layout, self._shocks, self._errors = fit, layout, shocks, errors

    def choice(self) -> Choice:
        """Give the best covariance that exists for this model."""
        layout = self._layout
        cluster, time = layout.cluster, layout.time
        if time and (layout.is_series or self._is_long_and_narrow()):
            found = self._over_time(time)
        elif time and self._shocks.matter:
            found = self._under_shocks(cluster, time)
        else:
            found = self._by_clusters(cluster) if cluster else self._by_rows()
        unjudged = (
            f"Your clustering by {axis.name} is not judged here: keep it if the design calls for it."
            for axis in layout.others
        )
        return found._replace(
            caveats=tuple(filter(None, (*found.caveats, layout.hint, *unjudged))),
            shortfalls=tuple(filter(None, (layout.doubt, *found.shortfalls))),
        )

    def spec(self) -> str:
        """Give the choice's `spec` alone. With many clusters to carry the slopes, that needs no covariance computed."""
        axis = self._layout.cluster
        is_plain = axis and self._fit.traits.projection and not (self._is_costly(axis) or self._shocks.matter)
        if axis and is_plain and (fewest := self._carriers(axis)).number >= FEW_EFFECTIVE:
            return f"{'jackknife' if self._is_uneven(axis, fewest) else 'CR2'} ~ {axis.code}"
        return self.choice().spec

    def _is_costly(self, axis: Axis) -> bool:
        """Tell whether correcting these clusters for leverage would take more than a few seconds."""
        fit = self._fit
        is_crossed = not all(is_nested(effect.groups, axis.groups) for effect in fit.effects)
        levels = levels_beside_lead(fit.effects) * is_crossed
        return (axis.size + levels) * levels**2 * fit.n_coef + 50 * fit.resid.size * fit.n_coef**2 > _MOST_WORK

    def _carriers(self, axis: Axis | None) -> Carriers:
        """Find the slope with the smallest effective number of these clusters, or with None, of rows."""
        fit, slopes = self._fit, list(self._layout.focus.values())
        parts = fit.variance_parts(slopes, [axis.columns])[0] if axis else None
        if parts is None:
            parts = np.square(fit.whitened(fit.loading[slopes] @ fit.basis))
        counts = effective_numbers(parts)
        return Carriers(list(self._layout.focus)[counts.argmin()], float(counts.min()))

    def _widths(self, choice: Choice) -> Array:
        return half_widths(self._errors.under(choice.spec))[list(self._layout.focus.values())]

    def _first_to_exist(self, *options: Choice) -> Choice:
        """Give the first option that has an error for every slope; failing that, White's, with a warning."""
        for choice in options:
            if (self._widths(choice) > 0).all():
                return choice
        shortfall = f'The errors call for vcov="{options[0].spec}", which cannot be computed here for every slope.'
        best = max((*options, _white()), key=lambda choice: (self._widths(choice) > 0).any())
        return best._replace(shortfalls=options[0].shortfalls or (shortfall,))

    def _is_uneven(self, axis: Axis, fewest: Carriers) -> bool:
        """G* takes weights for precisions. Sampling weights make it too large, so under weights any G* may be few."""
        is_weighted = self._fit.weights is not None and self._fit.frequencies is None
        return fewest.number < axis.size / 2 and (is_weighted or fewest.number < FEW_EFFECTIVE)

    def _by_rows(self) -> Choice:
        reason = "no correlation could be tested, and no test can show that the error variance is constant"
        caveats = ("If the rows come in groups, pass index= or cluster= and diagnose again.",)
        shortfalls = _too_few(self._carriers(None), "rows") if self._fit.frequencies is None else ()
        corrected = Choice("HC3", "Use HC3 errors", "MacKinnon and White 1985", reason, caveats, shortfalls)
        return self._first_to_exist(corrected, _white()._replace(reason=reason, caveats=caveats, shortfalls=shortfalls))

    def _by_clusters(self, axis: Axis) -> Choice:
        fewest, words = self._carriers(axis), f"Cluster by {axis.name}"
        reason = self._layout.why_cluster or f"no test can show that the errors are independent within a {axis.name}"
        count = f"In effect, {fewest.number:,.1f} of the {axis.size:,} clusters carry the estimate for {fewest.name}."
        shortfalls = _too_few(fewest, f"clusters by {axis.name}")
        options = [Choice(f"CR2 ~ {axis.code}", f"{words} with CR2 and its df", _CR2, reason, (count,), shortfalls)]
        if self._is_uneven(axis, fewest):
            why = (count, "With such uneven clusters, fepanel's own rule prefers the jackknife to CR2.")
            spec, label = f"jackknife ~ {axis.code}", f"{words} with the adjusted jackknife"
            options.insert(0, Choice(spec, label, "Hansen 2025", reason, why, shortfalls))
        caveats: tuple[str, ...] = (count,)
        if fewest.number >= _MANY_EFFECTIVE and self._is_costly(axis):
            options, caveats = [], (count, "CR2 would be slow here, and with so many it would differ little.")
        if fewest.number < FEW_EFFECTIVE and not shortfalls:
            shortfalls = (f"{count} That is too few for plain clustering, and CR2 cannot be computed for this fit.",)
        plain = Choice(f"~{axis.code}", words, "Liang and Zeger 1986", reason, caveats, shortfalls)
        return self._first_to_exist(*options, plain)

    def _under_shocks(self, cluster: Axis | None, time: Axis) -> Choice:
        reason = f"the errors may share shocks within each {time.name}, and no test can show that these do not persist"
        reason += f"; also, {self._layout.why_cluster}" * bool(self._layout.why_cluster)
        ways = [axis for axis in (cluster, time) if axis]
        counts = [self._carriers(axis) for axis in ways]
        doubts = [_too_few(fewest, f"clusters by {axis.name}") for fewest, axis in zip(counts, ways, strict=True)]
        # Shocks that no test is sure of are allowed for, but are no ground for a warning.
        doubts = [*doubts, self._too_short(time)] if self._shocks.are_significant else doubts[:1]
        found = self._clustered_under_shocks(ways, reason, min(fewest.number for fewest in counts))
        if self._layout.has_calendar:
            found = self._wider(found, self._cosines(time, reason), ways)
        if cluster and counts[0].number < FEW_EFFECTIVE:  # Those two do not count their df by the effective clusters.
            by_cluster = self._by_clusters(cluster)
            found = by_cluster if (self._widths(by_cluster) > self._widths(found)).all() else found
        return found._replace(shortfalls=next(filter(None, doubts), found.shortfalls))

    def _clustered_under_shocks(self, ways: list[Axis], reason: str, fewest: float) -> Choice:
        by, names = " + ".join(axis.code for axis in ways), " and ".join(axis.name for axis in ways)
        source = _TWO_WAY if len(ways) == 2 else "Hansen 2025"
        few = ("The clusters are few, and the jackknife cannot be computed for this fit.",) * (fewest < FEW_EFFECTIVE)
        options = [
            Choice(f"jackknife ~ {by}", f"Use the jackknife by {names}", source, reason),
            Choice(f"~{by}", f"Cluster by {names}", "Cameron, Gelbach and Miller 2011", reason, (), few),
        ]
        is_needless = fewest >= _MANY_EFFECTIVE and any(map(self._is_costly, ways))
        for choice in options[is_needless:]:
            if (self._widths(choice) > 0).all():
                return choice
        shortfall = f"The errors may share shocks within each {ways[-1].name}, which no covariance allows for here."
        return self._by_clusters(ways[0])._replace(shortfalls=(shortfall,))

    def _wider(self, jack: Choice, waves: Choice, ways: list[Axis]) -> Choice:
        """Give the one whose intervals are wider, or if that differs by slope, the covariance that takes each."""
        ratios = self._widths(waves) / self._widths(jack)
        if np.isnan(ratios).any():
            return jack
        rule = "That is the wider of the clustered and the cosine intervals; taking the wider is fepanel's own rule."
        words = "Use the wider of the two-way jackknife and cosine intervals"
        spec = f"wider({self._terms(ways[-1])}) ~ {' + '.join(axis.code for axis in ways)}"
        both = Choice(spec, words, f"{_TWO_WAY}; {_COSINES}", jack.reason, ("Taking the wider is fepanel's own rule.",))
        is_two_way = jack.source == _TWO_WAY
        if ratios.min() < 1 < ratios.max() and is_two_way and (self._widths(both) > 0).all():
            return both._replace(caveats=both.caveats + waves.caveats, shortfalls=jack.shortfalls)
        chosen = waves if np.log(ratios).mean() > 0 else jack
        return chosen._replace(caveats=(rule, *chosen.caveats), shortfalls=jack.shortfalls)

    def _is_long_and_narrow(self) -> bool:
        """Tell whether time, and not the number of units, must carry the inference."""
        axis, time = self._layout.cluster, self._layout.time
        if not (axis and time and self._layout.has_calendar):
            return False
        is_narrow = axis.has_effects and axis.size < _FEW_UNITS and time.size >= LONG_PANEL
        return is_narrow and not self._too_short(time) and self._carriers(time).number >= FEW_EFFECTIVE

    def _over_time(self, time: Axis) -> Choice:
        cluster = self._layout.cluster
        reason = f"{cluster.size} clusters are too few" if cluster else "no test can rule out serial correlation"
        shortfalls = _too_few(self._carriers(time), "periods") or self._too_short(time)
        return self._first_to_exist(self._cosines(time, reason)._replace(shortfalls=shortfalls))

    def _terms(self, time: Axis) -> int:
        """Take no more cosines than lie where the spectrum of an AR(1) with the scores' persistence is nearly flat."""
        return int(np.clip(time.size * (1 - self._shocks.persistence) / 7, 2, default_terms(time.size)))

    def _cosines(self, time: Axis, reason: str) -> Choice:
        terms, usual = self._terms(time), default_terms(time.size)
        caveat = f"The scores persist, so fepanel's own rule takes {terms} cosines in place of the usual {usual}."
        words = f"Use the equal-weighted cosine estimator, with {terms} df"
        return Choice(f"EWC({terms}) ~ {time.code}", words, _COSINES, reason, (caveat,) * (terms < usual))

    def _too_short(self, time: Axis) -> tuple[str, ...]:
        """Say so if the periods hold too few independent shocks for any interval."""
        r = self._shocks.persistence
        independent = time.size * (1 - r) / (1 + r)
        if time.size < FEW_PERIODS:
            cause = f"{time.size} periods are too few to show how long the shocks by {time.name} last"
        elif r > _PERSISTENT and independent < FEW_PERIODS:
            cause = f"The shocks are so persistent that {time.size} periods count as about {max(independent, 1):.0f}"
        else:
            return ()
        return (f"{cause}, so any standard error may be too small. Read the results as holding for these periods.",)


def _white() -> Choice:
    return Choice("hetero", "Use White's errors", "White 1980", "no better covariance exists for this fit")


def _too_few(fewest: Carriers, what: str) -> tuple[str, ...]:
    text = (
        f"In effect, only {fewest.number:.1f} {what} carry the estimate for {fewest.name}, and no standard error can "
        "be trusted with so few."
    )
    return (text,) * (fewest.number < TOO_FEW_EFFECTIVE)
