"""Keep what is printed within the characters that its stream can take."""

import locale
import sys

_STAND_INS = {
    "−": "-",
    "×": "x",
    "Δ": "D.",
    "†": "+",
    "\xa0": " ",
    **{raised: f"^{digit}" for digit, raised in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{lowered: f"_{digit}" for digit, lowered in enumerate("₀₁₂₃₄₅₆₇₈₉")},
}


def for_console(text: str) -> str:
    """Respell the symbols that standard output, or a file opened with no encoding, cannot take.

    On a Western Windows both are cp1252, unless the output is a terminal. Any other character that standard output
    lacks is written as an escape, so that two names never look alike.
    """
    if text.isascii():
        return text
    console = getattr(sys.stdout, "encoding", None)
    for encoding in (console, locale.getpreferredencoding(False)):
        if _escaped("²", encoding) != "²":
            text = text.replace("R²", "R2")
        lacking = [symbol for symbol in _STAND_INS if symbol in text and _escaped(symbol, encoding) != symbol]
        text = text.translate({ord(symbol): _STAND_INS[symbol] for symbol in lacking})
    return _escaped(text, console)


def _escaped(text: str, encoding: str | None) -> str:
    try:
        return text.encode(encoding or "utf-8", "backslashreplace").decode(encoding or "utf-8")
    except (LookupError, TypeError):  # A stand-in for standard output may name anything as its encoding.
        return text
