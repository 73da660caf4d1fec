"""Every example in the README, the manual and the docstrings runs, and prints what stands under it."""

import doctest
import importlib
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fepanel as fp
from tools import outputs

PACKAGE = Path(fp.__file__).parent
MODULES = [
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for file in sorted(PACKAGE.rglob("*.py"))
    if ">>>" in file.read_text("utf-8")
]

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")


@pytest.mark.parametrize("page", outputs.pages(), ids=lambda page: page.name)
def test_page(page):
    fresh = outputs.refreshed(page)
    assert page.read_text("utf-8") == fresh, f"Run: python -m tools.outputs {page.relative_to(outputs.ROOT)}"
    assert [link for link in re.findall(r"\]\((\S*img/drawn/\S*)\)", fresh) if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("page", outputs.pages(), ids=lambda page: page.name)
def test_no_output_is_parted_from_its_example(page):
    """The script would never refresh such a block."""
    assert "```output" not in outputs.EXAMPLE.sub("", page.read_text("utf-8"))


def test_outputs_replace_stale_ones_and_keep_a_figures_description(tmp_path):
    first = "```python\nfrom matplotlib import pyplot\nx = 2\n```\n"
    second = "\nText.\n\n```python\nprint(x + 1)\npyplot.plot([1, 2])\n```\n"
    figure = "\n![A line](img/drawn/page.1.png)\n"
    page = tmp_path / "page.md"
    page.write_text(f"{first}\n```output\nold\n```\n{second}\n```output\n4\n```\n{figure}\nEnd.\n")
    assert outputs.write(page)
    assert page.read_text() == f"{first}{second}\n```output\n3\n```\n{figure}\nEnd.\n"
    assert (tmp_path / "img/drawn/page.1.png").exists()
    assert not outputs.write(page)


def test_outputs_refuse_digits_that_depend_on_the_machine(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# Title\n\n```python\nprint(1 / 3)\n```\n")
    with pytest.raises(ValueError, match=r"page.md, line 3.*Round"):
        outputs.refreshed(page)


def test_the_estimator_that_the_architecture_shows():
    page = (outputs.ROOT / "docs/architecture.md").read_text("utf-8")
    (code,), names, df = re.findall(r"```py\n(.*?)```", page, re.DOTALL), {}, fp.datasets.grunfeld()
    exec(code, names)
    got = names["period_within"]("invest ~ value", df, ("firm", "year"), vcov="~firm", subset="year > 1936")
    want = fp.feols("invest ~ value | year", df, vcov="~firm", subset="year > 1936")
    pd.testing.assert_frame_equal(got.tidy(), want.tidy())
    assert "Within periods" in str(got)
    assert fp.etable(got).to_frame().loc["value"].equals(fp.etable(want).to_frame().loc["value"])


@pytest.mark.parametrize("module", MODULES)
def test_docstrings(module):
    outcome = doctest.testmod(
        importlib.import_module(module), globs={"fp": fp, "np": np, "pd": pd, "__name__": "example"}
    )
    assert (outcome.failed, outcome.attempted > 0) == (0, True)
