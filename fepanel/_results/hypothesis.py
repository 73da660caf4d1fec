"""The one type that every test returns."""

import textwrap
from dataclasses import dataclass

import numpy as np

from fepanel._boundary import check_fraction, public_class
from fepanel._results import markdown
from fepanel._support import preformatted, warn
from fepanel._support.scipy import special
from fepanel.errors import InferenceWarning

_LEVEL = 0.05


@public_class
@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of a test. It prints as a short verdict at the 5% level.

    Example:
        >>> test = fp.feols("invest ~ value + capital", fp.datasets.grunfeld()).wald("value = capital")
        >>> test.df
        (1, 217)
    """

    name: str
    null: str
    """The null hypothesis, in words."""
    statistic: float
    pvalue: float
    """NaN for a statistic that has no p-value."""
    df: tuple[float, ...]
    """(k,) for chi-squared and t, (k1, k2) for F, and empty otherwise."""
    distribution: str
    """The statistic's symbol, such as "F", "chi2" or "z"."""
    notes: tuple[str, ...] = ()

    @property
    def verdict(self) -> str:
        """Whether the null is rejected at 5%."""
        if np.isnan(self.pvalue):
            return "no p-value"
        return f"{'rejected' if self.pvalue < _LEVEL else 'not rejected'} at {_LEVEL:.0%}"

    def __repr__(self) -> str:
        notes = [
            textwrap.fill(f"Note: {note}", 100, initial_indent="  ", subsequent_indent="  ") for note in self.notes
        ]
        return "\n".join([self.name, *(f"  {line}" for line in self._lines()), *notes])

    def _lines(self) -> list[str]:
        return [f"H0: {self.null}", f"{figures(self)}: {self.verdict}", *self._details()]

    def _details(self) -> list[str]:
        """Give the lines that a kind of test adds under the verdict."""
        return []

    def _repr_html_(self) -> str:
        return preformatted(repr(self))

    def _repr_markdown_(self) -> str:
        lines = markdown.paragraph(markdown.bold(self.name), *map(markdown.escape, self._lines()))
        return markdown.document([lines, *markdown.notes(self.notes)])


def df_text(df: float, separator: str = ",") -> str:
    """Write degrees of freedom: whole, or to one decimal."""
    return f"{df:{separator}.0f}" if float(df).is_integer() else f"{df:.1f}"


def f_test(
    name: str, null: str, statistic: float, df1: float, df2: float, notes: tuple[str, ...] = ()
) -> HypothesisTest:
    """Refer a statistic to F's upper tail; `df2` may be infinite."""
    x = max(statistic, 0.0)
    pvalue = special.chdtrc(df1, df1 * x) if np.isinf(df2) else special.fdtrc(df1, df2, x)
    return HypothesisTest(name, null, float(statistic), float(pvalue), (df1, df2), "F", notes)


def chi2_test(name: str, null: str, statistic: float, df: float, notes: tuple[str, ...] = ()) -> HypothesisTest:
    """Refer a statistic to chi-squared's upper tail."""
    return HypothesisTest(
        name, null, float(statistic), float(special.chdtrc(df, max(statistic, 0.0))), (df,), "chi2", notes
    )


def normal_test(
    name: str, null: str, statistic: float, two_sided: bool = True, notes: tuple[str, ...] = ()
) -> HypothesisTest:
    """Refer a statistic to the normal distribution: both tails, or the upper one."""
    pvalue = 2 * special.ndtr(-abs(statistic)) if two_sided else special.ndtr(-statistic)
    return HypothesisTest(name, null, float(statistic), float(pvalue), (), "z", notes)


def figures(test: HypothesisTest) -> str:
    """Write the statistic, its df and its p-value."""
    df = f"({', '.join(df_text(df, separator='') for df in test.df)})" if test.df else ""
    pvalue = "" if np.isnan(test.pvalue) else ", p < 1e-16" if test.pvalue < 1e-16 else f", p = {test.pvalue:.3g}"
    return f"{test.distribution}{df} = {test.statistic:.5g}{pvalue}"


def check_level(level: object) -> float:
    """Return a confidence level, with a warning if it looks like the alpha that other packages take."""
    coverage = check_fraction("level", level)
    if coverage < 0.5:
        warn(
            f"level={coverage:g} gives a {100 * coverage:g}% interval: level is the coverage, not alpha. "
            f"For a {100 * (1 - coverage):g}% interval, pass level={1 - coverage:g}.",
            InferenceWarning,
        )
    return coverage
