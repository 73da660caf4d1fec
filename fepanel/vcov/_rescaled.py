"""The covariance types of R's plm, each of which is the plain sandwich on rescaled residuals."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from fepanel._rows import gram
from fepanel._support import Array
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov._base import Covariance
from fepanel.vcov._cluster import Cluster
from fepanel.vcov._fit import Fit
from fepanel.vcov._hat import NULL
from fepanel.vcov._independent import HC, IID
from fepanel.vcov._pcse import PCSE
from fepanel.vcov._regression_fit import RegressionFit
from fepanel.vcov._serial import DriscollKraay, NeweyWest
from fepanel.vcov._small_sample import Rescaling, peer_rules

AnyFit = TypeVar("AnyFit", bound=Fit)


def rescaled(fit: AnyFit, covariance: Covariance) -> AnyFit:
    """Give the fit with its residuals rescaled as its rules ask, and with nothing left to rescale."""
    preset = peer_rules(fit.ssc)
    rule = preset.rescaling
    if rule is None or isinstance(covariance, IID):
        return fit
    by_groups = isinstance(covariance, Cluster | DriscollKraay)
    known = by_groups or isinstance(covariance, NeweyWest | PCSE) or covariance in (HC(0), HC(1))
    if not known or not isinstance(fit, RegressionFit) or not fit.traits.additive_errors:
        raise OptionError(
            'The "plm-" types of ssc= apply to linear models fitted in memory, with vcov="hetero", clusters, "NW", '
            '"DK" or "PCSE". Use ssc="plm", or the default.'
        )
    n, k = fit.nobs, len(fit.basis)
    factor: float | Array = 1.0 if rule.n_less is None else (n - rule.n_less) / (n - k)
    if rule.by_groups and not by_groups:
        time = covariance.time if isinstance(covariance, PCSE) and not covariance.diagonal else None
        n_groups = fit.n_groups((time,)) if time else n
        factor *= n_groups / max(n_groups - 1, 1)
    if rule.power and k:
        factor /= _discount(fit, rule)
    rules = replace(preset, rescaling=None, g_adj=rule.by_groups and by_groups, g_df="conventional")
    return replace(fit, resid=fit.resid * np.sqrt(factor), ssc=rules)


def _discount(fit: Fit, rule: Rescaling) -> Array:
    """Give the power of 1 - h, where h is the leverage in the regressors alone."""
    basis = fit.whitened(fit.basis)
    h = (basis * np.linalg.solve(gram(basis), basis)).sum(axis=0)
    h = h if fit.frequencies is None else h / fit.frequencies
    if h.max() > 1 - NULL:
        raise EstimationError('A row has leverage one, so its residual cannot be rescaled. Use ssc="plm-HC1".')
    return (1 - h) ** (np.minimum(rule.power, fit.nobs * h / len(basis)) if rule.graded else rule.power)
