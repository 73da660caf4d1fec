"""Choose which of a column's numbers share a decimal point.

A point that 0.123 shared with 29,601,212 would push one to the right and the other to the left, and make the column as
wide as both. So large numbers with the same decimals form a block of their own, and each block is centred.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

from fepanel._report.grid import USUAL, Block, Cell, Grid, Row

# In digits before the point: a large number, a large fit statistic, and how much shorter a number must be to jar.
_LARGE, _LARGE_STATISTIC, _SHORTER = 5, 4, 2


def laid_out(grid: Grid) -> Grid:
    """Give the table as it is set: pairs have two columns, and each number knows its block."""
    grid = grid.paired()
    # A standard error goes with its estimate, so the rows that continue another have that row's number.
    entries = list(accumulate(int(not row.continues) for row in grid.rows))
    statistics = {entry for entry, row in zip(entries, grid.rows, strict=True) if row.is_statistic}
    columns: list[list[tuple[int, Cell]]] = [[] for _ in range(grid.n_columns)]
    for entry, row in zip(entries, grid.rows, strict=True):
        for at, cell in row.placed():
            if cell.decimal:
                columns[at].append((entry, cell))
    blocks = [_blocks(numbers, statistics) for numbers in columns]
    remaining = iter(entries)

    def marked(row: Row) -> Row:
        entry = next(remaining)
        return replace(row, cells=tuple(replace(c, block=blocks[at].get(entry, USUAL)) for at, c in row.placed()))

    return grid.with_rows(marked)


def _blocks(numbers: Sequence[tuple[int, Cell]], statistics: set[int]) -> dict[int, Block]:
    """Give the block of each entry that has a number in one column."""
    digits: dict[int, int] = {}
    tails: dict[int, int] = {}
    for entry, cell in numbers:
        _, whole, rest = cell.parts
        digits[entry] = max(digits.get(entry, 0), len(whole.replace(",", "")))
        tails[entry] = max(tails.get(entry, 0), len(rest))

    # Whole numbers alone, such as counts, line up at no cost.
    shortest = min((n for entry, n in digits.items() if tails[entry]), default=None)
    is_split = shortest is not None and max(digits.values()) >= shortest + _SHORTER
    blocks = {entry: Block("large", tails[entry]) if is_split and n >= _LARGE else USUAL for entry, n in digits.items()}

    # A fit statistic yields sooner, since the estimates are what must stand under the heading.
    longest: dict[Block, int] = {}
    for entry in digits.keys() - statistics:
        longest[blocks[entry]] = max(longest.get(blocks[entry], 0), digits[entry])
    for entry in digits.keys() & statistics:
        if digits[entry] >= _LARGE_STATISTIC and digits[entry] > longest.get(blocks[entry], 0):
            blocks[entry] = Block("statistics", tails[entry])
    return blocks
