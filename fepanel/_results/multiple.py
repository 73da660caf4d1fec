"""The results of a multiple estimation."""

import os
import re
from collections.abc import Iterable, Sequence
from typing import Any, Self, SupportsIndex, overload

import pandas as pd

from fepanel._boundary import Public, found_by
from fepanel._boundary.advice import CallError
from fepanel._results.result import Result, core_of, saved_parts_of
from fepanel._results.saving import save_models
from fepanel._results.wald import Patterns
from fepanel._support import listing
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

    def update(self, formula: str | None = None, **keywords: Any) -> Self:
        """Fit every model again with the same changes, as `Result.update` does."""
        refits = (model.update(formula, **keywords) for model in self)
        return type(self)(model for refit in refits for model in (refit if isinstance(refit, Results) else [refit]))

    def select(
        self, *, lhs: Patterns = None, rhs: Patterns = None, fixef: Patterns = None, sample: Patterns = None
    ) -> Self:
        """Keep the models whose outcome, regressors, effects and subsample match regular expressions, in their order.

        One regressor or effect is enough, and so is one pattern of a list. "^$" chooses the models that have none.

        Example:
            >>> models = fp.feols("invest ~ csw(value, capital) | sw0(firm)", fp.datasets.grunfeld())
            >>> [m.info.formula for m in models.select(rhs="capital", fixef="firm")]
            ['invest ~ value + capital | firm']
        """
        chosen = list(self)
        for argument, given in {"lhs": lhs, "rhs": rhs, "fixef": fixef, "sample": sample}.items():
            if given is not None:
                chosen = _matching(chosen, argument, given)
        return type(self)(chosen)

    def coef(self) -> pd.DataFrame:
        """Give the coefficients, with a row for each model; NaN where a model lacks one."""
        return _by_model([model.coef() for model in self])

    def se(self) -> pd.DataFrame:
        """Give the standard errors, laid out as `coef` is."""
        return _by_model([model.se() for model in self])

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Stack the coefficient tables, indexed by the model's position and the coefficient."""
        return pd.concat(dict(enumerate(model.tidy(level) for model in self)), names=["model", "coefficient"])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every model to one .json file, as `Result.save` does."""
        save_models(path, self, True, saved_parts_of)

    def __repr__(self) -> str:
        return "\n\n\n".join(map(repr, self))

    def _repr_html_(self) -> str:
        return "<hr>".join(model._repr_html_() for model in self)

    def _repr_markdown_(self) -> str:
        return "\n\n* * *\n\n".join(model._repr_markdown_() for model in self)


def _by_model(rows: list[pd.Series]) -> pd.DataFrame:
    return pd.DataFrame([row.to_dict() for row in rows], pd.RangeIndex(len(rows), name="model"), dtype=float)


def _matching(models: list[Result], argument: str, given: Any) -> list[Result]:
    patterns = given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(pattern, str) for pattern in patterns):
        raise OptionError(f"{argument} must be a regular expression, or a list of them; not {given!r:.80}.")
    chosen = [m for m in models if any(found_by(pattern, _texts(m, argument), argument) for pattern in patterns)]
    if not chosen:
        known = dict.fromkeys(repr(_texts(model, argument)[0]) for model in models)
        raise OptionError(f"No model is left by {argument}={given!r}. Before it, they have {listing(known, 12)}.")
    return chosen


def _texts(model: Result, argument: str) -> list[str]:
    """Give one side of a model as a whole, and then its parts."""
    core = core_of(model)
    if argument == "lhs":
        return [core.info.outcome]
    if argument == "sample":
        return [core.info.sample or "", (core.info.sample or "").rpartition(" = ")[2]]
    if argument == "fixef":
        return [" + ".join(core.info.effects), *core.info.effects]
    terms = re.sub("^1$", "", core.info.formula.partition(" ~ ")[2].partition(" | ")[0])
    return [terms, *terms.split(" + "), *(name for name in core.names if name != "Intercept")]
