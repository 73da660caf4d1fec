"""Models of the errors: feasible GLS, a common shock, distributed lags and interactive effects."""

from fepanel._estimators.gls.adl import adl
from fepanel._estimators.gls.common_shock import common_shock
from fepanel._estimators.gls.fgls import fgls
from fepanel._estimators.gls.ife import ife
from fepanel._estimators.gls.multipliers import multipliers
from fepanel._estimators.gls.pggls import pggls

__all__ = ["adl", "common_shock", "fgls", "ife", "multipliers", "pggls"]
