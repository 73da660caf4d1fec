"""The wording of messages, that for a missing extra among them."""

import html
import importlib
from collections.abc import Iterable
from types import ModuleType

from fepanel.errors import MissingDependencyError


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join items for a message, cutting a long list short."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def counted(count: int, noun: str) -> str:
    """Write `1 row` or `1,200 rows`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def preformatted(text: str) -> str:
    """Write text as HTML that keeps its layout, and in which a notebook finds no mathematics."""
    return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(text)}</pre>'


def suggestion(name: object, known: Iterable[object]) -> str:
    """Give ` Did you mean ...?` for the nearest known name, or nothing."""
    import difflib

    folded = {str(item).strip().casefold(): str(item) for item in known}
    close = difflib.get_close_matches(str(name).strip().casefold()[:200], folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def optional_import(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a package that belongs to one of fepanel's extras."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingDependencyError(
            f"{purpose} needs {module.partition('.')[0]}, which could not be imported. "
            f'Install fepanel with its "{extra}" extra: pip install "fepanel[{extra}]".'
        ) from error
