"""The format-neutral table that every renderer reads."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Literal, NamedTuple

from fepanel._report.style import Style

MINUS = "−"
# The lines that a page holds in small type.
_PAGE = 46
# In ems: the room beside digits that have no sign, brackets or stars.
_BARE = 0.4

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]+")
_NUMBER = re.compile(rf"[(\[]?(?P<sign>[{MINUS}<]?)(?P<whole>[\d,]*)(?P<rest>.*?)[)\]]?")


class Typed(str):
    """Words that the user wrote for the table. Only these can be passed on as raw LaTeX."""


class Italic(str):
    """A symbol, such as the p of a p-value."""


class Raised(str):
    """A superscript."""


Text = tuple[str, ...]
"""Pieces that follow one another, each a plain string or one of the kinds above."""


class Block(NamedTuple):
    """The numbers of a column that share a decimal point; see `alignment`."""

    kind: Literal["usual", "large", "statistics"] = "usual"
    tail: int = 0
    """The characters from the point on, in a block of large numbers."""


USUAL = Block()


def is_asterisks(mark: str) -> bool:
    """Tell the usual stars, which most fonts already draw above the line, from other marks."""
    return set(mark) == {"*"}


def printable(value: object) -> str:
    """Put text on one line, without the control characters that terminals obey and Word refuses."""
    return unicodedata.normalize("NFC", _UNPRINTABLE.sub(" ", str(value)))


def typed(value: object) -> Text:
    """Take the user's own words; None is blank."""
    return () if value is None or str(value) == "" else (Typed(printable(value)),)


def plain(text: Text) -> str:
    """Give the text without its styles."""
    return "".join(text)


def joined(separator: str, texts: Iterable[Text]) -> Text:
    """Join texts, as `str.join` does."""
    return tuple(piece for text in texts for piece in (separator, *text))[1:]


@dataclass(frozen=True)
class Cell:
    """One entry. A `decimal` one lines up on the decimal point, and any other is centred."""

    text: Text = ()
    decimal: bool = False
    stars: str = ""
    span: int = 1
    ruled: bool = False
    """Whether a rule below it shows which columns it heads."""
    under: "Cell | None" = None
    """The number below which it is centred, as a t statistic is: their decimal points are not comparable."""
    beside: "Cell | None" = None
    """What follows it on its line, as a standard error may."""
    block: Block = USUAL

    def __str__(self) -> str:
        return plain(self.text) + self.stars + (f" {self.beside}" if self.beside else "")

    @property
    def parts(self) -> tuple[str, str, str]:
        """A number's sign, its whole part, and the rest from the point on; brackets are left out."""
        found = _NUMBER.fullmatch(plain(self.text))
        assert found
        return found["sign"], found["whole"], found["rest"]


@dataclass(frozen=True)
class Row:
    """A label and its cells."""

    stub: Text
    cells: tuple[Cell, ...]
    continues: bool = False
    """Whether it belongs to the row above, as a standard error does."""
    kind: Literal["body", "heading", "title"] = "body"
    """A panel's title is all stub, and runs across the table."""
    spaced: bool = False
    """Whether a gap parts it from the row above."""
    is_statistic: bool = False
    """Whether its numbers describe a model, and are not its estimates."""

    def placed(self) -> Iterator[tuple[int, Cell]]:
        """Yield each cell with the column in which it starts."""
        column = 0
        for cell in self.cells:
            yield column, cell
            column += cell.span

    def unspanned(self) -> list[Cell]:
        """Give a cell for every column, repeating those that span."""
        return [cell for cell in self.cells for _ in range(cell.span)]


def spanning(stub: Text, texts: Iterable[Text]) -> Row:
    """Make a heading in which equal neighbours share a cell."""
    spans = [(text, len(list(run))) for text, run in groupby(texts)]
    return Row(stub, tuple(Cell(text, span=n, ruled=n > 1 and bool(plain(text))) for text, n in spans), kind="heading")


