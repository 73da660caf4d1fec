"""Read fixest's ways to write Conley's covariance, such as "conley('60mi', distance='triangular')"."""

import re

from fepanel._data import Frame
from fepanel._design.factors import bind
from fepanel._formula import Expr, parse_expression, parse_groupings
from fepanel._support import listing
from fepanel.errors import FormulaError, OptionError
from fepanel.vcov._conley import Conley

_KM_IN_MILE = 1.60934
_CUTOFF = re.compile(r"\s*(?P<number>(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(?:km|(?P<miles>mi(?:les?)?))?\s*")
_COLUMNS = {"latitude": ("lat", "latitude"), "longitude": ("lon", "lng", "long", "longitude")}
_EXAMPLE = 'as in vcov="conley(100) ~ lat + lon"'


def conley_of(text: str, frame: Frame | None) -> Conley:
    """Read the call, and the two columns after `~`; with none, find them by their names."""
    call, tilde, by = text.partition("~")
    given = _arguments(call)
    cutoff = _CUTOFF.fullmatch(str(given["cutoff"].value).lower()) if "cutoff" in given else None
    if cutoff is None:
        raise OptionError(f"Conley needs a cutoff in km, or in miles such as '60mi', {_EXAMPLE}.")
    columns = parse_groupings(by) if tilde else [(_column(role, frame),) for role in _COLUMNS]
    if list(map(len, columns)) != [1, 1]:
        raise OptionError(f"Conley needs two columns, the latitude and then the longitude, {_EXAMPLE}.")
    km = float(cutoff["number"]) * (_KM_IN_MILE if cutoff["miles"] else 1)
    return Conley(columns[0][0], columns[1][0], km, given["distance"].value if "distance" in given else "spherical")


def _arguments(text: str) -> dict[str, Expr]:
    try:
        call = parse_expression(text)
        return bind(call, ("cutoff", "distance")) if call.kind == "call" else {}
    except FormulaError as error:
        raise OptionError(f"Conley takes a cutoff and distance=, {_EXAMPLE}. {error}") from None


def _column(role: str, frame: Frame | None) -> str:
    found = [name for name in (frame.names if frame else ()) if name.casefold() in _COLUMNS[role]]
    if len(found) != 1:
        problem = f"could be {listing(found)}" if found else f"is not named {' or '.join(_COLUMNS[role])}"
        raise OptionError(f"The {role} {problem}. Name Conley's two columns, {_EXAMPLE}.")
    return found[0]
