"""Values to and from the JSON of a saved fit. docs/saving.md defines it, and what a version reads never changes."""

import base64
import datetime
import decimal
import hashlib
import json
import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from fepanel._results.ercomp import ErrorComponents
from fepanel._results.hypothesis import HypothesisTest
from fepanel._support import Array
from fepanel.errors import EstimationError, OptionError

FORMAT, VERSION = "fepanel-fit", 2

_NOT_FINITE = {"NaN": math.nan, "Infinity": math.inf, "-Infinity": -math.inf}
_DTYPE = re.compile(r"u?int(8|16|32|64)|float(32|64)|bool|object")
_ZONE = re.compile(r"(?!dateutil)[A-Za-z][\w+-]*(/[\w+-]+)*")


class Refusal(NamedTuple):
    """Why the fitted model did not give something."""

    message: str
    cause: str
    """"estimation" or "option"."""

    def repeat(self) -> NoReturn:
        """Refuse as the fitted model did."""
        raise (EstimationError if self.cause == "estimation" else OptionError)(self.message)


def checksum(models: Any) -> str:
    """Digest the models, whatever the spacing of their file."""
    return hashlib.sha256(json.dumps(models, separators=(",", ":"), allow_nan=False).encode()).hexdigest()


def write_numbers(values: Any) -> Any:
    """Give a number or nested lists of them, with words for those that JSON lacks."""
    array = np.asarray(values, float)
    if np.isfinite(array).all():
        return array.tolist()
    cells = array.astype(object)
    cells[np.isnan(array)], cells[array == np.inf], cells[array == -np.inf] = _NOT_FINITE
    return cells.tolist()


def write_packed(values: Array) -> dict[str, Any]:
    """Give a large array as its bytes, which take half the space of digits. A symmetric one gives its lower half."""
    is_symmetric = values.ndim == 2 and np.array_equal(values, values.T, equal_nan=True)
    kept = values[np.tri(len(values), dtype=bool)] if is_symmetric else values
    text = base64.b64encode(kept.astype("<f8").tobytes()).decode()
    return {"shape": list(values.shape), "symmetric": bool(is_symmetric), "base64": text}


def _read_packed(saved: Any, shape: tuple[int, ...]) -> Array:
    values = np.frombuffer(base64.b64decode(saved["base64"], validate=True), "<f8").astype(float)
    if tuple(saved["shape"]) != shape:
        raise ValueError(f"an array has the shape {saved['shape']!r:.40}, not {shape}")
    if not saved["symmetric"]:
        return values.reshape(shape)
    if shape != (shape[0],) * 2 or 2 * values.size != shape[0] * (shape[0] + 1):
        raise ValueError(f"{values.size} numbers are not half of an array of the shape {shape}")
    matrix, lower = np.empty(shape), np.tri(shape[0], dtype=bool)
    matrix[lower] = matrix.T[lower] = values
    return matrix


def read_texts(saved: Any) -> tuple[str, ...]:
    """Read a list of texts."""
    if not isinstance(saved, list) or not all(isinstance(text, str) for text in saved):
        raise TypeError(f"{saved!r:.40} is no list of texts")
    return tuple(saved)


def read_numbers(saved: Any, *shape: int) -> Array:
    """Read what `write_numbers` or `write_packed` gave, which must have this shape."""
    array = _read_packed(saved, shape) if isinstance(saved, dict) else np.array(saved, float)
    if array.size and array.shape != shape:
        raise ValueError(f"an array has the shape {array.shape}, not {shape}")
    return array.reshape(shape)


