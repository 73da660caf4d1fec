"""Simulate each specification test's size and power.

python benchmarks/size_and_coverage.py [--draws 500]
"""

import argparse
import warnings
from collections import Counter
from functools import cached_property

import numpy as np
import pandas as pd
from tabulate import tabulate

import fepanel as fp

INDEX = ("firm", "year")


def autoregressive(rng, shape, rho):
    """Draw stationary AR(1) series of unit variance along the last axis."""
    values = rng.normal(size=shape)
    for t in range(1, shape[-1]):
        values[..., t] = rho * values[..., t - 1] + np.sqrt(1 - rho**2) * values[..., t]
    return values


def as_panel(x, errors):
    firm, year = np.indices(x.shape).reshape(2, -1)
    return pd.DataFrame({"firm": firm, "year": year, "x": x.ravel(), "y": (x + errors).ravel()})


class Fits:
    """One draw, and the models that the tests take. The errors are iid normal but for one `departure`."""

    def __init__(self, rng, shape, departure):
        def by_firm():
            return rng.normal(size=(shape[0], 1))

        level = by_firm()
        x, e = level + rng.normal(size=shape), rng.normal(size=shape)
        departures = {
            None: lambda: e,
            "effects": lambda: e + 0.3 * by_firm(),
            "slopes": lambda: e + 0.3 * by_firm() * x,
            "variance": lambda: e * np.exp(0.1 * x),
            "groupwise": lambda: e * np.exp(0.2 * by_firm()),
            "volatility": lambda: e * np.exp(0.4 * autoregressive(rng, shape, 0.7)),
            "serial": lambda: autoregressive(rng, shape, 0.2),
            "common": lambda: e + 0.25 * rng.normal(size=shape[1]),
            "correlated": lambda: e + 0.6 * level,
        }
        self.data = as_panel(x, departures[departure]())
        self.effects = np.repeat(by_firm(), shape[1])

    @cached_property
    def pooled(self):
        return fp.feols("y ~ x", self.data, index=INDEX)

    @cached_property
    def within(self):
        return fp.feols("y ~ x | firm", self.data, index=INDEX)

    @cached_property
    def random(self):
        """The data with random firm effects added, which leave the within fit as it is."""
        return fp.plm("y ~ x", self.data.assign(y=self.data.y + self.effects), INDEX, model="random")


# Each test, the fit that it takes, and the departure that it should detect.
TESTS = [
    ("pFtest(within)", "effects"),
    ("plmtest(pooled)", "effects"),
    ("plmtest(pooled, 'individual', 'bp')", "effects"),
    ("plmtest(pooled, 'twoways', 'kw')", "effects"),
    ("plmtest(pooled, 'twoways', 'ghm')", "effects"),
    ("pwtest(pooled)", "effects"),
    ("pooltest(within)", "slopes"),
    ("phtest(within, random)", "correlated"),
    ("phtest(within, random, 'aux')", "correlated"),
    ("phtest(within, random, 'aux', 'cluster')", "correlated"),
    ("white_test(within)", "variance"),
    ("bptest(within)", "variance"),
    ("glejser_test(within)", "variance"),
    ("gqtest(within, 'x')", "variance"),
    ("szroeter_test(within, 'x')", "variance"),
    ("groupwise_test(within, 'lm')", "groupwise"),
    ("groupwise_test(within, 'lr')", "groupwise"),
    ("groupwise_test(within, 'wald')", "groupwise"),
    ("arch_test(within)", "volatility"),
    ("pbgtest(pooled)", "serial"),
    ("pbgtest(within)", "serial"),
    ("pdwtest(pooled)", "serial"),
    ("pdwtest(within)", "serial"),
    ("pwartest(within)", "serial"),
    ("pwfdtest(within, 'fe')", "serial"),
    ("pbsytest(pooled, 'ar')", "serial"),
    ("pbsytest(pooled, 're')", "effects"),
    ("pbsytest(pooled, 'j')", "serial"),
    ("pbltest(random)", "serial"),
    ("pcdtest(within, 'cd')", "common"),
    ("pcdtest(within, 'lm')", "common"),
    ("pcdtest(within, 'sclm')", "common"),
    ("pcdtest(within, 'bcsclm')", "common"),
]
SHAPES = [(100, 5), (30, 20), (10, 100)]


def run(call, fits):
    """Run one entry of TESTS."""
    name, _, arguments = call.rstrip(")").partition("(")
    given = [word.strip("'") if word.startswith("'") else getattr(fits, word) for word in arguments.split(", ")]
    return getattr(fp, name)(*given)


def rejections(calls, shape, departure, draws):
    """Give each test's per cent of rejections at 5%, starred if it mostly warned."""
    rng, rejected, warned = np.random.default_rng([1, *shape]), Counter(), Counter()
    for _ in range(draws):
        fits = Fits(rng, shape, departure)
        for call in calls:
            test = run(call, fits)
            rejected[call] += test.pvalue < 0.05
            warned[call] += bool(test.notes)
    return {call: f"{100 * rejected[call] / draws:.0f}{'*' * (warned[call] > draws / 2)}" for call in calls}


def size_table(draws):
    rows = {call: [f"`{call}`"] for call, _ in TESTS}
    for shape in SHAPES:
        size, power = rejections(list(rows), shape, None, draws), {}
        for departure in dict.fromkeys(departure for _, departure in TESTS):
            calls = [call for call, own in TESTS if own == departure]
            power |= rejections(calls, shape, departure, draws // 4)
        for call, row in rows.items():
            row.append(f"{size[call]} / {power[call].rstrip('*')}")
    return tabulate(rows.values(), ["size / power, %", *(f"{n} x {t}" for n, t in SHAPES)], "github")


def component(rng, shape, firm=False, year=None, own=0.0, loadings=False):
    """Draw noise, AR(1) by `own`, plus a firm effect and a common AR(1) shock if asked, each of unit variance."""
    values = autoregressive(rng, shape, own) + firm * rng.normal(size=(shape[0], 1))
    if year is not None:
        values += autoregressive(rng, shape[1:], year) * loadings
    return values


def draw(rng, shape, firm=False, year=None, own=0.0, hetero=False, uneven=False):
    """Give the regressor and the error the same structure, independently, as Petersen (2009) does."""
    loadings = 1 + uneven * rng.normal(size=(shape[0], 1))
    x, e = (component(rng, shape, firm, year, own, loadings) for _ in range(2))
    return as_panel(x, e * (0.5 + np.abs(x)) if hetero else e)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500)
    warnings.simplefilter("ignore", fp.FepanelWarning)
    print(size_table(parser.parse_args().draws))


if __name__ == "__main__":
    main()
