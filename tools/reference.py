"""Write the site's API reference from the docstrings, under the names that users type.

Sphinx's autodoc would show a result's class under its private module, and repeat every inherited member.
"""

import functools
import importlib
import inspect
import pkgutil
import re
import textwrap
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.ext.napoleon import Config, GoogleDocstring
from sphinx.pycode import ModuleAnalyzer

import fepanel as fp
from fepanel import _results

TITLES = ["Estimators", "Results", "Covariances", "Tests", "Tables, plots and data", "Errors"]
CODE_OR_MARKUP = re.compile(r"(`[^`]+`)(\w?)|([*|\\]|_\b)")
STYLE = Config(napoleon_use_param=False, napoleon_use_rtype=False, napoleon_use_ivar=True)


def described(thing: Any) -> str:
    return restructured(inspect.getdoc(thing) or "")


def restructured(docstring: str) -> str:
    """Turn a docstring into reStructuredText, in which the stars and bars of a formula stay as they are."""
    prose, heading, example = docstring.partition("\nExample:\n")
    prose = CODE_OR_MARKUP.sub(lambda m: f"\\{m[3]}" if m[3] else m[1] + (m[2] and f"\\ {m[2]}"), prose)
    prose = re.sub(r"(?m)^    ((?:\\\*)+)(?=\w+:)", lambda m: "    " + m[1].replace("\\", ""), prose)  # *args
    return str(GoogleDocstring(prose + heading + example, STYLE)).replace("** -- ", "**: ")


def signature(function: Any) -> str:
    """Give the arguments and defaults, with no types but a choice's values and a class that is returned."""
    found = inspect.signature(function)
    shown = [
        parameter.replace(annotation=choices_in(parameter.annotation))
        for name, parameter in found.parameters.items()
        if name not in ("self", "cls")
    ]
    text = str(found.replace(parameters=shown, return_annotation=found.empty))
    returned = returned_by(function)
    return f"{text} -> {' | '.join(kind.__name__ for kind in returned)}" if returned else text


def choices_in(annotation: Any) -> Any:
    parts = (annotation, *typing.get_args(annotation))
    choices = [part for part in parts if typing.get_origin(part) is typing.Literal]
    is_plain = choices and set(parts[1:]) <= {choices[0], type(None), *typing.get_args(choices[0])}
    return annotation if is_plain else inspect.Parameter.empty


def returned_by(function: Any) -> list[type]:
    annotation = inspect.signature(function).return_annotation
    kinds = typing.get_args(annotation) if annotation == fp.Fitted else [annotation]
    return [kind for kind in kinds if is_ours(kind)]


def is_ours(kind: Any) -> bool:
    return inspect.isclass(kind) and kind.__module__.startswith("fepanel.")


def entry(role: str, head: str, body: str, module: str | None = None) -> str:
    option = f"   :module: {module}\n" if module else ""
    return f".. py:{role}:: {head}\n{option}\n{textwrap.indent(body, '   ')}\n\n"


def function_entry(name: str, function: Any, module: str = "fepanel") -> str:
    return entry("function", name + signature(function), described(function), module)


def class_entry(kind: type, module: str | None, shown: list[type]) -> str:
    """Describe a class with its members, but for those that stand under one of the `shown` classes above it."""
    above = [base for base in kind.__mro__[1:] if base in shown]
    body = described(kind) + "\n\n"
    if above:
        body += f"It has the members of :py:class:`.{above[0].__name__}`.\n\n"
    owners = [base for base in kind.__mro__ if is_ours(base) and not any(base in other.__mro__ for other in above)]
    body += "".join(member_entries(owners))
    return entry("class", kind.__name__, body, module)


def member_entries(owners: list[type]) -> Iterator[str]:
    members = {name: member for owner in reversed(owners) for name, member in vars(owner).items()}
    declared = {name for owner in owners for name in inspect.get_annotations(owner)}
    for name in sorted(declared | members.keys()):
        member = members.get(name)
        if name.startswith("_") or not (name in declared or getattr(member, "__doc__", None)):
            continue
        if inspect.isfunction(member):
            yield entry("method", name + signature(member), described(member))
        elif isinstance(member, property | functools.cached_property):
            yield entry("property", name, described(member))
        elif name in declared:
            yield entry("attribute", name, restructured(field_docstring(owners, name)))


def field_docstring(owners: list[type], name: str) -> str:
    """Read the string under a field from the source, as Python does not keep it."""
    found = (
        ModuleAnalyzer.for_module(owner.__module__).find_attr_docs().get((owner.__qualname__, name)) for owner in owners
    )
    return "\n".join(next(filter(None, found), []))


def descendants(kind: type) -> Iterator[type]:
    for child in kind.__subclasses__():
        yield child
        yield from descendants(child)


def members_of(*kinds: type) -> set[str]:
    owners = [owner for kind in kinds for owner in kind.__mro__]
    return {name for owner in owners for name in (*vars(owner), *inspect.get_annotations(owner)) if name[0] != "_"}


