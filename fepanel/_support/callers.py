"""The user's line that called fepanel, and the variables that Python's rules of scope let it see.

A name that stands only in a formula's text is no free variable of an inner function, so Python does not hand it on.
It is read from the running call of the enclosing function.
"""

import ast
import functools
import inspect
import linecache
import os
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from contextvars import ContextVar
from types import CodeType, FrameType
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep

inherited: ContextVar[Mapping[str, Any] | None] = ContextVar("inherited", default=None)
"""During a refit, the variables as the first fit saw them."""


def caller() -> tuple[FrameType, int]:
    """Find the nearest frame outside fepanel, and how far up the stack it is."""
    frame, depth = inspect.currentframe(), 0
    assert frame is not None
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def caller_variables() -> Mapping[str, Any]:
    """Give the variables that are visible where the user called fepanel."""
    return ChainMap(dict(inherited.get() or {}), *_scopes(caller()[0])[0])


def out_of_reach(name: str) -> str:
    """Say why a name cannot be seen, if it belongs to an enclosing function that this thread is not running."""
    owner = _scopes(caller()[0])[1].get(name)
    advice = f"Hand it to the inner function, as in lambda d, {name}={name}: ..., or use a list for a generator."
    return "" if owner is None else f" It belongs to {owner}, which has returned or runs in another thread. {advice}"


def _scopes(frame: FrameType) -> tuple[list[dict[str, Any]], dict[str, str]]:
    """Give the scopes from the innermost out, and the owner of each name that is hidden but cannot be read."""
    scopes, hidden, code = [dict(frame.f_locals)], dict[str, str](), frame.f_code
    if not code.co_flags & inspect.CO_NESTED and (code.co_name[0] != "<" or code.co_name == "<module>"):
        return [*scopes, frame.f_globals], hidden
    running = _running(frame)
    outermost = running[-1].f_code if running else code
    around = _written_around(outermost, frame.f_globals) + _nest(outermost, code)[:-1]
    for outer in reversed(around):
        own = next((found for found in running if found.f_code is outer), None)
        if own is not None:
            scopes.append(_without(own.f_locals, hidden))
        elif outer.co_flags & inspect.CO_NEWLOCALS:  # A class's body hides nothing.
            hidden = dict.fromkeys((*outer.co_varnames, *outer.co_cellvars), outer.co_name) | hidden
    return [*scopes, _without(frame.f_globals, hidden)], hidden


def _without(variables: Mapping[str, Any], hidden: Mapping[str, str]) -> dict[str, Any]:
    return {name: value for name, value in dict(variables).items() if name not in hidden}


def _running(inner: FrameType) -> list[FrameType]:
    """List this thread's calls in progress in which a frame's function was written, from the innermost out."""
    found = []
    for outer in _stack(inner.f_back):
        is_around = outer.f_code.co_filename == inner.f_code.co_filename and len(_nest(outer.f_code, inner.f_code)) > 1
        if is_around and _shares_cells(inner, outer):
            found.append(inner := outer)
    return found


def _stack(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back


def _shares_cells(inner: FrameType, outer: FrameType) -> bool:
    """Tell the call that made a closure from another call of the same function."""
    ours, theirs = inner.f_locals, outer.f_locals
    shared = set(inner.f_code.co_freevars) & set(outer.f_code.co_cellvars)
    return all(ours.get(name) is theirs.get(name) for name in shared)


def _nest(outer: CodeType | None, inner: CodeType, by_place: bool = False) -> list[CodeType]:
    """List the code from `outer` in to `inner`, which was written inside it; or nothing."""
    if outer is None:
        return []
    if outer is inner or (by_place and _place(outer) == _place(inner)):
        return [inner]
    paths = (_nest(constant, inner, by_place) for constant in outer.co_consts if isinstance(constant, CodeType))
    return next(([outer, *path] for path in paths if path), [])


def _place(code: CodeType) -> tuple[str, int]:
    return code.co_qualname, code.co_firstlineno


def _written_around(code: CodeType, variables: Mapping[str, Any]) -> list[CodeType]:
    """List the code that encloses some, from the outermost in. A notebook may have replaced or deleted the function."""
    if not code.co_flags & inspect.CO_NESTED:
        return []
    path = _nest(_definition(code, variables), code, by_place=True)
    return (path or _nest(_compiled("".join(linecache.getlines(code.co_filename))), code, by_place=True))[:-1]


@functools.lru_cache(8)
def _compiled(source: str) -> CodeType | None:
    with suppress(SyntaxError, ValueError):
        return compile(source, "<source>", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)
    return None


def _definition(code: CodeType, variables: Mapping[str, Any]) -> CodeType | None:
    """Find the module's function or method in which some code was written, under any decorators."""
    head, *attributes = code.co_qualname.partition(".<locals>")[0].split(".")
    found = variables.get(head)
    for attribute in attributes:
        found = inspect.getattr_static(found, attribute, None)
    return getattr(inspect.unwrap(found) if callable(found) else None, "__code__", None)
