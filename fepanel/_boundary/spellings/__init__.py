"""What users of fixest, plm, Stata, statsmodels, linearmodels and pyfixest will type, and how it is written here.

The code in an answer stands between backticks, and the tests run all of it. Case, dots and underscores do not count
in what was typed. When a name becomes one of ours, take it out of its table.
"""

import re
from collections.abc import Collection, Iterable, Mapping

from fepanel._boundary.spellings.keywords import KEYWORDS, VALUES
from fepanel._boundary.spellings.names import FUNCTIONS, MEMBERS, OTHER_METHODS
from fepanel._support import suggestion


def folded(name: object) -> str:
    """Give what is equal for `K.fixef`, `k_fixef` and `kFixef`."""
    return re.sub(r"[-._ ]", "", str(name)[:200]).casefold()


def _is_among(name: object, names: str) -> bool:
    """Whether a name is one of these, of which one that ends in * stands for all that begin so."""
    typed = folded(name)
    return any(typed.startswith(own[:-1]) if own[-1] == "*" else typed == own for own in map(folded, names.split()))


def keyword_answer(function: str, keyword: str, known: Collection[str]) -> str:
    """Give the first answer to a keyword that this function, which takes the `known` ones, can follow."""
    for typed, answer, *only in KEYWORDS:
        if not _is_among(keyword, typed) or (only and function not in only[0].split()):
            continue
        if function == "with_vcov":
            answer = answer.replace("`vcov=", "`spec=")
        needed = re.findall(r"(?:`|, )(\w+)=", re.sub(r"\(.*?\)", "", answer)) + ["formula"] * ('`"' in answer)
        if set(needed) <= set(known):
            return answer
    return ""


def value_answer(argument: str, value: object, choices: Collection[object]) -> str:
    """Give the answer to another package's word for one of the `choices`."""
    for arguments, typed, ours in VALUES:
        if argument in arguments.split() and isinstance(value, str) and _is_among(value, typed):
            if "`" in ours:
                return ours
            if ours in choices:
                return f'Write `{argument}="{ours}"`.'
    return ""


def name_answer(table: Mapping[str, str], name: str) -> str:
    """Look up a function or a member."""
    return next((answer for typed, answer in table.items() if _is_among(name, typed)), "")


def nearest_method(name: object, known: Iterable[object]) -> str:
    """Suggest the spelling of a method, unless the name is that of another, as most with a prefix are: clogit."""
    typed, names = folded(name), [str(own) for own in known]
    if _is_among(typed, OTHER_METHODS) and typed not in map(folded, names):
        return " That is another method, which is not offered here."
    has_prefix = [
        own for own in names if own and typed.endswith(folded(own)) and typed[: -len(folded(own))].strip(own[0])
    ]
    nearest = suggestion(name, names)
    return "" if nearest == suggestion(name, has_prefix) else nearest


def worded(answer: str) -> str:
    """Give an answer as the last part of a message."""
    # The tests tell kinds of result apart by these names. To the user, each is m.
    text = re.sub("`([^`]*)`", lambda code: re.sub(r"\b(iv|glm|gmm|panel|study)(?=[.)])", "m", code[1]), answer)
    return f" {text}" if text else ""


__all__ = [
    "FUNCTIONS",
    "MEMBERS",
    "folded",
    "keyword_answer",
    "name_answer",
    "nearest_method",
    "value_answer",
    "worded",
]
