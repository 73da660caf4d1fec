"""Dynamic panel GMM against a unit-by-unit calculation and a published table."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel import errors
from tests.support import load, random_panel

INDEX = ("firm", "year")
FORMULA = "y ~ l(y, 1) + x2 | l(y, 2:99)"
pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")


@pytest.fixture
def panel():
    return random_panel(firms=120, years=7)


def unit_matrices(rows, first_lag, system):
    """Give one unit's [y, X], Z and H on the whole calendar, with collapsed instruments to lag 4."""
    y, x = (rows.set_index("year")[name].reindex(range(2000, 2007)) for name in ("y", "x2"))
    levels = pd.concat([y, y.shift(), x], axis=1)
    data = np.vstack([levels.diff()[first_lag:], levels[first_lag - 1 :]])
    own = pd.concat([*(y.shift(lag) for lag in range(first_lag, 5)), x.diff()], axis=1)[first_lag:]
    extra = pd.concat([y.diff().shift(first_lag - 1), x], axis=1)[first_lag - 1 :]
    z = np.block([[own.to_numpy(), np.zeros((len(own), 2))], [np.zeros((len(extra), own.shape[1])), extra.to_numpy()]])
    complete = ~np.isnan(data).any(axis=1, keepdims=True)
    if not system:
        complete[len(own) :], z = False, z[:, :-2]
    errors_of = np.vstack([np.diff(np.eye(len(extra)), axis=0), np.eye(len(extra))])
    return np.nan_to_num(data) * complete, np.nan_to_num(z) * complete, errors_of @ errors_of.T


@pytest.mark.parametrize("first_lag", [2, 3])
@pytest.mark.parametrize("transformation", ["d", "ld"])
def test_against_each_unit_on_the_calendar(transformation, first_lag):
    df = random_panel(firms=40, years=7)
    units = [unit_matrices(rows, first_lag, transformation == "ld") for _, rows in df.groupby("firm")]
    sums = sum(z.T @ data for data, z, _ in units)

    def estimate(inverse_weight):
        loading = np.linalg.solve(inverse_weight, sums[:, 1:]).T
        return np.linalg.solve(loading @ sums[:, 1:], loading)

    def moments(coef):
        return np.array([z.T @ (data[:, 0] - data[:, 1:] @ coef) for data, z, _ in units])

    def second_step(coef):
        return estimate(moments(coef).T @ moments(coef)) @ sums[:, 0]

    loading = estimate(sum(z.T @ h @ z for _, z, h in units))
    first = loading @ sums[:, 0]
    spread = moments(first).T @ moments(first)
    robust, plain = loading @ spread @ loading.T, np.linalg.inv(sums[:, 1:].T @ np.linalg.solve(spread, sums[:, 1:]))
    slope = np.array([(second_step(first + h) - second_step(first - h)) / 2e-6 for h in 1e-6 * np.eye(2)]).T
    formula = f"y ~ l(y, 1) + x2 | l(y, {first_lag}:4)"
    options = {"effect": "individual", "transformation": transformation, "collapse": True}
    one, two = (fp.pgmm(formula, df, INDEX, model=model, **options) for model in ("onestep", "twosteps"))
    assert_allclose([one.coef(), two.coef()], [first, second_step(first)], 1e-8)
    assert_allclose([one.vcov(), two.with_vcov("iid").vcov()], [robust, plain], 1e-8)
    assert_allclose(two.vcov(), plain + slope @ plain + plain @ slope.T + slope @ robust @ slope.T, 1e-5)


def test_arellano_and_bond_table_4b():
    formula = "log(emp) ~ l(log(emp), 1:2) + l(log(wage), 0:1) + log(capital) + l(log(output), 0:1) | l(log(emp), 2:99)"
    m = fp.pgmm(formula, load("plm/EmplUK"), INDEX, model="twosteps", vcov="iid")
    assert m.coef()[:5].round(3).tolist() == [0.474, -0.053, -0.513, 0.225, 0.293]
    assert m.se()[:5].round(3).tolist() == [0.085, 0.027, 0.049, 0.080, 0.039]
    assert (round(fp.sargan(m).statistic, 1), fp.sargan(m).df, m.nobs) == (30.1, (25,), 611)


