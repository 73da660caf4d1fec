"""Estimate the variances of random effects, and of the noise beside them.

Three methods equate quadratic forms in preliminary residuals to their expectations (Baltagi and Chang 1994;
Wansbeek and Kapteyn 1989). Q removes the effects, B replaces values by a group's means, and D holds dummies.
Under weights the noise has variance idios / weight, and every sum is weighted.
"""

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fepanel._absorb import Absorber, Effect
from fepanel._algebra.by_group import group_masses, group_means
from fepanel._algebra.least_squares import Basis, LinearFit, find_basis, sum_of_squares
from fepanel._design import Design
from fepanel._estimators.static.likelihood import most_likely_variances
from fepanel._fitting.panel import panel_of
from fepanel._fitting.transforms import Regression, averaged, demeaned, in_levels
from fepanel._rows import Groups, gram, group_sums, residuals, take
from fepanel._support import Array, listing
from fepanel.errors import EstimationError, OptionError


class Moment(NamedTuple):
    """A quadratic form, and the multiple of each variance, the noise's first, in its expectation."""

    value: float
    multiples: list[float]


class VarianceModel:
    """A model in levels with the groupings of its random effects, and the sums that the methods share."""

    def __init__(self, design: Design, effect: str, dfcor: int | None = None) -> None:
        panel = panel_of(design.sample)
        self.design, self.levels, self.effect, self.weights = design, in_levels(design), effect, design.weights
        self.names, self.groups = list(panel.along(effect)), list(panel.along(effect).values())
        self.n = design.y.size
        self.rank_q = self.n - sum(groups.n_levels for groups in self.groups) + len(self.groups) - 1
        self.is_balanced = panel.is_balanced and (self.weights is None or np.ptp(self.weights) == 0)
        if dfcor not in (None, 3) and not self.is_balanced:
            raise OptionError(
                f"random_dfcor={dfcor} needs a balanced panel with equal weights, and the sample has "
                f"{panel.shape()}. Leave it out, or use random_dfcor=3."
            )
        self.dfcor = dfcor

    @cached_property
    def within(self) -> Regression:
        """The same columns with the effects removed, which leaves nothing of an intercept."""
        return demeaned(dataclasses.replace(self.design, effects=tuple(map(Effect, self.groups))))

    @cached_property
    def within_fit(self) -> LinearFit:
        """The fixed-effects fit."""
        fit = self.within.solve()
        if self.rank_q <= len(fit.names):
            raise EstimationError(
                "The within regression has no degrees of freedom left, so the effects cannot be told from the noise. "
                'Use more periods or fewer regressors, or model="pooling".'
            )
        return fit

    def masses(self, groups: Groups) -> Array:
        """Give the diagonal of D'D."""
        return group_masses(groups, self.weights)

    def resid(self, fit: LinearFit) -> Array:
        """Give y - Xb in levels."""
        return residuals(self.levels.block[0], self.levels.x[fit.basis.kept], fit.coef)

    def between_products(self, groups: Groups, block: Array) -> Array:
        """Give X'BX."""
        return gram(group_means(groups, block, self.weights), self.masses(groups))

    def regrouped(self, means: Array, groups: Groups, other: Groups) -> Array:
        """Give D'BX for the dummies of `other`, from the means of X in `groups`."""
        if groups is other:
            return means * self.masses(groups)
        return group_sums(other, take(means, groups.codes), self.weights)

    def overlap(self, groups: Groups, other: Groups) -> float:
        """Give tr(B D D') for the dummies of `other`."""
        if groups is other:
            return self.masses(groups).sum()
        squares = None if self.weights is None else self.weights**2
        return (group_masses(groups, squares) / self.masses(groups)).sum()


def _basis_of(regression: Regression, fit: LinearFit) -> Basis:
    """Give the basis of the regressors themselves, where the fit's is that of their projection."""
    return find_basis(regression.x, regression.weights, regression.x_floors) if len(regression.z) else fit.basis


def _within_moment(layout: VarianceModel) -> Moment:
    fit = layout.within_fit
    return Moment(fit.ssr, [layout.rank_q - len(fit.names)] + [0.0] * len(layout.groups))


def _n_slopes(fit: LinearFit) -> int:
    return len(fit.names) - ("Intercept" in fit.names)


