"""A table as LaTeX that needs only booktabs."""

from dataclasses import dataclass

from fepanel._caveats import warn
from fepanel._report.formats.latex_text import escape, unknown
from fepanel._report.grid import (
    Cell,
    Grid,
    Italic,
    Raised,
    Row,
    Text,
    Typed,
    ems,
    is_asterisks,
    plain,
    tied,
    wrapping_units,
)
from fepanel._support import listing
from fepanel.errors import FepanelWarning

# In ems: the article class's line, the gap between columns, and the longest row label that stays on one line.
_LINE, _GAP, _STUB = 30, 1.2, 20

_SHRINK = r"""\sbox0{\fepaneltabular}
% Shrink until the table fits the line; with graphicx loaded it always does.
\ifdim\wd0>\linewidth \sbox0{\small\tabcolsep=4pt \fepaneltabular}\fi
\ifdim\wd0>\linewidth \sbox0{\footnotesize\tabcolsep=2pt \fepaneltabular}\fi
\ifdim\wd0>\linewidth \ifdefined\resizebox \sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi
\ifdim\wd0>\linewidth \sbox0{\scriptsize\tabcolsep=1.5pt \fepaneltabular}\fi
\ifdim\wd0>\linewidth \sbox0{\tiny\tabcolsep=1pt \fepaneltabular}\fi"""


def render(grid: Grid, tabular: bool, escaped: bool) -> str:
    """Give the float with its caption and note, or the tabular alone."""
    writer = _Writer(grid, escaped)
    source = writer.tabular() if tabular else writer.table()
    if foreign := unknown(source):
        warn(
            f"pdflatex cannot print {listing(foreign)}. Compile with LuaLaTeX or XeLaTeX and a font that has them, "
            "or replace them through labels=.",
            FepanelWarning,
        )
    return source


@dataclass(frozen=True)
class _Writer:
    grid: Grid
    escaped: bool

    def table(self) -> str:
        grid = self.grid
        lines = [r"\begin{table}[htbp]", r"\centering"]
        if grid.caption or grid.label:
            label = rf"\label{{{grid.label}}}" if grid.label else ""
            lines += [rf"\caption{{{self.text(grid.caption)}}}{label}", r"\smallskip"]
        # The tabular is boxed so that the note can take its width.
        width = min(grid.stub_width, _STUB) + sum(self.room(j) + _GAP for j in range(grid.n_columns))
        if width > _LINE:
            lines += [r"\def\fepaneltabular{%", self.tabular() + "}", _SHRINK]
        else:
            lines += [r"\sbox0{%", self.tabular() + "}"]
        note = rf"\parbox{{\wd0}}{{\footnotesize {self.text(grid.note)}}}"
        return "\n".join([*lines, r"\centerline{\usebox0}", r"\smallskip", rf"\centerline{{{note}}}", r"\end{table}"])

    def tabular(self) -> str:
        grid = self.grid
        lines = [rf"\begin{{tabular}}{{@{{}}l{'c' * grid.n_columns}@{{\hspace{{0.7em}}}}}}", r"\toprule"]
        for row in grid.head[:-1]:
            lines += self.heading(row)
        # Stars take no width, so the columns' numbers reserve it.
        boxes = [rf"\makebox[{grid.number_width(j):.1f}em]{{{cell}}}" for j, cell in grid.head[-1].placed()]
        lines.append(self.line((), boxes))
        for section in grid.sections:
            lines.append(r"\midrule")
            for position, row in enumerate(section):
                if position and section[position - 1].continues:
                    lines.append(r"\addlinespace[0.3em]")
                lines.append(self.line(row.stub, [self.cell(*at) for at in row.placed()]))
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])

    def heading(self, row: Row) -> list[str]:
        cells, rules = [], ""
        for column, cell in row.placed():
            words = self.words(column, cell, "b")
            cells.append(words if cell.span == 1 else rf"\multicolumn{{{cell.span}}}{{c}}{{{words}}}")
            if cell.span > 1 and plain(cell.text):
                rules += rf"\cmidrule(lr){{{column + 2}-{column + cell.span + 1}}}"
        return [self.line(row.stub, cells), *([rules] if rules else [])]

    def line(self, stub: Text, cells: list[str]) -> str:
        label = self.text(stub)
        if self.measurable(stub) and ems(plain(stub)) > _STUB:
            label = rf"\parbox[t]{{{_STUB}em}}{{\raggedright\hangindent=1em {label}\strut}}"
        # The command that ends the line above would read one of these as its argument.
        guard = "{}" if label.lstrip().startswith(("[", "*", "(")) else ""
        return guard + " & ".join([label, *cells]) + r" \\"

    def cell(self, column: int, cell: Cell) -> str:
        stars = rf"\rlap{{{_raised(cell.stars)}}}" if cell.stars else ""
        if not cell.decimal:
            return self.words(column, cell, "t") + stars
        before, after = (rf"\hphantom{{{escape(pad)}}}" if pad else "" for pad in self.grid.padding(column, cell))
        return f"{before}{self.text(cell.text)}{stars}{after}"

    def words(self, column: int, cell: Cell, anchor: str) -> str:
        """Write text, wrapped if it would stretch its columns."""
        room = sum(self.room(j) for j in range(column, column + cell.span)) + _GAP * (cell.span - 1)
        units = wrapping_units(cell)
        if not self.measurable(cell.text) or len(units) == 1 or ems(plain(cell.text)) <= room + 1:
            return self.text(cell.text)
        width = max(room, *map(ems, units)) + 0.3
        return rf"\parbox[{anchor}]{{{width:.1f}em}}{{\centering {self.text(tied(cell.text))}\strut}}"

    def room(self, column: int) -> float:
        return max(self.grid.column_width(column), 5.0)

    def measurable(self, text: Text) -> bool:
        """Whether the text's length tells its width, as that of raw commands does not."""
        return self.escaped or not any(isinstance(piece, Typed) and "\\" in piece for piece in text)

    def text(self, text: Text) -> str:
        return "".join(map(self.piece, text))

    def piece(self, piece: str) -> str:
        if isinstance(piece, Typed) and not self.escaped:
            return piece
        if isinstance(piece, Raised):
            return _raised(piece)
        return rf"\textit{{{escape(piece)}}}" if isinstance(piece, Italic) else escape(piece)


def _raised(mark: str) -> str:
    return f"$^{{{mark}}}$" if is_asterisks(mark) else rf"\textsuperscript{{{escape(mark)}}}"
