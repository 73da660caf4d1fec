"""The boundary between users and the package: what every public function and object has in common."""

import functools
import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from fepanel._boundary.advice import misfit, unknown_member
from fepanel._boundary.variable_lists import written_out
from fepanel._pickles import other_version_error, restore
from fepanel._support.caveats import Caveat, announce, pending
from fepanel._support.console import for_console
from fepanel._support.memory import TooLargeError, exhausted
from fepanel._support.progress import STOPWATCH
from fepanel._version import __version__

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")
Kind = TypeVar("Kind", bound=type)


@functools.singledispatch
def working_on(subject: object) -> AbstractContextManager[None]:
    """Give what holds during a call whose first argument is `subject`, as a result's `nthreads` does."""
    return nullcontext()


def public(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """Make a function refuse wrong arguments with OptionError, show that it is at work, and warn once, when it ends.

    One that starts with `formula` and `data` gets the formula with its variable lists written out.
    """
    builds = function.__name__ == "__init__"
    takes_formula = list(inspect.signature(function).parameters)[:2] == ["formula", "data"]

    @functools.wraps(function)
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Outcome:
        caveats: list[Caveat] = []
        token = pending.set(caveats) if pending.get() is None else None
        first = args[0] if args else next(iter(keywords.values()), None)
        is_timed = token is not None and STOPWATCH.start(function.__name__)
        try:
            with nullcontext() if builds else working_on(first):
                return function(*(_with_lists(args, keywords) if takes_formula else args), **keywords)
        except TypeError:
            refused = misfit(type(first).__name__ if builds else function.__name__, function, args, keywords)
            if refused is None:  # It was raised inside, not by the call.
                raise
            raise refused from None
        except TooLargeError:
            raise
        except MemoryError as error:
            raise exhausted(function.__name__, error) from error
        finally:
            if is_timed:
                STOPWATCH.stop()
            if token is not None:
                pending.reset(token)
                announce(caveats)

    return call


def _with_lists(args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """Write out the formula's variable lists, in the `keywords` or in the arguments that are returned."""
    data = args[1] if len(args) > 1 else keywords.get("data")
    if "formula" in keywords:
        keywords["formula"] = written_out(keywords["formula"], data)
    return args and (written_out(args[0], data), *args[1:])


def public_class(cls: Kind) -> Kind:
    """Make a class's constructor and methods `public`, answer a member that it lacks, and let it print anywhere.

    It goes above `@dataclass`.
    """
    _guard_constructor(cls)
    _guard_members(cls)
    return cls


def _guard_members(cls: Any) -> None:
    for name, member in list(vars(cls).items()):
        if inspect.isfunction(member) and not name.startswith("_"):
            setattr(cls, name, public(member))
        elif name == "__repr__":
            setattr(cls, name, _printable(member))
    if not hasattr(cls, "__getattr__"):
        cls.__getattr__ = _missing_member  # Set here, as a type checker that saw it would accept any name.


def _guard_constructor(cls: Any) -> None:
    if inspect.isfunction(cls.__init__) and not hasattr(cls.__init__, "__wrapped__"):
        cls.__init__ = public(cls.__init__)


def _printable(write: Callable[[Any], str]) -> Callable[[Any], str]:
    return functools.wraps(write)(lambda self: for_console(write(self)))


def _missing_member(self: object, name: str) -> Any:
    if hasattr(type(self), name):  # A property failed, and its own error says why.
        return object.__getattribute__(self, name)
    raise unknown_member(self, name)


class Public:
    """The base of results, tables and reports. Each is a `public_class`, whose pickles open in this version only."""

    def __init_subclass__(cls) -> None:
        _guard_members(cls)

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
            _guard_constructor(cls)  # A dataclass gets its constructor after `__init_subclass__` has run.
            return super().__new__(cls)
