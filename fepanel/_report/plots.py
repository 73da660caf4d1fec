"""Coefficient plots and event-study plots."""

import math
import re
from collections.abc import Sequence
from itertools import cycle
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fepanel._boundary import check_flag, public
from fepanel._data import level_text
from fepanel._design import FactorTerm
from fepanel._report.columns import Column, aligned, by_label, gather, terms_of, without_added_dummies
from fepanel._report.events import counts_from_treatment, events_of, looks_relative
from fepanel._report.legend import add_legend, literal
from fepanel._report.names import Names, choose
from fepanel._results import core_of
from fepanel._results.bands import simultaneous_band
from fepanel._results.wald import Patterns
from fepanel._support import listing
from fepanel._support.plots import BLACK, BLUE, GREEN, GUIDE, RED, axes
from fepanel.errors import OptionError

# The shapes tell the models apart in greyscale; the colours are dark, and safe for the colour-blind.
_MARKERS = "osD^vPX"
_COLOURS = (BLACK, BLUE, RED, GREEN, "#777777", "#cc79a7")
_MOST_TICKS = 21


class _Look(NamedTuple):
    horizontal: bool
    join: bool
    band: bool


@public
def coefplot(
    *models: Any,
    keep: Patterns = None,
    drop: Patterns = None,
    order: Patterns = None,
    labels: Any = None,
    vcov: Any = None,
    level: float = 0.95,
    horizontal: bool = False,
    ref_line: float | Sequence[float] | None = None,
    join: bool = False,
    band: bool = False,
    ax: Any = None,
) -> Any:
    """Plot coefficients and their confidence intervals, with one marker shape for each model.

    Args:
        *models: Results, or lists and dicts of them; a dict's keys go in the legend.
        keep: Regular expressions for the coefficients to show. The intercept is shown only if `keep` matches it.
        drop: Regular expressions for the coefficients to leave out.
        order: Regular expressions for the coefficients to put first.
        labels: A dict from names to the words to show, as in `etable`.
        vcov: A covariance or a list of them, as in `etable`.
        level: The coverage of the intervals, which are those of `confint`.
        horizontal: List the coefficients down the side, which suits long names.
        ref_line: A value of the coefficients, or several, to mark by a dashed line: 1 for a unit elasticity, say.
        join: Join each model's points, as for the lags of one variable.
        band: Shade the intervals as a band, in place of bars.
        ax: The matplotlib Axes to draw on; by default, those of a new figure.

    Returns:
        The Axes.

    Example:
        >>> m = fp.feols("I ~ CF + Q | firm", fp.datasets.investment())
        >>> ax = fp.coefplot(m, vcov=["iid", "cluster"], labels={"CF": "Cash flow"})
    """
    look = _Look(check_flag("horizontal", horizontal), check_flag("join", join), check_flag("band", band))
    lines = _line_places(ref_line, {}, numeric=True)
    columns = gather("coefplot", models, vcov, level)
    columns, events = aligned([without_added_dummies(column, keep) for column in columns])
    names = Names(labels, (column.info for column in columns), events)
    terms = terms_of(columns, events)
    if not terms:
        raise OptionError("These models have no coefficient to plot.")
    terms = choose(terms, names, keep, drop, order)
    if keep is None and len(terms) > 1:
        terms = [term for term in terms if term != "Intercept"]
    groups = by_label(terms, columns, names)
    is_ours = ax is None
    ax = axes(ax, "coefplot", (6.0, 1.4 + len(groups) * (0.2 + 0.1 * len(columns))) if horizontal else (6.0, 3.8))
    places = {term: float(position) for position, group in enumerate(groups) for term in group}
    handles = _draw(ax, columns, [places] * len(columns), 1.0, look)
    for value in lines:
        (ax.axvline if horizontal else ax.axhline)(value, linestyle="--", **GUIDE)
    ticks = [literal(names.term(group[0])) for group in groups]
    if horizontal:
        ax.set_yticks(range(len(groups)), ticks)
        ax.set(ylim=(len(groups) - 0.5, -0.5), xlabel=_axis_title(level))
    else:
        _name_ticks(ax, range(len(groups)), ticks)
        ax.set(xlim=(-0.5, len(groups) - 0.5), ylabel=_axis_title(level))
    add_legend(ax, handles, columns, names, is_ours)
    return ax


