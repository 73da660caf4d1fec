"""Read `vcov=` and `cluster=`, and run the covariance that they name."""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

from fepanel._boundary import our_word
from fepanel._data import Frame, PanelIndex
from fepanel._design.sample import row_array
from fepanel._formula import Expr, Formula, parse_groupings
from fepanel._support import Array
from fepanel.errors import OptionError
from fepanel.vcov._base import Covariance, Defaults
from fepanel.vcov._blind_spots import check_design
from fepanel.vcov._bootstrap import Bootstrap
from fepanel.vcov._cluster import MAX_WAYS, Groupings, clustered
from fepanel.vcov._conley_text import conley_of
from fepanel.vcov._cosine import EWC, DriscollKraayCosine
from fepanel.vcov._estimate import Estimate
from fepanel.vcov._few_clusters import CR2, CR3, one_way
from fepanel.vcov._fit import Fit
from fepanel.vcov._given import GivenMatrix
from fepanel.vcov._independent import HC, IID
from fepanel.vcov._jackknife import jackknife
from fepanel.vcov._pcse import PCSE
from fepanel.vcov._rescaled import rescaled
from fepanel.vcov._score_fit import ScoreFit
from fepanel.vcov._serial import DriscollKraay, NeweyWest
from fepanel.vcov._wider import Wider

VcovSpec: TypeAlias = str | Covariance | Mapping[str, str] | Array | pd.DataFrame | Callable[[Any], Any] | None
ClusterSpec: TypeAlias = str | Sequence[Any] | Array | pd.Series | pd.DataFrame | None

_Maker = Callable[[float | None, Groupings], Covariance]
"""From the number in brackets and the variables after `~`, as in `NW(3) ~ firm + year`."""

_SPEC = re.compile(
    r"\s*(?P<name>\w*)\s*(?:\(\s*(?:\w+\s*=\s*)?(?P<number>\d+\.?\d*)?\s*\))?\s*(?:~(?P<by>.*))?", re.DOTALL
)
_AS_FACTOR = re.compile(r"(?<![\w.`])(?:as\.factor|as\.character|factor|C)\(\s*(`[^`]+`|[\w.]+)\s*\)")


def _groupings(text: str) -> list[tuple[str, ...]]:
    """Read the variables after `~`. Each is taken as labels anyway, so `factor(a)` is `a`."""
    return parse_groupings(_AS_FACTOR.sub(r"\1", text))


def _bare(covariance: Covariance) -> _Maker:
    def make(number: float | None, by: Groupings) -> Covariance:
        if number is not None or by:
            raise OptionError(f"{covariance!r} takes no number and no variables. Give its name alone.")
        return covariance

    return make


def _cluster(ways: int) -> _Maker:
    def make(number: float | None, by: Groupings) -> Covariance:
        if number is not None or (ways > 1 and len(by) not in (0, ways)):
            raise OptionError('Clustering takes its variables alone, as in vcov="~firm + year".')
        return clustered(by, ways)

    return make


def _one_way(kind: type[CR2 | CR3]) -> _Maker:
    def make(number: float | None, by: Groupings) -> Covariance:
        if number is not None or len(by) > 1:
            raise OptionError(f'{kind.__name__} clusters by one variable, as in vcov="{kind.__name__} ~ firm".')
        return one_way(kind, by[0] if by else ())

    return make


def _columns(by: Groupings, counts: Sequence[int], example: str) -> list[str]:
    """Give the variables after `~`, which must be plain columns, in one of the allowed numbers."""
    if len(by) not in counts or any(len(grouping) > 1 for grouping in by):
        raise OptionError(f'These are not the variables that this covariance takes. Write it as vcov="{example}".')
    return [name for (name,) in by]


def _lag(number: float | None) -> Any:
    return int(number) if number is not None and number.is_integer() else number


def _by_unit_and_time(kind: type[NeweyWest | DriscollKraayCosine | Wider], name: str) -> _Maker:
    def make(number: float | None, by: Groupings) -> Covariance:
        unit, time = [None, None, *_columns(by, (0, 1, 2), f"{name}(3) ~ firm + year")][-2:]
        return kind(_lag(number), unit=unit, time=time)

    return make


def _by_time(kind: type[DriscollKraay | EWC], name: str) -> _Maker:
    def make(number: float | None, by: Groupings) -> Covariance:
        (time,) = _columns(by, (0, 1), f"{name}(2) ~ year") or (None,)
        return kind(_lag(number), time=time)

    return make


def _jackknife(number: float | None, by: Groupings) -> Covariance:
    if number is not None:
        raise OptionError('The jackknife takes its variables alone, as in vcov="jackknife ~ firm".')
    return jackknife(by)


