"""Write a user's file so that it is never half written."""

import os
import shutil
import uuid
from pathlib import Path

from fepanel.errors import OptionError


def path_of(path: object, function: str, example: str) -> Path:
    """Read an argument that names a file."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f'{function} takes a path, such as "{example}", not {path!r:.80}.')
    return Path(path).expanduser()


def check_folder(target: Path) -> None:
    """Raise unless the file's folder exists."""
    if not target.parent.is_dir():
        raise OptionError(f"The folder {str(target.parent)!r} does not exist. Create it first.")


def replace_file(target: Path, content: bytes) -> None:
    """Write beside the file and then rename, so that a failure leaves the old one."""
    target = target.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