@public
def iplot(
    *models: Any,
    term: str | int | None = None,
    keep: Patterns = None,
    drop: Patterns = None,
    labels: Any = None,
    vcov: Any = None,
    level: float = 0.95,
    ref_line: Any = True,
    join: bool = False,
    band: bool = False,
    simultaneous: bool = False,
    seed: int | None = 0,
    ax: Any = None,
) -> Any:
    """Plot an event study: the coefficients of `did`, or of an `i()` or `sunab()` term, by level.

    The reference period is a hollow marker at zero, on a dashed line. A reference far outside the estimated
    periods, such as a code of -1000 for the never treated, is not drawn.

    Args:
        *models: Results, or lists and dicts of them; a dict's keys go in the legend.
        term: The factor's name, or its position from 0 among the model's factors. By default, the first `i()`.
        keep: Regular expressions for the coefficients to show.
        drop: Regular expressions for the coefficients to leave out.
        labels: A dict from names to the words to show, as in `etable`.
        vcov: A covariance or a list of them, as in `etable`.
        level: The coverage of the intervals.
        ref_line: Where the dashed line stands: True for the reference period; a period or several, such as -0.5 for
            the start of treatment; or False for none.
        join: Join each model's points, through its reference.
        band: Shade the intervals as a band, in place of bars.
        simultaneous: Widen the intervals to cover all of a model's plotted coefficients at once, as in `confint`.
        seed: Fixes the draws behind those; None gives new ones each time.
        ax: The matplotlib Axes to draw on; by default, those of a new figure.

    Returns:
        The Axes.

    Example:
        >>> m = fp.feols("I ~ i(year, CF, ref=2010) + CF | firm + year", fp.datasets.investment())
        >>> ax = fp.iplot(m)
    """
    if not isinstance(term, str | Integral | None):
        raise OptionError(f"term must be a factor's name or its position from 0, not {term!r:.80}.")
    look = _Look(False, check_flag("join", join), check_flag("band", band))
    columns = gather("iplot", models, vcov, level)
    infos = [column.info for column in columns]
    events = events_of(infos, [column.tidy.index for column in columns])
    names = Names(labels, infos, {name: event for own in events for name, event in own.items()})
    factors = [_factor(column, term, position) for position, column in enumerate(columns, 1)]
    estimated = [
        {name: at for name, at in zip(factor.coefficients, factor.levels, strict=True) if name in column.tidy.index}
        for factor, column in zip(factors, columns, strict=True)
    ]
    chosen = set(choose(list(dict.fromkeys(str(name) for own in estimated for name in own)), names, keep, drop, None))
    shown = {at for own in estimated for name, at in own.items() if name in chosen}
    references = [[at for at, name in zip(f.levels, f.coefficients, strict=True) if name is None] for f in factors]
    levels = [at for factor in factors for at in factor.levels]
    numeric = all(isinstance(at, Real) and not isinstance(at, bool) for at in levels)
    numeric = numeric and all(abs(at) < 2**53 for at in shown)  # Larger codes would merge as floats.
    place = _positions(levels, shown, {at for own in references for at in own}, numeric)
    step = float(np.diff(sorted(place.values())).min()) if len(place) > 1 else 1.0

    places = [{str(name): place[at] for name, at in own.items() if name in chosen} for own in estimated]
    zeros = [[place[at] for at in own if at in place] for own in references]
    lines = {own[0] for own in zeros if len(own) == 1} if ref_line is True else _line_places(ref_line, place, numeric)
    if check_flag("simultaneous", simultaneous):
        for j, (column, own) in enumerate(zip(columns, places, strict=True)):
            limits = simultaneous_band(core_of(column.model), list(own), level, seed)
            columns[j] = column._replace(tidy=column.tidy.assign(**dict(limits)))

    is_ours = ax is None
    ax = axes(ax, "iplot", (6.0, 3.8))
    handles = _draw(ax, columns, places, step, look, zeros)
    for at in lines:
        ax.axvline(at, linestyle="--", **GUIDE)
    if numeric and len(place) > _MOST_TICKS / (1 + (max(map(abs, place.values())) > 99)):
        ax.xaxis.get_major_locator().set_params(integer=float(step).is_integer())
        ax.ticklabel_format(axis="x", useOffset=False, style="plain")
    else:
        ticks = list(place)[:: math.ceil(len(place) / _MOST_TICKS)]
        _name_ticks(
            ax,
            [place[at] for at in ticks],
            [literal(names.level(factors[0].variable, level_text(at))) for at in ticks],
        )
    ax.set(xlabel=_time_title(factors, columns, names), ylabel=_axis_title(level, simultaneous))
    add_legend(ax, handles, columns, names, is_ours)
    return ax


