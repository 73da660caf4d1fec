"""The results of a multiple estimation."""

from collections.abc import Iterable, Sequence
from typing import Any, Self, SupportsIndex, overload

import pandas as pd

from fepanel._advice import CallError
from fepanel._public import Public
from fepanel._results.result import Result
from fepanel.errors import OptionError
from fepanel.vcov import SmallSample
from fepanel.vcov._resolve import ClusterSpec, VcovSpec


class Results(Sequence[Result], Public):
    """Several fitted models, ordered by sample, then effects, then outcome, then regressors.

    Example:
        >>> models = fp.feols("invest ~ csw(value, capital) | firm", fp.datasets.grunfeld())
        >>> [list(m.coef().index) for m in models]
        [['value'], ['value', 'capital']]
    """

    def __init__(self, models: Iterable[Result]) -> None:
        self._models = tuple(models) if isinstance(models, Iterable) else (None,)
        if not all(isinstance(model, Result) for model in self._models):
            raise OptionError("Results takes a list of models fitted by fepanel.")

    def __len__(self) -> int:
        return len(self._models)

    @overload
    def __getitem__(self, position: int) -> Result: ...
    @overload
    def __getitem__(self, position: slice) -> "Results": ...
    def __getitem__(self, position: Any) -> Any:
        if not isinstance(position, slice | SupportsIndex):
            raise CallError(f"Choose a model by its position from 0, as in models[0], not by {position!r:.80}.")
        return Results(self._models[position]) if isinstance(position, slice) else self._models[position]

    def with_vcov(
        self, spec: VcovSpec = None, ssc: SmallSample | str | None = None, *, cluster: ClusterSpec = None
    ) -> Self:
        """Give every model under another covariance, with no refit."""
        return type(self)(model.with_vcov(spec, ssc, cluster=cluster) for model in self)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Stack the coefficient tables, indexed by the model's position and the coefficient."""
        return pd.concat(dict(enumerate(model.tidy(level) for model in self)), names=["model", "coefficient"])

    def __repr__(self) -> str:
        return "\n\n\n".join(map(repr, self))

    def _repr_html_(self) -> str:
        return "<hr>".join(model._repr_html_() for model in self)
