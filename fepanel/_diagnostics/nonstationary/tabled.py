"""Published moments and critical values, interpolated linearly. The files in tables/ are from these papers.

- Im, Pesaran and Shin (2003), Testing for unit roots in heterogeneous panels, table 3.
- Kwiatkowski, Phillips, Schmidt and Shin (1992), Testing the null hypothesis of stationarity, table 1.
- Levin, Lin and Chu (2002), Unit root tests in panel data, table 2.
- MacKinnon (1994), Approximate asymptotic distribution functions for unit-root and cointegration tests, tables 3, 4.
- Pedroni (1999), Critical values for cointegration tests in heterogeneous panels; his 2004 paper for one regressor.
- Pesaran (2007), A simple panel unit root test in the presence of cross-section dependence, table 2.
- Westerlund (2007), Testing for error correction in panel data, with the moments of Persyn and Westerlund (2008).
"""

from functools import cache
from importlib import resources

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyval

from fepanel._support import Array
from fepanel.errors import OptionError

_MOMENTS = {"pedroni": "pedroni_1999_2004_moments", "westerlund": "westerlund_2007_moments"}


@cache
def _table(name: str, **where: object) -> pd.DataFrame:
    if where:
        whole = _table(name)
        return whole[np.all([whole[column] == value for column, value in where.items()], axis=0)]
    with (resources.files(__package__) / "tables" / f"{name}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file)


def _end_note(values: Array | float, tabled: pd.Series, what: str, source: str) -> list[str]:
    low, high = tabled.min(), tabled.max()
    if low <= np.min(values) and np.max(values) <= high:
        return []
    return [f"The table of {source} covers {low} to {high} {what}. Beyond that, its end values are used."]


def adf_scores(t: Array, exo: str) -> Array:
    """Give the normal quantiles of Dickey-Fuller t ratios' p-values."""
    row = _table("mackinnon_1994_tables3_4", exo=exo).iloc[0]
    t = np.clip(t, row.t_min, row.t_max)  # Beyond these the polynomials turn back.
    small, large = polyval(t, [row.a0, row.a1, row.a2]), polyval(t, [row.b0, row.b1, row.b2, row.b3])
    return np.where(t <= row.t_star, small, large)


def ips_moments(lags: Array, rows: Array, exo: str) -> tuple[float, float, list[str]]:
    """Average the means and the variances of the units' t ratios, given their lags and rows."""
    name, moments = "im_pesaran_shin_2003_table3", np.zeros((2, lags.size))
    for p in np.unique(lags).tolist():
        table, own = _table(name, exo=exo, lags=p), lags == p
        if table.empty or (p > 4 and rows[own].min() < table.n.min()):
            raise OptionError(
                f'test="ips" has no tabled moments for {p} lags on {rows[own].min()} rows: its table ends at 8 lags, '
                'and sooner with few periods. Lower lags= or pmax=, or use test="invnormal".'
            )
        moments[:, own] = [np.interp(rows[own], table.n, table[column]) for column in ("mean", "var")]
    return moments[0].mean(), moments[1].mean(), _end_note(rows, _table(name).n, "rows", "Im, Pesaran and Shin")


def levin_lin_moments(periods: float, exo: str) -> tuple[float, float, list[str]]:
    """Give the adjustments of the mean and of the standard deviation."""
    table = _table("levin_lin_chu_2002_table2", exo=exo)
    mean, sd = (float(np.interp(periods, table["T"], table[column])) for column in ("mean", "sd"))
    return mean, sd, _end_note(periods, table["T"], "periods", "Levin, Lin and Chu")


def cips_critical_values(n_units: int, periods: Array | int, kind: str, truncated: bool) -> tuple[Array, list[str]]:
    """Give the values at 1%, 5% and 10%. For units of several lengths, they are the mean of each length's."""
    table = _table("pesaran_2007_table2", type=kind, truncated=int(truncated)).sort_values(["N", "T"])
    ns, ts = table.N.unique(), table["T"].unique()
    grids = table[["cv1", "cv5", "cv10"]].to_numpy().T.reshape(3, ns.size, ts.size)
    values = [np.interp(n_units, ns, [np.mean(np.interp(periods, ts, row)) for row in grid]) for grid in grids]
    notes = _end_note(n_units, table.N, "units", "Pesaran") + _end_note(periods, table["T"], "periods", "Pesaran")
    return np.array(values), notes


def kpss_pvalue(statistic: float, exo: str) -> tuple[float, list[str]]:
    """Interpolate the p-value of one series."""
    values = _table("kpss_1992_table1", exo=exo)[["cv10", "cv5", "cv2.5", "cv1"]].to_numpy()[0]
    return bounded_pvalue(statistic, values, [0.10, 0.05, 0.025, 0.01])


def bounded_pvalue(statistic: float, values: Array, levels: list[float]) -> tuple[float, list[str]]:
    """Interpolate between rising critical values, with a note if the statistic lies beyond them."""
    pvalue = float(np.interp(statistic, values, levels))
    if values[0] <= statistic <= values[-1]:
        return pvalue, []
    side = "below" if pvalue == min(levels) else "above"
    return pvalue, [f"The p-value is a bound: the table stops at {pvalue:.2f}, and the true value is {side} it."]


def cointegration_moments(test: str, exo: str, k: int) -> dict[str, tuple[float, float]]:
    """Give each statistic's mean and variance, with k regressors."""
    table = _table(_MOMENTS[test], exo=exo, k=k)
    if table.empty:
        most = _table(_MOMENTS[test]).k.max()
        raise OptionError(f'test="{test}" is tabled for at most {most} regressors, not {k}. Use fewer, or test="kao".')
    return dict(zip(table.stat, zip(table["mean"], table["var"], strict=True), strict=True))
