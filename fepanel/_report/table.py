"""The table that `etable` returns."""

import os
import shutil
import uuid
from pathlib import Path

import pandas as pd

from fepanel._console import for_console
from fepanel._public import Public
from fepanel._report.formats import frame, html, latex, text, typst, word
from fepanel._report.grid import Grid
from fepanel._support import check_flag
from fepanel.errors import OptionError

_WRITERS = {
    ".md": text.markdown,
    ".html": html.page,
    ".htm": html.page,
    ".typ": typst.render,
    ".txt": text.render,
    ".csv": frame.spreadsheet,
}


class Table(Public):
    """A regression table. It prints as text, shows as HTML in a notebook, and converts to other formats."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def __repr__(self) -> str:
        return text.render(self._grid.respelt(for_console))  # Before the layout, so that columns stay in line.

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_latex(self, *, tabular: bool = False, escape: bool = True) -> str:
        """Give a LaTeX `table` that needs only the booktabs package, and shrinks if it is wider than the text.

        Args:
            tabular: Give the `tabular` alone, without the float, the caption and the note.
            escape: False passes what you wrote in `labels`, `headers`, `extralines`, `caption`, `notes` and a
                dict's keys as raw LaTeX. Names that come from the data are still escaped.
        """
        return latex.render(self._grid, check_flag("tabular", tabular), check_flag("escape", escape))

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

    def save(self, path: str | os.PathLike[str], *, tabular: bool = False, escape: bool = True) -> None:
        """Write a .tex, .typ, .docx, .html, .md, .txt or .csv file. If that fails, an existing file is unchanged.

        `tabular` and `escape` are those of `to_latex`.
        """
        if not isinstance(path, str | os.PathLike):
            raise OptionError(f'save takes a path, such as "table.tex", not {path!r:.80}.')
        target = Path(path).expanduser()
        suffix = target.suffix.lower()
        if suffix not in (".tex", ".docx", *_WRITERS):
            raise OptionError(
                f"Cannot tell a format from {target.name!r}. End it in .tex, .docx, {', '.join(_WRITERS)}."
            )
        if suffix != ".tex" and (check_flag("tabular", tabular) or not check_flag("escape", escape)):
            raise OptionError("tabular= and escape= apply to .tex files only.")
        if not target.parent.is_dir():
            raise OptionError(f"The folder {str(target.parent)!r} does not exist. Create it first.")
        if suffix == ".docx":
            content = word.render(self._grid)
        else:
            source = self.to_latex(tabular=tabular, escape=escape) if suffix == ".tex" else _WRITERS[suffix](self._grid)
            content = f"{source}\n".encode()
        _replace(target.resolve(), content)


def _replace(target: Path, content: bytes) -> None:
    """Write beside the file and then rename, so that it is never half written."""
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
