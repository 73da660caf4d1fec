"""Tell whether kernels have been compiled before, without importing numba."""

import importlib.util
import os
import re
import sys
import zlib
from functools import cache
from pathlib import Path

_SOURCES = Path(__file__).parent


@cache
def fingerprint() -> str:
    """Sum up the text of every file that goes into a kernel, and numba's version."""
    texts = (path.read_bytes() for path in sorted(_SOURCES.glob("*.py")))
    compiled = [text for text in texts if re.search(rb"^from (numba|fepanel\._rows\.jit)\b", text, re.MULTILINE)]
    return f"{zlib.crc32(b''.join([*compiled, _numba_version()])):08x}"


def _numba_version() -> bytes:
    try:
        spec = importlib.util.find_spec("numba")
        return Path(spec.origin).with_name("_version.py").read_bytes() if spec and spec.origin else b""
    except (ImportError, OSError, ValueError):
        return b""


@cache
def is_cached(name: str) -> bool:
    """Tell whether numba's cache has all the kernels of the module `name`."""
    try:
        wanted = (_SOURCES / f"{name}.py").read_text("utf-8").count("\n@kernel(")
        pattern = f"{name}.*_{fingerprint()}-*.py{sys.version_info.major}{sys.version_info.minor}*.nbi"
        return any(len(list(folder.glob(pattern))) >= wanted for folder in _folders())
    except OSError:
        return False


def _folders() -> list[Path]:
    """List the places that numba documents for its cache."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return list(Path(chosen).glob(f"{_SOURCES.name}_*"))
    if sys.platform == "win32":
        own = Path(os.environ.get("LOCALAPPDATA", "")) / "numba" / "Cache"
    elif sys.platform == "darwin":
        own = Path(os.path.expanduser("~/Library/Caches/numba"))
    else:
        own = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "numba"
    return [_SOURCES / "__pycache__", *own.glob(f"{_SOURCES.name}_*")]