def test_just_identified_is_anderson_and_hsiao(panel):
    m = fp.pgmm("y ~ l(y, 1) + x2 | l(y, 2)", panel, INDEX, effect="individual", collapse=True)
    expected = fp.feols("d(y) ~ d(x2) - 1 | d(l(y)) ~ l(y, 2)", panel, "cluster", index=INDEX, ssc="plm")
    assert_allclose([m.coef(), m.se()], [expected.coef(), expected.se()])
    assert_allclose([m.resid(), m.fitted()], [expected.resid(), expected.fitted()])
    assert m.nobs + sum(m.dropped.values()) == len(panel)
    assert "Sargan" not in str(m)
    with pytest.raises(errors.EstimationError, match="exactly identified"):
        fp.sargan(m)


@pytest.mark.parametrize("transformation", ["d", "ld"])
def test_order_labels_units_and_absent_rows_change_nothing(panel, transformation):
    options = {"model": "twosteps", "transformation": transformation}
    other = fp.make_balanced(panel, INDEX).sample(frac=1, random_state=0)
    other = other.assign(firm=other.firm.map("f{}".format), year=other.year * 5, y=other.y * 1e7, x2=other.x2 / 1e5)
    m, expected = (
        pickle.loads(pickle.dumps(fp.pgmm(FORMULA, other, INDEX, **options))),
        fp.pgmm(FORMULA, panel, INDEX, **options),
    )
    assert_allclose(m.tstat(), expected.tstat(), 1e-7)
    for test in (fp.sargan, fp.mtest):
        assert test(m).statistic == pytest.approx(test(expected).statistic)


def test_redundant_instruments_are_not_counted(panel):
    doubled = fp.pgmm(f"{FORMULA} + l(I(2*y), 2:3)", panel, INDEX, model="twosteps")
    expected = fp.pgmm(FORMULA, panel, INDEX, model="twosteps")
    assert_allclose(doubled.tidy(), expected.tidy(), 1e-7)
    assert doubled.fitstat("n_instruments") == expected.fitstat("n_instruments") == 15 + 1 + 5


def test_a_third_part_lists_the_ordinary_instruments(panel):
    assert_allclose(fp.pgmm(f"{FORMULA} | x2", panel, INDEX).se(), fp.pgmm(FORMULA, panel, INDEX).se())
    assert fp.pgmm(f"{FORMULA} | z + w", panel, INDEX).fitstat("n_instruments") == 15 + 2 + 5


def test_regressors_that_the_effects_absorb_are_removed(panel):
    with pytest.warns(errors.CollinearityWarning, match="state, sqrt"):
        m = fp.pgmm("y ~ l(y, 1) + x2 + state + sqrt(year) | l(y, 2:99)", panel, INDEX)
    assert_allclose(m.tidy(), fp.pgmm(FORMULA, panel, INDEX).tidy(), 1e-6)


def test_a_system_says_when_it_has_no_intercept(panel):
    options = {"effect": "individual", "transformation": "ld"}
    assert "no intercept" in fp.pgmm(FORMULA, panel, INDEX, **options).info.notes[0]
    assert not fp.pgmm("y ~ l(y, 1) + one | l(y, 2:99)", panel.assign(one=1), INDEX, **options).info.notes


def test_the_first_lag_of_the_outcome_is_no_instrument(panel):
    with pytest.warns(errors.InferenceWarning, match="Start at lag 2"):
        assert "not valid" in fp.pgmm("y ~ l(y, 1) | l(y, 1:3)", panel, INDEX).info.notes[0]


