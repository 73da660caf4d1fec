"""A table as Typst. All text is written as string literals, in which no markup is read."""

from fepanel._report.grid import Cell, Grid, Italic, Raised, Row, Text, ems, is_interval, plain

_STUB = 20
_GAP = 1.0

_FIGURE = """\
#figure(kind: table, caption: {caption}, layout(page => {{
  set par(justify: false)
  set text(number-type: "lining", number-width: "tabular", hyphenate: false)
  let stars(marks) = box(width: 0pt, align(left, box(width: 3em, super(typographic: false, size: 0.8em, marks))))
  let body = table(
    columns: ({columns}),
    align: (x, y) => (if x == 0 {{ left }} else {{ center }}) + (if y < {n_head} {{ bottom }} else {{ top }}),
    inset: (x, y) => (left: if x == 0 {{ 0pt }} else {{ 0.4em }}, right: 0.4em, y: 0.35em),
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
        n_head=len(grid.head),
        rows="\n".join(f"    {line}" for line in lines),
        note=_text(grid.note),
        label=f" <{grid.label}>" if grid.label else "",
    )


def _width(grid: Grid, column: int) -> float:
    # Stars hang on one side of a centred number, so half their width is needed again.
    return max(grid.column_width(column), grid.number_width(column) + 0.3, ems("Clustered")) + _GAP


def _string(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _text(text: Text) -> str:
    calls = {Italic: "emph({})", Raised: "super(typographic: false, size: 0.8em, {})"}
    if not any(type(piece) in calls for piece in text):
        return _string(plain(text))
    return " + ".join(calls.get(type(piece), "{}").format(_string(piece)) for piece in text)  # type: ignore[arg-type]


def _line(row: Row, cells: list[str]) -> str:
    return ", ".join([_text(row.stub), *cells]) + ","


def _heading(cell: Cell) -> str:
    words = _text(cell.text)
    if cell.span > 1 and plain(cell.text):
        words = f"box(width: 100%, stroke: (bottom: 0.04em), outset: (bottom: 0.35em), {words})"
    return words if cell.span == 1 else f"table.cell(colspan: {cell.span}, {words})"


def _cell(grid: Grid, column: int, cell: Cell) -> str:
    parts = [_text((plain(cell.text).replace(" ", "\xa0"),) if is_interval(cell) else cell.text)]
    parts += [f"stars({_string(cell.stars)})"] if cell.stars else []
    if cell.decimal:
        before, after = ([f"hide({_string(pad)})"] if pad else [] for pad in grid.padding(column, cell))
        parts = [*before, *parts, *after]
    return " + ".join(parts)
