"""Sphinx's settings. The site is built by `python -m sphinx -W docs build/site`."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import fepanel

project = "fepanel"
release = fepanel.__version__
copyright = "The fepanel contributors, under the MIT licence"

extensions = ["myst_parser", "tools.site", "tools.reference"]
myst_enable_extensions = ["dollarmath", "html_image"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
myst_dmath_allow_space = False
myst_dmath_allow_digits = False
default_role = "literal"
smartquotes = False  # It would curl the transposes in X'X, and the quotes of "iid".
highlight_language = "text"
python_maximum_signature_line_length = 100
python_display_short_literal_types = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"fepanel {release}"
html_math_renderer = "mathml"
html_copy_source = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
