"""A one-line progress bar for long calls, shown only to a person at a terminal or in a notebook."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

QUIET_SECONDS = 2.0

_CELLS = 30


class Progress:
    """The progress of one call, pass by pass."""

    def __init__(self, function: str = "feols") -> None:
        self.stream, self._function = _watched_stream(), function
        self._start, self._line = time.monotonic(), ""
        self._passes = self._done = self._total = 0
        self._purpose = ""

    def begin(self, purpose: str, total: int) -> None:
        """Start a pass over `total` pieces."""
        self._passes, self._purpose, self._done, self._total = self._passes + 1, purpose, 0, total

    def advance(self, pieces: int = 1) -> None:
        """Count more pieces as done."""
        self._done += pieces
        if time.monotonic() - self._start >= QUIET_SECONDS:
            share = min(self._done / self._total, 1.0)
            stage = f", pass {self._passes} ({self._purpose})" if self._purpose else ""
            self._show(f"{self._function}{stage}: [{'#' * int(share * _CELLS):{_CELLS}}] {share:4.0%}")

    def clear(self) -> None:
        """Leave the line empty for whatever is printed next."""
        if self._line:
            self._show("", end="\r")

    def _show(self, line: str, end: str = "") -> None:
        if self.stream is not None and line != self._line:
            print(f"\r{line:{len(self._line)}}", end=end, file=self.stream, flush=True)
            self._line = line


@contextmanager
def counting(function: str, total: int) -> Iterator[Progress]:
    """Show the progress of a call that makes one pass, over `total` pieces."""
    progress = Progress(function)
    progress.begin("", total)
    try:
        yield progress
    finally:
        progress.clear()


def _watched_stream() -> TextIO | None:
    if type(sys.stdout).__module__.startswith("ipykernel"):
        return sys.stdout
    return sys.stderr if sys.stderr is not None and sys.stderr.isatty() else None
