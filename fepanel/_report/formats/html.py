"""A table as HTML. It names no colour, so it follows a light or a dark theme."""

from html import escape

from fepanel._report.grid import Cell, Grid, Italic, Raised, Row, Text, is_interval, plain

# The doubled class outranks the rules by which notebooks stripe and right-align every table.
_STYLE = """\
& {overflow-x:auto}
& table {border-collapse:collapse;border:0;margin:.5em 0;width:auto;table-layout:auto;color:inherit;
 font-size:inherit;font-variant-numeric:lining-nums tabular-nums}
& table :is(thead,tbody,tfoot,tr,th,td) {background:none;border:0;color:inherit;font-weight:normal;line-height:1.3}
& table :is(th,td) {padding:.25em .9em .1em;text-align:center;vertical-align:top;max-width:none}
& table thead :is(th,td) {vertical-align:bottom}
& table :is(th[scope=row],tfoot td) {text-align:left;padding-left:0;min-width:9em}
& table thead {border-top:2px solid}
& table tbody {border-top:1px solid}
& table tfoot {border-top:2px solid}
& table tr.below td {padding-top:0;padding-bottom:.3em}
& table th div {border-bottom:1px solid;margin:0 -.5em;padding:0 .5em .15em}
& table tfoot div {width:0;min-width:100%;font-size:.88em;white-space:normal}
& table caption {caption-side:top;text-align:left;font-weight:bold;color:inherit;padding:0 0 .4em}
& table td.number {white-space:nowrap;padding-inline:1.3em}
& sup {line-height:0;position:static;vertical-align:.25em;font-size:.85em}
& td.number sup {display:inline-block;width:0}
& td::before {content:attr(data-before);visibility:hidden}
& td::after {content:attr(data-after);visibility:hidden}""".replace("&", "div.fepanel-table.fepanel-table")


def render(grid: Grid) -> str:
    """Give a fragment with its own styles."""
    anchor = f' id="{escape(grid.label)}"' if grid.label else ""
    lines = [
        '<div class="fepanel-table tex2jax_ignore mathjax_ignore">',
        f"<style>\n{_STYLE}\n</style>",
        f"<table{anchor}>",
        *([f"<caption>{_text(grid.caption)}</caption>"] if grid.caption else []),
        "<thead>",
        *(_row(row, [_heading(cell) for cell in row.cells]) for row in grid.head),
        "</thead>",
    ]
    for section in grid.sections:
        lines += ["<tbody>", *(_row(row, [_cell(grid, *at) for at in row.placed()]) for row in section), "</tbody>"]
    note = f'<tfoot><tr><td colspan="{grid.n_columns + 1}"><div>{_text(grid.note)}</div></td></tr></tfoot>'
    return "\n".join([*lines, note, "</table>", "</div>"])


def page(grid: Grid) -> str:
    """Give a whole document."""
    return (
        '<!DOCTYPE html>\n<html>\n<head>\n<meta charset="utf-8">\n<meta name="color-scheme" content="light dark">\n'
        f"<title>{escape(plain(grid.caption)) or 'Table'}</title>\n</head>\n<body>\n{render(grid)}\n</body>\n</html>"
    )


def _text(text: Text) -> str:
    tags = {Italic: "<i>{}</i>", Raised: "<sup>{}</sup>"}
    return "".join(tags.get(type(piece), "{}").format(escape(piece)) for piece in text)  # type: ignore[arg-type]


def _row(row: Row, cells: list[str]) -> str:
    kind = ' class="below"' if row.continues else ""
    return f'<tr{kind}><th scope="row">{_text(row.stub)}</th>{"".join(cells)}</tr>'


def _heading(cell: Cell) -> str:
    if cell.span == 1:
        return f'<th scope="col">{_text(cell.text)}</th>'
    return f'<th scope="col" colspan="{cell.span}">{f"<div>{_text(cell.text)}</div>" if plain(cell.text) else ""}</th>'


def _cell(grid: Grid, column: int, cell: Cell) -> str:
    if not cell.decimal and not cell.stars and not is_interval(cell):
        return f"<td>{_text(cell.text)}</td>"
    pads = zip(("before", "after"), grid.padding(column, cell), strict=True) if cell.decimal else ()
    attributes = "".join(f' data-{side}="{escape(pad)}"' for side, pad in pads if pad)
    return (
        f'<td class="number"{attributes}>{_text(cell.text)}{f"<sup>{escape(cell.stars)}</sup>" * bool(cell.stars)}</td>'
    )
