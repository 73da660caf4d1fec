"""From what a method returns to the core of any average of its cells."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fepanel._design import Design
from fepanel._estimators.did.cells import Cells, Labels, cell_names, gradients, labels_of
from fepanel._estimators.did.method import ByInfluence, ByRegression, Method
from fepanel._estimators.did.sample import Staggered, cohort_facts
from fepanel._fitting import assemble
from fepanel._results import Core, core_of
from fepanel._results.averaged import Averages, averaged_core
from fepanel._support import Array, caveat, counted, listing, require_memory
from fepanel.errors import OptionError
from fepanel.vcov import Estimate, SmallSample
from fepanel.vcov._cluster import clustered
from fepanel.vcov._draws import Draws
from fepanel.vcov._given import GivenMatrix
from fepanel.vcov._resolve import estimate_covariance
from fepanel.vcov._rooted import Rooted
from fepanel.vcov._score_fit import ScoreFit
from fepanel.vcov._traits import Traits

# The cells' covariance is kept in place of their scores if it is far smaller, and has at most this many rows.
_MOST_IN_A_MATRIX = 1500


class AveragesCore(Core):
    """The core of a method that is no one regression. Its design only describes the sample."""

    def kept_structure(self, member: str) -> Design:
        """Refuse the `member` that needs a regression."""
        self.refuse(member, 'it is not one regression. Use method="twfe" or "sunab"')


class Scored(NamedTuple):
    """Estimates that came with their influence."""

    core: Core
    """All but the coefficients and the rows."""
    cells: Cells
    errors: Estimate | ScoreFit
    """The rows of the `Influence` as scores, or only their covariance, or its root."""
    size_row: Array | None
    noise: float
    """A standard error up to this is rounding error."""


class Findings(NamedTuple):
    """All that a method found."""

    labels: Labels
    estimates: Scored | ByRegression
    att: Scored | ByRegression | None
    """The overall effect of a method that pools the cohorts."""
    draws: Draws | None = None

    def source(self, by: str) -> Scored | ByRegression:
        """Give the estimates that an average is made of."""
        return self.att if by == "att" and self.att is not None else self.estimates

    def each(self, change: Callable[[Any], Any]) -> "Findings":
        """Change the estimates, and the overall effect."""
        return self._replace(estimates=change(self.estimates), att=self.att and change(self.att))

    def recorded(self) -> dict[str, float]:
        """Give the cells' estimates and then their sizes, and the same of any overall effect, for a bootstrap."""
        recorded = dict[str, float]()
        for prefix, source in (("", self.estimates), ("overall ", self.att)):
            if source is not None:
                names = [prefix + name for name in cell_names(self.labels, source.cells.relative, source.cells.cohort)]
                recorded |= dict(zip(names, source.cells.estimate, strict=True))
                recorded |= dict(zip((f"{name}'s size" for name in names), source.cells.size, strict=True))
        return recorded

    def averaged(self, by: str, names: tuple[str, ...], shares: Any) -> Core:
        """Give the core of some averages."""
        source, draws = self.source(by), self.draws
        core = (
            _of_scores(source, names, shares) if isinstance(source, Scored) else _of_regression(source, names, shares)
        )
        if draws is None:
            return core
        # Each draw's cells are averaged by its own sizes.
        width, chosen = 2 * shares.shape[1], (shares > 0).T.astype(float)
        estimates, sizes = np.hsplit(draws.values[:, -width:] if source is self.att else draws.values[:, :width], 2)
        estimate = draws.estimate((estimates * sizes) @ chosen / (sizes @ chosen))
        return replace(core, estimate=estimate, covariance=draws.bootstrap, draws=draws, counts_clusters=False)


def findings_of(study: Staggered, method: Method) -> tuple[Findings, Design | None]:
    """Run a method. Also give the design of its rows, unless a regression holds that."""
    found: Any = method.estimate(study)
    estimates, att = found if method.pools_cohorts else (found, None)
    if isinstance(estimates, ByRegression):
        return Findings(labels_of(study), estimates, att), None
    return Findings(labels_of(estimates.study), _scored(estimates), att and _scored(att)), estimates.study.design


