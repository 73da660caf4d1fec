"""A table as a Word document."""

import io
from types import ModuleType
from typing import Any

from fepanel._report.alignment import laid_out
from fepanel._report.grid import Block, Cell, Grid, Italic, Raised, Row, Text, ems, is_asterisks, plain
from fepanel._support import optional_import

# In points.
_FONT, _SMALLEST_FONT, _MARGIN, _PADDING = 10.0, 5.0, 72, 2
# In ems.
_STUB, _GAP, _SPREAD = 17, 1.0, 2.4
# A line's kind, and its width in eighths of a point.
_HEAVY, _LIGHT, _DOUBLE = ("single", 8), ("single", 4), ("double", 4)
_Rule = tuple[str, int] | None


def render(grid: Grid) -> bytes:
    """Give a .docx file with an editable table, on a landscape page and in smaller type if it is wide."""
    return _WordWriter(optional_import("docx", "word", "Saving a table for Word"), laid_out(grid)).write()


class _WordWriter:
    def __init__(self, docx: ModuleType, grid: Grid) -> None:
        self.docx, self.grid, self.points = docx, grid, docx.shared.Pt
        self.document = docx.Document()
        columns = [
            max([grid.column_width(j), *(sum(self.extent(j, block)) for block in grid.numbers(j))])
            for j in range(grid.n_columns)
        ]
        widths = [width + _GAP for width in (min(grid.stub_width, _STUB), *columns)]
        font = _FONT * grid.style.scale
        self.line = self.turn_page(sum(widths) * font)
        self.size = max(min(font, int(2 * self.line / sum(widths)) / 2), _SMALLEST_FONT)
        self.extra = min(
            max(self.line / self.size - sum(widths), 0) / len(widths), _SPREAD if grid.style.journal else 0.6
        )
        self.widths = [(width + self.extra) * min(self.size, self.line / sum(widths)) for width in widths]

    def turn_page(self, needed: float) -> float:
        """Choose the orientation, and give the width of the text."""
        page = self.document.sections[0]
        page.left_margin = page.right_margin = self.points(_MARGIN)
        if 0.9 * needed > page.page_width.pt - 2 * _MARGIN:
            page.orientation = self.docx.enum.section.WD_ORIENT.LANDSCAPE
            page.page_width, page.page_height = page.page_height, page.page_width
        return page.page_width.pt - 2 * _MARGIN

    def write(self) -> bytes:
        grid, properties = self.grid, self.document.core_properties
        properties.author = properties.comments = ""
        style = self.document.styles["Normal"]
        style.font.name, style.font.size = "Times New Roman", self.points(_FONT)
        style.paragraph_format.space_after, style.paragraph_format.line_spacing = 0, 1
        if grid.caption:
            caption = self.beside_table(grid.caption, _FONT)
            caption.paragraph_format.keep_with_next = True
            for run in caption.runs:
                run.bold = True
        if grid.note and grid.style.note_above:
            self.beside_table(grid.note, _FONT - 1.5).paragraph_format.keep_with_next = True
        self.add_table()
        self.beside_table(() if grid.style.note_above else grid.note, _FONT - 1.5)
        file = io.BytesIO()
        self.document.save(file)
        return file.getvalue()

    def beside_table(self, text: Text, size: float) -> Any:
        """Add a paragraph that is as wide as the table."""
        paragraph = self.document.add_paragraph()
        layout = paragraph.paragraph_format
        layout.left_indent = layout.right_indent = self.points((self.line - sum(self.widths)) / 2)
        layout.space_before = layout.space_after = self.points(4)
        self.add_text(paragraph, text, size)
        return paragraph

    def add_table(self) -> None:
        grid = self.grid
        table = self.document.add_table(0, grid.n_columns + 1)
        table.alignment, table.autofit = self.docx.enum.table.WD_TABLE_ALIGNMENT.CENTER, False
        margins = self.element("tblCellMar")
        margins.extend(self.element(side, w=20 * _PADDING, type="dxa") for side in ("left", "right"))
        table._tbl.tblPr.insert_element_before(margins, "w:tblLook")
        for column, width in zip(table.columns, self.widths, strict=True):
            column.width = self.points(width)
        firsts = {id(section[0]) for section in grid.sections}
        is_wrapped = False
        for row, after in zip(grid.rows, [*grid.rows[1:], None], strict=True):
            top = _LIGHT if id(row) in firsts else None
            if row is grid.rows[0]:
                top = _DOUBLE if grid.style.double_rule else _HEAVY
            stays = row.kind != "body" or after is None or after.continues
            self.add_row(table, row, top, None if after else _HEAVY, stays)
            if not row.continues:
                is_wrapped = bool(after and after.continues) and ems(plain(row.stub)) > _STUB
            if is_wrapped:  # The label runs on beside the standard error, and does not push it down.
                table._tbl.tr_lst[-1].tc_lst[0].vMerge = "continue" if row.continues else "restart"

    def add_row(self, table: Any, row: Row, top: _Rule, bottom: _Rule, stays_with_next: bool) -> None:
        added, is_title = table.add_row(), row.kind == "title"
        added._tr.get_or_add_trPr().append(self.element("cantSplit"))
        if len(table.rows) <= len(self.grid.head):
            added._tr.get_or_add_trPr().append(self.element("tblHeader"))
        boxes, centred = added.cells, self.grid.style.centred_panels
        title = Cell(row.stub if centred else (Italic(plain(row.stub)),), span=len(boxes))
        for column, cell in [(-1, title)] if is_title else [(-1, Cell(row.stub)), *row.placed()]:
            box = boxes[column + 1] if cell.span == 1 else boxes[column + 1].merge(boxes[column + cell.span])
            self.rule(box, top=top, bottom=bottom)
            if row.kind == "heading":
                box.vertical_alignment = self.docx.enum.table.WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
            paragraph = box.paragraphs[0]
            if cell.ruled:
                self.underline(paragraph)
            layout = paragraph.paragraph_format
            layout.space_before = self.points(0 if row.continues else 7 if row.spaced else 2)
            layout.space_after, layout.keep_with_next = self.points(1), stays_with_next or None
            if column >= 0 or (is_title and centred):
                self.align(layout, column, cell)
            self.add_text(paragraph, (*cell.text, Raised(cell.stars)), self.size)

    def underline(self, paragraph: Any) -> None:
        """Rule a heading's paragraph and not its cell, so that neighbours' rules do not meet."""
        border = self.element("pBdr")
        border.append(self.element("bottom", val=_LIGHT[0], sz=_LIGHT[1], space=1, color="auto"))
        paragraph._p.get_or_add_pPr().append(border)

    def align(self, layout: Any, column: int, cell: Cell) -> None:
        if cell.decimal:
            # In a table, Word moves a number to the decimal tab stop without a tab character.
            point = self.point_of(column, cell.block)
            layout.tab_stops.add_tab_stop(point, self.docx.enum.text.WD_TAB_ALIGNMENT.DECIMAL)
            return
        layout.alignment = self.docx.enum.text.WD_ALIGN_PARAGRAPH.CENTER
        if cell.under:
            _, whole, rest = cell.under.parts
            offset = (ems(rest) - ems(whole) - 0.7 * ems(cell.parts[0])) * self.size / 2
            shift = 2 * (self.point_of(column, cell.block).pt + _PADDING + offset) - self.widths[column + 1]
            # Indents that cancel move the centre, and leave the line as long.
            layout.left_indent, layout.right_indent = self.points(shift / 2), self.points(-shift / 2)

    def point_of(self, column: int, block: Block) -> Any:
        """Place a block's decimal point so that its digits are centred, as far as the stars leave room."""
        parts = [cell.parts for cell in self.grid.numbers(column)[block]]
        whole, rest = (max(ems(part[side]) for part in parts) for side in (1, 2))
        width = self.widths[column + 1]
        centred = (width + (whole - rest + self.grid.lean(column) * self.extra) * self.size) / 2
        return self.points(min(centred, width - (self.extent(column, block)[1] + _GAP / 2) * self.size) - _PADDING)

    def extent(self, column: int, block: Block) -> tuple[float, float]:
        """Estimate, in ems, how far a block's numbers reach to the left and the right of the point."""
        sides = [(0.0, 0.0)]
        for cell in self.grid.numbers(column)[block]:
            sign, whole, rest = cell.parts
            sides.append((ems(f"({sign}{whole}"), ems(rest + (cell.stars or ")"))))
        return max(left for left, _ in sides), max(right for _, right in sides)

    def add_text(self, paragraph: Any, text: Text, size: float) -> None:
        # An empty paragraph is as tall as its mark, which must shrink with the type.
        mark = self.element("rPr")
        mark.append(self.element("sz", val=round(2 * size)))
        paragraph._p.get_or_add_pPr().append(mark)
        for piece in filter(None, text):
            font = paragraph.add_run(str(piece)).font
            font.size = self.points(size)
            font.italic = isinstance(piece, Italic) or None
            font.superscript = (isinstance(piece, Raised) and not is_asterisks(piece)) or None

    def rule(self, box: Any, **sides: _Rule) -> None:
        borders = self.element("tcBorders")
        borders.extend(
            self.element(side, val=rule[0], sz=rule[1], color="auto") for side, rule in sides.items() if rule
        )
        box._tc.get_or_add_tcPr().append(borders)

    def element(self, tag: str, **attributes: object) -> Any:
        oxml = self.docx.oxml
        return oxml.OxmlElement(f"w:{tag}", {oxml.ns.qn(f"w:{name}"): str(value) for name, value in attributes.items()})
