"""A model fitted in each unit or period: the groups that can be used, and the result made of their estimates."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fepanel._algebra.by_group import GroupFits, group_means, regress_by_group
from fepanel._algebra.least_squares import find_basis, floors_of
from fepanel._data import Factor, level_text
from fepanel._design import Design, Matrix, known_positions
from fepanel._design.restrict import without_rows
from fepanel._fitting import assemble
from fepanel._fitting.options import Options
from fepanel._fitting.panel import panel_design, panel_designer, panel_of, read_formula
from fepanel._fitting.residual_fit import perfect_fit_note, residual_stats
from fepanel._results.fitted import OneOrSeveral
from fepanel._results.summary import Facts
from fepanel._rows import group_sums
from fepanel._support import Array, counted, listing, warn
from fepanel.errors import CollinearityWarning, DataWarning, EstimationError, FormulaError, OptionError
from fepanel.vcov import Estimate
from fepanel.vcov._repair import without_variances
from fepanel.vcov._traits import Traits

Columns = Callable[[Design], tuple[Array, Matrix]]
"""Gives the outcome and the regressors of each group's regression."""
# Of the largest value that a coefficient could take, given the sizes of the outcome and its regressor.
_ROUNDING = 1e-12
_ROWS_LOST = {"too short": "in short groups", "collinear": "in groups with a collinear regressor"}


class Grouped(NamedTuple):
    """The regressions of the groups that identify every coefficient."""

    design: Design
    by: str
    groups: Factor
    y: Array
    x: Matrix
    fits: GroupFits
    collinear: list[str]
    lost: Mapping[str, int]
    """The number of groups dropped, by reason."""
    absorbed: Array | int = 0
    """The parameters that effects take in each group."""

    @property
    def df(self) -> Array:
        """Each regression's degrees of freedom."""
        return self.groups.counts - len(self.x.names) - self.absorbed

    @property
    def variances(self) -> Array:
        """(G, k, k): each regression's classical covariance; NaN where it has no degrees of freedom."""
        df = self.df
        return self.fits.bread * (self.fits.ssr / np.where(df > 0, df, np.nan))[:, None, None]


def grouped_design(formula: str, data: Any, options: Options, effects: bool = False) -> Design:
    """Build the design of a model that takes regressors alone, or `effects` too."""
    parsed = read_formula(options.function, formula, *["effects"] * (not effects), "instruments", "offsets")
    design = panel_design(panel_designer(data, options), parsed)
    if design.frequency:
        raise OptionError(f'{options.function} counts groups, not rows, as observations. Use weights_type="analytic".')
    if not design.x.names:
        raise FormulaError("The model has no regressor or intercept. Add one.")
    return design


def fit_in_groups(design: Design, effect: str, spare: int, columns: Columns = lambda d: (d.y, d.x)) -> Grouped:
    """Regress in each group that has `spare` more rows than coefficients, and no collinear column.

    A column that is collinear in every group is removed instead. `columns` is asked again whenever rows go.
    """
    collinear, lost = list[str](), dict[str, int]()
    while True:
        ((by, groups),) = panel_of(design.sample).along(effect).items()
        y, x = columns(design)
        used = [j for j, name in enumerate(x.names) if name not in collinear]
        x = Matrix([x.names[j] for j in used], [x.columns[j] for j in used])
        long = groups.counts >= len(x.names) + spare
        if long.sum() < 2 and (redundant := _redundant(groups, x)):
            collinear += redundant
            continue
        _check_enough(int(long.sum()), by, len(x.names), spare, lost)
        fits = regress_by_group(groups, y, x.columns, design.weights)
        useless, deficient = fits.kept[long].sum(axis=0) == 0, fits.rank < len(x.names)
        if useless.all():
            raise EstimationError(f"No regressor varies within any {by}. Add one that does, or an intercept.")
        if useless.any():
            collinear += [name for name, gone in zip(x.names, useless, strict=True) if gone]
        elif not long.all() or deficient.any():
            reason, unfit = ("collinear", deficient) if long.all() else ("too short", ~long)
            lost[reason] = lost.get(reason, 0) + int(unfit.sum())
            cause = f"fewer than {len(x.names) + spare:,} rows"
            if long.all():
                cause = _deficiency(design, groups, x.names, ~fits.kept)
            _check_enough(int((~unfit).sum()), by, len(x.names), spare, lost, f" The others have {cause}.")
            _warn_dropped(groups.labels[unfit], by, cause)
            design = without_rows(design, unfit[groups.codes], _ROWS_LOST[reason])
        else:
            return Grouped(design, by, groups, y, x, fits, collinear, lost)


