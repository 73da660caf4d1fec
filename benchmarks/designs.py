"""Seeded benchmark panels. `DESIGNS[name]()` gives the data and the model to time on it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Design:
    data: pd.DataFrame
    formula: str
    cluster: tuple[str, ...]
    estimator: str = "feols"
    options: dict[str, str] = field(default_factory=dict)


def _with_outcome(ids: dict[str, np.ndarray], k: int, rng: np.random.Generator) -> pd.DataFrame:
    """Add y and x1..xk, all of which load on every set of effects."""
    n = len(next(iter(ids.values())))

    def effects() -> np.ndarray:
        return sum(rng.normal(size=codes.max() + 1)[codes] for codes in ids.values())

    shared = effects()
    xs = {f"x{j + 1}": 0.3 * shared + 0.5 * effects() + rng.normal(size=n) for j in range(k)}
    y = shared + sum(x / (j + 1) for j, x in enumerate(xs.values())) + rng.normal(size=n)
    return pd.DataFrame({**ids, "y": y, **xs})


def _regressors(k: int) -> str:
    return " + ".join(f"x{j + 1}" for j in range(k))


def firm_year(n: int, k: int = 5, seed: int = 1) -> Design:
    """Firms enter and leave over 40 years; rows are sorted by firm."""
    rng = np.random.default_rng(seed)
    life = rng.integers(2, 29, size=max(n // 15, 4))
    start = rng.integers(0, 41 - life)
    firm = np.repeat(np.arange(len(life)), life)
    age = np.arange(len(firm)) - np.repeat(np.cumsum(life) - life, life)
    data = _with_outcome({"firm": firm, "year": start[firm] + age}, k, rng)
    data["firm"] = 1000 + 7 * data["firm"]
    data["year"] += 1985
    return Design(data, f"y ~ {_regressors(k)} | firm + year", ("firm", "year"))


def ticker_date(tickers: int = 3981, days: int = 250, seed: int = 2) -> Design:
    """Daily stock data as it is loaded: string tickers, datetimes, missing values, date order."""
    rng = np.random.default_rng(seed)
    ids = {"ticker": np.tile(np.arange(tickers), days), "date": np.repeat(np.arange(days), tickers)}
    data = _with_outcome(ids, 3, rng)
    data.loc[rng.random(len(data)) < 0.02, "x2"] = np.nan
    data["ticker"] = np.array([f"T{j:04d}" for j in range(tickers)])[data["ticker"]]
    data["date"] = pd.bdate_range("2024-01-02", periods=days)[data["date"]]
    return Design(data, "y ~ x1 + x2 + x3 | ticker + date", ("ticker", "date"))


def worker_firm(n: int, move: float, reach: int | None, seed: int = 3) -> Design:
    """Workers change firm with chance `move` a year: to any firm, or to one within `reach`."""
    rng = np.random.default_rng(seed)
    workers, years = n // 10, 10
    firms = workers // 10
    step = rng.integers(-(reach or firms), (reach or firms) + 1, size=(workers, years))
    step *= rng.random((workers, years)) < move
    firm = (rng.integers(firms, size=(workers, 1)) + np.cumsum(step, axis=1)) % firms
    ids = {
        "worker": np.repeat(np.arange(workers), years),
        "firm": firm.ravel(),
        "year": np.tile(np.arange(years), workers),
    }
    return Design(_with_outcome(ids, 2, rng), "y ~ x1 + x2 | worker + firm + year", ("firm",))


def gravity(countries: int = 160, years: int = 40, seed: int = 4) -> Design:
    """Trade counts with exporter-year, importer-year and pair effects."""
    rng = np.random.default_rng(seed)
    origin, destination, year = np.indices((countries, countries, years)).reshape(3, -1)
    ids = {
        "origin_year": origin * years + year,
        "destination_year": destination * years + year,
        "pair": origin * countries + destination,
    }
    data = _with_outcome(ids, 2, rng)
    data["y"] = rng.poisson(np.exp(0.5 * data["y"])).astype(float)
    formula = "y ~ x1 + x2 | origin_year + destination_year + pair"
    return Design(data, formula, ("pair",), "fepois")


def policy(n: int, formula: str, seed: int = 5, **options: str) -> Design:
    """Firms in 50 states and 100 industries, treated in six cohorts or never, with an instrument and a 0/1 outcome."""
    data, rng = firm_year(n, k=3, seed=seed).data, np.random.default_rng(seed)
    firm = pd.factorize(data["firm"])[0]
    data["state"], data["industry"] = (rng.integers(size, size=firm.max() + 1)[firm] for size in (50, 100))
    data["cohort"] = rng.choice([1995, 2000, 2003, 2005, 2010, 2015, 10_000], size=firm.max() + 1)[firm]
    data["event"] = (data["year"] - data["cohort"]).clip(-10, 10).where(data["cohort"] < 10_000, -1)
    data["z"] = data["x1"] + rng.normal(size=len(data))
    data["yes"] = (data["y"] + 2 * rng.logistic(size=len(data)) > 0).astype(float)
    return Design(data, formula, ("state",), "feglm" if options else "feols", options)


def shuffled(design: Design) -> Design:
    return replace(design, data=design.data.sample(frac=1, random_state=0).reset_index(drop=True))


def as_text(design: Design, column: str) -> Design:
    return replace(design, data=design.data.assign(**{column: "id" + design.data[column].astype(str)}))


def categorical(design: Design) -> Design:
    return replace(design, data=design.data.astype({"firm": "category", "year": "category"}))


def with_gaps(design: Design) -> Design:
    gaps = np.random.default_rng(6).random(len(design.data)) < 0.1
    return replace(design, data=design.data.assign(x1=design.data["x1"].mask(gaps)))


def weighted(design: Design) -> Design:
    weights = np.random.default_rng(5).uniform(0.5, 2, len(design.data))
    return replace(design, data=design.data.assign(w=weights), options={"weights": "w"})


DESIGNS: dict[str, Callable[[], Design]] = {
    "small": lambda: firm_year(1_000, k=2),
    "firm_year_1m": lambda: firm_year(1_000_000),
    "firm_year_10m": lambda: firm_year(10_000_000),
    "ticker_date_1m": ticker_date,
    "mobile_1m": lambda: worker_firm(1_000_000, move=0.5, reach=None),
    "sticky_1m": lambda: worker_firm(1_000_000, move=0.03, reach=None),
    "local_1m": lambda: worker_firm(1_000_000, move=0.1, reach=5),
    "gravity_1m": gravity,
    "firm_year_50k": lambda: firm_year(50_000),
    "text_ids_1m": lambda: as_text(shuffled(worker_firm(1_000_000, move=0.2, reach=None)), "worker"),
    "iv_1m": lambda: policy(1_000_000, "y ~ x2 + x3 | firm + year | x1 ~ z"),
    "logit_1m": lambda: policy(1_000_000, "yes ~ x1 + x2 | firm + year", family="logit"),
    "trends_1m": lambda: policy(1_000_000, "y ~ x1 + x2 | firm + year + state[x3]"),
    "event_1m": lambda: policy(1_000_000, "y ~ i(event, ref=-1) | firm + year"),
    "dummies_1m": lambda: policy(1_000_000, "y ~ x1 + i(industry) | year"),
    "shuffled_1m": lambda: shuffled(firm_year(1_000_000)),
    "weighted_1m": lambda: weighted(firm_year(1_000_000)),
    "gaps_1m": lambda: with_gaps(firm_year(1_000_000)),
    "categorical_1m": lambda: categorical(firm_year(1_000_000)),
    "wide_1m": lambda: firm_year(1_000_000, k=30),
    "regional_1m": lambda: worker_firm(1_000_000, move=0.1, reach=100),
    "mobile_100k": lambda: worker_firm(100_000, move=0.5, reach=None),
}

DESCRIPTIONS = {
    "small": "1,000 rows, 2 regressors",
    "firm_year_1m": "firms that enter and leave over 40 years, 5 regressors",
    "firm_year_10m": "the same",
    "ticker_date_1m": "text tickers, dates, missing values",
    "mobile_1m": "workers, firms and years; half move each year",
    "sticky_1m": "3% move",
    "local_1m": "10% move, to one of 10 neighbours",
    "gravity_1m": "Poisson, three effects",
    "firm_year_50k": "firms and years",
    "text_ids_1m": "workers named by text, 20% move, rows in random order",
    "iv_1m": "one instrument, firm and year effects",
    "logit_1m": "logit, firm and year effects",
    "trends_1m": "firm and year effects, and a slope for each state",
    "event_1m": "20 event-time dummies",
    "dummies_1m": "100 industry dummies",
    "shuffled_1m": "firms and years, rows in random order",
    "weighted_1m": "weights",
    "gaps_1m": "a tenth of the rows incomplete",
    "categorical_1m": "categorical identifiers",
    "wide_1m": "30 regressors",
    "regional_1m": "10% of workers move, to one of 200 firms",
    "mobile_100k": "half move",
}
