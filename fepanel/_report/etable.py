"""Models side by side."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fepanel._public import public
from fepanel._report import rows
from fepanel._report.columns import Column, by_label, gather, terms_of
from fepanel._report.grid import Grid, Italic, Text, joined, typed
from fepanel._report.names import Names, choose
from fepanel._report.numbers import StarRule
from fepanel._report.table import Table
from fepanel._results.wald import Patterns
from fepanel._support import check_choice, check_integer
from fepanel.errors import OptionError

_MOST_DIGITS = 15


@public
def etable(
    *models: Any,
    labels: Mapping[str, str] | None = None,
    keep: Patterns = None,
    drop: Patterns = None,
    order: Patterns = None,
    headers: Any = None,
    coefstat: str = "se",
    level: float = 0.95,
    fitstat: str | Sequence[str] | None = None,
    extralines: Mapping[str, Any] | None = None,
    digits: int | None = None,
    signif_code: Sequence[float] | Mapping[str, float] | None = (0.01, 0.05, 0.10),
    vcov: Any = None,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] | None = None,
) -> Table:
    """Put models side by side, in a table for the terminal, a notebook, LaTeX, Typst, Word or Markdown.

    The outcomes, the effects, the covariance and its clusters, the observations and each model's own fit
    statistics appear by themselves. Stars go by each model's two-sided p-values.

    Args:
        *models: Results, multiple estimations, or lists and dicts of them. A dict's keys become headings.
        labels: A dict from names to the words to show. It also applies inside interactions, lags and
            transforms, and to the table's own words, such as "Observations".
        keep: Regular expressions for the coefficients to show, matched to their names, or else their labels.
            As in fixest, a leading "!" means "all but", and a leading "%" matches names only.
        drop: Regular expressions for the coefficients to leave out.
        order: Regular expressions for the coefficients to put first.
        headers: A heading for each column, where equal neighbours merge; or a dict from a heading to the number
            of columns that it spans; or several such rows in a list; or a dict from a row's label to a list.
        coefstat: What goes below a coefficient: "se", "tstat", "pvalue" or "confint".
        level: The coverage of the confidence intervals.
        fitstat: The names of the fit statistics, as in `Result.fitstat`; [] for none.
        extralines: A dict from a row's label to its cells, each text, a number, a test, a boolean or None.
        digits: The number of decimals. By default three, and more or fewer for very small or large numbers.
        signif_code: The p-values below which stars are given, or a dict from a mark to its p-value; None for none.
        vcov: A covariance for all the models, or a list with one for each column. A single model is repeated.
        caption: The title.
        label: The key by which LaTeX, Typst or HTML refers to the table, such as "tab:main".
        notes: A sentence or a list of them, to follow the table's own note.

    Returns:
        A table with `to_latex`, `to_typst`, `to_html`, `to_markdown`, `to_frame` and `save`.

    Example:
        >>> models = fp.feols("invest ~ value | sw0(firm)", fp.datasets.grunfeld(), cluster="firm")
        >>> fp.etable(models, keep="value", labels={"value": "Market value"}).to_frame().iloc[1:4]
                                 (1)       (2)
        Market value        0.141***  0.190***
                             (0.014)   (0.037)
        firm fixed effects        No       Yes
    """
    check_choice("coefstat", coefstat, ("se", "tstat", "pvalue", "confint"))
    if digits is not None and check_integer("digits", digits) > _MOST_DIGITS:
        raise OptionError(f"digits must be at most {_MOST_DIGITS}, not {digits}.")
    if label is not None and not (isinstance(label, str) and re.fullmatch(r"\w[\w:.-]*", label, re.ASCII)):
        raise OptionError(
            f'label is a key for cross-references, such as "tab:main", made of letters, digits and _:.-; not '
            f"{label!r:.80}. Variables are renamed by labels=."
        )
    if pd.api.types.is_list_like(caption):
        raise OptionError(f"caption must be text, not {caption!r:.80}. The columns' headings go in headers=.")
    stars = StarRule(signif_code)
    columns = gather("etable", models, vcov, level)
    names = Names(labels, (column.info for column in columns))

    terms = choose(terms_of(columns), names, keep, drop, order)
    estimates = []
    for group in by_label(terms, columns, names):
        estimates += rows.coefficient_rows(group, names.term(group[0]), columns, coefstat, digits, stars)
    extras = rows.extra_rows(extralines, len(columns), digits)
    design = rows.specification_rows(columns, names, set(terms)) + [
        row for line, measured in extras if not measured for row in line
    ]
    design += rows.covariance_rows(columns, names)
    fit = rows.fit_rows(columns, names, fitstat, digits) + [
        row for line, measured in extras if measured for row in line
    ]

    sentences = [_brackets(coefstat, level, columns), stars.legend()]
    if any(row.continues for row in fit):
        sentences.insert(1, ("Tests have ", Italic("p"), "-values in square brackets."))
    sentences += map(typed, notes if isinstance(notes, Iterable) and not isinstance(notes, str) else [notes])
    sections = tuple(tuple(section) for section in (estimates, design, fit) if section)
    head = tuple(rows.head_rows(columns, names, headers))
    return Table(Grid(head, sections, typed(caption), label, joined(" ", filter(None, sentences))))


def _brackets(coefstat: str, level: float, columns: Sequence[Column]) -> Text:
    """Say what stands below the coefficients."""
    if coefstat == "confint":
        return (f"{100 * level:g}% confidence intervals in brackets.",)
    if coefstat == "se":
        return ("Standard errors in parentheses.",)
    if coefstat == "pvalue":
        return (Italic("p"), "-values in parentheses.")
    symbols = sorted({"z" if np.isinf(column.info.df).all() else "t" for column in columns})
    return (*joined("- or ", ((Italic(symbol),) for symbol in symbols)), "-statistics in parentheses.")
