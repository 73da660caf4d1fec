"""Fit one model in passes: the levels, the sums, and the scores."""

import dataclasses
from functools import partial
from typing import Any, cast

import numpy as np

from fepanel._absorb import Effect
from fepanel._data import PanelIndex, TimeStep
from fepanel._design import Designer, Matrix
from fepanel._estimators.ols.partitioned.crossings import Crossings
from fepanel._estimators.ols.partitioned.effects import EffectFinder
from fepanel._estimators.ols.partitioned.fit import LevelsOnly, NoRows, SummedFit
from fepanel._estimators.ols.partitioned.reduce import Scanner
from fepanel._estimators.ols.partitioned.result import Outline, PartitionedIVResult, PartitionedResult
from fepanel._estimators.ols.partitioned.rows import Model
from fepanel._estimators.ols.partitioned.scores import Scores, sum_scores
from fepanel._estimators.ols.partitioned.singletons import emptied_levels
from fepanel._estimators.ols.partitioned.stand_in import COLLINEAR, StandIn
from fepanel._estimators.ols.partitioned.survey import Survey, take_survey
from fepanel._estimators.ols.partitioned.within import Builder, remove_effects
from fepanel._fitting.iv import excluded_instruments, fit_iv
from fepanel._fitting.linear import Linear, check_not_empty, fit_ols, net_outcome
from fepanel._fitting.options import Settings
from fepanel._results import Core, Squares
from fepanel._results.instruments.weak import auxiliary_fit, rank_combinations
from fepanel._results.prediction.determined import Identity
from fepanel._results.prediction.effects import FixedEffects
from fepanel._rows import gram
from fepanel._support import Array
from fepanel.vcov import IID, Fit
from fepanel.vcov._resolve import estimate_covariance


def choose_rows(scanner: Scanner, model: Model, drop_singletons: bool) -> tuple[Model, Survey]:
    """Survey the data, and once more if singletons go: other groupings may lose levels with them."""
    survey = take_survey(scanner, model)
    survey.warn_infinite()
    if drop_singletons and (emptied := emptied_levels(scanner, model, survey)):
        model = dataclasses.replace(model, singletons=emptied)
        survey = take_survey(scanner, model)
    return model, survey


def outline_of(designer: Designer, model: Model, survey: Survey, index: PanelIndex | None) -> Outline:
    """Build the design on the survey's few rows, which settles its columns, and give it the sample's sizes."""
    sample = NoRows(index=index, dropped=survey.dropped)
    effects = tuple(Effect(LevelsOnly(key, len(survey.labels[key]))) for key in model.effects)
    return Outline(**_fields(designer.build(model.formula), sample=sample, effects=effects), observations=survey.nobs)


