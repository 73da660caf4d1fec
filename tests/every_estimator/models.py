"""One panel, and a call of every estimator on it."""

from functools import cache, partial

import numpy as np
import pandas as pd

import fepanel as fp

FIRMS, YEARS, INDEX = 24, 28, ("firm", "year")
RING = (np.roll(np.eye(FIRMS), 1, 0) + np.roll(np.eye(FIRMS), -1, 0)) / 2


@cache
def shared_panel():
    rng = np.random.default_rng(3)
    firm, period = np.divmod(np.arange(FIRMS * YEARS), YEARS)
    a, b, x2, z, noise = rng.normal(size=FIRMS)[firm], rng.normal(size=YEARS)[period], *rng.normal(size=(3, firm.size))
    x1 = z + 0.3 * a + rng.normal(size=firm.size)
    y = 0.5 * x1 - 0.4 * x2 + a + 0.5 * b + noise
    columns = {"firm": firm + 1, "year": 1990 + period, "x1": x1, "x2": x2, "z": z, "y": y, "state": firm // 2}
    outcomes = {"n": rng.poisson(np.exp(1 + y / 2)), "yes": (y + rng.logistic(size=y.size) > 0) * 1}
    places = {"lat": 40 + firm / 3, "lon": -90.0 + firm % 5, "cohort": np.array([1995, 1997, 3000])[firm % 3]}
    return pd.DataFrame(columns | outcomes | places | {"w": rng.integers(1, 4, firm.size), "cost": np.exp(y / 2)})


def spml(formula, data, **options):
    # W is positional in sorted-unit order, and a ring looks the same backwards.
    return fp.spml(formula, data, W=RING, **options)


MODELS = {
    "feols": partial(fp.feols, "y ~ x1 + x2 | firm + year"),
    "feols-pooled": partial(fp.feols, "y ~ x1 + x2"),
    "feols-iv": partial(fp.feols, "y ~ x2 | firm | x1 ~ z"),
    "feols-liml": partial(fp.feols, "y ~ x2 | firm | x1 ~ z + z^2", iv_method="liml"),
    "feols-sunab": partial(fp.feols, "y ~ x1 + x2 + sunab(cohort, year) | firm + year"),
    "fepois": partial(fp.fepois, "n ~ x1 + x2 | firm + year"),
    "logit": partial(fp.feglm, "yes ~ x1 + x2 | firm", family="logit"),
    "probit": partial(fp.feglm, "yes ~ x1 + x2", family="probit"),
    "gaussian": partial(fp.feglm, "y ~ x1 + x2 | firm", family="gaussian"),
    "gamma": partial(fp.feglm, "cost ~ x1 + x2 | firm", family="gamma", link="log"),
    "fenegbin": partial(fp.fenegbin, "n ~ x1 + x2 | firm"),
    **{f"plm-{m}": partial(fp.plm, "y ~ x1 + x2", model=m) for m in ("pooling", "within", "between", "fd", "random")},
    "plm-random-twoways": partial(fp.plm, "y ~ x1 + x2", model="random", effect="twoways"),
    "plm-iv": partial(fp.plm, "y ~ x1 + x2 | z + x2", model="random"),
    "plm-ht": partial(fp.plm, "y ~ x1 + x2 + lat | x2", model="ht"),
    "plm-cre": partial(fp.plm, "y ~ x1 + x2", model="cre", random_method="stata"),
    "plm-ml": partial(fp.plm, "y ~ x1 + x2", model="random", random_method="ml"),
    "plm-nested": partial(fp.plm, "y ~ x1 + x2", model="random", effect="nested", group="state"),
    **{f"plm-ar-{m}": partial(fp.plm, "y ~ x1 + x2", model=m, ar="common") for m in ("within", "random")},
    "plm-restated": partial(fp.plm, "y ~ x1 + x2 + z + lat:z", intercept=True, restrict="z = 2*z:lat"),
    "pldv": partial(fp.pldv, "y ~ x1 + x2", lower=-1),
    "fama_macbeth": partial(fp.fama_macbeth, "y ~ x1 + x2", lag=1),
    "pvcm": partial(fp.pvcm, "y ~ x1 + x2", model="within"),
    "swamy": partial(fp.pvcm, "y ~ x1 + x2", model="random"),
    "pmg": partial(fp.pmg, "y ~ x1 + x2", model="cmg"),
    "pcce": partial(fp.pcce, "y ~ x1 + x2", model="p"),
    "pgmm": partial(fp.pgmm, "y ~ x1 + x2 + l(y) | l(y, 2:4)", collapse=True, effect="individual"),
    "pgmm-fod": partial(
        fp.pgmm, "y ~ x1 + x2 + l(y) | l(y, 2:4)", collapse=True, transformation="fod", effect="individual"
    ),
    "pggls": partial(fp.pggls, "y ~ x1 + x2", effect="time"),
    "fgls": partial(fp.fgls, "y ~ x1 + x2 | firm", ar="common"),
    "parks": partial(fp.fgls, "y ~ x1 + x2", panels="correlated"),
    "common_shock": partial(fp.common_shock, "y ~ x1 + x2 | firm"),
    "adl": partial(fp.adl, "y ~ x1 + x2 | firm", max_lag=1),
    **{f"pardl-{m}": partial(fp.pardl, "y ~ x1 + x2", model=m) for m in ("pmg", "dfe")},
    "hpj": partial(fp.hpj, "y ~ x1 + x2 + l(y) | firm + year"),
    "arma": partial(fp.arma, "y ~ x1 + x2 | firm", order=(1, 0)),
    "ife": partial(fp.ife, "y ~ x1 + x2 | firm", factors=1),
    "spml-lag": partial(spml, "y ~ x1 + x2 | firm", spatial="lag"),
    "spml-error": partial(spml, "y ~ x1 + x2 | firm", spatial="error"),
}


# These show no control, so they take the checks that do not read a slope.
STUDIES = {
    f"did-{method}": partial(fp.did, "y ~ x1 + x2", cohort="cohort", method=method, window=(-3, 3))
    for method in ("twfe", "sunab", "imputation", "did2s", "cs", "lp")
}


def fit(model, data=None, **options):
    return (MODELS | STUDIES)[model](shared_panel() if data is None else data, **({"index": INDEX} | options))


base = cache(fit)


def assert_same(got, want, rtol=1e-5):
    assert got.nobs == want.nobs
    pd.testing.assert_frame_equal(got.tidy().iloc[:, :2], want.tidy().iloc[:, :2], rtol=rtol, atol=1e-9)


def differ(a, b):
    return len(a) != len(b) or not np.allclose(a, b, rtol=1e-6, atol=0)
