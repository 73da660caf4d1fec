"""The pairs cluster bootstrap, against loops that a user would write."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel._results import core_of
from fepanel._results.refit.resampling import Resampler
from fepanel.errors import DataError, EstimationError, InferenceWarning, OptionError
from fepanel.vcov import Bootstrap
from tests.every_estimator.models import INDEX, MODELS, STUDIES, fit, shared_panel

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
BY_PERIOD = ("fama_macbeth", "pggls", "spml-lag", "spml-error")


def ragged():
    return shared_panel().sample(frac=0.8, random_state=1)


def samples(df, by, reps, renamed=("firm",), seed=0):
    """Paste clusters together, with new labels for each copy."""
    rng, parts = np.random.default_rng(seed), [part for _, part in df.groupby(by)]
    for _ in range(reps):
        chosen = enumerate(np.sort(rng.integers(len(parts), size=len(parts))))
        copies = [parts[g].assign(**{name: parts[g][name] + 10_000 * j for name in renamed}) for j, g in chosen]
        yield pd.concat(copies, ignore_index=True)


def by_hand(estimate, *args, **keywords):
    return pd.DataFrame([estimate(sample) for sample in samples(*args, **keywords)])


def shown(m, model):
    # feols takes the weights of its averages as given, under any covariance.
    return m.aggregate("none") if model == "feols-sunab" else m


@pytest.mark.parametrize("model", [name for name in MODELS | STUDIES if name not in (*BY_PERIOD, "parks")])
def test_every_estimator_draws_its_units(model):
    options = {"est_method": "reg"} if model == "did-cs" else {}  # Eight units a cohort are few for a propensity.
    own, renamed = fit(model, **options), ("firm", "state") if model == "plm-nested" else ("firm",)
    df = shared_panel()[lambda d: d.firm.isin(d.firm.iloc[own.obs()])] if model == "logit" else shared_panel()
    got = fit(model, vcov=Bootstrap(renamed[-1], reps=3), **options)
    want = by_hand(lambda d: shown(fit(model, d, **options), model).coef(), df, renamed[-1], 3, renamed)
    assert_allclose(shown(got, model).se(), want.std(), rtol=1e-4, atol=1e-9)
    assert got.coef().equals(own.coef())
    assert "Bootstrap (3 draws)" in str(got)


@pytest.mark.parametrize("model", BY_PERIOD)
def test_models_of_independent_periods_draw_those(model):
    options = {"lag": 0} if model == "fama_macbeth" else {"subset": "firm < 9"} if model == "pggls" else {}
    got = fit(model, vcov="bootstrap(4)", **options)
    want = by_hand(lambda d: fit(model, d, **options).coef(), shared_panel(), "year", 4, ["year"])
    assert got.info.clusters == {"year": 28}
    assert_allclose(got.se(), want.std(), rtol=1e-4)


def test_lags_weights_and_a_subset_follow_their_rows():
    def call(d, **options):
        return fp.feols("y ~ l(y) + x1 | firm + year", d, index=INDEX, weights=d.w, subset=d.year > 1995, **options)

    got, want = call(ragged(), vcov="bootstrap(20) ~ state"), by_hand(lambda d: call(d).coef(), ragged(), "state", 20)
    assert_allclose(got.vcov(), want.cov())
    assert (got.info.df, got.info.clusters) == (11, {"state": 12})


def test_spellings_seeds_and_row_order():
    m = fp.feols("y ~ x1 | firm", ragged())
    want = m.with_vcov(Bootstrap("state", reps=9)).se()
    assert_allclose(m.with_vcov("bootstrap(9) ~ state").se(), want)
    assert_allclose(m.with_vcov("bootstrap(9)", cluster="state").se(), want)
    assert_allclose(fp.feols("y ~ x1 | firm", ragged().sort_index(), vcov="bootstrap(9) ~ state").se(), want)
    assert not np.allclose(m.with_vcov(Bootstrap("state", reps=9, seed=1)).se(), want)
    assert m.with_vcov("bootstrap(9)").info.clusters == {"firm": 24}
    assert_allclose(m.with_vcov("bootstrap(9)").with_vcov("hetero").se(), m.with_vcov("hetero").se())


def test_with_many_draws_it_is_near_the_sandwich():
    m = fp.feols("I ~ CF + Q | firm + year", fp.datasets.investment(), cluster="firm")
    assert_allclose(m.with_vcov("bootstrap(400)").se(), m.se(), rtol=0.12)  # Each error is itself uncertain by 3.5%.


def test_derived_results_use_the_draws():
    m = fit("did-cs", vcov="bootstrap(6)", est_method="reg")
    want = by_hand(lambda d: fit("did-cs", d, est_method="reg").aggregate("att").coef(), shared_panel(), "firm", 6)
    assert_allclose(m.aggregate("att").se(), want.std())
    linear = fit("feols", vcov="bootstrap(6)")
    assert_allclose(linear.margins("x1").se(), linear.se()["x1"])
    assert_allclose(
        linear.update(". ~ . - x2").se(), fp.feols("y ~ x1 | firm + year", shared_panel(), vcov="bootstrap(6)").se()
    )


def test_it_survives_splits_lean_results_pickles_and_files(tmp_path):
    df = ragged().assign(half=lambda d: d.firm % 2)
    models = fp.feols("y ~ x1 | firm", df, vcov="bootstrap(9)", split="half", lean=True)
    assert_allclose(models[1].se(), fp.feols("y ~ x1 | firm", df[df.half == 1], vcov="bootstrap(9)").se())
    models.save(tmp_path / "m.json")
    assert str(fp.load(tmp_path / "m.json")[0]) == str(pickle.loads(pickle.dumps(models[0]))) == str(models[0])
    with pytest.raises(OptionError, match="lean"):
        models[0].with_vcov("bootstrap(19)")


def test_failed_draws_are_counted():
    df = shared_panel().assign(rare=lambda d: d.x2 * (d.firm < 3))
    n_failed = sum((sample.rare == 0).all() for sample in samples(df, "firm", 60))
    with pytest.warns(InferenceWarning, match=f"{n_failed} of the bootstrap's 60 draws failed.*no estimate of rare"):
        m = fp.feols("y ~ x1 + rare | firm", df, vcov="bootstrap(60)")
    assert m.info.vcov == f"Bootstrap ({60 - n_failed} draws)"
    with pytest.raises(EstimationError, match="draws failed"):
        fp.feols("y ~ x1 + factor(firm)", df, vcov="bootstrap(60) ~ state")


@pytest.mark.parametrize(
    ("error", "text", "call"),
    [
        (OptionError, "reps", lambda: Bootstrap(reps=10**9)),
        (OptionError, "small-sample", lambda: fit("feols", vcov="bootstrap(5)", ssc="stata")),
        (OptionError, "own place in W", lambda: fit("spml-lag", vcov="bootstrap(5) ~ firm")),
        (
            OptionError,
            "frequency",
            lambda: fp.feols("y ~ x1", shared_panel(), weights="w", weights_type="frequency", vcov="bootstrap(5)"),
        ),
        (OptionError, "lag|period", lambda: fit("hpj", vcov="bootstrap(5) ~ year")),
        (
            DataError,
            "missing in 1 row",
            lambda: fit(
                "feols", shared_panel().assign(g=lambda d: d.state.mask(d.index == 0)), vcov="bootstrap(5) ~ g"
            ),
        ),
    ],
)
def test_refusals(error, text, call):
    with pytest.raises(error, match=text):
        call()


def test_a_random_function_in_the_formula_is_refused():
    rng = np.random.default_rng(0)

    def jitter(x):
        return x + rng.normal(size=len(x))

    with pytest.raises(OptionError, match="no longer gives its estimates"):
        fp.feols("y ~ jitter(x1) | firm", shared_panel(), vcov="bootstrap(5)")


def refitted(m, by, draws):
    resampler, own = Resampler(core_of(m), m._call, by, "test"), m.coef().to_dict()
    return resampler.run(draws(resampler), 1, lambda refit: refit.coef().to_dict(), own).values


def test_the_same_service_leaves_out_clusters():
    df = ragged()
    got = refitted(fp.fepois("n ~ x1 | firm + year", df), ("state",), Resampler.left_out)
    assert_allclose(got, [fp.fepois("n ~ x1 | firm + year", df[df.state != g]).coef() for g in sorted(set(df.state))])


def test_the_same_service_permutes_a_treatment():
    df = ragged().query("firm < 5").assign(dose=lambda d: d.firm**2)
    orders = [np.array(order) for order in itertools.permutations(range(4))]
    got = refitted(fp.feols("y ~ x1:dose | firm", df), ("firm",), lambda resampler: resampler.dealt("dose", orders))
    want = [fp.feols("y ~ x1:dose | firm", df.assign(dose=(order[df.firm - 1] + 1) ** 2)).coef() for order in orders]
    assert_allclose(got, want)


@pytest.mark.parametrize(
    "term", ["per_head(x1)", "share(w, firm)", "l(share(w, firm))", "above(scale(x1))", "label(x1)"]
)
def test_a_users_function_goes_with_its_rows(term):
    df = shared_panel()
    heads = df.w.to_numpy()

    def per_head(x):
        return x / heads

    def share(x, g):
        return x / x.groupby(g).transform("sum")

    def above(x):
        return x > 0.5

    def label(x):
        return x.gt(0).map({True: "up", False: "down"})

    column = fp.ptransform({"made": term}, df, INDEX).made
    got = fp.feols(f"y ~ {term} | firm", df, index=INDEX, vcov="bootstrap(9)")
    assert_allclose(
        got.se(), fp.feols("y ~ made | firm", df.assign(made=column), index=INDEX, vcov="bootstrap(9)").se()
    )


def test_a_lag_that_a_draw_leaves_out_is_zero():
    def call(d, **options):
        return fp.adl("y ~ x1 | firm", d, INDEX, max_lag=2, ic="aic", **options)

    df = shared_panel().assign(y=lambda d: d.y + 0.1 * d.x1.shift())
    got, want = call(df, vcov="bootstrap(12)"), by_hand(lambda d: call(d).coef(), df, "firm", 12)
    assert want[got.coef().index].isna().any(axis=None)
    assert_allclose(got.se(), want.fillna(0).std()[got.coef().index])
