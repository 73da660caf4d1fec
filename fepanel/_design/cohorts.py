"""`sunab(cohort, period)`: a dummy for each treated cohort in each period relative to its treatment."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fepanel._data import Calendar, Factor, TimeStep, combine, encode, level_text, time_ticks
from fepanel._data.factor import from_codes
from fepanel._design.bins import binning
from fepanel._design.context import Context
from fepanel._design.event_time import like_periods, period_length, steps_on
from fepanel._design.factors import bind
from fepanel._design.operators import as_levels
from fepanel._design.values import Dummies
from fepanel._formula import Expr, fail
from fepanel._support import Array, caveat, listing
from fepanel.errors import DataError, DataWarning, OptionError

SUNAB_CALLS = ("sunab", "sunab_att")

_PARAMETERS = ("cohort", "period", "ref.c", "ref.p", "att", "no_agg", "bin", "bin.rel", "bin.c", "bin.p")


class Span(str):
    """A bin of relative periods that has a name in words, and stands at its `start`."""

    start: float


class Cohorts(NamedTuple):
    """What a sunab term learned from the data that it was fitted on."""

    period: str
    calendar: pd.Index | None
    """The data's periods; None if the period is already relative to treatment."""
    treated: pd.Index
    controls: pd.Index
    references: list[Any]
    """The relative periods that get no dummy."""
    aggregation: str
    notes: tuple[str, ...]
    ruler: Calendar | pd.Index | float
    """The clock or the periods along which distances are counted, or the length of one period."""
    period_length: str | None = None
    """That length in words, where the names do not tell."""


def sunab(evaluator: Context, call: Expr) -> Dummies:
    """Code each row's cell. Rows of control cohorts and of reference periods share one cell, which gets no column."""
    learned = evaluator.scope.learned
    if call not in learned and not evaluator.allows_sunab:
        raise OptionError(
            "sunab() works only in feols, fepois, feglm and fenegbin, on data in memory. Use one of them."
        )
    given = bind(_dotted(call), _PARAMETERS, required=2)
    cohort, period = _cohort_and_period(evaluator, call, given)
    pairs, cohort, period = _distinct_pairs(cohort, period)
    if call not in learned:
        chosen = evaluator.learn_from
        counts = pairs.counts if chosen is None else np.bincount(pairs.codes[chosen], minlength=pairs.n_levels)
        learned[call] = _learn(evaluator, call, given, cohort, period, counts)
    plan: Cohorts = learned[call]
    relative = _relative(cohort, period, plan.calendar, plan.ruler)
    never = cohort.labels.isin(plan.controls)
    if plan.calendar is not None:
        never |= ~_within(cohort.labels, plan.calendar)
    complete = (cohort.codes >= 0) & (period.codes >= 0)
    treated = cohort.positions_in(plan.treated)
    control = complete & (np.append(never, False)[cohort.codes] | ((treated >= 0) & np.isin(relative, plan.references)))
    control |= complete & (relative == -np.inf)
    relative = np.where(control, plan.references[0], np.where((treated >= 0) & (relative < np.inf), relative, np.nan))
    cohorts = encode(pd.Series(pd.Categorical.from_codes(np.where(control, 0, treated), plan.treated)))
    if spec := given.get("bin.rel"):  # Bins may depend on the numbers of rows.
        by_row = np.where(control, np.nan, relative)[pairs.codes], control[pairs.codes]
        cells = combine([_binned_periods(evaluator, call, spec, *by_row), cohorts.take(pairs.codes)])
    else:
        cells = combine([encode(relative), cohorts]).take(pairs.codes)
    return Dummies((plan.period, "cohort"), cells, excluded=([plan.references[0]], []), explicit=True)


def _distinct_pairs(cohort: Factor, period: Factor) -> tuple[Factor, Factor, Factor]:
    """Code the pairs that occur, missing values included, and give each pair's cohort and period."""
    width = period.n_levels + 1
    pairs = encode(cohort.codes.astype(np.int64) * width + period.codes + (width + 1))
    first, second = np.divmod(pairs.labels.to_numpy(np.int64), width)
    return pairs, from_codes(first - 1, cohort.labels), from_codes(second - 1, period.labels)


