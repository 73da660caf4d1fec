"""Write numbers: how many decimals, and how many stars."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

from fepanel._report.grid import MINUS, Italic, Raised, Text, joined, printable
from fepanel.errors import OptionError

# Outside this range a number is written with an exponent, unless the user fixed the decimals.
_SMALLEST, _LARGEST = 1e-4, 1e9
_USUAL, MOST_DECIMALS = 3, 5


def fixed(value: float, decimals: int) -> str:
    """Write a number with thousands separators and a true minus sign."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else "∞" if value > 0 else f"{MINUS}∞"
    return f"{value + 0.0:,.{decimals}f}".replace("-", MINUS)


def readable(value: float, decimals: int) -> str:
    """Write a number with these decimals, or otherwise if it would then show as zero or be very long."""
    if value == 0 or not math.isfinite(value):
        return fixed(value, decimals)
    if _SMALLEST <= abs(value) < _LARGEST:
        return fixed(value, decimals if round(value, decimals) else _decimals_to_show(value, 1))
    mantissa, exponent = f"{value:.2e}".split("e")
    return f"{mantissa}e{int(exponent)}".replace("-", MINUS)


def without_signed_zero(text: str) -> str:
    """Take the minus sign off a number that was rounded to zero."""
    return re.sub(f"^{MINUS}(?=[0.]+$)", "", text)


def pvalue(value: float, decimals: int) -> str:
    """Write a p-value, as a bound if it is below the last decimal."""
    decimals = max(decimals, 1)
    return f"<{fixed(10.0**-decimals, decimals)}" if value < 10.0**-decimals else fixed(value, decimals)


def _decimals_to_show(value: float, significant: int) -> int:
    return significant - 1 - math.floor(math.log10(abs(value)))


def decimals_for(size: float) -> int:
    """Choose three decimals; more to show two digits of a small number, and fewer past five digits of a large one."""
    if size == 0 or not math.isfinite(size):
        return _USUAL
    usual = min(_USUAL, max(_decimals_to_show(size, 5), 0))
    return min(max(usual, _decimals_to_show(size, 2)), MOST_DECIMALS)


def shared_decimals(sizes: Sequence[float]) -> list[int]:
    """Choose the decimals along a row: the same for all, unless the columns are on different scales."""
    own = [decimals_for(size) for size in sizes]
    return [max(own)] * len(own) if own and max(own) - min(own) <= 2 else own


class StarRule:
    """The marks of significance. A coefficient gets that of the lowest threshold which its p-value is below."""

    def __init__(self, code: Any) -> None:
        if isinstance(code, Real) and not isinstance(code, bool):
            code = [code]
        code = () if code is None else code
        listed = isinstance(code, Iterable) and not isinstance(code, str)
        levels = list(code.values() if isinstance(code, Mapping) else code) if listed else [code]
        if not all(isinstance(level, Real) and 0 < float(level) < 1 for level in levels) or len(set(levels)) < len(
            levels
        ):
            raise OptionError(
                "signif_code must hold different p-values between 0 and 1, as in (0.01, 0.05, 0.10) or "
                f'{{"**": 0.01, "*": 0.05}}, or be None for no stars; not {code!r:.80}.'
            )
        if isinstance(code, Mapping):
            self._marks = sorted(zip(map(float, levels), map(printable, code), strict=True))
        else:
            self._marks = [(level, "*" * (len(levels) - j)) for j, level in enumerate(sorted(map(float, levels)))]

    def mark(self, p: float) -> str:
        """Give a p-value's stars."""
        return next((mark for level, mark in self._marks if p < level), "")

    def legend(self) -> Text:
        """State the rule."""
        parts = [(Raised(mark), "\xa0", Italic("p"), f"\xa0<\xa0{_level(level)}") for level, mark in self._marks]
        return (*joined(", ", parts), ".") if parts else ()


def _level(level: float) -> str:
    return f"{level:.2f}" if round(level, 2) == level else f"{level:.12f}".rstrip("0")
