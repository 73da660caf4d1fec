"""A table as Typst. All text is written as string literals, in which no markup is read."""

from collections.abc import Sequence
from itertools import takewhile

from fepanel._report.alignment import laid_out
from fepanel._report.grid import Cell, Grid, Italic, Raised, Row, Text, ems, is_asterisks, is_interval, plain, tied

# In ems.
_STUB, _NARROWEST, _GAP, _SPREAD = 20, 2.5, 1.0, 2.0
# In lines: a table that may not fit a page.
_HIGH = 36

_BREAKABLE = "#show figure: set block(breakable: true)\n#show figure.caption: it => block(sticky: true, it)"
_FIGURE = """\
#figure(kind: table, caption: {caption}, layout(page => {{
  set par(justify: false)
  set text(number-type: "lining", number-width: "tabular", hyphenate: false)
  let stars(marks) = box(width: 0pt, align(left, box(width: 3em, marks)))
  let (headings, below, spaced) = (({headings}), ({below}), ({spaced}))
  let body(size, extra) = text(size: size, table(
    columns: ({stub},) + ({columns}).map(width => width + extra),
    align: (x, y) => (if x == 0 {{ left }} else {{ center }}) + (if y in headings {{ bottom }} else {{ top }}),
    inset: (x, y) => (
      left: if x == 0 {{ 0em }} else {{ 0.4em }},
      top: if y in below {{ 0em }} else if y in spaced {{ 1em }} else {{ 0.4em }},
      rest: 0.35em,
    ),
    stroke: none,
{rows}
  ))
  let natural = measure(body({scale}em, 0em)).width
  let extra = calc.max(0pt, calc.min({spread}em.to-absolute(), (page.width - natural) / {n_columns}))
  let fitted = body({scale}em * calc.min(1, page.width / natural), extra)
  let note(words) = block(width: 100%, align(left, par(justify: true, text(size: 0.85em, words))))
  set block(spacing: 0.6em)
  block(width: calc.min(page.width, measure(fitted).width), {parts})
}})){label}"""


def render(grid: Grid) -> str:
    """Give a figure that holds the table and its note. A tall one breaks across pages."""
    grid, style = laid_out(grid), grid.style
    # An empty row between two rules makes a double one.
    top = [_rule(0.08)]
    if style.double_rule:
        top = [_rule(0.04), f"table.cell(colspan: {grid.n_columns + 1}, inset: 0.08em, none),", _rule(0.04)]
    header = [*top, *_lines(grid, grid.head), *[_rule(0.05)] * bool(grid.head)]
    lines = ["table.header(", *(f"  {line}" for line in header), "),"] if grid.head else header
    for section in grid.sections:
        lines += [*_lines(grid, section), _rule(0.08 if section is grid.sections[-1] else 0.05)]
    rows = list(enumerate(grid.rows, int(style.double_rule)))
    note = f"note({_text(grid.note)})" if grid.note else "none"
    parts = [note, "fitted"] if style.note_above else ["fitted", note]
    figure = _FIGURE.format(
        caption=f"figure.caption(position: top, {_text(grid.caption)})" if grid.caption else "none",
        stub="auto" if grid.stub_width <= _STUB else f"{_STUB}em",
        columns="".join(f"{_width(grid, j):.1f}em, " for j in range(grid.n_columns)),
        headings="".join(f"{y}," for y, row in rows if row.kind == "heading"),
        below="".join(f"{y}," for y, row in rows if row.continues),
        spaced="".join(f"{y}," for y, row in rows if row.spaced),
        rows="\n".join(f"    {line}" for line in lines),
        scale=style.scale,
        spread=_SPREAD * style.journal,
        n_columns=grid.n_columns,
        parts=" + ".join(parts),
        label=f" <{grid.label}>" if grid.label else "",
    )
    return f"#[\n{_BREAKABLE}\n{figure}\n]" if grid.height > _HIGH else figure


def _rule(width: float) -> str:
    return f"table.hline(stroke: {width}em),"


def _width(grid: Grid, column: int) -> float:
    # Stars hang on one side of a centred number, so half their width is needed again.
    width = max(grid.column_width(column), grid.number_width(column) + 0.3, _NARROWEST)
    # A heading that nearly fits stays on one line.
    headings = (ems(str(cell)) for row in grid.head for at, cell in row.placed() if at == column and cell.span == 1)
    return max([width, *(own for own in headings if own <= width + 2)]) + _GAP


def _string(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _text(text: Text) -> str:
    styled = any(isinstance(piece, Italic | Raised) for piece in text)
    return " + ".join(map(_piece, text)) if styled else _string(plain(text))


def _piece(piece: str) -> str:
    if isinstance(piece, Raised) and not is_asterisks(piece):
        return f"super({_string(piece)})"
    return f"emph({_string(piece)})" if isinstance(piece, Italic) else _string(piece)


def _lines(grid: Grid, rows: Sequence[Row]) -> list[str]:
    lines = []
    for position, row in enumerate(rows):
        stub = _text(row.stub)
        if row.kind == "title":
            look = f"align: center, {stub}" if grid.style.centred_panels else f"emph({stub})"
            lines.append(f"table.cell(colspan: {grid.n_columns + 1}, {look}),")
            continue
        # A label spans the rows that continue its own, which also keeps them on one page.
        if below := len(list(takewhile(lambda later: later.continues, rows[position + 1 :]))):
            stub = f"table.cell(rowspan: {below + 1}, breakable: false, {stub})"
        cells = [
            _spanned(cell, _heading(cell) if row.kind == "heading" else _cell(grid, at, cell))
            for at, cell in row.placed()
        ]
        lines.append(", ".join([stub] * (not row.continues) + cells) + ",")
    return lines


def _spanned(cell: Cell, content: str) -> str:
    return content if cell.span == 1 else f"table.cell(colspan: {cell.span}, {content})"


def _heading(cell: Cell) -> str:
    words = _text(cell.text)
    return f"box(width: 100%, stroke: (bottom: 0.04em), outset: (bottom: 0.35em), {words})" if cell.ruled else words


def _cell(grid: Grid, column: int, cell: Cell) -> str:
    parts = [_text((plain(cell.text).replace(" ", "\xa0"),) if is_interval(cell) else tied(cell.text))]
    parts += [f"stars({_piece(Raised(cell.stars))})"] if cell.stars else []
    if cell.decimal or cell.under:
        before, after = ([f"hide({_string(pad)})"] if pad else [] for pad in grid.padding(column, cell))
        parts = [*before, *parts, *after]
    content = " + ".join(parts)
    lean = grid.lean(column) * (cell.span == 1)
    return f"move(dx: {lean} * (extra / 2 + 0.3em), {content})" if lean else content
