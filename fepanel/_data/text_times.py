"""Times that are written as text, and are no dates, must show that they sort in time order."""

import re
from collections.abc import Sequence
from itertools import pairwise

import pandas as pd

_YEAR = r"(1[6-9]|2[01])\d\d"
_SHORT_YEAR_FIRST = re.compile(r"(?i)[a-z ]*\d\d[-_ ]?[qmhw]\d\d?")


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
