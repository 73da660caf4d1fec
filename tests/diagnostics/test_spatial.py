from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special

import fepanel as fp
from fepanel.errors import DataError, EstimationError, InferenceWarning, OptionError
from tests.estimators.gls.dense import INDEX, formula, regressors, shuffled
from tests.estimators.spatial.dense import nearest_neighbours, spatial_panel

W = nearest_neighbours(12, standardised=False)
DF = spatial_panel(W, error=0.3)
EFFECTS = ["", "id", "t", "id + t", "id + region^t", "region + g", "id[z] + t"]


def dense(effects):
    x = regressors(DF, effects)
    maker = np.eye(len(DF)) - x @ np.linalg.pinv(x, 1e-10)
    return fp.feols(formula(effects), shuffled(DF), index=INDEX), maker, maker @ DF.y.to_numpy()


def ratio_and_moments(w, maker, e):
    b, f = np.kron(w, np.eye(5)), maker.trace()
    mb = maker @ b
    square = (np.trace(mb @ maker @ b.T) + np.trace(mb @ mb) + mb.trace() ** 2) / (f * (f + 2))
    return np.array([e @ b @ e / (e @ e), mb.trace() / f, np.sqrt(square - (mb.trace() / f) ** 2)])


@pytest.mark.parametrize("effects", EFFECTS)
def test_moran_has_the_exact_moments(effects):
    m, maker, e = dense(effects)
    ratio, mean, deviation = ratio_and_moments(W, maker, e)
    test = fp.moran_test(m, W)
    assert_allclose(
        [test.statistic, test.pvalue], [12 / W.sum() * ratio, 2 * special.ndtr(-abs(ratio - mean) / deviation)]
    )
    own = [12 * ratio_and_moments(W * (np.arange(12) == i)[:, None], maker, e) for i in range(12)]
    local = fp.moran_test(m, W, local=True)
    assert_allclose(local[["statistic", "expected", "std_dev"]], own, atol=1e-12)
    assert_allclose(local["statistic"].sum(), test.statistic * W.sum())


@pytest.mark.filterwarnings("ignore::fepanel.errors.InferenceWarning")
@pytest.mark.parametrize("effects", EFFECTS)
def test_lm_tests_equal_their_formulas(effects):
    m, maker, e = dense(effects)
    b, y, s2 = np.kron(W, np.eye(5)), DF.y.to_numpy(), np.mean(e**2)
    error, lag = e @ b @ e / s2, e @ b @ y / s2
    a, g = np.trace(b.T @ b + b @ b), np.sum((maker @ b @ (y - e)) ** 2) / s2
    want = {"lme": error**2 / a, "lml": lag**2 / (g + a), "rlml": (lag - error) ** 2 / g}
    want |= {"rlme": (error - a * lag / (g + a)) ** 2 * (g + a) / (a * g), "joint": want["lme"] + want["rlml"]}
    assert_allclose([fp.slmtest(m, W, test).statistic for test in want], list(want.values()))


def test_moran_holds_its_size_under_two_way_effects():
    fits = (fp.feols(formula("id + t"), spatial_panel(W, seed, 3), index=INDEX) for seed in range(300))
    assert 0.02 < np.mean([fp.moran_test(m, W).pvalue < 0.05 for m in fits]) < 0.08


def test_lm_tests_warn_where_they_over_reject():
    with pytest.warns(InferenceWarning, match="time effects.*moran_test"):
        fp.slmtest(fp.feols("y ~ x1 + factor(t)", DF, index=INDEX), W)
    with pytest.warns(InferenceWarning, match="3 periods"):
        fp.slmtest(fp.feols("y ~ x1 | id", DF[DF.t < 3], index=INDEX), W)


def test_every_form_of_w_gives_the_same():
    m, order = fp.feols("y ~ x1", DF.assign(id=DF.id + 5), index=INDEX), np.random.default_rng(0).permutation(12)
    labelled = pd.DataFrame(W, range(5, 17), map(str, range(5, 17))).iloc[order, ::-1]
    mixed = sparse.csr_matrix(W[np.ix_(order, order)])
    forms = [W.tolist(), sparse.lil_matrix(W), labelled, SimpleNamespace(sparse=mixed, id_order=list(order + 5))]
    forms.append(SimpleNamespace(sparse=sparse.csr_array(W), unique_ids=pd.RangeIndex(12)))
    assert_allclose([fp.moran_test(m, w).pvalue for w in forms], fp.moran_test(m, W).pvalue)


def test_a_unit_with_no_neighbour_has_no_local_test():
    local = fp.moran_test(fp.feols("y ~ x1", DF, index=INDEX), W * (np.arange(12) > 0)[:, None], local=True)
    assert local["p_value"].isna().tolist() == [True] + [False] * 11


@pytest.mark.parametrize(
    ("w", "error", "words"),
    [
        (W[1:, 1:], DataError, "11 by 11.*12 units"),
        (W[:, 1:], DataError, "12 by 11"),
        (pd.DataFrame(W, range(1, 13), range(1, 13)), DataError, "no row for 0, and the sample has no unit 12"),
        (pd.DataFrame(W, columns=[0, *range(11)]), DataError, "repeats the column labels 0"),
        (W + np.diag(np.arange(12) == 3), DataError, "diagonal.*for 3"),
        (np.where(W > 0, W, np.nan), DataError, "missing"),
        (0 * W, DataError, "zeros"),
        ("rook", OptionError, "matrix"),
        (None, OptionError, "matrix"),
        (1 - np.eye(12), EstimationError, "equal neighbours"),
    ],
)
def test_bad_weights(w, error, words):
    with pytest.raises(error, match=words):
        fp.moran_test(fp.feols("y ~ x1 | t", DF, index=INDEX), w)


def test_bad_models():
    with pytest.raises(DataError, match="balanced"):
        fp.moran_test(fp.feols("y ~ x1", DF[1:], index=INDEX), W)
    for m in (
        fp.feols("y ~ x1", DF),
        fp.fgls("y ~ x1", DF, index=INDEX),
        fp.plm("y ~ x1", DF, index=INDEX, model="fd"),
    ):
        with pytest.raises(OptionError):
            fp.slmtest(m, W)
    with pytest.raises(EstimationError, match="lme"):
        fp.slmtest(fp.feols("y ~ 1", DF, index=INDEX), nearest_neighbours(12), "joint")
