"""Run the examples of the manual, and write under each what it prints and draws.

python -m tools.outputs [PAGE ...]
"""

import argparse
import contextlib
import io
import itertools
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import matplotlib
from matplotlib import pyplot

from fepanel import FepanelWarning

ROOT = Path(__file__).resolve().parent.parent
EXAMPLE = re.compile(
    r"(?P<block>^```python\n(?P<code>(?s:.*?))^```\n)"
    r"(?:\n```output\n(?s:.*?)^```\n)?"
    r"(?P<figures>(?:\n!\[.*\]\((?:docs/)?img/drawn/.*\)\n)*)",
    re.MULTILINE,
)
DESCRIPTION = re.compile(r"!\[(.*)\]\(")
# Text that would make a page stale on another machine, or with another pandas or NumPy.
UNSTEADY = re.compile(
    r"\.0*[1-9]\d{9,}|\b(?:np\.(?:float|int|str_|True_|False_)\w*|dtype[:=] ?'?(?:str|object)|at 0x\w+)"
)


def pages() -> list[Path]:
    """Return the pages that have an example."""
    every = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    return [page for page in every if EXAMPLE.search(page.read_text("utf-8"))]


def refreshed(page: Path, *, save_figures: bool = False) -> str:
    """Return a page's text with fresh outputs. Its blocks run in order, in one namespace and an empty folder."""
    page = page.resolve()
    text = page.read_text("utf-8")
    scope: dict[str, object] = {"__name__": "example"}
    names = _figure_files(page)

    def rewritten(example: re.Match[str]) -> str:
        line = text.count("\n", 0, example.start("code"))
        printed = _printed(example["code"], scope, page, line)
        parts = [example["block"], f"```output\n{printed}\n```\n"] if printed else [example["block"]]
        descriptions = iter(DESCRIPTION.findall(example["figures"]))
        for number in pyplot.get_fignums():
            file = next(names)
            if save_figures:
                file.parent.mkdir(parents=True, exist_ok=True)
                pyplot.figure(number).savefig(file, dpi=100, bbox_inches="tight", metadata={"Software": None})
            description = next(descriptions, "What the example draws")
            parts.append(f"![{description}]({file.relative_to(page.parent).as_posix()})\n")
        pyplot.close("all")
        return "\n".join(parts)

    matplotlib.use("Agg")
    pyplot.close("all")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings():
        warnings.simplefilter("ignore", FepanelWarning)
        return EXAMPLE.sub(rewritten, text)


def _printed(code: str, scope: dict[str, object], page: Path, line: int) -> str:
    """Run a block, padded so that a traceback gives its line in the page."""
    with contextlib.redirect_stdout(io.StringIO()) as stream:
        exec(compile("\n" * line + code, page, "exec"), scope)
    printed = "\n".join(row.rstrip() for row in stream.getvalue().splitlines()).strip("\n")
    if found := UNSTEADY.search(printed):
        raise ValueError(
            f"{page.name}, line {line}: the example prints {found[0]!r}, which differs between machines or versions. "
            "Round or format it, or print a Series with .to_string()."
        )
    return printed


def _figure_folder(page: Path) -> Path:
    docs = page.parent / "docs" if page.name == "README.md" else page.parent
    return docs / "img" / "drawn"


def _figure_files(page: Path) -> Iterator[Path]:
    return (_figure_folder(page) / f"{page.stem}.{number}.png" for number in itertools.count(1))


def write(page: Path) -> bool:
    """Refresh a page and its figures, and say whether its text changed."""
    fresh = refreshed(page, save_figures=True)
    for figure in _figure_folder(page).glob(f"{page.stem}.*.png"):
        if f"/{figure.name})" not in fresh:
            figure.unlink()
    changed = fresh != page.read_text("utf-8")
    page.write_text(fresh, "utf-8", newline="\n")
    return changed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="by default, the README and every page")
    for chosen in parser.parse_args().pages or pages():
        print(f"{chosen.name}: {'written' if write(chosen) else 'unchanged'}")
