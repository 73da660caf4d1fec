"""Hanck's intersection test, and which units it finds stationary."""

from typing import Any

import numpy as np
import pandas as pd

from fepanel._boundary import check_fraction, public
from fepanel._diagnostics.nonstationary.results import UnitRootTest, UnitsTest, fields_of
from fepanel._diagnostics.nonstationary.runs import N_TERMS
from fepanel._diagnostics.nonstationary.unit_roots import periods_needed
from fepanel._fitting.size_caveats import short_caveat, short_units_caveat
from fepanel._results import HypothesisTest
from fepanel._support import Array, counted
from fepanel.errors import OptionError


@public
def phansitest(x: Any, alpha: float = 0.05) -> UnitsTest:
    """Test for a unit root in every unit by Simes's rule, which stands a common factor (Hanck 2013).

    The statistic and the p-value are both min over j of N p(j) / j, for the units' sorted ADF p-values.

    Args:
        x: A result of `purtest`, other than "hadri", or the units' p-values.
        alpha: The chance of wrongly calling any unit stationary in `by_group`.

    Returns:
        A `HypothesisTest` whose `by_group` has `p`, Hommel's (1988) adjusted `p_hommel`, and `rejected`.

    Example:
        >>> fp.phansitest([0.001, 0.04, 0.9]).by_group["rejected"].tolist()
        [True, False, False]
    """
    alpha, notes = check_fraction("alpha", alpha), []
    if isinstance(x, UnitRootTest):
        units = x.by_group
        if "p_trho" not in units:
            raise OptionError('phansitest needs ADF p-values, and test="hadri" has none. Use test="ips" in purtest.')
        p, periods = units["p_trho"], (units["obs"] + units["lags"] + 1).to_numpy()
        instead = 'Use cipstest, or purtest with test="ips" and a fixed number of lags.'
        notes = short_caveat(periods, instead, periods_needed("madwu", x.exo, len(p)))
        notes = notes or short_units_caveat(units["obs"] - units["lags"] - N_TERMS[x.exo] - 1, units.index)
    else:
        p = _pvalues(x)
    tails = _simes_of_largest(np.sort(p.to_numpy()))
    adjusted, simes = _hommel(p.to_numpy(), tails), float(tails[-1])
    table = pd.DataFrame({"p": p.to_numpy(), "p_hommel": adjusted, "rejected": adjusted <= alpha}, p.index)
    test = HypothesisTest("Hanck's intersection test", "every unit has a unit root", simes, simes, (), "Simes")
    sample = f"{counted(len(p), 'unit')}, {table['rejected'].sum():,} found stationary at alpha = {alpha:g}"
    return UnitsTest(**fields_of(test, notes), _sample=sample, _by_group=table)


def _pvalues(given: Any) -> pd.Series:
    try:
        p = pd.Series(given, dtype=float) if pd.api.types.is_list_like(given) else None
    except (TypeError, ValueError):
        p = None
    if p is None or p.empty or not p.between(0, 1).all():
        raise OptionError("phansitest takes a result of purtest, or a list of p-values from 0 to 1 with none missing.")
    return p


def _simes_of_largest(p: Array) -> Array:
    """Give Simes's value of the m largest of the sorted p-values, for m from 1 to N.

    The place of the minimum never moves back as small values are left out, so halving takes N log N steps.
    """
    n = p.size
    values, pending = np.empty(n), [(0, n, 0, n)]
    while pending:
        low, high, first, last = pending.pop()
        if low < high:
            skipped = (low + high) // 2
            start = max(first, skipped)
            ratios = p[start:last] / np.arange(start - skipped + 1, last - skipped + 1)
            best = start + int(ratios.argmin())
            values[n - skipped - 1] = (n - skipped) * ratios[best - start]
            pending += [(low, skipped, first, best + 1), (skipped + 1, high, best, last)]
    return values


def _hommel(p: Array, tails: Array) -> Array:
    """Give each unit the largest Simes value of a set that holds it, by the shortcut of Meijer and others (2019)."""
    ceilings = np.append(np.maximum.accumulate(tails[::-1])[::-1], 0.0)
    sizes = 1 + np.searchsorted(-ceilings[1:] / np.arange(1, p.size + 1), -p)
    return np.minimum(sizes * p, ceilings[sizes - 1])
