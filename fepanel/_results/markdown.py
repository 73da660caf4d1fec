"""Markdown in which text stays text.

For PDF and Word, Quarto keeps only the `<table>` elements of an object's HTML, but all of its Markdown. So whatever has
words beside a table offers `_repr_markdown_` too. Notebooks and web pages still choose the HTML.
"""

import re
from collections.abc import Iterable, Sequence

# Markup in a line, and the runs that pandoc turns into dashes and an ellipsis.
_INLINE = re.compile(r'[\\`*_<>\[\]|$#&~^@"]|(?<=-)-|(?<=\.)\.')
# The mark by which a line would start a list, a table's caption, a title block or a heading's rule.
_OPENING = re.compile(r"^(?:[-+=:%]|\(?(?:\d+|[A-Za-z]|[ivxlcdm]+|[IVXLCDM]+)[.)](?=\s|$)|[Tt]able:)")
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029]+")


def escape(text: str) -> str:
    """Write text for a cell, or for the middle of a line."""
    return _INLINE.sub(r"\\\g<0>", _CONTROL.sub(" ", text))


def paragraph(*lines: str) -> str:
    """Join lines that are already escaped, keeping their breaks, so that none starts another kind of block."""
    return "\\\n".join(_OPENING.sub(lambda mark: f"{mark[0][:-1]}\\{mark[0][-1]}", line.strip()) for line in lines)


def bold(text: str) -> str:
    """Write a title."""
    return f"**{escape(text).strip()}**"


def code(text: str) -> str:
    """Write a call, between more backticks than it holds in a row."""
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence} {_CONTROL.sub(' ', text)} {fence}"


def notes(texts: Iterable[str]) -> list[str]:
    """Give each note a paragraph."""
    return [f"*Note:* {escape(text)}" for text in texts]


def table(header: Sequence[str], rows: Iterable[Sequence[str]], sides: Sequence[str]) -> str:
    """Write a pipe table of plain text. `sides` has "left" or "right" for each column."""
    lines = [header, *rows]
    # pandoc shares the page among the columns as the dashes do, so they count the text and not its backslashes.
    widths = [max(map(len, column)) + 2 for column in zip(*lines, strict=True)]
    rule = [f":{'-' * n}" if side == "left" else f"{'-' * n}:" for n, side in zip(widths, sides, strict=True)]
    head, *body = ([escape(cell) for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (head, rule, *body))


def document(blocks: Iterable[str]) -> str:
    """Join the blocks that are not empty."""
    return "\n\n".join(filter(None, blocks))