def _divided(layout: VarianceModel, sums: list[tuple[float, int]]) -> Array:
    """Use the textbook's divisors. The within sum of squares and each between one come with their fits' slopes."""
    (within_ss, slopes), *between = sums
    counted = layout.dfcor == 2
    divisors = [layout.n if layout.dfcor == 0 else layout.rank_q - counted * slopes]
    divisors += [g.n_levels - counted * (k + 1) for g, (_, k) in zip(layout.groups, between, strict=True)]
    if min(divisors) < 1:
        raise EstimationError("random_dfcor=2 leaves no degrees of freedom with this many slopes. Use random_dfcor=1.")
    idios, *squares = np.array([within_ss, *(value for value, _ in between)]) / divisors
    return np.array([idios, *((s - idios) / layout.masses(g)[0] for s, g in zip(squares, layout.groups, strict=True))])


def _balanced(layout: VarianceModel, within_ss: float, resid: Array, fit: LinearFit) -> Array:
    between = [layout.between_products(groups, resid[None]).item() for groups in layout.groups]
    return _divided(layout, [(value, _n_slopes(fit)) for value in (within_ss, *between)])


def solved(layout: VarianceModel, moments: list[Moment]) -> Array:
    """Equate the forms to their expectations."""
    multiples = np.array([moment.multiples for moment in moments])
    scale = np.array([layout.n] + [layout.masses(layout.groups[0]).sum()] * (len(moments) - 1))
    if np.linalg.matrix_rank(multiples / scale, 1e-11) < len(moments):
        raise EstimationError(
            "The variance components cannot be told apart: the regressors explain the effects, or the groups are "
            'too few. Remove dummies for the groups whose effects are random, or use model="within".'
        )
    return np.linalg.solve(multiples, [moment.value for moment in moments])


def _between_df(name: str, groups: Groups, fit: LinearFit) -> int:
    if groups.n_levels <= len(fit.names):
        raise EstimationError(
            f"The Swamy-Arora method regresses the {groups.n_levels:,} means by {name} on as many coefficients, "
            'which leaves no degrees of freedom. Use random_method="walhus" or "amemiya", or fewer regressors.'
        )
    return groups.n_levels - len(fit.names)


def _stata(layout: VarianceModel, by_size: bool) -> Array:
    """Take the residuals of the unweighted between regression, and sum their squares as they are, or `by_size`."""
    (groups,), within = layout.groups, _within_moment(layout)
    means, idios = averaged(layout.levels, groups), within.value / within.multiples[0]
    fit, sizes = means.solve(), layout.masses(groups)
    df = _between_df(layout.names[0], groups, fit)
    if not by_size:
        return np.array([idios, fit.ssr / df - idios * np.mean(1 / sizes)])
    x = np.asarray(fit.basis.values)
    explained = np.linalg.solve(gram(x, sizes), gram(x, sizes**2)).trace()
    return np.array([idios, (sizes @ fit.resid**2 - df * idios) / (layout.n - explained)])


def _maximum_likelihood(layout: VarianceModel) -> Array:
    _within_moment(layout)  # It refuses a model whose effects cannot be told from the noise.
    return most_likely_variances(layout.levels, layout.groups[0])


def _swamy_arora(layout: VarianceModel) -> Array:
    moments, slopes = [_within_moment(layout)], [_n_slopes(layout.within_fit)]
    for name, groups in zip(layout.names, layout.groups, strict=True):
        between = averaged(layout.levels, groups, by_size=True)
        fit = between.solve()
        df, basis = _between_df(name, groups, fit), _basis_of(between, fit)
        explained = [np.vdot(basis.bread, gram(layout.regrouped(basis.values, groups, h))) for h in layout.groups]
        multiples = [layout.overlap(groups, h) - part for h, part in zip(layout.groups, explained, strict=True)]
        moments.append(Moment(fit.ssr, [df, *multiples]))
        slopes.append(_n_slopes(fit))
    if layout.dfcor not in (None, 3):
        return _divided(layout, [(moment.value, k) for moment, k in zip(moments, slopes, strict=True)])
    return solved(layout, moments)


def complete_within_fit(layout: VarianceModel) -> LinearFit:
    """Give the fixed-effects fit for Amemiya's method, which needs it to have every slope."""
    fit = layout.within_fit
    lost = [name for name in fit.collinear if name != "Intercept"]
    if lost:  # One that is collinear in levels leaves the model, and one that completes a constant is the intercept.
        levels = layout.levels
        columns = np.vstack([np.ones(levels.x.shape[1]), levels.x])
        kept = find_basis(columns, layout.weights, np.append(0.0, levels.x_floors)).kept
        lost = [name for j, name in enumerate(levels.names, 1) if name in lost and j in kept]
    if lost:
        raise EstimationError(
            f'random_method="amemiya" starts from the within regression, and {listing(lost)} has no within variation '
            'of its own. Use random_method="swar" or "walhus".'
        )
    return fit


