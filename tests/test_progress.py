"""A long call shows that it is at work. The waits are events, so nothing here is timed."""

import io
import sys
import threading

import pytest

import fepanel as fp
from fepanel._support import progress


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.was_written = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        self.was_written.set()
        return super().write(text)


def watched(monkeypatch, quiet):
    monkeypatch.setattr(progress, "QUIET_SECONDS", quiet)
    monkeypatch.setattr(sys, "stderr", Terminal())
    return sys.stderr


def screen(text):
    """Give what is left on the line."""
    line = ""
    for part in text.split("\r"):
        line = part + line[len(part) :]
    return line.strip()


@pytest.mark.parametrize("formula", ["y ~ slow(x1)", "y ~ slow(x1) + absent(x2)"])
def test_any_long_call_shows_its_time_and_leaves_the_line_empty(monkeypatch, panel, formula):
    terminal = watched(monkeypatch, 0.0)

    def slow(x):
        terminal.was_written.wait(60)
        return x

    try:
        fp.feols(formula, panel)
    except fp.FepanelError:
        assert "absent" in formula
    assert "feols: working" in terminal.getvalue()
    assert screen(terminal.getvalue()) == ""


def test_a_counted_loop_shows_a_bar(monkeypatch, panel):
    terminal = watched(monkeypatch, 0.0)
    fp.feols("y ~ x1 | firm", panel, vcov="bootstrap(4)")
    assert f"The bootstrap: [{'#' * 15:30}]  50%" in terminal.getvalue()
    assert screen(terminal.getvalue()) == ""


def test_a_short_call_shows_nothing(monkeypatch, panel):
    terminal = watched(monkeypatch, 1e6)
    fp.feols("y ~ x1 | firm", panel, vcov="bootstrap(4)")
    assert terminal.getvalue() == ""
