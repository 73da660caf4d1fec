"""Draw a rectangle to plant a truth in, and rough it up as real panels are.

Each check gets FEPANEL_DRAWS draws, from the seed FEPANEL_SEED. A failure names the seed and the flaws.
"""

import os
import zlib
from functools import partial, wraps

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.signal import lfilter

DRAWS = int(os.environ.get("FEPANEL_DRAWS", "1"))
FIRST_SEED = int(os.environ.get("FEPANEL_SEED", "0"))
INDEX = ("id", "time")
ENDS = ("entry and exit", "one long unit")
GAPS = ("holes", "a period that nobody has", "missing values")
FLAWS = (*ENDS, *GAPS, "a unit seen once", "a short unit")
close = partial(assert_allclose, rtol=0, atol=1e-4)


def _month_ends(months):
    return pd.PeriodIndex.from_ordinals(months, freq="M").to_timestamp(how="end").normalize()


CALENDARS = {
    "years": lambda period, unit: 1950 + period,
    "two years apart": lambda period, unit: 1900 + 2 * period,
    "year-ends": lambda period, unit: _month_ends(12 * period + 11),
    "fiscal year-ends": lambda period, unit: _month_ends(12 * period + 11 - 3 * (unit % 4)),
    "years of 52 weeks": lambda period, unit: _month_ends(12 * period + 11) + pd.to_timedelta(3 - period % 7, "D"),
    "month-ends": lambda period, unit: _month_ends(period),
    "quarters": lambda period, unit: pd.PeriodIndex.from_ordinals(period, freq="Q"),
    "weeks": lambda period, unit: pd.Timestamp("2020-01-03") + pd.to_timedelta(7 * period, "D"),
}


class Draw:
    """One draw's random choices. Its tables are (units, periods)."""

    def __init__(self, name, seed):
        self.rng, self.chosen = np.random.default_rng([zlib.crc32(name.encode()), seed]), []

    def pick(self, *choices):
        self.chosen.append(choices[self.rng.integers(len(choices))])
        return self.chosen[-1]

    def rectangle(self, units=(20, 30), periods=(14, 20), flaws=FLAWS):
        """Choose the size and the flaws. Give two regressors, and the effects of units and of periods."""
        self.flaws = [flaw for flaw in flaws if self.rng.random() < 0.5]
        self.chosen.append(self.flaws)
        self.periods = self.rng.integers(*periods)
        self.shape = (self.rng.integers(*units), self.periods * (3 if "one long unit" in self.flaws else 1))
        self.unit, self.period = np.indices(self.shape)
        a, f = 3 * self.by_unit(), 3 * self.by_period()
        return self.normal() + a / 3 + f / 3, self.normal() - a / 3, a, f

    def normal(self):
        return self.rng.normal(size=self.shape)

    def by_unit(self):
        return self.rng.normal(size=self.shape[0])[self.unit]

    def by_period(self):
        return self.rng.normal(size=self.shape[1])[self.period]

    def rows(self, **tables):
        """Stack the tables in order, with plain numbers for `id` and `time`, and let the flaws take their rows."""
        rng, (n_units, _), unit, period = self.rng, self.shape, self.unit, self.period
        kept = (period < self.periods) | (unit == 0)
        if "entry and exit" in self.flaws:
            first, lost = rng.integers(0, self.periods // 4 + 1, (2, n_units, 1)) * (rng.random((2, n_units, 1)) < 0.6)
            kept &= (unit == 0) | ((period >= first) & (period < self.periods - lost))
        if "holes" in self.flaws:
            kept &= (rng.random(self.shape) > 0.02) & ((unit != 1) | (period != self.periods // 2))
        if "a period that nobody has" in self.flaws:
            kept &= period != rng.integers(2, self.periods - 2)
        if "a unit seen once" in self.flaws:
            kept &= (unit != 2) | (period == self.periods // 2 + 1)
        if "a short unit" in self.flaws:
            kept &= (unit != 3) | (abs(period - self.periods // 2) <= 1)
        tables = {"id": unit, "time": period, "unit": unit, "period": period} | tables
        df = pd.DataFrame({name: table[kept] for name, table in tables.items()})
        df["w"] = rng.uniform(0.5, 2, len(df))
        if "missing values" in self.flaws:
            df.loc[rng.choice(len(df), 3), "y"] = np.nan
        return df

    def disguised(self, df, calendars=tuple(CALENDARS)):
        """Give the same rows in another order, with other names for the units and the periods."""
        time = CALENDARS[self.pick(*calendars)](df.period.to_numpy(), df.unit.to_numpy())
        names = df.unit.map("firm {:03d}".format) if self.pick("text", "numbers") == "text" else 1000 + 7 * df.unit
        return df.assign(id=names, time=time).sample(frac=1, random_state=self.rng)

    def frame(self, **tables):
        return self.disguised(self.rows(**tables))


def recursive(shocks, *lags):
    """Give y(t) = sum of lags(j) y(t-j) + shock(t)."""
    return lfilter([1], [1, *(-np.array(lags))], shocks)


def lagged(table):
    return np.pad(table, ((0, 0), (1, 0)))[:, :-1]


def reproduces(values, want, n):
    """`n` rows have a value, and it is the wanted one."""
    assert values.index.equals(want.index)
    assert values.notna().sum() == n
    close(values.dropna(), want[values.notna()])


def is_balanced(df, gaps=True):
    rows = df.dropna(subset="y")
    periods = rows.period.nunique() if gaps else np.ptp(rows.period) + 1
    return len(rows) == rows.unit.nunique() * periods


def with_lags(df, *lags):
    """Count the rows that have their own outcome and its lags."""
    known = set(zip(df.unit[df.y.notna()], df.period[df.y.notna()], strict=True))
    return sum(all((unit, period - lag) in known for lag in lags) for unit, period in known)


def planted(check):
    """Run a check on each draw. It takes the `Draw`, and then any parameters of the test."""

    @wraps(check)
    def test(draw, **parameters):
        for seed in range(FIRST_SEED, FIRST_SEED + DRAWS):
            drawn = Draw(draw, seed)
            try:
                check(drawn, **parameters)
            except Exception as error:
                error.add_note(f"FEPANEL_SEED={seed}: {drawn.chosen}")
                raise

    return test
