"""Several tables as the panels of one."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from fepanel._boundary import public
from fepanel._report.front import finish
from fepanel._report.grid import Cell, Grid, Row, Text, joined, merged, plain, typed
from fepanel._report.style import Style, StyleName, named_style
from fepanel._report.table import Table
from fepanel.errors import OptionError

_LETTERS = "ABCDEFGHIJKLMNOPQRSTUVWXYZ"


@public
def stack_tables(
    tables: Mapping[str, Table] | Sequence[Table],
    *,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] | None = None,
    style: StyleName | None = None,
    file: str | os.PathLike[str] | None = None,
) -> Table:
    """Put tables one above another, as Panel A, Panel B and so on.

    Headings that all the panels share stand once, at the top, and the others under their panel's title. The panels'
    notes are joined, and a sentence that is not in all of them names its panels. A narrower panel gets blank columns.

    Args:
        tables: A dict from a panel's title to its table, or a list of tables, whose captions are then the titles.
            A title that begins with "Panel" and a letter is shown as it is.
        caption: The title of the whole.
        label: The key by which LaTeX, Typst or HTML refers to the table.
        notes: A sentence or a list of them, for the note.
        style: "aer", "jf" or "qje"; by default, that of the first table.
        file: A path to save to, as by `Table.save`.

    Returns:
        A table like `etable`'s.

    Example:
        >>> early, late = (fp.feols("invest ~ value | firm", fp.datasets.grunfeld(), subset=rows)
        ...                for rows in ("year < 1945", "year >= 1945"))
        >>> table = fp.stack_tables({"Before 1945": fp.etable(early), "From 1945": fp.etable(late)})
        >>> [label for label in table.to_frame().index if label.startswith("Panel")]
        ['Panel A: Before 1945', 'Panel B: From 1945']
    """
    titles, grids = _panels(tables)
    look = grids[0].style if style is None else named_style(style)
    width = max(grid.n_columns for grid in grids)
    grids = [_widened(grid, width) for grid in grids]
    head = _shared_head(grids)
    grids = grids if head else [grid.with_rows(_counts_centred) for grid in grids]
    sections: list[Sequence[Row]] = []
    for letter, title, grid in zip(_LETTERS, titles, grids, strict=False):
        top = Row(_title(letter, title, look), (Cell(span=width),), kind="title")
        own, body = [row for row in grid.head if row not in head], merged(grid.sections)
        sections += [[top], own, body] if look.centred_panels else [[top, *own], body] if own else [[top, *body]]
    return finish(
        head, sections, _sentences(grids), look, caption=caption, label=label, notes=notes, file=file, keep_rules=True
    )


def _panels(tables: object) -> tuple[list[Text], list[Grid]]:
    given = tables.values() if isinstance(tables, Mapping) else tables
    listed = list(given) if isinstance(given, Iterable) else []
    if not 0 < len(listed) <= len(_LETTERS) or not all(isinstance(table, Table) for table in listed):
        raise OptionError(
            'stack_tables takes a dict of up to 26 tables, as in {"Large firms": fp.etable(m1), "Small firms": '
            "fp.etable(m2)}. Make a table of each panel's models first."
        )
    grids = [table.__grid__() for table in listed]
    return list(map(typed, tables)) if isinstance(tables, Mapping) else [grid.caption for grid in grids], grids


def _title(letter: str, title: Text, style: Style) -> Text:
    if re.match(r"Panel \w\b", plain(title)):
        return title
    return (f"Panel {letter}{style.panel_mark} ", *title) if title else (f"Panel {letter}",)


def _widened(grid: Grid, width: int) -> Grid:
    blanks = (Cell(),) * (width - grid.n_columns)
    return grid.with_rows(lambda row: replace(row, cells=row.cells + blanks))


def _counts_centred(row: Row) -> Row:
    """Keep one panel's counts from pushing aside the fractions of another, with which they only share a column."""
    return replace(row, cells=tuple(replace(cell, decimal=cell.decimal and bool(cell.parts[2])) for cell in row.cells))


def _shared_head(grids: Sequence[Grid]) -> list[Row]:
    """Give the headings of all the panels; none, if their columns are named differently."""
    if len({grid.head[-1:] for grid in grids}) > 1:
        return []
    return [row for row in grids[0].head if all(row in grid.head for grid in grids)]


def _sentences(grids: Sequence[Grid]) -> list[Text]:
    """Give each sentence of the panels' notes once: those of all, and then each run of others after its panels."""
    runs: dict[str, list[Text]] = {"": []}
    for sentence in dict.fromkeys(sentence for grid in grids for sentence in grid.sentences):
        letters = [letter for letter, grid in zip(_LETTERS, grids, strict=False) if sentence in grid.sentences]
        lead = f"Panel{'s' * (len(letters) > 1)} {', '.join(letters)}:" * (len(letters) < len(grids))
        runs.setdefault(lead, []).append(sentence)
    return [*runs.pop(""), *(joined(" ", [(lead,), *sentences]) for lead, sentences in runs.items())]
