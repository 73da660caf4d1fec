"""A table as HTML. It names no colour, so it follows a light or a dark theme."""

from html import escape

from fepanel._report.alignment import laid_out
from fepanel._report.grid import Cell, Grid, Italic, Raised, Row, Text, is_interval, plain

# The doubled class outranks the rules by which notebooks stripe and right-align every table.
_STYLE = """\
& {overflow-x:auto}
& table {border-collapse:collapse;border:none;margin:.5em 0;width:auto;table-layout:auto;color:inherit;
 font-size:inherit;font-variant-numeric:lining-nums tabular-nums}
& table :is(thead,tbody,tfoot,tr,th,td) {background:none;border:none;color:inherit;font-weight:normal;line-height:1.3}
& table :is(th,td) {padding:.25em .9em .1em;text-align:center;vertical-align:top;max-width:none}
& table thead :is(th,td) {vertical-align:bottom}
& table :is(th[scope=row],tfoot td) {text-align:left;padding-left:0;min-width:9em}
& table thead {border-top:2px solid}
& table tbody {border-top:1px solid}
& table tfoot {border-top:2px solid}
& table.double thead {border-top:4px double}
& table tr.spaced > * {padding-top:.9em}
& table tr.title th {text-align:left;padding-left:0;font-style:italic}
& table.centred tr.title th {text-align:center;font-style:normal}
& table.noted thead {border-top:none}
& table tr.note td {text-align:left;padding:0 0 .4em;border-bottom:2px solid}
& table.double tr.note td {border-bottom:4px double}
& table tr.below td {padding-top:0;padding-bottom:.3em}
& table th div {border-bottom:1px solid;margin:0 -.5em;padding:0 .5em .15em}
& table :is(tfoot,tr.note) div {width:0;min-width:100%;font-size:.88em;white-space:normal}
& table caption {caption-side:top;text-align:left;font-weight:bold;color:inherit;padding:0 0 .4em}
& table td.number {white-space:nowrap;padding-inline:1.3em}
& sup {line-height:0;position:static;vertical-align:.25em;font-size:.85em}
& td.number sup {display:inline-block;width:0}
& td::before {content:attr(data-before);visibility:hidden}
& td::after {content:attr(data-after);visibility:hidden}""".replace("&", "div.fepanel-table.fepanel-table")


def render(grid: Grid) -> str:
    """Give a fragment with its own styles."""
    grid, style = laid_out(grid), grid.style
    # A note above is a row, since Quarto drops a caption that holds one, or fails on it.
    is_noted = bool(grid.note) and style.note_above
    kinds = " ".join(["double"] * style.double_rule + ["centred"] * style.centred_panels + ["noted"] * is_noted)
    given = {"id": grid.label, "class": kinds, "style": f"font-size:{style.scale:.0%}" * (style.scale != 1)}
    attributes = "".join(f' {name}="{escape(value)}"' for name, value in given.items() if value)
    across = f'<td colspan="{grid.n_columns + 1}">'
    note = f"<div>{_text(grid.note)}</div>" * bool(grid.note)
    lines = [
        '<div class="fepanel-table tex2jax_ignore mathjax_ignore">',
        f"<style>\n{_STYLE}\n</style>",
        f"<table{attributes}>",
        *([f"<caption>{_text(grid.caption)}</caption>"] if grid.caption else []),
        "<thead>",
        *([f'<tr class="note">{across}{note}</td></tr>'] if is_noted else []),
        *(_row(grid, row) for row in grid.head),
        "</thead>",
    ]
    for section in grid.sections:
        lines += ["<tbody>", *(_row(grid, row) for row in section), "</tbody>"]
    foot = f"<tfoot><tr>{across}{'' if is_noted else note}</td></tr></tfoot>"
    return "\n".join([*lines, foot, "</table>", "</div>"])


def page(grid: Grid) -> str:
    """Give a whole document."""
    return (
        '<!DOCTYPE html>\n<html>\n<head>\n<meta charset="utf-8">\n<meta name="color-scheme" content="light dark">\n'
        f"<title>{escape(plain(grid.caption)) or 'Table'}</title>\n</head>\n<body>\n{render(grid)}\n</body>\n</html>"
    )


def _text(text: Text) -> str:
    tags = {Italic: "<i>{}</i>", Raised: "<sup>{}</sup>"}
    return "".join(tags.get(type(piece), "{}").format(escape(piece)) for piece in text)  # type: ignore[arg-type]


def _row(grid: Grid, row: Row) -> str:
    if row.kind == "title":
        return f'<tr class="title"><th scope="rowgroup" colspan="{grid.n_columns + 1}">{_text(row.stub)}</th></tr>'
    kind = ' class="below"' if row.continues else ' class="spaced"' if row.spaced else ""
    cells = [_heading(cell) if row.kind == "heading" else _cell(grid, at, cell) for at, cell in row.placed()]
    return f'<tr{kind}><th scope="row">{_text(row.stub)}</th>{"".join(cells)}</tr>'


def _span(cell: Cell) -> str:
    return f' colspan="{cell.span}"' * (cell.span > 1)


def _heading(cell: Cell) -> str:
    return f'<th scope="col"{_span(cell)}>{f"<div>{_text(cell.text)}</div>" if cell.ruled else _text(cell.text)}</th>'


def _cell(grid: Grid, column: int, cell: Cell) -> str:
    is_padded = cell.decimal or cell.under
    if not is_padded and not cell.stars and not is_interval(cell):
        return f"<td{_span(cell)}>{_text(cell.text)}</td>"
    pads = zip(("before", "after"), grid.padding(column, cell), strict=True) if is_padded else ()
    attributes = _span(cell) + "".join(f' data-{side}="{escape(pad)}"' for side, pad in pads if pad)
    stars = f"<sup>{escape(cell.stars)}</sup>" * bool(cell.stars)
    return f'<td class="number"{attributes}>{_text(cell.text)}{stars}</td>'