def merged(sections: Iterable[tuple[Row, ...]]) -> tuple[Row, ...]:
    """Make one section of several, with gaps where the rules were."""
    return tuple(
        replace(row, spaced=True) if j and not i else row
        for j, rows in enumerate(sections)
        for i, row in enumerate(rows)
    )


@dataclass(frozen=True)
class Grid:
    """A whole table. The last row of `head`, if there is one, names the columns; a rule parts the `sections`."""

    head: tuple[Row, ...]
    sections: tuple[tuple[Row, ...], ...]
    caption: Text
    label: str | None
    sentences: tuple[Text, ...]
    """Those of the note."""
    style: Style
    pairs: frozenset[int] = frozenset()
    """The columns whose right neighbour belongs with them; see `paired`."""

    @property
    def n_columns(self) -> int:
        """The number of columns beside the labels."""
        return len(self.rows[0].unspanned())

    @cached_property
    def rows(self) -> list[Row]:
        """All the rows."""
        return [*self.head, *self.body]

    @property
    def column_names(self) -> list[str]:
        """The last heading of each column; its number, if only panels have headings."""
        return list(map(str, self.head[-1].unspanned())) if self.head else [f"({j + 1})" for j in range(self.n_columns)]

    @property
    def note(self) -> Text:
        """The sentences, after the word with which a journal opens them."""
        lead = [(Italic(self.style.note_lead),)] if self.sentences and self.style.note_lead else []
        return joined(" ", [*lead, *self.sentences])

    @property
    def height(self) -> float:
        """An estimate, in lines, of the table's height without its caption and note."""
        return sum(1 + 0.3 * row.continues + 0.5 * row.spaced for row in self.rows) + 0.5 * len(self.sections)

    @property
    def is_tall(self) -> bool:
        """Whether it needs more than a page."""
        return self.height * min(self.style.scale / 0.8, 1) > _PAGE

    @cached_property
    def body(self) -> list[Row]:
        """The rows below the head."""
        return [row for section in self.sections for row in section]

    def respelt(self, spell: Callable[[str], str]) -> "Grid":
        """Give the table with `spell` applied to all its text."""

        def text(pieces: Text) -> Text:
            return tuple(type(piece)(spell(piece)) for piece in pieces)

        def cell(given: Cell) -> Cell:
            under, beside = (other and cell(other) for other in (given.under, given.beside))
            return replace(given, text=text(given.text), stars=spell(given.stars), under=under, beside=beside)

        grid = self.with_rows(lambda row: replace(row, stub=text(row.stub), cells=tuple(map(cell, row.cells))))
        return replace(grid, caption=text(self.caption), sentences=tuple(map(text, self.sentences)))

    def with_rows(self, change: Callable[[Row], Row]) -> "Grid":
        """Give the table with `change` applied to each row, from the top down."""
        head = tuple(map(change, self.head))
        return replace(self, head=head, sections=tuple(tuple(map(change, section)) for section in self.sections))

    def paired(self) -> "Grid":
        """Give what stands beside the numbers a column of its own, so that both line up."""
        double = {at for row in self.rows for at, cell in row.placed() if cell.beside}

        def split(at: int, cell: Cell) -> tuple[Cell, ...]:
            if cell.beside:
                return replace(cell, beside=None), cell.beside
            extra = len(double.intersection(range(at, at + cell.span)))
            return (replace(cell, span=cell.span + extra, decimal=False, under=None) if extra else cell,)

        grid = self.with_rows(lambda row: replace(row, cells=tuple(c for at in row.placed() for c in split(*at))))
        return replace(grid, pairs=frozenset(at + earlier for earlier, at in enumerate(sorted(double))))

    def lean(self, column: int) -> int:
        """Say which way a column's numbers move to be near their pair: 1 for right, -1 for left, or 0."""
        return (column in self.pairs) - (column - 1 in self.pairs)

    def numbers(self, column: int) -> dict[Block, list[Cell]]:
        """Give a column's blocks, each with the cells that line up on its decimal point."""
        return self._numbers[column]

    def padding(self, column: int, cell: Cell) -> tuple[str, str]:
        """Give the invisible characters, left and right, that line up a centred number in any font.

        Digits are filled up to the block's longest. A sign is mirrored on the right, brackets balance
        each other, and stars must take no width.
        """
        sign, (_, whole, rest) = cell.parts[0], (cell.under or cell).parts
        most_whole, most_rest = self._longest[column][cell.block]
        return "".join((most_whole - _shapes(whole)).elements()), "".join((most_rest - _shapes(rest)).elements()) + sign

    def number_width(self, column: int) -> float:
        """Estimate, in ems, the room that a column's numbers need, with their signs, brackets and stars."""
        widths = [_BARE]
        for block, cells in self.numbers(column).items():
            whole, rest = self._longest[column][block]
            is_bare = all(str(cell) == "".join(cell.parts[1:]) for cell in cells)
            marks = _BARE if is_bare else 0.9 + 0.4 * max(1, *(len(cell.stars) for cell in cells))
            widths.append(ems("".join((whole + rest).elements())) + marks)
        return max(widths)

    def column_width(self, column: int) -> float:
        """Estimate, in ems, the width of a column if its words may wrap."""
        words = [word for cell in self._alone[column] for word in wrapping_units(cell)]
        return max([self.number_width(column), *map(ems, words)])

    @property
    def stub_width(self) -> float:
        """An estimate, in ems, of the longest row label."""
        return max(ems(plain(row.stub)) for row in self.rows if row.kind != "title")

    @cached_property
    def _alone(self) -> list[list[Cell]]:
        """Each column's cells that span no other."""
        found: list[list[Cell]] = [[] for _ in range(self.n_columns)]
        for row in self.rows:
            for at, cell in row.placed():
                found[at] += [cell] * (cell.span == 1)
        return found

    @cached_property
    def _numbers(self) -> list[dict[Block, list[Cell]]]:
        found: list[dict[Block, list[Cell]]] = [{} for _ in self._alone]
        for blocks, cells in zip(found, self._alone, strict=True):
            for cell in cells:
                if cell.decimal:
                    blocks.setdefault(cell.block, []).append(cell)
        return found

    @cached_property
    def _longest(self) -> list[dict[Block, tuple[Counter[str], Counter[str]]]]:
        return [{block: _longest_parts(cells) for block, cells in blocks.items()} for blocks in self._numbers]