def _cohort_and_period(evaluator: Context, call: Expr, given: Mapping[str, Expr]) -> tuple[Factor, Factor]:
    """Evaluate and bin the two. Bins for both take their names from the periods, so that a cohort stays a period."""
    if "bin" in given and given.keys() & {"bin.c", "bin.p"}:
        fail(call, "bin= is for the cohorts and the periods alike. Give it, or bin.c and bin.p, but not both.")
    found, period = [], evaluator.factor(given["period"])
    cohort = like_periods(evaluator.factor(given["cohort"]), period, given["cohort"].name)
    for role, own, factor in (("cohort", "bin.c", cohort), ("period", "bin.p", period)):
        if spec := given.get("bin") or given.get(own):
            source = given["period" if "bin" in given else role]
            merged = binning(evaluator, source, evaluator.factor(source), spec).applied(evaluator, factor)
            if any(isinstance(label, str) and label not in factor.labels for label in merged.labels):
                fail(spec, f'Relative periods are counted from a {role}, so name each bin by one: list("2014" = ...).')
            factor = merged
        found.append(factor)
    return found[0], found[1]


def _within(cohorts: pd.Index, calendar: pd.Index) -> Array:
    """Mark the cohorts that start between the first period and the last, whether or not a row has that period."""
    inside = cohorts.isin(calendar)
    if _is_numeric(calendar) and _is_numeric(cohorts):
        return np.asarray(inside | ((cohorts > calendar[0]) & (cohorts < calendar[-1]) & (cohorts != 0)))
    if isinstance(calendar, pd.DatetimeIndex | pd.PeriodIndex):
        with suppress(TypeError, ValueError):  # Of another type, which is refused later.
            return np.asarray((cohorts >= calendar[0]) & (cohorts <= calendar[-1]))
    return np.asarray(inside)


def _binned_periods(evaluator: Context, call: Expr, spec: Expr, relative: Array, control: Array) -> Factor:
    """Merge the relative periods that get dummies, and put the `control` rows at the first reference."""
    plan: Cohorts = evaluator.scope.learned[call]
    periods = encode(relative)
    variable = call.made("name", "the relative period", (call,), call.code)
    merged = binning(evaluator, variable, periods, spec).applied(evaluator, periods)
    labels = merged.labels.tolist()
    if set(labels) & set(plan.references):
        fail(spec, "A bin cannot have the name of a reference period. For more references, list them in ref.p.")
    ends = pd.Series(relative).groupby(merged.codes).agg(["min", "max"]).loc[0:].to_numpy()
    for j, (first, last) in enumerate(ends):
        if isinstance(labels[j], str):
            labels[j] = Span(labels[j])
            labels[j].start = float(first)
        if not (first < 0) == (last < 0) == (place_of(labels[j]) < 0):
            fail(spec, f"The bin {labels[j]} must lie, and be named, wholly before treatment or wholly from it on.")
    codes = np.where(control, len(labels), merged.codes)
    return from_codes(codes, pd.Index([*labels, plan.references[0]], dtype=object))


def place_of(period: Any) -> Any:
    """Give the number by which a relative period, or a bin of them, is ordered."""
    return period.start if isinstance(period, Span) else period


def _dotted(call: Expr) -> Expr:
    """Read ref_c and bin_rel as R's ref.c and bin.rel."""
    args = tuple(
        arg.made("keyword", re.sub("^(ref|bin)_", r"\1.", arg.value), arg.args, arg.code)
        if arg.kind == "keyword"
        else arg
        for arg in call.args
    )
    return call.made("call", call.value, args, call.code)


def _relative(cohort: Factor, period: Factor, calendar: pd.Index | None, ruler: Calendar | pd.Index | float) -> Array:
    """Count each pair's periods since treatment. Only a period that is already relative may be infinite."""

    def places(factor: Factor) -> Array:
        found = _places(factor.labels, ruler)
        return np.append(np.where(np.isfinite(found) | (calendar is None), found, np.nan), np.nan)[factor.codes]

    # Fractional times carry rounding, which would split one relative period into several.
    return places(period) if calendar is None else np.round(places(period) - places(cohort), 9)


