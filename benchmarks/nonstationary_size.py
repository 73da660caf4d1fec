"""How often the tests for long panels reject a true null at 5%, and how often they do so with no warning.

    python benchmarks/nonstationary_size.py [DRAWS]

Each cell has three designs: iid normal shocks / those plus a common factor with loadings U(0.5, 1.5) / shocks that are
AR(1) at 0.4. The shocks are the steps of random walks, or the series themselves where the null is stationary. A †
marks a design in which most calls warned. The last column is the largest share, over the row's cells, of draws that
rejected with no warning. The estimators have no third design, because their models exclude it.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import ndtr
from tabulate import tabulate

import fepanel as fp

INDEX = ("id", "t")
SHAPES, DESIGNS, BURN_IN = [(20, 25), (100, 10), (20, 100)], ["iid", "factor", "serial"], 30


def panel(**tables):
    unit, period = np.indices(tables["y"].shape)
    return pd.DataFrame({name: table.ravel() for name, table in ({"id": unit, "t": period} | tables).items()})


def shocks(rng, shape, design):
    e = rng.normal(size=(shape[0], shape[1] + BURN_IN))
    if design == "factor":
        e += rng.uniform(0.5, 1.5, (shape[0], 1)) * rng.normal(size=e.shape[1])
    return lfilter([1], [1, -0.4], e) if design == "serial" else e


def noise(draw):
    return {"y": draw(), "x": draw()}


def walks(draw):
    return {name: steps.cumsum(axis=1) for name, steps in noise(draw).items()}


def corrected(draw):
    """The long run is 1, and 30% of the gap closes in each period."""
    x = draw().cumsum(axis=1)
    return {"y": lfilter([1], [1, -0.7], 0.3 * x + draw()), "x": x}


def autoregression(draw):
    return {"y": lfilter([1], [1, -0.5], draw())}


def of_test(function, *first, **options):
    return lambda df: function(*first, df, INDEX, **options).pvalue


def of_estimate(function, formula, truth, **options):
    def pvalue(df):
        m = function(formula, df, INDEX, **options)
        return 2 * ndtr(-abs(m.coef().iloc[0] - truth) / m.se().iloc[0])

    return pvalue


def hanck(df):
    with warnings.catch_warnings(record=True):
        units = fp.purtest("y", df, INDEX, "madwu")
    return fp.phansitest(units).pvalue


PURTEST, COINT = partial(of_test, fp.purtest, "y"), partial(of_test, fp.pcointtest, "y ~ x")
ROWS = {
    **{f'"{t}"': (walks, PURTEST(test=t)) for t in ("levinlin", "ips", "madwu", "Pm", "invnormal", "logit")},
    '"ips", lags=1': (walks, PURTEST(test="ips", lags=1)),
    '"hadri"': (noise, PURTEST(test="hadri")),
    "phansitest": (walks, hanck),
    'cipstest, "drift", lags=1': (walks, of_test(fp.cipstest, "y", type="drift", lags=1)),
    **{f'"{t}"': (noise, of_test(fp.pgrangertest, "y ~ x", test=t)) for t in ("Ztilde", "Zbar")},
    "slope_test": (noise, lambda df: fp.slope_test(fp.feols("y ~ x | id", df, index=INDEX, vcov="iid")).pvalue),
    **{f'"{t}"': (walks, COINT(test=t)) for t in ("kao", "pedroni", "westerlund")},
    **{f'pardl, "{m}"': (corrected, of_estimate(fp.pardl, "y ~ x", 1, model=m)) for m in ("pmg", "mg", "dfe")},
    "hpj": (autoregression, of_estimate(fp.hpj, "y ~ l(y) | id", 0.5)),
}


def cell(process, pvalue, shape, design, draws):
    """Give the per cent of draws that reject, that warn, and that reject with no warning."""
    rng, outcomes = np.random.default_rng([*shape, DESIGNS.index(design)]), []
    for _ in range(draws):
        tables = process(partial(shocks, rng, shape, design))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            rejects = pvalue(panel(**{name: table[:, BURN_IN:] for name, table in tables.items()})) < 0.05
        outcomes.append([rejects, bool(caught), rejects and not caught])
    return 100 * np.mean(outcomes, axis=0)


def row(name, draws):
    process, pvalue = ROWS[name]
    designs = DESIGNS if process in (noise, walks) else DESIGNS[:2]
    cells = np.array([[cell(process, pvalue, shape, design, draws) for design in designs] for shape in SHAPES])
    shown = [" / ".join(f"{size:.0f}" + "†" * bool(warned > 50) for size, warned, _ in own) for own in cells]
    return [f"`{name}`", *shown, f"{cells[..., 2].max():.0f}"]


if __name__ == "__main__":
    draws = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    headers = ["Test", *(f"{n} × {t}" for n, t in SHAPES), "Unwarned"]
    print(tabulate([row(name, draws) for name in ROWS], headers, "github", disable_numparse=True))
