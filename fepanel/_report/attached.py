"""Resampling tests that are given beside their models, and become rows of p-values."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fepanel._report import numbers
from fepanel._report.columns import Column
from fepanel._report.grid import Cell, Italic, Row
from fepanel._report.names import Names
from fepanel._report.rows import number
from fepanel._results import HypothesisTest
from fepanel.errors import OptionError


class Attached(NamedTuple):
    """A p-value, and the estimate by which its model and its coefficient are known."""

    method: str
    estimate: float
    pvalue: float


def without_tests(given: Sequence[Any]) -> tuple[list[Any], list[Attached]]:
    """Separate the results of `ritest` and `romano_wolf` from the models."""
    found = [list(_pvalues(item)) for item in given]
    models = [item for item, own in zip(given, found, strict=True) if not own]
    if given and not models:
        raise OptionError("etable shows a test under its model. Give both, as in etable(m, test).")
    return models, [test for own in found for test in own]


def _pvalues(item: Any) -> Iterator[Attached]:
    if isinstance(item, pd.DataFrame) and list(item.columns) == ["estimate", "pvalue", "adjusted"]:
        yield from (Attached("Romano-Wolf", *pair) for pair in zip(item["estimate"], item["adjusted"], strict=True))
    elif isinstance(item, HypothesisTest) and item.name.startswith("Randomization inference"):
        yield Attached("Randomization", vars(item)["estimate"], item.pvalue)
    elif isinstance(item, list | tuple):
        found = [list(_pvalues(part)) for part in item]
        yield from (test for own in found if all(found) for test in own)


def pvalue_rows(tests: Sequence[Attached], columns: Sequence[Column], names: Names, digits: int | None) -> list[Row]:
    """Give a row for each method and coefficient, with each p-value under the model that it tests."""
    lines: dict[tuple[str, str], dict[int, float]] = {}
    for test in tests:
        position, term = _place(test, columns)
        if position in (line := lines.setdefault((test.method, term), {})):
            raise OptionError(f"Column {position + 1} has two {test.method} tests of {term}. Use extralines= for one.")
        line[position] = test.pvalue
    return [
        Row(
            (f"{method} ", Italic("p"), ": ", *names.term(term)),
            tuple(
                number(numbers.pvalue(line[j], 3 if digits is None else digits)) if j in line else Cell()
                for j in range(len(columns))
            ),
        )
        for (method, term), line in lines.items()
    ]


def _place(test: Attached, columns: Sequence[Column]) -> tuple[int, str]:
    places = [
        (position, term)
        for position, column in enumerate(columns)
        for term in column.tidy.index[np.isclose(column.tidy["estimate"], test.estimate, 1e-13, 0)]
    ]
    if len(places) != 1:
        raise OptionError(
            f"A {test.method} test is of the estimate {test.estimate:.5g}, which is in "
            f"{'several columns' if places else 'no column'} of this table. Give its model once, or place the p-value "
            'yourself, as in extralines={"p-value": [0.03, None]}.'
        )
    return places[0]
