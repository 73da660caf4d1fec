"""What Sphinx needs to show the plain Markdown pages: navigation from the index's links, and mathematics as MathML."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

LISTED_PAGE = re.compile(r"^- \[(.+?)\]\(([\w-]+)\.md\)", re.MULTILINE)


def add_navigation(app: Sphinx, name: str, source: list[str]) -> None:
    """Make each section of the index, with the pages that it lists, a part of the side bar."""
    if name != "index":
        return
    for section in source[0].split("\n## ")[1:]:
        entries = "".join(f"{title} <{page}>\n" for title, page in LISTED_PAGE.findall(section))
        if entries:
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n\n{entries}```\n"


def write_mathml(writer: HTML5Translator, node: nodes.Element) -> None:
    """Convert a formula as the site is built, so that a browser needs no script, font or network to show it."""
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    if unknown := re.findall(r">(\\[A-Za-z]+)<", mathml):  # The converter passes these through as text.
        logging.getLogger(__name__).warning("unknown LaTeX command %s", unknown[0], location=node)
    writer.body.append(f'<div class="math">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", add_navigation)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    return {"parallel_read_safe": True}
