"""Small helpers for messages, argument checks and optional imports."""

import html
import importlib
import numbers
import re
from collections.abc import Collection, Iterable
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fepanel._spellings import value_answer, worded
from fepanel.errors import MissingDependencyError, OptionError

Array = NDArray[Any]


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join items for a message, cutting a long list short."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def counted(count: int, noun: str) -> str:
    """Write `1 row` or `1,200 rows`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def preformatted(text: str) -> str:
    """Write text as HTML that keeps its layout, and in which a notebook finds no mathematics."""
    return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(text)}</pre>'


def suggestion(name: object, known: Iterable[object]) -> str:
    """Give ` Did you mean ...?` for the nearest known name, or nothing."""
    import difflib

    folded = {str(item).strip().casefold(): str(item) for item in known}
    close = difflib.get_close_matches(str(name).strip().casefold()[:200], folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def found_by(pattern: str, texts: Iterable[str], argument: str) -> list[str]:
    """List the texts in which a regular expression is found."""
    try:
        search = re.compile(pattern).search
    except re.error as error:
        raise OptionError(f"In {argument}, {pattern!r} is not a valid regular expression: {error}.") from None
    return [text for text in texts if search(text)]


def our_word(argument: str, value: object, choices: Collection[Any]) -> str:
    """Give our spelling of another package's value for an option, or else the nearest choice, or nothing."""
    return worded(value_answer(argument, value, choices)) or suggestion(value, choices)


def check_choice(argument: str, value: object, choices: Collection[Any]) -> None:
    """Raise unless `value` is one of `choices`."""
    if isinstance(value, str | numbers.Real | None) and value in choices:
        return
    options = ", ".join(repr(choice) for choice in choices)
    raise OptionError(
        f"{argument}={value!r:.80} is not known.{our_word(argument, value, choices)} Choose from {options}."
    )


def check_integer(argument: str, value: object, least: int = 0) -> int:
    """Return `value` as an int, or raise unless it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise OptionError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_fraction(argument: str, value: object) -> float:
    """Return `value` as a float, or raise unless it lies strictly between 0 and 1."""
    if not isinstance(value, float | np.floating) or not 0 < value < 1:
        raise OptionError(f"{argument} must be a number between 0 and 1, not {value!r}.")
    return float(value)


def check_flag(argument: str, value: object) -> bool:
    """Return `value`, or raise unless it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{argument} must be True or False, not {value!r}.")
    return bool(value)


def optional_import(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a package that belongs to one of fepanel's extras."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingDependencyError(
            f"{purpose} needs {module.partition('.')[0]}, which could not be imported. "
            f'Install fepanel with its "{extra}" extra: pip install "fepanel[{extra}]".'
        ) from error
