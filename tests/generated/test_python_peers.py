"""Drawn models against statsmodels, linearmodels and pyfixest, which get the formula and the raw data.

Where none has the estimator, its definition is written out with dense matrices on statsmodels' design.
"""

import itertools
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import fepanel as fp
from tests.generated import peers
from tests.generated.cases import assert_estimates, check_draws, drawn, estimates, estimates_of, require
from tests.generated.panels import lagged, pick

pytestmark = pytest.mark.filterwarnings("ignore")

PAIRS = []


def peer(*names):
    def register(check):
        PAIRS.extend((name, check) for name in names)
        return check

    return register


def assert_matches(case, coef, se, nobs):
    """Compare every coefficient of ours. The peer may have dummies besides."""
    ours, theirs = estimates_of(case.fit), estimates(peers.our_names(coef), peers.our_names(se))
    assert case.fit.nobs == nobs
    assert len(ours) == len(theirs) or case.effects
    assert_estimates(ours, theirs.loc[ours.index], case.estimator.tolerance)


def dummy_formula(case):
    return f"{case.outcome} ~ x1 + {peers.with_dummies(case)}"


def independent_columns(model):
    """Give a statsmodels design without its redundant dummies."""
    diagonal = np.abs(np.diag(linalg.qr(model.exog, mode="r")[0]))
    if diagonal.size == model.exog.shape[1] and diagonal.min() > 1e-8:
        return pd.DataFrame(model.exog, model.data.row_labels, model.exog_names)
    basis, kept = np.empty((len(model.exog), 0)), {}
    for name, column in zip(model.exog_names, model.exog.T, strict=True):
        rest = column - basis @ (basis.T @ column)
        if linalg.norm(rest) > 1e-8:
            basis, kept[name] = np.column_stack([basis, rest / linalg.norm(rest)]), column
    return pd.DataFrame(kept, model.data.row_labels)


def dense_design(case, df):
    return independent_columns(smf.ols(dummy_formula(case), df))


def single(groups):
    return groups.x1.transform("size") == 1


EVERY_DUMMY = fp.ssc(k_fixef="full", k_exact=True)


@peer("feols")
def statsmodels_wls(case, rng):
    vcov = pick(rng, ["iid", "HC0", "HC1", "HC2", "HC3", "~state"])
    case = case.but({"vcov": vcov, "fixef_rm": "perfect_fit"} | ({} if vcov[-1] in "023" else {"ssc": EVERY_DUMMY}))
    df = peers.without_levels(peers.complete_rows(case), case.effects, single)
    require(case.fit.se().notna().all() and not case.fit.collinear)
    model = sm.WLS(df.y, dense_design(case, df), df.weight)
    if vcov in ("HC2", "HC3"):  # statsmodels divides zero by zero at a leverage of one.
        require(np.square(linalg.orth(model.wexog)).sum(axis=1).max() < 1 - 1e-8)
    named = {"iid": ("nonrobust",), "~state": ("cluster", {"groups": pd.factorize(df.state)[0]})}
    want = model.fit("pinv", *named.get(vcov, (vcov,)))
    assert_matches(case, want.params, want.bse, len(df))
    assert_allclose(case.fit.resid().dropna(), want.resid, atol=1e-6)
    assert_allclose(case.fit.fitstat("r2"), want.rsquared, rtol=1e-7)


FAMILIES = {
    None: sm.families.Poisson(),
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "gaussian": sm.families.Gaussian(),
}


@peer("fepois", "fenegbin", "logit", "probit", "gaussian")
def statsmodels_glm(case, rng):
    case = case.but({"vcov": "iid", "fixef_rm": "none", "ssc": fp.ssc(k_adj=False)})
    require("separated" not in case.fit.dropped and not case.fit.collinear)
    family = FAMILIES[case.options.get("family")]
    if case.estimator.function is fp.fenegbin:
        family = sm.families.NegativeBinomial(alpha=1 / case.fit.theta)
    ends = {"y": [], "count": [0], "yes": [0, 1]}[case.outcome]
    df = peers.complete_rows(case)
    df = peers.without_levels(df, case.effects, lambda groups: groups[case.outcome].transform("mean").isin(ends))
    want = sm.GLM(df[case.outcome], dense_design(case, df), family, var_weights=df.weight).fit(tol=1e-13)
    if case.outcome == "y":
        case = case.but({"ssc": EVERY_DUMMY})
    assert_matches(case, want.params, want.bse, len(df))
    assert_allclose(case.fit.fitted().dropna(), want.fittedvalues, rtol=1e-5, atol=1e-6)
    if case.estimator.function is fp.fenegbin:
        rows = [sm.families.NegativeBinomial(alpha=family.alpha * k).loglike_obs for k in (0.999, 1, 1.001)]
        assert np.argmax([df.weight @ loglike(df["count"], want.mu) for loglike in rows]) == 1


