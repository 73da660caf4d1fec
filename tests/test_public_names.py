import inspect
import re
from pathlib import Path

import pytest

import fepanel as fp

REFERENCE = (Path(__file__).parent.parent / "docs" / "api.md").read_text("utf-8")


def test_every_lazy_name_is_declared():
    stub = Path(fp.__file__).with_suffix(".pyi").read_text("utf-8")
    assert sorted(fp.__all__) == sorted(re.findall(r"import (\w+) as \1$", stub, re.MULTILINE)) == dir(fp)


@pytest.mark.parametrize("name", [*fp.__all__, *(f"vcov.{name}" for name in fp.vcov.__all__)])
def test_every_public_name_is_documented(name):
    assert re.search(rf"`{name}\b", REFERENCE)
    found = getattr(fp.vcov, name[5:]) if name.startswith("vcov.") else getattr(fp, name)
    assert ">>>" in found.__doc__ if inspect.isfunction(found) else found.__doc__
