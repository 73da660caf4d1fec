"""Fit one model in passes: the levels, the sums, and the scores."""

import dataclasses
from typing import Any

import numpy as np

from fepanel._absorb import Effect
from fepanel._data import PanelIndex, TimeStep
from fepanel._design import Designer, Matrix
from fepanel._estimators.iv import excluded_instruments, fit_iv
from fepanel._estimators.linear import Settings, check_not_empty, net_outcome, ols_fields
from fepanel._estimators.partitioned.crossings import Crossings
from fepanel._estimators.partitioned.effects import EffectFinder
from fepanel._estimators.partitioned.fit import LevelsOnly, NoRows, SummedFit
from fepanel._estimators.partitioned.reduce import Scanner
from fepanel._estimators.partitioned.result import Outline, PartitionedIVResult, PartitionedResult
from fepanel._estimators.partitioned.rows import Model
from fepanel._estimators.partitioned.scores import Scores, sum_scores
from fepanel._estimators.partitioned.singletons import emptied_levels
from fepanel._estimators.partitioned.stand_in import StandIn
from fepanel._estimators.partitioned.survey import Survey, take_survey
from fepanel._estimators.partitioned.within import Builder, remove_effects
from fepanel._results import LinearResult
from fepanel._rows import gram
from fepanel._support import Array
from fepanel.vcov import IID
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
        self._has_intercept = model.formula.intercept and not model.effects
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
        draft: Any = fit_iv(*problem) if is_iv else LinearResult(**ols_fields(*problem))
        first = draft.first_stage if is_iv else {}
        equations = [stand_in.combination(stage._fit._resid, stage._fit._basis) for stage in [draft, *first.values()]]
        crossings = list(self._crossings.found.values())
        own, *others = sum_scores(self._scanner, self._within.builder, self._survey, equations, crossings)
        if not is_iv:
            return PartitionedResult(**self._finished(draft, own, None))
        stages = {
            name: PartitionedResult(**self._finished(stage, scores, name))
            for (name, stage), scores in zip(first.items(), others, strict=True)
        }
        return dataclasses.replace(PartitionedIVResult(**self._finished(draft, own, None)), _first_stage=stages)

    def _builder(self) -> Builder:
        outline, formula = self._outline, self._model.formula
        x = Matrix(*(part[self._has_intercept :] for part in outline.x))  # type: ignore[arg-type]
        named = outline.endogenous.joined(x).joined(excluded_instruments(outline))
        typical = [np.sort(column)[column.size // 2] for column in [net_outcome(outline), *named.columns]]
        terms = formula.terms + formula.endogenous + formula.instruments
        layout = outline.recipe.layout + (outline.recipe.instrument_layout or [])
        return Builder(self._model, self._survey.labels, terms, layout, named.names, np.array(typical))

    def _finished(self, draft: Any, scores: Scores, outcome: str | None) -> dict[str, Any]:
        """Give the fields of one equation's result. `outcome` names the column that a first stage explains."""
        model, survey, nothing = self._model, self._survey, Matrix([], [])
        # Under large means the basis is orthonormal only up to rounding, so its bread is taken from it as it is.
        bread = np.linalg.inv(gram(draft._fit._basis))
        fit = SummedFit(
            **_fields(draft._fit, _basis_block=NoRows(), _resid=NoRows(), _basis_bread=bread),
            _scores=scores,
            _n_cells={keys: crossing.n_cells for keys, crossing in self._crossings.found.items()},
            _times={key: (survey.labels[key], rows) for key, rows in survey.all_levels.items()},
            _time_step=self._time_step,
        )
        weights = None if model.weights is None else "frequency" if model.frequency else "analytic"
        no_arrays: dict[str, Any] = {"x": nothing, "endogenous": nothing, "instruments": nothing, "y": NoRows()}
        return _fields(
            draft,
            _info=dataclasses.replace(draft._info, weights=weights),
            _estimate=estimate_covariance(self._settings.covariance, fit),
            _design=dataclasses.replace(draft._design, offset=None, **no_arrays),
            _resid=None,
            _fit=fit,
            _covariance=self._settings.covariance,
            _mass=self._within.mass,
            _log_weights=survey.log_weights,
            _effects=self._finder and self._finder.of(self._net_of_slopes(draft, outcome)),
        )

    def _net_of_slopes(self, draft: Any, outcome: str | None) -> Array:
        """Give y - Xb as a combination of the columns."""
        place = {name: j for j, name in enumerate([None, *self._within.builder.names])}
        combination = np.zeros(len(self._within.builder.shifts))
        combination[[place[name] for name in draft._names]] = -draft._coef
        combination[place[outcome]] += 1.0
        return combination


def _fields(instance: Any, **changes: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)} | changes
