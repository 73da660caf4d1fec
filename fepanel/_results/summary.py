"""One model's summary, as text, HTML and Markdown."""

import textwrap
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from fepanel._boundary import public_class
from fepanel._results import markdown
from fepanel._results.hypothesis import HypothesisTest, df_text, figures
from fepanel._results.info import ModelInfo
from fepanel._results.labels import FITSTAT_LABELS

Facts = list[tuple[str, str]]

_STARS = (0.01, 0.05, 0.10)
_LEGEND = "*** p < 0.01, ** p < 0.05, * p < 0.1"
_WIDTH = 100


@public_class
@dataclass(frozen=True, repr=False)
class Summary:
    """A model's summary. Print it, or let a notebook display it."""

    _title: str
    _facts: Facts
    _header: list[str]
    _rows: list[list[str]]
    _statistics: Facts
    _notes: tuple[str, ...]

    def __repr__(self) -> str:
        from tabulate import tabulate

        align = _sides(self._header)
        table = self._rows and tabulate(self._rows, self._header, "simple", disable_numparse=True, colalign=align)
        blocks = [
            [self._title, *_aligned(self._facts)],
            [table, _LEGEND] if table else ["No coefficients."],
            _aligned(self._statistics),
            [textwrap.fill(f"Note: {note}", _WIDTH, subsequent_indent="      ") for note in self._notes],
        ]
        return "\n\n".join("\n".join(block) for block in blocks if block)

    def _repr_html_(self) -> str:
        head = _html_row("th", self._header)
        body = "".join(_html_row("td", row) for row in self._rows)
        table = f"<table><thead>{head}</thead><tbody>{body}</tbody></table><small>{escape(_LEGEND)}</small>"
        notes = "".join(f"<p><em>Note:</em> {escape(note)}</p>" for note in self._notes)
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{escape(self._title)}</strong></p>'
            f"{_html_facts(self._facts)}{table if self._rows else ''}{_html_facts(self._statistics)}{notes}</div>"
        )

    def _repr_markdown_(self) -> str:
        table = [markdown.table(self._header, self._rows, _sides(self._header)), markdown.escape(_LEGEND)]
        return markdown.document(
            [
                markdown.bold(self._title),
                _markdown_facts(self._facts),
                *(table if self._rows else ["No coefficients."]),
                _markdown_facts(self._statistics),
                *markdown.notes(self._notes),
            ]
        )


def _sides(cells: list[str]) -> list[str]:
    return ["left", *["right"] * (len(cells) - 2), "left"]


def _markdown_facts(facts: Facts) -> str:
    return markdown.paragraph(*(markdown.escape(f"{label}: {text}") for label, text in facts))


def _aligned(facts: Facts) -> list[str]:
    width = max((len(label) for label, _ in facts), default=0) + 2
    return [f"{label + ':':{width}}{text}" for label, text in facts]


def _html_facts(facts: Facts) -> str:
    return "<p>" + "<br>".join(f"{escape(label)}: {escape(text)}" for label, text in facts) + "</p>"


def _html_row(tag: str, cells: list[str]) -> str:
    pairs = zip(_sides(cells), cells, strict=True)
    return (
        "<tr>" + "".join(f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>' for side, cell in pairs) + "</tr>"
    )


def summarise(info: ModelInfo, tidy: pd.DataFrame, facts: Facts, statistics: dict[str, object]) -> Summary:
    """Lay out a model's description, coefficients and fit statistics."""
    symbol = "z" if np.all(np.isinf(info.df)) else "t"
    header = ["", "Estimate", "Std. error", symbol, f"P>|{symbol}|", "2.5%", "97.5%", ""]
    rows = [
        [
            str(name),
            _number(b),
            _number(se),
            f"{t:.2f}",
            _pvalue(p),
            _number(low),
            _number(high),
            "*" * sum(p < s for s in _STARS),
        ]
        for name, (b, se, t, p, low, high) in zip(tidy.index, tidy.to_numpy(), strict=True)
    ]
    shown = [fact for name, value in statistics.items() for fact in _statistic(FITSTAT_LABELS.get(name, name), value)]
    return Summary(
        f"{info.estimator}: {info.formula}", [*facts, *_inference_facts(info)], header, rows, shown, info.notes
    )


def _inference_facts(info: ModelInfo) -> Facts:
    def sized(counts: dict[str, int]) -> str:
        return ", ".join(f"{name} ({count:,})" for name, count in counts.items())

    df = np.atleast_1d(info.df)
    spread = " to ".join(dict.fromkeys(map(df_text, (df.min(), df.max())))) if df.size else "no"
    tests = "z tests" if np.isinf(df).all() else f"t tests on {spread} df"
    covariance = f"{info.vcov} by {sized(info.clusters)}" if info.clusters else info.vcov
    facts = [("Sample", info.sample), ("Weights", info.weights), ("Fixed effects", sized(info.effects))]
    return [(label, text) for label, text in facts if text] + [("Standard errors", f"{covariance}; {tests}")]


def _statistic(label: str, value: object) -> Facts:
    if isinstance(value, dict):
        return [fact for name, item in value.items() for fact in _statistic(f"{label}, {name}", item)]
    return [(label, figures(value) if isinstance(value, HypothesisTest) else _number(value))]


def _number(value: object) -> str:
    return f"{value:,.0f}" if isinstance(value, int) or 1e5 <= abs(value) < 1e12 else f"{value:#.5g}".rstrip(".")  # type: ignore[arg-type]


def _pvalue(p: float) -> str:
    return "<1e-16" if p < 1e-16 else f"{p:.1e}" if p < 1e-4 else f"{p:.4f}"
