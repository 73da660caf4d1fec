"""Ask for memory before taking it: past the limit, Linux and containers kill the process with no message."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from math import inf
from pathlib import Path

from fepanel.errors import EstimationError, OptionError

_SETTING = "FEPANEL_MEMORY_GB"
# Smaller requests are granted unasked, so that small fits read no files.
_SMALL = 50e6
_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")


class TooLargeError(EstimationError, MemoryError):
    """The job needs more memory than this process can have."""


def require_memory(n_floats: float, what: str, advice: str) -> None:
    """Refuse `what`, a noun phrase, unless there is room for this many more 8-byte values at its peak."""
    needed = 8.0 * n_floats
    if needed > _SMALL and needed > (room := available_bytes()):
        raise TooLargeError(
            f"{what} would need about {_size(needed)} of memory, and {_size(max(room, 0))} is available. {advice} "
            f"To try all the same, set the environment variable {_SETTING} to the gigabytes that may be used."
        )


def exhausted(function: str, error: MemoryError) -> TooLargeError:
    """Explain an allocation that failed where no estimate foresaw it."""
    detail = f" ({error})" if str(error) else ""
    return TooLargeError(
        f"{function} ran out of memory{detail}. Absorb factors with many levels after '|', use fewer columns or rows, "
        "or give feols the data as Parquet files."
    )


def available_bytes() -> float:
    """Give the least that the machine, the container and the process's own limits leave."""
    if setting := os.environ.get(_SETTING):
        with suppress(ValueError):
            if float(setting) > 0:
                return float(setting) * 1e9
        raise OptionError(f"{_SETTING} must be a positive number of gigabytes, such as 16, not {setting!r}.")
    return min(_machine_room(), *_container_room(), *_process_room(), inf)


def _machine_room() -> float:
    sizes = _sizes(_PROC / "meminfo")
    # macOS grows its swap on demand, and Windows refuses an allocation that it cannot back.
    return sizes.get("MemAvailable", inf) + sizes.get("SwapFree", 0)


def _container_room() -> Iterator[float]:
    """Yield what each control group above this process leaves. Its cache of files would be given back."""
    for controllers, path in re.findall(r"^\d+:([^:]*):/(.*)$", _text(_PROC / "self/cgroup"), re.MULTILINE):
        if not controllers:
            root, names, prefix = _CGROUPS, ("memory.max", "memory.current"), ""
        elif "memory" in controllers.split(","):
            root, names, prefix = _CGROUPS / "memory", ("memory.limit_in_bytes", "memory.usage_in_bytes"), "total_"
        else:
            continue
        for folder in (root / part for part in (Path(path), *Path(path).parents)):
            limit, used = (_text(folder / name).strip() for name in names)
            if limit.isdigit() and used.isdigit():
                sizes = _sizes(folder / "memory.stat")
                yield (
                    int(limit) - int(used) + sum(sizes.get(f"{prefix}{age}_file", 0) for age in ("active", "inactive"))
                )


def _process_room() -> Iterator[float]:
    """Yield what `ulimit -v` and `ulimit -d` leave."""
    if sys.platform != "win32":
        import resource

        sizes = _sizes(_PROC / "self/status")
        for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - sizes.get(used, 0)


def _sizes(path: Path) -> dict[str, int]:
    """Read lines such as "MemAvailable: 12 kB" and "active_file 4096", in bytes."""
    lines = re.findall(r"^(\w+):?[ \t]+(\d+)( kB)?$", _text(path), re.MULTILINE)
    return {name: int(number) * (1024 if unit else 1) for name, number, unit in lines}


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:,.0f} MB"
