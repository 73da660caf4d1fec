"""What `diagnose` returns, and its display as text, HTML and Markdown."""

import textwrap
from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple

import pandas as pd

from fepanel._boundary import Public
from fepanel._diagnostics.diagnosis.covariances import Choice
from fepanel._diagnostics.diagnosis.examination import Finding
from fepanel._diagnostics.diagnosis.layout import Dimensions, quoted
from fepanel._diagnostics.diagnosis.models import Remark
from fepanel._results import HypothesisTest, markdown
from fepanel._results.hypothesis import figures
from fepanel._results.summary import _pvalue
from fepanel._support import Array, counted, warn
from fepanel.errors import InferenceWarning

_WIDTH = 100
_MOST_ROWS = 12


class _Section(NamedTuple):
    """A heading over a table, whose first `labels` columns are words, and paragraphs that may end in a call."""

    heading: str
    table: list[list[str]]
    labels: int
    remarks: list[Remark]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Diagnosis(Public):
    """The findings of `diagnose`, and its advice. Print it, or let a notebook display it."""

    _title: str
    _shape: tuple[str, ...]
    _findings: tuple[Finding, ...]
    _failures: dict[str, str]
    _table: pd.DataFrame
    _chosen: str
    _choice: Choice
    _remarks: tuple[Remark, ...]
    _resid: Array
    _layout: Dimensions

    @property
    def findings(self) -> pd.DataFrame:
        """A row for each test that ran: question, null, statistic, df, p_value and verdict."""
        rows = {
            f.name: (f.question, t.null, t.statistic, t.df, t.pvalue, t.verdict)
            for f in self._findings
            if (t := f.test)
        }
        columns = ["question", "null", "statistic", "df", "p_value", "verdict"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="test"), columns)

    @property
    def tests(self) -> dict[str, HypothesisTest]:
        """The tests that ran, by name."""
        return {finding.name: finding.test for finding in self._findings if finding.test}

    @property
    def skipped(self) -> dict[str, str]:
        """The reason for each test, or covariance, that was left out."""
        return {finding.name: finding.reason for finding in self._findings if not finding.test} | self._failures

    @property
    def standard_errors(self) -> pd.DataFrame:
        """A row for each coefficient, and a column for each covariance."""
        return self._table.drop(columns="estimate")

    @property
    def recommended_vcov(self) -> str:
        """The best covariance for this fit, for `with_vcov` or `vcov=`. It warns if no interval can be trusted."""
        if alarms := self._alarms():
            warn(" ".join([*alarms, "See the report's recommendation."]), InferenceWarning)
        return self._choice.spec

    @property
    def call(self) -> str:
        """The call to make, on the model `m` or its `data`: a refit, a randomization test, or else `with_vcov`."""
        return next(remark.call for remark in self._advice() if remark.call)

    @property
    def recommendation(self) -> str:
        """The advice in words, with its reasons and calls."""
        advice = [remark.text + f"\n    {remark.call}" * bool(remark.call) for remark in self._advice()]
        return "\n".join([*(f"Warning: {alarm}" for alarm in self._alarms()), *advice])

    def plot(self) -> Any:
        """Draw the residuals by unit and by time, and give the array of matplotlib Axes."""
        from fepanel._diagnostics.diagnosis.plot import plot_residuals

        return plot_residuals(self._resid, self._layout)

    def __repr__(self) -> str:
        blocks = ["\n".join([self._title, *self._shape])]
        for heading, table, labels, remarks in self._sections():
            parts = [heading, _text_table(table, labels), _paragraphs(remarks)]
            blocks.append("\n".join(filter(None, parts)))
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str:
        parts = [f"<p><strong>{escape(self._title)}</strong><br>{'<br>'.join(map(escape, self._shape))}</p>"]
        for heading, table, labels, remarks in self._sections():
            parts += [f"<p><strong>{escape(heading)}</strong></p>", _html_table(table, labels)]
            items = [escape(r.text) + (f"<br><code>{escape(r.call)}</code>" if r.call else "") for r in remarks]
            parts.append(f"<ul>{''.join(f'<li>{item}</li>' for item in items)}</ul>" if items else "")
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def _repr_markdown_(self) -> str:
        blocks = [markdown.paragraph(markdown.bold(self._title), *map(markdown.escape, self._shape))]
        for heading, table, labels, remarks in self._sections():
            blocks.append(markdown.bold(heading))
            if table:
                blocks.append(markdown.table(table[0], table[1:], _sides(table, labels)))
            blocks += map(_markdown_item, remarks)
        return markdown.document(blocks)

    def _alarms(self) -> list[str]:
        return [*(remark.alarm for remark in self._remarks if remark.alarm), *self._choice.shortfalls]

    def _advice(self) -> list[Remark]:
        choice, urgent = self._choice, [remark for remark in self._remarks if remark.urgent]
        words = (
            f"For this fit's standard errors, {choice.words[0].lower()}{choice.words[1:]}" if urgent else choice.words
        )
        errors = Remark(
            " ".join([f"{words} ({choice.source}): {choice.reason}.", *choice.caveats]),
            f"m.with_vcov({quoted(choice.spec)})",
        )
        return [*urgent, errors, *self._remarks[len(urgent) :]]

    def _sections(self) -> list[_Section]:
        reasons: dict[str, list[str]] = {}
        for name, reason in self.skipped.items():
            reasons.setdefault(reason, []).append(name)
        skipped = [Remark(f"{'; '.join(names)}: {reason}") for reason, names in reasons.items()]
        shown = list(self._layout.focus.values())[:_MOST_ROWS]
        hidden = len(self._table) - len(shown)
        more = [Remark(f"See .standard_errors for {counted(hidden, 'more coefficient')}.")] if hidden > 1 else []
        sections = [
            _Section("Warning: no interval of this fit can be trusted", [], 0, list(map(Remark, self._alarms()))),
            _Section("Findings", self._finding_rows(), 3, []),
            _Section("Not run", [], 0, skipped),
            _Section("Standard errors (* recommended)", self._error_rows(shown), 1, more),
            _Section("Recommendation", [], 0, self._advice()),
        ]
        return [section for section in sections if section.table or section.remarks]

    def _finding_rows(self) -> list[list[str]]:
        rows = [
            [
                f.question,
                "yes" if t.pvalue < 0.05 else "no sign",
                f.name,
                figures(t).rpartition(", p")[0],
                _pvalue(t.pvalue),
            ]
            for f in self._findings
            if (t := f.test)
        ]
        return rows and [["Question", "At 5%", "Test", "Statistic", "p"], *rows]

    def _error_rows(self, shown: list[int]) -> list[list[str]]:
        table = self._table.iloc[shown]
        header = ["", *(label + "*" * (label == self._chosen) for label in table.columns)]
        return [header, *([str(name), *(f"{x:#.4g}" for x in row)] for name, row in table.iterrows())]


