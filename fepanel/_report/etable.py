"""Models side by side."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from fepanel._boundary import check_choice, check_flag, public
from fepanel._report import design_rows, rows
from fepanel._report.attached import pvalue_rows, without_tests
from fepanel._report.columns import Column, aligned, by_label, gather, in_stages, terms_of, without_added_dummies
from fepanel._report.fit_rows import fit_rows
from fepanel._report.front import USUAL_STARS, as_list, check_digits, finish, star_rule
from fepanel._report.grid import Italic, Row, Text
from fepanel._report.names import Names, choose, identity
from fepanel._report.sentences import (
    Glossary,
    clusters_sentence,
    covariance_sentence,
    estimand_sentence,
    period_sentence,
    statistics_sentence,
)
from fepanel._report.style import FontSize, Style, StyleName, named_style
from fepanel._report.table import Table
from fepanel._results.wald import Patterns
from fepanel.errors import OptionError

_SECTIONS = ("depvar", "estimator", "fixef", "vcov", "stats")


@public
def etable(
    *models: Any,
    labels: Mapping[str, str] | None = None,
    keep: Patterns = None,
    drop: Patterns = None,
    order: Patterns = None,
    headers: Any = None,
    coefstat: str | Sequence[str] = "se",
    level: float = 0.95,
    fitstat: str | Sequence[str] | None = None,
    extralines: Mapping[str, Any] | None = None,
    digits: int | None = None,
    signif_code: Sequence[float] | Mapping[str, float] | None = USUAL_STARS,
    vcov: Any = None,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] | None = None,
    style: StyleName | None = None,
    drop_section: str | Sequence[str] | None = None,
    group: Mapping[str, Patterns] | None = None,
    fixef_group: Mapping[str, Patterns] | bool | None = None,
    digits_stats: int | None = None,
    se_below: bool = True,
    stage: int | Sequence[int] = 2,
    cluster: str | Sequence[str] | None = None,
    placement: str | None = None,
    fontsize: FontSize | None = None,
    file: str | os.PathLike[str] | None = None,
) -> Table:
    """Put models side by side, in a table for the terminal, a notebook, LaTeX, Typst, Word, Excel or Markdown.

    The outcomes, the effects, the covariance and its clusters, the observations and each model's own fit
    statistics appear by themselves. Stars go by each model's two-sided p-values.

    Args:
        *models: Results, multiple estimations, or lists and dicts of them. A dict's keys become headings.
            The results of `ritest` and `romano_wolf` become rows of p-values under their models.
        labels: A dict from names to the words to show. It also applies inside interactions, lags and
            transforms, and to the table's own words, such as "Observations".
        keep: Regular expressions for the coefficients to show, matched to their names, or else their labels.
            As in fixest, a leading "!" means "all but", and a leading "%" matches names only.
        drop: Regular expressions for the coefficients to leave out.
        order: Regular expressions for the coefficients to put first.
        headers: A heading for each column, where equal neighbours merge; or a dict from a heading to the number
            of columns that it spans; or several such rows in a list; or a dict from a row's label to a list.
        coefstat: What goes below a coefficient: "se", "tstat", "pvalue" or "confint"; or a list of two.
        level: The coverage of the confidence intervals.
        fitstat: The names of the fit statistics, as in `Result.fitstat`; "." for the usual ones; [] for none.
        extralines: A dict from a row's label to its cells, each text, a number, a test, a boolean or None.
        digits: The number of decimals. By default three, and more or fewer for very small or large numbers.
        signif_code: The p-values below which stars are given, or a dict from a mark to its p-value; None for none.
        vcov: A covariance for all the models, or a list with one for each column. A single model is repeated.
        caption: The title.
        label: The key by which LaTeX, Typst or HTML refers to the table, such as "tab:main".
        notes: A sentence or a list of them, for the note.
        style: A journal's look: "aer", "jf" or "qje". A covariance that all columns share then goes in the note.
            "aer" gives no stars unless `signif_code` asks for them.
        drop_section: The parts to leave out: any of "depvar", "estimator", "fixef", "vcov" and "stats".
        group: A dict from a label to patterns. The coefficients that they match become one row, with Yes for a
            model that has any of them.
        fixef_group: The same for effects, with Some for a model that has only some; or True, to join the effects
            that always come together.
        digits_stats: The decimals of the fit statistics and of `extralines`; by default, `digits`.
        se_below: False puts the standard error, or the first of `coefstat`, beside its coefficient.
        stage: The stages of IV models to show: 2, 1, or both, as in (1, 2).
        cluster: The column, or columns, by which to cluster every model.
        placement: Where the LaTeX float may go, such as "t"; by default "htbp".
        fontsize: The size of the type, by its LaTeX name, such as "small".
        file: A path to save to, as by `Table.save`.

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
    check_digits("digits", digits)
    check_digits("digits_stats", digits_stats)
    look, dropped = named_style(style).adjusted(fontsize, placement), as_list(drop_section)
    for section in dropped:
        check_choice("drop_section", section, _SECTIONS)
    stars = star_rule(signif_code, look)
    form = rows.CoefficientFormat(_coefstats(coefstat), digits, stars, check_flag("se_below", se_below))
    fits, attached = without_tests(models)
    columns = in_stages(gather("etable", fits, vcov, level, cluster), stage, level)
    columns, events = aligned([without_added_dummies(column, keep) for column in columns])
    names = Names(labels, (column.info for column in columns), events)

    every_term, glossary = terms_of(columns, events), Glossary(names)
    groups = design_rows.read_groups(group, "group", every_term, names.term_aliases)
    grouped = set[str]().union(*groups.values())
    terms = [term for term in choose(every_term, names, keep, drop, order) if term not in grouped]
    shared = by_label(terms, columns, names)
    estimates = [row for own in shared for row in rows.coefficient_rows(own, names.term(own[0]), columns, form)]

    decimals = digits if digits_stats is None else digits_stats
    extras = rows.extra_rows(extralines, len(columns), decimals)
    design = [] if "estimator" in dropped else design_rows.estimator_rows(columns, names, glossary)
    design += design_rows.group_rows(groups, columns, names)
    design += [] if "fixef" in dropped else design_rows.effect_rows(columns, names, {*terms, *grouped}, fixef_group)
    weights, weights_note = _weights(columns, names, look)
    design += weights
    design += [row for line, measured in extras if not measured for row in line]
    reading = [statistics_sentence(form.coefstats, level, columns)]
    if "vcov" not in dropped:
        covariance, reading = _covariance(columns, names, glossary, look, form.coefstats, level)
        design += covariance
    fit = [] if "stats" in dropped else fit_rows(columns, names, fitstat, decimals)
    fit += pvalue_rows(attached, columns, names, decimals)
    fit += [row for line, measured in extras if measured for row in line]

    tests = ("Tests have ", Italic("p"), "-values in square brackets.") if any(row.continues for row in fit) else ()
    periods = period_sentence(events[term] for term in terms if term in events)
    sentences = [
        estimand_sentence(columns),
        periods,
        weights_note,
        *reading,
        glossary.sentence(),
        tests,
        stars.legend(),
    ]
    head, sections = (
        rows.head_rows(columns, names, headers, "depvar" not in dropped),
        (estimates, design, fit),
    )
    return finish(head, sections, sentences, look, caption=caption, label=label, notes=notes, file=file)


