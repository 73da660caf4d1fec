"""A model's design on partitions: its columns and sizes, and no value for any row."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from fepanel._absorb import Effect
from fepanel._data import Frame, PanelIndex
from fepanel._design import Design, Designer, Matrix, Sample
from fepanel._partitions.fit import LevelsOnly
from fepanel._partitions.rows import Model
from fepanel._partitions.sample import PartitionedSample
from fepanel._results.prediction.determined import Identity


@dataclass(frozen=True)
class PartitionedDesign(Design):
    """A design whose arrays are those of a few typical rows, which settle its columns."""

    observations: int
    relation: Identity | None = None
    """What the removed regressors equal in the sample, by which `predict` judges new rows."""

    @property
    def nobs(self) -> int:
        """The number of observations in the whole sample."""
        return self.observations

    @classmethod
    def of(
        cls, model: Model, sample: PartitionedSample, header: Frame, index: PanelIndex | None, offset: str | None
    ) -> Self:
        """Build it on the typical rows, and give it the whole sample's sizes and notes."""
        designer = Designer(sample.skeleton, offset=offset, is_whole=False)
        designer.notes += sample.notes(model, header)
        built, rows = designer.build(model.formula), Sample(Frame(sample.skeleton.iloc[:0]), index, None)
        rows.dropped = sample.dropped
        effects = tuple(Effect(LevelsOnly(key, len(sample.labels[key]))) for key in model.effects)
        built = replace(built, sample=rows, effects=effects)
        return cls(**{field.name: getattr(built, field.name) for field in fields(built)}, observations=sample.nobs)

    def emptied(self, relation: Identity) -> Self:
        """Let go of the typical rows, once the model is fitted."""
        none = Matrix([], [])
        return replace(self, y=np.zeros(0), x=none, endogenous=none, instruments=none, offset=None, relation=relation)