def test_more_instruments_than_units_warns():
    with pytest.warns(errors.InferenceWarning, match="28 instruments outnumber the 20 units"):
        m = fp.pgmm(FORMULA, random_panel(firms=20, keep=1), INDEX, model="twosteps")
    assert "outnumber" in str(m)
    assert "outnumber" in str(fp.sargan(m))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda df: fp.pgmm("y ~ l(y, 1)", df, INDEX), "needs GMM instruments"),
        (lambda df: fp.pgmm("y ~ l(y, 1) | l(x1, 2:3)", df, INDEX), "cannot instrument itself"),
        (lambda df: fp.pgmm("y ~ l(y, 1) | l(y, 2):x1", df, INDEX), "cannot be a GMM instrument"),
        (lambda df: fp.pgmm("y ~ l(y, 1) | l(y, 9:99)", df, INDEX), "shorter lags"),
        (lambda df: fp.pgmm("y ~ l(y, 1:2) | l(y, 2)", df, INDEX, collapse=True), "not identified"),
        (lambda df: fp.pgmm(FORMULA, df, INDEX, weights="w"), "does not take weights="),
        (lambda df: fp.pgmm(FORMULA, df, INDEX, vcov="twoway"), "varies within some firm"),
        (lambda df: fp.pgmm(FORMULA, df, INDEX, vcov="iid", transformation="ld"), "robust by firm"),
        (lambda df: fp.pgmm(FORMULA, df, INDEX, subset="firm < 4", model="twosteps"), "Use more units"),
        (lambda df: fp.pgmm(FORMULA, df, INDEX).predict(df), "unit effects"),
        (lambda df: fp.mtest(fp.pgmm(FORMULA, df, INDEX), 5), "lower order"),
        (lambda df: fp.sargan(fp.plm("y ~ x1", df, INDEX)), "fitted by pgmm"),
    ],
)
def test_what_cannot_be_done_says_why(panel, call, message):
    with pytest.raises(fp.FepanelError, match=message):
        call(panel)


@pytest.mark.parametrize(
    "formula",
    [
        "exp(y) ~ exp(l(y)) | l(y, 2:99)",
        "y ~ l(y) + I(l(y)^2) | l(y, 2:99)",
        "d(y) ~ l(y) + x1 | l(x1, 2:99)",
        "f(y) ~ y + x1 | l(x1, 2:99)",
    ],
)
def test_no_spelling_of_the_lagged_outcome_instruments_itself(panel, formula):
    with pytest.raises(errors.FormulaError, match="cannot instrument itself"):
        fp.pgmm(formula, panel, INDEX)


@pytest.mark.parametrize(
    ("instruments", "invalid"),
    [("l(y, 2:3) | l(y) + x2", "l(y, 1)"), ("l(d(y), 1:3) | x2", "d(y, 1) at lag 1"), ("l(y, 2:3) | l(d(y), 2)", None)],
)
def test_listed_instruments_that_hold_the_error_are_named(panel, instruments, invalid):
    notes = fp.pgmm(f"y ~ l(y) + x2 | {instruments}", panel, INDEX).info.notes
    assert [note.partition("not valid: ")[2] for note in notes] == [f"{invalid}."] * bool(invalid)


def test_a_constant_outcome_is_a_perfect_fit(panel):
    m = fp.pgmm("y ~ x1 | l(x1, 1:2)", panel.assign(y=0.3), INDEX, transformation="ld")
    assert any("perfectly" in note for note in m.info.notes)


def test_a_system_keeps_an_instrument_with_a_large_mean():
    df = fp.datasets.investment(firms=100, years=7)
    got, want = (
        fp.pgmm("I ~ l(I) + Q | l(I, 2:3)", data, ("firm", "year"), transformation="ld")
        for data in (df.assign(Q=df.Q + 1e7), df)
    )
    assert got.fitstat("n_instruments") == want.fitstat("n_instruments")
    np.testing.assert_allclose(got.tidy().iloc[:2, :2], want.tidy().iloc[:2, :2], rtol=1e-6)
