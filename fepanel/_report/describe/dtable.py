"""Summary statistics: a paper's Table 1."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fepanel._boundary import public
from fepanel._data import Factor, IndexSpec, level_text
from fepanel._report import numbers
from fepanel._report.describe.moments import BY_UNIT, HEADINGS, Observed, difference, percentile_of
from fepanel._report.describe.source import Source, Variable
from fepanel._report.front import USUAL_STARS, as_list, check_digits, finish, star_rule
from fepanel._report.grid import Cell, Row, Text, joined, spanning
from fepanel._report.names import Names, inside_sentence
from fepanel._report.rows import number
from fepanel._report.style import StyleName, named_style
from fepanel._report.table import Table
from fepanel._support import suggestion
from fepanel.errors import DataError, OptionError

_MOST_GROUPS = 20


@public
def dtable(
    data: Any,
    columns: str | Sequence[str] | None = None,
    by: str | None = None,
    stats: str | Sequence[str] | None = None,
    *,
    weights: Any = None,
    index: IndexSpec = None,
    cluster: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    signif_code: Sequence[float] | Mapping[str, float] | None = USUAL_STARS,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] | None = None,
    style: StyleName | None = None,
    file: str | os.PathLike[str] | None = None,
) -> Table:
    """Make a table of summary statistics, with a row for each variable.

    Each variable uses its own finite values. An SD divides by n - 1, and the within and between SD are those of
    `xtsum`. With two groups, the table adds the second's mean less the first's. Its error is sqrt(s1²/n1 + s2²/n2), on
    Welch's df; with `cluster`, it is that of `feols` on the second group's dummy, on G - 1 df.

    Args:
        data: A frame; or a fitted model, for the rows that it used.
        columns: Columns, or expressions such as "log(size)". Text and categories get the share of each level. By
            default, a model's outcome and numeric regressors, or the frame's numeric columns that have no other role.
        by: A column whose groups stand side by side.
        stats: Any of "n", "mean", "sd", "min", "median", "max" and percentiles such as "p25"; with an index also
            "n_units", "sd_between" and "sd_within". By default N, the mean, the SD and, without `by`, the
            quartiles; an index adds the between and within SD.
        weights: Analytic weights, as a column's name or an array.
        index: `(unit, time)`. By default a model's, or a named two-level MultiIndex.
        cluster: The column, or columns, by which to cluster the error of the difference.
        labels: A dict from names to the words to show, as in `etable`. A group is named "column::level".
        digits: The number of decimals. By default three, and more or fewer for very small or large numbers.
        signif_code: The stars of the difference, as in `etable`.
        caption: The title.
        label: The key by which LaTeX, Typst or HTML refers to the table.
        notes: A sentence or a list of them, for the note.
        style: A journal's look: "aer", "jf" or "qje".
        file: A path to save to, as by `Table.save`.

    Returns:
        A table like `etable`'s.

    Example:
        >>> fp.dtable(fp.datasets.grunfeld(), ["invest", "capital"], digits=1).to_frame()
                   N   Mean     SD   P25 Median    P75
        invest   220  133.3  210.6  27.4   52.4   99.8
        capital  220  257.1  293.2  67.1  180.1  344.5
    """
    check_digits("digits", digits)
    look = named_style(style)
    stars, source = star_rule(signif_code, look), Source("dtable", data, index)
    names, unit_name = source.names(labels), source.index and source.index.unit
    chosen = _chosen(stats, by is not None, bool(unit_name))
    groupings, clusters = source.grouping(by, "by"), source.grouping(cluster, "cluster")
    units = source.grouping(unit_name if set(chosen) & set(BY_UNIT) else None, "index")
    all_weights = source.weights(weights)
    rows = source.rows
    groups = _groups({name: factor.take(rows) for name, factor in groupings.items()}, rows.size, names)
    if clusters and len(groups) != 2:
        raise OptionError("cluster= is for the difference between two groups. Give by= a column that has two values.")
    roles = [name for text in (*groupings, *clusters) for name in (text, *text.split("^"))]
    variables = source.variables(columns, roles + [weights] * isinstance(weights, str))

    unit = next((factor.take(rows) for factor in units.values()), None)
    cluster_codes = [factor.take(rows) for factor in clusters.values()]
    on_rows, body = None if all_weights is None else all_weights[rows], []
    for variable in variables:
        parts = [Observed(variable.values, mask, on_rows, weights is None, unit) for _, mask in groups]
        decimals = _decimals(parts) if digits is None else digits
        cells = [_statistic(part, name, variable, decimals, digits) for part in parts for name in chosen]
        if len(parts) == 2:
            gap = difference(parts[0], parts[1], cluster_codes)
            cells += [
                _cell(gap.estimate, decimals, digits, stars=stars.mark(gap.pvalue)),
                _cell(gap.se, decimals, digits, "({})"),
            ]
        body.append(Row(names.term(variable.name), tuple(cells)))

    sentences = [*source.sentences(), *[("Statistics are weighted.",)] * (weights is not None)]
    if len(groups) == 2:
        sentences += [_comparison(groups, list(clusters), names), stars.legend()]
    return finish(
        _head(chosen, groups, names), [body], sentences, look, caption=caption, label=label, notes=notes, file=file
    )


def _chosen(stats: Any, has_groups: bool, has_units: bool) -> list[str]:
    if stats is None:
        return [
            "n",
            "mean",
            "sd",
            *["sd_between", "sd_within"] * has_units,
            *["p25", "median", "p75"] * (not has_groups),
        ]
    chosen = [name.lower() if isinstance(name, str) else name for name in as_list(stats)]
    for name in chosen or [None]:
        if not isinstance(name, str) or (name not in HEADINGS and percentile_of(name) is None):
            hint = {"std": " Write 'sd'.", "count": " Write 'n'."}.get(str(name)) or suggestion(name, HEADINGS)
            raise OptionError(f"stats has no {name!r:.40}.{hint} Choose from {', '.join(HEADINGS)}, and p1 to p99.")
        if name in BY_UNIT and not has_units:
            raise OptionError(f'{name!r} needs the panel\'s units. Pass index=("unit", "time").')
    return list(dict.fromkeys(chosen))


def _groups(groupings: Mapping[str, Factor], n_rows: int, names: Names) -> list[tuple[Text, Any]]:
    """Give each group's heading, and the mask of its rows."""
    if not groupings:
        return [((), np.ones(n_rows, bool))]
    if len(groupings) > 1:
        raise OptionError('by takes one column. For the combinations of two, write by="a^b".')
    ((name, factor),) = groupings.items()
    if factor.n_levels > _MOST_GROUPS:
        raise DataError(
            f"by={name!r} has {factor.n_levels:,} values, too many to stand side by side. Group them first."
        )
    # A number or a truth value says nothing without its column's name.
    headings = [
        names.level(name, level_text(at)) if isinstance(at, str | tuple) else names.term(f"{name}::{level_text(at)}")
        for at in factor.labels
    ]
    return [(heading, factor.codes == j) for j, heading in enumerate(headings)]


