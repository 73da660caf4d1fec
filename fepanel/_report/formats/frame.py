"""A table as a DataFrame, and as CSV."""

import csv
import io
import re

import pandas as pd

from fepanel._report.grid import Grid, plain

# A spreadsheet would run text that starts like a formula, and read a number in parentheses as negative.
_MISREAD = re.compile(r"\s*([=+\-@]|\(\s*[\d.,]+(e[+-]?\d+)?\s*\)\s*$)")


def render(grid: Grid) -> pd.DataFrame:
    """Give the cells as strings, under the columns' numbers."""
    rows = [*grid.head[:-1], *grid.body]
    cells = [[str(cell) for cell in row.unspanned()] for row in rows]
    return pd.DataFrame(cells, [plain(row.stub) for row in rows], grid.column_names)


def spreadsheet(grid: Grid) -> str:
    """Give CSV with the caption and the note, marked as UTF-8 for spreadsheets."""
    rows = [[plain(row.stub), *map(str, row.unspanned())] for row in grid.rows]
    rows = [*([[plain(grid.caption)]] if grid.caption else []), *rows, *([[plain(grid.note)]] if grid.note else [])]
    cells = [[f"'{cell}" if _MISREAD.match(cell) else cell for cell in row] for row in rows]
    file = io.StringIO()
    csv.writer(file, lineterminator="\n").writerows(row + [""] * (grid.n_columns + 1 - len(row)) for row in cells)
    return "\ufeff" + file.getvalue().rstrip("\n")