def _scored(found: ByInfluence) -> Scored:
    study, design, (sums, size_row) = found.study, found.study.design, found.influence
    assemble.warn_collinear(found.collinear)
    notes = [
        caveat(f"Left out {counted(len(names), 'cohort-by-period effect')} in which {reason}: {listing(names, 12)}.")
        for reason, names in found.unknown.items()
    ]
    if found.lone:
        note = (
            f"In {counted(len(found.lone), 'effect')} ({listing(found.lone, 6)}) the treated or their controls are "
            f"in effect one cluster of {'^'.join(study.grouping)}, whose own error clustering cannot see. Standard "
            "errors that rest on them may be far too small."
        )
        notes.append(caveat(note, advice="Do not test those effects, or leave them out by window= or subset=."))
    covariance, traits = study.settings.covariance, Traits(family="did", resamples=True)
    if isinstance(covariance, GivenMatrix):
        raise OptionError('This method is not one regression, so it takes no matrix. Use method="twfe" or "sunab".')
    controls = "not yet treated" if study.choices["control"] == "not_yet" else "never treated"
    core = AveragesCore(
        info=assemble.describe(design, study.label, (), notes),
        nobs=design.nobs,
        names=(),
        coef=np.zeros(0),
        estimate=Estimate(np.zeros((0, 0)), np.inf, ""),
        traits=traits,
        covariance=covariance,
        dropped=design.sample.dropped,
        collinear=tuple(found.collinear),
        facts=(*cohort_facts(study), ("Control units", controls), *found.facts),
        stats={"my": float(design.y.mean())},
    )
    fit = ScoreFit.of(design.sample, sums, np.eye(0), traits, SmallSample(k_adj=False, g_adj=False), study.grouping)
    errors: Estimate | ScoreFit = fit
    if covariance == clustered((study.grouping,)) and len(sums):
        errors = Rooted.of(sums, estimate_covariance(covariance, fit.mixed(np.eye(1, len(sums)))))
        if len(sums) <= _MOST_IN_A_MATRIX and 2 * len(sums) < sums.shape[1]:
            errors = replace(errors, matrix=errors.matrix)
    noise = 1e-11 * np.ptp(design.y) + 1e-15 * max(design.y.max(), -design.y.min())
    return Scored(core, found.cells, errors, size_row, float(noise))


def _of_scores(source: Scored, names: tuple[str, ...], shares: Any) -> Core:
    estimate = _combined(source, names, gradients(source.cells, shares, source.size_row))
    coef, exact = shares @ source.cells.estimate, estimate.variances <= source.noise**2
    if exact.any():  # Rounding error must get no test.
        note = (
            f"The rows behind {listing([names[j] for j in np.flatnonzero(exact)], 3)} are fitted perfectly, so those "
            "have no standard error."
        )
        advice = "Check that the outcome varies, that no control fixes it, and that the cohorts have several units."
        estimate = _without_errors(estimate, exact, caveat(note, advice=advice))
        coef[exact & (np.abs(coef) <= source.noise)] = 0.0
    return replace(source.core, names=names, coef=coef, estimate=estimate)


def _combined(source: Scored, names: tuple[str, ...], weights: Any) -> Estimate:
    errors, covariance = source.errors, source.core.covariance
    if isinstance(errors, Rooted) and errors.root is not None:
        root = weights @ errors.root
        if 2 * root.shape[1] < len(root):
            return Rooted.of(root, errors)
        return replace(errors, matrix=root @ root.T)
    require_memory(4 * len(names) * weights.shape[1], f"Showing {len(names):,} effects", "Narrow window=.")
    if isinstance(errors, ScoreFit):
        assert covariance is not None
        return estimate_covariance(covariance, replace(errors.mixed(weights.toarray()), names=names))
    estimate = errors.combined(weights.toarray())
    np.fill_diagonal(estimate.matrix, np.maximum(estimate.variances, 0.0))
    return estimate


def _without_errors(estimate: Estimate, exact: Array, note: str) -> Estimate:
    notes = (*estimate.notes, note)
    if isinstance(estimate, Rooted) and estimate.root is not None:
        like = replace(estimate, matrix=np.zeros((0, 0)), notes=notes)
        return Rooted.of(estimate.root, like, np.where(exact, np.nan, estimate.variances))
    return replace(estimate, matrix=np.where(exact | exact[:, None], np.nan, estimate.matrix), notes=notes)


def _of_regression(source: ByRegression, names: tuple[str, ...], shares: Any) -> Core:
    full = core_of(source.model)
    rows = zip(np.split(shares.indices, shares.indptr[1:-1]), np.split(shares.data, shares.indptr[1:-1]), strict=True)
    sizes = [{full.names[source.columns[j]]: share for j, share in zip(*row, strict=True)} for row in rows]
    return averaged_core(full, Averages(dict(zip(names, sizes, strict=True)), frozenset(full.names), (), ("", "")))
