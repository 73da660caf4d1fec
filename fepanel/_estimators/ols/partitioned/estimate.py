"""Fit one model in passes: the levels, the sums, and the scores."""

import dataclasses
from functools import partial
from typing import cast

import numpy as np

from fepanel._data import TimeStep
from fepanel._estimators.ols.partitioned.result import PartitionedIVResult, PartitionedResult
from fepanel._fitting.iv import excluded_instruments, fit_iv
from fepanel._fitting.linear import Linear, check_not_empty, fit_ols
from fepanel._fitting.options import Settings
from fepanel._fitting.partitioned import Scanned
from fepanel._partitions.compressed import COLLINEAR, CompressedRows
from fepanel._partitions.design import PartitionedDesign
from fepanel._partitions.effects import EffectFinder
from fepanel._partitions.fit import SummedFit
from fepanel._partitions.regression import Builder, regress
from fepanel._partitions.scores import Scores, sum_scores
from fepanel._results import Core, Squares
from fepanel._results.instruments.weak import auxiliary_fit, rank_combinations
from fepanel._results.prediction.determined import Identity
from fepanel._results.prediction.effects import FixedEffects
from fepanel._rows import gram
from fepanel._support import Array
from fepanel.vcov import IID, Fit
from fepanel.vcov._regression_fit import RegressionFit
from fepanel.vcov._resolve import estimate_covariance


class Estimation:
    """The passes after the first, and the result that they give."""

    def __init__(self, scanned: Scanned, settings: Settings, step: TimeStep) -> None:
        self._scanner, self._model, self._sample, self._design = scanner, model, sample, design = scanned
        self._settings, self._time_step = settings, step
        self._has_intercept = model.formula.estimates_intercept
        if not model.formula.endogenous:
            check_not_empty(design)
        columns = design.endogenous.joined(design.x.without_intercept()).joined(excluded_instruments(design))
        self._within = regress(scanner, Builder.of(model, sample, design, columns), sample, settings.stopping)
        self._crossings = self._within.crossings
        terms = model.formula.effects
        self._finder = EffectFinder(terms, self._within, self._crossings.tables) if terms else None
        # The tables are the largest thing that the driver holds, and the last pass does not need them.
        self._crossings.tables.clear()
        self._within = self._within._replace(system=None)  # type: ignore[arg-type]

    def result(self) -> PartitionedResult:
        """Fit the compressed rows as if they were the data, then replace their scores with sums of the real ones."""
        design, is_iv = self._design, bool(self._model.formula.endogenous)
        intercept = 1 + len(design.endogenous.names) if self._has_intercept else None
        compressed = CompressedRows(self._within, bool(design.effects), intercept)
        problem = design, compressed.columns, self._settings._replace(covariance=IID())
        iv = fit_iv(*problem) if is_iv else None
        drafts: dict[str | None, Linear] = {None: iv.second if iv else fit_ols(*problem)}
        drafts.update(iv.first.items() if iv else ())
        fits = [draft.core.kept_regression("feols") for draft in drafts.values()]
        combinations = rank_combinations(iv.excluded) if iv else []
        auxiliary = {tuple(c): auxiliary_fit(fits[1:], c, fits[0].resid) for c in combinations}
        equations = [compressed.combination(fit.resid, fit.basis, fit.loading) for fit in [*fits, *auxiliary.values()]]
        crossings = list(self._crossings.found.values())
        scores = sum_scores(self._scanner, self._within.builder, self._sample, equations, crossings)
        own, *others = map(partial(self._finished, compressed), drafts.values(), scores, drafts)
        if iv is None:
            return PartitionedResult(*own)
        stages = {name: PartitionedResult(*parts) for name, parts in zip(iv.first, others, strict=True)}
        summed = dict(zip(auxiliary, map(self._summed, auxiliary.values(), scores[len(fits) :]), strict=True))
        return PartitionedIVResult(*own, _first_stage=stages, _excluded=iv.excluded, _summed=summed)

    def _finished(
        self, compressed: CompressedRows, draft: Linear, scores: Scores, outcome: str | None
    ) -> tuple[Core, Squares, FixedEffects | None, float, float]:
        """Give the parts of one equation's result. `outcome` names the column that a first stage explains."""
        model, core = self._model, draft.core
        fit, design = self._summed(core.kept_regression("feols"), scores), cast("PartitionedDesign", core.design)
        weights = None if model.weights is None else "frequency" if model.frequency else "analytic"
        finished = dataclasses.replace(
            core,
            info=dataclasses.replace(core.info, weights=weights),
            estimate=estimate_covariance(self._settings.covariance, fit),
            design=design.emptied(self._relation(compressed, core)),
            traits=dataclasses.replace(core.traits, resamples=False),
            resid=None,
            fit=fit,
            covariance=self._settings.covariance,
            on_partitions=True,
            stats={**core.stats, **({} if weights == "analytic" else self._outcome_mean(outcome))},
        )
        effects = self._finder.of(self._net_of_slopes(core, outcome)) if self._finder else None
        return finished, draft.squares, effects, self._within.mass, self._sample.log_weights

    def _relation(self, compressed: CompressedRows, draft: Core) -> Identity:
        shares = compressed.relation(draft.names, draft.collinear)
        combination = np.array([0.0, *(shares.get(name, 0.0) for name in self._within.builder.names)])
        return Identity(shares, COLLINEAR, self._finder.of(combination) if self._finder and shares else None)

    def _outcome_mean(self, outcome: str | None) -> dict[str, float]:
        """Give the fit statistic "my", unless the sums are of the outcome less an offset."""
        place = [None, *self._within.builder.names].index(outcome)
        return {} if self._model.offsets and not place else {"my": float(self._within.means[place])}

    def _summed(self, fit: RegressionFit, scores: Scores) -> SummedFit:
        shared, sample = {field.name: getattr(fit, field.name) for field in dataclasses.fields(Fit)}, self._sample
        # Under large means the basis is orthonormal only up to rounding, so its bread is taken from it as it is.
        shared["_basis_bread"] = np.linalg.inv(gram(fit.basis))
        return SummedFit(
            **shared,
            _scores=scores,
            _n_cells={keys: crossing.n_cells for keys, crossing in self._crossings.found.items()},
            _times={key: (sample.labels[key], rows) for key, rows in sample.all_levels.items()},
            _time_step=self._time_step,
        )

    def _net_of_slopes(self, draft: Core, outcome: str | None) -> Array:
        """Give y - Xb as a combination of the columns."""
        place = {name: j for j, name in enumerate([None, *self._within.builder.names])}
        combination = np.zeros(len(self._within.builder.shifts))
        combination[[place[name] for name in draft.names]] = -draft.coef
        combination[place[outcome]] += 1.0
        return combination
