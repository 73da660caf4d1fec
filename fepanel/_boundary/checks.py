"""Checks of the arguments that users give."""

import numbers
import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from fepanel._boundary.spellings import nearest_method, value_answer, worded
from fepanel.errors import OptionError


def found_by(pattern: str, texts: Iterable[str], argument: str) -> list[str]:
    """List the texts in which a regular expression is found."""
    try:
        search = re.compile(pattern).search
    except re.error as error:
        raise OptionError(f"In {argument}, {pattern!r} is not a valid regular expression: {error}.") from None
    return [text for text in texts if search(text)]


def our_word(argument: str, value: object, choices: Collection[Any]) -> str:
    """Give our spelling of another package's value for an option, or else the nearest choice, or nothing."""
    return worded(value_answer(argument, value, choices)) or nearest_method(value, choices)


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


def check_reps(reps: object, least: int = 1, most: int = 10_000_000) -> int:
    """Return the number of draws, or raise unless it is a whole number that can be drawn."""
    if (count := check_integer("reps", reps, least)) > most:
        raise OptionError(f"reps={count:,} is past the limit of {most:,}. A few thousand draws are enough.")
    return count


def check_seed(seed: object) -> int | None:
    """Return the seed of some draws. None asks for new ones each time."""
    return None if seed is None else check_integer("seed", seed)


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
