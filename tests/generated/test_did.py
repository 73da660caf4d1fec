"""Each method of `did` on flawed panels, against a calculation that shares none of its code, and in other words."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from tests.generated.cases import assert_estimates, check_draws, draw, estimates_of, require
from tests.generated.estimators import Estimator
from tests.generated.panels import lagged

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")

NEVER = 9999
_did = Estimator(
    fp.did,
    {"cohort": ("start",), "cluster": ("firm", "state")},
    "{y} ~ {terms}{effects}",
    terms=("x3", "log(p)", "b"),
    effects=("", "h", "h^year", "firm[trend]"),
    vcov=(),
    units=(30, 40),
    periods=(7, 9),
)
_choice = {"control": ("never", "not_yet")}
_cs = {"est_method": ("dr", "reg", "ipw"), "base_period": ("universal", "varying")}
METHODS = {
    **{name: _did.but({"method": (name,)}) for name in ("twfe", "sunab", "imputation", "did2s")},
    "cs": _did.but({"method": ("cs",)} | _choice | _cs, effects=("",), terms=("c",), units=(70, 80)),
    "lp": _did.but({"method": ("lp",)} | _choice, effects=("",)),
}


@cache
def drawn(method, seed):
    case = draw(f"did-{method}", seed, METHODS[method])
    df, unit = case.data, pd.factorize(case.data.firm)[0]
    start = np.random.default_rng(seed).choice([1993, 1994, 1996, NEVER, NEVER], unit.max() + 1)[unit]
    return case.assign(start=start, y=df.y + (df.year - start + 1).clip(lower=0) * (1997 - start) / 4)


def check(method, comparison):
    check_draws(comparison, lambda seed: drawn(method, seed))


def sample(case):
    """Give the complete rows of the units that are seen untreated, with the controls written out."""
    df = case.data.assign(logp=np.log(case.data.p), b=case.data.b * 1.0)
    controls = [term.replace("log(p)", "logp") for term in case.terms]
    df = df.dropna(subset=["y", *controls])
    df = df[(df.year < df.start).groupby(df.firm).transform("any")]
    df = df.assign(
        e=np.where(df.start < NEVER, df.year - df.start, -1000), w=df.w if "weights" in case.options else 1.0
    )
    return df, controls


def two_way(case, term, df, controls, **options):
    formula = f"y ~ {' + '.join([term, *controls])} | {' + '.join(filter(None, ['firm + year', case.effects]))}"
    return fp.feols(formula, df, cluster=case.options["cluster"], weights="w", **options)


def events(m):
    return estimates_of(m).filter(regex=r"^(e|year)-?\d", axis=0).rename(index=lambda n: "year" + n.lstrip("year"))


@pytest.mark.parametrize("method, term", [("twfe", "i(e, ref=[-1, -1000])"), ("sunab", "sunab(start, year)")])
def test_regressions_are_feols(method, term):
    def comparison(case, rng):
        got, (df, controls) = case.fit, sample(case)
        want = two_way(case, term, df, controls)
        assert got.nobs == len(df)
        assert_estimates(estimates_of(got), events(want), 1e-6)
        assert_estimates(estimates_of(got.with_vcov("hetero")), events(want.with_vcov("hetero")), 1e-6)
        assert_allclose(got.fitstat("ar2"), want.fitstat("ar2"))
        fitted = want.fitted().dropna()
        assert_allclose(got.predict(case.data[::-1])[fitted.index], fitted, atol=1e-6)

    check(method, comparison)


def dense_imputation(case, centre):
    """Give each relative period's mean prediction error and its standard error, from dummies."""
    df, controls = sample(case)
    labels = [df.firm, df.year, {"h": df.h, "h^year": df.h * 10_000 + df.year}.get(case.effects, df.year)]
    z = [df[controls], *(pd.get_dummies(label) for label in labels)]
    z = np.hstack([*z, *[z[1].mul(df.trend, axis=0)] * (case.effects == "firm[trend]")]).astype(float)
    w0 = (df.w * (df.e < 0)).to_numpy()
    inverse = np.linalg.pinv(z.T * w0 @ z, 1e-11, hermitian=True)
    is_predicted = np.abs(z - z @ inverse @ (z.T * w0 @ z)).max(axis=1) < 1e-6
    df = df.assign(r=df.y - z @ inverse @ (z.T @ (w0 * df.y)))
    found = {}
    for e in np.setdiff1d(df.e[is_predicted], [-1, -1000]):
        a = df.w * (df.e == e) * is_predicted
        a /= a.sum()
        by_cohort = (a * df.r).groupby(df.start).transform("sum") / a.groupby(df.start).transform("sum")
        psi = a * (df.r - (by_cohort.fillna(0) if centre == "cell" else a @ df.r)) - w0 * df.r * (z @ inverse @ (a @ z))
        found[f"year{e}"] = a @ df.r, np.linalg.norm(psi.groupby(df[case.options["cluster"]]).sum())
    return pd.DataFrame(found, ["coef", "se"]).T, int(is_predicted.sum())


