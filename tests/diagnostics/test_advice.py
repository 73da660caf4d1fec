"""The advice of diagnose on the designs where plain clustering fails, and on those where it does not."""

import warnings

import numpy as np
import pandas as pd
import pytest

import fepanel as fp
from benchmarks import advice_designs as designs
from benchmarks.advice_designs import INDEX, ONE_WAY, POOLED, TWO_WAY
from fepanel.errors import InferenceWarning

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.errors.InferenceWarning")


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def diagnosed(data, formula=TWO_WAY, **options):
    return fp.diagnose(fp.feols(formula, data, index=INDEX, **options))


def warning_of(report):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert report.recommended_vcov
    return " ".join(str(w.message) for w in caught if w.category is InferenceWarning)


def follow(report, data):
    return eval(report.call, {"fp": fp, "data": data})


def test_easy_designs_get_cr2_and_no_warning(rng):
    reports = [diagnosed(designs.policy(rng, 40, 8, 20, staggered=True)) for _ in range(10)]
    assert {(report.recommended_vcov, warning_of(report)) for report in reports} == {("CR2 ~ unit", "")}
    assert "Bell and McCaffrey 2002" in reports[0].recommendation
    assert "Warning" not in repr(reports[0])


def test_five_treated_get_the_jackknife(rng):
    report = diagnosed(designs.policy(rng, 50, 8, 5))
    assert (report.recommended_vcov, warning_of(report)) == ("jackknife ~ unit", "")
    assert "6.2 of the 50 clusters" in report.recommendation


@pytest.mark.parametrize("treated", [1, 2])
def test_one_or_two_treated_warn_every_time_and_first(rng, treated):
    report = diagnosed(designs.policy(rng, 50, 8, treated))
    assert "no standard error can be trusted" in warning_of(report)
    assert warning_of(report)
    for text in (repr(report), report._repr_html_()):
        assert text.index("Warning") < text.index("Findings")
    assert report.recommendation.startswith("Warning")


@pytest.mark.parametrize("options", [{}, {"keep": 0.7}, {"treated": 10}, {"treated": 10, "keep": 0.7}])
@pytest.mark.parametrize("labels", [lambda state: state, lambda state: "s" + state.astype(str)])
def test_the_column_that_sets_a_regressor_is_named(rng, options, labels):
    data = designs.grouped(rng, 24, 8, (6, 6), **options)
    data = data.assign(county=data.unit // 2, region=data.state % 4, odd=[[1]] * len(data), state=labels(data.state))
    report = diagnosed(data.sample(frac=1, random_state=0))
    assert report.recommended_vcov.endswith("~ state")
    assert "varies only by state and time" in report.recommendation


@pytest.mark.parametrize("keep", [1.0, 0.7])
def test_shared_paths_with_no_column_warn(rng, keep):
    report = diagnosed(designs.grouped(rng, 12, 8, (6, 6), column=False, keep=keep))
    assert "share only 12 paths of x" in warning_of(report)


def test_what_only_describes_a_treatment_is_not_a_cluster(rng):
    data = designs.policy(rng, 120, 16, 80, staggered=True)
    data["start"] = 16 - data.groupby("unit").x.transform("sum")
    data["y"] += data.x * (data.time - data.start) / 4
    data["ever"], data["dose"] = data.start < 16, data.x * (1 + data.unit % 3)
    for term in ("x", "dose", "sunab(start, time)"):
        report = diagnosed(data, f"y ~ {term} | unit + time")
        assert "start" not in report.recommended_vcov
        assert "paths" not in warning_of(report)


def test_random_effects_are_not_kept_on_a_hausman_test(rng):
    data = designs.components(rng, 60, 5, unit=1)
    report = fp.diagnose(fp.plm(POOLED, data, INDEX, model="random"))
    assert report.tests["Hausman test (clustered)"].pvalue > 0.05
    assert follow(report, data).info.effects.keys() == {"unit"}
    assert not warning_of(report)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}])
