"""SciPy's parts, each imported when it is first used. Any one of them takes longer to import than most fits take.

Modules that every fit imports take them from here, and quote the annotations that name them.
"""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

after_import: list[Callable[[], None]] = []
"""Functions to call once a part has been imported."""


class _Part:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, member: str) -> Any:
        if member.startswith("_"):  # A tool is probing.
            raise AttributeError(member)
        found = vars(self)[member] = getattr(importlib.import_module(self._name), member)
        for react in after_import:
            react()
        return found


if TYPE_CHECKING:
    from scipy import linalg, sparse, special
    from scipy.linalg import lapack
    from scipy.sparse import csgraph
else:
    linalg, lapack, special = _Part("scipy.linalg"), _Part("scipy.linalg.lapack"), _Part("scipy.special")
    sparse, csgraph = _Part("scipy.sparse"), _Part("scipy.sparse.csgraph")

__all__ = ["after_import", "csgraph", "lapack", "linalg", "sparse", "special"]
