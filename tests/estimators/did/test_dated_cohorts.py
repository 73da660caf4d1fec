"""A cohort lies where its date says, or the fit warns. The true effect is 1."""

import numpy as np
import pandas as pd
import pytest

import fepanel as fp
from fepanel.errors import DataWarning

pytestmark = pytest.mark.filterwarnings("error::fepanel.errors.DataWarning")


@pytest.fixture
def df():
    firm, year = np.divmod(np.arange(480), 8)
    df = pd.DataFrame({"id": firm, "year": 2001 + year, "start": np.array([2004, 2006, 2030])[firm % 3]})
    df["d"] = (df.year >= df.start) * 1
    return df.assign(y=df.d + 0.001 * np.random.default_rng(0).normal(size=len(df)))


def dated(years, day):
    return pd.to_datetime(years.astype(str) + day)


def by_did(df, step="year"):
    return fp.did("y ~ 1", df, ("id", "t"), cohort="g", method="cs", time_step=step).aggregate("att")


def by_sunab(df, step="year"):
    return fp.feols("y ~ sunab(g, t) | id + t", df, index=("id", "t"), time_step=step).aggregate("att")


@pytest.mark.parametrize("fit", [by_did, by_sunab])
@pytest.mark.parametrize("cohorts", ["new year's day", "closing dates"])
def test_beside_years_of_52_weeks(df, fit, cohorts):
    def closing(years):
        return dated(years, "-12-31") + pd.to_timedelta((df.id + years) % 7 - 3, "D")

    df = df.assign(t=closing(df.year), g=closing(df.start) if cohorts == "closing dates" else dated(df.start, "-01-01"))
    assert fit(df).coef().item() == pytest.approx(1, abs=0.002)


@pytest.mark.parametrize("fit", [by_did, by_sunab])
def test_in_another_time_zone(df, fit):
    t, g = (dated(years, "-01-01").dt.tz_localize("Europe/Berlin") for years in (df.year, df.start))
    assert fit(df.assign(t=t, g=g.dt.tz_convert("UTC"))).coef().item() == pytest.approx(1, abs=0.002)


@pytest.mark.parametrize("fit", [by_did, by_sunab])
def test_after_the_books_close(df, fit):
    with pytest.warns(DataWarning, match="40 rows before the date in g count as treated"):
        assert "count as treated" in str(fit(df.assign(t=dated(df.year, "-06-30"), g=dated(df.start - 1, "-10-01"))))


def test_the_order_of_day_and_month_that_finds_the_periods(df):
    df = df.assign(t=pd.to_datetime("2020-03-01") + pd.to_timedelta(df.year - 2002, "D"))
    df["g"] = df.start.map({2004: "03/03/2020", 2006: "05/03/2020", 2030: "01/01/2030"})
    with pytest.warns(DataWarning, match="was read as 05 March"):
        assert by_did(df, None).coef().item() == pytest.approx(1, abs=0.002)


def test_a_treated_cohort_as_the_reference(df):
    with pytest.warns(DataWarning, match="cohort 2006 even once it is treated"):
        fp.feols("y ~ sunab(start, year, ref.c=2006) | id + year", df[df.start < 2030])


def test_an_unknown_start_after_the_sample_does_not_matter(df):
    gapped = df[(df.year != 2005) | (df.start != 2006)]
    assert fp.did("y ~ 1", gapped, ("id", "year"), treat="d", method="imputation", subset="year <= 2004").nobs == 240
