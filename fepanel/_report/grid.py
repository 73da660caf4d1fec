"""The format-neutral table that every renderer reads."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

MINUS = "−"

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

    def __str__(self) -> str:
        return plain(self.text) + self.stars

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
    return Row(stub, tuple(Cell(text, span=len(list(run))) for text, run in groupby(texts)))


@dataclass(frozen=True)
class Grid:
    """A whole table. The last row of `head` numbers the columns; a rule parts the `sections`."""

    head: tuple[Row, ...]
    sections: tuple[tuple[Row, ...], ...]
    caption: Text
    label: str | None
    note: Text

    @property
    def n_columns(self) -> int:
        """The number of models."""
        return len(self.head[-1].cells)

    @property
    def body(self) -> list[Row]:
        """The rows below the head."""
        return [row for section in self.sections for row in section]

    def respelt(self, spell: Callable[[str], str]) -> "Grid":
        """Give the table with `spell` applied to all its text."""

        def text(pieces: Text) -> Text:
            return tuple(type(piece)(spell(piece)) for piece in pieces)

        def rows(given: tuple[Row, ...]) -> tuple[Row, ...]:
            cells = (tuple(replace(c, text=text(c.text), stars=spell(c.stars)) for c in row.cells) for row in given)
            return tuple(replace(row, stub=text(row.stub), cells=own) for row, own in zip(given, cells, strict=True))

        sections = tuple(map(rows, self.sections))
        return replace(self, head=rows(self.head), sections=sections, caption=text(self.caption), note=text(self.note))

    def numbers(self, column: int) -> list[Cell]:
        """List the cells of a column that line up on the decimal point."""
        return [row.cells[column] for row in self.body if row.cells[column].decimal]

    def padding(self, column: int, cell: Cell) -> tuple[str, str]:
        """Give the invisible characters, left and right, that line up a centred number in any font.

        Digits are filled up to the column's longest. A sign is mirrored on the right, brackets balance
        each other, and stars must take no width.
        """
        sign, whole, rest = cell.parts
        most_whole, most_rest = self._longest[column]
        return "".join((most_whole - _shapes(whole)).elements()), "".join((most_rest - _shapes(rest)).elements()) + sign

    def number_width(self, column: int) -> float:
        """Estimate, in ems, the room that a column's numbers need, with a sign and stars."""
        whole, rest = self._longest[column]
        stars = max((len(cell.stars) for cell in self.numbers(column)), default=0)
        return ems("".join((whole + rest).elements())) + 0.9 + 0.4 * max(stars, 1)

    def column_width(self, column: int) -> float:
        """Estimate, in ems, the width of a column if its words may wrap."""
        cells = [cell for row in (*self.head, *self.body) for at, cell in row.placed() if at == column]
        words = [word for cell in cells if cell.span == 1 for word in wrapping_units(cell)]
        return max([self.number_width(column), *map(ems, words)])

    @property
    def stub_width(self) -> float:
        """An estimate, in ems, of the longest row label."""
        return max(ems(plain(row.stub)) for row in (*self.head, *self.body))

    @cached_property
    def _longest(self) -> list[tuple[Counter[str], Counter[str]]]:
        longest: list[tuple[Counter[str], Counter[str]]] = []
        for column in range(self.n_columns):
            whole: Counter[str] = Counter()
            rest: Counter[str] = Counter()
            for cell in self.numbers(column):
                whole |= _shapes(cell.parts[1])
                rest |= _shapes(cell.parts[2])
            longest.append((whole, rest))
        return longest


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
