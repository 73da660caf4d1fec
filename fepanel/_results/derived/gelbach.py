"""Gelbach's decomposition of the change in a coefficient when controls are added. No other model is fitted."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fepanel._results.core import Core
from fepanel._results.derived.parts import derived, summed_as_slopes, without_unknown
from fepanel._results.info import ModelInfo
from fepanel._results.wald import coefficient_position
from fepanel._support import listing
from fepanel.errors import OptionError
from fepanel.vcov import HC, IID
from fepanel.vcov._regression_fit import RegressionFit


def decomposition(core: Core, info: ModelInfo, name: Any, groups: Any) -> Core:
    """Split the short model's coefficient less the long one's among groups of the regressors that it leaves out."""
    core.kept_design("decompose")
    fit, covariance = core.fit, core.covariance
    if not core.traits.ordinary or not isinstance(fit, RegressionFit) or covariance is None:
        core.refuse("decompose", "it holds for the coefficients of least squares, without instruments")
    own = coefficient_position(name, core.names, "decompose")
    members = _groups(groups, core.names, own)
    added = [j for positions in members.values() for j in positions]
    # A row for each group, and one for the total, marks its regressors.
    marks = np.array([np.isin(added, positions) for positions in [*members.values(), added]], float)

    bread, responses = fit.bread, fit.loading[[own, *added]] @ fit.basis
    scale = np.sqrt(bread.diagonal()[added])
    inverse = np.linalg.inv(bread[np.ix_(added, added)] / scale / scale[:, None]) / scale / scale[:, None]
    gamma, slopes = -bread[own, added] @ inverse, marks * core.coef[added]
    # By Frisch and Waugh, `inverse @ responses[1:]` is what the short model leaves of the added regressors.
    influence = slopes @ inverse @ responses[1:] * (responses[0] + gamma @ responses[1:])
    influence += (marks * gamma) @ responses[1:] * fit.resid
    estimate = summed_as_slopes(core, HC(1) if isinstance(covariance, IID) else covariance, influence, "decompose")
    estimate = without_unknown(estimate, marks @ np.isnan(core.estimate.matrix.diagonal()[added]) > 0)
    parts, long = slopes @ gamma, core.coef[own]
    note = f"{core.names[own]} is {long + parts[-1]:.5g} without these regressors, and {long:.5g} with them."
    return derived(core, info, "Gelbach decomposition", [*members, "total"], parts, estimate, [note])


def _groups(given: Any, names: Sequence[str], own: int) -> dict[str, list[int]]:
    """Give the positions of each group's coefficients."""
    if given is None:
        given = [name for j, name in enumerate(names) if j != own and name != "Intercept"]
    if isinstance(given, str | list | tuple):
        given = {str(name): name for name in ([given] if isinstance(given, str) else given)}
    if not isinstance(given, Mapping) or not given:
        raise OptionError('decompose needs other regressors, as in groups={"skills": ["educ", "exper"]}.')
    groups = {}
    for label, members in given.items():
        listed = members if isinstance(members, list | tuple) and members else [members]
        groups[str(label)] = [j for member in listed for j in _positions(member, names)]
    used = [own, *(j for positions in groups.values() for j in positions)]
    if repeated := [names[j] for j in dict.fromkeys(used) if used.count(j) > 1]:
        raise OptionError(f"{listing(repeated)} is given twice. Groups hold other regressors, each of them once.")
    if "total" in groups:
        raise OptionError('"total" names the sum of the parts. Give the group another label in groups=.')
    return groups


def _positions(member: Any, names: Sequence[str]) -> list[int]:
    """Find one coefficient, or those of a factor's levels."""
    if isinstance(member, str) and member not in names:
        pattern = rf"{re.escape(member)}::[^:]*"
        if levels := [j for j, name in enumerate(names) if re.fullmatch(pattern, name)]:
            return levels
    return [coefficient_position(member, names, "decompose")]
