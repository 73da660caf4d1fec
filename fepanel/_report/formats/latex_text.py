"""Escape text so that pdflatex prints it as typed, with no package and in either font encoding."""

import re

_SYMBOLS = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "\xa0": "~",
}
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi - pi rho varsigma sigma tau "
    "upsilon varphi chi psi omega"
)
_CAPITALS = (
    r"\mathrm{A} \mathrm{B} \Gamma \Delta \mathrm{E} \mathrm{Z} \mathrm{H} \Theta \mathrm{I} \mathrm{K} \Lambda "
    r"\mathrm{M} \mathrm{N} \Xi \mathrm{O} \Pi \mathrm{P} \Sigma \mathrm{T} \Upsilon \Phi \mathrm{X} \Psi \Omega"
)
_OPERATORS = (
    "times leq geq neq approx pm infty cdot sum surd partial in to leftarrow dagger ddagger Delta mu phi epsilon"
)
_MATH = {
    **{char: f"\\{name}" for char, name in zip("αβγδεζηθικλμνξοπρςστυφχψω", _GREEK.split(), strict=True)},
    **dict(zip("ΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡΣΤΥΦΧΨΩ", _CAPITALS.split(), strict=True)),
    **{char: f"\\{name}" for char, name in zip("×≤≥≠≈±∞·∑√∂∈→←†‡∆µϕϵ", _OPERATORS.split(), strict=True)},
    **{char: f"^{{{plain}}}" for char, plain in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-", strict=True)},
    **{char: f"_{{{plain}}}" for char, plain in zip("₀₁₂₃₄₅₆₇₈₉₊₋ₜᵢ", "0123456789+-ti", strict=True)},
    "ο": "o",
    "−": "-",
    "′": "'",
}
# LaTeX knows these only in its T1 encoding, which a document need not have chosen.
_T1_ONLY = "ĄąĘęĮįŲųÐðÞþĐđŊŋ«»‹›„‚"
_KNOWN = re.compile("[ -~\xa1-\u0125\u0128-\u0137\u0139-\u013e\u0141-\u0148\u014a-\u0165\u0168-\u017eȘșȚț–—‘’“”…•‰€™]")
_REPLACEMENTS = str.maketrans(
    _SYMBOLS
    | {char: f"${code}$" for char, code in _MATH.items()}
    | {char: rf"{{\fontencoding{{T1}}\selectfont {char}}}" for char in _T1_ONLY}
)


def escape(text: str) -> str:
    """Write text for LaTeX. Pairs that would fuse, such as `--`, are kept apart."""
    return re.sub(r"([-',])(?=\1)", r"\1{}", text.translate(_REPLACEMENTS))


def unknown(source: str) -> list[str]:
    """List the characters of escaped text that pdflatex cannot print."""
    return sorted({char for char in source if char != "\n" and char not in _T1_ONLY and not _KNOWN.match(char)})
