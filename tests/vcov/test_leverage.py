"""HC2, HC3, CR2 and CR3 against the regression with every dummy written out."""

import pickle
from itertools import product

import numpy as np
import pytest

import fepanel as fp
from fepanel._absorb import leverage
from fepanel._results import core_of
from fepanel.errors import EstimationError, InferenceWarning, OptionError
from fepanel.vcov import _blocks, _hat
from tests.support import random_panel
from tests.vcov.dense import EFFECTS, Dense, assert_close

every_model = pytest.mark.parametrize(("effects", "weights"), list(product(EFFECTS, [None, "w"])))


@every_model
def test_hc2_and_hc3(panel, effects, weights):
    dense = Dense(panel, effects, weights)
    m = fp.feols(dense.formula, panel, weights=weights)
    for kind, power in (("HC0", 0), ("HC2", 1), ("HC3", 2)):
        assert_close(m.with_vcov(kind).vcov(), dense.kernel_sum(np.diag(dense.annihilator.diagonal() ** -power)))


def corrected_responses(dense, by):
    """(G, n, k): each cluster's term of CR2 is the product of these with the outcome."""
    terms = []
    for rows in dense.members(by):
        values, vectors = np.linalg.eigh(dense.annihilator[np.ix_(rows, rows)])
        vectors = vectors[:, values > 1e-9] / values[values > 1e-9] ** 0.25
        terms.append(dense.annihilator[:, rows] @ vectors @ vectors.T @ dense.response[rows])
    return np.array(terms)


def moment_df(terms):
    """Match a Wishart to the quadratic forms y'Q_st y, whose variance under unit normal errors is 2 tr(Q Q)."""
    terms = terms @ np.linalg.inv(np.linalg.cholesky(np.einsum("gis,git->st", terms, terms))).T
    q = terms.shape[2]
    forms = [terms[..., s].T @ terms[..., t] for s, t in product(range(q), range(q))]
    return q * (q + 1) / sum(2 * np.square((form + form.T) / 2).sum() for form in forms)


def check_cr2(dense, by, weights):
    m, terms = fp.feols(dense.formula, dense.df, f"CR2 ~ {by}", weights=weights), corrected_responses(dense, by)
    sums = dense.y @ terms
    assert_close(m.vcov(), sums.T @ sums)
    np.testing.assert_allclose(m.info.df, [moment_df(terms[..., [j]]) for j in range(len(dense.coef))], 1e-8)
    df, slopes = moment_df(terms[..., -2:]), dense.coef[-2:]
    wald = slopes @ np.linalg.solve((sums.T @ sums)[-2:, -2:], slopes)
    joint, single = m.wald("x1 + x2 = 0, x1 = 3*x2"), m.wald("x1 = x2")
    np.testing.assert_allclose([joint.statistic, *joint.df], [(df - 1) / df * wald / 2, 2, df - 1], 1e-8)
    np.testing.assert_allclose(single.df, [1, moment_df(terms[..., -2:] @ [[1], [-1]])], 1e-8)


@every_model
@pytest.mark.parametrize("by", ["firm", "state", "year"])
def test_cr2(panel, effects, weights, by):
    check_cr2(Dense(panel, effects, weights), by, weights)


@pytest.mark.parametrize(
    ("effects", "by"), list(product(["", " | firm + year", " | state[z] + year"], ["firm", "year"]))
)
def test_cr2_df_with_no_matrix_of_clusters(panel, effects, by, monkeypatch):
    monkeypatch.setattr(_hat, "_NEVER_SQUARE", 0)
    check_cr2(Dense(panel, effects, "w"), by, "w")


@pytest.mark.parametrize("by", ["g", "scattered"])
def test_cr2_on_a_sparse_panel_with_extreme_weights(by, monkeypatch):
    monkeypatch.setattr(_hat, "_NEVER_SQUARE", 10)
    df = random_panel(3, firms=60, years=4, keep=1).eval("year = year + firm // 2").eval("w = w ** 6")
    df = df.assign(scattered=df.index % 50).query("2002 <= year <= 2030")
    check_cr2(Dense(df, " | firm + year", "w"), by, "w")


@every_model
@pytest.mark.parametrize("by", ["state", "year", "g"])
def test_cr3_is_the_jackknife(panel, effects, weights, by):
    dense = Dense(panel, effects, weights)
    k, members = len(dense.coef), dense.members(by)
    changes = np.array([np.linalg.lstsq(dense.design[~g], dense.y[~g], 1e-10)[0][:k] - dense.coef for g in members])
    m = fp.feols(dense.formula, panel, fp.vcov.CR3(by), weights=weights)
    assert_close(m.vcov(), changes.T @ changes * (1 - 1 / len(members)))
    assert m.info.df == len(members) - 1


def test_cr2_gives_welchs_test_with_equal_variances_assumed_for_the_df(panel):
    df = panel.assign(row=np.arange(len(panel)), treated=panel.index < 6)
    m, groups = fp.feols("y ~ treated", df, "CR2 ~ row"), df.groupby("treated").y
    share = 1 / groups.size()
    assert m.se().iloc[1] ** 2 == pytest.approx((groups.var() * share).sum())
    assert m.info.df[1] == pytest.approx(share.sum() ** 2 / (share**2 / (groups.size() - 1)).sum())