@peer("feols", "feols-iv", "fepois")
def pyfixest(case, rng):
    pf = pytest.importorskip("pyfixest")
    require("[" not in case.effects)
    vcov = pick(rng, ["iid", "hetero", "~firm", "~state"])
    case = case.but({"vcov": vcov, "fixef_rm": "perfect_fit"})
    require(not case.fit.collinear and not case.fit.dropped.keys() & {"perfect fit", "separated"})
    want = getattr(pf, case.estimator.function.__name__)(
        case.but(terms=(peers.terms(case),)).formula,
        peers.complete_rows(case).astype({"firm": str}),
        vcov={"CRV1": vcov[1:]} if "~" in vcov else vcov,
        weights=case.options.get("weights"),
        demeaner=pf.MapDemeaner(fixef_tol=1e-11),
        **({"iwls_tol": 1e-13} if case.outcome == "count" else {}),
    )
    assert_matches(case, want.coef(), want.se(), want._N)


@peer("feols-iv")
def linearmodels_2sls(case, rng):
    from linearmodels import IV2SLS

    vcov = pick(rng, ["iid", "hetero", "~state"])
    case = case.but({"vcov": vcov, "fixef_rm": "none", "ssc": EVERY_DUMMY})
    require(not case.fit.collinear)
    df = peers.complete_rows(case)
    model = IV2SLS(df.y, dense_design(case, df).drop(columns="x1"), df.x1, df[["z1", "z2"]], weights=df.weight)
    kind = {"iid": "unadjusted", "hetero": "robust", "~state": "clustered"}[vcov]
    want = model.fit(cov_type=kind, debiased=True, **({"clusters": pd.factorize(df.state)[0]} if "~" in vcov else {}))
    assert_matches(case, want.params, want.std_errors, len(df))


@peer("pooling", "within")
def linearmodels_panel(case, rng):
    from linearmodels import PanelOLS

    vcov, theirs = pick(
        rng,
        [
            ("iid", {}),
            ("hetero", {"cov_type": "robust"}),
            ("~firm", {"cov_type": "clustered", "cluster_entity": True}),
            ("DK(2)", {"cov_type": "kernel", "bandwidth": 2}),
        ],
    )
    case = case.but({"vcov": vcov, "ssc": "linearmodels"})
    effects = {"individual": "EntityEffects", "time": "TimeEffects", "twoways": "EntityEffects + TimeEffects"}
    within = case.options["model"] == "within"
    df = peers.complete_rows(case).set_index(["firm", "year"])
    # It counts the intercept that it reports beside the effects, even where the clusters nest them.
    require(not (within and vcov == "~firm" and case.options["effect"] == "individual"))
    formula = f"y ~ 1 + x1 + {peers.terms(case)}" + (f" + {effects[case.options['effect']]}" if within else "")
    want = PanelOLS.from_formula(formula, df, weights=df.weight).fit(auto_df=True, **theirs)
    slopes = want.params.index.drop(["Intercept"] if within else [])
    assert_matches(case, want.params[slopes], want.std_errors[slopes], len(df))


@peer("fama_macbeth")
def statsmodels_by_period(case, rng):
    case = case.but({"lag": 0})
    require(case.fit.dropped.keys() <= {"missing"})
    df = peers.complete_rows(case)
    each = pd.DataFrame(
        [smf.wls(dummy_formula(case), rows, weights=rows.weight).fit().params for _, rows in df.groupby("year")]
    )
    assert_matches(case, each.mean(), each.sem(), len(df))


@peer("adl")
def statsmodels_lag_search(case, rng):
    case = case.but({"vcov": "iid", "max_lag": 1}, terms=tuple(term for term in case.terms if term != "log(p)"))
    lags = {f"last_{name}": lagged(case.data, name) for name in ("y", "x1", "x2")}
    longest = peers.complete_rows(case.assign(**lags), *lags)
    require(not any(single(longest.groupby(keys)).any() for keys in peers.effect_levels(longest, case.effects)))

    def fit(chosen, df):
        return smf.wls(" + ".join([dummy_formula(case), *chosen]), df, weights=df.weight).fit()

    def criterion(chosen):
        penalty = 2 if case.options["ic"] == "aic" else np.log(len(longest))
        return np.log(fit(chosen, longest).ssr) + len(chosen) * penalty / len(longest)

    best = min((c for size in range(4) for c in itertools.combinations(lags, size)), key=criterion)
    want = fit(best, peers.without_levels(peers.complete_rows(case.assign(**lags), *best), case.effects, single))
    names = {name: f"l({name[5:]}, 1)" for name in lags}
    assert_matches(case, want.params.rename(names), want.bse.rename(names), want.nobs)


def prais_winsten(df, resid, case):
    """Give the matrix that filters the rows, which are in order of firm and year."""
    follows = (df.firm == df.firm.shift()) & (df.year.diff() == 1)
    pairs = pd.DataFrame({"cross": resid * resid.shift(), "square": resid.shift() ** 2, "n": 1})[follows]
    sums = pairs.groupby(df.firm).sum()
    require(len(sums) == df.firm.nunique())
    rho = sums.cross / sums.square
    require(rho.abs().max() < 1)
    rho = df.firm.map(rho).to_numpy() if case.options["ar"] == "panel" else np.average(rho, weights=sums.n)
    return np.diag(np.where(follows, 1, np.sqrt(1 - rho**2))) - np.diag((rho * follows)[1:], -1)


