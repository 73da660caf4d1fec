import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel._estimators.gls import passes
from fepanel.errors import (
    CollinearityWarning,
    ConvergenceError,
    DataError,
    DataWarning,
    EstimationError,
    FormulaError,
    InferenceWarning,
    OptionError,
)
from tests.estimators.gls.dense import INDEX, ar1, assert_adds_up, dense_fgls, formula, long_frame, long_panel, shuffled
from tests.support import random_panel

SLOPES = ["x1", "x2"]


def fit(df, effects="", **options):
    return fp.fgls(formula(effects), df, index=INDEX, **options)


def assert_is_dense(df, effects, **options):
    m = fit(shuffled(df), effects, **options)
    coef, se, resid = dense_fgls(df, effects, **options)
    assert_allclose(m.coef()[SLOPES], coef, rtol=1e-8)
    assert_allclose(m.se()[SLOPES], se, rtol=1e-8)
    if options.get("keep_first", True):
        assert_allclose(m.resid().sort_index(), resid, atol=1e-7)
    assert_adds_up(m, shuffled(df))


@pytest.mark.parametrize("ar", [None, "common", "panel"])
@pytest.mark.parametrize("panels", ["iid", "hetero"])
@pytest.mark.parametrize("effects", ["", "id", "id + t", "id[t] + g"])
def test_unbalanced_panel_with_gaps_equals_dummies(effects, panels, ar):
    assert_is_dense(long_panel().sample(frac=0.85, random_state=3).sort_index(), effects, panels=panels, ar=ar)


@pytest.mark.parametrize("keep_first", [True, False])
@pytest.mark.parametrize("effects", ["", "id", "id[z] + g"])
def test_parks_equals_dummies(effects, keep_first):
    assert_is_dense(long_panel(1), effects, panels="correlated", ar="panel", keep_first=keep_first)


@pytest.mark.parametrize("effects", ["", "id + t"])
@pytest.mark.parametrize("keep_first", [True, False])
def test_weights_scale_the_errors(effects, keep_first):
    assert_is_dense(long_panel(2), effects, panels="hetero", ar="common", weights="w", keep_first=keep_first)


def test_clipped_rho_wipes_out_a_unit_effect():
    df = long_panel(3)
    df["y"] += (df.id == 2) * 1.25**df.t / 10
    with pytest.warns(InferenceWarning, match="clipped"):
        m = fit(df, "id", panels="hetero", ar="panel")
    coef, se, _ = dense_fgls(df, "id", "hetero", "panel")
    assert m.rho[2] == 1
    assert_allclose([m.coef(), m.se()], [coef, se], rtol=1e-8)


@pytest.mark.parametrize(
    "options", [{"iterate": True, "panels": "hetero"}, {"vcov": "PCSE"}, {"panels": "hetero", "vcov": "PCSE"}]
)
def test_absorbed_effects_equal_factor_regressors(options):
    df = long_panel(4)
    absorbed = fit(df, "id + g", ar="common", **options)
    explicit = fp.fgls("y ~ x1 + x2 + factor(id) + g", df, index=INDEX, ar="common", **options)
    assert_allclose(absorbed.tidy(), explicit.tidy().loc[SLOPES], rtol=1e-6, atol=1e-12)


def test_units_labels_and_offsets_change_nothing():
    df, options = long_panel(5), {"panels": "correlated", "ar": "common"}
    other = df.assign(id="u" + df.id.astype(str), t=pd.to_datetime((1990 + df.t).astype(str)))
    other = other.assign(y=1e-6 * (df.y + 1e4) + df.z, x1=1e7 * df.x1)
    m = fp.fgls("y ~ x1 + x2 + offset(z) | id", other, index=INDEX, **options)
    assert_allclose(m.coef() * [1e13, 1e6], fit(df, "id", **options).coef(), rtol=1e-7)
    assert_adds_up(m, other)


def test_sandwiches_are_those_of_the_filtered_regression():
    df = long_panel(6)
    m = fit(df, ar="common", keep_first=False)
    star = df.assign(one=1.0)[["y", "one", *SLOPES]]
    star = (star - m.rho * star.groupby(df.id).shift()).assign(id=df.id, t=df.t)
    assert m.dropped == {"no previous period": 6}
    for vcov in ("hetero", "cluster", "DK(2)"):
        ols = fp.feols("y ~ 0 + one + x1 + x2", star, index=INDEX, vcov=vcov)
        assert_allclose(m.with_vcov(vcov).se(), ols.se(), rtol=1e-9)
    assert_allclose(m.with_vcov("hetero").with_vcov("iid").se(), m.se())


def test_a_column_that_the_filter_removes_is_named():
    df = long_panel(7).assign(gone=0.0)
    df = df[(df.t != 1) | (df.id > 0)].assign(alone=lambda d: 1.0 * ((d.t == 0) & (d.id == 0)))
    with pytest.warns(CollinearityWarning):
        m = fp.fgls("y ~ x1 + gone + alone", df, index=INDEX, ar="common", keep_first=False)
    assert m.collinear == ["gone", "alone"]


def test_recovers_known_parameters():
    m = fit(long_panel(8, 20, 400, rho=0.7), "id", panels="correlated", ar="common")
    assert abs(m.rho - 0.7) < 0.03
    assert (np.abs(m.coef() - [1, -0.5]) < 3 * m.se()).all()


@pytest.mark.filterwarnings("ignore::fepanel.errors.InferenceWarning")
def test_pcse_keeps_its_coverage_where_parks_loses_it():
    rng, shape, covered = np.random.default_rng(0), (15, 20), []
    for _ in range(150):
        x, e = (rng.normal(size=shape) + rng.normal(size=shape[1]) for _ in range(2))
        df = long_frame(y=x + ar1(rng, e, 0.3), x=x)
        fits = [
            fp.fgls("y ~ x", df, index=INDEX, ar="common", **o) for o in ({"vcov": "PCSE"}, {"panels": "correlated"})
        ]
        covered.append([abs(m.coef()["x"] - 1) < 1.96 * m.se()["x"] for m in fits])
    pcse, parks = np.mean(covered, axis=0)
    assert pcse > 0.88
    assert parks < 0.7


