"""Read a column as numbers, and recognise numbers that were stored as text."""

import numpy as np
import pandas as pd

from fepanel._support import Array, caveat, listing
from fepanel.errors import DataError, DataWarning

_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_FEW_CODES, _MOST_RANKS = 5, 20
_NUMBER = r"[(<>]?[-+−]?[$€£¥]?\s?[-−]?(?:\d[\d,.'’\s]*|[.,]\d+)(?:[eE][-+]?\d+)?\s?[%$€£¥]?\)?"
_PLACEHOLDER = r"(?i)|\.[a-z]?|\.\.+|-+|\?|n\.?/?a\.?|nan|null|none|#[a-z/0]+[!?]?"


def as_numbers(column: pd.Series) -> Array | None:
    """Give a column as 64-bit floats with NaN for missing, or None if it does not hold numbers."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        return np.ascontiguousarray(column.to_numpy(), np.float64)
    if isinstance(dtype, np.dtype) and dtype.kind == "O":
        present = column.dropna()
        kind = pd.api.types.infer_dtype(present)
        if kind not in _NUMERIC_OBJECTS and not (kind.startswith("mixed") and present.map(_is_number).all()):
            return None
        return column.where(column.notna(), np.nan).to_numpy(np.float64)
    if dtype.kind != "c" and (pd.api.types.is_numeric_dtype(dtype) or pd.api.types.is_bool_dtype(dtype)):
        return np.ascontiguousarray(column.to_numpy(np.float64, na_value=np.nan))
    return None


def _is_number(value: object) -> bool:
    return pd.api.types.is_number(value) and not isinstance(value, complex)


def partly_labelled_note(name: str, dtype: pd.CategoricalDtype) -> list[str]:
    """Warn of the ordered categories that `read_stata` makes of a number with a few labelled values, seen or not."""
    categories = dtype.categories
    texts = [label for label in categories if isinstance(label, str)] if categories.dtype == object else []
    if texts and any(map(_is_number, categories)):
        kind = f"categories that mix numbers and text ({listing(map(repr, texts), 3)})"
    elif (
        dtype.ordered and categories.dtype.kind in "iuf" and len(categories) > _FEW_CODES and not _are_ranks(categories)
    ):
        kind = f"ordered categories that are numbers ({listing(categories, 3)})"
    else:
        return []
    note = f"{name!r} has {kind}, so it enters as dummies."
    advice = f"For one slope, read a Stata file with convert_categoricals=False. For dummies, write factor({name})."
    return [caveat(note, DataWarning, advice)]


def _are_ranks(categories: pd.Index) -> bool:
    """Tell the labels of deciles and their like, which count from 0 or 1."""
    return categories[0] in (0, 1) and len(categories) <= _MOST_RANKS and bool((np.diff(categories) == 1).all())


def check_not_numbers_as_text(name: str, labels: pd.Index) -> None:
    """Raise if most of a text column's distinct values are numbers, which as dummies would be nonsense."""
    texts = pd.Series([str(label).strip() for label in labels[:: len(labels) // 1000 + 1]], dtype=object)
    numeric, blank = texts.str.fullmatch(_NUMBER), texts.str.fullmatch(_PLACEHOLDER)
    if 2 * numeric.sum() <= (~blank).sum():
        return
    every = pd.Series([str(label).strip() for label in labels], dtype=object)
    unreadable = every[pd.to_numeric(every, errors="coerce").isna()]
    examples = listing(repr(text) for text in (unreadable if len(unreadable) else texts)[:3])
    examples = f"but for such as {examples}" if len(unreadable) and 2 * len(unreadable) < len(every) else examples
    raise DataError(
        f"{name!r} is text, but its values look like numbers ({examples}). Convert it with pandas.to_numeric, "
        f"or read the file with decimal=, thousands= or na_values=. For a dummy per value, write factor({name})."
    )
