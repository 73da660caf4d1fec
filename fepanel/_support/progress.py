"""One line of progress for long calls, shown only to a person at a terminal or in a notebook.

A loop of known length shows a bar. Any other public call shows the time that it has taken.
"""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import Context, copy_context
from functools import partial
from typing import NamedTuple, TextIO

QUIET_SECONDS = 2.0

_CELLS = 30
_TICK_SECONDS = 0.25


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
            STOPWATCH.make_way(bool(line))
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


class _Running(NamedTuple):
    function: str
    start: float
    stream: TextIO
    context: Context
    """By this a notebook knows the cell that another thread's output belongs to."""


class Stopwatch:
    """Shows how long the main thread's call has run. Its own thread ends soon after the last call."""

    def __init__(self) -> None:
        self._lock, self._line = threading.Lock(), ""
        self._running: _Running | None = None
        self._is_ticking = self._has_bar = False

    def start(self, function: str) -> bool:
        """Time a call, unless nobody watches or another is being timed. If so, `stop` must follow."""
        stream = _watched_stream()
        if stream is None or self._running or threading.current_thread() is not threading.main_thread():
            return False
        with self._lock:
            self._running, self._has_bar = _Running(function, time.monotonic(), stream, copy_context()), False
            if not self._is_ticking:
                with suppress(RuntimeError):  # Some hosts have no threads.
                    threading.Thread(target=self._tick, name="fepanel-progress", daemon=True).start()
                    self._is_ticking = True
        return True

    def stop(self) -> None:
        """Leave the line empty for whatever is printed next."""
        with self._lock:
            self._erase()
            self._running = None

    def make_way(self, has_bar: bool) -> None:
        """Leave the line to a bar, or take it back."""
        with self._lock:
            self._has_bar = has_bar
            self._erase()

    def _tick(self) -> None:
        while True:
            time.sleep(_TICK_SECONDS)
            with self._lock:
                if (call := self._running) is None:
                    self._is_ticking = False
                    return
                if (seconds := time.monotonic() - call.start) >= QUIET_SECONDS and not self._has_bar:
                    self._write(call, f"{call.function}: working, {seconds:.0f} s")

    def _write(self, call: _Running, line: str) -> None:
        if line != self._line:
            call.context.run(print, f"\r{line}", end="", file=call.stream, flush=True)
            self._line = line

    def _erase(self) -> None:
        if self._running and self._line:
            print(f"\r{' ' * len(self._line)}\r", end="", file=self._running.stream, flush=True)
            self._line = ""


STOPWATCH = Stopwatch()
if hasattr(os, "register_at_fork"):  # A child has neither the thread nor a lock that it can trust.
    os.register_at_fork(after_in_child=partial(Stopwatch.__init__, STOPWATCH))


def _watched_stream() -> TextIO | None:
    if type(sys.stdout).__module__.startswith("ipykernel"):
        return None if "QUARTO_DOCUMENT_PATH" in os.environ else sys.stdout  # There it would go into the document.
    with suppress(AttributeError, ValueError):  # It may be absent, closed, or a logger's stand-in.
        return sys.stderr if sys.stderr.isatty() else None
    return None