def test_parks_needs_periods():
    with pytest.raises(EstimationError, match="PCSE"):
        fit(long_panel(0, 10, 9), panels="correlated")
    with pytest.warns(InferenceWarning, match="PCSE"):
        fit(long_panel(0, 10, 19), panels="correlated")
    with pytest.raises(DataError, match=r"\(0, 0\).*PCSE"):
        fit(long_panel()[1:], panels="correlated")
    with pytest.raises(EstimationError, match=r"singular.*PCSE"):
        fit(long_panel(), "t", panels="correlated")
    with pytest.warns(InferenceWarning, match="nearly singular"):
        assert_is_dense(long_panel(), "t", panels="correlated", ar="panel")


def test_no_convergence_is_an_error(monkeypatch):
    with pytest.raises(ConvergenceError, match="zero"):
        fit(long_panel(0, 3, 30), "id + t", panels="hetero", iterate=True)
    assert fit(long_panel(), ar="common", iterate=True).iterations > 2
    monkeypatch.setattr(passes, "MAX_PASSES", 2)
    with pytest.raises(ConvergenceError, match="2 passes"):
        fit(long_panel(), ar="common", iterate=True)


@pytest.mark.parametrize(
    ("change", "options", "error", "words"),
    [
        (lambda d: d.assign(y=1.3**d.t), {"ar": "common", "panels": "hetero"}, EstimationError, "differences"),
        (lambda d: d.assign(y=d.x1), {}, EstimationError, "perfectly"),
        (lambda d: d[(d.id + d.t) % 2 == 0], {"ar": "common"}, EstimationError, "adjacent"),
        (
            lambda d: d.assign(**{c: d[c] * (d.id > 0) for c in ["y", *SLOPES]}),
            {"panels": "hetero"},
            EstimationError,
            "units 0 exactly",
        ),
        (lambda d: pd.concat([d, d[:1]]), {}, DataError, "duplicate"),
        (None, {"keep_first": False}, OptionError, "ar="),
        (None, {"ar": 1}, OptionError, "common"),
        (None, {"weights": "w", "weights_type": "frequency"}, OptionError, "analytic"),
        (None, {"panels": "correlated", "vcov": "PCSE"}, OptionError, "iid"),
        (None, {"ssc": "plm"}, OptionError, "sandwich"),
    ],
)
def test_refusals(change, options, error, words):
    with pytest.raises(error, match=words):
        fit(change(long_panel()) if change else long_panel(), "id", **options)


def test_cochrane_orcutt_cannot_iterate_on_time_effects():
    with pytest.raises(OptionError, match="keep_first=True"):
        fit(long_panel(), "t", ar="common", keep_first=False, iterate=True)


def test_index_and_formula_are_checked():
    df = long_panel()
    with pytest.raises(OptionError, match="index"):
        fp.fgls("y ~ x1", df)
    with pytest.raises(OptionError, match="single series"):
        fp.fgls("y ~ x1", df[df.id == 0], index="t", panels="hetero")
    with pytest.raises(FormulaError, match="instruments"):
        fp.fgls("y ~ x1 | x2 ~ z", df, index=INDEX)
    assert "inconsistent" in fp.fgls("y ~ l(y) + x1", df, index=INDEX, ar="common").info.notes[0]


@pytest.mark.parametrize("options", [{"panels": "hetero"}, {"ar": "panel"}])
def test_a_parameter_for_each_unit_needs_a_long_panel(options):
    short, long = (random_panel(firms=6, years=years, keep=1.0) for years in (12, 40))
    with pytest.warns(InferenceWarning, match="12 periods.*too small"):
        assert fp.fgls("y ~ x1 | firm", short, ("firm", "year"), **options).info.notes
    assert not fp.fgls("y ~ x1 | firm", long, ("firm", "year"), **options).info.notes


@pytest.mark.filterwarnings("ignore::fepanel.errors.InferenceWarning")
@pytest.mark.parametrize(("effects", "rows"), [("firm", 1), ("firm + year", 1), ("firm[year]", 2)])
@pytest.mark.parametrize("ar", [None, "common"])
def test_a_unit_that_the_effects_fit_exactly_is_dropped(effects, rows, ar):
    df, text = random_panel(keep=1.0), f"y ~ x1 + x2 | {effects}"
    options = {"index": ("firm", "year"), "panels": "hetero", "ar": ar}
    with pytest.warns(DataWarning, match="1 unit that the effects fit exactly: 0"):
        m = fp.fgls(text, df[(df.firm > 0) | (df.year < 2000 + rows)], **options)
    rest = fp.fgls(text, df[df.firm > 0], **options)
    assert_allclose([m.coef(), m.se()], [rest.coef(), rest.se()], rtol=1e-8)
    assert sum(m.dropped.values()) == rows


@pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
@pytest.mark.parametrize("seed", range(8))
def test_rounding_does_not_decide_the_rho_of_a_unit_with_two_rows(seed):
    df = fp.datasets.investment(firms=6, years=20, seed=seed)
    df = df[(df.firm != 1) | (df.year < df.year.min() + 2)]
    call = {"formula": "I ~ CF | firm", "data": df, "index": ("firm", "year"), "ar": "panel"}
    assert fp.fgls(**call).rho[1] == -1
    with pytest.raises(EstimationError, match="fits the units 1 exactly"):
        fp.fgls(**call, panels="hetero")