def test_period_effects_that_move_the_estimate_are_the_call(rng, options):
    data = designs.confounded(rng, 60, 30, by_time=1).assign(w=lambda df: 1.0 + df.unit % 2)
    report = diagnosed(data, ONE_WAY, **options)
    better = follow(report, data)
    assert (better.info.effects.keys(), better.info.vcov) == ({"unit", "time"}, "CR2")
    assert "bias" in warning_of(report)


def test_the_call_has_the_covariance_that_the_refit_needs(rng):
    data = designs.components(rng, 50, 30, shock=0.5, spread=1)
    assert not follow(diagnosed(data, ONE_WAY), data).info.vcov.startswith("CR2")


def test_period_effects_that_absorb_a_regressor_are_not_the_call(rng):
    report = diagnosed(designs.macro(rng, 40, 30, 0.0), ONE_WAY)
    assert report.call.startswith("m.with_vcov")
    assert "time" in report.recommended_vcov
    assert "fepanel's own rule" in report.recommendation


def test_nickell_bias_is_judged_against_the_standard_error(rng):
    data = designs.dynamic(rng, 200, 40, 0.5)
    report = diagnosed(data, ONE_WAY)
    assert "bias of about -0.03" in warning_of(report)  # -(1 + rho) / T
    assert follow(report, data).coef().iloc[0] == pytest.approx(0.5, abs=0.04)
    assert "too small to matter" in diagnosed(designs.dynamic(rng, 6, 400, 0.2), ONE_WAY).recommendation


def test_the_factor_test_holds_its_size_and_sees_uneven_loadings(rng):
    def pvalues(**structure):
        reports = (diagnosed(designs.components(rng, 40, 6, **structure)) for _ in range(25))
        return np.array([report.tests["Factor test"].pvalue for report in reports])

    assert 0.35 < pvalues(own=0.5, hetero=True).mean() < 0.7
    assert np.median(pvalues(shock=0.5, spread=1.5)) < 0.001


def test_coverage_under_a_persistent_shock(rng):
    fits = [fp.feols(TWO_WAY, designs.components(rng, 20, 20, shock=0.7, spread=1), index=INDEX) for _ in range(60)]
    assert np.mean([m.with_vcov(fp.diagnose(m).recommended_vcov).pvalue()["x"] > 0.05 for m in fits]) > 0.88
    assert np.mean([m.with_vcov("twoway").pvalue()["x"] > 0.05 for m in fits]) < 0.88


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("fiscalYear", lambda t: t),
        ("when", lambda t: 1990 + t),
        ("when", lambda t: pd.to_datetime((1990 + t).astype(str))),
    ],
)
def test_an_effect_that_is_plainly_time_gives_the_index(rng, name, values):
    data = designs.components(rng, 30, 8, own=0.5)
    data[name] = values(data.pop("time"))
    m = fp.feols(f"y ~ x | {name} + unit", data, "twoway")
    report, expected = fp.diagnose(m), fp.diagnose(fp.feols(f"y ~ x | unit + {name}", data, index=("unit", name)))
    assert f"unit is taken as the unit and {name} as time" in repr(report)
    assert report.tests["Wooldridge test"].statistic == pytest.approx(expected.tests["Wooldridge test"].statistic)
    assert report.standard_errors["as fitted"]["x"] == m.se()["x"]
    with pytest.raises(fp.errors.OptionError, match="index"):
        fp.pwartest(m)