def _time_title(factors: Sequence[FactorTerm], columns: Sequence[Column], names: Names) -> str:
    """Name the axis of an event study, and say so if its time is relative."""
    made = [counts_from_treatment(factor, column.info) for factor, column in zip(factors, columns, strict=True)]
    lengths = list(dict.fromkeys(c.info.period_length for c, is_made in zip(columns, made, strict=True) if is_made))
    if len(lengths) == 1 and lengths[0]:
        return literal(names.event_time(lengths[0]))
    if any(lengths):
        listed = "; ".join(length or f"one {factors[made.index(True)].variable}" for length in lengths)
        return literal((*names.heading("Event time"), f" (periods of {listed})"))
    if names.has("Event time") and (any(made) or looks_relative(factors[0])):
        return literal(names.heading("Event time"))
    own = [factor.variable for factor, is_made in zip(factors, made, strict=True) if not is_made]
    if labelled := next(filter(names.has, own), None):
        return literal(names.term(labelled))
    if any(made):
        calendar = factors[made.index(True)].variable
        title = literal(names.term(calendar))
        return title if names.says_relative(calendar) else f"{title} relative to treatment"
    title = literal(names.term(own[0]))
    return f"Time relative to treatment ({title})" if looks_relative(factors[0]) else title


def _line_places(given: Any, place: dict[Any, float], numeric: bool) -> set[float]:
    """Read `ref_line`: numbers on a numeric axis, and otherwise levels that are drawn."""
    if given is None or given is False:
        return set()
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    if numeric and all(isinstance(at, Real) and not isinstance(at, bool) and math.isfinite(at) for at in values):
        return set(map(float, values))
    by_text = {} if numeric else {level_text(at): position for at, position in place.items()}
    if not all(pd.api.types.is_scalar(at) or isinstance(at, pd.Period) for at in values) or not all(
        level_text(at) in by_text for at in values
    ):
        wanted = "a number" if numeric else f"one of the levels ({listing(by_text)})"
        raise OptionError(f"ref_line must be {wanted}, a list of them, or False for none; not {given!r:.80}.")
    return {by_text[level_text(at)] for at in values}


def _factor(column: Column, term: str | int | None, position: int) -> FactorTerm:
    factors = column.info.factors
    if term is None:
        found = sorted(factors, key=lambda factor: not factor.explicit)
    else:
        found = [factor for j, factor in enumerate(factors) if term in (j, factor.variable)]
    if not found or (term is None and not found[0].explicit):
        _refuse_crossed(column, term, position)
    if not found:
        wanted = "no i() or sunab() term" if term is None else f"no factor {term!r}"
        way = (
            f"Its factors are: {listing(f.variable for f in factors)}."
            if factors
            else "Use coefplot, or add i(period)."
        )
        raise OptionError(f"Model {position} has {wanted}. {way}")
    if not any(name in column.tidy.index for name in found[0].coefficients):
        raise OptionError(f"Model {position} has no coefficient on {found[0].variable} to plot. See its .collinear.")
    return found[0]