def write_value(value: Any) -> Any:
    """Give JSON's own value, or an object with a `type`. A level of any other class is kept as its text."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value)
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, list):
        return _each(value)
    for name, (kind, write, _) in _TYPES.items():
        if isinstance(value, kind):
            return {"type": name, **write(value)}
    return str(value)


def read_value(saved: Any) -> Any:
    """Read what `write_value` gave."""
    if isinstance(saved, list):
        return [read_value(item) for item in saved]
    return _TYPES[saved["type"]][2](saved) if isinstance(saved, dict) else saved


def _each(values: Any) -> list[Any]:
    return [write_value(value) for value in values]


def _write_column(values: pd.Index | pd.Series) -> dict[str, Any]:
    dtype = str(values.dtype) if _DTYPE.fullmatch(str(values.dtype)) else None
    return {"name": write_value(values.name), "dtype": dtype, "values": _each(values)}


def _read_column(saved: Any) -> pd.Index:
    if saved["dtype"] is not None and not _DTYPE.fullmatch(saved["dtype"]):
        raise ValueError(f"{saved['dtype']!r:.40} is no dtype of the format")
    return pd.Index(read_value(saved["values"]), saved["dtype"], name=read_value(saved["name"]), tupleize_cols=False)


def _write_labels(index: pd.Index) -> list[Any]:
    return [_write_column(index.get_level_values(j)) for j in range(index.nlevels)]


def _read_labels(saved: Any) -> pd.Index:
    levels = [_read_column(level) for level in saved]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _write_table(table: pd.DataFrame) -> dict[str, Any]:
    data = [_write_column(column) for _, column in table.items()]
    return {"rows": _write_labels(table.index), "columns": _write_labels(table.columns), "data": data}


def _read_table(saved: Any) -> pd.DataFrame:
    rows = _read_labels(saved["rows"])
    table = pd.DataFrame({j: _read_column(column) for j, column in enumerate(saved["data"])}, range(len(rows)))
    return table.set_axis(rows).set_axis(_read_labels(saved["columns"]), axis=1)


def _write_timestamp(value: pd.Timestamp) -> dict[str, Any]:
    zone = getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)
    return {"value": value.isoformat(), "unit": value.unit, "zone": zone if _ZONE.fullmatch(zone or "") else None}


def _read_timestamp(saved: Any) -> pd.Timestamp:
    value, zone = pd.Timestamp(saved["value"]).as_unit(saved["unit"]), saved["zone"]
    if zone is not None and not _ZONE.fullmatch(zone):
        raise ValueError(f"{zone!r:.40} is no time zone")
    return value if zone is None else value.tz_convert(zone)


def _write_test(test: HypothesisTest) -> dict[str, Any]:
    words = {"name": test.name, "null": test.null, "distribution": test.distribution, "notes": _each(test.notes)}
    return words | {"statistic": write_value(test.statistic), "p_value": write_value(test.pvalue), "df": _each(test.df)}


def _read_test(saved: Any) -> HypothesisTest:
    statistic, pvalue, df = (read_value(saved[key]) for key in ("statistic", "p_value", "df"))
    return HypothesisTest(
        saved["name"], saved["null"], statistic, pvalue, tuple(df), saved["distribution"], tuple(saved["notes"])
    )


def _write_components(found: ErrorComponents) -> dict[str, Any]:
    numbers = {"variances": write_value(found.sigma2), "theta": write_value(found.theta)}
    return numbers | {"method": found.method, "notes": _each(found.notes)}


def _read_components(saved: Any) -> ErrorComponents:
    variances, theta = read_value(saved["variances"]), read_value(saved["theta"])
    return ErrorComponents(variances, theta, saved["method"], tuple(saved["notes"]))


def _iso(kind: Any) -> tuple[Any, Callable[[Any], Any], Callable[[Any], Any]]:
    return kind, lambda x: {"value": x.isoformat()}, lambda s: kind.fromisoformat(s["value"])


# By name: the class, its writer and its reader. A subclass comes before its base.
_TYPES: dict[str, tuple[Any, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "number": (float, lambda x: {"value": write_numbers(x)}, lambda s: _NOT_FINITE[s["value"]]),
    "missing": (type(pd.NA) | type(pd.NaT), lambda x: {}, lambda s: pd.NA),
    "refusal": (
        Refusal,
        lambda x: {"message": x.message, "cause": x.cause},
        lambda s: Refusal(s["message"], s["cause"]),
    ),
    "tuple": (tuple, lambda x: {"items": _each(x)}, lambda s: tuple(read_value(s["items"]))),
    "mapping": (
        Mapping,
        lambda x: {"keys": _each(x), "values": _each(x.values())},
        lambda s: dict(zip(read_value(s["keys"]), read_value(s["values"]), strict=True)),
    ),
    "timestamp": (pd.Timestamp, _write_timestamp, _read_timestamp),
    "datetime": _iso(datetime.datetime),
    "date": _iso(datetime.date),
    "time": _iso(datetime.time),
    "duration": (
        datetime.timedelta,
        lambda x: {"nanoseconds": pd.Timedelta(x).value, "unit": pd.Timedelta(x).unit},
        lambda s: pd.Timedelta(s["nanoseconds"]).as_unit(s["unit"]),
    ),
    "period": (
        pd.Period,
        lambda x: {"ordinal": x.ordinal, "frequency": x.freqstr},
        lambda s: pd.Period(ordinal=s["ordinal"], freq=s["frequency"]),
    ),
    "interval": (
        pd.Interval,
        lambda x: {"ends": _each([x.left, x.right]), "closed": x.closed},
        lambda s: pd.Interval(*read_value(s["ends"]), closed=s["closed"]),
    ),
    "decimal": (decimal.Decimal, lambda x: {"value": str(x)}, lambda s: decimal.Decimal(s["value"])),
    "bytes": (bytes, lambda x: {"hex": x.hex()}, lambda s: bytes.fromhex(s["hex"])),
    "series": (
        pd.Series,
        lambda x: {"rows": _write_labels(x.index), "data": _write_column(x)},
        lambda s: pd.Series(_read_column(s["data"]), _read_labels(s["rows"])),
    ),
    "table": (pd.DataFrame, _write_table, _read_table),
    "test": (HypothesisTest, _write_test, _read_test),
    "variance_components": (ErrorComponents, _write_components, _read_components),
}