def test_imputation_is_its_formula():
    def comparison(case, rng):
        got, (df, controls) = case.fit, sample(case)
        lags, nobs = dense_imputation(case, "cell")
        leads = events(two_way(case, "i(e, ref=[-1, -1000])", df[df.e < 0], controls, fixef_rm="none"))
        assert got.nobs == nobs
        assert_estimates(estimates_of(got), pd.concat([leads, lags.filter(regex=r"r\d", axis=0)]), 1e-6)

    check("imputation", comparison)


def test_two_stage_is_its_formula():
    check("did2s", lambda case, rng: assert_estimates(estimates_of(case.fit), dense_imputation(case, "all")[0], 1e-6))


def test_local_projections_are_feols():
    def comparison(case, rng):
        got, (df, controls) = estimates_of(case.fit), sample(case)
        for name in got.index:
            e = int(name[4:])
            rows = df.assign(change=lagged(df, "y", -e) - lagged(df, "y"), new=1.0 * (df.e == 0))
            clean = df.start == NEVER if case.options["control"] == "never" else df.start > df.year + max(e, 0)
            formula = f"change ~ new + {' + '.join(controls)} | year"
            m = fp.feols(formula, rows[clean | (df.e == 0)], cluster=case.options["cluster"], weights="w")
            assert_allclose(got.loc[name], [m.coef()["new"], m.se()["new"]], 1e-7)

    check("lp", comparison)


def test_cs_errors_are_the_derivatives_in_the_clusters_weights():
    """The influence of a cluster is the change in an estimate when its weights are scaled."""

    def comparison(case, rng):
        df = case.data.assign(w=np.exp(case.data.c / 3), region=pd.factorize(case.data.firm)[0] % 5)
        case = case.but({"weights": "w", "cluster": "region", "window": (-3, 1)}, data=df)
        require(not any("Left out" in note for note in case.fit.info.notes))

        def estimates(m):
            return pd.concat([m.aggregate(by).tidy() for by in ("period", "att", "cohort", "calendar")])

        want = estimates(case.fit)
        moved = [estimates(case.assign(w=df.w * (1 + 1e-6 * (df.region == j))).run()).estimate for j in range(5)]
        assert_allclose(np.linalg.norm(np.array(moved) - want.estimate.to_numpy(), axis=0) / 1e-6, want.std_error, 1e-4)

    check("cs", comparison)


@pytest.mark.parametrize("method", METHODS)
def test_other_words_give_the_same_fit(method):
    def comparison(case, rng):
        want, df = estimates_of(case.fit), case.data
        dates = {name: pd.to_datetime(df[name].clip(upper=2100).astype(str)) for name in ("year", "start")}
        others = [
            case.but(data=df.sample(frac=1, random_state=rng.integers(99))),
            case.assign(x2=df.x2 * 1e6 + 1e9, y=df.y + 1e4, w=df.w * 1e-7),
            case.assign(year=df.year * 5, start=df.start * 5),
            case.assign(year=2000 + df.year / 12, start=2000 + df.start * (1 / 12)),
            case.assign(start=df.start.replace(NEVER, 0)),
            case.assign(**dates),
        ]
        for other in others:
            assert_estimates(estimates_of(other.run()), want, 1e-6)
        narrow = estimates_of(replace(case, options=case.options | {"window": (-2, 1)}).run())
        assert_estimates(narrow, want.filter(regex=r"r(-2|-1|0|1)$", axis=0), 1e-6)

    check(method, comparison)