def _bootstrap(number: float | None, by: Groupings) -> Bootstrap:
    if len(by) > 1:
        raise OptionError('The bootstrap draws clusters of one variable, as in vcov="bootstrap(999) ~ state".')
    return Bootstrap("^".join(by[0]) if by else None, reps=Bootstrap.reps if number is None else _lag(number))


def _panel_corrected(number: float | None, by: Groupings) -> Covariance:
    if number is not None:
        raise OptionError('PCSE takes no number. Write vcov="PCSE", or vcov="PCSE ~ firm + year".')
    unit, time = _columns(by, (0, 2), "PCSE ~ firm + year") or (None, None)
    return PCSE(unit=unit, time=time)


_NAMES: dict[str, _Maker] = {
    "iid": _bare(IID()),
    "hetero": _bare(HC(1)),
    "white": _bare(HC(1)),
    "HC0": _bare(HC(0)),
    "HC1": _bare(HC(1)),
    "HC2": _bare(HC(2)),
    "HC3": _bare(HC(3)),
    "cluster": _cluster(1),
    "twoway": _cluster(2),
    "threeway": _cluster(3),
    "fourway": _cluster(4),
    "CR2": _one_way(CR2),
    "CR3": _one_way(CR3),
    "jackknife": _jackknife,
    "bootstrap": _bootstrap,
    "NW": _by_unit_and_time(NeweyWest, "NW"),
    "DK": _by_time(DriscollKraay, "DK"),
    "EWC": _by_time(EWC, "EWC"),
    "DKC": _by_unit_and_time(DriscollKraayCosine, "DKC"),
    "wider": _by_unit_and_time(Wider, "wider"),
    "PCSE": _panel_corrected,
}
_ALIASES = {"standard": _NAMES["iid"], "newey_west": _NAMES["NW"], "driscoll_kraay": _NAMES["DK"]}
_FOLDED = {name.casefold(): maker for name, maker in (_NAMES | _ALIASES).items()}


def defaults_of(formula: Formula, index: PanelIndex | None) -> Defaults:
    """Collect what a model offers to cluster by. An effect that is not made of columns offers nothing."""
    named = [[_column_name(factor) for factor in effect.factors] for effect in formula.effects]
    return Defaults(index, tuple(tuple(names) if all(names) else () for names in named), bool(formula.instruments))


def _column_name(expr: Expr) -> str:
    if expr.kind == "call" and expr.value in ("factor", "as.factor", "C") and expr.args:
        expr = expr.args[0]
    return expr.value if expr.kind == "name" else ""


def resolve(vcov: VcovSpec, cluster: ClusterSpec, defaults: Defaults, frame: Frame | None = None) -> Covariance:
    """Turn the two keywords into a covariance that names all its columns."""
    if cluster is None:
        return _from_vcov(vcov, frame).with_defaults(defaults)
    if is_bootstrap(vcov) and not (draws := cast("Bootstrap", _from_vcov(vcov, frame))).cluster:
        return dataclasses.replace(draws, cluster=_bootstrap(None, _cluster_keyword(cluster, frame)).cluster)
    if not (vcov is None or (isinstance(vcov, str) and vcov == "cluster")):
        raise OptionError("Give either vcov= or cluster=, not both.")
    return clustered(_cluster_keyword(cluster, frame))


def is_bootstrap(spec: Any) -> bool:
    """Tell whether `vcov=` asks for refits."""
    return bool(re.match(r"(?i)\s*bootstrap\b", spec)) if isinstance(spec, str) else isinstance(spec, Bootstrap)


def is_function(spec: Any) -> bool:
    """Tell a function of the fitted model from a covariance, or a class of them that lacks its brackets."""
    return callable(spec) and not isinstance(spec, Covariance | type)


def is_by_row(cluster: Any) -> bool:
    """Tell whether `cluster=` holds values for the rows, and not only names."""
    return any(not isinstance(way, str) and hasattr(way, "__len__") for way in _ways(cluster))


def _ways(cluster: Any) -> list[Any]:
    if isinstance(cluster, pd.DataFrame):
        return [column for _, column in cluster.items()]
    if isinstance(cluster, np.ndarray) and cluster.ndim == 2 and cluster.shape[1] <= MAX_WAYS:
        return list(cluster.T)
    is_ways = isinstance(cluster, list | tuple) and len(cluster) <= 2 * MAX_WAYS
    return list(cluster) if is_ways and all(hasattr(way, "__len__") for way in cluster) else [cluster]


