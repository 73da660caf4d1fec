"""Seeded panels with the flaws of real ones."""

import numpy as np
import pandas as pd

FLAWS = ("unbalanced", "gaps", "missing", "short units")
# These leave coefficients, effects or covariances barely identified, where each package has rules of its own.
TROUBLES = ("tiny", "rare level", "fixed regressor", "common regressor", "two islands", "missing labels", "infinite",
            "sparse outcome")  # fmt: skip


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def draw_panel(rng, units, periods, flaws):
    """Draw a panel whose size is within the two ranges, with some of `flaws`."""
    df = _complete(rng, rng.integers(*units), rng.integers(*periods))
    for flaw in flaws:
        if rng.random() < (0.5 if flaw in FLAWS else 0.25):
            df = _SPOIL[flaw](df, rng)
    if rng.random() < 0.5:
        df = df.assign(**{name: df[name].map("no. {:.0f}".format, na_action="ignore") for name in ("firm", "state")})
    return df.reset_index(drop=True)


def _complete(rng, units, periods):
    firm, period = np.divmod(np.arange(units * periods), periods)
    rows = firm.size
    effect, fixed, loading = rng.normal(size=(3, units))[:, firm]
    shock = rng.normal(size=periods)[period]
    x2, x3, x4, z1, z2, error, other = rng.normal(size=(7, rows))
    x1 = z1 + 0.7 * z2 + 0.5 * effect + 0.4 * error + rng.normal(size=rows)
    y = (0.5 * x1 - 0.4 * x2 + 0.3 * x3 + effect + shock * (0.7 + 0.5 * loading) + error).reshape(units, periods)
    for t in range(1, periods):
        y[:, t] += 0.3 * y[:, t - 1]
    y = y.ravel()
    labels = {"firm": 3 * firm + 1, "year": 1990 + period, "state": firm // 2, "trend": period / 4}
    numbers = {"x1": x1, "x2": x2, "x3": x3, "x4": x4, "z1": z1, "z2": z2, "p": rng.lognormal(size=rows), "c": fixed}
    factors = {"g": rng.choice(["lo", "mid", "hi"], rows), "h": rng.choice([2, 5, 10], rows), "b": other > 0}
    outcomes = {
        "y": y,
        "count": rng.poisson(np.exp(0.5 + y / 4) * rng.gamma(2, 0.5, rows)),
        "yes": (y / 3 + rng.logistic(size=rows) > 0) * 1,
    }
    weights = {"w": rng.uniform(0.3, 3, rows), "copies": rng.integers(1, 4, rows)}
    return pd.DataFrame(labels | numbers | factors | outcomes | weights)


def _unbalance(df, rng):
    unit, size = pd.factorize(df.firm)[0], df.firm.nunique()
    enters, leaves = rng.choice([0, 0, 1, 2], (2, size))[:, unit]
    return df[df.year.between(df.year.min() + enters, df.year.max() - leaves)]


def _cut_gaps(df, rng):
    return df[rng.random(len(df)) > 0.05]


def _blank(df, rng):
    return df.assign(**{name: df[name].mask(rng.random(len(df)) < 0.02) for name in ("y", "count", "x2", "x3", "g")})


def _shorten(df, rng):
    short = df.firm.isin(rng.choice(df.firm.unique(), 2))
    return df[~short | (df.groupby("firm").cumcount() < rng.integers(1, 3))]


def _some(df, rng, count=2):
    return df.index.isin(rng.choice(df.index, count))


def _split_in_two(df, rng):
    return df[(df.firm > df.firm.median()) == (df.year > df.year.median())]


_SPOIL = {
    "unbalanced": _unbalance,
    "gaps": _cut_gaps,
    "missing": _blank,
    "short units": _shorten,
    "tiny": lambda df, rng: df[(df.firm < 3 * rng.integers(5, 12)) & (df.year < rng.integers(1994, 1999))],
    "rare level": lambda df, rng: df.assign(g=df.g.mask(_some(df, rng, rng.integers(1, 4)), "rare")),
    "fixed regressor": lambda df, rng: df.assign(x3=df.c**2),
    "common regressor": lambda df, rng: df.assign(x4=np.sin(df.year)),
    "two islands": _split_in_two,
    "missing labels": lambda df, rng: df.assign(state=df.state.mask(_some(df, rng)), w=df.w.mask(_some(df, rng))),
    "infinite": lambda df, rng: df.assign(p=df.p.mask(_some(df, rng), 0), x1=df.x1.mask(_some(df, rng), np.inf)),
    "sparse outcome": lambda df, rng: df.assign(**{name: df[name] * (df.c + df.z1 > 0.5) for name in ("count", "yes")}),
}


def lagged(df, column, by=1):
    """Look a column up `by` years earlier in the same firm."""
    earlier = pd.MultiIndex.from_arrays([df.firm, df.year - by])
    return df.set_index(["firm", "year"])[column].reindex(earlier).to_numpy()


def neighbours(df, rng):
    """Give row-standardised spatial weights on a ring of the firms, with random strengths."""
    firms = df.firm.unique()
    ring = np.roll(np.eye(len(firms)), 1, 0)
    links = (ring + ring.T) * rng.uniform(0.5, 1.5, ring.shape)
    return pd.DataFrame(links / links.sum(axis=1, keepdims=True), firms, firms)