def test_effects_by_group_and_period_do_not_pass_for_shocks(rng):
    data = designs.components(rng, 60, 20).assign(pair=lambda df: df.unit // 2)
    report = diagnosed(data, "y ~ x | unit + pair^time")
    assert report.tests["Factor test"].statistic == pytest.approx(1, abs=0.2)
    assert report.recommended_vcov == "CR2 ~ unit"


def test_weak_instruments_warn(rng):
    data = designs.instrumented(rng, 60, 6)
    formula = "y ~ 1 | unit | x ~ z"
    assert not warning_of(diagnosed(data, formula))
    assert "instruments are weak" in warning_of(diagnosed(data.assign(z=rng.normal(size=360)), formula))


def test_a_refit_keeps_weights_and_instruments(rng):
    data = designs.confounded(rng, 60, 5, by_unit=1).assign(
        w=lambda df: 1 + df.unit % 3, z=lambda df: df.x + df.time % 2
    )
    options = {"weights": "w", "weights_type": "frequency"}
    better = follow(diagnosed(data, POOLED, **options), data)
    assert (better.nobs, "unit" in better.info.effects) == (data.w.sum(), True)
    better = follow(fp.diagnose(fp.plm("y ~ x | z", data, INDEX, model="random")), data)
    assert "unit" in better.info.effects
    assert "| z" in better.info.formula


@pytest.mark.parametrize("term", ["x", "ever:post"])
@pytest.mark.parametrize(("treated", "assignments"), [(1, 24), (2, 276)])
def test_one_or_two_treated_call_for_randomization(rng, term, treated, assignments):
    data = designs.policy(rng, 24, 6, treated)
    data["ever"], data["post"] = (data.groupby(by).x.transform("max") for by in INDEX)
    m = fp.feols(f"y ~ {term} | unit + time", data)
    test = eval(fp.diagnose(m).call, {"fp": fp, "m": m})
    assert test.reps == assignments
    assert test.conf_low < m.coef()[term] < test.conf_high


def test_too_few_assignments_warn_and_call_for_no_randomization(rng):
    report = diagnosed(designs.policy(rng, 6, 6, 2))
    assert "zero in all but 2 of the 6" in warning_of(report)
    assert report.call.startswith("m.with_vcov")


def test_a_regressor_measured_by_group_needs_no_test_of_the_errors(rng):
    data = designs.components(rng, 120, 4).assign(state=lambda df: df.unit // 6)
    assert diagnosed(data.assign(x=rng.normal(size=20)[data.state]), POOLED).recommended_vcov.endswith("~ state")


def test_ages_in_a_survey_with_gaps_are_not_shared_paths(rng):
    data = designs.components(rng, 400, 5).assign(time=lambda df: 2 * df.time)
    data["age"] = 20 + data.unit % 40 + data.time
    assert not warning_of(diagnosed(data, "y ~ x + I(age^2) | unit + time"))


@pytest.mark.parametrize("by_time", [0, 1])
def test_a_regressor_that_effects_would_absorb_calls_for_mundlaks_form(rng, by_time):
    data = designs.confounded(rng, 60, 6, by_unit=1, by_time=by_time).assign(size=lambda df: np.sin(df.unit))
    better = follow(fp.diagnose(fp.plm("y ~ x + size", data, INDEX, model="random")), data)
    assert better.coef()["x"] == pytest.approx(fp.feols(TWO_WAY if by_time else ONE_WAY, data).coef()["x"])
    assert "size" in better.coef()
    again = fp.diagnose(better)
    assert "Keep Mundlak's form" in again.recommendation
    assert again.call.startswith("m.with_vcov")


def test_period_effects_keep_mundlaks_form(rng):
    data = designs.confounded(rng, 60, 6, by_unit=1, by_time=1)
    better = follow(fp.diagnose(fp.plm(POOLED, data, INDEX, model="cre")), data)
    assert better.coef()["x"] == pytest.approx(fp.feols(TWO_WAY, data).coef()["x"])


def test_a_regressor_that_moves_with_the_periods_needs_no_test_of_the_errors(rng):
    data = designs.components(rng, 60, 6)
    data["y"] -= data.groupby("time").y.transform("mean")
    data["x"] += rng.normal(size=6)[data.time]
    report = diagnosed(data, ONE_WAY)
    assert report.tests["F test for time effects"].pvalue > 0.05
    assert "time" in follow(report, data).info.effects
    assert not warning_of(report)
