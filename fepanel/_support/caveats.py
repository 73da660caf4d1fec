"""Caveats: found anywhere in the package, kept as notes, and warned of once, at the user's call."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self

from fepanel._support.callers import caller
from fepanel.errors import FepanelWarning, InferenceWarning


class Caveat(str):
    """A note that is also a warning. A summary shows its text, and the warning adds the `advice`."""

    category: type[FepanelWarning]
    advice: str

    def __new__(cls, note: str, category: type[FepanelWarning] = InferenceWarning, advice: str = "") -> Self:
        caveat = super().__new__(cls, note)
        caveat.category, caveat.advice = category, advice
        return caveat

    @property
    def message(self) -> str:
        """The warning's text."""
        return f"{self} {self.advice}".rstrip()


# A context variable, unlike the warnings module's filters, belongs to one thread.
pending: ContextVar[list[Caveat] | None] = ContextVar("pending", default=None)
"""The caveats of the call in progress."""


def caveat(note: str, category: type[FepanelWarning] = InferenceWarning, advice: str = "") -> Caveat:
    """Make a note for a result to keep, and have the call in progress warn of it when it ends."""
    found, queue = Caveat(note, category, advice), pending.get()
    if queue is None:
        announce([found])
    else:
        queue.append(found)
    return found


def warn(message: str, category: type[FepanelWarning]) -> None:
    """Warn of what needs no note, because the result shows it in another way, as it does dropped rows."""
    caveat(message, category)


def retract(notes: Iterable[str]) -> None:
    """Take back caveats of the call in progress, when what they describe is not shown after all."""
    if (queue := pending.get()) is not None:
        gone = set(map(id, notes))
        queue[:] = [found for found in queue if id(found) not in gone]


@contextmanager
def withheld() -> Iterator[list[Caveat]]:
    """Gather the block's caveats, and warn of none: for fits and tests that the user does not see as they are."""
    found: list[Caveat] = []
    token = pending.set(found)
    try:
        yield found
    finally:
        pending.reset(token)


def announce(caveats: Iterable[Caveat]) -> None:
    """Warn of each distinct caveat, at the user's line."""
    for message, category in {found.message: found.category for found in caveats}.items():
        warnings.warn(message, category, stacklevel=caller()[1])