def _paragraphs(remarks: list[Remark]) -> str:
    lines = []
    for remark in remarks:
        lines.append(
            textwrap.fill(remark.text, _WIDTH, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False)
        )
        lines += [f"      {remark.call}"] if remark.call else []
    return "\n".join(lines)


def _markdown_item(remark: Remark) -> str:
    item = f"- {markdown.paragraph(markdown.escape(remark.text))}"
    return f"{item}\\\n  {markdown.code(remark.call)}" if remark.call else item


def _sides(table: list[list[str]], labels: int) -> list[str]:
    return ["left"] * labels + ["right"] * (len(table[0]) - labels)


def _text_table(table: list[list[str]], labels: int) -> str:
    from tabulate import tabulate

    return (
        tabulate(table[1:], table[0], "simple", disable_numparse=True, colalign=_sides(table, labels)) if table else ""
    )


def _html_table(table: list[list[str]], labels: int) -> str:
    def row(tag: str, cells: list[str]) -> str:
        pairs = zip(_sides(table, labels), cells, strict=True)
        return (
            "<tr>"
            + "".join(f'<{tag} style="text-align:{side};padding:0.2em 0.6em">{escape(x)}</{tag}>' for side, x in pairs)
            + "</tr>"
        )

    if not table:
        return ""
    return (
        f"<table><thead>{row('th', table[0])}</thead><tbody>{''.join(row('td', r) for r in table[1:])}</tbody></table>"
    )