@peer("fgls", "parks")
def statsmodels_gls(case, rng):
    case = case.but({"vcov": None, "weights": None})
    df = peers.complete_rows(case)
    require(case.fit.dropped.keys() <= {"missing"} and df.groupby("firm").size().min() > 2)
    x, y = dense_design(case, df), df.y
    if case.options["ar"]:
        filtering = prais_winsten(df, sm.OLS(y, x).fit().resid, case)
        x, y = pd.DataFrame(filtering @ x.to_numpy(), df.index, x.columns), pd.Series(filtering @ y, df.index)
    resid = sm.OLS(y, x).fit().resid
    if case.options["panels"] == "correlated":
        wide = resid.to_numpy().reshape(df.firm.nunique(), -1)
        omega = np.kron(wide @ wide.T / wide.shape[1], np.eye(wide.shape[1]))
    else:
        omega = (resid**2).groupby(df.firm if case.options["panels"] == "hetero" else 0 * df.year).transform("mean")
    want = sm.GLS(y, x, np.asarray(omega)).fit(cov_type="fixed scale")
    assert_matches(case, want.params, want.bse, len(df))


@peer("common_shock")
def statsmodels_likelihood(case, rng):
    df = peers.complete_rows(case)
    x, units, periods = dense_design(case, df), df.firm.nunique(), df.year.nunique()
    rho, ratio, sigma2 = case.fit.variance[["rho", "lambda", "sigma2"]]
    require(np.isfinite(ratio) and abs(rho) < 0.98)

    def gls(rho, ratio):
        mean = (1 + ratio / units) / (1 - rho**2) * linalg.toeplitz(rho ** np.arange(periods))
        omega = np.kron(np.ones((units, units)), mean) + ratio * np.kron(np.eye(units) - 1 / units, np.eye(periods))
        return sm.GLS(df.y, x, sigma2 * omega).fit(cov_type="fixed scale")

    want = gls(rho, ratio)
    assert_matches(case, want.params, want.bse, len(df))
    assert all(gls(rho + up, ratio * (1 + more)).llf < want.llf for up, more in 0.01 * np.r_[np.eye(2), -np.eye(2)])


@peer("ife")
def statsmodels_given_factors(case, rng):
    case = case.but({"vcov": None})
    df, factors, loadings = peers.complete_rows(case), case.fit.factors, case.fit.loadings
    formula = dummy_formula(case)
    for k in range(case.options["factors"]):  # At a minimum, neither the loadings nor the factors can be improved.
        df = df.assign(**{f"f{k}": df.year.map(factors.iloc[:, k]), f"l{k}": df.firm.map(loadings.iloc[:, k])})
        formula += f" + C(firm):f{k} + C(year):l{k}"
    # Both sets span the product of factor and loading, and statsmodels may take that rounding for a direction.
    x = smf.ols(formula, df).data.orig_exog
    triangle, order = linalg.qr(x / np.linalg.norm(x, axis=0), mode="r", pivoting=True)
    want = sm.OLS(df.y, x.iloc[:, order[np.abs(triangle.diagonal()) > 1e-10]]).fit()
    assert_matches(case, want.params, want.bse, len(df))


@peer("spml")
def statsmodels_spatial_likelihood(case, rng):
    df, W = peers.complete_rows(case), case.options["W"].to_numpy()
    x, periods, kind = dense_design(case, df), df.year.nunique(), case.options["spatial"]

    def ols(p):
        filtering = np.kron(np.eye(len(W)) - p * W, np.eye(periods))
        filtered = pd.DataFrame(filtering @ x.to_numpy(), df.index, x.columns) if kind == "error" else x
        return sm.OLS(filtering @ df.y.to_numpy(), filtered).fit()

    def loss(p):
        return -ols(p).llf - periods * np.linalg.slogdet(np.eye(len(W)) - p * W)[1]

    p = optimize.minimize_scalar(loss, bounds=(-0.99, 0.99), options={"xatol": 1e-8}).x
    want, ours = ols(p), estimates_of(case.fit)
    assert_allclose(ours.coef[f"spatial_{kind}"], p, atol=1e-6)
    slopes = ours.index.drop(f"spatial_{kind}")
    theirs = estimates(want.params, want.bse * np.sqrt(want.df_resid / len(df))).loc[slopes]
    assert_allclose(ours.coef[slopes], theirs.coef, atol=1e-5)
    if kind == "error":  # Its information is block-diagonal.
        assert_allclose(ours.se[slopes], theirs.se, rtol=1e-5)


@pytest.mark.parametrize(("name", "check"), PAIRS)
def test_a_peer_agrees(name, check):
    check_draws(check, partial(drawn, name))
