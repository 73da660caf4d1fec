import os

import pytest

from fepanel._algebra import partial
from fepanel._rows import backend, threads
from tests.support import random_panel

# A test's engine must not depend on how much work the tests before it did.
os.environ.setdefault("FEPANEL_ENGINE", "compiled")


@pytest.fixture
def panel():
    return random_panel()


@pytest.fixture(params=["numpy", "compiled"])
def engine(request, monkeypatch):
    """Run a test on both sets of row primitives, the compiled one with its threads and streamed columns."""
    monkeypatch.setenv("FEPANEL_ENGINE", request.param)
    if request.param == "compiled":
        monkeypatch.setattr(backend, "COMPILED_ROWS", 0)
        monkeypatch.setattr(threads, "THREADED_ROWS", 0)
        monkeypatch.setattr(partial, "STREAMED_VALUES", 0)
