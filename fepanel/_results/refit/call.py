"""The call that made a result, kept so that `update` can make it again with changes."""

import inspect
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import BuiltinFunctionType, FunctionType
from typing import Any, Self

import numpy as np
import pandas as pd

from fepanel._boundary.variable_lists import written_out
from fepanel._data import Frame, is_partitioned
from fepanel._design import Design
from fepanel._design.scope import ABSENT, RESERVED, Scope, can_pickle
from fepanel._formula.updating import updated_formula
from fepanel._results.core import Core
from fepanel._support import caller_variables, listing
from fepanel._support.callers import inherited
from fepanel.errors import OptionError
from fepanel.vcov import Covariance, SmallSample
from fepanel.vcov._resolve import is_function

FULL_SAMPLE = "Full sample"

_NAME = re.compile(r"(@?)([^\W\d][\w.]*)\s*(\(?)")
SPLIT = ("split", "fsplit", "split_keep", "split_drop")
_REPLACES = {
    "vcov": ("cluster",),
    "cluster": ("vcov",),
    "index": ("panel_id",),
    "panel_id": ("index",),
    "family": ("link",),
    "split": SPLIT,
    "fsplit": SPLIT,
    "cohort": ("treat",),
    "treat": ("cohort",),
}
"""The old keywords that go when a new one is given."""
_BY_ROW = ("weights", "offset", "subset", "cluster")
_MOST_KEPT = 100
_FUNCTIONS = FunctionType | BuiltinFunctionType | np.ufunc | type(np.clip) | type