def _decimals(parts: Sequence[Observed]) -> int:
    """Choose a row's decimals by the spread of its variable, or else by its size."""
    sizes = [abs(part.statistic(name)) for name in ("sd", "mean") for part in parts]
    return numbers.decimals_for(next((size for size in sizes if size > 0), 0))


def _statistic(part: Observed, name: str, variable: Variable, decimals: int, digits: int | None) -> Cell:
    if variable.is_level and name not in ("n", "n_units", "mean"):
        return Cell()
    value = part.statistic(name)
    return number(f"{value:,}") if isinstance(value, int) else _cell(value, decimals, digits)


def _cell(value: float, decimals: int, digits: int | None, frame: str = "{}", stars: str = "") -> Cell:
    if math.isnan(value):
        return Cell()
    # Only a variable on a scale too small for any decimals needs an exponent.
    is_tiny = digits is None and decimals == numbers.MOST_DECIMALS
    text = numbers.readable(value, decimals) if is_tiny else numbers.without_signed_zero(numbers.fixed(value, decimals))
    return number(frame.format(text), stars)


def _head(chosen: Sequence[str], groups: Sequence[tuple[Text, Any]], names: Names) -> list[Row]:
    added = ["Difference", "Std. error"] * (len(groups) == 2)
    words = [HEADINGS.get(name, name.upper()) for name in chosen] * len(groups) + added
    last = Row((), tuple(Cell(names.heading(word)) for word in words), kind="heading")
    if not groups[0][0]:
        return [last]
    return [spanning((), [heading for heading, _ in groups for _ in chosen] + [()] * len(added)), last]


def _comparison(groups: Sequence[tuple[Text, Any]], clusters: Sequence[str], names: Names) -> Text:
    by = joined(" and ", (inside_sentence(names.grouping(name)) for name in clusters))
    error = ("is clustered by ", *by) if clusters else ("allows for unequal variances",)
    (first, _), (second, _) = groups
    return (
        "The difference is the mean of “",
        *second,
        "” less that of “",
        *first,
        "”. Its standard error ",
        *error,
        ".",
    )