def _places(times: pd.Index, ruler: Calendar | pd.Index | float) -> Array:
    if isinstance(ruler, Calendar):
        found = ruler.labels.get_indexer(times)
        return np.where(found < 0, steps_on(ruler, times), ruler.ticks[found])
    if isinstance(ruler, pd.Index):
        found = ruler.get_indexer(times)
        return np.where(found < 0, np.nan, found)
    return np.asarray(pd.to_numeric(times, errors="coerce"), float) / ruler


def _ruler(evaluator: Context, given: Mapping[str, Expr], calendar: pd.Index | None) -> Calendar | pd.Index | float:
    """Choose how periods are counted. `time_step` applies, unless the index says that it is about another column."""
    if calendar is None:
        return 1.0
    expr = given["period"]
    step: TimeStep = evaluator.time_step if evaluator.time in (None, expr.name) else None
    if step == "consecutive":  # As for lags, the periods outside the subset count too.
        return evaluator.factor(expr).labels
    if _is_numeric(calendar):
        return 1.0 if step is None or isinstance(step, str) else float(step)
    if step is not None and not isinstance(step, str):
        raise OptionError(f'A numeric time_step needs numeric time, and {expr.name} is not. Use None or "consecutive".')
    is_dated = isinstance(calendar, pd.DatetimeIndex | pd.PeriodIndex)
    if is_dated and expr.kind == "name" and not given.keys() & {"bin", "bin.p"}:
        return Calendar(evaluator.factor(expr).labels, time_ticks(evaluator.frame, expr.value, step))
    return calendar


def _is_numeric(labels: pd.Index) -> bool:
    return labels.dtype.kind in "iuf"


def _learn(
    evaluator: Context, call: Expr, given: Mapping[str, Expr], cohort: Factor, period: Factor, counts: Array
) -> Cohorts:
    """Learn from the distinct pairs of a cohort and a period, which have `counts` rows in the sample."""
    all_times, seen = period.labels, (period.codes >= 0) & (counts > 0)
    n_missing = int(counts[seen & (cohort.codes < 0)].sum())
    used = np.flatnonzero(seen & (cohort.codes >= 0))
    cohort, period = cohort.take(used), period.take(used)
    times, name = period.labels, given["period"].name
    is_relative = _is_numeric(times) and 0 in times and times.min() < 0 < times.max()
    # A cohort that starts before the subset does is still treated, so the calendar is that of all the rows.
    calendar = None if is_relative else _calendar(evaluator, given["period"], all_times)
    ruler = _ruler(evaluator, given, calendar)
    relative = pd.Series(_relative(cohort, period, calendar, ruler)).groupby(cohort.codes)
    first, last = relative.min().to_numpy(), relative.max().to_numpy()
    inside = np.ones(cohort.n_levels, bool) if calendar is None else _within(cohort.labels, calendar)
    chosen = _chosen(evaluator, given.get("ref.c"), cohort.labels)
    never = ~inside | (last < 0) | chosen
    if calendar is not None and (between := ~never & np.isnan(first)).any():
        raise DataError(
            f"{given['cohort'].name} has cohorts that fall between two steps of {name}: "
            f"{listing(map(level_text, cohort.labels[between]), 4)}. Give each unit the first {name} in which it is "
            "treated."
        )
    always = ~never & (first >= 0)
    treated = ~never & ~always
    if not treated.any():
        raise DataError(
            f"No cohort in {given['cohort'].name} ({listing(map(level_text, cohort.labels))}) is seen both before and "
            f"from its treatment. Give each unit the first {name} in which it is treated, of the same type as {name}."
        )
    observed = np.unique(relative.obj[treated[cohort.codes]])
    observed = observed[np.isfinite(observed)]
    notes = _doubts(given["cohort"].name, cohort.labels[~inside], cohort.labels[always], times, n_missing)
    notes += _treated_controls_note(cohort.labels[chosen & inside & (last >= 0)])

    references = _references(evaluator, given.get("ref.p"), observed)
    aggregation = _aggregation(evaluator, call, given)
    length = None if calendar is None else period_length(Calendar(calendar, _places(calendar, ruler)), name)
    labels = cohort.labels
    return Cohorts(name, calendar, labels[treated], labels[never], references, aggregation, notes, ruler, length)


