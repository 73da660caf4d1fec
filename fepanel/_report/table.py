"""The table that `etable`, `dtable`, `cortable` and `stack_tables` return."""

import os
from dataclasses import replace

import pandas as pd

from fepanel._boundary import Public, check_flag
from fepanel._report.formats import excel, frame, html, latex, text, typst, word
from fepanel._report.grid import Grid
from fepanel._report.style import FontSize
from fepanel._support.console import for_console
from fepanel._support.files import check_folder, path_of, replace_file
from fepanel.errors import OptionError

_WRITERS = {
    ".md": text.markdown,
    ".html": html.page,
    ".htm": html.page,
    ".typ": typst.render,
    ".txt": text.render,
    ".csv": frame.spreadsheet,
}
_BINARY = {".docx": word.render, ".xlsx": excel.render}


class Table(Public):
    """A table of models or of data. It prints as text, shows as HTML in a notebook, and converts to other formats."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def __repr__(self) -> str:
        return text.render(self._grid.respelt(for_console))  # Before the layout, so that columns stay in line.

    def __grid__(self) -> Grid:
        """Give the cells, to a table that takes this one as a panel."""
        return self._grid

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_latex(
        self,
        *,
        tabular: bool = False,
        escape: bool = True,
        longtable: bool = False,
        placement: str | None = None,
        fontsize: FontSize | None = None,
    ) -> str:
        """Give a LaTeX `table` that needs only the booktabs package, and shrinks if it is wider than the text.

        A table that is too tall for a page continues in further floats.

        Args:
            tabular: Give the `tabular` alone, without the float, the caption and the note.
            escape: False passes what you wrote in `labels`, `headers`, `extralines`, `caption`, `notes` and a
                dict's keys as raw LaTeX. Names that come from the data are still escaped.
            longtable: Give a `longtable`, which needs that package, breaks where the page ends, and does not shrink.
            placement: Where the float may go, such as "t" or "H"; by default "htbp".
            fontsize: A LaTeX size, such as "small".
        """
        tabular, longtable = check_flag("tabular", tabular), check_flag("longtable", longtable)
        if tabular and (longtable or placement is not None or fontsize is not None):
            raise OptionError("tabular=True gives the tabular alone, so it takes no longtable, placement or fontsize.")
        if longtable and placement is not None:
            raise OptionError("A longtable does not float, so it takes no placement.")
        grid = replace(self._grid, style=self._grid.style.adjusted(fontsize, placement))
        return latex.render(grid, tabular, check_flag("escape", escape), longtable)

    def to_markdown(self) -> str:
        """Give a pipe table. Markdown has no spans, so a heading is repeated over its columns."""
        return text.markdown(self._grid)

    def to_html(self) -> str:
        """Give an HTML fragment, which takes its colours and font from the page."""
        return html.render(self._grid)

    def to_typst(self) -> str:
        """Give Typst markup that needs no package, and shrinks if it is wider than the text."""
        return typst.render(self._grid)

    def to_frame(self) -> pd.DataFrame:
        """Give the cells as strings, indexed by the rows' labels. For the numbers, use a model's `tidy()`."""
        return frame.render(self._grid)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        tabular: bool = False,
        escape: bool = True,
        longtable: bool = False,
        placement: str | None = None,
        fontsize: FontSize | None = None,
    ) -> None:
        """Write a .tex, .typ, .docx, .xlsx, .html, .md, .txt or .csv file. If that fails, an old file is unchanged.

        The options are those of `to_latex`. All but `fontsize` are for .tex files only.
        """
        target = path_of(path, "save", "table.tex")
        suffix = target.suffix.lower()
        if suffix not in (".tex", *_BINARY, *_WRITERS):
            raise OptionError(
                f"Cannot tell a format from {target.name!r}. End it in .tex, {', '.join(_BINARY | _WRITERS)}."
            )
        for_latex = check_flag("tabular", tabular) or check_flag("longtable", longtable) or placement is not None
        if suffix != ".tex" and (for_latex or not check_flag("escape", escape)):
            raise OptionError("tabular=, escape=, longtable= and placement= apply to .tex files only.")
        check_folder(target)
        grid = replace(self._grid, style=self._grid.style.adjusted(fontsize, None))
        if suffix == ".tex":
            content: str | bytes = self.to_latex(
                tabular=tabular, escape=escape, longtable=longtable, placement=placement, fontsize=fontsize
            )
        else:
            content = _BINARY[suffix](grid) if suffix in _BINARY else _WRITERS[suffix](grid)
        replace_file(target, f"{content}\n".encode() if isinstance(content, str) else content)