def _redundant(groups: Factor, x: Matrix) -> list[str]:
    """Name the columns that the same combination of the others gives in every group, which short groups cannot show."""
    block, has_intercept = x.block(groups.codes.size), x.names[0] == "Intercept"
    if groups.codes.size - has_intercept * groups.n_levels <= len(x.names):
        return []
    left = block - group_means(groups, block)[:, groups.codes] if has_intercept else block
    kept = find_basis(left, None, floors_of(block)).kept
    return [name for j, name in enumerate(x.names) if j not in kept and j >= has_intercept] if kept.size else []


def _deficiency(design: Design, groups: Factor, names: list[str], failed: Array) -> str:
    """Say why (groups, columns) failed. Where a factor's reference level is absent, it is another dummy that fails."""
    failed, absent, columns = failed.copy(), list[str](), dict(zip(*design.x, strict=True))
    for term in design.factors:
        dummies = {c: level for c, level in zip(term.coefficients, term.levels, strict=True) if c and c in names}
        at = [names.index(name) for name in dummies]
        if not failed[:, at].any() or not all(np.isin(columns[name], (0, 1)).all() for name in dummies):
            continue
        counts = group_sums(groups, [columns[name] for name in dummies])
        levels = [level_text(level) for level in dummies.values()]
        if others := [level_text(level) for level in term.levels if level not in dummies.values()]:
            counts, levels = np.vstack([groups.counts - counts.sum(axis=0), counts]), [" or ".join(others), *levels]
        lacking = (counts == 0) & failed[:, at].any(axis=1)
        absent += [f"{term.variable} = {level}" for level, row in zip(levels, lacking, strict=True) if row.any()]
        failed[np.ix_(lacking.any(axis=0), at)] = False
    rest = [name for name, fails in zip(names, failed.T, strict=True) if fails.any()]
    causes = [f"no rows of {listing(absent)}"] * bool(absent) + [f"a constant or collinear {listing(rest)}"] * bool(
        rest
    )
    return ", or ".join(causes)


def _check_enough(n_groups: int, by: str, k: int, spare: int, lost: Mapping[str, int], why: str = "") -> None:
    if n_groups < 2:
        dropped = f" (dropped: {_lost_text(lost)})" if lost else ""
        raise EstimationError(
            f"A regression for each {by} has {counted(k, 'coefficient')}, and needs {counted(k + spare, 'row')} with "
            f"no collinear regressor. At least two groups must have them, and {n_groups} did{dropped}.{why} "
            "Use fewer regressors, or pool the groups with plm."
        )


def _warn_dropped(labels: pd.Index, by: str, cause: str) -> None:
    shown = listing(map(level_text, labels))
    warn(f"Dropped {counted(len(labels), 'group')} by {by} with {cause}: {shown}. See .dropped.", DataWarning)