def _coefstats(coefstat: Any) -> list[str]:
    given = as_list(coefstat)
    for name in given:
        check_choice("coefstat", name, ("se", "tstat", "pvalue", "confint"))
    if len(given) not in (1, 2) or len(set(given)) < len(given):
        raise OptionError(f'coefstat takes one statistic or two, as in ["se", "pvalue"]; not {coefstat!r:.80}.')
    return given


def _weights(columns: Sequence[Column], names: Names, style: Style) -> tuple[list[Row], Text]:
    """Describe the weights by a row, or by a sentence if a journal's columns share them."""
    kinds = {column.info.weights for column in columns}
    if style.journal and len(kinds) == 1 and None not in kinds:
        return [], ("Observations have frequency weights." if "frequency" in kinds else "Estimates are weighted.",)
    return design_rows.weight_rows(columns, names), ()


def _covariance(
    columns: Sequence[Column], names: Names, glossary: Glossary, style: Style, coefstats: Sequence[str], level: float
) -> tuple[list[Row], list[Text]]:
    """Describe the covariances by rows, or by sentences as far as a journal's columns share them."""
    counts, reading = design_rows.cluster_rows(columns, names), [statistics_sentence(coefstats, level, columns)]
    kinds = {(c.info.vcov, frozenset(identity(names.grouping(by)) for by in c.info.clusters)) for c in columns}
    if not style.journal or len(kinds) > 1:
        return [design_rows.covariance_row(columns, names, glossary), *counts], reading
    only_errors = list(coefstats) == ["se"]
    sentences = [*reading * (not only_errors), covariance_sentence(columns[0], names, only_errors)]
    if any(len(set(row.cells)) > 1 for row in counts):
        return counts, sentences
    return [], [*sentences, clusters_sentence(columns[0])]
