"""How a table looks, apart from its cells: a journal's conventions, the size of the type, and where it floats."""

import re
from dataclasses import dataclass, replace
from typing import Any, Literal

from fepanel._boundary import check_choice
from fepanel.errors import OptionError

StyleName = Literal["aer", "jf", "qje"]
FontSize = Literal["tiny", "scriptsize", "footnotesize", "small", "normalsize", "large"]

SCALES = {"tiny": 0.5, "scriptsize": 0.7, "footnotesize": 0.8, "small": 0.9, "normalsize": 1.0, "large": 1.2}
"""LaTeX's sizes, as shares of the text's."""


@dataclass(frozen=True)
class Style:
    """The conventions that every format follows as far as it can."""

    journal: bool = False
    """Space parts the sections in place of rules, columns spread out, and a shared covariance goes in the note."""
    stars: bool = True
    double_rule: bool = False
    note_lead: str = ""
    note_above: bool = False
    panel_mark: str = ":"
    centred_panels: bool = False
    fontsize: str = "normalsize"
    placement: str = "htbp"

    @property
    def scale(self) -> float:
        """The size of the type, as a share of the text's."""
        return SCALES[self.fontsize]

    def adjusted(self, fontsize: Any, placement: Any) -> "Style":
        """Give the style with those of the two that are not None."""
        check_choice("fontsize", fontsize, (None, *SCALES))
        if placement is not None and not (isinstance(placement, str) and re.fullmatch(r"H|!?[htbp]+!?", placement)):
            raise OptionError(
                f'placement is that of a LaTeX float, such as "htbp", "!t" or "H"; not {placement!r:.80}.'
            )
        return replace(self, fontsize=fontsize or self.fontsize, placement=placement or self.placement)


_STYLES = {
    None: Style(),
    "aer": Style(journal=True, stars=False, double_rule=True, note_lead="Notes:", panel_mark="."),
    "jf": Style(journal=True, note_above=True, centred_panels=True),
    "qje": Style(journal=True, double_rule=True, note_lead="Notes."),
}


def named_style(name: Any) -> Style:
    """Look up `style=`."""
    name = name.lower() if isinstance(name, str) else name
    check_choice("style", name, _STYLES)
    return _STYLES[name]