def _amemiya(layout: VarianceModel) -> Array:
    fit, weights = complete_within_fit(layout), layout.weights
    resid = layout.resid(fit)
    resid -= np.average(resid, weights=weights)
    if layout.is_balanced and layout.dfcor != 3:
        return _balanced(layout, fit.ssr, resid, fit)
    basis = _basis_of(layout.within, fit)
    x = layout.levels.x[fit.basis.kept]
    x = basis.to_coef.T @ (x - np.average(x, axis=1, weights=weights, keepdims=True)) if len(x) else x
    centring = [(layout.masses(h) ** 2).sum() / layout.masses(h).sum() for h in layout.groups]
    moments = [_within_moment(layout)]
    for groups in layout.groups:
        noise = groups.n_levels - 1 + float(np.vdot(basis.bread, layout.between_products(groups, x)))
        effects = [layout.overlap(groups, h) - part for h, part in zip(layout.groups, centring, strict=True)]
        moments.append(Moment(layout.between_products(groups, resid[None]).item(), [noise, *effects]))
    return solved(layout, moments)


def _wallace_hussain(layout: VarianceModel) -> Array:
    fit, weights = layout.levels.solve(), layout.weights
    basis, absorber = _basis_of(layout.levels, fit), Absorber([Effect(g) for g in layout.groups], weights)
    within_ss = sum_of_squares(absorber.demean([fit.resid]).values[0], weights)
    if layout.is_balanced and layout.dfcor != 3:
        return _balanced(layout, within_ss, fit.resid, fit)
    x = np.linalg.cholesky(basis.bread).T @ basis.values  # Orthonormal, so that (X'X)^-1 drops out of the traces.
    sums = [group_sums(h, x, weights) for h in layout.groups]
    products = gram(absorber.demean(x).values, weights)
    effects = [float(np.vdot(products, gram(s))) for s in sums]
    moments = [Moment(within_ss, [layout.rank_q - products.trace(), *effects])]
    for groups in layout.groups:
        means, products = group_means(groups, x, weights), layout.between_products(groups, x)
        effects = [
            layout.overlap(groups, h)
            - float(2 * np.vdot(s, layout.regrouped(means, groups, h)) - np.vdot(products, gram(s)))
            for h, s in zip(layout.groups, sums, strict=True)
        ]
        value = layout.between_products(groups, fit.resid[None]).item()
        moments.append(Moment(value, [groups.n_levels - products.trace(), *effects]))
    return solved(layout, moments)


def _nerlove(layout: VarianceModel) -> Array:
    fit = layout.within_fit
    fixed = Absorber([Effect(groups) for groups in layout.groups], layout.weights).coefficients(layout.resid(fit))
    found = [fit.ssr / layout.n]
    for groups, values in zip(layout.groups, fixed, strict=True):
        shares = layout.masses(groups) / layout.masses(groups).sum()
        spread = shares @ (values[:, 0] - shares @ values[:, 0]) ** 2
        found.append(spread * groups.n_levels / (groups.n_levels - 1))
    return np.array(found)


def _wooldridge(layout: VarianceModel) -> Array:
    if len(layout.groups) > 1:
        raise OptionError('random_method="wooldridge" has one random effect. For effect="twoways", use "swar".')
    fit, (groups,) = layout.levels.solve(), layout.groups
    weights, k = np.ones(layout.n) if layout.weights is None else layout.weights, len(fit.names)
    pairs = int(groups.counts.astype(np.int64) @ (groups.counts - 1)) // 2
    if pairs <= k:
        raise EstimationError(
            f"Only {pairs:,} pairs of rows share a {layout.names[0]}, too few to estimate its variance. "
            'Use model="pooling".'
        )
    block = np.array([fit.resid * weights, weights])
    products, mass = (group_sums(groups, block) ** 2).sum(axis=1) - (block**2).sum(axis=1)
    shared = products / mass * pairs / (pairs - k)
    return np.array([fit.ssr / (layout.n - k) - max(shared, 0.0) * weights.mean(), shared])


METHODS: dict[str, tuple[str, Callable[[VarianceModel], Array]]] = {
    "swar": ("Swamy-Arora", _swamy_arora),
    "amemiya": ("Amemiya", _amemiya),
    "walhus": ("Wallace-Hussain", _wallace_hussain),
    "nerlove": ("Nerlove", _nerlove),
    "wooldridge": ("Wooldridge", _wooldridge),
    "stata": ("Swamy-Arora, as in Stata", partial(_stata, by_size=False)),
    "stata_sa": ("Swamy-Arora, as with Stata's sa", partial(_stata, by_size=True)),
    "ml": ("maximum likelihood", _maximum_likelihood),
}
"""Each method's name, and its estimates of the noise's variance and then each effect's, which may be negative."""
