"""A table as LaTeX that needs only booktabs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

from fepanel._report.alignment import laid_out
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
from fepanel._report.style import SCALES
from fepanel._support import listing, warn
from fepanel.errors import FepanelWarning

# In ems: the article class's line, the gap between columns, and the longest row label that stays on one line.
_LINE, _GAP, _STUB = 30, 1.2, 20

# In lines: a table that may be too tall for a page in the text's type, and the most on each page of a longer one.
_HIGH, _PER_PAGE = 28, 36
# A page takes this many more rows if that ends a panel.
_WIDOWS = 3

# The sizes through which a wide table steps down, each with its space beside a column.
_STEPS = {"small": "4pt", "footnotesize": "2pt", "scriptsize": "1.5pt", "tiny": "1pt"}
_CONTINUED = r"\tablename~\thetable\ (continued)"
_RESIZE = r"\ifdim\wd0>\linewidth \ifdefined\resizebox \sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi"
_TOO_WIDE, _TOO_TALL = r"\ifdim\wd0>\linewidth", r"\ifdim\dimexpr\ht0+\dp0>0.8\textheight"
_REBOX = r"\sbox0{\fepaneltabular}"


def render(grid: Grid, tabular: bool, escaped: bool, longtable: bool) -> str:
    """Give the float with its caption and note, or the tabular alone, or a longtable."""
    writer = _LatexWriter(laid_out(grid), escaped)
    source = writer.longtable() if longtable else writer.tabular(writer.grid.sections) if tabular else writer.table()
    if foreign := unknown(source):
        warn(
            f"pdflatex cannot print {listing(foreign)}. Compile with LuaLaTeX or XeLaTeX and a font that has them, "
            "or replace them through labels=.",
            FepanelWarning,
        )
    return source


Sections = Sequence[Sequence[Row]]


def _pages(grid: Grid) -> list[Sections]:
    """Share a tall table's rows evenly among pages, and keep together those that belong together."""
    if not grid.is_tall:
        return [grid.sections]
    n_pages = max(math.ceil(grid.height * grid.style.scale / _PER_PAGE), 2)
    pages: list[list[list[Row]]] = [[]]
    done, previous = 0, None
    titles = [j for j, row in enumerate(grid.body) if row.kind == "title"]
    for section in grid.sections:
        for position, row in enumerate(section):
            may_break = not row.continues and previous is not None and previous.kind == "body"
            is_near_title = any(0 < j - done <= _WIDOWS for j in titles)
            breaks = may_break and not is_near_title and done >= len(pages) * len(grid.body) / n_pages
            if breaks:
                pages.append(_panel_again(grid.body, [j for j in titles if j <= done], done))
            if not position or breaks:
                pages[-1].append([])
            pages[-1][-1].append(row)
            done, previous = done + 1, row
    return list(pages)


def _panel_again(rows: Sequence[Row], titles: Sequence[int], start: int) -> list[list[Row]]:
    """Repeat the title and the headings of the panel inside which a page starts."""
    if not titles or titles[-1] == start:
        return []
    title, *rest = rows[titles[-1] :]
    headings = takewhile(lambda row: row.kind == "heading", rest)
    return [[replace(title, stub=(*title.stub, " (continued)")), *headings]]


def _shrinking(scale: float, is_high: bool) -> list[str]:
    """Step down through the sizes. Height counts only while the type is easy to read."""
    lines = ["% Shrink until the table fits; with graphicx loaded it always fits the line."]
    for size, space in _STEPS.items():
        lines += [_RESIZE] * (size == "scriptsize")
        test = rf"\ifnum0{_TOO_WIDE} 1\fi{_TOO_TALL} 1\fi>0" if is_high and SCALES[size] > 0.75 else _TOO_WIDE
        lines += [rf"{test} \{size}\tabcolsep={space} {_REBOX}\fi"] * (SCALES[size] < scale)
    return lines


def _spreading(n_spaces: int, most: str) -> list[str]:
    return [
        "% Spread the columns towards the margins.",
        rf"\dimen0=\dimexpr(\linewidth-\wd0)/{n_spaces}-1sp\relax",
        rf"\ifdim\dimen0>0.1pt \advance\tabcolsep\dimen0 \ifdim\tabcolsep>{most} \tabcolsep={most}\fi {_REBOX}\fi",
    ]


