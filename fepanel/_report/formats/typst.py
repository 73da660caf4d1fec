"""A table as Typst. All text is written as string literals, in which no markup is read."""

from fepanel._report.grid import Cell, Grid, Italic, Raised, Row, Text, is_asterisks, is_interval, plain, tied

# In ems.
_STUB, _NARROWEST, _GAP = 20, 4.5, 1.0

_FIGURE = """\
#figure(kind: table, caption: {caption}, layout(page => {{
  set par(justify: false)
  set text(number-type: "lining", number-width: "tabular", hyphenate: false)
  let stars(marks) = box(width: 0pt, align(left, box(width: 3em, marks)))
  let below = ({below})
  let body = table(
    columns: ({columns}),
    align: (x, y) => (if x == 0 {{ left }} else {{ center }}) + (if y < {n_head} {{ bottom }} else {{ top }}),
    inset: (x, y) => (
      left: if x == 0 {{ 0em }} else {{ 0.4em }}, top: if y in below {{ 0em }} else {{ 0.45em }}, rest: 0.4em,
    ),
    stroke: none,
{rows}
  )
  let width = measure(body).width
  let shrink = calc.min(1, page.width / width)
  stack(
    spacing: 0.6em,
    scale(shrink * 100%, reflow: true, box(width: width, body)),
    box(width: width * shrink, align(left, text(size: 0.85em, {note}))),
  )
}})){label}"""


def render(grid: Grid) -> str:
    """Give a figure that holds the table and its note."""
    lines = ["table.hline(stroke: 0.08em),", "table.header("]
    for row in grid.head:
        lines.append("  " + _line(row, [_heading(cell) for cell in row.cells]))
    lines.append("),")
    for section in grid.sections:
        lines.append("table.hline(stroke: 0.05em),")
        lines += [_line(row, [_cell(grid, *at) for at in row.placed()]) for row in section]
    lines.append("table.hline(stroke: 0.08em),")
    stub = "auto" if grid.stub_width <= _STUB else f"{_STUB}em"
    return _FIGURE.format(
        caption=f"figure.caption(position: top, {_text(grid.caption)})" if grid.caption else "none",
        columns=", ".join([stub, *(f"{_width(grid, j):.1f}em" for j in range(grid.n_columns))]),
        below="".join(f"{y}," for y, row in enumerate([*grid.head, *grid.body]) if row.continues),
        n_head=len(grid.head),
        rows="\n".join(f"    {line}" for line in lines),
        note=_text(grid.note),
        label=f" <{grid.label}>" if grid.label else "",
    )


def _width(grid: Grid, column: int) -> float:
    # Stars hang on one side of a centred number, so half their width is needed again.
    return max(grid.column_width(column), grid.number_width(column) + 0.3, _NARROWEST) + _GAP


def _string(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _text(text: Text) -> str:
    styled = any(isinstance(piece, Italic | Raised) for piece in text)
    return " + ".join(map(_piece, text)) if styled else _string(plain(text))


def _piece(piece: str) -> str:
    if isinstance(piece, Raised) and not is_asterisks(piece):
        return f"super({_string(piece)})"
    return f"emph({_string(piece)})" if isinstance(piece, Italic) else _string(piece)


def _line(row: Row, cells: list[str]) -> str:
    return ", ".join([_text(row.stub), *cells]) + ","


def _heading(cell: Cell) -> str:
    words = _text(cell.text)
    if cell.span > 1 and plain(cell.text):
        words = f"box(width: 100%, stroke: (bottom: 0.04em), outset: (bottom: 0.4em), {words})"
    return words if cell.span == 1 else f"table.cell(colspan: {cell.span}, {words})"


def _cell(grid: Grid, column: int, cell: Cell) -> str:
    parts = [_text((plain(cell.text).replace(" ", "\xa0"),) if is_interval(cell) else tied(cell.text))]
    parts += [f"stars({_piece(Raised(cell.stars))})"] if cell.stars else []
    if cell.decimal:
        before, after = ([f"hide({_string(pad)})"] if pad else [] for pad in grid.padding(column, cell))
        parts = [*before, *parts, *after]
    return " + ".join(parts)