def _treated_controls_note(cohorts: pd.Index) -> tuple[str, ...]:
    if not len(cohorts):
        return ()
    note = f"ref.c makes controls of cohort {listing(map(level_text, cohorts))} even once it is treated."
    return (caveat(note, DataWarning, "Its own effect then biases the others: end the sample before it starts."),)


def _calendar(evaluator: Context, expr: Expr, times: pd.Index) -> pd.Index:
    is_ordered = expr.kind == "name" and getattr(evaluator.frame.column(expr.value).dtype, "ordered", False)
    if not (is_ordered or _is_numeric(times) or isinstance(times, pd.DatetimeIndex | pd.PeriodIndex)):
        raise DataError(
            f"The order in time of {expr.name} is not known. Convert it to numbers, dates or an ordered Categorical."
        )
    return times[np.isfinite(times)] if _is_numeric(times) else times


def _chosen(evaluator: Context, expr: Expr | None, labels: pd.Index) -> Array:
    texts = pd.Index([level_text(label) for label in labels])
    wanted = [] if expr is None else [level_text(level) for level in as_levels(evaluator.constant(expr))]
    if expr is not None and not set(wanted) <= set(texts):
        fail(expr, f"There is no such cohort. Choose from {listing(texts, 12)}.")
    return texts.isin(wanted)


def _references(evaluator: Context, expr: Expr | None, observed: Array) -> list[Any]:
    """Read ref.p, where .F and .L stand for the first and the last relative period."""
    ends = {".F": float(observed[0]), ".L": float(observed[-1])}
    wanted = [-1] if expr is None else as_levels(evaluator.constant(_with_numbers(expr, ends)))
    found = [float(p) for p in wanted if isinstance(p, int | float) and p in observed]
    if not found:
        raise DataError(
            f"No treated cohort is seen in the reference period ({listing(wanted)}). Choose ref.p among the relative "
            f"periods {listing(map(level_text, observed[observed < 0][::-1]))}, or set time_step."
        )
    return found


def _with_numbers(expr: Expr, numbers: Mapping[str, float]) -> Expr:
    if expr.kind == "name" and expr.value in numbers:
        number = numbers[expr.value]
        return expr.made("number", int(number) if number.is_integer() else number, (), expr.code)
    return expr.made(expr.kind, expr.value, tuple(_with_numbers(arg, numbers) for arg in expr.args), expr.code)


def _aggregation(evaluator: Context, call: Expr, given: Mapping[str, Expr]) -> str:
    flags = {name: evaluator.constant(given[name]) for name in ("att", "no_agg") if name in given}
    att = flags.get("att") or call.value == "sunab_att"
    if not all(isinstance(flag, bool) for flag in flags.values()) or (att and flags.get("no_agg")):
        fail(call, "att and no_agg must be TRUE or FALSE, and not both TRUE.")
    return "att" if att else "none" if flags.get("no_agg") else "period"


def _doubts(name: str, outside: pd.Index, always: pd.Index, times: pd.Index, n_missing: int) -> tuple[str, ...]:
    """Say what was decided about cohorts that the user may have meant otherwise."""
    notes = []
    if n_missing:
        notes.append(
            f"{name} is missing in {n_missing:,} rows, which are dropped. If they are never treated, give them a "
            "value after the last period."
        )
    if len(always):
        notes.append(
            f"{name} {listing(map(level_text, always))} is never seen before its treatment, so its rows are dropped "
            "(and counted as missing)."
        )
    if type(outside) is type(times) and _is_numeric(outside) == _is_numeric(times) and outside.dtype != object:
        # Zero and negative numbers are common codes for the never treated.
        early = outside[(outside < times.max()) & (outside > 0 if _is_numeric(outside) else True)]
        if len(early):
            notes.append(
                f"{name} {listing(map(level_text, early))} is not an observed period, so it counts as never treated. "
                "If those units are treated, drop them or give them their first treated period."
            )
    return tuple(caveat(note, DataWarning) for note in notes)
