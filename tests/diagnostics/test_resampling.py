"""Randomization inference and the step-down bootstrap, against refits of the shuffled data."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fepanel as fp
from fepanel._diagnostics.resampling.assignments import Assignments
from fepanel._rows import backend, draws
from fepanel._support import progress
from tests.support import load, random_panel

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")


@pytest.fixture
def trial():
    df = random_panel(firms=7, years=6, keep=0.8)
    return df.assign(treat=df.firm.isin([1, 4]) * 1, post=(df.year >= 2002) * 1)


def refitted_pvalue(formula, df, name, null=0.0, coef=False, **options):
    """Give every pair of firms the treatment in turn."""
    df = df.assign(y=df.y - null * df.treat * (df.post if "post" in name else 1))

    def size(treated):
        m = fp.feols(formula, df.assign(treat=df.firm.isin(treated) * 1), index=("firm", "year"), **options)
        return abs((m.coef() if coef else m.tstat())[name])

    return np.mean(np.array([size(pair) for pair in combinations(range(7), 2)]) >= size([1, 4]) * (1 - 1e-9))


@pytest.mark.parametrize(
    ("formula", "name", "options"),
    [
        ("y ~ treat + x1", "treat", {}),
        ("y ~ treat*x2 + x1 | year", "treat", {"vcov": "hetero", "weights": "w"}),
        ("y ~ treat + x1", "treat", {"vcov": "hetero", "weights": "count", "weights_type": "frequency"}),
        ("y ~ treat*post + x1 | firm + year", "treat:post", {"vcov": "~firm", "weights": "w"}),
        ("y ~ treat:post + x1 + offset(z) | firm", "treat:post", {"vcov": "CR2 ~ firm", "subset": "x2 < 1.5"}),
        ("y ~ l(treat) + x1", "l(treat, 1)", {"vcov": "DK"}),
        ("y ~ factor(treat) + x1", "treat::1", {"vcov": "HC3"}),
    ],
)
def test_pvalue_and_interval_are_those_of_refits(trial, formula, name, options):
    m = fp.feols(formula, trial, index=("firm", "year"), **options)
    test = fp.ritest(m, name, "treat", cluster="firm", level=0.8)
    assert (test.reps, test.statistic) == (21, pytest.approx(m.tstat()[name]))
    assert test.pvalue == pytest.approx(refitted_pvalue(formula, trial, name, **options))
    inside, outside = (refitted_pvalue(formula, trial, name, test.conf_high + h, **options) for h in (-1e-6, 1e-6))
    assert outside <= 0.2 < inside


def test_the_coefficient_as_statistic(trial):
    test = fp.ritest(fp.feols("y ~ treat + x1", trial), "treat", cluster="firm", statistic="coef", level=0.8)
    pvalues = [refitted_pvalue("y ~ treat + x1", trial, "treat", test.conf_low + h, True) for h in (-1e-6, 1e-6)]
    assert pvalues[0] <= 0.2 < pvalues[1]


def test_swapping_paths_is_shuffling_the_treated(trial):
    df = trial.assign(law=trial.treat * trial.post, arm=trial.treat.map({0: "a", 1: "b"}), flag=trial.treat == 1)
    fit = lambda term: fp.feols(f"y ~ {term} + x1 | firm + year", df, vcov="~firm")  # noqa: E731
    tests = [
        fp.ritest(fit("treat:post"), "treat:post", "treat", "firm", level=0.8),
        fp.ritest(fit("law"), "law", cluster="firm", time="year", level=0.8),
        fp.ritest(fit("flag:post"), "flag:post", "flag", "firm", level=0.8),
        fp.ritest(fit("i(arm, post, ref='a')"), "arm::b:post", "arm", "firm", level=0.8),
    ]
    found = [(test.pvalue, test.conf_low, test.conf_high) for test in tests]
    np.testing.assert_allclose(found[1:], [found[0]] * 3)
    with pytest.raises(fp.FepanelError, match=r"constant.*time="):
        fp.ritest(fit("law"), "law", cluster="firm")


@pytest.mark.parametrize("codes", [[0, 0, 1, 1, 2, 0, 1, 1], [0, 0, 1, 1, 0, 0, 1, 1]])
def test_each_assignment_is_equally_likely(codes):
    assignments = Assignments(np.array(codes), np.array([0, 0, 0, 0, 0, 1, 1, 2]))
    every, rng = {tuple(row) for row in assignments.every()}, np.random.default_rng(0)
    counts = pd.Series([tuple(assignments.drawn(rng)) for _ in range(6000)]).value_counts()
    assert set(counts.index) == every
    assert len(every) == assignments.count()
    assert (abs(counts - counts.mean()) < 4 * np.sqrt(counts.mean())).all()


def test_shuffled_rows_agree_with_the_t_test(panel, engine):
    m = fp.feols("y ~ z + x1 | firm + year", panel)
    test = fp.ritest(m, "z", reps=1999)
    assert test.pvalue == pytest.approx(m.pvalue()["z"], abs=0.04)
    np.testing.assert_allclose([test.conf_low, test.conf_high], m.confint().loc["z"], atol=0.3 * m.se()["z"])


def test_assignments_that_identify_nothing_are_counted():
    df = pd.DataFrame({"y": [1.0, 3, 2, 7, 4, 5], "d": [1, 0, 1, 0, 1, 0], "g": [0, 0, 0, 1, 1, 1]})
    with pytest.warns(fp.FepanelWarning, match="Left out 2 assignments"):
        assert fp.ritest(fp.feols("y ~ d | g", df), "d").reps == 18


@pytest.mark.parametrize(
    ("formula", "call", "message"),
    [
        ("y ~ treat:post", {"name": "treat:post"}, "permute="),
        ("y ~ treat", {"name": "treet"}, "treat"),
        ("y ~ treat", {"name": "treat", "strata": "firm"}, "does not vary"),
        ("y ~ treat", {"name": "treat", "cluster": "firm", "strata": "year"}, "constant"),
        ("y ~ treat", {"name": "treat", "time": "year"}, "cluster="),
        ("y ~ treat:x1 | treat", {"name": "treat:x1", "permute": "treat"}, "fixed effect"),
        ("y ~ treat | x1 ~ z", {"name": "treat"}, "reduced form"),
    ],
)
def test_refusals(trial, formula, call, message):
    with pytest.raises(fp.FepanelError, match=message):
        fp.ritest(fp.feols(formula, trial), **call)


def test_step_down_matches_clusters_by_label(trial):
    frames = [trial[trial.firm < 5], trial[trial.firm.between(1, 5)].assign(y=trial.y + trial.z)]
    fit = lambda df: fp.feols("y ~ z", df, vcov="~firm")  # noqa: E731
    observed = np.array([abs(fit(df).tstat()["z"]) for df in frames])
    drawn = np.array(
        [
            [abs(fit(df.assign(y=(df.y - df.y.mean()) * np.take(signs, df.firm))).tstat()["z"]) for df in frames]
            for signs in product([-1, 1], repeat=6)
        ]
    )
    found, top = fp.romano_wolf([fit(df) for df in frames], "z"), observed.argmax()
    np.testing.assert_allclose(found.pvalue, (drawn >= observed - 1e-9).mean(axis=0))
    assert found.adjusted.iloc[top] == (drawn.max(axis=1) >= observed[top] - 1e-9).mean()
    assert found.adjusted.iloc[1 - top] == max(found.adjusted.iloc[top], found.pvalue.iloc[1 - top])


def test_unadjusted_pvalues_are_wildboots():
    models = fp.feols("c(y1, y2) ~ dose + x", load("trial.csv"), cluster="village")
    found = fp.romano_wolf(models, "dose", reps=499, seed=3, weights="webb")
    assert list(found.pvalue) == [fp.wildboot(m, "dose", reps=499, seed=3, weights="webb").pvalue for m in models]
    with pytest.raises(fp.FepanelError, match="clustered differently"):
        fp.romano_wolf([models[0], models[1].with_vcov("~block")], "dose")


def test_both_backends_draw_the_same_uniform_shuffles(monkeypatch):
    values = np.tile(np.arange(4.0), (24_000, 1))
    compiled = draws.shuffled(values, np.random.default_rng(1))
    counts = np.unique(compiled @ 4 ** np.arange(4), return_counts=True)[1]
    assert counts.size == 24
    assert stats.chisquare(counts).pvalue > 0.01
    monkeypatch.setattr(backend, "COMPILED_ROWS", np.inf)
    np.testing.assert_array_equal(draws.shuffled(values, np.random.default_rng(1)), compiled)


@pytest.mark.parametrize("vcov", ["hetero", "~firm"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_both_backends_give_the_same_test(panel, vcov, weights, monkeypatch):
    def run():
        test = fp.ritest(fp.feols("y ~ z + x1 | firm", panel, vcov, weights=weights), "z", reps=49)
        return test.pvalue, test.conf_low, test.conf_high

    plain = run()
    monkeypatch.setattr(backend, "COMPILED_ROWS", 0)
    np.testing.assert_allclose(run(), plain)


def test_an_approximate_interval_says_so(trial):
    m = fp.feols("y ~ treat + x1", trial, index=("firm", "year"))
    tests = [fp.ritest(m.with_vcov(vcov), "treat", cluster="firm") for vcov in ("DKC(3)", "DK")]
    assert ["approximate" in repr(test) for test in tests] == [True, False]


@pytest.mark.parametrize(
    ("right", "name"),
    [
        ("Within(I(treat*post)) + post", "Within(I(treat*post))"),
        ("treat + Between(treat, effect='time')", "treat"),
        ("treat + treat:I(x1 - sum(x1*treat)/sum(treat))", "treat"),
    ],
)
@pytest.mark.parametrize("subset", [None, "year > 2000"])
def test_what_a_term_learns_from_the_treatment_is_learned_again(trial, right, name, subset):
    m = fp.feols(f"y ~ {right}", trial, index=("firm", "year"), subset=subset)
    before = m.predict(trial)
    found = fp.ritest(m, name, permute="treat", cluster="firm")
    assert found.pvalue == pytest.approx(refitted_pvalue(f"y ~ {right}", trial, name, subset=subset))
    pd.testing.assert_series_equal(m.predict(trial), before)


def test_a_table_shows_each_pvalue_under_its_model(trial):
    models = fp.feols("c(y, x2) ~ treat + x1", trial, vcov="~firm")
    steps, test = fp.romano_wolf(models, "treat"), fp.ritest(models[0], "treat", cluster="firm")
    table = fp.etable(models[1], models[0], steps, test, labels={"treat": "Law"}).to_frame()
    assert list(table.loc["Romano-Wolf p: Law"]) == [f"{p:.3f}" for p in steps.adjusted[::-1]]
    assert list(table.loc["Randomization p: Law"]) == ["", f"{test.pvalue:.3f}"]
    for given, message in [((), "Give both"), (models[1:], "no column"), ([models[0]] * 2, "several columns")]:
        with pytest.raises(fp.errors.OptionError, match=message):
            fp.etable(*given, test)


@pytest.fixture
def states():
    """Twenty states of two firms each, over six years."""
    rng, (firm, year) = np.random.default_rng(0), np.divmod(np.arange(240), 6)
    df = pd.DataFrame({"state": firm // 2, "firm": firm, "year": year, "post": year // 3, "row": range(240)})
    df["y"] = rng.normal(size=20)[df.state] * year + rng.normal(size=240)
    return df.assign(coin=rng.integers(2, size=240), start=rng.integers(1, 6, 40)[firm]).drop([3, 50, 51, 200])


@pytest.mark.parametrize(
    ("treat", "right", "options", "level"),
    [
        ("firm % 3 == 0", "d", {"cluster": "firm"}, {"cluster": "firm"}),
        ("firm % 3 == 0", "d", {"index": ("firm", "year")}, {"cluster": "firm"}),
        ("firm % 3 == 0", "d:post | firm + year", {}, {"cluster": "firm"}),
        ("state % 3 == 0", "d:post | firm + state + year", {}, {"cluster": "state"}),
        ("firm == 7 and year > 2", "d | firm + year", {}, {"cluster": "firm", "time": "year"}),
        ("year >= start", "d | year + firm", {}, {"cluster": "firm", "time": "year"}),
        ("(state + year) % 3 == 0", "d | firm + year", {"cluster": "state"}, {"cluster": "state", "time": "year"}),
    ],
)
def test_what_was_assigned_is_what_is_shuffled(states, treat, right, options, level):
    m = fp.feols(f"y ~ {right}", states.assign(d=states.eval(treat) * 1), **options)
    with pytest.warns(fp.FepanelWarning, match=f'not rows, as with cluster="{level["cluster"]}"'):
        found = fp.ritest(m, m.coef().index[-1], "d", reps=99)
    named = fp.ritest(m, m.coef().index[-1], "d", reps=99, **level)
    assert (found.name, found.pvalue, found.conf_low) == (named.name, named.pvalue, named.conf_low)


def test_a_treatment_drawn_by_row_is_shuffled_by_row(states):
    m = fp.feols("y ~ coin | firm + year", states, cluster="state")
    found = fp.ritest(m, "coin", reps=99)
    assert (found.pvalue, found.notes) == (fp.ritest(m, "coin", cluster="row", reps=99).pvalue, ())


@pytest.mark.parametrize("treat", ["(firm < 10) * (1 + coin)", "(start - 2 < year <= start + 1) * 1"])
def test_a_treatment_that_bunches_in_clusters_or_in_spells_is_named(states, treat):
    m = fp.feols("y ~ d | firm + year", states.assign(d=states.eval(treat)))
    with pytest.warns(fp.FepanelWarning, match="Rows were shuffled.*alike within firm"):
        fp.ritest(m, "d", reps=19)


def test_strata_that_cut_across_what_was_assigned_are_refused(states):
    with pytest.raises(fp.errors.OptionError, match='cluster="firm"'):
        fp.ritest(fp.feols("y ~ d", states.assign(d=states.firm % 2), cluster="firm"), "d", strata="year")


@pytest.mark.parametrize("call", [fp.wildboot, fp.ritest, fp.romano_wolf])
def test_absurd_reps_are_refused_and_many_show_progress(states, call, monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    m = fp.feols("y ~ coin", states, cluster="firm")
    with pytest.raises(fp.errors.OptionError, match="past the limit"):
        call(m, "coin", reps=10**9)
    call(m, "coin", reps=19)
    assert f"{call.__name__}: [###" in capsys.readouterr().err


def test_a_pattern_that_may_be_chance_is_named(states):
    """One pair of rows in 23 is a firm's."""
    two = states.query("firm > 8 and firm <= 20 and year < 2")
    with pytest.warns(fp.FepanelWarning, match="Rows were shuffled"):
        assert fp.ritest(fp.feols("y ~ d", two.assign(d=two.firm == 9), cluster="firm"), "d").reps == 276
