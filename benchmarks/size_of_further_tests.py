"""The per cent of rejections of true nulls at the 5% level, for the further forms of the specification tests.

Run `python benchmarks/size_of_further_tests.py`. Errors and unit effects are standard normal, and a star marks where a
test warns in most draws.
"""

import warnings
from collections import Counter

import numpy as np
import pandas as pd
from tabulate import tabulate

import fepanel as fp

INDEX, SHAPES, DRAWS = ("firm", "year"), [(150, 5), (30, 20)], 400


def draw(rng, shape):
    """Give a static outcome, one with no effects, and a stationary AR(1)."""
    effect, x, e = rng.normal(size=(shape[0], 1)), rng.normal(size=(shape[0], 1)), rng.normal(size=shape)
    x, dynamic = x + rng.normal(size=shape), e / [[0.75**0.5] + [1] * (shape[1] - 1)]
    for t in range(1, shape[1]):
        dynamic[:, t] += 0.5 * dynamic[:, t - 1]
    columns = {"x": x, "y": x + effect + e, "pooled": x + e, "dynamic": dynamic + effect}
    firm, year = np.indices(shape).reshape(2, -1)
    return pd.DataFrame({"firm": firm, "year": year} | {name: values.ravel() for name, values in columns.items()})


def tests(df, shape):
    within, random, cre = (fp.plm("y ~ x", df, INDEX, model=model) for model in ("within", "random", "cre"))
    ring = np.roll(np.eye(shape[0]), 1, axis=0)
    yield 'phtest(within, random, sigma="re")', fp.phtest(within, random, sigma="re")
    yield 'cre.fitstat("mundlak")', cre.fitstat("mundlak")
    yield 'pvcm.fitstat("constancy")', fp.pvcm("pooled ~ x", df, INDEX).fitstat("constancy")
    yield 'pbgtest(pooled, type="F")', fp.pbgtest(fp.feols("pooled ~ x", df, index=INDEX), type="F")
    yield "pcdtest(within, W=ring)", fp.pcdtest(within, W=ring)
    yield "pcdtest(pmg)", fp.pcdtest(fp.pmg("y ~ x", df, INDEX))
    yield "pcdtest(pcce)", fp.pcdtest(fp.pcce("y ~ x", df, INDEX))
    yield "aneweytest(within)", (test := fp.aneweytest(within))
    corrected = float(test.notes[0].rpartition("= ")[2].rstrip("."))
    yield "the corrected p-value in its note", fp.HypothesisTest("", "", np.nan, corrected, (), "")
    options = {"effect": "individual", "collapse": True}
    fod, system = (
        fp.pgmm("dynamic ~ l(dynamic) | l(dynamic, 2:4)", df, INDEX, transformation=t, intercept=t == "ld", **options)
        for t in ("fod", "ld")
    )
    yield "sargan(fod, robust=False)", fp.sargan(fod, robust=False)
    yield "mtest(fod, 2)", fp.mtest(fod, 2)
    yield 'diff_hansen(system, "levels")', fp.diff_hansen(system, "levels")


def main():
    warnings.simplefilter("ignore", fp.FepanelWarning)
    rows = {}
    for shape in SHAPES:
        rng, rejected, warned = np.random.default_rng([2, *shape]), Counter(), Counter()
        for _ in range(DRAWS):
            for name, test in tests(draw(rng, shape), shape):
                rejected[name] += test.pvalue < 0.05
                warned[name] += bool(test.notes)
        for name, count in rejected.items():
            row = rows.setdefault(name, [f"`{name}`" if "(" in name else name])
            row.append(f"{100 * count / DRAWS:.0f}{'*' * (warned[name] > DRAWS / 2)}")
    print(tabulate(rows.values(), ["size, %", *(f"{n} x {t}" for n, t in SHAPES)], "github"))


if __name__ == "__main__":
    main()
