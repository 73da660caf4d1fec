"""The estimators of a panel with a unit and a time index."""

from fepanel._estimators.panel.fama_macbeth import fama_macbeth
from fepanel._estimators.panel.gmm_result import mtest, sargan
from fepanel._estimators.panel.mean_groups import pcce, pmg
from fepanel._estimators.panel.pgmm import pgmm
from fepanel._estimators.panel.plm import plm
from fepanel._estimators.panel.pvcm import pvcm

__all__ = ["fama_macbeth", "mtest", "pcce", "pgmm", "plm", "pmg", "pvcm", "sargan"]
