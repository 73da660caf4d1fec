"""Read a saved fit. Nothing in the file is evaluated, imported or looked up as a name of the package."""

import json
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast

from fepanel._boundary import public
from fepanel._design import FactorTerm
from fepanel._results.info import ModelInfo
from fepanel._results.loaded import LoadedCore, LoadedResult, OneAtATime, Uncombinable, Untestable
from fepanel._results.multiple import Results
from fepanel._results.saved_values import FORMAT, VERSION, checksum, read_numbers, read_value
from fepanel._results.saving import OLDEST_METHODS
from fepanel._support.files import path_of
from fepanel._version import __version__
from fepanel.errors import DataError
from fepanel.vcov import Estimate
from fepanel.vcov._cosine import UnitParts, WithUnits
from fepanel.vcov._design_check import DesignCheck

# By whether the matrix serves joint tests, and combinations.
_ESTIMATES: dict[tuple[bool, bool], Callable[..., Estimate]] = {
    (True, True): Estimate,
    (True, False): Uncombinable,
    (False, True): Untestable,
    (False, False): OneAtATime,
}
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


def _with_aggregations(record: Any) -> LoadedResult:
    views = {by: read_value(view) if "type" in view else _model(view) for by, view in record["aggregations"].items()}
    return replace(_model(record), _aggregations=views, _cell_weights=record["cell_weights"])


def _model(record: Any) -> LoadedResult:
    names = _texts(record["terms"])
    core = LoadedCore(
        info=_info(record),
        nobs=int(record["observations"]),
        names=names,
        coef=read_numbers(record["estimates"], len(names)),
        estimate=_estimate(record["covariance"], len(names)),
        dropped=dict(record["dropped"]),
        collinear=_texts(record["collinear"]),
        stats={name: read_value(value) for name, value in record["statistics"].items()},
        facts=tuple((label, text) for label, text in map(_texts, record["summary_lines"])),
    )
    members = {name.removesuffix("()"): read_value(value) for name, value in record["members"].items()}
    methods = [name.removesuffix("()") for name in record["members"] if name in OLDEST_METHODS or name.endswith("()")]
    if record["first_stages"] is not None:
        members["first_stage"] = {name: _model(stage) for name, stage in record["first_stages"].items()}
    return LoadedResult(
        core,
        _in_summary=_texts(record["summary_statistics"]),
        _members=members,
        _methods=frozenset(methods),
        _needing_rows=_texts(record["members_needing_rows"]),
        _is_restricted=bool(record["restricted"]),
    )


def _texts(saved: Any) -> tuple[str, ...]:
    if not isinstance(saved, list) or not all(isinstance(text, str) for text in saved):
        raise TypeError(f"{saved!r:.40} is no list of texts")
    return tuple(saved)


def _info(record: Any) -> ModelInfo:
    estimator, formula, outcome = _texts([record["estimator"], record["formula"], record["outcome"]])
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
        fitstats=_texts(record["table_statistics"]),
        factors=factors,
        weights=record["weights"],
        sample=record["sample"],
        notes=_texts(record["notes"]),
    )


def _estimate(saved: Any, k: int) -> Estimate:
    kind = _ESTIMATES[saved["serves_joint_tests"], saved["serves_combinations"]]
    df, check = saved["df"], saved["design_check"]
    df = read_numbers(df, k) if isinstance(df, list) else df if isinstance(df, int) else float(df)
    check = check and DesignCheck(
        read_numbers(check["sandwich"], k, k),
        read_numbers(check["rounding_errors"], k),
        read_numbers(check["under_independence"], k, k),
        read_numbers(check["expected_sandwiches"], len(check["expected_sandwiches"]), k, k),
        check["summed_within"],
        _texts(check["notes"]),
    )
    matrix = read_numbers(saved["matrix"], k, k)
    if parts := saved["cosine_parts"]:
        kind = partial(
            WithUnits, parts=UnitParts(read_numbers(parts["sandwiches"], 3, k, k), parts["cosines"], parts["units"])
        )
    return kind(matrix, df, saved["label"], dict(saved["clusters"]), _texts(saved["notes"]), check=check)
