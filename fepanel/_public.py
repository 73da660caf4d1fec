"""The boundary between users and the package: what every public function and object has in common."""

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from fepanel._caveats import Caveat, announce, pending
from fepanel._memory import TooLargeError, exhausted
from fepanel._pickles import other_version_error, restore
from fepanel._spellings import KEYWORDS
from fepanel._support import listing, suggestion
from fepanel._version import __version__
from fepanel.errors import OptionError

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")


class CallError(OptionError, TypeError):
    """The arguments do not fit the signature."""


def public(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """Make a function refuse wrong arguments with OptionError, and warn of its caveats once, when it ends."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Outcome:
        caveats: list[Caveat] = []
        token = pending.set(caveats) if pending.get() is None else None
        try:
            return function(*args, **keywords)
        except TypeError as error:
            if error.__traceback__ and error.__traceback__.tb_next:  # It was raised inside, not by the call.
                raise
            raise _misfit(function, keywords, error) from None
        except TooLargeError:
            raise
        except MemoryError as error:
            raise exhausted(function.__name__, error) from error
        finally:
            if token is not None:
                pending.reset(token)
                announce(caveats)

    return call


def _misfit(function: Callable[..., Any], keywords: dict[str, Any], error: TypeError) -> CallError:
    name, known = function.__name__, [key for key in inspect.signature(function).parameters if key != "self"]
    unknown = [key for key in keywords if key not in known]
    takes = f"It takes {listing(known, 30) or 'no arguments'}."
    if not unknown:
        return CallError(f"{name}{str(error).partition('()')[2]}. {takes}")
    advice = KEYWORDS.get((name, unknown[0])) or f"{suggestion(unknown[0], known)} {takes}".strip()
    return CallError(f"{name} does not take {listing(f'{key}=' for key in unknown)}. {advice}")


class Public:
    """The base of what users are handed. Its methods are `public`, and its pickles open in this version only."""

    def __init_subclass__(cls) -> None:
        for name, member in list(vars(cls).items()):
            if inspect.isfunction(member) and not name.startswith("_"):
                setattr(cls, name, public(member))

    def __reduce__(self) -> tuple[Any, ...]:
        # The class goes by name and the fields come after it, so that the version is checked before either is read.
        return restore, (__version__, type(self).__module__, type(self).__qualname__), [vars(self)]

    def __setstate__(self, state: list[dict[str, Any]]) -> None:
        if not isinstance(state, list):
            raise other_version_error()
        vars(self).update(state[0])

    if not TYPE_CHECKING:

        def __new__(cls, *args: Any, **keywords: Any) -> Any:
            if not args and not keywords:  # Only a pickle without a version makes one so.
                raise other_version_error()
            return super().__new__(cls)
