"""Randomization inference: a coefficient against its values under other assignments of the treatment."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, Literal

import numpy as np

from fepanel._boundary import check_choice, check_reps, check_seed, public
from fepanel._design import Design
from fepanel._design.altered import Rebuilder, columns_in, lagged_columns
from fepanel._diagnostics.resampling.assignments import Names, Treatment
from fepanel._diagnostics.resampling.inversion import TIE, ResamplingTest, last_accepted
from fepanel._diagnostics.resampling.level import LevelFinder
from fepanel._diagnostics.resampling.refits import Refitter
from fepanel._results import Core, Result, Results, core_of
from fepanel._results.hypothesis import check_level
from fepanel._results.wald import coefficient_position
from fepanel._rows import all_finite, is_nested, map_rows, thread_limit
from fepanel._support import Array, caveat, counted, listing, withheld
from fepanel._support.progress import counting
from fepanel.errors import DataError, EstimationError, OptionError
from fepanel.vcov._given import GivenMatrix

# The draws that are refitted together hold about this many values.
_BATCH_VALUES = 1 << 19
_BATCHES_AT_ONCE = 16
# A draw counts as this many passes over its values, when the work is weighed for threads.
_PASSES = 4


@public
def ritest(
    m: Result,
    name: str,
    permute: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    statistic: Literal["t", "coef"] = "t",
    reps: int = 999,
    seed: int | None = 0,
    *,
    time: str | None = None,
    level: float = 0.95,
) -> ResamplingTest:
    """Test that a treatment has no effect on any unit, by shuffling it and refitting a `feols` model.

    Every term that uses the shuffled column is rebuilt, and the number treated stays the same. The p-value is
    (1 + the number of |T*| >= |T|) / (1 + reps). If there are no more than `reps` distinct assignments, each is
    used once and the p-value is their share. There is no df. The confidence interval holds the constant effects
    b0 that the same test, made on y - b0 x, gives a p-value above 1 - level.

    Args:
        m: A `feols` model without instruments.
        name: The coefficient to test.
        permute: The column to shuffle; by default `name`.
        cluster: Whole clusters swap values, so the column must be constant in each, unless `time` is given. By
            default, the model's clusters, units or effects if the column follows them, with a warning; else rows.
        strata: Values stay within the groups that this column, or a list of them, forms.
        statistic: "t", under the model's covariance, or "coef".
        reps: The number of assignments to draw.
        seed: Fixes the draws; None gives new ones each time.
        time: With `cluster`, the column of periods: clusters then swap their whole paths of treatment.
        level: The level of the confidence interval.

    Returns:
        A `HypothesisTest` that also has `estimate`, `conf_low`, `conf_high`, `level` and `reps`.

    Example:
        >>> df = fp.datasets.grunfeld()
        >>> df["law"] = df["firm"].isin(df["firm"].unique()[:2]) * (df["year"] >= 1945)
        >>> m = fp.feols("invest ~ law + value | firm + year", df, vcov="~firm")
        >>> fp.ritest(m, "law", cluster="firm", time="year").reps  # Two of eleven firms can be chosen in 55 ways.
        55
    """
    check_choice("statistic", statistic, ("t", "coef"))
    reps, level = check_reps(reps), check_level(level)
    rng = np.random.default_rng(check_seed(seed))
    core = _least_squares(m)
    design, j = core.kept_design("ritest"), coefficient_position(name, core.names, "ritest")
    name, estimate, se = core.names[j], float(core.coef[j]), float(np.sqrt(core.estimate.matrix[j, j]))
    if statistic == "t" and not se > 0:
        raise EstimationError(f'{name} has no standard error. Change the covariance, or pass statistic="coef".')
    if statistic == "t" and isinstance(core.covariance, GivenMatrix):
        core.refuse("ritest", 'a given matrix cannot follow the refits. Name a covariance, or pass statistic="coef"')
    column, clusters = _shuffled_column(core, design, name, permute), _names("cluster", cluster, design)
    blocks, level_notes = _names("strata", strata, design), tuple[str, ...]()
    treatment = _treatment(design, column, clusters, blocks, time)
    if not clusters:
        clusters, time, level_notes = _assigned_level(core, column, treatment, blocks)
        treatment = _treatment(design, column, clusters, blocks, time) if clusters else treatment
    count = treatment.assignments.count()
    exhaustive = count <= reps
    total, assignments = int(min(count, reps)), treatment.assignments
    draws = assignments.every() if exhaustive else (rng.spawn(1)[0] for _ in range(reps))

    rebuild, unit = Rebuilder(design, [column], relearn=True), se if se > 0 else abs(estimate) or 1.0
    is_plain = all(expr.kind == "name" for expr in rebuild.moving)
    absorbed = column if clusters and time is None and _absorbs(design, clusters) else None

    def regressors(draw: Array | np.random.Generator) -> dict[str, Array]:
        found = rebuild({column: treatment.under(draw if isinstance(draw, np.ndarray) else assignments.drawn(draw))})
        if not (is_plain or all(map(all_finite, found.values()))):
            raise DataError(f"A regressor is missing or infinite once {column} is shuffled. Simplify its term.")
        return {term: values for term, values in found.items() if term != absorbed}

    with thread_limit(None), withheld():
        observed = regressors(assignments.codes)
        refit = Refitter(core, name, list(observed), unit, statistic == "t")
        size, threaded = len(observed) * design.y.size, is_plain and refit.is_shareable
        found = _run(lambda batch: refit(list(map(regressors, batch))), draws, total, size, threaded)
        test = _Reference(refit([observed])[:, 0], found, exhaustive)
    margins = [unit * last_accepted(lambda t: test.pvalue(t) <= round(1 - level, 12), side) for side in (1, -1)]
    others = [other for other in observed if other != name and other in core.names]
    units = f" by {'^'.join(clusters)} ({treatment.assignments.codes.size:,})" if clusters else ""
    return ResamplingTest(
        f"Randomization inference{units}: {'all ' * exhaustive}{test.reps:,} assignments of {column}",
        f"{column} has no effect" + (f", judged by {name}" if name != column else ""),
        estimate / se if statistic == "t" else estimate,
        test.pvalue(estimate / unit),
        (),
        statistic,
        level_notes
        + _notes(name, found.shape[1] - test.reps, treatment.filled, others, np.inf in margins)
        + refit.notes(),
        estimate=estimate,
        conf_low=estimate - margins[0],
        conf_high=estimate + margins[1],
        level=level,
        reps=test.reps,
    )


def _least_squares(model: Result) -> Core:
    if not isinstance(model, Result):
        hint = " Pick one, as in models[0]." if isinstance(model, Results) else ""
        raise OptionError(f"ritest takes one fitted model, not {type(model).__name__}.{hint}")
    core = core_of(model)
    if core.kept_design("ritest").formula.endogenous:
        core.refuse("ritest", "it has instruments. Test the reduced form, the outcome's regression on them")
    if core.averaging:
        core.refuse("ritest", "its coefficients are averages. Fit one dummy for the treated periods, and test that")
    if not core.traits.plain or core.candidates:
        core.refuse("ritest", "only least squares is refitted. Fit the model with feols")
    return core


def _names(argument: str, given: Any, design: Design) -> Names:
    if isinstance(given, str) and given not in design.sample.frame:
        given = [part.strip() for part in given.strip().removeprefix("~").split("^")]
    names = () if given is None else (given,) if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise OptionError(f"{argument} must be a column's name, or a list of names. Put an array in the data first.")
    return tuple(names)


def _shuffled_column(core: Core, design: Design, name: str, permute: Any) -> str:
    frame, formula = design.sample.frame, design.formula
    sources = columns_in(design.origins.get(name, ()), frame)
    column = name if permute is None else permute
    if permute is None and name not in frame and len(sources) == 1:
        column = sources[0]
    if not isinstance(column, str) or column not in sources:
        advice = f"Pass permute= one of {listing(sources)}." if sources else "Test another coefficient."
        raise OptionError(f"ritest shuffles a column that {name} is made of, and {column!r:.60} is not one. {advice}")
    roles = {
        "the outcome or its offset": columns_in([formula.outcome, *(design.recipe.offsets or formula.offsets)], frame),
        "a fixed effect": columns_in([x for effect in formula.effects for x in effect.factors + effect.slopes], frame),
        "the covariance": core.covariance.columns if core.covariance else (),
    }
    for role, columns in roles.items():
        if column in columns:
            raise OptionError(f"{column!r} is part of {role} too, which ritest holds fixed. Use a copy of it there.")
    return column


def _treatment(design: Design, column: str, clusters: Names, strata: Names, time: Any) -> Treatment:
    if time is not None and not (clusters and isinstance(time, str)):
        raise OptionError('time names the periods over which clusters swap paths, as in cluster="state", time="year".')
    if design.frequency and not clusters:
        raise OptionError(
            "With frequency weights a row is several observations, which cannot be shuffled apart. Expand the rows, "
            "or name the units that were assigned in cluster=."
        )
    is_lagged = column in lagged_columns([x for term in design.formula.terms for x in term], design.sample.frame)
    treatment = Treatment(design.sample, column, clusters, strata, time, is_lagged)
    if treatment.assignments.count() == 1:
        raise DataError(f"{column!r} does not vary within any stratum, so nothing can be shuffled. Use coarser strata.")
    return treatment


def _assigned_level(
    core: Core, column: str, by_row: Treatment, strata: Names
) -> tuple[Names, str | None, tuple[str, ...]]:
    """Give the clusters and the periods that a treatment follows, if any, and a caveat unless it was drawn by row."""
    finder, sample = LevelFinder(core, column, by_row.assignments), core.kept_design("ritest").sample
    level = finder.assigned()
    if level is None:
        if (groups := finder.bunched()) is None:
            return (), None, ()
        note = (
            f"Rows were shuffled, but by fepanel's own rule {column} is more alike within {'^'.join(groups)} "
            "than draws by row usually are, so the p-value may be much too small. Name what was assigned in "
            "cluster= and time=, or the groups within which it was drawn in strata=."
        )
        return (), None, (caveat(note),)
    by = "^".join(level.cluster)
    follows = f"follows one path over {level.time} in each {by}" if level.time else f"is constant in each {by}"
    call = f'cluster="{by}"' + (f', time="{level.time}"' if level.time else "")
    if strata and not is_nested(sample.factor(level.cluster), sample.factor(strata)):
        raise OptionError(
            f"{column!r} {follows}, so shuffling rows is no test of it. Pass {call}, and strata that hold whole "
            "clusters. If it was drawn row by row, name a column of row numbers in cluster=."
        )
    note = f"{column} {follows}, so by fepanel's own rule those were shuffled, and not rows, as with {call}."
    return level.cluster, level.time, (caveat(note, advice="Pass that, or name what was assigned."),)


def _absorbs(design: Design, clusters: Names) -> bool:
    """Tell whether the effects explain any column that is constant in each cluster, which no draw then needs."""
    return any(
        effect.intercept and is_nested(effect.groups, design.sample.factor(clusters)) for effect in design.effects
    )


def _run(refit: Callable[[list[Any]], Array], draws: Iterator[Any], total: int, size: int, threaded: bool) -> Array:
    """Refit the draws in batches. Each has its own generator, so the threads change nothing."""
    found: list[Array] = []
    batches = iter(lambda: list(islice(draws, max(_BATCH_VALUES // size, 1))), [])
    with counting("ritest", total) as progress:
        while some := list(islice(batches, _BATCHES_AT_ONCE if threaded else 1)):
            found += map_rows(refit, some, _PASSES * size)
            progress.advance(sum(map(len, some)))
    return np.hstack(found)


class _Reference:
    """The statistics of the observed assignment and of the others, as functions of the null."""

    def __init__(self, observed: Array, draws: Array, exhaustive: bool) -> None:
        self._draws, self._added = draws[:, ~np.isnan(draws).any(axis=0)], not exhaustive
        self._observed, self.reps = observed, self._draws.shape[1]
        # These give the observed fit again, as swapping treated and controls does, and tie with it under any null.
        same = np.isclose(np.abs(self._draws[1]), abs(observed[1]), TIE, 0)
        same &= np.abs(self._draws[0]) <= 1e3 * TIE * abs(observed[1])
        self._ties = same & np.isclose(self._draws[2], observed[2], 1e3 * TIE, 0)

    def pvalue(self, t: float) -> float:
        """Give the p-value of the null that lies t standard errors below the estimate."""
        draws, size = self._draws, (1 - TIE) * t * self._observed[1]
        variance = draws[2] + t * (draws[3] + t * draws[4])
        beyond = (draws[0] + t * draws[1]) ** 2 * self._observed[2] >= size**2 * variance
        return (int((beyond | self._ties).sum()) + self._added) / (self.reps + self._added)


def _notes(name: str, lost: int, filled: int, others: Sequence[str], unbounded: bool) -> tuple[str, ...]:
    notes = ["The assignments are too few to reject any value at this level, so the interval has no end."] * unbounded
    if lost:
        notes.append(caveat(f"Left out {counted(lost, 'assignment')} under which {name} cannot be estimated."))
    if filled:
        notes.append(
            f"The paths have {counted(filled, 'gap')}. By fepanel's own rule, each takes its cluster's last value "
            "before it, or else the first."
        )
    if others:
        notes.append(f"The interval is for {name} if the treatment has no effect through {listing(others)}.")
    return tuple(notes)