def _column_of(way: Any, frame: Frame | None) -> str:
    """Give a name as it is, and an array the name under which the frame now holds it."""
    if isinstance(way, str):
        return way
    if frame is None or not hasattr(way, "__len__"):
        arrays = "" if frame is None else ", or have a value for each row"
        raise OptionError(f"cluster must be a column's name or a list of names{arrays}.")
    name = getattr(way, "name", None)
    return frame.attach(name if name and isinstance(name, str) else "cluster", row_array(frame, way, "cluster"))


def _cluster_keyword(cluster: Any, frame: Frame | None) -> Groupings:
    names = [_column_of(way, frame) for way in _ways(cluster)]
    if not names:
        raise OptionError("cluster must be a column's name, or a list of names that is not empty.")
    groupings: list[tuple[str, ...]] = []
    for name in names:
        is_column = (frame is not None and name in frame) or not (re.search(r"[~+^`]", name) or _AS_FACTOR.match(name))
        groupings += [(name,)] if is_column else _groupings(name.strip().removeprefix("~"))
    return tuple(dict.fromkeys(groupings))


def _from_vcov(spec: Any, frame: Frame | None) -> Covariance:
    if spec is None:
        return IID()
    if isinstance(spec, Covariance):
        return spec
    if isinstance(spec, Mapping) and len(spec) == 1:
        ((kind, by),) = spec.items()
        if kind in ("CRV1", "CRV3") and isinstance(by, str):
            return _from_text(f"{'cluster' if kind == 'CRV1' else 'CR3'} ~ {by}")
    if isinstance(spec, str):
        return conley_of(spec, frame) if re.match(r"\s*conley\b", spec, re.IGNORECASE) else _from_text(spec)
    if isinstance(spec, np.ndarray | pd.DataFrame) or (isinstance(spec, list) and spec and isinstance(spec[0], list)):
        return GivenMatrix.of(spec)
    if is_function(spec):
        raise OptionError("A function cannot be the covariance here. Fit the model, then call m.with_vcov(function).")
    raise OptionError(
        f'vcov must be a name such as "hetero", a formula such as "~firm", a matrix, a function, or an instance of a '
        f"fepanel.vcov.Covariance; not {spec!r:.80}."
    )


def _from_text(text: str) -> Covariance:
    found = _SPEC.fullmatch(text.strip())
    name = (found["name"] or ("cluster" if found["by"] else "")) if found else ""
    if not found or name.casefold() not in _FOLDED:
        known = [*_NAMES, "conley"]
        raise OptionError(
            f"vcov={text!r} is not known.{our_word('vcov', name or text, known)} Choose from {', '.join(known)}; "
            'or, to cluster by a column, write "~name".'
        )
    by = () if found["by"] is None else tuple(_groupings(found["by"]))
    return _FOLDED[name.casefold()](None if found["number"] is None else float(found["number"]), by)


def estimate_covariance(covariance: Covariance, fit: Fit) -> Estimate:
    """Run a covariance and check what it returns, since it may be the user's own."""
    if isinstance(fit, ScoreFit) and fit.owner:
        fit.check_columns(covariance.columns)
        by_owner = clustered((fit.owner,))
        covariance = by_owner if covariance in (HC(0), HC(1)) else covariance
        if fit.robust and covariance == by_owner and not (fit.ssc.k_adj or fit.ssc.g_adj):
            return fit.robust.described(fit.names)
    estimate, k = covariance.estimate(rescaled(fit, covariance)), fit.n_coef
    name = type(covariance).__name__
    if not isinstance(estimate, Estimate) or np.shape(estimate.matrix) != (k, k):
        raise OptionError(f"{name}.estimate must return a fepanel.vcov.Estimate with a {k} by {k} matrix.")
    matrix, notes = np.asarray(estimate.matrix, float), tuple(estimate.notes)
    matrix = (matrix + matrix.T) / 2
    # Scores alone show nothing of the design, beyond how they cancel in wider clusters.
    is_blind = isinstance(fit, ScoreFit) and fit.proxy is None and covariance == clustered((fit.owner or (),))
    is_given = estimate is fit.model_based or isinstance(covariance, GivenMatrix)
    check = None if is_blind or is_given else check_design(covariance, fit, matrix)
    matrix = matrix if check is None else check.matrix
    if np.shape(estimate.df) not in ((), (k,)) or (np.asarray(estimate.df) <= 0).any() or (matrix.diagonal() < 0).any():
        raise OptionError(f"{name}.estimate must return positive degrees of freedom and no negative variance.")
    estimate = dataclasses.replace(estimate, matrix=matrix, notes=notes, check=check)
    if check is not None:
        estimate = estimate.described(fit.names or [f"number {j + 1}" for j in range(k)])
    return estimate.asymptotic() if fit.z_tests else estimate