def held_classes(exported: list[type], functions: list[Any]) -> list[type]:
    """Find the classes that users hold without importing them: what is returned, and the kinds of result and test."""
    methods = [
        member for kind in exported for name, member in inspect.getmembers(kind, inspect.isfunction) if name[0] != "_"
    ]
    returned = {kind for function in functions + methods for kind in returned_by(function)}
    for module in pkgutil.walk_packages(_results.__path__, f"{_results.__name__}."):
        importlib.import_module(module.name)  # Some kinds are imported only when they are made.
    kinds = {kind for base in (fp.Result, fp.HypothesisTest) for kind in descendants(base) if is_ours(kind)}
    returned |= {kind for kind in kinds if members_of(kind) - members_of(*kind.__bases__)}
    return sorted(returned - {*exported, fp.vcov.SmallSample}, key=lambda kind: kind.__name__)


def covariance_entry(kind: type) -> str:
    if kind is fp.vcov.Fit:  # Most of its members serve the built-in covariances, and may change.
        return entry("class", "Fit", f"{described(kind)}\n\n:doc:`/standard-errors` lists its members.", "fepanel.vcov")
    if kind is fp.vcov.Estimate:
        stable = ["matrix", "df", "label", "clusters", "notes"]
        fields = (entry("attribute", name, restructured(field_docstring([kind], name))) for name in stable)
        body = f"{described(kind)}\n\n{''.join(fields)}"
        return entry("class", "Estimate(matrix, df, label, clusters={}, notes=())", body, "fepanel.vcov")
    if fp.vcov.Covariance in kind.__mro__[1:]:
        return entry("class", kind.__name__ + signature(kind), described(kind), "fepanel.vcov")
    return class_entry(kind, "fepanel.vcov", [])


def page_of(function: Any) -> str:
    returned = returned_by(function)
    if any(issubclass(kind, fp.Result) for kind in returned):
        return "Estimators"
    if "._diagnostics." in function.__module__ or any(issubclass(kind, fp.HypothesisTest) for kind in returned):
        return "Tests"
    return "Covariances" if ".vcov." in function.__module__ else "Tables, plots and data"


def pages() -> dict[str, str]:
    """Return each page's text, by its title."""
    names = {name: getattr(fp, name) for name in sorted(fp.__all__, key=str.lower)}
    functions = {name: thing for name, thing in names.items() if inspect.isfunction(thing)}
    exported = [kind for kind in names.values() if is_ours(kind) and not issubclass(kind, Exception)]
    exported.sort(key=lambda kind: kind is not fp.Result)
    held = held_classes(exported, list(functions.values()))
    text = dict.fromkeys(TITLES, "")
    for name, function in functions.items():
        text[page_of(function)] += function_entry(name, function)
    for name in fp.datasets.__all__:
        text["Tables, plots and data"] += function_entry(name, getattr(fp.datasets, name), "fepanel.datasets")
    text["Results"] += "".join(class_entry(kind, "fepanel", exported + held) for kind in exported)
    text["Results"] += entry("data", "Fitted", "What `feols` and the GLMs return: a `Result` or `Results`.", "fepanel")
    text["Results"] += "Of particular calls\n-------------------\n\nThese classes are returned, and not imported.\n\n"
    text["Results"] += "".join(class_entry(kind, None, exported + held) for kind in held)
    text["Covariances"] += "".join(covariance_entry(getattr(fp.vcov, name)) for name in sorted(fp.vcov.__all__))
    for name in fp.errors.__all__:
        text["Errors"] += entry("exception", name, described(getattr(fp.errors, name)), "fepanel.errors")
    return text


def file_of(title: str) -> str:
    return re.sub(r"\W+", "-", title.lower())


def write_pages(app: Sphinx) -> None:
    folder = Path(app.srcdir, "reference")
    folder.mkdir(exist_ok=True)
    for title, text in pages().items():
        (folder / f"{file_of(title)}.rst").write_text(f"{title}\n{'=' * len(title)}\n\n{text}", "utf-8")


def list_pages(app: Sphinx, name: str, source: list[str]) -> None:
    """List the reference under the first paragraph of the API page."""
    if name == "api":
        files = "".join(f"reference/{file_of(title)}\n" for title in TITLES)
        listing = f"\nEach docstring in full:\n\n```{{toctree}}\n:maxdepth: 1\n\n{files}```\n\n## "
        source[0] = source[0].replace("\n## ", listing, 1)


def link_names(app: Sphinx, page: nodes.document) -> None:
    """Link code that starts with `fp.name`, and on the API page with any name, to its entry if there is one."""
    prefix = "" if app.env.docname == "api" else r"fp\."
    for code in list(page.findall(nodes.literal)):
        name = re.match(prefix + r"([\w.]+)($|\()", code.astext())
        if name and not isinstance(code.parent, nodes.reference | nodes.title | pending_xref):
            link = pending_xref("", code.deepcopy(), refdomain="py", reftype="obj", reftarget=f"fepanel.{name[1]}")
            code.replace_self(link)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", write_pages)
    app.connect("source-read", list_pages)
    app.connect("doctree-read", link_names)
    return {"parallel_read_safe": True}