def _lost_text(lost: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {reason}" for reason, count in lost.items())


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GroupResult(OneOrSeveral):
    """A model made of a regression in each unit or period: a `Result` that also has `by_group`.

    Example:
        >>> fp.pvcm("invest ~ value", fp.datasets.grunfeld(), index=("firm", "year")).by_group.shape
        (11, 2)
    """

    _labels: pd.Index
    _group_coef: Array
    _group_se: Array
    _lost: Mapping[str, int]
    _predicts: str | None
    """With the "mean" coefficients, or each group's "own"; None where the sample itself gives a regressor."""

    @property
    def by_group(self) -> pd.DataFrame:
        """The least-squares coefficients of each group: a row for a group, a column for a coefficient."""
        return pd.DataFrame(self._group_coef, self._labels.copy(), self._index.copy(), copy=True)

    @property
    def by_group_se(self) -> pd.DataFrame:
        """The classical standard errors of `by_group`; NaN for a group with as many coefficients as rows."""
        return pd.DataFrame(self._group_se, self._labels.copy(), self._index.copy(), copy=True)

    def _facts(self) -> Facts:
        facts, lost = super()._facts(), f" (groups dropped: {_lost_text(self._lost)})" if self._lost else ""
        panel = panel_of(self._core.kept_design("summary").sample).shape()
        facts[1:1] = [("Panel", panel), ("Regressions", f"{len(self._labels):,}, by {self._labels.name}{lost}")]
        return facts

    def fixef(self) -> dict[str, pd.Series]:
        """Refuse: the groups' intercepts are in `by_group`, and effects absorbed in each group are not kept."""
        self._refuse_if_absorbing("fixef")
        return super().fixef()

    def _refuse_if_absorbing(self, member: str) -> None:
        if self._core.kept_design(member).effects:
            self._core.refuse(member, f"its effects differ in each {self._labels.name}. Write them as factor() terms")

    def _linear_prediction(self, newdata: Any) -> pd.Series:
        self._refuse_if_absorbing("predict with new data")
        if self._predicts is None:
            self._core.refuse(
                "predict with new data", "it is fitted on the period means, or the trend, of its own sample"
            )
        if self._predicts == "mean":
            return super()._linear_prediction(newdata)
        new, by = self._core.kept_design("predict").recipe.replay(newdata), str(self._labels.name)
        at, columns = known_positions(by, new.sample.frame.factor(by), self._labels), dict(zip(*new.x, strict=True))
        with np.errstate(invalid="ignore"):
            values = sum(self._group_coef[at, j] * columns[name] for j, name in enumerate(self._core.names))
        complete = np.all([at >= 0, *map(np.isfinite, new.x.columns)], axis=0)
        return new.sample.spread(np.where(complete, values, np.nan), "predicted")


def group_result(
    grouped: Grouped,
    estimator: str,
    coef: Array,
    estimate: Estimate,
    resid: Array,
    *,
    traits: Traits,
    predicts: str | None,
    effect: str | None,
    r2: float | None = None,
    notes: Sequence[str] = (),
    tests: Mapping[str, Any] | None = None,
) -> GroupResult:
    """Make the result. `coef` belongs to the last columns of the regressions; the others are not reported.

    `effect` names the fixed effects that the groups' own intercepts, if there are any, stand for.
    """
    design, shown = grouped.design, slice(len(grouped.x.names) - coef.size, None)
    if grouped.collinear:
        names = listing(grouped.collinear, 12)
        warn(f"Removed {names}: constant or collinear within every {grouped.by}. See .collinear.", CollinearityWarning)
    stats, group_se = residual_stats(design, resid), np.sqrt(np.einsum("gjj->gj", grouped.variances))[:, shown]
    has_df = grouped.df.max() > 0
    if has_df and (perfect := perfect_fit_note(design, stats["ssr"])):
        notes = [*notes, *perfect]
    else:
        estimate = _without_constant_estimates(estimate, grouped, shown)
    info = assemble.describe(design, estimator, ("r2", "n_units", "n_periods"), notes)
    if not design.formula.intercept:
        effect = "time" if effect == "twoways" else None
    core = assemble.core_from(
        design,
        dataclasses.replace(info, effects=panel_of(design.sample).sizes(effect) | info.effects),
        grouped.x.names[shown],
        coef,
        (traits, estimate),
        collinear=tuple(grouped.collinear),
        stats={**stats, **({} if r2 is None else {"r2": r2}), **(tests or {})},
        resid=resid,
    )
    return GroupResult(
        core,
        _labels=grouped.groups.labels.rename(grouped.by),
        _group_coef=grouped.fits.coef[:, shown],
        _group_se=group_se,
        _lost=grouped.lost,
        _predicts=predicts,
    )


def _without_constant_estimates(estimate: Estimate, grouped: Grouped, shown: slice) -> Estimate:
    """Show no variance where the groups' estimates differ by rounding alone, which would print as certainty."""
    fits, weights = grouped.fits, grouped.design.weights
    outcome_ss = group_sums(grouped.groups, [grouped.y**2], weights)[0]
    rounding = _ROUNDING * np.sqrt(np.einsum("gjj,g->gj", fits.bread, outcome_ss))
    same = (np.ptp(fits.coef, axis=0) <= np.median(rounding, axis=0))[shown]
    cause = f"is the same for every {grouped.by} by construction, as the intercept of centred variables is"
    matrix, notes = without_variances(estimate.matrix, same, "The standard error", cause)
    return dataclasses.replace(estimate, matrix=matrix, notes=(*estimate.notes, *notes))


def mean_group(coefs: Array) -> tuple[Array, Estimate]:
    """Give the mean of the groups' (G, k) coefficients, and their covariance over G."""
    deviations, n_groups = coefs - coefs.mean(axis=0), len(coefs)
    return coefs.mean(axis=0), Estimate(deviations.T @ deviations / (n_groups * (n_groups - 1)), np.inf, "Mean group")
