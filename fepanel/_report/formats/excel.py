"""A table as an Excel workbook. Every cell is text, so nothing is run as a formula or read as another number."""

import io
import math
import re
from types import ModuleType
from typing import Any

from fepanel._report.grid import Cell, Grid, Row, Text, columns, plain
from fepanel._support import optional_import

# In points, and in characters.
_FONT, _WIDEST = 11, 50
# Excel reads _x2010_ as the character U+2010, unless its first underscore is itself written so.
_ESCAPE = re.compile("_(?=x[0-9A-Fa-f]{4}_)")


def render(grid: Grid) -> bytes:
    """Give an .xlsx file with one sheet, ruled and merged as the table is."""
    return _ExcelWriter(optional_import("openpyxl", "excel", "Saving a table for Excel"), grid.paired()).write()


class _ExcelWriter:
    def __init__(self, openpyxl: ModuleType, grid: Grid) -> None:
        self.openpyxl, self.styles, self.grid = openpyxl, openpyxl.styles, grid
        self.book = openpyxl.Workbook()
        self.sheet, self.line = self.book.active, 0
        lengths: list[list[int]] = [[9] for _ in range(grid.n_columns + 1)]
        for row in (row for row in grid.rows if row.kind != "title"):
            for at, cell in [(-1, Cell(row.stub)), *row.placed()]:
                lengths[at + 1] += [columns(str(cell))] * (cell.span == 1)
        self.widths = [min(max(own), _WIDEST) + 3 for own in lengths]

    def write(self) -> bytes:
        grid, sheet = self.grid, self.sheet
        sheet.title, sheet.sheet_view.showGridLines, self.book.properties.creator = "Table", False, ""
        sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
        for j, width in enumerate(self.widths, 1):
            sheet.column_dimensions[self.openpyxl.utils.get_column_letter(j)].width = width
        self.add_paragraph(grid.caption, bold=True)
        self.add_paragraph(grid.note if grid.style.note_above else ())
        top = "double" if grid.style.double_rule else "medium"
        for rows in filter(None, (grid.head, *grid.sections)):
            first = self.line + 1
            for row in rows:
                self.add_row(row)
            self.rule(first, 1, len(self.widths), top=top)
            top = "thin"
        self.rule(self.line, 1, len(self.widths), bottom="medium")
        self.add_paragraph(() if grid.style.note_above else grid.note)
        file = io.BytesIO()
        self.book.save(file)
        return file.getvalue()

    def add_paragraph(self, text: Text, **font: bool) -> None:
        if text:
            self.line += 1
            self.put(plain(text), 1, len(self.widths), "left", **font)

    def add_row(self, row: Row) -> None:
        self.line += 1
        if row.kind == "title":
            centred = self.grid.style.centred_panels
            self.put(plain(row.stub), 1, len(self.widths), "center" if centred else "left", italic=not centred)
            return
        self.put(plain(row.stub), 1, 1, "left")
        for at, cell in row.placed():
            self.put(str(cell), at + 2, cell.span, "center")
            if cell.ruled:
                self.rule(self.line, at + 2, cell.span, bottom="thin")

    def put(self, text: str, column: int, span: int, side: str, **font: bool) -> None:
        box, size = self.sheet.cell(self.line, column), _FONT * self.grid.style.scale
        if text:
            box.value = _ESCAPE.sub("_x005F_", text)
            box.data_type, box.quotePrefix = "s", True  # The second keeps it text when it is edited.
        box.number_format = "@"
        box.font = self.styles.Font(name="Times New Roman", size=size, **font)
        box.alignment = self.styles.Alignment(horizontal=side, vertical="bottom", wrap_text=True)
        if span > 1:
            self.sheet.merge_cells(None, self.line, column, self.line, column + span - 1)
        # Excel does not fit a row to merged cells.
        n_lines = max(math.ceil(columns(text) / sum(self.widths[column - 1 : column - 1 + span])), 1)
        dimensions = self.sheet.row_dimensions[self.line]
        dimensions.height = max(dimensions.height or 0, size * (1.35 * n_lines + 0.3))

    def rule(self, line: int, column: int, span: int, **sides: str) -> None:
        for j in range(column, column + span):
            box = self.sheet.cell(line, j)
            kept: dict[str, Any] = {"top": box.border.top, "bottom": box.border.bottom}
            box.border = self.styles.Border(**kept | {side: self.styles.Side(kind) for side, kind in sides.items()})
