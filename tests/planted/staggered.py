"""Staggered adoption with no noise, on panels as ragged as real ones. A right estimate is then exact."""

import os
import zlib
from dataclasses import dataclass

import numpy as np
import pandas as pd

DRAWS = int(os.environ.get("FEPANEL_DRAWS", "2"))
FIRST_SEED = int(os.environ.get("FEPANEL_SEED", "0"))
NEVER = 99
INDEX = ("unit", "time")


def entry_and_exit(df, rng):
    n = df.unit.max() + 1
    first, last = (np.where(rng.random(n) < 0.3, rng.integers(0, 4, n), 0) for _ in range(2))
    return df[(df.t >= first[df.unit]) & (df.t <= df.t.max() - last[df.unit])]


def holes(df, rng):
    return df[rng.random(len(df)) > 0.1]


def missing_outcomes(df, rng):
    return df.assign(y=df.y.mask(rng.random(len(df)) < 0.1))


def missing_treatment(df, rng):
    return df.assign(on=df.on.mask(rng.random(len(df)) < 0.05))


def period_that_nobody_has(df, rng):
    return df[df.t != rng.integers(1, df.t.max())]


def period_without_controls(df, rng):
    return df[(df.g < NEVER) | (df.t != rng.integers(0, df.t.max()))]


def controls_end_early(df, rng):
    return df[(df.g < NEVER) | (df.t < df.t.max() - rng.integers(0, 3))]


def nobody_is_never_treated(df, rng):
    return df[df.g < NEVER]


def first_treated_row_is_absent(df, rng):
    return df[(df.t != df.g) | (rng.random(len(df)) > rng.choice([0.3, 1.0]) * (df.g == df.g.min()))]


def cohort_without_base(df, rng):
    return df[(df.g != df.g.min()) | (df.t != df.g - 1)]


def one_very_long_unit(df, rng):
    own = df[df.unit == rng.choice(df.unit)]
    more = own.iloc[[0] * 12].assign(t=df.t.max() + 1 + np.arange(12))
    return pd.concat([df, _planted(more, df.attrs["by_cohort"])], ignore_index=True)


FLAWS = (
    *(entry_and_exit, holes, missing_outcomes, missing_treatment, period_that_nobody_has, period_without_controls),
    *(controls_end_early, nobody_is_never_treated, first_treated_row_is_absent, cohort_without_base),
    one_very_long_unit,
)


def _dates(years, months=12):
    return pd.to_datetime(pd.DataFrame({"year": years, "month": months, "day": 1})) + pd.offsets.MonthEnd(0)


# Each writes periods, given the units, and has the keywords that it needs.
CLOCKS = {
    "years": (lambda t, unit: 2000 + t, {}),
    "two years apart": (lambda t, unit: 2000 + 2 * t, {"time_step": 2}),
    "dates": (lambda t, unit: _dates(2000 + t), {}),
    "dates two years apart": (lambda t, unit: _dates(2000 + 2 * t), {}),
    "weeks": (lambda t, unit: pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * t, "D"), {}),
    "fiscal year-ends": (lambda t, unit: _dates(2000 + t, np.array([12, 6, 3, 12, 9])[unit % 5]), {}),
    "fiscal years": (lambda t, unit: _dates(2000 + t, np.array([12, 6, 3])[unit % 3]), {"time_step": "year"}),
}


def effect(g, e, by_cohort=True):
    """Grow with time since treatment, at each cohort's own rate. No two cells have the same effect."""
    return np.where(e >= 0, (1 + e) * (1 + by_cohort * np.sqrt(g + 1)) + 0.1 * e**2, 0.0)


def _planted(df, by_cohort):
    untreated = 3 * np.sin(7.0 * df.unit) + 2 * np.cos(3.0 * df.t) + 0.5 * df.t
    tau = effect(df.g, df.t - df.g, by_cohort)
    return df.assign(on=1.0 * (df.t >= df.g), tau=tau, y=untreated + tau, x=np.sin(df.unit * 1.3 + df.t**1.5))


@dataclass(frozen=True)
class Panel:
    """`t` and `g` are the true period and start, and `time` and `start` the same as the data writes them."""

    data: pd.DataFrame
    clock: str
    flaws: tuple[str, ...]

    @property
    def keywords(self):
        return CLOCKS[self.clock][1]


def generator(name, seed):
    return np.random.default_rng([zlib.crc32(name.encode()), seed])


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def draw(rng, by_cohort=True, flaws=FLAWS, clocks=tuple(CLOCKS)):
    """Make a panel with up to three flaws. `x` varies in time and `z` by unit; neither is in `y` yet."""
    n_units, n_periods = rng.integers(30, 50), rng.integers(8, 12)
    starts = np.append(rng.choice(np.arange(1, n_periods), rng.integers(2, 5), replace=False), [NEVER, NEVER])
    unit, t = np.divmod(np.arange(n_units * n_periods), n_periods)
    own = {"g": rng.permutation(np.resize(starts, n_units)), "w": rng.uniform(1, 3, n_units)}
    own |= {"z": rng.uniform(-1, 1, n_units), "state": rng.integers(0, 15, n_units)}
    df = _planted(pd.DataFrame({"unit": unit, "t": t} | {name: x[unit] for name, x in own.items()}), by_cohort)
    chosen = [flaws[j] for j in sorted(rng.choice(len(flaws), min(rng.integers(0, 4), len(flaws)), replace=False))]
    for flaw in chosen:
        df.attrs["by_cohort"] = by_cohort
        df = flaw(df, rng)
    df, clock = df.sample(frac=1, random_state=rng.integers(99)).reset_index(drop=True), pick(rng, clocks)
    write = CLOCKS[clock][0]
    df = df.assign(time=write(df.t, df.unit), start=write(df.g, df.unit))
    return Panel(df, clock, tuple(flaw.__name__ for flaw in chosen))
