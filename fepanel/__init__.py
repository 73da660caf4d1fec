"""Panel-data econometrics through formulas, with the numbers of R's fixest and plm.

>>> m = fp.feols("I ~ CF | firm + year", fp.datasets.investment(), vcov="twoway")
"""

import lazy_loader as _lazy_loader

from fepanel._version import __version__ as __version__

_load, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name in __all__:
        return globals().setdefault(name, _load(name))
    if name.startswith("_"):  # The import system and other tools are probing.
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from fepanel._boundary.advice import unknown_function

    raise unknown_function(name, __all__)
