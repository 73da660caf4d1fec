"""A table for the terminal, and as Markdown."""

import re
import textwrap
from collections.abc import Callable

from tabulate import tabulate

from fepanel._report.grid import Grid, Italic, Row, Text, columns, plain

# tabulate strips spaces from a cell, so those that align it travel as a private character.
_FILL = "\U0010fffd"
_GAP = 2
_NARROWEST_NOTE = 60
_MARKUP = re.compile(r"[\\`*_<>\[\]|$#&~^@]")


def render(grid: Grid) -> str:
    """Lay out the body with tabulate, and draw the spanning headings over its columns."""
    body = _cells(grid, grid.body, str)
    stub_width = max(columns(plain(row.stub)) for row in grid.head)
    floors = [_FILL * width for width in (stub_width, *_widths(grid, body))]
    rule, _, *lines, _ = _tabulate([floors, *body], (), "simple").split("\n")
    first, *widths = map(len, rule.split())
    out = [*_wrapped(grid.caption, len(rule)), "=" * len(rule)]
    for row in grid.head:
        out += _heading(row, first, widths)
    for section in grid.sections:
        out += ["-" * len(rule), *lines[: len(section)]]
        lines = lines[len(section) :]
    out += ["=" * len(rule), *_wrapped(grid.note, len(rule))]
    return "\n".join(line.rstrip() for line in out)


def markdown(grid: Grid) -> str:
    """Give a pipe table, with the caption above it and the note below."""
    header = ["", *map(str, grid.head[-1].cells)]
    table = _tabulate(_cells(grid, [*grid.head[:-1], *grid.body], _escape), header, "pipe")
    caption = [f"**{_escape(plain(grid.caption).strip())}**"] if grid.caption else []
    note = "".join(f"*{piece}*" if isinstance(piece, Italic) else _escape(piece) for piece in grid.note)
    return "\n\n".join([*caption, table, note.replace("\xa0", " ")])


def _escape(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", text)


def _tabulate(rows: list[list[str]], header: tuple[()] | list[str], style: str) -> str:
    align = ["left", *["center"] * (len(rows[0]) - 1)]
    return tabulate(rows, header, style, disable_numparse=True, colalign=align).replace(_FILL, " ")


def _cells(grid: Grid, rows: list[Row], escape: Callable[[str], str]) -> list[list[str]]:
    """Write the rows, with each column's numbers filled to one width about their decimal points."""
    table = [[escape(plain(row.stub)), *(escape(str(cell)) for cell in row.unspanned())] for row in rows]
    for j in range(grid.n_columns):
        numbers = {i: table[i][j + 1] for i, row in enumerate(rows) if row.unspanned()[j].decimal}
        points = {i: re.match(r"\D*[\d,]*", text).end() for i, text in numbers.items()}  # type: ignore[union-attr]
        left = max(points.values(), default=0)
        right = max((len(text) - points[i] for i, text in numbers.items()), default=0)
        for i, text in numbers.items():
            table[i][j + 1] = (_FILL * (left - points[i]) + text).ljust(left + right, _FILL)
    return table


def _widths(grid: Grid, body: list[list[str]]) -> list[int]:
    """Widen the columns, evenly, until every heading fits over its own."""
    widths = [max(columns(row[j + 1].replace(_FILL, " ")) for row in body) for j in range(grid.n_columns)]
    for start, cell in sorted((placed for row in grid.head for placed in row.placed()), key=lambda p: p[1].span):
        for step in range(columns(str(cell)) - _room(widths, start, cell.span)):
            widths[start + step % cell.span] += 1
    return widths


def _room(widths: list[int], start: int, span: int) -> int:
    return sum(widths[start : start + span]) + _GAP * (span - 1)


def _heading(row: Row, first: int, widths: list[int]) -> list[str]:
    stub = plain(row.stub)
    words, rules = [stub + " " * (first - columns(stub))], [" " * first]
    for start, cell in row.placed():
        room = _room(widths, start, cell.span)
        spare = room - columns(str(cell))
        words.append(" " * (spare // 2) + str(cell) + " " * (spare - spare // 2))
        rules.append(("-" if cell.span > 1 and plain(cell.text) else " ") * room)
    return [line for line in ((" " * _GAP).join(words), (" " * _GAP).join(rules)) if line.strip()]


def _wrapped(text: Text, width: int) -> list[str]:
    lines = textwrap.wrap(plain(text), max(width, _NARROWEST_NOTE), break_on_hyphens=False, break_long_words=False)
    return [line.replace("\xa0", " ") for line in lines]