@dataclass(frozen=True)
class _LatexWriter:
    grid: Grid
    escaped: bool

    def table(self) -> str:
        """Write a float for each page."""
        grid, pages, floats = self.grid, _pages(self.grid), []
        note = rf"\centerline{{\parbox{{\wd0}}{{\footnotesize {self.text(grid.note)}}}}}"
        for page in pages:
            is_first, is_last = page is pages[0], page is pages[-1]
            lines = [rf"\begin{{table}}[{grid.style.placement}]", r"\centering"]
            if grid.caption or grid.label:
                lines += [self.caption() if is_first else rf"\centerline{{{_CONTINUED}}}", r"\smallskip"]
            above = grid.note and grid.style.note_above and is_first
            below = grid.note and not grid.style.note_above and is_last
            # The tabular is boxed so that the note can take its width.
            lines += [*self.boxed(page), *([note, r"\medskip"] if above else []), r"\centerline{\usebox0}"]
            lines += [r"\smallskip", note] if below else []
            floats.append("\n".join([*lines, r"\end{table}"]))
        return "\n".join(floats)

    def caption(self) -> str:
        return rf"\caption{{{self.text(self.grid.caption)}}}" + rf"\label{{{self.grid.label}}}" * bool(self.grid.label)

    def boxed(self, sections: Sections) -> list[str]:
        """Put the tabular in box 0, at a size that fits the page."""
        grid, style = self.grid, self.grid.style
        is_wide = self.width() * style.scale > _LINE
        is_high = replace(grid, sections=tuple(map(tuple, sections))).height * style.scale > _HIGH
        lines = [f"\\{style.fontsize}"] * (style.scale != 1)
        if not (is_wide or is_high or style.journal):
            return [*lines, r"\sbox0{%", self.tabular(sections) + "}"]
        lines += [r"\def\fepaneltabular{%", self.tabular(sections) + "}", _REBOX]
        lines += _shrinking(style.scale, is_high) if is_wide or is_high else []
        return [*lines, *_spreading(2 * (grid.n_columns - len(grid.pairs)) - 1, "1.6em" if style.journal else "6pt")]

    def width(self) -> float:
        return min(self.grid.stub_width, _STUB) + sum(self.room(j) + _GAP for j in range(self.grid.n_columns))

    def tabular(self, sections: Sections) -> str:
        lines = [rf"\begin{{tabular}}{self.columns()}", *self.head(), *self.body(sections)]
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])

    def longtable(self) -> str:
        grid, across = self.grid, rf"\multicolumn{{{self.grid.n_columns + 1}}}{{c}}"
        note = rf"\parbox{{\linewidth}}{{\footnotesize {self.text(grid.note)}}}"
        note_row = [rf"{across}{{\makebox[0pt]{{{note}}}}} \\"] * bool(grid.note)
        is_titled, rule = bool(grid.caption or grid.label), [r"\midrule"] * bool(grid.head)
        lines = [rf"{{\{grid.style.fontsize}", rf"\begin{{longtable}}{self.columns()}"]
        lines += [self.caption() + r" \\" if is_titled else r"\noalign{\addtocounter{table}{-1}}"]
        lines += [*note_row, r"\addlinespace"] * grid.style.note_above
        lines += [*self.head(), *rule, r"\endfirsthead", *[rf"{across}{{{_CONTINUED}}} \\"] * is_titled]
        lines += [*self.head(), *rule, r"\endhead", r"\midrule", r"\endfoot", r"\bottomrule"]
        lines += [r"\addlinespace", *note_row] * (not grid.style.note_above)
        body = self.body(grid.sections, breaks=True)[len(rule) :]
        return "\n".join([*lines, r"\endlastfoot", *body, r"\end{longtable}}"])

    def columns(self) -> str:
        centred = "".join(r"c@{\ }" if j in self.grid.pairs else "c" for j in range(self.grid.n_columns))
        return rf"{{@{{}}l{centred}@{{\hspace{{0.7em}}}}}}"

    def head(self) -> list[str]:
        top = r"\specialrule{0.4pt}{0pt}{1.5pt}\specialrule{0.4pt}{0pt}{\belowrulesep}"
        lines = [line for row in self.grid.head for line in self.row(row, [])]
        return [top if self.grid.style.double_rule else r"\toprule", *lines]

    def body(self, sections: Sections, breaks: bool = False) -> list[str]:
        lines, reserved = [], list(range(self.grid.n_columns))
        for section in sections:
            lines += [r"\midrule"] * bool(self.grid.head or section is not sections[0])
            for position, row in enumerate(section):
                if position and (row.spaced or (section[position - 1].continues and not row.continues)):
                    lines.append(rf"\addlinespace[{0.7 if row.spaced else 0.3}em]")
                is_continued = position + 1 < len(section) and section[position + 1].continues
                first, *rules = self.row(row, reserved, is_continued)
                lines += [first + "*" * (breaks and (is_continued or row.kind != "body")), *rules]
        return lines

    def row(self, row: Row, unreserved: list[int], is_continued: bool = False) -> list[str]:
        """Write a row. Stars take no width, so the first number in each of the `unreserved` columns makes room."""
        if row.kind == "title":
            return [self.title(row.stub)]
        cells, rules = [], ""
        for at, cell in row.placed():
            text = self.words(at, cell, "b") if row.kind == "heading" else self.cell(at, cell)
            if cell.decimal and at in unreserved:
                unreserved.remove(at)
                text = rf"\makebox[{self.grid.number_width(at):.1f}em]{{{text}}}"
            cells.append(text if cell.span == 1 else rf"\multicolumn{{{cell.span}}}{{c}}{{{text}}}")
            rules += rf"\cmidrule(lr){{{at + 2}-{at + cell.span + 1}}}" * cell.ruled
        return [self.line(row.stub, cells, is_continued), *([rules] if rules else [])]

    def title(self, text: Text) -> str:
        words, width = self.text(text), 0.85 * self.width()
        words = words if self.grid.style.centred_panels else rf"\textit{{{words}}}"
        if self.measurable(text) and ems(plain(text)) > width:
            words = rf"\parbox[t]{{{width:.1f}em}}{{\raggedright {words}\strut}}"
        side = "c" if self.grid.style.centred_panels else "@{}l"
        return rf"\multicolumn{{{self.grid.n_columns + 1}}}{{{side}}}{{{words}}} \\"

    def line(self, stub: Text, cells: list[str], is_continued: bool) -> str:
        label, width = self.text(stub), ems(plain(stub))
        if self.measurable(stub) and width > _STUB:
            label = rf"\parbox[t]{{{_STUB}em}}{{\raggedright\hangindent=1em {label}\strut}}"
            if is_continued and width < 1.6 * _STUB:  # Its second line runs beside the standard errors.
                label = rf"\smash{{{label}}}"
        # The command that ends the line above would read one of these as its argument.
        guard = "{}" if label.lstrip().startswith(("[", "*", "(")) else ""
        return guard + " & ".join([label, *cells]) + r" \\"

    def cell(self, column: int, cell: Cell) -> str:
        stars = rf"\rlap{{{_raised(cell.stars)}}}" if cell.stars else ""
        if not (cell.decimal or cell.under):
            return self.words(column, cell, "t") + stars
        before, after = (rf"\hphantom{{{escape(pad)}}}" if pad else "" for pad in self.grid.padding(column, cell))
        return f"{before}{self.text(cell.text)}{stars}{after}"

    def words(self, column: int, cell: Cell, anchor: str) -> str:
        """Write text, wrapped if it would stretch its columns."""
        room = sum(self.room(j) for j in range(column, column + cell.span)) + _GAP * (cell.span - 1)
        units = wrapping_units(cell)
        if not self.measurable(cell.text) or len(units) == 1 or ems(plain(cell.text)) <= room + 2:
            return self.text(cell.text)
        width = max(room, *map(ems, units)) + 0.3
        return rf"\parbox[{anchor}]{{{width:.1f}em}}{{\centering {self.text(tied(cell.text))}\strut}}"

    def room(self, column: int) -> float:
        """Give the width within which a column's words wrap. A table of few columns has more to spare."""
        spare = (_LINE - min(self.grid.stub_width, _STUB)) / self.grid.n_columns - _GAP
        return max(self.grid.column_width(column), 5.0, min(spare, 8.0))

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