@pytest.mark.parametrize("vcov", ["HC2", "HC3", "CR2 ~ state", "CR3 ~ state"])
def test_singletons_that_are_kept_change_nothing(panel, vcov):
    df = panel.assign(firm=panel.firm.mask(panel.index < 4, -1 - panel.index.to_series()))
    kept, dropped = (fp.feols("y ~ x1 + x2 | firm + year", df, vcov, fixef_rm=rule) for rule in ("none", "singleton"))
    assert_close(kept.vcov(), dropped.vcov().to_numpy())


@pytest.mark.parametrize(
    ("vcov", "rows"), [("HC2", "index == 0"), ("HC3", "index == 0"), ("CR3 ~ state", "state == 1")]
)
def test_a_variance_that_cannot_be_estimated_is_nan(panel, vcov, rows):
    with pytest.warns(InferenceWarning, match="NaN for 1 coefficient"):
        m = fp.feols("y ~ x1 + alone | year", panel.assign(alone=panel.eval(rows) * 1.0), vcov)
    assert m.se().isna().to_dict() == {"x1": False, "alone": True}
    assert m.wald("x1").pvalue == pytest.approx(m.pvalue()["x1"])
    with pytest.raises(EstimationError, match="no standard error"):
        m.wald()


def test_cr2_warns_of_a_single_treated_cluster(panel):
    df = panel.assign(x2=panel.eval("state == 1 and year > 2003") * 1.0)
    with pytest.warns(InferenceWarning, match="single treated cluster"):
        check_cr2(Dense(df, " | firm + year"), "state", None)


def test_effects_that_need_the_iterative_solver():
    rng = np.random.default_rng(0)
    df = random_panel(firms=900, years=4, keep=1)
    df = df.assign(employer=rng.permutation(len(df)) % 850, half=df.index % 3)
    m = fp.feols("y ~ x1 | firm + employer", df, "CR3 ~ half")
    refits = [fp.feols("y ~ x1 | firm + employer", df[df.half != g]).coef()["x1"] for g in range(3)]
    assert m.vcov().iloc[0, 0] == pytest.approx(np.square(refits - m.coef()["x1"]).sum() * 2 / 3, 1e-6)


def test_too_many_levels_are_refused_unless_nested(panel, monkeypatch):
    monkeypatch.setattr(leverage, "MAX_LEVELS", 5)
    for vcov in ("HC3", "CR2 ~ state"):
        with pytest.raises(EstimationError, match="8 levels"):
            fp.feols("y ~ x1 | firm + year", panel, vcov)
    assert fp.feols("y ~ x1 | firm + state^year", panel, "CR2 ~ state").se().notna().all()


def test_cr2_results_pickle_and_can_be_lean(panel):
    m, lean = (fp.feols("y ~ x1 + x2 | firm", panel, "CR2", lean=lean) for lean in (False, True))
    assert pickle.loads(pickle.dumps(m)).wald() == m.wald() == lean.fitstat("wald")
    assert lean.wald("x1 = 1") == m.wald("x1 = 1")
    with pytest.raises(OptionError, match="lean"):
        lean.wald("x1 = x2")


def test_too_many_restrictions_for_the_clusters(panel):
    df = panel.assign(block=np.minimum(panel.firm, 4))
    with pytest.raises(EstimationError, match="restrictions"):
        fp.feols("y ~ x1 + x2 + z + w", df, "CR2 ~ block").wald()


@pytest.mark.parametrize("vcov", ["HC3", "CR2 ~ year", "CR3 ~ state"])
def test_the_within_model_counts_its_effects_in_the_leverage(panel, vcov):
    within = fp.plm("y ~ x1 + x2", panel, index=("firm", "year"), effect="twoways", vcov=vcov)
    np.testing.assert_allclose(within.tidy(), fp.feols("y ~ x1 + x2 | firm + year", panel, vcov).tidy(), 1e-8)


@every_model
@pytest.mark.parametrize("vcov", ["CR2 ~ state", "CR3 ~ year"])
def test_blocks_and_lanczos_steps_agree(panel, effects, weights, vcov, monkeypatch):
    m, tables = fp.feols(f"y ~ x1 + x2 {effects}", panel, weights=weights), []
    for by_blocks in (True, False):
        monkeypatch.setattr(_blocks, "_blocks_are_cheaper", lambda *_, answer=by_blocks: answer)
        tables.append(m.with_vcov(vcov).tidy())
    np.testing.assert_allclose(*tables, rtol=1e-7)


@pytest.mark.parametrize("vcov", ["CR2", "CR3"])
def test_the_series_for_small_leverage_is_exact(vcov, monkeypatch):
    m = fp.feols("y ~ x1 + x2 + z | firm + year", random_panel(firms=1500, years=4), weights="w")
    monkeypatch.setattr(_blocks, "_blocks_are_cheaper", lambda *_: True)
    by_series = m.with_vcov(vcov).tidy()
    monkeypatch.setattr(_blocks, "_by_series", None)
    with pytest.raises(TypeError):
        m.with_vcov(vcov)
    monkeypatch.setattr(_blocks, "_SMALL_LEVERAGE", 0.0)
    np.testing.assert_allclose(by_series, m.with_vcov(vcov).tidy(), rtol=1e-9)


@pytest.mark.parametrize("by", ["state", "year"])
def test_cr3_of_many_coefficients_is_that_of_each(panel, by):
    m = fp.feols("y ~ x1 + x2 + z | firm + year", panel, f"CR3 ~ {by}")
    fit = core_of(m).fit
    alone = [fp.vcov.CR3(by).estimate(fit.combined(row[None])).matrix.item() for row in np.eye(3)]
    np.testing.assert_allclose(m.se() ** 2, alone)
