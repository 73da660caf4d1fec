"""Refuse a pickle from another version. Pickles name `restore`, so it must keep its name and place."""

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any, NoReturn

from fepanel._version import __version__
from fepanel.errors import DataError

# Pickles of 0.1.0 carry no version, and look for their classes in these modules of `_estimators`.
_RETIRED = {
    "gls.adl": "ADLResult",
    "gls.ife": "IFEResult",
    "gls.multipliers": "Multipliers",
    "panel": "",
    "panel.ercomp": "ErrorComponents",
    "panel.gmm_result": "GmmResult",
    "panel.grouped": "GroupResult",
    "panel.result": "PanelResult PanelIVResult",
    "partitioned": "",
    "partitioned.result": "PartitionedResult PartitionedIVResult",
}


def other_version_error(version: str = "0.1.0") -> DataError:
    """Say that a pickle is not of this version."""
    return DataError(
        f"This pickle was made by fepanel {version}, and this is {__version__}. Pickles open in the same version "
        f"only: install fepanel {version} to read it, or fit the model again. A fit that is kept by "
        'm.save("fit.json") opens in every later version.'
    )


def restore(version: str, module: str, name: str) -> Any:
    """Make the empty object that a pickle of this version goes on to fill."""
    if version != __version__:
        raise other_version_error(version)
    return object.__new__(getattr(importlib.import_module(module), name))


def stand_in_for_retired_modules() -> None:
    """Let a pickle of 0.1.0 end in our error, and not in a missing module."""
    for path, classes in _RETIRED.items():
        module = ModuleType(f"fepanel._estimators.{path}")
        vars(module)["__getattr__"] = partial(_refuse, classes.split())
        sys.modules[module.__name__] = module


def _refuse(classes: list[str], name: str) -> NoReturn:
    raise other_version_error() if name in classes else AttributeError(name)
