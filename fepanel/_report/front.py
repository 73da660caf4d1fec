"""What every kind of table takes alike: its caption, its key, its notes, its decimals and its file."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from fepanel._boundary import check_integer
from fepanel._report.grid import Grid, Row, Text, merged, typed
from fepanel._report.numbers import StarRule
from fepanel._report.style import Style
from fepanel._report.table import Table
from fepanel.errors import OptionError

USUAL_STARS = (0.01, 0.05, 0.10)
_MOST_DIGITS = 15


def star_rule(signif_code: Any, style: Style) -> StarRule:
    """Read `signif_code`. Its default, but not the same levels given by the user, yields to a style without stars."""
    return StarRule(None if signif_code is USUAL_STARS and not style.stars else signif_code)


def check_digits(argument: str, digits: Any) -> None:
    """Raise unless this is None or a number of decimals."""
    if digits is not None and check_integer(argument, digits) > _MOST_DIGITS:
        raise OptionError(f"{argument} must be at most {_MOST_DIGITS}, not {digits}.")


def as_list(given: Any) -> list[Any]:
    """Read an option that takes one value, several, or None."""
    return [] if given is None else list(given) if pd.api.types.is_list_like(given) else [given]


def finish(
    head: Sequence[Row],
    sections: Iterable[Sequence[Row]],
    sentences: Iterable[Text],
    style: Style,
    *,
    caption: Any,
    label: Any,
    notes: Any,
    file: Any,
    keep_rules: bool = False,
) -> Table:
    """Make the table, with the user's `notes` after its own `sentences`, and save it if there is a `file`."""
    if label is not None and not (isinstance(label, str) and re.fullmatch(r"\w[\w:.-]*", label, re.ASCII)):
        raise OptionError(
            f'label is a key for cross-references, such as "tab:main", made of letters, digits and _:.-; not '
            f"{label!r:.80}. Variables are renamed by labels=."
        )
    if pd.api.types.is_list_like(caption):
        raise OptionError(f"caption must be text, not {caption!r:.80}. The columns' headings go in headers=.")
    parts = tuple(tuple(section) for section in sections if section)
    if not parts:
        raise OptionError("Nothing is left to show. Drop fewer sections.")
    if style.journal and not keep_rules:
        parts = (merged(parts),)
    own, written = tuple(filter(None, sentences)), tuple(filter(None, map(typed, as_list(notes))))
    # A journal's note first says what the table is, and then how to read it.
    ordered = written + own if style.journal else own + written
    table = Table(Grid(tuple(head), parts, typed(caption), label, ordered, style))
    if file is not None:
        table.save(file)
    return table