def _longest_parts(cells: Iterable[Cell]) -> tuple[Counter[str], Counter[str]]:
    """Give the characters that cover every whole part, and every rest."""
    whole: Counter[str] = Counter()
    rest: Counter[str] = Counter()
    for cell in cells:
        whole |= _shapes(cell.parts[1])
        rest |= _shapes(cell.parts[2])
    return whole, rest


def _shapes(digits: str) -> Counter[str]:
    """Count characters by their width: all digits have the same."""
    return Counter(re.sub(r"\d", "0", digits))


def is_interval(cell: Cell) -> bool:
    """Tell a confidence interval, which must stay on one line, from words."""
    return not cell.decimal and len(cell.text) == 1 and type(cell.text[0]) is str and cell.text[0].startswith("[")


def tied(text: Text) -> Text:
    """Keep a line from breaking inside `(lag 2)`."""
    return tuple(piece if isinstance(piece, Typed) else re.sub(r" (?=\d+\))", "\xa0", piece) for piece in text)


def wrapping_units(cell: Cell) -> list[str]:
    """Split a cell's text where a line may break."""
    return [plain(cell.text)] if is_interval(cell) else re.split(r"(?<=\w-)| ", plain(cell.text))


def ems(text: str) -> float:
    """Estimate the width of text in a book face."""
    return sum(
        0.3 if char in " .,:;'iljft()[]" else 0.8 if char.isupper() or char in f"mw%&×{MINUS}" else 0.5 * columns(char)
        for char in text
    )


def columns(text: str) -> int:
    """Count the terminal columns that text takes."""
    return sum(
        0 if unicodedata.combining(char) else 2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in text
    )