@dataclass(frozen=True, eq=False)
class Call:
    """An estimator and copies of its arguments."""

    function: Callable[..., Any]
    plm_style: bool
    """Whether the parts of the formula after `|` list instruments."""
    formula: str
    keywords: Mapping[str, Any]
    """All but the formula. The data is the fit's own snapshot."""
    variables: Mapping[str, Any]
    """The caller's functions and constants that the call names."""
    undefined: frozenset[str]
    """The functions that it names and the caller had not defined, so that they were fepanel's."""
    lost: frozenset[str] = frozenset()
    """The keywords that were given, and could not be kept."""
    sample: str | None = None
    """The one sample of a split that the result is of."""
    by: Any = None
    """What `aggregate` was given afterwards."""
    deferred: frozenset[str] = frozenset()
    """The keywords that go to `with_vcov` after the fit, since the estimator may not take them."""
    needs: tuple[str, ...] = ()
    """The columns of the fit's first covariance. A row that lacks one was left out."""

    @classmethod
    def of(cls, function: Callable[..., Any], plm_style: bool, arguments: Mapping[str, Any], core: Core) -> Self:
        """Record the call that gave a model, or several on the same data."""
        keywords = {name: _copied(value) for name, value in arguments.items() if name not in ("formula", "data")}
        texts = [text for name in (*_BY_ROW, *SPLIT) if isinstance(text := keywords.get(name), str)]
        data, (variables, undefined) = arguments["data"], _named([arguments["formula"], *texts], core)
        if not arguments.get("lean") or is_partitioned(data):
            keywords["data"] = _snapshot(data, core)
        lost = frozenset({"data"} - set(keywords))
        call = cls(function, plm_style, arguments["formula"], keywords, variables, undefined, lost)
        return call.without_matrix().lean() if arguments.get("lean") else call.without_matrix()

    def of_model(self, formula: str, core: Core) -> Self:
        """Narrow a multiple estimation to one of its models."""
        sample, covariance = core.info.sample, core.fitted.covariance
        call = replace(self, formula=formula, sample=sample, needs=tuple(covariance.columns) if covariance else ())
        if sample is None:
            return call
        keywords = {name: value for name, value in self.keywords.items() if name not in SPLIT}
        if sample == FULL_SAMPLE:
            return replace(call, keywords=keywords, sample=None)
        keywords["split"] = split = self.keywords.get("split") or self.keywords["fsplit"]
        keywords["split_keep"] = [sample.split(" = ", split.count(" = ") + 1)[-1]]
        return replace(call, keywords=keywords)

    def changed(self, **changes: Any) -> Self:
        """Replace some keywords, and drop those that they stand in for."""
        gone = {*changes, *(old for name in changes if changes[name] is not None for old in _REPLACES.get(name, ()))}
        if changes.get("weights", "") is None:
            gone.add("weights_type")
        keywords = {name: value for name, value in self.keywords.items() if name not in gone}
        sample = None if changes.keys() & set(SPLIT) else self.sample
        return replace(
            self, keywords=keywords | changes, lost=self.lost - gone, sample=sample, deferred=self.deferred - gone
        )

    def under(self, vcov: Any, ssc: Any, cluster: Any) -> Self:
        """Record what `with_vcov` changed."""
        given = {
            name: _copied(x) for name, x in {"vcov": vcov, "ssc": ssc, "cluster": cluster}.items() if x is not None
        }
        call, own = self.changed(**given), inspect.signature(self.function).parameters
        deferred = given.keys() - own.keys()
        if is_function(vcov):
            deferred.add("vcov")
        return replace(call, deferred=call.deferred | deferred).without_matrix()

    def with_own_covariance(self) -> Self:
        """Drop the user's choice of covariance, for refits of which only the estimates are wanted."""
        gone = {"vcov", "cluster", "ssc"}
        keywords = {name: value for name, value in self.keywords.items() if name not in gone}
        return replace(self, keywords=keywords, lost=self.lost - gone, deferred=self.deferred - gone)

    def kept_rows(self, design: Design) -> dict[str, Any]:
        """Give the `subset=` that keeps the fit's rows whatever the covariance, if it left any out."""
        frame = design.sample.frame
        marks = [frame.factor(name).codes >= 0 for name in self.needs if frame.factor(name).has_missing]
        marks += [] if design.frame_subset is None else [design.frame_subset]
        return {"subset": np.all(marks, axis=0)} if marks else {}

    def averaged(self, by: Any) -> Self:
        """Record what `aggregate` was given."""
        return replace(self, by=_copied(by))

    def lean(self) -> Self:
        """Let go of all that may grow with the rows."""
        return self._keeping(_is_small)

    def refit(self, formula: str | None, changes: Mapping[str, Any]) -> Any:
        """Make the call again. Names in the old parts mean what they did; those in the new, what they do now."""
        call = self.changed(**changes)
        call.check_complete(changes)
        change = None if formula is None else written_out(formula, call.keywords["data"])
        text = self.formula if change is None else updated_formula(self.formula, change, self.plm_style)
        typed = {
            found[2] for new in (change, *changes.values()) if isinstance(new, str) for found in _NAME.finditer(new)
        }
        renewed, earlier = typed & caller_variables().keys(), dict.fromkeys(self.undefined, ABSENT) | {**self.variables}
        token = inherited.set({name: value for name, value in earlier.items() if name not in renewed})
        try:
            fitted = self.function(text, **{name: x for name, x in call.keywords.items() if name not in call.deferred})
        finally:
            inherited.reset(token)
        if later := {name: call.keywords[name] for name in call.deferred}:
            fitted = fitted.with_vcov(later.pop("vcov", None), **later)
        if not isinstance(fitted, Sequence):
            return fitted if self.by is None else fitted.aggregate(self.by)
        own: Any = [model for model in fitted if call.sample in (None, model.info.sample)]
        if not own:
            raise OptionError(f"The changed model cannot be fitted in the sample {call.sample}.")
        own = own if self.by is None else [model.aggregate(self.by) for model in own]
        return own[0] if call.sample and len(own) == 1 else type(fitted)(own)  # type: ignore[call-arg]

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what cannot be pickled, such as a lambda: only `update` needs it."""
        is_data = (Frame, np.ndarray, pd.Series, pd.DataFrame)
        return vars(self._keeping(lambda x: isinstance(x, is_data) or (not _is_dask(x) and can_pickle(x))))

    def _keeping(self, stays: Callable[[Any], bool]) -> Self:
        keywords = {name: value for name, value in self.keywords.items() if stays(value)}
        variables = {name: value for name, value in self.variables.items() if stays(value)}
        return replace(self, keywords=keywords, variables=variables, lost=self.lost | (self.keywords.keys() - keywords))

    def without_matrix(self) -> Self:
        """Drop a given covariance matrix, which is no other model's."""
        if not isinstance(self.keywords.get("vcov"), np.ndarray | pd.DataFrame | list):
            return self
        keywords = {name: value for name, value in self.keywords.items() if name != "vcov"}
        return replace(self, keywords=keywords, lost=self.lost | {"vcov"})

    def check_complete(self, changes: Mapping[str, Any]) -> None:
        """Raise for a keyword that is no longer known, or that belongs to rows which the `changes` replace."""
        if self.lost:
            raise OptionError(
                f"update needs {listing(f'{name}=' for name in sorted(self.lost))} again. A lean result keeps no data "
                "or arrays, a pickle no lambda or Dask frame, and a given matrix belongs to its own model."
            )
        stale = [f"{name}=" for name in _BY_ROW if name not in changes and _is_positional(self.keywords.get(name))]
        if "data" in changes and stale:
            raise OptionError(f"{listing(stale)} was an array on the rows of the old data. Give it again for the new.")


