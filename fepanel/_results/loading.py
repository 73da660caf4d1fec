"""Read a saved fit. Nothing in the file is evaluated, imported or looked up as a name of the package."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from fepanel._boundary import public
from fepanel._design import FactorTerm
from fepanel._results.info import ModelInfo
from fepanel._results.loaded import LoadedCore, LoadedResult
from fepanel._results.multiple import Results
from fepanel._results.saved_covariance import read_covariance
from fepanel._results.saved_values import FORMAT, VERSION, checksum, read_numbers, read_texts, read_value
from fepanel._results.saving import OLDEST_METHODS
from fepanel._support.files import path_of
from fepanel._version import __version__
from fepanel.errors import DataError

_MALFORMED = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)


@public
def load(path: str | os.PathLike[str]) -> LoadedResult:
    """Read what a result's `save` wrote, in this release or an earlier one. It runs no code from the file.

    The summary, fit statistics, tables, plots and `wald` are those of the fitted model. What needs the rows, such as
    `resid`, `predict` and `with_vcov`, raises an error. A multiple estimation comes back as `Results`.

    Example:
        >>> import tempfile
        >>> m = fp.feols("invest ~ value | firm", fp.datasets.grunfeld())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     m.save(f"{folder}/fit.json")
        ...     fp.load(f"{folder}/fit.json").tidy().equals(m.tidy())
        True
    """
    source = path_of(path, "load", "fit.json")
    saved = _document(source)
    try:
        if saved["sha256"] != checksum(saved["models"]):
            raise ValueError("its content does not match its checksum")
        if saved["version"] == 1:
            _from_version_1(saved["models"])
        models = [_with_aggregations(record) for record in saved["models"]]
        if saved["multiple"]:
            return cast(LoadedResult, Results(models))
        (model,) = models
    except _MALFORMED as error:
        raise _damaged(source, f"{error} is missing or unknown" if isinstance(error, KeyError) else error) from None
    return model


def _damaged(source: Path, cause: object) -> DataError:
    return DataError(f"{str(source)!r} is damaged or was edited: {cause!s:.200}. Copy it again, or save the fit anew.")


def _document(source: Path) -> dict[str, Any]:
    try:
        content = source.read_bytes()
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {str(source)!r}: {getattr(error, 'strerror', error)}. Check the path.") from None
    try:
        saved = json.loads(content)
    except (ValueError, RecursionError):
        if not content or FORMAT.encode() in content[:200]:
            raise _damaged(source, "it is not complete JSON") from None
        saved = None
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise DataError(f'{str(source)!r} is not a saved fit. load reads what m.save("fit.json") wrote, and no pickle.')
    version = saved.get("version")
    if type(version) is not int or version < 1:
        raise _damaged(source, "it has no valid format version")
    if version > VERSION:
        raise DataError(
            f"{str(source)!r} has format version {version}, from a newer fepanel ({saved.get('written_by')!s:.20}). "
            f"This is {__version__}, which reads up to version {VERSION}. Upgrade fepanel."
        )
    return saved


def _from_version_1(records: Any) -> None:
    """Add the key that version 1 lacked, to the models and those nested in them."""
    for record in records:
        record["period_length"] = None
        _from_version_1((record["first_stages"] or {}).values())
        _from_version_1(view for view in record.get("aggregations", {}).values() if "type" not in view)


def _with_aggregations(record: Any) -> LoadedResult:
    own = _model(record)
    views = {
        by: own if view is None else read_value(view) if "type" in view else _model(view)
        for by, view in record["aggregations"].items()
    }
    return replace(own, _aggregations=views, _cell_weights=record["cell_weights"])


def _model(record: Any) -> LoadedResult:
    names = read_texts(record["terms"])
    core = LoadedCore(
        info=_info(record),
        nobs=int(record["observations"]),
        names=names,
        coef=read_numbers(record["estimates"], len(names)),
        estimate=read_covariance(record["covariance"], len(names)),
        dropped=dict(record["dropped"]),
        collinear=read_texts(record["collinear"]),
        stats={name: read_value(value) for name, value in record["statistics"].items()},
        facts=tuple((label, text) for label, text in map(read_texts, record["summary_lines"])),
    )
    members = {name.removesuffix("()"): read_value(value) for name, value in record["members"].items()}
    methods = [name.removesuffix("()") for name in record["members"] if name in OLDEST_METHODS or name.endswith("()")]
    if record["first_stages"] is not None:
        members["first_stage"] = {name: _model(stage) for name, stage in record["first_stages"].items()}
    return LoadedResult(
        core,
        _in_summary=read_texts(record["summary_statistics"]),
        _members=members,
        _methods=frozenset(methods),
        _needing_rows=read_texts(record["members_needing_rows"]),
        _is_restricted=bool(record["restricted"]),
    )


def _info(record: Any) -> ModelInfo:
    estimator, formula, outcome = read_texts([record["estimator"], record["formula"], record["outcome"]])
    factors = tuple(
        FactorTerm(term["variable"], tuple(read_value(term["levels"])), tuple(term["terms"]), term["explicit"])
        for term in record["factors"]
    )
    return ModelInfo(
        estimator=estimator,
        formula=formula,
        outcome=outcome,
        effects=dict(record["effects"]),
        vcov="",  # These three are the covariance's.
        clusters={},
        df=0.0,
        fitstats=read_texts(record["table_statistics"]),
        factors=factors,
        weights=record["weights"],
        sample=record["sample"],
        notes=read_texts(record["notes"]),
        period_length=record["period_length"],
    )
