"""Times that are written as text, and are no dates, must show that they sort in time order."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise

import pandas as pd

from fepanel._data.dates import has_year_last, read_dates
from fepanel._support import withheld

_YEAR = r"(1[6-9]|2[01])\d\d"
_SHORT_YEAR_FIRST = re.compile(r"(?i)[a-z ]*\d\d[-_ ]?[qmhw]\d\d?")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_SEQUENCES = [
    _MONTHS,
    ["mon", "tue", "wed", "thu", "fri", "sat", "sun"],
    ["first", "second", "third", "fourth", "fifth", "sixth"],
    ["one", "two", "three", "four", "five", "six"],
    ["baseline", "midline", "endline"],
    ["before", "during", "after"],
    ["pre", "mid", "post"],
]
_LONG_NAME = re.compile(r"[a-z]+day|january|february|march|april|june|july|august|sept|(septem|octo|novem|decem)ber")
_SEASONS = {"spring", "summer", "autumn", "fall", "winter", "s", "f", "w"}


def are_in_time_order(labels: Sequence[str]) -> bool:
    """Tell whether labels show, by their numbers or letters, that they are in time order as they stand."""
    if _cross_a_century(labels):
        return False
    numbers = pd.to_numeric(pd.Index(labels, dtype=object), errors="coerce")
    if not numbers.hasnans:
        return _rises(list(numbers)) and not _end_in_years(labels)
    lettered = _with_letters_as_numbers(labels)
    fields = [[int(digits) for digits in re.findall(r"\d+", label)] for label in lettered]
    if len({re.sub(r"\d+", "0", label) for label in lettered}) > 1:
        return _are_numbered(labels)
    n_varying = sum(len(set(field)) > 1 for field in zip(*fields, strict=True))
    year_first = all(re.match(rf"\D*{_YEAR}", label) or _SHORT_YEAR_FIRST.fullmatch(label) for label in labels)
    return _rises(fields) and (n_varying == 1 or year_first)


def contradict_their_order(labels: Sequence[str]) -> bool:
    """Tell, of labels that do not show that they are in time order, those that give a reason to doubt it.

    Words such as baseline, endline and followup give none. Numbers may, as may words that have an order of their own.
    """
    if list(labels) != sorted(labels) or _cross_a_century(labels):
        return True
    words = [re.findall(r"[a-z]+", label.lower()) for label in labels]
    if (dates := _as_dates(labels, words)) is not None:
        return not (dates.is_monotonic_increasing and dates.is_unique)
    if all(_SEASONS.intersection(own) for own in words):
        return True
    for sequence in _SEQUENCES:
        places = [sequence.index(word) for own in words for word in map(_short, own) if word in sequence]
        if places != sorted(places):
            return True
    shapes: dict[str, list[str]] = {}
    for label in labels:
        shapes.setdefault(re.sub(r"\d+", "0", label), []).append(label)
    return _years_fall(labels) or any(not are_in_time_order(alike) for alike in shapes.values() if len(alike) > 1)


def _short(word: str) -> str:
    return word[:3] if _LONG_NAME.fullmatch(word) else word


def _as_dates(labels: Sequence[str], words: list[list[str]]) -> pd.DatetimeIndex | None:
    """Read labels such as 05/03/2020 and Mar 2020."""
    are_named = all(any(_short(word) in _MONTHS for word in own) for own in words)
    if all(map(has_year_last, labels)) or (are_named and all(re.search(_YEAR, label) for label in labels)):
        with suppress(ValueError), withheld():
            return read_dates(pd.Index(labels), "")
    return None


def _years_fall(labels: Sequence[str]) -> bool:
    years = [int(match[0]) for label in labels if (match := re.search(rf"(?<!\d){_YEAR}(?!\d)", label))]
    return years != sorted(years)


def _rises(values: Sequence[float] | Sequence[list[int]]) -> bool:
    return all(a < b for a, b in pairwise(values))  # type: ignore[operator]


def _cross_a_century(labels: Sequence[str]) -> bool:
    """Tell years of two digits in which 00 follows 99, by the leap that they make once sorted."""
    found = [re.match(r"\D*(\d\d)(?![\d.])", label) for label in labels]
    years = sorted(int(match[1]) for match in found if match)
    return len(years) == len(labels) and any(b - a > 50 for a, b in pairwise(years))


def _end_in_years(labels: Sequence[str]) -> bool:
    """Tell 01022021 and 022021, whose digits do not rise with time."""
    ending = all(re.fullmatch(rf"(\d\d){{1,2}}{_YEAR}", label) for label in labels)
    return ending and not all(re.match(_YEAR, label) for label in labels) and len({x[:-4] for x in labels}) > 1


def _with_letters_as_numbers(labels: Sequence[str]) -> Sequence[str]:
    """Count a last, lone letter if those run a, b, c without a gap: the S and F of spring and fall do not."""
    found = [re.fullmatch(r"(.*[^a-z]|)([a-z])", label.lower()) for label in labels]
    places = [ord(match[2]) - ord("a") for match in found if match]
    if len(places) < len(labels) or set(places) != set(range(max(places) + 1)):
        return labels
    return [f"{label[:-1]} {place}" for label, place in zip(labels, places, strict=True)]


def _are_numbered(labels: Sequence[str]) -> bool:
    """Tell labels that start with their own year, or with their place, as 1_before and 2_after do."""
    starts = [int(match[0]) for label in labels if (match := re.match(r"\d+", label))]
    if len(starts) < len(labels) or not _rises(starts):
        return False
    return starts[0] >= 1000 or (starts[0] <= 1 and starts[-1] - starts[0] == len(starts) - 1)