class Estimation:
    """The passes that follow the survey, and the result that they give."""

    def __init__(
        self, scanner: Scanner, model: Model, survey: Survey, outline: Outline, settings: Settings, step: TimeStep
    ) -> None:
        self._scanner, self._model, self._survey, self._outline = scanner, model, survey, outline
        self._settings, self._time_step = settings, step
        self._has_intercept = model.formula.estimates_intercept
        if not model.formula.endogenous:
            check_not_empty(outline)
        self._crossings = Crossings(model, survey)
        self._within = remove_effects(scanner, self._builder(), survey, self._crossings, settings.stopping)
        terms = model.formula.effects
        self._finder = EffectFinder(terms, self._within, self._crossings.tables) if terms else None
        # The tables are the largest thing that the driver holds, and the last pass does not need them.
        self._crossings.tables.clear()
        self._within = self._within._replace(system=None)  # type: ignore[arg-type]

    def result(self) -> PartitionedResult:
        """Fit the stand-in rows as if they were the data, then replace their scores with sums of the real ones."""
        outline, is_iv = self._outline, bool(self._model.formula.endogenous)
        intercept = 1 + len(outline.endogenous.names) if self._has_intercept else None
        stand_in = StandIn(self._within, bool(outline.effects), intercept)
        problem = outline, stand_in.columns, self._settings._replace(covariance=IID())
        iv = fit_iv(*problem) if is_iv else None
        drafts: dict[str | None, Linear] = {None: iv.second if iv else fit_ols(*problem)}
        drafts.update(iv.first.items() if iv else ())
        fits = [_fit_of(draft.core) for draft in drafts.values()]
        combinations = rank_combinations(iv.excluded) if iv else []
        auxiliary = {tuple(c): auxiliary_fit(fits[1:], c, fits[0].resid) for c in combinations}
        equations = [stand_in.combination(fit.resid, fit.basis, fit.loading) for fit in [*fits, *auxiliary.values()]]
        crossings = list(self._crossings.found.values())
        scores = sum_scores(self._scanner, self._within.builder, self._survey, equations, crossings)
        own, *others = map(partial(self._finished, stand_in), drafts.values(), scores, drafts)
        if iv is None:
            return PartitionedResult(*own)
        stages = {name: PartitionedResult(*parts) for name, parts in zip(iv.first, others, strict=True)}
        summed = dict(zip(auxiliary, map(self._summed, auxiliary.values(), scores[len(fits) :]), strict=True))
        return PartitionedIVResult(*own, _first_stage=stages, _excluded=iv.excluded, _summed=summed)

    def _builder(self) -> Builder:
        outline, formula = self._outline, self._model.formula
        x = Matrix(*(part[self._has_intercept :] for part in outline.x))  # type: ignore[arg-type]
        named = outline.endogenous.joined(x).joined(excluded_instruments(outline))
        typical = [np.sort(column)[column.size // 2] for column in [net_outcome(outline), *named.columns]]
        terms = formula.terms + formula.endogenous + formula.instruments
        layout = outline.recipe.layout + (outline.recipe.instrument_layout or [])
        return Builder(self._model, self._survey.labels, terms, layout, named.names, np.array(typical))

    def _finished(
        self, stand_in: StandIn, draft: Linear, scores: Scores, outcome: str | None
    ) -> tuple[Core, Squares, FixedEffects | None, float, float]:
        """Give the parts of one equation's result. `outcome` names the column that a first stage explains."""
        model, core, nothing = self._model, draft.core, Matrix([], [])
        fit, no_rows = self._summed(_fit_of(core), scores), cast("Array", NoRows())
        weights = None if model.weights is None else "frequency" if model.frequency else "analytic"
        finished = dataclasses.replace(
            core,
            info=dataclasses.replace(core.info, weights=weights),
            estimate=estimate_covariance(self._settings.covariance, fit),
            design=dataclasses.replace(
                cast("Outline", core.kept_design("feols")),
                y=no_rows,
                x=nothing,
                endogenous=nothing,
                instruments=nothing,
                offset=None,
                relation=self._relation(stand_in, core),
            ),
            resid=None,
            fit=fit,
            covariance=self._settings.covariance,
            on_partitions=True,
            stats={**core.stats, **({} if weights == "analytic" else self._outcome_mean(outcome))},
        )
        effects = self._finder.of(self._net_of_slopes(core, outcome)) if self._finder else None
        return finished, draft.squares, effects, self._within.mass, self._survey.log_weights

    def _relation(self, stand_in: StandIn, draft: Core) -> Identity:
        shares = stand_in.relation(draft.names, draft.collinear)
        combination = np.array([0.0, *(shares.get(name, 0.0) for name in self._within.builder.names)])
        return Identity(shares, COLLINEAR, self._finder.of(combination) if self._finder and shares else None)

    def _outcome_mean(self, outcome: str | None) -> dict[str, float]:
        """Give the fit statistic "my", unless the sums are of the outcome less an offset."""
        place = [None, *self._within.builder.names].index(outcome)
        return {} if self._model.offsets and not place else {"my": float(self._within.means[place])}

    def _summed(self, fit: Fit, scores: Scores) -> SummedFit:
        no_rows, survey = cast("Array", NoRows()), self._survey
        # Under large means the basis is orthonormal only up to rounding, so its bread is taken from it as it is.
        bread = np.linalg.inv(gram(fit.basis))
        return SummedFit(
            **_fields(dataclasses.replace(fit, resid=no_rows, _basis_block=no_rows, _basis_bread=bread)),
            _scores=scores,
            _n_cells={keys: crossing.n_cells for keys, crossing in self._crossings.found.items()},
            _times={key: (survey.labels[key], rows) for key, rows in survey.all_levels.items()},
            _time_step=self._time_step,
        )

    def _net_of_slopes(self, draft: Core, outcome: str | None) -> Array:
        """Give y - Xb as a combination of the columns."""
        place = {name: j for j, name in enumerate([None, *self._within.builder.names])}
        combination = np.zeros(len(self._within.builder.shifts))
        combination[[place[name] for name in draft.names]] = -draft.coef
        combination[place[outcome]] += 1.0
        return combination


def _fit_of(core: Core) -> Fit:
    assert core.fit is not None
    return core.fit


def _fields(instance: Any, **changes: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)} | changes
