"""Seeded simulations of the error models: bias, the coverage of 95% intervals, and the size of the spatial tests."""

import argparse
import warnings

import numpy as np
from error_models import INDEX, frame
from tabulate import tabulate

import fepanel as fp


def ar1(new, rho):
    out = new.copy()
    out[..., 0] /= np.sqrt(1 - rho**2)
    for t in range(1, out.shape[-1]):
        out[..., t] += rho * out[..., t - 1]
    return out


def rook(rows, columns):
    row, column = np.divmod(np.arange(rows * columns), columns)
    w = 1.0 * (abs(row[:, None] - row) + abs(column[:, None] - column) == 1)
    return w / w.sum(axis=1, keepdims=True)


def slope(m, name="x"):
    return m.coef()[name], m.se()[name]


def parks(rng, shape):
    """X and the errors are AR(1) at 0.5, and correlate by 0.5 across units."""
    x, e = (ar1(rng.normal(size=shape) + rng.normal(size=shape[1]), 0.5) for _ in range(2))
    df = frame(y=x + e, x=x)
    fits = {
        "OLS, PCSE": fp.feols("y ~ x", df, "PCSE", index=INDEX),
        "Prais-Winsten, PCSE": fp.fgls("y ~ x", df, vcov="PCSE", index=INDEX, ar="common"),
        "Parks": fp.fgls("y ~ x", df, index=INDEX, ar="common", panels="correlated"),
    }
    return {name: (1, *slope(m)) for name, m in fits.items()}


def general(rng, shape):
    x, e = rng.normal(size=(2, *shape))
    return {"pggls": (1, *slope(fp.pggls("y ~ x", frame(y=x + ar1(e, 0.5), x=x), index=INDEX)))}


def shock(rng, shape):
    new = rng.normal(size=shape[1]) + np.sqrt(2) * rng.normal(size=shape)
    x = rng.normal(size=shape) + rng.normal(size=shape[1])
    y = x + ar1(new.mean(axis=0), 0.6) + new - new.mean(axis=0)
    m = fp.common_shock("y ~ x | unit", frame(y=y, x=x), index=INDEX)
    found = zip(m.variance.index, (0.6, 2, 1), m.variance, m.variance_se, strict=True)
    return {"slope": (1, *slope(m))} | {name: figures for name, *figures in found}


def interactive(rng, shape):
    common = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1]))
    x = common + rng.normal(size=shape)
    df = frame(y=x + common + rng.normal(size=shape), x=x)
    fits = {"feols": fp.feols("y ~ x | unit + period", df), "ife": fp.ife("y ~ x | unit + period", df, index=INDEX)}
    return {name: (1, *slope(m)) for name, m in fits.items()}


def lags(rng, shape):
    x, e = rng.normal(size=(2, *shape))
    found = fp.multipliers(fp.adl("y ~ x", frame(y=ar1(x + e, 0.5), x=x), index="period"), "x")
    return {"long run": (2, found.long_run, found.long_run_std_error)}


def spatial(rng, shape):
    w, (x, e) = rook(shape[0] // 10, 10), rng.normal(size=(2, *shape))
    inverse, found = np.linalg.inv(np.eye(shape[0]) - 0.4 * w), {}
    for kind, y in (("error", x + inverse @ e), ("lag", inverse @ (x + e))):
        m = fp.spml("y ~ x | unit", frame(y=y, x=x), index=INDEX, W=w, spatial=kind)
        found[kind] = (0.4, *slope(m, f"spatial_{kind}"))
    return found | {"total impact": (1 / 0.6, *m.impacts().loc["x", "total"].iloc[:2])}


def estimator_rows(model, shape, draws):
    rng = np.random.default_rng(0)
    found = [model(rng, shape) for _ in range(draws)]
    for name in found[0]:
        truth, estimate, error = np.array([draw[name] for draw in found]).T
        covered = np.mean(np.abs(estimate - truth) < 1.96 * error)
        yield [model.__name__, shape, name, truth[0], estimate.mean(), estimate.std(), f"{covered:.0%}"]


def size_row(effects, shape, draws):
    rng, w, rejected = np.random.default_rng(0), rook(shape[0] // 5, 5), []
    for _ in range(draws):
        x, e = rng.normal(size=(2, *shape))
        m = fp.feols(f"y ~ x | {effects}", frame(y=x + e, x=x), index=INDEX)
        tests = [fp.moran_test(m, w), *(fp.slmtest(m, w, test) for test in ("lme", "lml"))]
        rejected.append([*(t.pvalue < 0.05 for t in tests), (fp.moran_test(m, w, local=True).p_value < 0.05).mean()])
    return [effects, shape, *(f"{share:.1%}" for share in np.mean(rejected, axis=0))]


DESIGNS = {
    parks: [(15, 20), (15, 30), (15, 60), (15, 150)],
    general: [(20, 10), (50, 10), (200, 10)],
    shock: [(10, 40), (10, 200)],
    interactive: [(40, 30)],
    lags: [(1, 200)],
    spatial: [(50, 20)],
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500)
    draws = parser.parse_args().draws
    warnings.simplefilter("ignore", fp.FepanelWarning)
    rows = [row for model, sizes in DESIGNS.items() for size in sizes for row in estimator_rows(model, size, draws)]
    print(tabulate(rows, ["design", "N, T", "", "true", "mean", "sd", "coverage"], "github", ".3f"), end="\n\n")
    rows = [size_row(effects, size, draws) for effects in ("unit", "unit + period") for size in ((50, 3), (20, 30))]
    print(tabulate(rows, ["effects", "N, T", "Moran", "lme", "lml", "local Moran"], "github"))
