"""The note under a table of models, and the short forms in its cells that the note spells out."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from fepanel._report.columns import Column
from fepanel._report.events import Event
from fepanel._report.grid import Italic, Text, joined, plain, printable
from fepanel._report.names import Names, inside_sentence

# In characters: a longer name would take more than two lines of a cell.
_LONGEST = 16
_SHORT_FORMS = (
    (r"Fama-MacBeth, Newey-West \(lag (\d+)\)", r"FM-NW (\1)"),
    (r"Newey-West \(lag (\d+)\)", r"NW (\1)"),
    (r"Driscoll-Kraay \(lag (\d+)\)", r"DK (\1)"),
    (r"Driscoll-Kraay \((\d+) cosines\)", r"DK (\1 cos.)"),
    (r"Driscoll-Kraay \((\d+) cosines, .*\)", r"DK+ (\1 cos.)"),
    (r"Wider of two-way jackknife .*", "Wider of two"),
    (r"Two-way jackknife", "Jackknife (2)"),
    (r"Panel-corrected .*", "PCSE"),
    (r"Robust \(Windmeijer\)", "Windmeijer"),
    (r"Uncorrected two-step", "Uncorrected"),
    (r"Difference GMM, one-step", "Diff. GMM (1)"),
    (r"Difference GMM, two-step", "Diff. GMM (2)"),
    (r"System GMM, one-step", "Sys. GMM (1)"),
    (r"System GMM, two-step", "Sys. GMM (2)"),
    (r"(.+), average marginal effects", r"\1 (AME)"),
    (r".+, Gelbach decomposition", "Gelbach"),
    (r"(.+), delta method", r"\1 (delta)"),
    (r"(.+?) \(.*\)", r"\1"),
)
# Names of covariances that are plain words, and so are not capitalised inside a sentence.
_COMMON_WORDS = re.compile(r"^(Cluster|Robust|Uncorrected|Jackknife|Two-way|Wider|Panel-|Mean |Bootstrap|Delta)")
_MEANINGS = {"Robust (Windmeijer)": "robust, with Windmeijer’s correction"}
_STATISTICS = {"se": "standard errors", "pvalue": "-values", "tstat": "-statistics"}


class Glossary:
    """Shortens the names of estimators and covariances, and remembers what the note must spell out."""

    def __init__(self, names: Names) -> None:
        self._names = names
        self._meanings: dict[str, str] = {}

    def shortened(self, given: Iterable[str]) -> list[Text]:
        """Give each name as its cell shows it. Different names stay different, by a letter if need be."""
        full = list(given)
        short = {name: name if self._names.has(name) else _short(name) for name in full}
        for name, form in list(short.items()):
            rivals = [other for other in dict.fromkeys(full) if other != name and _short(other) == form]
            if form != name:
                letter = chr(ord("a") + sum(other in self._meanings.values() for other in rivals) % 26)
                short[name] = f"{form} ({letter})" if rivals else form
                self._meanings[short[name]] = name
        return [self._names.heading(short[name]) for name in full]

    def sentence(self) -> Text:
        """Spell out the short forms."""
        entries = [
            name if name.startswith(f"{short} (") else f"{short}: {_MEANINGS.get(name, name)}"
            for short, name in self._meanings.items()
        ]
        return (f"{'; '.join(entries)}.",) if entries else ()


def _short(name: str) -> str:
    matches = ((re.fullmatch(pattern, name), form) for pattern, form in _SHORT_FORMS if len(name) > _LONGEST)
    return next((found.expand(form) for found, form in matches if found), name)


def brackets(coefstats: Sequence[str]) -> list[str]:
    """Give the brackets of each statistic: square for an interval, and for the second of two others."""
    if "confint" in coefstats:
        return ["[]" if name == "confint" else "()" for name in coefstats]
    return ["()", "[]"][: len(coefstats)]


def statistics_sentence(coefstats: Sequence[str], level: float, columns: Sequence[Column]) -> Text:
    """Say what stands with the coefficients."""
    symbols = sorted({"z" if np.isinf(column.info.df).all() else "t" for column in columns})
    leads = {"pvalue": (Italic("p"),), "tstat": joined("- or ", ((Italic(symbol),) for symbol in symbols))}
    words = _STATISTICS | {"confint": f"{100 * level:g}% confidence intervals"}
    parts = [
        (*leads.get(name, ()), words[name], " in parentheses" if pair == "()" else " in brackets")
        for name, pair in zip(coefstats, brackets(coefstats), strict=True)
    ]
    first, *rest = joined(" and ", parts)
    return (first if isinstance(first, Italic) else first.capitalize(), *rest, ".")


def estimand_sentence(columns: Sequence[Column]) -> Text:
    """Say if no column holds coefficients. Without a row of estimators, nothing else would."""
    kind = "average marginal effects"
    return (f"Estimates are {kind}.",) if all(column.info.estimator.endswith(kind) for column in columns) else ()


def period_sentence(shown: Iterable[Event]) -> Text:
    """Give the length of the periods since treatment that are shown, which a label of the user's may not."""
    lengths = {event.length for event in shown}
    if len(lengths) != 1 or None in lengths:  # Where they differ, each row's label has its own.
        return ()
    return (printable(f"One period is {lengths.pop()}."),)


def covariance_sentence(column: Column, names: Names, in_parentheses: bool) -> Text:
    """Describe the covariance that all the columns share."""
    info = column.info
    kind = names.heading(info.vcov)
    if not names.has(info.vcov):
        words = _MEANINGS.get(info.vcov) or _COMMON_WORDS.sub(lambda found: found[0].lower(), plain(kind))
        kind = (f"heteroskedasticity-robust ({words})" if re.fullmatch(r"HC\d", words) else words,)
    by = joined(" and ", (inside_sentence(names.grouping(name)) for name in info.clusters))
    link = " by " if info.vcov == "Clustered" else ", clustered by "
    verb = ", in parentheses, are " if in_parentheses else " are "
    return (*names.heading("Standard errors"), verb, *kind, *((link, *by) if by else ()), ".")


def clusters_sentence(column: Column) -> Text:
    """Count the clusters, in the order in which the covariance's sentence names them."""
    counts = " and ".join(f"{count:,}" for count in column.info.clusters.values())
    return (f"There are {counts} clusters.",) if counts else ()
