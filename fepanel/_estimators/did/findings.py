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
from fepanel._support import Array, caveat, counted, listing
from fepanel.errors import OptionError
from fepanel.vcov import Estimate, SmallSample
from fepanel.vcov._cluster import clustered
from fepanel.vcov._draws import Draws
from fepanel.vcov._given import GivenMatrix
from fepanel.vcov._resolve import estimate_covariance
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
    """The rows of the `Influence` as scores, or only their covariance."""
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

    def averaged(self, by: str, names: tuple[str, ...], shares: Array) -> Core:
        """Give the core of some averages."""
        source, draws = self.source(by), self.draws
        core = (
            _of_scores(source, names, shares) if isinstance(source, Scored) else _of_regression(source, names, shares)
        )
        if draws is None:
            return core
        # Each draw's cells are averaged by its own sizes.
        width, chosen = 2 * shares.shape[1], (shares > 0).T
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
    if len(sums) <= _MOST_IN_A_MATRIX and 2 * len(sums) < sums.shape[1] and covariance == clustered((study.grouping,)):
        errors = estimate_covariance(covariance, fit.mixed(np.eye(len(sums))))
    return Scored(core, found.cells, errors, size_row, float(1e-12 * np.ptp(design.y) + 1e-15 * abs(design.y.max())))


def _of_scores(source: Scored, names: tuple[str, ...], shares: Array) -> Core:
    weights, errors, covariance = (
        gradients(source.cells, shares, source.size_row),
        source.errors,
        source.core.covariance,
    )
    assert covariance is not None
    if isinstance(errors, Estimate):
        estimate = errors.combined(weights)
        np.fill_diagonal(estimate.matrix, np.maximum(estimate.matrix.diagonal(), 0.0))
    else:
        estimate = estimate_covariance(covariance, replace(errors.mixed(weights), names=names))
    if exact := [name for name, v in zip(names, estimate.matrix.diagonal(), strict=True) if v <= source.noise**2]:
        note = f"The rows behind {listing(exact, 3)} are fitted perfectly, so those standard errors mean nothing."
        note = caveat(note, advice="Check that the outcome varies, and that the cohorts have several units.")
        estimate = replace(estimate, notes=(*estimate.notes, note))
    return replace(source.core, names=names, coef=shares @ source.cells.estimate, estimate=estimate)


def _of_regression(source: ByRegression, names: tuple[str, ...], shares: Array) -> Core:
    full = core_of(source.model)
    sizes = [{full.names[source.columns[j]]: row[j] for j in np.flatnonzero(row)} for row in shares]
    return averaged_core(full, Averages(dict(zip(names, sizes, strict=True)), frozenset(full.names), (), ("", "")))
