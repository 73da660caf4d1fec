"""Drop rows from a design that is already built, keeping its columns."""

import dataclasses
from typing import Any

import numpy as np

from fepanel._design.build import Design
from fepanel._design.columns import Matrix
from fepanel._design.sample import no_rows_error
from fepanel._rows.deferred import on_rows, sources_of
from fepanel._support import Array


def effect_on_rows(effect: Any, rows: Array) -> Any:
    """Give an effect on some rows, with only the levels that they have."""
    return effect._replace(groups=effect.groups.take(rows), slopes=tuple(slope[rows] for slope in effect.slopes))


def without_rows(design: Design, removed: Array, reason: str) -> Design:
    """Drop the rows that a mask over the design's own rows marks."""
    sample, rows = design.sample.without(removed, reason), np.flatnonzero(~removed)
    if not rows.size:
        raise no_rows_error(sample.frame.n_rows, sample.dropped)

    def matrix(given: Matrix) -> Matrix:
        return Matrix(given.names, on_rows(sources_of(given.columns), rows))

    return dataclasses.replace(
        design,
        sample=sample,
        y=design.y[rows],
        x=matrix(design.x),
        endogenous=matrix(design.endogenous),
        instruments=matrix(design.instruments),
        effects=tuple(effect_on_rows(effect, rows) for effect in design.effects),
        weights=None if design.weights is None else design.weights[rows],
        offset=None if design.offset is None else design.offset[rows],
    )
