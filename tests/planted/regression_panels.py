"""Ragged panels cut from a full rectangle, on which every term's true value is known without fepanel."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

INDEX = ("unit", "time")

# Each term's columns by the coefficient's name, and the shifts of x and z that a row needs of its unit.
TERMS = {
    "z": (lambda d: {"z": d.z}, []),
    "log(s)": (lambda d: {"log(s)": np.log(d.s)}, []),
    "x^2": (lambda d: {"I(x^2)": d.x**2}, []),
    "x:black": (lambda d: {"x:black": d.x * d.black}, []),
    "g": (lambda d: {f"g::{level}": (d.g == level) * 1.0 for level in "bc"}, []),
    "l(z)": (lambda d: {"l(z, 1)": shifted(d, "z", 1)}, [1]),
    "l(s, 2)": (lambda d: {"l(s, 2)": shifted(d, "s", 2)}, [2]),
    "f(z)": (lambda d: {"f(z, 1)": shifted(d, "z", -1)}, [-1]),
    "d(s)": (lambda d: {"d(s, 1)": d.s - shifted(d, "s", 1)}, [1]),
}
STATIC = [term for term, (_, lags) in TERMS.items() if not lags]

# Each absorbed part, as (the columns of its groups, its slope or None).
EFFECTS = {
    "": [],
    "unit": [(["unit"], None)],
    "unit + time": [(["unit"], None), (["period"], None)],
    "unit + region^time": [(["unit"], None), (["region", "period"], None)],
    "unit + time + region": [(["unit"], None), (["period"], None), (["region"], None)],
    "unit[v] + time": [(["unit"], None), (["unit"], "v"), (["period"], None)],
    "unit + region[[v]]": [(["unit"], None), (["region"], "v")],
}

CLOCKS = {
    "years": lambda d: 1990 + d.t,
    "two years apart": lambda d: 1990 + 2 * d.t,
    "year-ends": lambda d: month_ends(12 * d.t + 11),
    "fiscal year-ends": lambda d: month_ends(12 * d.t + np.array([11, 11, 2, 5, 8])[d.unit % 5]),
    "quarters": lambda d: month_ends(3 * d.t + 2),
    "months": lambda d: month_ends(d.t),
    "one date in mid-month": lambda d: month_ends(d.t) - 14 * ((d.unit == 6) & (d.t == 4) & d.seen).to_numpy(),
}

# The `time_step` that may be passed with a clock. It makes one period of the dates that differ.
STEPS = {"fiscal year-ends": [None, "year"], "one date in mid-month": [None, "month"], "quarters": [None, "quarter"]}


def month_ends(months):
    return (np.datetime64("1990-02") + months.to_numpy()).astype("datetime64[D]") - 1


def shifted(full, column, by):
    return full.groupby("unit")[column].shift(by).fillna(0.0)


def pick(rng, choices):
    return list(choices)[rng.integers(len(choices))]


def rectangle(rng):
    """Give every unit in every period, with `seen` marking the rows that are observed."""
    n_units, n_periods = rng.integers(14, 26), rng.integers(8, 12)
    longest = n_periods * (4 if rng.random() < 0.25 else 1)
    unit, t = np.divmod(np.arange(n_units * longest), longest)
    full = pd.DataFrame({"unit": unit, "t": t, "region": unit % 3, "black": unit % 2})
    full[["x", "z", "v", "q1", "q2"]] = rng.normal(size=(unit.size, 5))
    full["x"] += rng.normal(size=n_units)[unit] / 2
    full["s"], full["w"] = rng.uniform(0.5, 3, (2, unit.size))
    full["g"], full["count"] = rng.choice(list("abc"), unit.size), rng.integers(1, 4, unit.size)
    return full.assign(seen=_observed(rng, unit, t, n_periods))


def _observed(rng, unit, t, n_periods):
    size = unit.max() + 1
    seen = (t < n_periods) | (unit == 0)  # One unit may be very long.
    roughenings = [
        (t >= rng.integers(0, 3, size)[unit]) & ((t < n_periods - rng.integers(0, 3, size)[unit]) | (unit == 0)),
        (unit != 1) | (t < 3) | (t > 5),  # A hole in one unit.
        t != rng.integers(2, n_periods - 2),  # A period that nobody has.
        (unit % 4 != 3) | (t < n_periods - 3),  # Some units, the controls of a rollout, end early.
        (unit != 2) | (t == 1),  # A singleton.
        rng.random(t.size) > 0.08,
    ]
    for kept in roughenings:
        seen &= kept | (rng.random() < 0.5)
    return seen


@dataclass
class Planted:
    """A model on a rectangle. `eta` is its true linear predictor, and `usable` marks the complete, observed rows."""

    full: pd.DataFrame
    terms: list
    effects: str
    coef: pd.Series
    x: pd.DataFrame
    dummies: np.ndarray
    eta: pd.Series
    usable: pd.Series
    options: dict

    def formula(self, instruments=""):
        return " | ".join(filter(None, ["y ~ " + " + ".join(self.terms), self.effects, instruments]))

    @property
    def weights(self):
        return self.full[self.options["weights"]] if "weights" in self.options else pd.Series(1.0, self.full.index)

    def observed(self, rng, **columns):
        """Give the rows that a user has, in no order."""
        data = self.full.assign(**columns)[self.full.seen]
        return data.assign(x=data.x.mask(data.gap)).sample(frac=1, random_state=rng)


def plant(rng, pool=TERMS, effects=EFFECTS, outcome_lags=()):
    """Draw a panel, a model and its true coefficients."""
    full, absorbed, clock = rectangle(rng), pick(rng, effects), pick(rng, CLOCKS)
    step, full["time"] = pick(rng, STEPS.get(clock, [None])), CLOCKS[clock](full)
    full["period"] = full.t if step else full.time
    terms = ["x", *rng.choice(list(pool), rng.integers(1, 4), replace=False).tolist()]
    x = pd.DataFrame({"x": full.x} | {name: c for term in terms[1:] for name, c in TERMS[term][0](full).items()})
    x = x if absorbed else x.assign(Intercept=1.0)
    coef = pd.Series(rng.uniform(0.1, 0.3, x.shape[1]) * rng.choice([-1, 1], x.shape[1]), x.columns)
    dummies = np.hstack([np.empty((len(full), 0)), *(_dummies(full, *part) for part in EFFECTS[absorbed])])
    eta = x @ coef + dummies @ rng.normal(0, 0.2, dummies.shape[1])

    full["gap"] = rng.random(len(full)) < pick(rng, [0, 0.03])
    usable, lags = full.seen & ~full.gap, [lag for term in terms[1:] for lag in TERMS[term][1]]
    for lag in (*lags, *outcome_lags):
        usable &= full.groupby("unit").seen.shift(lag, fill_value=False)
    if usable.sum() < np.linalg.matrix_rank(np.hstack([x, dummies])[usable]) + 15:  # Too few rows are left to find it.
        return plant(rng, pool, effects, outcome_lags)
    options = pick(rng, [{}, {"weights": "w"}, {"weights": "count", "weights_type": "frequency"}])
    options |= {"vcov": pick(rng, ["iid", "hetero", "~unit"]), "time_step": step}
    return Planted(full, terms, absorbed, coef, x, dummies, eta, usable, options)


def _dummies(full, groups, slope):
    codes = full.groupby(groups).ngroup().to_numpy()
    return np.eye(codes.max() + 1)[codes] * (1.0 if slope is None else full[[slope]].to_numpy())
