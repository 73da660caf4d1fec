"""A table of correlations."""

import os
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, Literal

import numpy as np

from fepanel._boundary import check_choice, public
from fepanel._report import numbers
from fepanel._report.describe.correlations import Pair, Series, correlation, varies, weighted
from fepanel._report.describe.source import Source
from fepanel._report.front import check_digits, finish
from fepanel._report.grid import Cell, Row
from fepanel._report.rows import number
from fepanel._report.style import StyleName, named_style
from fepanel._report.table import Table
from fepanel.errors import OptionError

_METHODS = {
    "pearson": "Pearson correlations",
    "spearman": "Spearman rank correlations",
    "kendall": "Kendall rank correlations (tau-b)",
    "both": "Pearson correlations below the diagonal and Spearman rank correlations above it",
}
# More variables than this are numbered, since their names would not fit above the columns.
_MOST_NAMED = 6


@public
def cortable(
    data: Any,
    columns: str | Sequence[str] | None = None,
    method: Literal["pearson", "spearman", "kendall", "both"] = "pearson",
    *,
    weights: Any = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = 2,
    signif_code: Sequence[float] | Mapping[str, float] | None = None,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] | None = None,
    style: StyleName | None = None,
    file: str | os.PathLike[str] | None = None,
) -> Table:
    """Make a table of correlations, each on the rows where both of its variables are finite.

    Args:
        data: A frame; or a fitted model, for the rows that it used.
        columns: Columns, or expressions such as "log(size)"; by default, as in `dtable`.
        method: "pearson", "spearman" or "kendall", below the diagonal; or "both", with Spearman's above Pearson's.
        weights: Analytic weights for "pearson", as a column's name or an array. A model's frequency weights are used.
        labels: A dict from names to the words to show, as in `etable`.
        digits: The number of decimals.
        signif_code: The p-values below which stars are given. There are none by default, because the test takes
            the rows as independent, which a panel's are not. It is t = r sqrt((n - 2) / (1 - r²)) on n - 2 df, or
            for Kendall's tau that of SciPy.
        caption: The title.
        label: The key by which LaTeX, Typst or HTML refers to the table.
        notes: A sentence or a list of them, for the note.
        style: A journal's look: "aer", "jf" or "qje".
        file: A path to save to, as by `Table.save`.

    Returns:
        A table like `etable`'s.

    Example:
        >>> fp.cortable(fp.datasets.grunfeld(), ["invest", "value"], method="both").to_frame()
               invest value
        invest   1.00  0.85
        value    0.86  1.00
    """
    check_choice("method", method, _METHODS)
    check_digits("digits", digits)
    look, stars, source = named_style(style), numbers.StarRule(signif_code), Source("cortable", data, None)
    all_weights = source.weights(weights)
    if all_weights is not None and method != "pearson":
        raise OptionError('Rank correlations take no weights, nor a model\'s frequency weights. Use method="pearson".')
    names = source.names(labels)
    variables = source.variables(columns, [weights] * isinstance(weights, str), levels=False)
    if len(variables) < 2:
        raise OptionError("A table of correlations needs at least two numeric columns.")

    def cell(pair: Pair) -> Cell:
        text = numbers.without_signed_zero(numbers.fixed(pair.value, 2 if digits is None else digits))
        return number(text, stars.mark(pair.pvalue))

    cells = [[Cell()] * len(variables) for _ in variables]
    series = [Series(variable.values) for variable in variables]
    on_rows = None if all_weights is None else all_weights[source.rows]
    for j, one in enumerate(series):
        cells[j][j] = cell(Pair(0, 1.0 if varies(one.values[one.known]) else np.nan))
    sizes = set()
    for (i, one), (j, other) in combinations(enumerate(series), 2):
        if on_rows is None:
            pair = correlation(one, other, "pearson" if method == "both" else method)
        else:
            pair = weighted(one, other, on_rows, are_counts=weights is None)
        cells[j][i] = cell(pair)
        sizes.add(pair.n)
        if method == "both":
            cells[i][j] = cell(correlation(one, other, "spearman"))
    headings = stubs = [names.term(variable.name) for variable in variables]
    if len(variables) > _MOST_NAMED:
        headings = [(f"({j + 1})",) for j in range(len(variables))]
        stubs = [(*heading, " ", *stub) for heading, stub in zip(headings, stubs, strict=True)]
    counts = f"{min(sizes):,} observations" if len(sizes) == 1 else f"{min(sizes):,} to {max(sizes):,} complete pairs"
    sentences = [*source.sentences(), (f"{_METHODS[method]}, on {counts}.",)]
    sentences += [("Correlations are weighted.",)] * (weights is not None)
    if stars.legend():
        sentences += [("Tests take the observations as independent.",), stars.legend()]
    head = [Row((), tuple(map(Cell, headings)), kind="heading")]
    body = [Row(stub, tuple(own)) for stub, own in zip(stubs, cells, strict=True)]
    return finish(head, [body], sentences, look, caption=caption, label=label, notes=notes, file=file)
