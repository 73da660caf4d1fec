"""How often each test rejects a true null at 5%, in a difference-in-differences with few states."""

import warnings

import numpy as np
import pandas as pd
from tabulate import tabulate

import fepanel as fp

DRAWS, YEARS = 2000, 8


def draw(rng: np.random.Generator, states: int, treated: int) -> pd.DataFrame:
    firm_state = np.repeat(np.arange(states), np.rint(np.geomspace(2, 20, states)).astype(int))
    state, year = np.repeat(firm_state, YEARS), np.tile(np.arange(YEARS), firm_state.size)
    is_treated, shock = rng.permutation(states) < treated, rng.normal(size=(states, YEARS))
    for t in range(1, YEARS):
        shock[:, t] = 0.7 * shock[:, t - 1] + np.sqrt(0.51) * shock[:, t]
    y = 0.5 * shock[state, year] + rng.normal(size=state.size)
    return pd.DataFrame({"state": state, "year": year, "d": is_treated[state] & (year >= 4), "y": y})


def pvalues(df: pd.DataFrame, seed: int) -> list[float]:
    m = fp.feols("y ~ d | state + year", df, "~state")
    analytic = [m.with_vcov(spec).pvalue().iloc[0] for spec in ("~state", "CR2", "CR3")]
    return analytic + [fp.wildboot(m, "d", reps=399, seed=seed, weights=w).pvalue for w in ("rademacher", "webb")]


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.FepanelWarning)
    rng, rows = np.random.default_rng(0), []
    for states, treated in ((8, 4), (20, 10), (20, 3)):
        rejected = np.mean([np.less(pvalues(draw(rng, states, treated), seed), 0.05) for seed in range(DRAWS)], axis=0)
        rows.append([states, treated, *(f"{share:.2%}" for share in rejected)])
    print(tabulate(rows, ["states", "treated", "cluster", "CR2", "CR3", "wildboot", "Webb"], "github"))
