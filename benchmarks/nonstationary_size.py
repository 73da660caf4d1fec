"""How often the tests for long panels reject a true null at 5%, and how often they do so with no warning.

    python benchmarks/nonstationary_size.py [DRAWS] [unbalanced]

Each cell has three designs: iid normal shocks / those plus a common factor with loadings U(0.5, 1.5) / shocks that are
AR(1) at 0.4. The shocks are the steps of random walks, or the series themselves where the null is stationary. A †
marks a design in which most calls warned. The last column is the largest share, over the row's cells, of draws that
rejected with no warning. The estimators have no third design, because their models exclude it.

With `unbalanced`, the cells are five ways to cut 30 units out of 150 periods, with iid shocks.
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
# The units' lengths, and the periods within which each is placed at random.
CUTS = {
    "All 50": (np.full(30, 50), 50),
    "One of 150": (np.append(150, np.full(29, 40)), 40),
    "25 to 100": (np.linspace(25, 100, 30).astype(int), 100),
    "A third of 11": (np.repeat([11, 70], [10, 20]), 70),
    "25 in 60": (np.full(30, 25), 60),
}


def panel(**tables):
    unit, period = np.indices(tables["y"].shape)
    return pd.DataFrame({name: table.ravel() for name, table in ({"id": unit, "t": period} | tables).items()})


def cut(rng, df, lengths, span):
    starts = rng.integers(0, np.maximum(span - lengths, 0) + 1)
    return df[(df.t >= starts[df.id]) & (df.t < (starts + lengths)[df.id])]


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
UNBALANCED = {name: own for name, own in ROWS.items() if name not in ('"levinlin"', '"hadri"')} | {
    'cipstest, "trend", lags=1': (walks, of_test(fp.cipstest, "y", lags=1)),
    **{f'"{s}"': (walks, COINT(stat=s)) for s in ("group_rho", "panel_rho", "panel_v", "panel_adf")},
}


def cell(process, pvalue, shape, design, draws, spans=None):
    """Give the per cent of draws that reject, that warn, and that reject with no warning."""
    rng, outcomes = np.random.default_rng([*shape, DESIGNS.index(design)]), []
    for _ in range(draws):
        tables = process(partial(shocks, rng, shape, design))
        df = panel(**{name: table[:, BURN_IN:] for name, table in tables.items()})
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            rejects = pvalue(df if spans is None else cut(rng, df, *spans)) < 0.05
        outcomes.append([rejects, bool(caught), rejects and not caught])
    return 100 * np.mean(outcomes, axis=0)


def row(name, draws):
    process, pvalue = ROWS[name]
    designs = DESIGNS if process in (noise, walks) else DESIGNS[:2]
    cells = np.array([[cell(process, pvalue, shape, design, draws) for design in designs] for shape in SHAPES])
    shown = [" / ".join(f"{size:.0f}" + "†" * bool(warned > 50) for size, warned, _ in own) for own in cells]
    return [f"`{name}`", *shown, f"{cells[..., 2].max():.0f}"]


def unbalanced_row(name, draws):
    cells = np.array([cell(*UNBALANCED[name], (30, 150), "iid", draws, spans) for spans in CUTS.values()])
    shown = [f"{size:.0f}" + "†" * bool(warned > 50) for size, warned, _ in cells]
    return [f"`{name}`", *shown, f"{cells[:, 2].max():.0f}"]


if __name__ == "__main__":
    draws = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    if "unbalanced" in sys.argv:
        rows, cells = [unbalanced_row(name, draws) for name in UNBALANCED], list(CUTS)
    else:
        rows, cells = [row(name, draws) for name in ROWS], [f"{n} × {t}" for n, t in SHAPES]
    print(tabulate(rows, ["Test", *cells, "Unwarned"], "github", disable_numparse=True))
