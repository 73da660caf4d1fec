"""Example panels: one real, one simulated."""

from importlib import resources

import numpy as np
import pandas as pd

from fepanel._boundary import check_integer, public

__all__ = ["grunfeld", "investment"]

_INDUSTRIES = ("auto", "bank", "chem", "food", "mine", "tech")


@public
def grunfeld() -> pd.DataFrame:
    """Load Grunfeld's investment data: 11 US firms from 1935 to 1954, in millions of 1947 dollars.

    The columns are `firm`, `year`, `invest` (gross investment), `value` (market value) and `capital` (plant
    and equipment). This is the complete 11-firm version that Kleiber and Zeileis reconstructed from
    Grunfeld's thesis, as statsmodels distributes it; it is in the public domain. The 10-firm version in
    R's plm leaves out American Steel.

    Example:
        >>> fp.datasets.grunfeld().shape
        (220, 5)
    """
    with resources.files(__name__).joinpath("grunfeld.csv").open() as file:
        return pd.read_csv(file)[["firm", "year", "invest", "value", "capital"]]


@public
def investment(firms: int = 200, years: int = 20, seed: int = 0) -> pd.DataFrame:
    """Simulate a balanced panel with the columns `firm`, `year`, `I`, `CF`, `Q` and `industry`.

    I = 0.3 CF + 0.02 Q + firm effect + year effect + error. Cash flow loads on both effects, so pooled OLS
    is biased. Cash flow and the error are both AR(1) within firms, so standard errors need clustering.

    Example:
        >>> fp.datasets.investment(firms=50, years=10).shape
        (500, 6)
    """
    shape = (check_integer("firms", firms, 1), check_integer("years", years, 1))
    rng = np.random.default_rng(check_integer("seed", seed))
    firm_effect, year_effect = rng.normal(size=(firms, 1)), rng.normal(size=years)
    cash_flow = 0.12 + 0.03 * firm_effect + 0.02 * year_effect + 0.06 * _persistent(rng, shape)
    tobin_q = np.exp(0.3 + 0.2 * firm_effect + 0.3 * _persistent(rng, shape))
    error = 0.04 * _persistent(rng, shape)
    invest = 0.15 + 0.3 * cash_flow + 0.02 * tobin_q + 0.03 * firm_effect + 0.02 * year_effect + error
    return pd.DataFrame(
        {
            "firm": np.repeat(np.arange(1, firms + 1), years),
            "year": np.tile(np.arange(2001, 2001 + years), firms),
            "I": invest.ravel(),
            "CF": cash_flow.ravel(),
            "Q": tobin_q.ravel(),
            "industry": np.repeat(rng.choice(_INDUSTRIES, firms), years),
        }
    )


def _persistent(rng: np.random.Generator, shape: tuple[int, int], rho: float = 0.6) -> np.ndarray:
    """Draw a stationary AR(1) of unit variance along each row."""
    series = rng.normal(size=shape)
    for year in range(1, shape[1]):
        series[:, year] = rho * series[:, year - 1] + np.sqrt(1 - rho**2) * series[:, year]
    return series
