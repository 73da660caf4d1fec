"""A table for the terminal, and as Markdown."""

import re
import textwrap

from tabulate import tabulate

from fepanel._report.alignment import laid_out
from fepanel._report.grid import Cell, Grid, Italic, Row, Text, columns, plain
from fepanel._results.markdown import bold, document, escape, paragraph

_GAP = 2
_NARROWEST_NOTE = 60


def render(grid: Grid) -> str:
    """Centre each cell in its columns, and draw the rules."""
    grid = laid_out(grid)
    texts = _cells(grid)
    first = max(columns(plain(row.stub)) for row in grid.rows if row.kind != "title")
    widths = _widths(grid, texts, first)
    total = first + _GAP + _room(widths, 0, len(widths))
    lines = iter([_lines(row, own, first, widths) for row, own in zip(grid.rows, texts, strict=True)])
    blocks = [[line for _ in rows for line in next(lines)] for rows in (grid.head, *grid.sections) if rows]
    table = [line for block in blocks for line in ("-" * total, *block)][1:]
    caption, note = _wrapped(grid.caption, total), _wrapped(grid.note, total)
    above, below = (note, []) if grid.style.note_above else ([], note)
    return "\n".join(line.rstrip() for line in [*caption, *above, "=" * total, *table, "=" * total, *below])


def markdown(grid: Grid) -> str:
    """Give a pipe table, with its caption and its note."""
    rows = [
        [f"*{escape(plain(row.stub).strip())}*" if row.kind == "title" else escape(plain(row.stub))]
        + [escape(str(cell)) for cell in row.unspanned()]
        for row in (*grid.head[:-1], *grid.body)
    ]
    header = ["", *(escape(name) if grid.head else "" for name in grid.column_names)]
    table = tabulate(rows, header, "pipe", disable_numparse=True, colalign=["left", *["center"] * grid.n_columns])
    caption = bold(plain(grid.caption)) if grid.caption else ""
    note = "".join(f"*{piece}*" if isinstance(piece, Italic) else escape(piece) for piece in grid.note)
    parts = [table, paragraph(note.replace("\xa0", " "))]
    return document([caption, *(parts[::-1] if grid.style.note_above else parts)])


def _cells(grid: Grid) -> list[dict[int, str]]:
    """Write each row's cells by column, with a block's numbers filled to one width about their decimal points."""
    table = [{at: str(cell) for at, cell in row.placed()} for row in grid.rows]
    cells = [dict(row.placed()) for row in grid.rows]
    for j in range(grid.n_columns):
        numbers = {i: own[j] for i, own in enumerate(cells) if j in own and (own[j].decimal or own[j].under)}
        for block in grid.numbers(j):
            points = {i: _point(cell) for i, cell in numbers.items() if cell.block == block}
            left = max(points.values())
            right = max(len(table[i][j]) - point for i, point in points.items())
            for i, point in points.items():
                table[i][j] = (" " * (left - point) + table[i][j]).ljust(left + right)
    return table


def _point(cell: Cell) -> int:
    """Count the characters that stand left of the block's decimal point."""
    if cell.under:
        return _point(cell.under) + (len(plain(cell.text)) - len(plain(cell.under.text))) // 2
    return re.match(r"\D*[\d,]*", str(cell)).end()  # type: ignore[union-attr]


def _widths(grid: Grid, texts: list[dict[int, str]], first: int) -> list[int]:
    """Widen the columns, evenly, until every cell fits in its own."""
    needs = [
        (cell.span, at, columns(plain(row.stub)) - first - _GAP if row.kind == "title" else columns(own[at]))
        for row, own in zip(grid.rows, texts, strict=True)
        for at, cell in row.placed()
    ]
    widths = [1] * grid.n_columns
    for span, start, need in sorted(needs):
        for step in range(need - _room(widths, start, span)):
            widths[start + step % span] += 1
    return widths


def _room(widths: list[int], start: int, span: int) -> int:
    return sum(widths[start : start + span]) + _GAP * (span - 1)


def _lines(row: Row, texts: dict[int, str], first: int, widths: list[int]) -> list[str]:
    stub = plain(row.stub)
    words, rules = [stub + " " * (first - columns(stub))], [" " * first]
    for start, cell in row.placed():
        room = _room(widths, start, cell.span)
        spare = room - columns(texts[start])
        words.append(" " * (spare // 2) + texts[start] + " " * (spare - spare // 2))
        rules.append(("-" if cell.ruled else " ") * room)
    lines = [line for line in ((" " * _GAP).join(words), (" " * _GAP).join(rules)) if line.strip()]
    return [""] * row.spaced + lines


def _wrapped(text: Text, width: int) -> list[str]:
    lines = textwrap.wrap(plain(text), max(width, _NARROWEST_NOTE), break_on_hyphens=False, break_long_words=False)
    return [line.replace("\xa0", " ") for line in lines]
