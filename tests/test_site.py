"""The parts of the site that a strict build would not miss."""

import pytest

import fepanel as fp

pytest.importorskip("sphinx")

from tools import reference


def test_the_reference_has_every_public_name_and_no_private_module():
    text = "".join(reference.pages().values())
    names = {*fp.__all__, *fp.vcov.__all__, *fp.errors.__all__, *fp.datasets.__all__} - {"vcov", "errors", "datasets"}
    assert [name for name in names if f":: {name}(" not in text and f":: {name}\n" not in text] == []
    assert all(
        f":: {member}" in text for member in ["resid(", "first_stage", "pretrends(", "kappa", "conf_set", "long_run"]
    )
    assert "fepanel._" not in text


def test_a_docstrings_formula_is_not_read_as_markup():
    assert reference.restructured("|t*| of `x*z`s") == "\\|t\\*\\| of `x*z`\\ s"