def _snapshot(data: Any, core: Core) -> Any:
    """Give the frame that the fit took, so that the data is held once."""
    if is_partitioned(data):
        return _copied(data) if isinstance(data, list) else data
    frame = None if core.design is None else core.design.sample.frame
    n_rows = data.n_rows if isinstance(data, Frame) else len(data)
    return frame if type(frame) is Frame and frame.n_rows == n_rows else Frame(data)


def _named(texts: list[str], core: Core) -> tuple[dict[str, Any], frozenset[str]]:
    """Look up the names in a formula and its like, as the fit did."""
    used = {} if core.design is None else core.design.recipe.scope.captured
    if core.design is not None and not any("(" in text or "@" in text for text in texts):
        return dict(used), frozenset()
    visible, scope, undefined = caller_variables(), Scope(), set()
    for at, name, bracket in {found for text in texts for found in _NAME.findall(text)}:
        if at and (head := name.partition(".")[0]) in visible:
            scope.captured[head] = _copied(visible[head])
        elif bracket and name not in RESERVED and scope.find(name, visible, function=True) is ABSENT:
            undefined.add(name)
        elif not bracket and core.design is None and _is_small(visible.get(name)):
            scope.find(name, visible, function=False)
    return used | scope.captured, frozenset(undefined)


def _copied(value: Any) -> Any:
    if isinstance(value, list | tuple) and len(value) <= _MOST_KEPT:
        items = [_copied(item) for item in value]
        return items if isinstance(value, list) else value if all(map(_is_small, value)) else tuple(items)
    return value.copy() if callable(getattr(type(value), "copy", None)) else value


def _is_small(value: Any) -> bool:
    if isinstance(value, list | tuple | range | set | dict):
        items = value.values() if isinstance(value, dict) else value
        return len(value) <= _MOST_KEPT and all(map(_is_small, items))
    if isinstance(value, Covariance):  # The user's own may hold anything.
        return type(value).__module__.startswith("fepanel.")
    return pd.api.types.is_scalar(value) or isinstance(value, SmallSample | os.PathLike | _FUNCTIONS)


def _is_dask(value: Any) -> bool:
    return type(value).__module__.startswith("dask")


def _is_positional(value: Any) -> bool:
    """Tell values that go with rows by their order from names, and from Series, which go by their index."""
    if isinstance(value, list | tuple):
        return not all(isinstance(item, str | pd.Series) for item in value) or len(value) > _MOST_KEPT
    return not isinstance(value, str | pd.Series | pd.DataFrame | None)
