"""The errors for a call that does not fit, and for a name that we do not have."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from fepanel._boundary.spellings import FUNCTIONS, MEMBERS, folded, keyword_answer, name_answer, nearest_method, worded
from fepanel._support import listing, suggestion
from fepanel.errors import OptionError


class CallError(OptionError, TypeError):
    """The arguments do not fit the signature."""


class UnknownNameError(OptionError, AttributeError):
    """There is no such function or member. `hasattr`, pickle and notebooks see an AttributeError."""

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.obj = None  # Once this is set, Python adds no guess of its own.


def misfit(
    name: str, function: Callable[..., Any], args: Sequence[Any], keywords: Mapping[str, Any]
) -> CallError | None:
    """If arguments do not fit a signature, say why, and how we write what they seem to ask for."""
    signature = inspect.signature(function)
    try:
        signature.bind(*args, **keywords)
    except TypeError as error:
        return _explained(name, signature.parameters, keywords, str(error))
    return None


def _explained(name: str, parameters: Mapping[str, inspect.Parameter], keywords: Iterable[str], why: str) -> CallError:
    known = [key for key in parameters if key != "self"]
    unknown = [key for key in keywords if key not in known or parameters[key].kind is inspect.Parameter.VAR_POSITIONAL]
    takes = f"It takes {listing(known, 30) or 'no arguments'}."
    if not unknown:
        # A lone argument to a method that takes none is most often a covariance, as in pyfixest's m.vcov("hetero").
        answer = "" if known else worded(keyword_answer(name, "vcov", known))
        return CallError(f"{name} cannot be called so: {why}. {takes}{answer}")
    answers = dict.fromkeys(_keyword_advice(name, key, known) for key in unknown)
    return CallError(f"{name} does not take {listing(f'{key}=' for key in unknown)}.{''.join(answers)} {takes}")


def _keyword_advice(function: str, keyword: str, known: Sequence[str]) -> str:
    same = [key for key in known if key != keyword and folded(key) == folded(keyword)]
    answer = "" if same else worded(keyword_answer(function, keyword, known))
    return answer or suggestion(keyword, same or [key for key in known if key != keyword])


def unknown_function(name: str, known: Iterable[str], module: str = "fepanel") -> UnknownNameError:
    """Answer `fp.xtreg`."""
    answer = worded(name_answer(FUNCTIONS, name) or name_answer(MEMBERS, name)) or nearest_method(name, known)
    return UnknownNameError(f"module {module!r} has no attribute {name!r}.{answer}")


def unknown_member(owner: object, name: str) -> AttributeError:
    """Answer `m.params`."""
    message = f"{type(owner).__name__!r} object has no attribute {name!r}."
    if name.startswith("_"):  # Pickle, NumPy and notebooks are looking for a protocol.
        return AttributeError(message)
    known = [member for member in dir(owner) if not member.startswith("_")]
    answer = worded(name_answer(MEMBERS, name)) if "tidy" in known else ""
    if isinstance(owner, Sequence):
        return UnknownNameError(f"{message} It holds several models: choose one, as in m = models[0].{answer}")
    rest = f" It has {listing(known, 30)}." if known else ""
    return UnknownNameError(message + (answer or suggestion(name, known) + rest))