def _refuse_crossed(column: Column, term: str | int | None, position: int) -> None:
    """Raise if the event study is an `i()` of two factors, which has no one coefficient for each period."""
    for name in column.tidy.index:
        pair = re.fullmatch(r"([^:]+)::.+?:([^:]+)::([^:]+)", name)
        if pair and term in (None, 0, pair[1]) and re.search(rf"\bi\(\s*`?{re.escape(pair[1])}", column.info.formula):
            period, group, level = pair.groups()
            raise OptionError(
                f"In model {position}, {group} has levels, such as {level!r}, so i({period}, {group}) has a set of "
                f"coefficients for each. For an event study, name the treated level, as in i({period}, {group} == "
                f"<level>, ref=...), or make {group} 0 or 1. To see them all, use coefplot."
            )


def _positions(levels: Sequence[Any], shown: set[Any], references: set[Any], numeric: bool) -> dict[Any, float]:
    """Place numbers at their values, and any other levels in their order."""
    drawn = [at for at in dict.fromkeys(levels) if at in shown or at in references]
    if not numeric:
        dated = all(isinstance(at, pd.Timestamp) for at in drawn) or all(isinstance(at, pd.Period) for at in drawn)
        return {at: float(j) for j, at in enumerate(sorted(drawn, key=str) if dated else drawn)}
    low, high = min(shown), max(shown)
    distance = {at: max(low - at, at - high, 0) for at in drawn}
    # With one estimate there is no scale to judge by, so the nearest reference stays.
    reach = 3 * (high - low) or min((d for d in distance.values() if 0 < d < math.inf), default=0)
    return {at: float(at) for at in sorted(drawn) if distance[at] <= reach}


def _draw(
    ax: Any,
    columns: Sequence[Column],
    places: Sequence[dict[str, float]],
    step: float,
    look: _Look,
    zeros: Sequence[Sequence[float]] = (),
) -> list[Any]:
    """Draw each model's estimates at their places, side by side, and hollow markers at its `zeros`."""
    (ax.axvline if look.horizontal else ax.axhline)(0, **GUIDE)
    # Bars would hide one another, and bands do not.
    spread = 0 if look.band else step * min(0.25, 0.6 / len(columns))
    shifts = (np.arange(len(columns)) - (len(columns) - 1) / 2) * spread
    styles = zip(cycle(_MARKERS), cycle(_COLOURS))
    handles = []
    for j, (column, place, shift, (marker, colour)) in enumerate(zip(columns, places, shifts, styles, strict=False)):
        tidy = column.tidy.loc[[term for term in place if term in column.tidy.index]]
        at, estimate = np.array([place[term] for term in tidy.index]) + shift, tidy.estimate.to_numpy()
        references = np.add(zeros[j] if zeros else [], shift)
        arms = None if look.band and len(at) > 1 else np.array([estimate - tidy.conf_low, tidy.conf_high - estimate])
        data = {"x": estimate, "y": at, "xerr": arms} if look.horizontal else {"x": at, "y": estimate, "yerr": arms}
        style = {"marker": marker, "color": colour, "markersize": 4.5, "linestyle": "none"}
        handles.append(ax.errorbar(**data, **style, elinewidth=1.1, capsize=2))
        if references.size:
            ax.plot(references, np.zeros(references.size), **style, markerfacecolor="white", zorder=3)
        _connect(ax, tidy.set_axis(at), references, colour, look)
    return handles


def _connect(ax: Any, tidy: pd.DataFrame, references: Any, colour: str, look: _Look) -> None:
    """Draw the line and the band through estimates that are indexed by their places. Both are zero at a reference."""
    path = tidy.reindex(sorted({*tidy.index, *references}), fill_value=0.0)
    at = path.index.to_numpy(float)
    if look.join:
        ax.plot(*((path.estimate, at) if look.horizontal else (at, path.estimate)), color=colour, linewidth=1.1)
    if look.band:
        shade = ax.fill_betweenx if look.horizontal else ax.fill_between
        shade(at, path.conf_low, path.conf_high, color=colour, alpha=0.15, linewidth=0)


def _name_ticks(ax: Any, places: Sequence[float], texts: Sequence[str]) -> None:
    crowded = (max(map(len, texts)) + 1) * len(texts) > 70
    ax.set_xticks(places, texts, **({"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if crowded else {}))


def _axis_title(level: float, simultaneous: bool = False) -> str:
    return f"Estimate and {100 * level:g}% {'simultaneous band' if simultaneous else 'confidence interval'}"
