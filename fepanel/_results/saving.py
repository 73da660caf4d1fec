"""Write fitted models as JSON. The file holds what their public members give, and names no class."""

import json
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

from fepanel._results.core import Core
from fepanel._results.saved_covariance import write_covariance
from fepanel._results.saved_values import FORMAT, VERSION, Refusal, checksum, write_numbers, write_value
from fepanel._results.summary import Facts
from fepanel._support import withheld
from fepanel._support.files import check_folder, path_of, replace_file
from fepanel._version import __version__
from fepanel.errors import EstimationError, FepanelError, OptionError

OLDEST_METHODS = ("ercomp", "impacts", "pretrends")
"""A file writes the name of any other method with brackets."""
Method = TypeVar("Method", bound=Callable[..., Any])


def saved(method: Method) -> Method:
    """Mark a result's method whose answer, with no arguments, a file keeps. Unmarked ones need the rows."""
    vars(method)["is_saved"] = True
    return method


class SavedParts(NamedTuple):
    """What a file needs of a result beyond its public members."""

    core: Core
    facts: Facts
    statistics: Sequence[str]
    """Every name that `fitstat` may answer."""
    in_summary: Sequence[str]
    members: Sequence[str]
    """The public names that its class adds to `Result`. A file keeps the values of all that are not methods."""
    aggregations: Sequence[str] = ()
    """The words that `aggregate` takes."""
    cell_weights: Mapping[str, float] | None = None


PartsOf = Callable[[Any], SavedParts]


def save_models(path: Any, models: Sequence[Any], several: bool, saved_parts_of: PartsOf) -> None:
    """Write the file, or leave the old one as it is."""
    target = path_of(path, "save", "fit.json")
    if target.suffix.lower() != ".json":
        raise OptionError(f"A fit is saved as JSON, so end {target.name!r} in .json. For a table, use etable(m).save.")
    check_folder(target)
    with withheld():  # The notes are kept, and the fit has warned already.
        records = [_with_aggregations(model, saved_parts_of) for model in models]
    head = {"format": FORMAT, "version": VERSION, "written_by": __version__, "multiple": several}
    text = json.dumps(head | {"sha256": checksum(records), "models": records}, allow_nan=False, separators=(",", ":"))
    replace_file(target, f"{text}\n".encode())


def _answer(ask: Callable[[], Any]) -> Any:
    try:
        return ask()
    except FepanelError as error:
        return Refusal(str(error), "estimation" if isinstance(error, EstimationError) else "option")


def _with_aggregations(model: Any, saved_parts_of: PartsOf) -> dict[str, Any]:
    parts, own, views = saved_parts_of(model), _record(model, saved_parts_of), {}
    for by in parts.aggregations:
        view = _answer(partial(model.aggregate, by))
        record = write_value(view) if isinstance(view, Refusal) else _record(view, saved_parts_of)
        views[by] = None if record == own else record
    weights = parts.cell_weights and {name: float(size) for name, size in parts.cell_weights.items()}
    return own | {"aggregations": views, "cell_weights": weights}


def _record(model: Any, saved_parts_of: PartsOf) -> dict[str, Any]:
    parts, info = saved_parts_of(model), model.info
    stages, (members, needing_rows) = getattr(model, "first_stage", None), _members(model, parts.members)
    return {
        "estimator": info.estimator,
        "formula": info.formula,
        "outcome": info.outcome,
        "observations": int(model.nobs),
        "dropped": _counts(model.dropped),
        "collinear": model.collinear,
        "effects": _counts(info.effects),
        "weights": info.weights,
        "sample": info.sample,
        "notes": list(info.notes),
        "period_length": info.period_length,
        "terms": list(parts.core.names),
        "estimates": write_numbers(parts.core.coef),
        "restricted": bool((model.tstat().isna() & model.se().eq(0) & model.coef().ne(0)).any()),
        "covariance": write_covariance(parts.core.estimate, bool(parts.aggregations)),
        "factors": [
            {"variable": variable, "levels": write_value(list(levels)), "terms": list(names), "explicit": bool(asked)}
            for variable, levels, names, asked in info.factors
        ],
        "statistics": {name: write_value(_answer(partial(model.fitstat, name))) for name in parts.statistics},
        "table_statistics": list(info.fitstats),
        "summary_statistics": list(parts.in_summary),
        "summary_lines": [list(fact) for fact in parts.facts],
        "members": {name: write_value(value) for name, value in members.items()},
        "members_needing_rows": needing_rows,
        "first_stages": stages and {name: _record(stage, saved_parts_of) for name, stage in stages.items()},
    }


def _counts(counts: Mapping[str, int]) -> dict[str, int]:
    return {name: int(count) for name, count in counts.items()}


def _members(model: Any, names: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """Give the values that a file keeps, and name the methods that it cannot."""
    values, needing_rows = {}, []
    for name in sorted(set(names) - {"first_stage"}):
        member = _answer(partial(getattr, model, name))
        if not callable(member):
            values[name] = member
        elif getattr(member, "is_saved", False):
            values[name if name in OLDEST_METHODS else f"{name}()"] = _answer(member)
        else:
            needing_rows.append(name)
    return values, needing_rows
